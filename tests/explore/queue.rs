//! The queue, the rate limiter and the keyed lock under every interleaving and fault, each beside a naive twin.

use tuplespace::explore::{Cause, Explorer, Program, State};
use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::patterns::queue::Queue;
use tuplespace::patterns::rate::RateLimiter;
use tuplespace::{Result, Space, Template, template, tuple};

use crate::checks::{HOUR, assert_empty, granted, is_deadlock, mark, refute, verify, write};
use crate::long::scale;

fn queue(space: &Space) -> Queue<i64> {
    Queue::new(space, "q").attempts(2).backoff(HOUR)
}

/// Job 2 fails every time.
async fn run_one(queue: &Queue<i64>) -> Result<()> {
    let Some(job) = queue.next_job().try_now().await? else { return Ok(()) };
    match job.input()? {
        2 => job.fail("no").await,
        n => job.finish([tuple!["done", n]]).await,
    }
}

/// Runs what is left, and returns each job's outcomes.
async fn outcomes(space: &Space) -> Result<Vec<i64>> {
    while !queue(space).is_idle().await? {
        run_one(&queue(space)).await?;
        space.sleep(2 * HOUR).await?;
    }
    let mut ended = Vec::new();
    for outcome in space.read_all(Template::any()).await? {
        ended.push(outcome.get(1).or_else(|_| outcome.get::<&tuplespace::Tuple>(1)?.get(1))?);
    }
    ended.sort_unstable();
    Ok(ended)
}

#[test]
fn each_job_has_exactly_one_result_or_dead_letter() {
    for workers in 2..=scale(2, 3) {
        let program = Program::new()
            .tuples([("q", 1), ("q", 2)])
            .processes("worker", workers, async |space, _| {
                run_one(&queue(&space)).await?;
                Ok(run_one(&queue(&space)).await?)
            })
            .finally(async |space| {
                assert_eq!(outcomes(&space).await?, [1, 2]);
                Ok(())
            });
        verify(&program);
    }
}

#[test]
fn a_revival_beside_another_and_a_worker_neither_loses_nor_doubles_a_job() {
    let program = Program::new()
        .tuples([("dead", ("q", 1), "no"), ("dead", ("q", 2), "no")])
        .processes("p", 3, async |space, me| match me {
            0 => Ok(run_one(&queue(&space)).await?),
            _ => Ok(queue(&space).dead_letters().revive().await.map(drop)?),
        })
        .finally(async |space| {
            assert_eq!(outcomes(&space).await?, [1, 2]);
            Ok(())
        });
    verify(&program);
}

fn at_most(most: usize, tag: &'static str) -> Program {
    let holds = move |state: &State| {
        state.tuples().iter().filter(|tuple| tuple.tag() == Some(tag)).count() <= most
    };
    Program::new().invariant("not too many", holds)
}

/// Two parties add one job, and a third runs it.
fn unique(add: impl AsyncFn(&Space) -> Result<bool> + Copy + Send + Sync + 'static) -> Program {
    let program = Program::new().processes("p", 3, async move |space, me| {
        if me > 0 {
            return Ok(add(&space).await.map(drop)?);
        }
        let Some(job) = queue(&space).next_job().try_now().await? else { return Ok(()) };
        assert_eq!(space.count(template!["q", _]).await?, 0, "doubled");
        Ok(job.give_back().await?)
    });
    program.finally(async move |space| {
        add(&space).await?;
        assert_eq!(outcomes(&space).await?, [1], "doubled");
        Ok(())
    })
}

#[test]
fn a_unique_job_is_there_once_and_a_put_if_absent_misses_one_that_runs() {
    verify(&unique(async |space| queue(space).add(1).unique("k").await));
    let naive = unique(async |space| space.put_if_absent(template!["q", 1], tuple!["q", 1]).await);
    assert!(
        matches!(refute(Explorer::new(), &naive), Cause::Process { reason, .. } if reason.contains("doubled"))
    );
}

#[test]
fn a_rate_limiter_allows_no_more_than_its_rate_and_a_naive_one_does() {
    let turns = at_most(2, "rate.turn").processes("p", 3, async |space, _| {
        Ok(RateLimiter::new(&space, "r", 2, HOUR)?.acquire().await?)
    });
    verify(&turns.finally(async |space| {
        space.sleep(HOUR).await?;
        Ok(assert_empty(&space).await?)
    }));
    let naive = at_most(2, "rate.turn").processes("p", 3, async |space, _| {
        if space.count(template!["rate.turn"]).await? < 2 {
            space.out(tuple!["rate.turn"]).ttl(HOUR).await?;
        }
        Ok(())
    });
    assert!(matches!(refute(Explorer::new(), &naive), Cause::Invariant(_)));
}

#[test]
fn a_keyed_lock_has_one_holder_and_rising_fences_and_leaves_nothing() {
    for (parties, timeout) in [(scale(2, 3), None), (2, Some(HOUR))] {
        let program = at_most(1, "inside")
            .tuples([("fence", 0)])
            .processes("p", parties, async move |space, _| {
                let locks = KeyedLock::new(&space, "l");
                if let Some(guard) =
                    granted(locks.lock(7).deadline(timeout.map(|time| space.now() + time)).await)?
                {
                    let (_inside, fence) =
                        (mark(&space, tuple!["inside"]).await?, guard.fence() as i64);
                    assert!(write(&space, "fence", fence).await? < fence);
                }
                Ok(())
            })
            .finally(async |space| {
                space.in_(template!["fence", _]).await?;
                Ok(assert_empty(&space).await?)
            });
        verify(&program);
    }
}

#[test]
fn a_naive_keyed_lock_stays_locked_after_a_crash() {
    let naive = Program::new().processes("p", 2, async |space, _| {
        space
            .step(tuplespace::Step::new().absent(template!["held", 7]).put(tuple!["held", 7]))
            .await?;
        Ok(space.in_(template!["held", 7]).await.map(drop)?)
    });
    assert!(is_deadlock(&refute(Explorer::new().crashes(1), &naive)));
}
