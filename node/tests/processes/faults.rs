//! Clients that are killed, paused or cut off, and a network that misbehaves.

use std::task::Poll;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::matmul::{Matrix, Product, Worker};
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Error, Event, Space, Step, Tuple, Wait, template, tuple};

use crate::fleet::scale;
use crate::relay::{Relay, Weather};
use crate::site::{
    LEASE, Outcome, Process, Site, cue, drain, idle_time, played, poll, start, until, waiters,
};

/// Long enough to outlast a reconnection, which starts after a third of it.
const PATIENT_LEASE: Duration = Duration::from_secs(6);

on_both_transports! {
    t2_a_killed_takers_successor_gets_every_tuple,
    t5_ten_thousand_blocked_calls_hold_up_nothing_and_survive_idleness,
    large_tuples_do_not_starve_the_lease,
    l1_a_waiter_whose_lease_ended_while_it_queued_is_never_granted_the_lock,
    l2_a_holder_paused_past_its_lease_is_fenced_off,
    w1_a_killed_workers_task_reaches_a_worker_that_is_already_blocked,
    w2_a_task_that_takes_three_leases_runs_once_and_a_late_completion_touches_nothing,
    a_product_is_right_although_one_of_two_workers_is_killed_half_way,
    a_named_eval_has_one_result_although_its_process_is_killed_half_way,
    t1_a_large_take_that_is_dropped_with_its_handle_loses_nothing,
    many_reads_of_a_large_tuple_at_once_are_slowed_and_not_refused,
}

#[test]
fn t1_a_take_dropped_at_any_point_of_its_way_loses_nothing() -> Outcome {
    let site = Site::start();
    let (relay, other) = (Relay::to(site.address), site.space());
    let taker = site.connect_via(relay.address).wait()?;
    // It is dropped before the node hears of it, while its reply is under way, or once that is here.
    for weather in [Weather::BLACK_HOLE, Weather::NO_REPLIES, Weather::CLEAR] {
        for parks in [false, true] {
            let parked = parks.then(|| start(taker.in_(template!["t"])));
            waiters(&other, usize::from(parks));
            relay.set(weather);
            other.out(tuple!["t"]).wait()?;
            let take = parked.unwrap_or_else(|| start(taker.in_(template!["t"])));
            if weather.loss[0] == 0.0 {
                until(&other, |report| report.tags.is_empty());
            }
            if weather.loss[1] == 0.0 {
                // Two round trips, so that any offer has come and been confirmed.
                (0..2).try_for_each(|_| taker.count(template![]).wait().map(drop))?;
            }
            drop(take);
            relay.set(Weather::CLEAR);
            assert_eq!(taker.count(template!["t"]).wait()?, 1);
            assert_eq!(other.in_(template!["t"]).wait()?, tuple!["t"]);
        }
    }
    drop((taker, other));
    site.assert_nothing_is_left();
    Ok(())
}

fn t2_a_killed_takers_successor_gets_every_tuple(serve: fn() -> Site) -> Outcome {
    if played(|_, space| Ok(space.in_(template!["t", _]).wait().map(drop)?)) {
        return Ok(());
    }
    let site = serve();
    let (space, taker) = (site.space(), site.cast("taker"));
    waiters(&space, 1);
    drop(taker);
    (0..5).try_for_each(|i| space.out(tuple!["t", i]).wait())?;
    let mut taken = (0..5)
        .map(|_| space.in_(template!["t", _]).wait()?.get(1))
        .collect::<Result<Vec<i64>, _>>()?;
    taken.sort_unstable();
    assert_eq!(taken, [0, 1, 2, 3, 4]);
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn t3_a_put_and_a_take_whose_replies_are_lost_happen_once() -> Outcome {
    let site = Site::start();
    let (relay, witness) = (Relay::to(site.address), site.space());
    let space = site.connect_via(relay.address).lease(PATIENT_LEASE).wait()?;
    space.out_all([("old", 1), ("old", 2)]).wait()?;
    let mut watch = space.watch(template!["new"]).wait()?;
    relay.set(Weather::NO_REPLIES);
    let (take, put) = (start(space.in_(template!["old", _])), start(space.out(tuple!["new"])));
    witness.rd(template!["new"]).wait()?;
    relay.set_once_reconnecting(Weather::CLEAR);
    assert_eq!((take.wait()?, put.wait()?), (tuple!["old", 1], ()));
    assert_eq!(drain(&space), [tuple!["old", 2], tuple!["new"]]);
    assert_eq!(
        [watch.recv().wait()?, watch.recv().wait()?],
        [Event::Put(tuple!["new"]), Event::Taken(tuple!["new"])]
    );
    drop((watch, space, witness));
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn t3_loss_delay_doubling_and_an_outage_lose_and_double_nothing() -> Outcome {
    let each: i64 = scale(50, 150);
    let site = Site::start();
    let relay = Relay::to(site.address);
    let spaces =
        [(); 4].map(|()| site.connect_via(relay.address).lease(10 * PATIENT_LEASE).wait().unwrap());
    let storm = Weather {
        loss: [0.1; 2],
        doubling: 0.2,
        delay: Duration::from_millis(4),
        ..Weather::CLEAR
    };
    relay.set(storm);
    let mut taken = thread::scope(|scope| {
        let threads = Vec::from_iter((0..).zip(&spaces).map(|(me, space)| {
            let relay = &relay;
            scope.spawn(move || {
                let turn = |i| {
                    if (me, i) == (0, each / 2) {
                        relay.set(Weather::BLACK_HOLE);
                        scope.spawn(move || relay.set_once_reconnecting(storm));
                    }
                    let take = start(space.in_(template!["t", _]));
                    space.out(tuple!["t", me * each + i]).wait().unwrap();
                    take.wait().unwrap().get::<i64>(1).unwrap()
                };
                Vec::from_iter((0..each).map(turn))
            })
        }));
        Vec::from_iter(threads.into_iter().flat_map(|thread| thread.join().unwrap()))
    });
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..4 * each));
    relay.set(Weather::CLEAR);
    spaces.iter().try_for_each(|space| space.count(template![]).wait().map(drop))?;
    drop(spaces);
    site.assert_nothing_is_left();
    Ok(())
}

