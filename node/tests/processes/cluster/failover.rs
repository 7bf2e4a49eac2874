//! What clients see when the leader is killed, stalled, cut off or replaced.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::matmul::{Matrix, Product, Worker};
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Error, Event, Space, Step, Wait, template, tuple};

use crate::fleet::{FOUNDERS, Fleet, scale};
use crate::relay::{Relay, Weather};
use crate::site::{Outcome, cue, drain, eventually, played, poll, start, until, waiters};

const SECOND: Duration = Duration::from_secs(1);

fn finish(fleet: &Fleet, clients: impl IntoIterator<Item = Space>) -> Outcome {
    clients.into_iter().for_each(|space| space.close());
    fleet.assert_nothing_is_left();
    Ok(())
}

#[test]
fn calls_watches_and_claims_carry_on_for_a_client_that_named_only_a_follower() -> Outcome {
    let mut fleet = Fleet::start();
    let (leader, named) = (fleet.leader(), fleet.follower());
    let space = fleet.connect_to(&fleet.address(named)).wait()?;
    let mut watch = space.watch(template!["job", _]).wait()?;
    space.out(tuple!["job", 0]).wait()?;
    let claim = space.claim(template!["job", _]).wait()?;
    let takes = [(); 2].map(|()| start(space.in_(template!["job", _])));
    waiters(&space, 2);
    fleet.kill(leader);
    claim.complete([("job", 1)]).wait()?;
    fleet.boot(leader);
    fleet.settled();
    fleet.kill(named);
    space.out(tuple!["job", 2]).wait()?;
    assert_eq!(takes.map(|take| take.wait().unwrap()), [1, 2].map(|n| tuple!["job", n]));
    for event in (0..3).flat_map(|n| [Event::Put, Event::Taken].map(|kind| kind(tuple!["job", n])))
    {
        assert_eq!(watch.recv().wait()?, event);
    }
    fleet.boot(named);
    finish(&fleet, [space])
}

#[test]
fn t3_calls_whose_replies_die_with_the_leader_happen_once() -> Outcome {
    let mut fleet = Fleet::start();
    let (leader, space) = (fleet.leader(), fleet.space());
    space.out_all([("old", 1), ("old", 2)]).wait()?;
    // The witness goes round the weather, and so sees the calls committed.
    let bypass = Relay::to(fleet.listening(leader));
    let witness = fleet.connect_to(&bypass.address.to_string()).wait()?;
    fleet.set_weather(Weather::CLEAR, Weather::NO_REPLIES);
    let (take, read) =
        (start(space.in_(template!["old", _])), start(space.rdp(template!["old", _])));
    let put = start(space.out(tuple!["new"]));
    witness.rd(template!["new"]).wait()?;
    drop((witness, bypass));
    fleet.kill(leader);
    fleet.heal();
    assert_eq!((take.wait()?, read.wait()?), (tuple!["old", 1], Some(tuple!["old", 2])));
    put.wait()?;
    assert_eq!(drain(&space), [tuple!["old", 2], tuple!["new"]]);
    fleet.boot(leader);
    finish(&fleet, [space])
}

#[test]
fn t6_a_timed_take_ends_at_its_first_deadline_however_often_the_leader_changes() -> Outcome {
    let mut fleet = Fleet::start();
    let (space, began) = (fleet.space(), Instant::now());
    let mut take = start(space.in_(template!["late"]).timeout(3 * SECOND));
    // A deadline that started anew would outlast this delay.
    space.out(tuple!["late"]).delay(3 * SECOND + SECOND / 100).wait()?;
    space.sleep(SECOND / 2).wait()?;
    let leader = fleet.leader();
    fleet.kill(leader);
    fleet.boot(leader);
    let outcome = loop {
        fleet.order(&["cluster", "transfer"]);
        space.sleep(SECOND / 4).wait()?;
        if let std::task::Poll::Ready(outcome) = poll(&mut take) {
            break outcome;
        }
    };
    assert!(outcome == Err(Error::Timeout) && began.elapsed() >= 3 * SECOND);
    space.in_(template!["late"]).wait()?;
    finish(&fleet, [space.clone()])
}

#[test]
fn l2_a_paused_holder_is_fenced_off_even_across_a_full_restart() -> Outcome {
    let holder = |_: &str, space: &Space| {
        let guard = Mutex::open(space, "m").wait()?.lock().wait()?;
        println!("fence={}", guard.fence());
        cue();
        let write = space.step(Step::new().holding(&guard).put(tuple!["stale"])).wait().map(drop);
        println!("refused={}", write.is_err() && guard.unlock().wait().is_err());
        Ok(())
    };
    if played(holder) {
        return Ok(());
    }
    let mut fleet = Fleet::start();
    let mut holder = fleet.cast("holder");
    let old_fence: u64 = holder.line_after("fence=").parse()?;
    holder.signal(Signal::STOP);
    fleet.restart_all();
    let space = fleet.space();
    let mutex = Mutex::open(&space, "m").wait()?;
    let guard = mutex.lock().wait()?;
    assert!(guard.fence() > old_fence);
    holder.signal(Signal::CONT);
    holder.give_cue();
    assert_eq!(holder.line_after("refused="), "true");
    assert!(mutex.try_lock().wait()?.is_none() && space.count(template!["stale"]).wait()? == 0);
    guard.unlock().wait()?;
    mutex.remove().wait()?;
    finish(&fleet, [space])
}

