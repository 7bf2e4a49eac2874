//! A client beside a greedy one. These judge by who is answered first, and `benches/flood.rs` by how long.

use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Connect, Matcher, Space, Template, Wait, template, tuple};

use crate::fleet::Fleet;
use crate::site::{Outcome, Site, poll, start, waiters};

const TUPLES: i64 = 20_000;

/// It matches none of the tuples, and takes very long to find that out.
fn dear(salt: i64) -> Template {
    let options = if cfg!(debug_assertions) { 2_500 } else { 15_000 };
    template!["t", Matcher::one_of((1..=options).map(|n| -2 * n - salt..-2 * n))]
}

/// Checks that each of `spaces` serves a client while `flood` is still open, and costs it no lock.
fn meanwhile<F: IntoFuture>(connect: &dyn Fn() -> Connect, spaces: &[&str], flood: F) -> F::Output {
    let neighbours =
        Vec::from_iter(spaces.iter().map(|name| connect().space(name).wait().unwrap()));
    let lock = |space| Mutex::open(space, "kept").wait().unwrap().lock().wait().unwrap();
    let guards = Vec::from_iter(neighbours.iter().map(lock));
    let mut flood = start(flood);
    for space in neighbours.iter().cycle().take(6) {
        space.out(tuple!["own"]).wait().unwrap();
        space.in_(template!["own"]).wait().unwrap();
    }
    assert!(poll(&mut flood).is_pending(), "the others had to wait for the flood");
    let answer = flood.wait();
    guards.into_iter().for_each(|guard| guard.unlock().wait().unwrap());
    answer
}

fn long_searches_hold_up_nobody(connect: &dyn Fn() -> Connect) -> Outcome {
    let (flooder, both) = (connect().wait()?, ["default", "other"]);
    flooder.out_all((0..TUPLES).map(|n| tuple!["t", n])).wait()?;
    assert_eq!(meanwhile(connect, &both, flooder.count(dear(1)))?, 0);
    assert_eq!(meanwhile(connect, &both, flooder.inp(dear(2)))?, None);
    Ok(())
}

#[test]
fn n1_long_searches_hold_up_nobody_in_memory() -> Outcome {
    let site = Site::start();
    long_searches_hold_up_nobody(&|| site.connect_via(site.address))
}

#[test]
fn n1_long_searches_hold_up_nobody_on_three_nodes() -> Outcome {
    let fleet = Fleet::start();
    long_searches_hold_up_nobody(&|| fleet.connect_to(&fleet.nodes()))?;
    fleet.settled();
    Ok(())
}

#[test]
fn n1_a_long_command_that_cannot_be_sliced_holds_up_no_other_space() -> Outcome {
    let site = Site::start();
    let flooder: Space = site.space();
    let _waiter = start(flooder.in_(dear(1)));
    waiters(&flooder, 1);
    // Each of them must be shown to the waiter.
    let put = flooder.out_all((0..TUPLES).map(|n| tuple!["t", n]));
    Ok(meanwhile(&|| site.connect_via(site.address), &["other"], put)?)
}

#[test]
fn n2_a_report_of_very_many_tags_is_cut_short_and_says_so() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out_all((0..20_104).map(|n| tuple![format!("tag {}", n.max(99))])).wait()?;
    let report = space.inspect().wait()?;
    assert_eq!((report.tags.len(), report.omitted_tags), (20_000, 5));
    assert_eq!(report.tags[&Some("tag 99".into())], 100);
    assert!(site.ok(&["status"]).ends_with("(\"omitted\", \"tags\", 5)\n"));
    Ok(())
}

#[test]
fn n9_many_calls_with_one_regex_leave_their_client_room_for_others() -> Outcome {
    let site = Site::start();
    let (space, never) = (site.space(), template![Matcher::regex("^never")?]);
    let _takes = Vec::from_iter((0..1000).map(|_| start(space.in_(&never))));
    space.out(tuple!["served"]).wait()?;
    waiters(&space, 1000);
    Ok(())
}
