//! A client that gives up on a call or leaves, also when the node says nothing.

use std::time::Duration;

use tuplespace::patterns::bag::Bag;
use tuplespace::{Error, Step, Wait, template, tuple};

use crate::relay::{Relay, Weather};
use crate::site::{LEASE, Outcome, Site, deadline, poll, start, until};

const MOMENT: Duration = Duration::from_millis(50);

#[test]
fn a_put_that_times_out_says_whether_it_may_have_happened() -> Outcome {
    let site = Site::start();
    let (relay, other) = (Relay::to(site.address), site.space());
    let space = site.connect_via(relay.address).lease(LEASE).wait()?;
    let lease = space.lease().wait()?;
    relay.set(Weather::NO_REPLIES);
    let put = start(space.out(tuple!["sent"]).timeout(LEASE / 4));
    other.rd(template!["sent"]).wait()?;
    assert_eq!(put.wait(), Err(Error::OutcomeUnknown("no reply came in time".into())));

    // Between sessions nothing is sent.
    assert_eq!(lease.lost().wait(), Error::LeaseLost);
    assert_eq!(space.out(tuple!["unsent"]).timeout(MOMENT).wait(), Err(Error::Timeout));
    relay.set(Weather::CLEAR);
    space.out(tuple!["sent"]).timeout(Duration::MAX).wait()?;
    assert_eq!(other.read_all(template![_]).wait()?, [tuple!["sent"], tuple!["sent"]]);
    Ok(())
}

#[test]
fn a_shutdown_waits_for_the_node_and_gives_back_what_was_taken_unseen() -> Outcome {
    let site = Site::start();
    let (relay, other) = (Relay::to(site.address), site.space());
    let space = site.connect_via(relay.address).lease(deadline()).wait()?;
    space.out_all([("claimed",), ("taken",)]).wait()?;
    let _claim = space.claim(template!["claimed"]).wait()?;
    relay.set(Weather::NO_REPLIES);
    let take = start(space.in_(template!["taken"]));
    until(&other, |report| report.tags.is_empty());
    relay.set(Weather::BLACK_HOLE);
    drop(take);

    let mut shutdown = start(space.shutdown());
    assert_eq!(space.count(template![_]).wait(), Err(Error::Closed));
    assert!(poll(&mut shutdown).is_pending());
    relay.set(Weather::CLEAR);
    shutdown.wait();
    assert_eq!(other.count(template![_]).wait()?, 2);
    Ok(())
}

#[test]
fn after_a_shutdown_has_begun_a_drop_does_not_wait() -> Outcome {
    let site = Site::start();
    let (relay, other) = (Relay::to(site.address), site.space());
    let space = site.connect_via(relay.address).lease(deadline()).wait()?;
    space.out(("taken",)).wait()?;
    relay.set(Weather::NO_REPLIES);
    let take = start(space.in_(template!["taken"]));
    until(&other, |report| report.tags.is_empty());
    relay.set(Weather::BLACK_HOLE);
    drop((take, start(space.shutdown())));
    // With a tuple at stake, a drop that waited would outlast the session, and the tuple be lost.
    drop(space);
    relay.set(Weather::CLEAR);
    assert_eq!(other.in_(template!["taken"]).wait()?, tuple!["taken"]);
    Ok(())
}

#[test]
fn closing_runs_a_deferred_step_once_and_for_good() -> Outcome {
    let site = Site::start();
    let (space, other) = (site.space(), site.space());
    // So large that the node would only offer it to a plain take.
    other.out_all(vec![tuple![vec![0u8; 2 << 20]]; 4]).wait()?;
    let [dropped, cancelled] = [(); 2].map(|()| space.defer(Step::new().take(template![?bytes])));
    space.shutdown().wait();
    drop(dropped);
    assert!(!cancelled.cancel());
    assert_eq!(other.count(template![?bytes]).wait()?, 2);
    Ok(())
}

#[test]
fn closing_gives_back_the_result_that_a_collector_has_not_seen() -> Outcome {
    let site = Site::start();
    let (space, other) = (site.space(), site.space());
    let bag: Bag<i64, i64> = Bag::create(&other, "bag").wait()?;
    bag.add(7).wait()?;
    bag.next_task().wait()?.unwrap().finish(7).wait()?;
    let joined = Bag::<i64, i64>::join(&space, "bag").wait()?;
    let mut collector = start(joined.next_result());
    space.out(("its claim has come",)).wait()?;
    assert!(poll(&mut collector).is_pending());
    space.out(("its step has been answered",)).wait()?;
    assert_eq!(other.count(template!["bag.out", _, _]).wait()?, 1);
    space.shutdown().wait();
    assert_eq!(collector.wait(), Err(Error::Closed));
    assert_eq!(bag.next_result().try_now().wait()?, Some(Some(Ok(7))));
    Ok(())
}