#[test]
fn l4_elections_restarts_and_a_stalled_leader_cost_no_lock_and_no_place_in_line() -> Outcome {
    let mut fleet = Fleet::compacting();
    let spaces =
        [(); 4].map(|()| fleet.connect_to(&fleet.nodes()).lease(10 * SECOND).wait().unwrap());
    let mutexes = spaces.each_ref().map(|space| Mutex::open(space, "m").wait().unwrap());
    let mut guard = mutexes[0].lock().wait()?;
    let line = [1, 2, 3].map(|place| {
        let mut lock = start(mutexes[place].lock());
        eventually(|| {
            poll(&mut lock).is_pending()
                && spaces[0].inspect().wait().unwrap().waiters.len() == place
        });
        lock
    });
    let still_holds = || spaces[0].step(Step::new().holding(&guard)).wait().map(drop);
    for _ in 0..scale(1, 10) {
        for id in FOUNDERS {
            fleet.stop(id, Signal::TERM);
            fleet.boot(id);
            fleet.settled();
        }
        let leader = fleet.leader();
        fleet.process(leader).signal(Signal::STOP);
        still_holds()?;
        // It wakes long after every lease that it knew of has passed by the wall clock.
        spaces[0].sleep(scale(SECOND, 11 * SECOND)).wait()?;
        fleet.process(leader).signal(Signal::CONT);
        fleet.order(&["cluster", "transfer", &leader.to_string()]);
        still_holds()?;
    }
    for next in line {
        guard.unlock().wait()?;
        guard = next.wait()?;
    }
    guard.unlock().wait()?;
    mutexes[0].remove().wait()?;
    finish(&fleet, spaces)
}

#[test]
fn l5_a_dead_holders_lock_frees_although_no_leader_lasts_as_long_as_its_lease() -> Outcome {
    let holder = |_: &str, space: &Space| {
        let _guard = Mutex::open(space, "m").wait()?.lock().wait()?;
        println!("locked");
        cue();
        Ok(())
    };
    if played(holder) {
        return Ok(());
    }
    let fleet = Fleet::start();
    let space = fleet.space();
    fleet.cast("holder").line_after("locked");
    let mutex = Mutex::open(&space, "m").wait()?;
    eventually(|| {
        fleet.order(&["cluster", "transfer"]);
        space.sleep(SECOND / 3).wait().unwrap();
        mutex.try_lock().wait().unwrap().is_some()
    });
    mutex.remove().wait()?;
    finish(&fleet, [space])
}