fn t5_ten_thousand_blocked_calls_hold_up_nothing_and_survive_idleness(
    serve: fn() -> Site,
) -> Outcome {
    let site = serve();
    let space = site.connect().lease(LEASE).wait()?;
    let mut takes = Vec::from_iter((0..10_000).map(|i| start(space.in_(template!["t", i]))));
    waiters(&space, 10_000);
    takes.truncate(9000);
    waiters(&space, 9000);
    // Nothing but beats goes over the connection in this time.
    space.sleep(idle_time()).wait()?;
    space.out_all((0..9000).map(|i| ("t", i))).wait()?;
    for (i, take) in (0..).zip(takes) {
        assert_eq!(take.wait()?, tuple!["t", i]);
    }
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

fn large_tuples_do_not_starve_the_lease(serve: fn() -> Site) -> Outcome {
    let site = serve();
    let space = site.connect().lease(LEASE).wait()?;
    let (lease, large, begun) = (space.lease().wait()?, tuple![vec![7u8; 8_000_000]], space.now());
    while space.now() < begun + 2 * LEASE {
        let takes = [(); 4].map(|()| start(space.in_(template![?bytes])));
        let puts = [(); 4].map(|()| start(space.out(large.clone())));
        assert!(
            puts.into_iter().all(|put| put.wait().is_ok())
                && takes.into_iter().all(|take| take.wait() == Ok(large.clone()))
        );
    }
    Ok(space.step(Step::new().holding(&lease)).wait().map(drop)?)
}

fn l1_a_waiter_whose_lease_ended_while_it_queued_is_never_granted_the_lock(
    serve: fn() -> Site,
) -> Outcome {
    let queue = |_: &str, space: &Space| {
        println!("got {:?}", Mutex::open(space, "m").wait()?.lock().wait().map(drop));
        Ok(())
    };
    if played(queue) {
        return Ok(());
    }
    let site = serve();
    let space = site.space();
    let mutex = Mutex::open(&space, "m").wait()?;
    let (guard, waiter) = (mutex.lock().wait()?, site.cast("waiter"));
    waiters(&space, 1);
    waiter.signal(Signal::STOP);
    waiters(&space, 0);
    drop(guard);
    waiter.signal(Signal::CONT);
    assert_eq!(waiter.line_after("got "), "Err(LeaseLost)");
    mutex.remove().try_now().wait()?.ok_or("the lock is held")?;
    drop((mutex, space, waiter));
    site.assert_nothing_is_left();
    Ok(())
}

fn l2_a_holder_paused_past_its_lease_is_fenced_off(serve: fn() -> Site) -> Outcome {
    let hold = |_: &str, space: &Space| {
        let guard = Mutex::open(space, "m").wait()?.lock().wait()?;
        println!("fence {}", guard.fence());
        cue();
        let write = space.step(Step::new().holding(&guard).put(tuple!["stale"])).wait().map(drop);
        println!("then {:?}", (write, guard.unlock().wait(), space.out(tuple!["new work"]).wait()));
        Ok(())
    };
    if played(hold) {
        return Ok(());
    }
    let site = serve();
    let (space, mut holder) = (site.space(), site.cast("holder"));
    let old_fence: u64 = holder.line_after("fence ").parse()?;
    holder.signal(Signal::STOP);
    let successor = Mutex::open(&space, "m").wait()?.lock().wait()?;
    holder.give_cue();
    holder.signal(Signal::CONT);
    assert_eq!(holder.line_after("then "), "(Err(LeaseLost), Err(LeaseLost), Ok(()))");
    assert_eq!(space.read_all(template![_]).wait()?, [tuple!["new work"]]);
    space.step(Step::new().holding(&successor)).wait()?;

    let site = site.restart();
    assert_eq!(successor.lost().wait(), Error::LeaseLost);
    let mutex = Mutex::open(&site.space(), "m").wait()?;
    let after_restart = mutex.lock().wait()?.fence();
    assert!(old_fence < successor.fence() && successor.fence() < after_restart);
    mutex.remove().wait()?;
    drop((mutex, successor, space, holder));
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn l3_a_holder_that_is_cut_off_learns_of_it_before_its_successor_is_granted() -> Outcome {
    let site = Site::start();
    let (relay, other) = (Relay::to(site.address), site.space());
    let space = site.connect_via(relay.address).lease(LEASE).wait()?;
    let guard = Mutex::open(&space, "m").wait()?.lock().wait()?;
    let (mut asked_before, parked) = (start(guard.lost()), start(space.in_(template!["never"])));
    (0..2).try_for_each(|_| space.count(template![]).wait().map(drop))?;
    relay.set(Weather::BLACK_HOLE);
    let (mut asked_after, put) = (start(guard.lost()), start(space.out(tuple!["maybe"])));

    let mutex = Mutex::open(&other, "m").wait()?;
    let successor = mutex.lock().wait()?;
    assert_eq!(
        [poll(&mut asked_before), poll(&mut asked_after)],
        [const { Poll::Ready(Error::LeaseLost) }; 2]
    );
    assert_eq!(parked.wait(), Err(Error::LeaseLost));
    assert!(matches!(put.wait(), Err(Error::OutcomeUnknown(why)) if !why.contains("not applied")));
    assert!(matches!(space.out(tuple!["certainly not"]).wait(), Err(Error::Unavailable(_))));
    relay.set(Weather::CLEAR);
    assert_eq!(space.count(template!["certainly not"]).wait()?, 0);
    drop(successor);
    mutex.remove().wait()?;
    [space.clone(), other].iter().for_each(Space::close);
    site.assert_nothing_is_left();
    Ok(())
}

/// A worker that says which attempt it has, and finishes the task on cue.
fn work_on_cue(_: &str, space: &Space) -> Outcome {
    let bag = Bag::<i64, i64>::join(space, "bag").wait()?;
    let task = bag.next_task().wait()?.ok_or("there is no task")?;
    println!("attempt {}", task.attempt());
    cue();
    println!("finished {:?}", task.finish(std::process::id().into()).wait());
    Ok(())
}

fn one_task(space: &Space) -> Result<Bag<i64, i64>, Error> {
    let bag = Bag::create(space, "bag").wait()?;
    bag.add(7).wait()?;
    bag.seal().wait().map(|()| bag)
}

fn assert_sole_result_is_from(worker: &Process, bag: Bag<i64, i64>) {
    assert_eq!(bag.next_result().wait(), Ok(Some(Ok(worker.child.id().into()))));
    assert_eq!(bag.next_result().wait(), Ok(None));
}

fn w1_a_killed_workers_task_reaches_a_worker_that_is_already_blocked(
    serve: fn() -> Site,
) -> Outcome {
    if played(work_on_cue) {
        return Ok(());
    }
    let site = serve();
    let (bag, first) = (one_task(&site.space())?, site.cast("worker"));
    assert_eq!(first.line_after("attempt "), "1");
    let mut second = site.cast("worker");
    waiters(&site.space(), 1);
    drop(first);
    assert_eq!(second.line_after("attempt "), "2");
    second.give_cue();
    assert_sole_result_is_from(&second, bag);
    site.assert_nothing_is_left();
    Ok(())
}

fn w2_a_task_that_takes_three_leases_runs_once_and_a_late_completion_touches_nothing(
    serve: fn() -> Site,
) -> Outcome {
    if played(work_on_cue) {
        return Ok(());
    }
    let site = serve();
    let (bag, mut slow) = (one_task(&site.space())?, site.cast("worker"));
    assert_eq!(slow.line_after("attempt "), "1");
    assert_eq!(bag.next_task().timeout(3 * LEASE).wait().err(), Some(Error::Timeout));

    slow.signal(Signal::STOP);
    let mut successor = site.cast("worker");
    assert_eq!(successor.line_after("attempt "), "2");
    slow.give_cue();
    slow.signal(Signal::CONT);
    assert_eq!(slow.line_after("finished "), "Err(LeaseLost)");
    successor.give_cue();
    assert_sole_result_is_from(&successor, bag);
    site.assert_nothing_is_left();
    Ok(())
}

fn a_product_is_right_although_one_of_two_workers_is_killed_half_way(
    serve: fn() -> Site,
) -> Outcome {
    if played(|_, space| Ok(Worker::join(space, "p").wait()?.run().wait().map(drop)?)) {
        return Ok(());
    }
    const SIZE: usize = 200;
    let (site, entry) = (serve(), |row, col| ((row * 7 + col * 3) % 11) as f64 - 5.0);
    let (space, a) = (site.space(), Matrix::from_fn(SIZE, SIZE, entry));
    let product = Product::start(&space, "p", &a, &a).wait()?;
    // Half of the tasks are kept back, so that the first worker is sure to get no further.
    let half = (0..product.tiles() / 2)
        .fold(Step::new(), |step, _| step.claim(template!["bag.task", _, _]));
    let (kept_back, doomed) = (space.step(half).wait()?, site.cast("worker"));
    waiters(&space, 1);
    let _survivor = site.cast("worker");
    waiters(&space, 2);
    doomed.signal(Signal::STOP);
    drop(kept_back);
    let its_label = format!("pid {}", doomed.child.id());
    assert!(
        space
            .inspect()
            .wait()?
            .claims
            .iter()
            .any(|claim| claim.label.as_ref().is_some_and(|it| it.ends_with(&its_label)))
    );
    drop(doomed);

    let expected = Matrix::from_fn(SIZE, SIZE, |row, col| {
        (0..SIZE).map(|k| entry(row, k) * entry(k, col)).sum()
    });
    assert!(product.finish(|_| {}).wait()? == expected);
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

fn a_named_eval_has_one_result_although_its_process_is_killed_half_way(
    serve: fn() -> Site,
) -> Outcome {
    let register = |role: &str, space: &Space| {
        let hangs = role == "doomed";
        let square = move |space: Space, arguments: Tuple| {
            println!("the call has begun");
            if hangs {
                space.in_(template!["never"]).wait()?;
            }
            Ok(tuple!["square", arguments.get::<i64>(0)?.pow(2)])
        };
        let _registration = space.register("square", square).wait()?;
        cue();
        Ok(())
    };
    if played(register) {
        return Ok(());
    }
    let site = serve();
    let (space, doomed) = (site.space(), site.cast("doomed"));
    site.ok(&["eval", "square", "(12)"]);
    doomed.line_after("the call has begun");
    let mut survivor = site.cast("survivor");
    // Both registrations, and the call that hangs.
    waiters(&space, 3);
    drop(doomed);
    assert_eq!(space.in_(template!["square", _]).wait()?, tuple!["square", 144]);

    // A registration outlives its process's lease.
    survivor.signal(Signal::STOP);
    waiters(&space, 0);
    survivor.signal(Signal::CONT);
    site.ok(&["eval", "square", "(3)"]);
    assert_eq!(space.in_(template!["square", _]).wait()?, tuple!["square", 9]);
    survivor.give_cue();
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

fn t1_a_large_take_that_is_dropped_with_its_handle_loses_nothing(serve: fn() -> Site) -> Outcome {
    let site = serve();
    let (space, taker) = (site.space(), site.space());
    (0..100).try_for_each(|_| space.out(tuple![vec![0u8; 1 << 20]]).wait())?;
    let take = start(taker.take_up_to(template![_], usize::MAX));
    until(&space, |report| report.tags.is_empty());
    drop(take);
    drop(taker);
    assert_eq!(drain(&space).len(), 100);
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

fn many_reads_of_a_large_tuple_at_once_are_slowed_and_not_refused(serve: fn() -> Site) -> Outcome {
    let site = serve();
    let space = site.space();
    space.out(tuple![vec![0u8; 7 << 20]]).wait()?;
    let reads = [(); 50].map(|()| start(space.rd(template![_])));
    Ok(reads.into_iter().try_for_each(|read| read.wait().map(drop))?)
}
