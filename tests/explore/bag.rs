//! The bag of tasks under every interleaving and fault, beside a naive twin.

use tuplespace::explore::{Cause, Explorer, Program};
use tuplespace::patterns::bag::Bag;
use tuplespace::{Error, template, tuple};

use crate::checks::{assert_empty, refute, returned, verify};
use crate::long::scale;

type Numbers = Bag<i64, i64>;

/// Task 1 adds task 3.
fn bag(attempts: u32, tasks: &'static [i64]) -> Program {
    Program::new().setup(async move |space| {
        let bag = Numbers::create(&space, "bag").attempts(attempts).await?;
        bag.add_all(tasks.to_vec()).await?;
        Ok(bag.seal().await?)
    })
}

async fn work(bag: &Numbers) -> Result<(), Error> {
    let run = |task, more: &mut Vec<i64>| {
        more.extend((task == 1).then_some(3));
        Ok(task)
    };
    bag.work(run).await.map(drop)
}

#[test]
fn each_task_has_exactly_one_outcome() {
    for &(workers, attempts) in &[(2, 1), (2, 2), (3, 2)][..scale(2, 3)] {
        let program = bag(attempts, &[1, 2])
            .processes("worker", workers, async |space, _| {
                Ok(work(&Bag::join(&space, "bag").await?).await?)
            })
            .finally(async move |space| {
                let (bag, mut ended, mut dead) =
                    (Numbers::join(&space, "bag").await?, Vec::new(), Vec::new());
                while let Some(outcome) = bag.next_result().await? {
                    ended.push(
                        outcome.or_else(|letter| letter.task().inspect(|task| dead.push(*task)))?,
                    );
                }
                ended.sort_unstable();
                assert_eq!(ended, if dead == [1] { &[1, 2][..] } else { &[1, 2, 3] });
                assert!(dead.len() <= usize::from(attempts == 1));
                Ok(assert_empty(&space).await?)
            });
        verify(&program);
    }
}

#[test]
fn removal_beside_a_worker_and_a_collector_leaves_nothing() {
    let program = bag(2, &[2])
        .processes("p", 3, async |space, me| {
            let Some(bag) = Numbers::join(&space, "bag").try_now().await? else { return Ok(()) };
            match me {
                0 => Ok(bag.remove().await?),
                1 => Ok(work(&bag).await?),
                _ => match bag.next_result().await {
                    Err(Error::Removed(_)) => Ok(()),
                    other => Ok(other.map(drop)?),
                },
            }
        })
        .finally(async |space| {
            if let Some(bag) = Numbers::join(&space, "bag").try_now().await? {
                bag.remove().await?;
            }
            Ok(assert_empty(&space).await?)
        });
    verify(&program);
}

#[test]
fn a_cancelled_collector_leaves_the_last_result_to_the_other() {
    let program = Program::new()
        .setup(async |space| {
            let bag = Numbers::create(&space, "bag").await?;
            bag.add(2).await?;
            bag.seal().await?;
            Ok(work(&bag).await?)
        })
        .processes("p", 2, async |space, _| {
            let Some(bag) = Numbers::join(&space, "bag").try_now().await? else { return Ok(None) };
            Ok(bag.next_result().await?.transpose()?)
        });
    let findings = Explorer::new().cancellations(1).explore(&program);
    assert!(findings.is_verified(), "{findings}");
    for state in findings.outcomes() {
        let collected = ["p0", "p1"].into_iter().filter_map(|p| returned::<i64>(state, p));
        assert_eq!(collected.collect::<Vec<_>>(), [2], "{state:?}");
    }
}

#[test]
fn a_naive_bag_loses_a_task() {
    let naive = Program::new()
        .tuples([("task", 1), ("task", 2)])
        .processes("worker", 2, async |space, _| {
            while let Some(task) = space.inp(template!["task", _]).await? {
                space.out(tuple!["result", task.get::<i64>(1)?]).await?;
            }
            Ok(())
        })
        .finally(async |space| {
            assert_eq!(space.count(template!["task" | "result", _]).await?, 2, "lost");
            Ok(())
        });
    assert!(Explorer::new().explore(&naive).is_verified());
    assert!(
        matches!(refute(Explorer::new().crashes(1), &naive), Cause::Process { reason, .. } if reason.contains("lost"))
    );
}
