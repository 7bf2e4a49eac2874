//! The semaphores and locks under every interleaving and fault, each beside a naive twin.

use std::time::Duration;

use tuplespace::explore::{Cause, Ending, Explorer, Program, State};
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rwlock::{Policy, RwLock};
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::patterns::signal::Signal;
use tuplespace::{Result, Space, Step, template, tuple};

use crate::checks::{HOUR, assert_empty, granted, is_deadlock, mark, refute, verify};
use crate::long::scale;

const POLICIES: [Policy; 3] = [Policy::ArrivalOrder, Policy::ReadersFirst, Policy::WritersFirst];

fn at_most(permits: i64) -> Program {
    Program::new().invariant("no more holders than permits", move |state| {
        let held = state.tuples().iter().filter(|tuple| tuple.tag() == Some("holds"));
        held.map(|mark| mark.get::<i64>(1).unwrap()).sum::<i64>() <= permits
    })
}

/// Each process races to open a semaphore of two permits, and acquires as many as it `wants`.
fn semaphore(wants: &'static [usize], timeout: Option<Duration>) -> Program {
    let open = async |space: &Space| Semaphore::open(space, "s", 2).await;
    at_most(2)
        .processes("p", wants.len(), async move |space, me| {
            let semaphore = open(&space).await?;
            let acquire =
                semaphore.acquire_many(wants[me]).deadline(timeout.map(|time| space.now() + time));
            if let Some(permit) = granted(acquire.await)? {
                let _inside = mark(&space, tuple!["holds", permit.count() as i64]).await?;
            }
            Ok(())
        })
        .finally(async move |space| {
            let semaphore = open(&space).await?;
            assert_eq!(semaphore.available().await?, 2);
            semaphore.remove().await?;
            Ok(assert_empty(&space).await?)
        })
}

#[test]
fn l6_a_semaphore_never_exceeds_or_leaks_its_permits() {
    for wants in &[&[1, 2][..], &[2, 2], &[1, 1, 1], &[1, 2, 1]][..scale(3, 4)] {
        verify(&semaphore(wants, None));
    }
    verify(&semaphore(&[2, 1], Some(HOUR)));
}

#[test]
fn a_naive_semaphore_leaks_a_permit() {
    let naive = |wants: &'static [usize]| {
        let program = at_most(2).tuples([("permit",), ("permit",)]);
        let program = program.processes("p", wants.len(), async move |space, me| {
            for _ in 0..wants[me] {
                space.in_(template!["permit"]).await?;
            }
            drop(mark(&space, tuple!["holds", wants[me] as i64]).await?);
            Ok(space.out_all(vec![("permit",); wants[me]]).await?)
        });
        program.finally(async |space| {
            assert_eq!(space.count(template!["permit"]).await?, 2, "leaked");
            Ok(())
        })
    };
    assert!(Explorer::new().explore(&naive(&[1, 1, 1])).is_verified());
    for explorer in [Explorer::new().crashes(1), Explorer::new().cancellations(1)] {
        assert!(
            matches!(refute(explorer, &naive(&[1, 1])), Cause::Process { reason, .. } if reason.contains("leaked"))
        );
    }
    assert!(is_deadlock(&refute(Explorer::new(), &naive(&[2, 2]))));
}

#[test]
fn l6_a_mutex_has_one_holder_and_rising_fences() {
    for processes in [2, 3] {
        let program =
            at_most(1).tuples([("fence", 0)]).processes("p", processes, async |space, _| {
                let guard = Mutex::open(&space, "m").await?.lock().await?;
                let _inside = mark(&space, tuple!["holds", 1]).await?;
                let fence = guard.fence() as i64;
                let raise = Step::new()
                    .holding(&guard)
                    .take(template!["fence", ..fence])
                    .put(("fence", fence));
                assert!(space.try_step(raise).await?.is_some(), "the fence did not rise");
                Ok(())
            });
        verify(&program.finally(async |space| {
            Mutex::open(&space, "m").await?.remove().await?;
            space.in_(template!["fence", _]).await?;
            Ok(assert_empty(&space).await?)
        }));
    }
}

