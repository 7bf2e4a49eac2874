//! The semaphores and locks, on real threads.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::thread;

use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rwlock::{Policy, RwLock};
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::patterns::signal::Signal;
use tuplespace::{Error, Space, Step, Wait, tuple};

use crate::harness::{MOMENT, Outcome, contents, die_holding, fewer, on_threads, park, until};

on_every_space! {
    a_report_shows_who_wait_for_each_other_and_nobody_else,
    a_removal_under_writers_first_holds_back_readers,
    l6_racing_first_users_make_one_semaphore_and_never_exceed_it,
    l6_tasks_that_share_a_handle_exclude_each_other,
    l6_a_dead_holders_permits_return_once,
    a_large_request_holds_back_later_small_ones,
    hundreds_of_permits_are_all_or_nothing,
    other_settings_and_senseless_numbers_are_clear_errors,
    a_mutex_serves_in_order_with_rising_fences,
    a_guard_can_gate_a_step_and_await_its_loss,
    removal_fails_the_waiters_and_old_handles,
    signals_pass_between_threads_exactly_once,
    readers_share_and_writers_exclude_under_every_policy,
    each_policy_has_its_order,
    under_arrival_order_nobody_starves,
    l8_a_downgrade_lets_no_queued_writer_in,
}

const POLICIES: [Policy; 3] = [Policy::ArrivalOrder, Policy::ReadersFirst, Policy::WritersFirst];

/// Counts `weight` into `inside` for a moment, and returns the total.
fn visit(inside: &AtomicI64, weight: i64) -> i64 {
    let total = inside.fetch_add(weight, SeqCst) + weight;
    thread::yield_now();
    inside.fetch_sub(weight, SeqCst);
    total
}

