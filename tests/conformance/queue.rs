//! The queue of jobs, the rate limiter and the keyed lock.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::patterns::queue::{Notice, Queue};
use tuplespace::patterns::rate::RateLimiter;
use tuplespace::{Error, Limit, Put, Space, Template, Tuple, Wait, template, tuple};

use crate::harness::{
    AGES, MOMENT, Outcome, assert_empty, contents, die_holding, fewer, on_threads, park, until,
};

on_every_space! {
    w3_each_job_gives_one_result_or_one_dead_letter_that_can_be_revived,
    a_failed_job_rests_and_then_keeps_its_place_and_attempts,
    a_job_that_is_given_back_costs_no_attempt_and_a_vanished_worker_does,
    a_job_that_runs_out_of_time_goes_to_another_worker,
    the_greatest_priority_goes_first_and_then_the_oldest,
    a_unique_key_is_held_until_its_job_is_gone,
    a_job_that_can_never_finish_is_buried_at_once with tuplespace::Limits::default().tuple_bytes(1000),
    a_result_waits_for_room_past_the_time_limit with tuplespace::Limits::default().space_bytes(2000),
    a_matching_queue_has_whole_tuples,
    a_rate_is_shared_by_its_name_and_leaves_nothing,
    j12_a_keyed_lock_excludes_by_key_and_leaves_nothing,
}

const NOTHING: [Tuple; 0] = [];

fn queue(space: &Space) -> Queue<i64> {
    Queue::new(space, "q").backoff(Duration::ZERO)
}

fn w3_each_job_gives_one_result_or_one_dead_letter_that_can_be_revived(space: &Space) -> Outcome {
    let (count, notices) = (fewer(200), Arc::new(AtomicU64::new(0)));
    let heard = Arc::clone(&notices);
    let queue = queue(space).on_notice(move |notice| {
        _ = heard.fetch_add(matches!(notice, Notice::Failed { .. }).into(), SeqCst)
    });
    queue.add_all(0..count).wait()?;
    let work = |is_mended: bool| {
        let run = move |n: i64, results: &mut Vec<Tuple>| {
            results.push(tuple!["done", n]);
            if n % 10 > 0 || is_mended { Ok(()) } else { Err(format!("no {n}").into()) }
        };
        on_threads(3, |_| Ok(queue.work_until_idle(run).wait()?)).into_iter().sum::<usize>() as i64
    };
    assert_eq!((work(false), notices.load(SeqCst) as i64), (count / 10 * 9, count / 10 * 3));
    let dead = queue.dead_letters().list().wait()?;
    assert!(
        dead.iter().all(|letter| letter.reason() == format!("no {}", letter.job().fields()[1]))
    );
    assert_eq!((queue.dead_letters().revive().wait()?, work(true)), (dead.len(), count / 10));
    assert_eq!(contents(space), Vec::from_iter((0..count).map(|n| tuple!["done", n])));
    Ok(())
}

fn a_failed_job_rests_and_then_keeps_its_place_and_attempts(space: &Space) -> Outcome {
    queue(space).add_all([1, 2, 3]).wait()?;
    queue(space).backoff(AGES).next_job().wait()?.fail("no").wait()?;
    let began = space.now();
    queue(space).backoff(MOMENT).next_job().wait()?.fail("no").wait()?;
    space.rd(template!["q", 2]).wait()?;
    assert!(space.now() - began >= MOMENT / 2);
    for wanted in [(2, 2), (3, 1)] {
        let job = queue(space).next_job().wait()?;
        assert_eq!((job.input()?, job.attempt()), wanted);
        job.finish(NOTHING).wait()?;
    }
    assert!(queue(space).next_job().try_now().wait()?.is_none() && !queue(space).is_idle().wait()?);
    assert!(space.inspect().wait()?.claims[0].is_resting());
    assert_eq!(space.purge().wait()?, 1);
    Ok(())
}

fn a_job_that_is_given_back_costs_no_attempt_and_a_vanished_worker_does(space: &Space) -> Outcome {
    let queue = queue(space).attempts(1);
    queue.add(1).wait()?;
    (0..3).try_for_each(|_| queue.next_job().wait()?.give_back().wait())?;
    die_holding(|| queue.next_job().wait().unwrap());
    assert_eq!(queue.work_until_idle(|_, _| unreachable!()).wait()?, 0);
    assert_eq!(contents(space), [tuple!["dead", ("q", 1), "its worker vanished"]]);
    Ok(())
}

fn a_job_that_runs_out_of_time_goes_to_another_worker(space: &Space) -> Outcome {
    queue(space).add(1).wait()?;
    let slow = queue(space).time_limit(MOMENT).next_job().wait()?;
    let next = queue(space).next_job().wait()?;
    assert!(next.attempt() == 2 && next.fence() > slow.fence());
    assert_eq!(slow.lost().wait(), Error::ClaimLost);
    assert_eq!(slow.finish([tuple!["late"]]).wait(), Err(Error::ClaimLost));
    next.finish(NOTHING).wait()?;
    assert_empty(space)
}

fn the_greatest_priority_goes_first_and_then_the_oldest(space: &Space) -> Outcome {
    let (queue, mut order) = (queue(space), Vec::new());
    for (job, priority) in [(6, -2), (3, 0), (1, 1), (5, -1), (0, 9), (4, 0), (2, 1)] {
        queue.add(job).priority(priority).wait()?;
    }
    queue.add(7).priority(10).delay(AGES).wait()?;
    queue
        .work_until_idle(|job, _| {
            order.push(job);
            Ok(())
        })
        .wait()?;
    assert_eq!(order, [0, 1, 2, 3, 4, 5, 6]);
    Ok(())
}

