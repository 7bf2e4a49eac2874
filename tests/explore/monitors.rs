//! Monitors under every interleaving and fault, and the orders that each discipline allows.

use std::collections::BTreeSet;

use tuplespace::explore::{Explorer, Program};
use tuplespace::patterns::monitor::{Inside, Monitor};
use tuplespace::{Result, Space, Step, matched, put, template, tuple};

use crate::checks::{HOUR, assert_empty, granted, mark, returned, verify};

#[derive(Clone, Copy, Debug)]
enum Discipline {
    Continue,
    Wait,
    UrgentWait,
    Exit,
}

use Discipline::{Continue, Exit, UrgentWait, Wait};

async fn signal(inside: Inside, discipline: Discipline) -> Result<Option<Inside>> {
    match discipline {
        Continue => inside.signal("c").await.map(|_| Some(inside)),
        Wait => inside.signal_and_wait("c").await.map(Some),
        UrgentWait => inside.signal_and_urgent_wait("c").await.map(Some),
        Exit => inside.signal_and_exit("c").await.map(|_| None),
    }
}

fn with_monitor() -> Program {
    Program::new().setup(async |space| Ok(Monitor::open(&space, "m").await.map(drop)?)).finally(
        async |space| {
            Monitor::open(&space, "m").await?.remove().await?;
            space.inp(template!["clock", _]).await?;
            Ok(assert_empty(&space).await?)
        },
    )
}

/// Waits until `count` parties wait on a condition, or for an hour.
async fn waiters(space: &Space, count: usize) -> Result<bool> {
    let all = Step::new().count(template!["monitor.waiter", _, _, _, _], count..);
    Ok(granted(space.step(all).timeout(HOUR).await)?.is_some())
}

async fn tick(space: &Space) -> Result<i64> {
    let tick = Step::new().take(template!["clock", _]).put(put!["clock", matched(0, 1) + 1]);
    space.step(tick).await?.tuples()[0].get(1)
}

/// The orders in which a waiter, its signaller and an entrant can be inside after the signal.
fn orders(discipline: Discipline) -> BTreeSet<String> {
    let program = with_monitor()
        .tuples([("clock", 0)])
        .process("W", async |space| {
            let monitor = Monitor::open(&space, "m").await?;
            let _inside = monitor.enter().await?.wait_on("c").await?;
            Ok(tick(&space).await?)
        })
        .process("S", async move |space| {
            let monitor = Monitor::open(&space, "m").await?;
            waiters(&space, 1).await?;
            let inside = monitor.enter().await?;
            space.out(tuple!["come"]).await?;
            match signal(inside, discipline).await? {
                Some(_inside) => Ok(Some(tick(&space).await?)),
                None => Ok(None),
            }
        })
        .process("E", async |space| {
            let monitor = Monitor::open(&space, "m").await?;
            space.in_(template!["come"]).await?;
            let _inside = monitor.enter().await?;
            Ok(tick(&space).await?)
        });
    let findings = Explorer::new().instant_operations().explore(&program);
    assert!(findings.is_verified(), "{findings}");
    let order = |state| {
        let times = ["W", "S", "E"].map(|name| Some((returned::<i64>(state, name)?, name)));
        BTreeSet::from_iter(times.into_iter().flatten()).into_iter().map(|it| it.1).collect()
    };
    findings.outcomes().map(order).collect()
}

#[test]
fn the_disciplines_differ_in_the_orders_that_they_allow() {
    for (discipline, allowed) in [
        (Continue, &["SEW", "SWE"][..]),
        (Wait, &["WES", "WSE"]),
        (UrgentWait, &["WSE"]),
        (Exit, &["WE"]),
    ] {
        assert_eq!(Vec::from_iter(orders(discipline)), allowed, "{discipline:?}");
    }
}

#[test]
fn one_is_inside_at_a_time_whatever_times_out_or_fails() {
    for discipline in [Continue, Wait, UrgentWait, Exit] {
        let program = with_monitor()
            .processes("p", 2, async move |space, me| {
                let monitor = Monitor::open(&space, "m").await?;
                let inside = monitor.enter().await?;
                let again = match me {
                    0 => granted(inside.wait_on("c").timeout(HOUR).await)?,
                    _ => signal(inside, discipline).await?,
                };
                if let Some(_inside) = again {
                    drop(mark(&space, tuple!["inside"]).await?);
                }
                Ok(())
            })
            .invariant("exclusion", |state| state.count(template!["inside"]) <= 1);
        verify(&program);
    }
}

#[test]
fn a_signal_wakes_one_waiter_even_if_its_first_choice_dies() {
    for discipline in [Continue, Exit] {
        let program = with_monitor()
            .processes("w", 2, async |space, _| {
                let monitor = Monitor::open(&space, "m").await?;
                let woken = granted(monitor.enter().await?.wait_on("c").timeout(2 * HOUR).await)?;
                Ok(woken.is_some())
            })
            .process("signaller", async move |space| {
                let monitor = Monitor::open(&space, "m").await?;
                let both_wait = waiters(&space, 2).await?;
                if both_wait {
                    signal(monitor.enter().await?, discipline).await?;
                }
                Ok(both_wait)
            })
            .invariant("one is woken", |state| {
                let woken = ["w0", "w1"].map(|name| returned::<bool>(state, name));
                let is_over = state.endings().count() == 3;
                let is_due = is_over && returned(state, "signaller") == Some(true);
                woken != [Some(true); 2] && (!is_due || woken.contains(&Some(true)))
            });
        // Not crashes: one that comes just after the waiter is back inside rightly spends the signal.
        let findings = Explorer::new().instant_operations().cancellations(1).explore(&program);
        assert!(findings.is_verified(), "{findings}");
    }
}

#[test]
fn removal_amid_use_leaves_nothing_and_nobody_waiting() {
    let program = with_monitor().processes("p", 3, async |space, me| {
        let monitor = Monitor::open(&space, "m").await?;
        let outcome = async {
            match me {
                0 => monitor.remove().await,
                1 => monitor.enter().await?.wait_on("c").timeout(HOUR).await.map(drop),
                _ => monitor.enter().await?.signal_and_exit("c").await.map(drop),
            }
        };
        Ok(granted(outcome.await).map(drop)?)
    });
    let findings = Explorer::new().instant_operations().faults(1).explore(&program);
    assert!(findings.is_verified(), "{findings}");
}
