//! Deployments of several groups.

mod backups;
mod membership;
mod moves;
mod partitions;

use tuplespace::{Space, Template, Tuple, Wait, tuple};

use crate::deployment::Deployment;
use crate::relay::Weather;
use crate::site::{Process, eventually};

fn jobs(count: i64) -> Vec<Tuple> {
    (0..count).map(|n| tuple!["job", n]).collect()
}

fn sorted(space: &Space) -> Vec<Tuple> {
    let mut tuples = space.read_all(Template::any()).wait().unwrap();
    tuples.sort();
    tuples
}

/// More than gets through in a test's time, once [`begin_slow_move`] has capped the link.
fn ballast() -> Vec<Tuple> {
    (0..400).map(|n| tuple!["ballast", n, vec![n as u8; 20_000]]).collect()
}

/// Returns the command once the copy is under way. Clear weather at the target lets it finish.
fn begin_slow_move(groups: &Deployment, space: &str, to: &'static str) -> Process {
    groups.relays[to].set(Weather { megabits: Some(1), ..Weather::CLEAR });
    let command = Process::start(&mut groups.command(&["space", "move", space, to]));
    eventually(|| groups.listed("moving_to").contains_key(space));
    command
}
