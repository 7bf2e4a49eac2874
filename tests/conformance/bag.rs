//! The bag of tasks.

use std::sync::atomic::{AtomicU32, Ordering};

use serde::{Deserialize, Serialize};
use tuplespace::patterns::bag::{Bag, DeadLetter};
use tuplespace::{Error, FromValue, Limit, Serde, Space, Wait, template, tuple};

use crate::harness::{MOMENT, Outcome, die_holding, fewer, on_threads, park};

on_every_space! {
    a_dropped_collector_neither_hides_a_result_nor_revives_the_bag,
    tasks_add_tasks_and_each_has_one_result_though_workers_panic,
    a_task_that_always_fails_becomes_a_dead_letter_with_the_reason,
    w1_a_vanished_workers_task_is_run_again_and_at_last_buried,
    a_full_space_stops_the_worker_and_spares_the_tasks with tuplespace::Limits::default().space_bytes(2000),
    an_open_bag_is_not_done_however_empty,
    two_bags_do_not_mix,
    a_new_bag_gets_nothing_from_an_old_one_of_its_name,
    removing_a_bag_waits_for_running_tasks_and_leaves_nothing,
    a_result_of_another_type_is_not_lost,
}

fn sealed(space: &Space, tasks: impl IntoIterator<Item = i64>) -> Result<Bag<i64, i64>, Error> {
    let bag = Bag::create(space, "bag").wait()?;
    bag.add_all(tasks).wait()?;
    bag.seal().wait()?;
    Ok(bag)
}

fn collect<T, R: Ord + Send + for<'a> FromValue<'a>>(
    bag: &Bag<T, R>,
) -> Result<(Vec<R>, Vec<DeadLetter>), Error> {
    let (mut results, mut dead) = (Vec::new(), Vec::new());
    while let Some(outcome) = bag.next_result().wait()? {
        match outcome {
            Ok(result) => results.push(result),
            Err(letter) => dead.push(letter),
        }
    }
    results.sort();
    Ok((results, dead))
}

