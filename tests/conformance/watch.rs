//! Watches.

use tuplespace::Event::{Existing, Expired, Put, Taken};
use tuplespace::{Error, Space, Wait, template, tuple};

use crate::harness::{MOMENT, Outcome, on_threads, out_each, park};

on_every_space! {
    events_that_were_read_are_no_backlog with tuplespace::Limits::default().watch_backlog_bytes(2000),
    a_watch_shows_existing_matches_and_then_every_change,
    a_watch_begun_amid_puts_has_no_gap_or_repeat,
    a_dropped_recv_loses_no_event,
    a_slow_watcher_lags_and_slows_nobody with tuplespace::Limits::default().watch_backlog_bytes(2000),
}

fn a_watch_shows_existing_matches_and_then_every_change(space: &Space) -> Outcome {
    let t = |n: i64| tuple!["t", n];
    space.out_all([t(1), t(-1)]).wait()?;
    let mut watch = space.watch(template!["t", 0..]).wait()?;
    drop(space.claim(t(1)).wait()?);
    let handed_over = park(space, space.in_(t(2)));
    space.out_all([t(2), t(-2)]).wait()?;
    handed_over.wait()?;
    space.out(t(3)).leased(&space.lease().wait()?).wait()?;
    space.out(t(4)).ttl(MOMENT).wait()?;
    let claimed = [Existing(t(1)), Taken(t(1)), Put(t(1))];
    let rest = [Put(t(2)), Taken(t(2)), Put(t(3)), Expired(t(3)), Put(t(4)), Expired(t(4))];
    for expected in claimed.into_iter().chain(rest) {
        assert_eq!(watch.recv().wait()?, expected);
    }
    assert_eq!(watch.recv().timeout(MOMENT).wait(), Err(Error::Timeout));
    Ok(())
}

fn a_watch_begun_amid_puts_has_no_gap_or_repeat(space: &Space) -> Outcome {
    on_threads(3, |number| {
        if number == 0 {
            return out_each(space, (0..5000).map(|i| tuple!["t", i]));
        }
        space.rd(template!["t", 1500]).wait()?;
        let mut watch =
            space.watch(if number == 1 { template!["t", _] } else { template![_, _] }).wait()?;
        for i in 0..5000 {
            assert_eq!(watch.recv().wait()?.tuple(), &tuple!["t", i]);
        }
        Ok(())
    });
    Ok(())
}

fn a_dropped_recv_loses_no_event(space: &Space) -> Outcome {
    let mut watch = space.watch(template!["t"]).wait()?;
    let dropped = park(space, watch.recv());
    space.out(tuple!["t"]).wait()?;
    drop(dropped);
    assert_eq!(watch.recv().try_now().wait()?, Some(Put(tuple!["t"])));
    assert_eq!(watch.recv().try_now().wait()?, None);
    Ok(())
}

fn a_slow_watcher_lags_and_slows_nobody(space: &Space) -> Outcome {
    let (mut slow, mut quick) =
        (space.watch(template!["t", _]).wait()?, space.watch(template!["t", _]).wait()?);
    for i in 0..100 {
        space.out(tuple!["t", i]).wait()?;
        assert_eq!(quick.recv().wait()?, Put(tuple!["t", i]));
    }
    // Each counts for 129 bytes.
    for i in 0..2000 / 129 {
        assert_eq!(slow.recv().wait()?, Put(tuple!["t", i]));
    }
    assert_eq!([slow.recv().wait(), slow.recv().wait()], [Err(Error::Lagged), Err(Error::Lagged)]);
    Ok(())
}

fn events_that_were_read_are_no_backlog(space: &Space) -> Outcome {
    let mut watch = space.watch(template!["t", _]).wait()?;
    for _ in 0..3 {
        space.out_all((0..15).map(|i| ("t", i))).wait()?;
        for i in 0..15 {
            assert_eq!(watch.recv().wait()?, Put(tuple!["t", i]));
        }
    }
    Ok(())
}
