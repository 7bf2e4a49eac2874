//! What slow disks, slow links and distance do to a cluster of three. Linux only.

#![allow(dead_code, reason = "it borrows the tests' helpers, and needs only some")]

#[path = "../tests/processes/fleet.rs"]
mod fleet;
#[path = "../tests/processes/cluster/hosts.rs"]
mod hosts;
#[path = "../tests/processes/relay.rs"]
mod relay;
#[path = "../tests/processes/site.rs"]
mod site;
#[path = "../tests/processes/cluster/witness.rs"]
mod witness;

use std::time::{Duration, Instant};

use tuplespace::{Space, Tuple, Wait, tuple};

use self::fleet::Fleet;
use self::hosts::{FAST, Speed};
use self::relay::Weather;
use self::witness::Witness;

/// A put that takes longer counts as never done.
const LIMIT: Duration = Duration::from_secs(30);

const LEASES: [u64; 3] = [5, 10, 30];

#[derive(Clone, Copy, Debug)]
enum Condition {
    SyncMillis(u32),
    Megabits(u32),
    RoundTripMillis(u64),
}

fn put(space: &Space, tuple: Tuple) -> String {
    let began = Instant::now();
    match space.out(tuple).ttl(Duration::ZERO).timeout(LIMIT).wait() {
        Ok(()) => format!("{:.2} s", began.elapsed().as_secs_f64()),
        Err(_) => "none".into(),
    }
}

/// The shortest lease that has been kept so far.
fn kept(witnesses: &mut Vec<(u64, Witness)>) -> String {
    witnesses.retain_mut(|(_, witness)| witness.check().is_ok());
    witnesses.first().map_or("none".into(), |(lease, _)| format!("{lease} s"))
}

fn measure(condition: Condition, options: &'static [&'static str]) {
    let mut fleet = Fleet::on_hosts(options);
    let (leader, space) = (fleet.leader(), fleet.space());
    let witnesses = LEASES.map(|lease| (lease, Witness::with(&fleet, Duration::from_secs(lease))));
    let (mut witnesses, mut weather) = (Vec::from(witnesses), Weather::CLEAR);
    match condition {
        Condition::SyncMillis(millis) => fleet.set_disks(Speed::Millis(millis)),
        Condition::Megabits(megabits) => weather.megabits = Some(megabits),
        Condition::RoundTripMillis(millis) => weather.latency = Duration::from_millis(millis / 2),
    }
    fleet.process(leader).output().count();
    fleet.set_weather(weather, Weather::CLEAR);
    let (small, large) = (put(&space, tuple![1]), put(&space, tuple![vec![0u8; 2_000_000]]));
    let steady = kept(&mut witnesses);
    let log = Vec::from_iter(fleet.process(leader).output());
    let elections = log.iter().filter(|line| line.contains(" leads ")).count();
    let complaint =
        log.iter().find_map(|line| line.split_once("WARN ").or(line.split_once("ERROR ")));
    fleet.kill(leader);
    let (failover, through) = (put(&space, tuple![2]), kept(&mut witnesses));
    let (options, complaint) = (options.join(" "), complaint.unwrap_or_default().1);
    println!(
        "| {condition:?} {options} | {small} | {large} | {elections} | {steady} | {failover} | {through} | {complaint}"
    );
    fleet.set_disks(FAST);
    fleet.heal();
}

/// An argument chooses the rows whose names contain it.
fn main() {
    let syncs = [10, 100, 350, 1000, 2000, 6000].map(Condition::SyncMillis);
    let links = [100, 10, 2].map(Condition::Megabits);
    let trips = [50, 150, 300, 1200].map(Condition::RoundTripMillis);
    let plain = [&syncs[..], &links, &trips].concat().into_iter().map(|row| (row, &[][..]));
    let timed = [
        (trips[2], &["--election-timeout", "1500ms"][..]),
        (trips[3], &["--election-timeout", "6s"]),
    ];
    let wanted = std::env::args().nth(1).filter(|name| name != "--bench").unwrap_or_default();
    println!("| | A put | One of 2 MB | Elections | Lease kept | Failover | Lease kept |");
    for (condition, options) in plain.chain(timed) {
        if format!("{condition:?}").contains(&wanted) {
            measure(condition, options);
        }
    }
}