#[test]
fn a_signal_is_neither_lost_nor_doubled_by_a_timeout_or_cancellation() {
    let open = async |space: &Space| Signal::open(space, "s", 0).await;
    let program = Program::new()
        .setup(async move |space| Ok(open(&space).await?.v().await?))
        .processes("p", 3, async move |space, _| {
            Ok(granted(open(&space).await?.p().timeout(HOUR).await)?.is_some())
        })
        .invariant("the one signal is there, or with one receiver", |state| {
            let received =
                state.endings().filter(|(_, end)| **end == Ending::Returned(true.into()));
            state.endings().count() < 3
                || received.count() + state.count(template!["signal.token", _]) == 1
        });
    let findings = Explorer::new().cancellations(1).explore(&program);
    assert!(findings.is_verified(), "{findings}");
}

fn writers_are_alone() -> Program {
    Program::new().invariant("a writer is alone", |state| {
        state.count(template!["inside", "writer"]) == 0 || state.count(template!["inside", _]) == 1
    })
}

/// In `roles`, `r` reads, `w` writes, and `d` writes and then downgrades.
fn rwlock(policy: Policy, roles: &'static str) -> Program {
    let open = async move |space: &Space| RwLock::open_with(space, "l", policy).await;
    writers_are_alone()
        .setup(async move |space| Ok(open(&space).await.map(drop)?))
        .processes("p", roles.len(), async move |space, me| {
            let lock = open(&space).await?;
            match &roles[me..=me] {
                "r" => {
                    let _guard = lock.read().await?;
                    drop(mark(&space, tuple!["inside", "reader"]).await?);
                }
                "w" => {
                    let _guard = lock.write().await?;
                    drop(mark(&space, tuple!["inside", "writer"]).await?);
                }
                _ => {
                    let guard = lock.write().await?;
                    // It counts as a reader from before the downgrade, so no writer may come between.
                    let inside = mark(&space, tuple!["inside", "reader"]).await?;
                    let downgraded = guard.downgrade();
                    let _guard = hold_until_dropped(downgraded, inside).await?;
                }
            }
            Ok(())
        })
        .finally(async move |space| {
            open(&space).await?.remove().await?;
            Ok(assert_empty(&space).await?)
        })
}

/// Awaits `future`. Whether that ends or is dropped, `mark` goes before the lock does.
async fn hold_until_dropped<T>(future: impl Future<Output = T>, mark: tuplespace::Lease) -> T {
    let future = std::pin::pin!(future);
    let _mark = mark;
    future.await
}

#[test]
fn a_writer_is_never_beside_anybody() {
    for policy in POLICIES {
        for roles in ["rw", "ww", "rrw", "rww"] {
            verify(&rwlock(policy, roles));
        }
    }
}

#[test]
fn l8_a_downgrade_lets_no_writer_in() {
    for policy in POLICIES {
        for roles in ["dw", "drw"] {
            verify(&rwlock(policy, roles));
        }
    }
}

/// The textbook lock: the first reader takes the key for all, and the last puts it back.
#[test]
fn a_naive_readers_writers_lock_dies_with_a_reader() {
    let count = async |space: &Space, delta: i64| {
        let readers: i64 = space.in_(template!["readers", _]).await?.get(1)?;
        match (readers, delta) {
            (0, 1) => space.in_(template!["key"]).await.map(drop)?,
            (1, -1) => space.out(tuple!["key"]).await?,
            _ => {}
        }
        space.out(tuple!["readers", readers + delta]).await
    };
    let naive = writers_are_alone()
        .tuples([tuple!["key"], tuple!["readers", 0]])
        .processes("reader", 2, async move |space, _| {
            count(&space, 1).await?;
            drop(mark(&space, tuple!["inside", "reader"]).await?);
            Ok(count(&space, -1).await?)
        })
        .process("writer", async |space| {
            space.in_(template!["key"]).await?;
            drop(mark(&space, tuple!["inside", "writer"]).await?);
            Ok(space.out(tuple!["key"]).await?)
        });
    assert!(Explorer::new().explore(&naive).is_verified());
    assert!(is_deadlock(&refute(Explorer::new().crashes(1), &naive)));
}