fn a_unique_key_is_held_until_its_job_is_gone(space: &Space) -> Outcome {
    let queue = queue(space).attempts(2);
    let add = || queue.add(1).unique("k").wait().unwrap();
    assert_eq!(on_threads(4, |_| Ok(add())).into_iter().filter(|is_added| *is_added).count(), 1);
    let job = queue.next_job().wait()?;
    assert!(!add());
    job.fail("once").wait()?;
    assert!(!add());
    queue.next_job().wait()?.fail("twice").wait()?;
    assert!(add());
    queue.next_job().wait()?.finish(NOTHING).wait()?;
    space.put_unique("k", Put::from(tuple!["q", 1]).ttl(5 * MOMENT)).wait()?;
    if let Some(job) = queue.clone().backoff(AGES).next_job().try_now().wait()? {
        job.fail("it expires while it rests").wait()?;
    }
    until(space, |report| report.claims.is_empty());
    assert!(queue.add(1).unique("k").delay(AGES).wait()? && !add());
    assert!(matches!(queue.add(1).unique(&"k".repeat(5000)).wait(), Err(Error::Invalid(_))));
    Ok(())
}

fn a_job_that_can_never_finish_is_buried_at_once(space: &Space) -> Outcome {
    space.out_all([tuple!["q", "no number"], tuple!["q", 1]]).wait()?;
    let mut runs = 0;
    let too_large = |_, results: &mut Vec<Tuple>| {
        runs += 1;
        results.push(tuple![vec![0u8; 2000]]);
        Ok(())
    };
    assert_eq!((queue(space).work_until_idle(too_large).wait()?, runs), (0, 1));
    let dead = queue(space).dead_letters().list().wait()?;
    assert!(
        dead[0].reason().starts_with("cannot convert") && dead[1].reason().contains("tuple_bytes")
    );
    Ok(())
}

fn a_result_waits_for_room_past_the_time_limit(space: &Space) -> Outcome {
    let stalls = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&stalls);
    let queue = queue(space).time_limit(AGES).on_notice(move |notice| {
        if let Notice::Stalled(_, limit) = notice {
            heard.lock().unwrap().push(limit);
        }
    });
    queue.add(1).wait()?;
    space.out(tuple!["filler", vec![0u8; 1500]]).wait()?;
    let finish = park(space, queue.next_job().wait()?.finish([tuple!["result", vec![0u8; 1500]]]));
    space.in_(template!["filler", _]).wait()?;
    finish.wait()?;
    queue.add(2).wait()?;
    let too_many = queue.next_job().wait()?.finish((0..100).map(|n| tuple![n])).wait();
    assert_eq!(
        (too_many, queue.dead_letters().revive().wait()?),
        (Err(Limit::SpaceBytes.into()), 1)
    );
    space.in_(template!["q", 2]).wait()?;
    assert_eq!((contents(space).len(), &stalls.lock().unwrap()[..]), (1, &[Limit::SpaceBytes][..]));
    Ok(())
}

fn a_matching_queue_has_whole_tuples(space: &Space) -> Outcome {
    assert!(matches!(Queue::matching(space, Template::any()), Err(Error::Invalid(_))));
    let queue = Queue::matching(space, template!["a", ?int, _])?.least(1);
    queue.add_all([tuple!["a", 2, "x"], tuple!["a", 1, "y"]]).wait()?;
    assert!(
        queue.add(tuple!["b", 1, 1]).wait().is_err()
            && queue.add(tuple!["a", 1, 1]).priority(1).wait().is_err()
    );
    assert_eq!(queue.next_job().wait()?.input()?, tuple!["a", 1, "y"]);
    Ok(())
}

fn a_rate_is_shared_by_its_name_and_leaves_nothing(space: &Space) -> Outcome {
    let began = space.now();
    on_threads(3, |_| {
        Ok((0..3).try_for_each(|_| RateLimiter::new(space, "r", 2, MOMENT)?.acquire().wait())?)
    });
    assert!(space.now() - began >= 3 * MOMENT);
    until(space, |report| report.is_empty());

    let slow = RateLimiter::new(space, "slow", 2, AGES)?;
    let queue = queue(space).rate(slow.clone());
    assert!(queue.next_job().try_now().wait()?.is_none());
    queue.add_all([1, 2]).wait()?;
    slow.acquire().try_now().wait()?.unwrap();
    queue.next_job().wait()?.finish(NOTHING).wait()?;
    assert!(queue.next_job().try_now().wait()?.is_none());
    assert!(RateLimiter::new(space, "r", 0, AGES).is_err());
    Ok(())
}

fn j12_a_keyed_lock_excludes_by_key_and_leaves_nothing(space: &Space) -> Outcome {
    let (orders, rounds) = (KeyedLock::new(space, "orders"), fewer(300));
    let (inside, fences) =
        ([const { AtomicBool::new(false) }; 300], [const { AtomicU64::new(0) }; 300]);
    on_threads(3, |_| {
        for key in 0..rounds {
            let guard = orders.lock(key).wait()?;
            assert!(
                !inside[key].swap(true, SeqCst)
                    && fences[key].swap(guard.fence(), SeqCst) < guard.fence()
            );
            inside[key].store(false, SeqCst);
            guard.unlock().wait()?;
        }
        Ok(())
    });
    let (held, other) =
        (orders.lock("a").wait()?, KeyedLock::new(space, "other").lock("a").wait()?);
    let [first, second] = [(); 2].map(|()| park(space, orders.lock("a")));
    drop((held, other));
    drop(first.wait()?);
    drop(second.wait()?);
    die_holding(|| orders.lock("a").wait().unwrap());
    orders.lock("a").wait()?.unlock().wait()?;
    assert_empty(space)
}
