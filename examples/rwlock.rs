//! The same four parties line up for a readers-writers lock under each policy, and get in in a
//! different order.

mod place;

use std::thread;

use tuplespace::patterns::rwlock::{Policy, RwLock};
use tuplespace::{Result, Space, Wait, template, tuple};

const POLICIES: [Policy; 3] = [Policy::ArrivalOrder, Policy::ReadersFirst, Policy::WritersFirst];
const ARRIVALS: [&str; 4] = ["W", "r", "W", "r"];

fn enter(space: &Space, lock: &RwLock, role: &str) -> Result<()> {
    let sign_in = || space.out(tuple!["entered", role]).wait();
    match role {
        "W" => lock.write().wait().and_then(|_guard| sign_in()),
        _ => lock.read().wait().and_then(|_guard| sign_in()),
    }
}

/// Returns the roles in the order in which they entered.
fn run(space: &Space, policy: Policy) -> Result<String> {
    let lock = &RwLock::open_with(space, "catalogue", policy).wait()?;
    let first_writer = lock.write().wait()?;
    thread::scope(|scope| {
        for (ahead, role) in ARRIVALS.into_iter().enumerate() {
            scope.spawn(move || enter(space, lock, role));
            // Only to stage the scene: the next one comes once this one waits.
            while space.inspect().wait()?.waiters.len() <= ahead {
                thread::yield_now();
            }
        }
        first_writer.unlock().wait()
    })?;
    lock.remove().wait()?;
    let entries = space.take_up_to(template!["entered", _], ARRIVALS.len()).wait()?;
    entries.iter().map(|entry| entry.get::<&str>(1)).collect()
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    println!(
        "while a writer has the lock, (W)riters and (r)eaders arrive as {}, and enter as:",
        ARRIVALS.concat()
    );
    for policy in POLICIES {
        println!("{policy:?}: {}", run(&space, policy)?);
    }
    Ok(())
}

#[test]
fn each_policy_gives_its_order() {
    place::on_each_kind(|space| {
        assert_eq!(POLICIES.map(|policy| run(space, policy).unwrap()), ["WrWr", "rrWW", "WWrr"]);
    });
}