#[test]
fn a_downgrade_by_unlocking_and_locking_is_caught() {
    let naive = writers_are_alone().processes("p", 2, async |space, me| {
        let lock = RwLock::open(&space, "l").await?;
        let guard = lock.write().await?;
        let _inside = mark(&space, tuple!["inside", ["reader", "writer"][me]]).await?;
        if me == 0 {
            guard.unlock().await?;
            drop(lock.read().await?);
        }
        Ok(())
    });
    assert!(matches!(refute(Explorer::new(), &naive), Cause::Invariant(_)));
}

#[test]
fn removal_amid_use_leaves_nothing_and_nobody_waiting() {
    fn amid(use_or_remove: impl AsyncFn(&Space, usize) -> Result<()> + Copy + 'static) {
        let program = Program::new()
            .processes("p", 3, async move |space, me| {
                Ok(granted(use_or_remove(&space, me).await).map(drop)?)
            })
            .finally(async move |space| {
                use_or_remove(&space, 0).await?;
                Ok(assert_empty(&space).await?)
            });
        verify(&program);
    }
    amid(async |space, me| {
        let semaphore = Semaphore::open(space, "s", 2).await?;
        if me == 0 { semaphore.remove().await } else { semaphore.acquire_many(me).await.map(drop) }
    });
    amid(async |space, me| {
        let mutex = Mutex::open(space, "m").await?;
        if me == 0 { mutex.remove().await } else { mutex.lock().await.map(drop) }
    });
    amid(async |space, me| {
        let signal = Signal::open(space, "s", 0).await?;
        match me {
            0 => signal.remove().await,
            1 => signal.v().await,
            _ => signal.try_p().await.map(drop),
        }
    });
    for policy in POLICIES {
        amid(async move |space, me| {
            let lock = RwLock::open_with(space, "l", policy).await?;
            match me {
                0 => lock.remove().await,
                1 => lock.read().await.map(drop),
                _ => lock.write().await.map(drop),
            }
        });
    }
}

#[test]
fn a_try_that_fails_does_not_make_another_fail() {
    let semaphore = Program::new().processes("p", 2, async |space, me| {
        let semaphore = Semaphore::open(&space, "s", 2).await?;
        // Whoever asks first gets its permits, and keeps them.
        Ok(semaphore.try_acquire_many(me + 1).await?.map(std::mem::forget).is_some())
    });
    let somebody_wins = |state: &State| {
        state.endings().filter(|(_, end)| **end == Ending::Returned(false.into())).count() < 2
    };
    assert!(Explorer::new().explore(&semaphore.invariant("one wins", somebody_wins)).is_verified());

    for policy in POLICIES {
        let open = async move |space: &Space| RwLock::open_with(space, "l", policy).await;
        let program = Program::new()
            .setup(async move |space| Ok(open(&space).await?.read().await.map(std::mem::forget)?))
            .process("writer", async move |space| {
                assert!(open(&space).await?.try_write().await?.is_none());
                Ok(())
            })
            .process("reader", async move |space| {
                assert!(open(&space).await?.try_read().await?.is_some());
                Ok(())
            });
        verify(&program);
    }
}

#[test]
fn permits_gathered_in_batches_are_never_leaked_or_split_for_good() {
    let open = async |space: &Space| Semaphore::open(space, "s", 100).await;
    let program = at_most(100)
        .processes("p", 3, async move |space, _| {
            let _permit = open(&space).await?.acquire_many(70).await?;
            Ok(mark(&space, tuple!["holds", 70]).await.map(drop)?)
        })
        .finally(async move |space| {
            assert_eq!(open(&space).await?.available().await?, 100);
            Ok(())
        });
    let findings = Explorer::new().faults(1).sample(&program, crate::support::seed(), 60);
    assert!(findings.failure().is_none() && findings.histories() == 60, "{findings}");
}