#[test]
fn l5_a_hundred_thousand_expiries_at_once_cause_no_election() -> Outcome {
    let fleet = Fleet::start();
    let (space, term) = (fleet.space(), fleet.settled().number("term"));
    space.out_all((0..100_000).map(|n| ("brief", n))).ttl(SECOND).wait()?;
    space.step(Step::new().absent(template!["brief", _])).wait()?;
    assert_eq!(fleet.settled().number("term"), term);
    finish(&fleet, [space])
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn w3_dead_letters_stay_intact_through_failover_and_compaction() -> Outcome {
    let mut fleet = Fleet::compacting();
    let space = fleet.space();
    let bag: Bag<i64, i64> = Bag::create(&space, "bag").attempts(3).wait()?;
    bag.add_all(0..200).wait()?;
    bag.seal().wait()?;
    while let Some(task) = bag.next_task().wait()? {
        let number = task.input()?;
        if number % 70 == 30 && task.attempt() == 2 {
            let leader = fleet.leader();
            fleet.kill(leader);
            fleet.boot(leader);
        }
        match number % 10 {
            0 => task.fail(&format!("{number} is round")).wait()?,
            _ => task.finish(number).wait()?,
        }
    }
    assert!(FOUNDERS.iter().all(|id| fleet.data(*id).join("snapshot").exists()));
    fleet.restart_all();
    let (mut results, mut dead) = (Vec::new(), Vec::new());
    while let Some(outcome) = bag.next_result().wait()? {
        match outcome {
            Ok(number) => results.push(number),
            Err(letter) => dead.push((letter.task::<i64>()?, letter.reason().to_owned())),
        }
    }
    assert_eq!(results, Vec::from_iter((0..200).filter(|number| number % 10 != 0)));
    assert_eq!(dead, Vec::from_iter((0..200).step_by(10).map(|it| (it, format!("{it} is round")))));
    finish(&fleet, [space])
}

#[test]
fn r1_r2_a_leader_in_a_minority_answers_nothing_and_what_it_refused_never_shows_up() -> Outcome {
    let mut fleet = Fleet::start();
    let old = fleet.leader();
    let connect =
        |fleet: &Fleet| fleet.connect_to(&fleet.address(old)).lease(2 * SECOND).timeout(SECOND);
    let (reader, writer) = (
        connect(&fleet).timeout(60 * SECOND).wait()?,
        connect(&fleet).timeout(60 * SECOND).wait()?,
    );
    // Clients can reach only the old leader, and it no other node.
    fleet.isolate(old);
    FOUNDERS
        .iter()
        .filter(|id| **id != old)
        .for_each(|id| fleet.relays[id].set(Weather::BLACK_HOLE));
    let (read, write) = (start(reader.count(template![_])), start(writer.out(tuple!["unsure"])));
    assert_eq!(read.wait(), Err(Error::LeaseLost));
    assert!(matches!(write.wait(), Err(Error::OutcomeUnknown(_))));
    assert!(matches!(connect(&fleet).wait(), Err(Error::Unavailable(_))));
    assert_eq!(fleet.run(&["out", "(\"refused\")"]).status, 3);
    let status = fleet.run(&["status"]);
    assert!(status.status == 3 && status.out.contains("\"leader\": null"), "{status:?}");

    // The others go on without it, and a probe through it must not miss what they acknowledge.
    fleet.set_weather(Weather::CLEAR, Weather::CLEAR);
    writer.out(tuple!["sure"]).wait()?;
    assert_eq!(reader.count(template!["sure"]).wait()?, 1);
    fleet.heal();
    fleet.order(&["cluster", "transfer", &old.to_string()]);
    assert_eq!(drain(&fleet.space()), [tuple!["sure"]]);
    finish(&fleet, [reader, writer])
}

#[test]
fn probes_add_nothing_to_the_log() -> Outcome {
    let fleet = Fleet::start();
    let space = fleet.space();
    space.out(tuple!["t"]).wait()?;
    let (began, before) = (Instant::now(), fleet.settled().number("hashed_at").unwrap());
    for _ in 0..scale(150, 500) {
        assert!(
            space.rdp(template!["t"]).wait()?.is_some() && space.count(template!["t"]).wait()? == 1
        );
        assert_eq!(space.read_all(template!["t"]).wait()?.len(), 1);
    }
    let entries = fleet.settled().number("hashed_at").unwrap() - before;
    // Beats and the passing of time take some entries a second, and each status a few.
    assert!(u64::from(entries) < 30 + 12 * began.elapsed().as_secs(), "{entries} entries");
    Ok(())
}

#[test]
fn a_product_is_right_although_the_leader_and_a_worker_are_killed() -> Outcome {
    // A worker that loses its lease in the election starts again, as a supervisor would have it.
    if played(|_, space| {
        loop {
            match Worker::join(space, "p").wait().and_then(|worker| worker.run().wait()) {
                Err(Error::LeaseLost | Error::OutcomeUnknown(_)) => {}
                other => return Ok(other.map(drop)?),
            }
        }
    }) {
        return Ok(());
    }
    const SIZE: usize = 200;
    let (mut fleet, entry) = (Fleet::start(), |row, col| ((row * 7 + col * 3) % 11) as f64 - 5.0);
    let (space, a) = (fleet.space(), Matrix::from_fn(SIZE, SIZE, entry));
    let product = Product::start(&space, "p", &a, &a).wait()?;
    // Half of the tasks are kept back, so that the kills are sure to come half-way.
    let half = (0..product.tiles() / 2)
        .fold(Step::new(), |step, _| step.claim(template!["bag.task", _, _]));
    let (kept_back, doomed) = (space.step(half).wait()?, fleet.cast("worker"));
    waiters(&space, 1);
    let (_survivor, leader) = (fleet.cast("worker"), fleet.leader());
    waiters(&space, 2);
    doomed.signal(Signal::STOP);
    drop(kept_back);
    let label = format!("pid {}", doomed.child.id());
    until(&space, |report| {
        report.claims.iter().flat_map(|it| &it.label).any(|it| it.ends_with(&label))
    });
    fleet.kill(leader);
    drop(doomed);
    let expected = Matrix::from_fn(SIZE, SIZE, |row, col| {
        (0..SIZE).map(|k| entry(row, k) * entry(k, col)).sum()
    });
    assert!(product.finish(|_| {}).wait()? == expected);
    fleet.boot(leader);
    finish(&fleet, [space])
}