fn tasks_add_tasks_and_each_has_one_result_though_workers_panic(space: &Space) -> Outcome {
    let end = fewer(512);
    let (bag, runs) = (sealed(space, [1])?, [const { AtomicU32::new(0) }; 512]);
    let finished = on_threads(3, |_| {
        let worker = Bag::<i64, i64>::join(space, "bag").wait()?;
        let visit = |node: i64, more: &mut Vec<i64>| {
            more.extend([2 * node, 2 * node + 1].into_iter().filter(|child| *child < end));
            if runs[node as usize].fetch_add(1, Ordering::Relaxed) == 0 && node % 7 == 0 {
                std::panic::resume_unwind(Box::new("on purpose"));
            }
            Ok(node)
        };
        Ok(worker.work(visit).wait()?)
    });
    bag.done().wait()?;
    assert_eq!(
        (finished.iter().sum::<usize>(), collect(&bag)?),
        (end as usize - 1, (Vec::from_iter(1..end), vec![]))
    );
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Job {
    id: u64,
}

fn a_task_that_always_fails_becomes_a_dead_letter_with_the_reason(space: &Space) -> Outcome {
    let failing: usize = fewer(20);
    let bag: Bag<Serde<Job>, u64> = Bag::create(space, "bag").attempts(4).wait()?;
    bag.add_all((0..10 * failing as u64).map(|id| Serde(Job { id }))).wait()?;
    bag.seal().wait()?;
    let mut runs = 0;
    let run = |Serde(Job { id }), _: &mut Vec<_>| {
        runs += 1;
        if id % 10 == 0 { Err(format!("{id} is round").into()) } else { Ok(id) }
    };
    bag.work(run).wait()?;
    let (results, dead) = collect(&bag)?;
    assert_eq!((results.len(), dead.len(), runs), (9 * failing, failing, (9 + 4) * failing));
    assert_eq!((dead[1].task(), dead[1].reason()), (Ok(Serde(Job { id: 10 })), "10 is round"));
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn w1_a_vanished_workers_task_is_run_again_and_at_last_buried(space: &Space) -> Outcome {
    let bag = sealed(space, [7])?;
    let mut running = bag.next_task().wait()?;
    for attempt in 1..=3 {
        assert_eq!(
            running.as_ref().map(|task| (task.input(), task.attempt())),
            Some((Ok(7), attempt))
        );
        let blocked = park(space, bag.next_task());
        die_holding(|| running);
        running = blocked.wait()?;
    }
    let (results, dead) = collect(&bag)?;
    assert!(running.is_none() && results.is_empty());
    assert_eq!((dead.len(), dead[0].task(), dead[0].reason()), (1, Ok(7), "its worker vanished"));
    Ok(())
}

fn a_full_space_stops_the_worker_and_spares_the_tasks(space: &Space) -> Outcome {
    let bag: Bag<i64, String> = Bag::create(space, "bag").attempts(1).wait()?;
    bag.add_all([0, 1, 2]).wait()?;
    // Fills the space to the last byte.
    let filler = |len| space.out(tuple![vec![0u8; len]]).wait().is_ok();
    let fits = |len: &usize| filler(*len) && space.inp(template![?bytes]).wait().is_ok();
    let too_long = Vec::from_iter(0..2000).partition_point(fits);
    assert!(too_long < 2000 && filler(too_long - 1));
    bag.seal().wait()?;
    assert_eq!(bag.work(|_, _| Ok("result".into())).wait(), Err(Error::Limit(Limit::SpaceBytes)));
    space.in_(template![?bytes]).wait()?;
    assert_eq!(bag.work(|_, _| Ok("result".into())).wait()?, 2);
    let (results, dead) = collect(&bag)?;
    assert_eq!((results.len(), dead.len(), dead[0].task()), (2, 1, Ok(0)));
    Ok(())
}

fn an_open_bag_is_not_done_however_empty(space: &Space) -> Outcome {
    let early = park(space, Bag::<i64, i64>::join(space, "bag"));
    let bag: Bag<i64, i64> = Bag::create(space, "bag").wait()?;
    let early = early.wait()?;
    assert_eq!(bag.done().timeout(MOMENT).wait(), Err(Error::Timeout));
    let worker = park(space, early.work(|n, _| Ok(-n)));
    bag.add(1).wait()?;
    bag.seal().wait()?;
    assert!(matches!(bag.add(2).wait(), Err(Error::Conflict(_))));
    assert_eq!((worker.wait()?, collect(&bag)?.0), (1, vec![-1]));
    assert!(matches!(bag.add(2).wait(), Err(Error::Removed(_))));
    assert_eq!(early.work(|n, _| Ok(n)).wait()?, 0);
    Ok(())
}

fn two_bags_do_not_mix(space: &Space) -> Outcome {
    let one = sealed(space, [1, 2])?;
    assert!(matches!(sealed(space, []), Err(Error::Conflict(_))));
    let other: Bag<i64, i64> = Bag::create(space, "other").wait()?;
    other.add(3).wait()?;
    other.seal().wait()?;
    other.work(|n, _| Ok(-n)).wait()?;
    one.work(|n, _| Ok(n)).wait()?;
    assert_eq!((collect(&one)?.0, collect(&other)?.0), (vec![1, 2], vec![-3]));
    Ok(())
}

fn a_new_bag_gets_nothing_from_an_old_one_of_its_name(space: &Space) -> Outcome {
    let lease = space.lease().wait()?;
    let old: Bag<i64, i64> = Bag::create(space, "bag").leased(&lease).wait()?;
    old.add_all([1, 2, 3]).wait()?;
    old.next_task().wait()?.unwrap().finish_and_add(1, [4]).wait()?;
    let straggler = old.next_task().wait()?.unwrap();
    lease.end().wait()?;
    assert!(matches!(
        (old.next_result().wait(), old.done().wait()),
        (Err(Error::Removed(_)), Err(Error::Removed(_)))
    ));
    let new = sealed(space, [])?;
    assert!(matches!(straggler.finish(2).wait(), Err(Error::Removed(_))));
    assert_eq!(collect(&new)?, (vec![], vec![]));
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn removing_a_bag_waits_for_running_tasks_and_leaves_nothing(space: &Space) -> Outcome {
    let bag = sealed(space, 0..10)?;
    let running = bag.next_task().wait()?.unwrap();
    assert_eq!(bag.remove().timeout(MOMENT).wait(), Err(Error::Timeout));
    assert!(bag.next_task().wait()?.is_none());
    let removal = park(space, bag.remove());
    running.finish_and_add(0, [10, 11]).wait()?;
    removal.wait()?;
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn a_result_of_another_type_is_not_lost(space: &Space) -> Outcome {
    let bag = sealed(space, [1])?;
    bag.work(|n, _| Ok(n)).wait()?;
    let mistaken = Bag::<i64, String>::join(space, "bag").wait()?;
    assert!(matches!(mistaken.next_result().wait(), Err(Error::Convert(_))));
    assert_eq!(collect(&bag)?.0, [1]);
    Ok(())
}

fn a_dropped_collector_neither_hides_a_result_nor_revives_the_bag(space: &Space) -> Outcome {
    let bag = sealed(space, [1])?;
    let matched = park(space, bag.next_result());
    bag.work(|n, _| Ok(n)).wait()?;
    let (other, last) = (park(space, bag.next_result()), park(space, bag.next_result()));
    drop(matched);
    assert_eq!(other.wait()?, Some(Ok(1)));
    assert_eq!(bag.next_result().wait()?, None);
    let successor = sealed(space, [])?;
    drop(last);
    assert_eq!(collect(&successor)?, (vec![], vec![]));
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}