fn l6_racing_first_users_make_one_semaphore_and_never_exceed_it(space: &Space) -> Outcome {
    let rounds = fewer(100);
    let inside = AtomicI64::new(0);
    on_threads(6, |me| {
        let semaphore = Semaphore::open(space, "s", 3).wait()?;
        for round in 0..rounds {
            let count = 1 + (me + round) % 3;
            let acquire = semaphore.acquire_many(count as usize);
            let permit =
                if round % 4 == 0 { acquire.try_now().wait()? } else { Some(acquire.wait()?) };
            assert!(permit.is_none() || visit(&inside, count) <= 3);
        }
        Ok(())
    });
    let semaphore = Semaphore::open(space, "s", 3).wait()?;
    assert_eq!(semaphore.acquire_many(3).wait()?.count(), 3);
    assert_eq!(semaphore.available().wait()?, 3);
    semaphore.remove().wait()?;
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn l6_tasks_that_share_a_handle_exclude_each_other(space: &Space) -> Outcome {
    let turns = fewer(25);
    let mutex = Mutex::open(space, "m").wait()?;
    let counter = std::sync::Arc::new(AtomicU64::new(0));
    let runtime = tokio::runtime::Runtime::new()?;
    let tasks = [(); 20].map(|()| {
        let (mutex, counter) = (mutex.clone(), counter.clone());
        runtime.spawn(async move {
            for _ in 0..turns {
                let _guard = mutex.lock().await.unwrap();
                let seen = counter.load(SeqCst);
                tokio::task::yield_now().await;
                counter.store(seen + 1, SeqCst);
            }
        })
    });
    tasks.into_iter().try_for_each(|task| runtime.block_on(task))?;
    assert_eq!(counter.load(SeqCst), 20 * turns);
    Ok(())
}

fn l6_a_dead_holders_permits_return_once(space: &Space) -> Outcome {
    let semaphore = Semaphore::open(space, "s", 3).wait()?;
    let (doomed, waiter) =
        (semaphore.acquire_many(2).wait()?, park(space, semaphore.acquire_many(3)));
    let fence = doomed.fence();
    die_holding(|| doomed);
    let all = waiter.wait()?;
    assert!(all.fence() > fence && semaphore.try_acquire().wait()?.is_none());
    all.release().wait()?;
    assert_eq!(semaphore.available().wait()?, 3);
    Ok(())
}

fn a_large_request_holds_back_later_small_ones(space: &Space) -> Outcome {
    let semaphore = Semaphore::open(space, "s", 3).wait()?;
    let held = semaphore.acquire().wait()?;
    let (large, small) = (park(space, semaphore.acquire_many(3)), park(space, semaphore.acquire()));
    assert_eq!(
        (semaphore.available().wait()?, semaphore.try_acquire().wait()?.is_none()),
        (2, true)
    );
    drop(held);
    let large = large.wait()?;
    assert_eq!(semaphore.available().wait()?, 0);
    drop(large);
    let _small = small.wait()?;

    // One that gives up holds back nobody.
    assert_eq!(semaphore.acquire_many(3).timeout(MOMENT).wait().err(), Some(Error::Timeout));
    assert!(semaphore.try_acquire_many(2).wait()?.is_some());
    Ok(())
}

fn hundreds_of_permits_are_all_or_nothing(space: &Space) -> Outcome {
    let (semaphore, inside) = (Semaphore::open(space, "s", 500).wait()?, AtomicI64::new(0));
    on_threads(3, |_| {
        for _ in 0..5 {
            let permit = semaphore.acquire_many(300).wait()?;
            assert_eq!((permit.count(), visit(&inside, 300)), (300, 300));
        }
        Ok(())
    });
    let _one = semaphore.acquire().wait()?;
    assert!(semaphore.try_acquire_many(500).wait()?.is_none());
    assert_eq!(semaphore.available().wait()?, 499);
    Ok(())
}

fn other_settings_and_senseless_numbers_are_clear_errors(space: &Space) -> Outcome {
    let semaphore = Semaphore::open(space, "db", 3).wait()?;
    let conflict = Semaphore::open(space, "db", 4).wait().unwrap_err().to_string();
    assert_eq!(
        conflict,
        r#"conflict: semaphore "db" has the settings {"permits": 3}, not {"permits": 4}"#
    );
    RwLock::open(space, "db").wait()?;
    assert!(matches!(
        RwLock::open_with(space, "db", Policy::WritersFirst).wait(),
        Err(Error::Conflict(_))
    ));
    for permits in [0, usize::MAX] {
        assert!(matches!(Semaphore::open(space, "other", permits).wait(), Err(Error::Invalid(_))));
        assert!(matches!(semaphore.acquire_many(permits).wait(), Err(Error::Invalid(_))));
    }
    Ok(())
}

fn a_mutex_serves_in_order_with_rising_fences(space: &Space) -> Outcome {
    let mutex = Mutex::open(space, "m").wait()?;
    let mut guard = mutex.lock().wait()?;
    assert_eq!(mutex.lock().timeout(MOMENT).wait().err(), Some(Error::Timeout));
    for waiter in [(); 5].map(|()| park(space, mutex.lock())) {
        let fence = guard.fence();
        guard.unlock().wait()?;
        assert!(mutex.try_lock().wait()?.is_none());
        guard = waiter.wait()?;
        assert!(guard.fence() > fence);
    }
    Ok(())
}

fn a_guard_can_gate_a_step_and_await_its_loss(space: &Space) -> Outcome {
    let mutex = Mutex::open(space, "m").wait()?;
    let guard = mutex.lock().wait()?;
    let guarded_write = Step::new().holding(&guard).put(tuple!["written"]);
    space.step(guarded_write.clone()).wait()?;
    drop(guard);
    let successor = mutex.lock().wait()?;
    assert_eq!(space.step(guarded_write).wait().err(), Some(Error::ClaimLost));
    assert_eq!(space.count(tuple!["written"]).wait()?, 1);

    let loss = park(space, successor.lost());
    space.close();
    assert_eq!(loss.wait(), Error::Closed);
    Ok(())
}

fn removal_fails_the_waiters_and_old_handles(space: &Space) -> Outcome {
    let mutex = Mutex::open(space, "m").wait()?;
    let guard = mutex.lock().wait()?;
    let (removal, late) = (park(space, mutex.remove()), park(space, mutex.lock()));
    drop(guard);
    removal.wait()?;
    assert_eq!(
        (late.wait().err(), contents(space)),
        (Some(Error::Removed(r#"mutex "m""#.into())), vec![])
    );
    let _new = Mutex::open(space, "m").wait()?;
    assert!(matches!(mutex.try_lock().wait(), Err(Error::Removed(_))));
    Ok(())
}

fn signals_pass_between_threads_exactly_once(space: &Space) -> Outcome {
    let each = fewer(200);
    let signal = Signal::open(space, "s", 1).wait()?;
    on_threads(4, |me| {
        Ok((0..each)
            .try_for_each(|_| if me < 2 { signal.p().wait() } else { signal.v().wait() })?)
    });
    assert_eq!((signal.try_p().wait()?, signal.try_p().wait()?), (true, false));
    let waiter = park(space, signal.p());
    let removal = thread::spawn({
        let signal = signal.clone();
        move || signal.remove().wait()
    });
    assert!(matches!(waiter.wait(), Err(Error::Removed(_))));
    removal.join().unwrap()?;
    assert!(matches!(signal.v().wait(), Err(Error::Removed(_))));
    assert_eq!(contents(space), []);
    Ok(())
}

fn readers_share_and_writers_exclude_under_every_policy(space: &Space) -> Outcome {
    let rounds = fewer(60);
    for policy in POLICIES {
        let (lock, inside) = (RwLock::open_with(space, "l", policy).wait()?, AtomicI64::new(0));
        let two_readers = (lock.read().wait()?, lock.try_read().wait()?);
        assert!(two_readers.1.is_some() && lock.try_write().wait()?.is_none());
        drop(two_readers);
        on_threads(5, |me| {
            for round in 0..rounds {
                let _reading = if (me + round) % 3 == 0 {
                    let writing = lock.write().wait()?;
                    assert_eq!(visit(&inside, 100), 100);
                    writing.downgrade().wait()?
                } else {
                    lock.read().wait()?
                };
                assert!(visit(&inside, 1) < 100);
            }
            Ok(())
        });
        lock.remove().wait()?;
        assert!(space.inspect().wait()?.is_empty());
    }
    Ok(())
}

/// While a writer holds the lock, a writer, a reader and a writer line up.
fn each_policy_has_its_order(space: &Space) -> Outcome {
    for (policy, expected) in POLICIES.into_iter().zip([[0, 1, 2], [1, 0, 2], [0, 2, 1]]) {
        let (lock, order) =
            (RwLock::open_with(space, "l", policy).wait()?, std::sync::Mutex::new(Vec::new()));
        let holder = lock.write().wait()?;
        thread::scope(|scope| {
            for me in 0..3 {
                let (lock, order) = (&lock, &order);
                let note = move || order.lock().unwrap().push(me);
                scope.spawn(move || match me {
                    1 => lock.read().wait().map(|_guard| note()).unwrap(),
                    _ => lock.write().wait().map(|_guard| note()).unwrap(),
                });
                until(space, |report| report.waiters.len() == me + 1);
            }
            drop(holder);
        });
        assert_eq!(order.into_inner()?, expected, "{policy:?}");
        lock.remove().wait()?;
    }
    Ok(())
}

/// A reader of the crowd lets go only once it has the lock again, or is refused it.
fn under_arrival_order_nobody_starves(space: &Space) -> Outcome {
    let turns = fewer(30);
    let lock = RwLock::open(space, "l").wait()?;
    for crowd_reads in [true, false] {
        let served = AtomicBool::new(false);
        on_threads(4, |me| {
            if me == 0 {
                for _ in 0..turns {
                    if crowd_reads { drop(lock.write().wait()?) } else { drop(lock.read().wait()?) }
                }
                served.store(true, SeqCst);
            }
            let mut held = None;
            while !served.load(SeqCst) {
                if crowd_reads {
                    held = lock.try_read().wait()?;
                } else {
                    drop(lock.write().wait()?);
                }
            }
            drop(held);
            Ok(())
        });
    }
    Ok(())
}

fn l8_a_downgrade_lets_no_queued_writer_in(space: &Space) -> Outcome {
    for policy in POLICIES {
        let lock = RwLock::open_with(space, "l", policy).wait()?;
        let (writing, queued) = (lock.write().wait()?, park(space, lock.write()));
        let fence = writing.fence();
        let reading = writing.downgrade().wait()?;
        assert_eq!(space.inspect().wait()?.waiters.len(), 1);
        reading.unlock().wait()?;
        assert!(queued.wait()?.fence() > fence);
        lock.remove().wait()?;
    }
    Ok(())
}

fn a_removal_under_writers_first_holds_back_readers(space: &Space) -> Outcome {
    let lock = RwLock::open_with(space, "l", Policy::WritersFirst).wait()?;
    let (reader, removal) = (lock.read().wait()?, park(space, lock.remove()));
    assert!(lock.try_read().wait()?.is_none());
    drop(reader);
    Ok(removal.wait()?)
}

fn a_report_shows_who_wait_for_each_other_and_nobody_else(space: &Space) -> Outcome {
    let [ann, bob, cy] = ["ann", "bob", "cy"].map(|label| space.labelled(label));
    let mutex = |party| Mutex::open(party, "m").wait();
    let (anns, bobs, cys) = (mutex(&ann)?, mutex(&bob)?, mutex(&cy)?);
    let (anns_index, bobs_index) =
        (RwLock::open(&ann, "index").wait()?, RwLock::open(&bob, "index").wait()?);
    let rings = || {
        let report = space.inspect().wait().unwrap();
        let labels = |ring: Vec<&tuplespace::WaiterInfo>| {
            Vec::from_iter(ring.iter().flat_map(|it| it.label.clone()))
        };
        Vec::from_iter(report.cycles().into_iter().map(labels))
    };
    let (_held, reading) = (anns.lock().wait()?, bobs_index.read().wait()?);
    let _watching = park(space, reading.lost());
    let _in_line = (park(space, cys.lock()), park(space, anns_index.write()));
    assert!(rings().is_empty());
    let closing = park(space, bobs.lock());
    assert_eq!(rings(), [["ann", "bob"]]);
    drop(closing);
    assert!(rings().is_empty());
    Ok(())
}
