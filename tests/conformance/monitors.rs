//! Monitors. The orders that each discipline allows are in `tests/explore`.

use std::thread;

use tuplespace::patterns::monitor::{Inside, Monitor};
use tuplespace::{Error, Result, Space, Step, Wait, template, tuple};

use crate::harness::{MOMENT, Outcome, assert_empty, beside, die_holding, on_threads, park};

on_every_space! {
    one_is_inside_at_a_time_and_none_misses_a_signal,
    each_discipline_gives_its_order,
    a_signal_goes_to_the_least_rank_and_then_the_longest_waiter,
    a_signal_that_finds_nobody_is_forgotten,
    the_signal_of_a_waiter_that_leaves_goes_to_the_next,
    a_party_that_dies_inside_lets_the_next_in,
    removal_fails_whoever_waits,
}

async fn sign(space: &Space, inside: &Inside, name: &str) -> Result<()> {
    space.step(Step::new().holding(inside).put(tuple!["log", name])).await.map(drop)
}

fn log(space: &Space) -> Result<String> {
    let entries = space.take_up_to(template!["log", _], usize::MAX).wait()?;
    entries.iter().map(|entry| entry.get::<&str>(1)).collect()
}

async fn waiter(space: &Space, monitor: &Monitor, name: &str, rank: i64) -> Result<()> {
    sign(space, &monitor.enter().await?.wait_ranked("c", rank).await?, name).await
}

fn one_is_inside_at_a_time_and_none_misses_a_signal(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    space.out(("turn", 0)).wait()?;
    on_threads(3, |me| {
        for turn in [me, me + 3, me + 6] {
            let mut inside = monitor.enter().wait()?;
            while space.inp(template!["turn", turn]).wait()?.is_none() {
                inside = inside.wait_on("moved").wait()?;
            }
            inside.signal_all("moved").wait()?;
            space.out(("turn", turn + 1)).wait()?;
        }
        Ok(())
    });
    assert_eq!(space.in_(template!["turn", _]).wait()?, tuple!["turn", 9]);
    monitor.remove().wait()?;
    assert_empty(space)
}

fn each_discipline_gives_its_order(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    for order in ["SEW", "WES", "WSE", "WE"] {
        let waiter = park(space, waiter(space, &monitor, "W", 0));
        let inside = monitor.enter().wait()?;
        let entrant = park(space, async { sign(space, &monitor.enter().await?, "E").await });
        let signaller = async {
            let inside = match order {
                "SEW" => inside.signal("c").await.map(|_| inside)?,
                "WES" => inside.signal_and_wait("c").await?,
                "WSE" => inside.signal_and_urgent_wait("c").await?,
                _ => return inside.signal_and_exit("c").await.map(drop),
            };
            sign(space, &inside, "S").await
        };
        let ended = beside(signaller, async { beside(waiter, entrant) });
        assert_eq!((ended, &log(space)?[..]), ((Ok(()), (Ok(()), Ok(()))), order));
    }
    Ok(())
}

fn a_signal_goes_to_the_least_rank_and_then_the_longest_waiter(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    let ranks = [("a", 5), ("b", -1), ("c", 5), ("d", 0)];
    let waiters = ranks.map(|(name, rank)| park(space, waiter(space, &monitor, name, rank)));
    let inside = monitor.enter().wait()?;
    assert!(!inside.is_empty("c").wait()? && inside.is_empty("other").wait()?);
    assert_eq!((inside.signal_all("c").wait()?, inside.is_empty("c").wait()?), (4, true));
    inside.exit().wait()?;
    thread::scope(|scope| _ = waiters.map(|waiter| scope.spawn(|| waiter.wait().unwrap())));
    assert_eq!(log(space)?, "bdac");
    Ok(())
}

fn a_signal_that_finds_nobody_is_forgotten(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    let inside = monitor.enter().wait()?.signal_and_wait("c").wait()?;
    assert!(!inside.signal("c").wait()?);
    assert_eq!(inside.wait_on("c").timeout(MOMENT).wait().err(), Some(Error::Timeout));
    assert!(!monitor.enter().try_now().wait()?.unwrap().signal_and_exit("c").wait()?);
    Ok(())
}

fn the_signal_of_a_waiter_that_leaves_goes_to_the_next(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    let [first, second] = ["1", "2"].map(|name| park(space, waiter(space, &monitor, name, 0)));
    assert!(monitor.enter().wait()?.signal_and_exit("c").wait()?);
    drop(first);
    second.wait()?;
    assert_eq!(log(space)?, "2");

    let last = park(space, waiter(space, &monitor, "3", 0));
    assert!(monitor.enter().wait()?.signal_and_exit("c").wait()?);
    drop(last);
    monitor.remove().try_now().wait()?.expect("a signal that nobody wants is in the way");
    assert_empty(space)
}

fn a_party_that_dies_inside_lets_the_next_in(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    let first = monitor.enter().wait()?.fence();
    die_holding(|| monitor.enter().wait().unwrap());
    let inside = monitor.enter().wait()?;
    assert!(inside.fence() > first && monitor.enter().try_now().wait()?.is_none());
    assert_eq!(monitor.enter().timeout(MOMENT).wait().err(), Some(Error::Timeout));
    Ok(())
}

fn removal_fails_whoever_waits(space: &Space) -> Outcome {
    let monitor = Monitor::open(space, "m").wait()?;
    let waiter = park(space, waiter(space, &monitor, "W", 0));
    let inside = monitor.enter().wait()?;
    let (remover, entrant) = (park(space, monitor.remove()), park(space, monitor.enter()));
    drop(inside);
    remover.wait()?;
    let removed = Some(Error::Removed(r#"monitor "m""#.into()));
    assert_eq!((waiter.wait().err(), entrant.wait().err()), (removed.clone(), removed));
    assert_empty(space)
}
