//! The barriers under every interleaving and fault, beside a naive twin.

use std::time::Duration;

use tuplespace::explore::{Cause, Ending, Explorer, Program, State};
use tuplespace::patterns::barrier::{Barrier, Shape, StagedBarrier};
use tuplespace::{Error, Kind, Space, Step, Value, template, tuple};

use crate::checks::{HOUR, assert_empty, is_deadlock, refute, verify};
use crate::long::scale;

/// What each process that was not struck by a fault returned.
fn results(state: &State) -> Vec<&Value> {
    let returned = state.endings().filter_map(|(_, ending)| match ending {
        Ending::Returned(value) => Some(value),
        _ => None,
    });
    returned.collect()
}

/// Each process returns `(round, is_leader)`, or null if it timed out.
fn counter(parties: usize, processes: usize) -> Program {
    let open = async move |space: &Space| Barrier::open(space, "b", parties).await;
    Program::new()
        .setup(async move |space| Ok(open(&space).await.map(drop)?))
        .processes("p", processes, async move |space, _| {
            space.out(tuple!["came"]).await?;
            match open(&space).await?.arrive().timeout(HOUR).await {
                Err(Error::Timeout) => Ok(None),
                passage => {
                    let passage = passage?;
                    let came = space.count(template!["came"]).await? as u64;
                    assert!(came >= (passage.round() + 1) * parties as u64, "through too early");
                    Ok(Some((passage.round() as i64, passage.is_leader())))
                }
            }
        })
        .invariant("each round has exactly its parties, and one leader", move |state| {
            let Some(round) =
                state.tuples().iter().find(|tuple| tuple.tag() == Some("barrier.round"))
            else {
                return true;
            };
            let (results, rounds) = (results(state), round.get::<i64>(2).unwrap());
            let unknown = processes - results.len();
            (0..=rounds).all(|round| {
                let count = |leads: bool| {
                    results.iter().filter(|it| ***it == (round, leads).into()).count()
                };
                let (leaders, passed) = (count(true), count(true) + count(false));
                let expected = if round < rounds { parties } else { 0 };
                (passed..=passed + unknown).contains(&expected)
                    && leaders <= 1
                    && count(false) < parties
            })
        })
        .finally(async move |space| {
            open(&space).await?.remove().await?;
            space.take_up_to(template!["came"], processes).await?;
            Ok(assert_empty(&space).await?)
        })
}

#[test]
fn l7_a_counter_barrier_passes_whole_rounds_and_counts_nobody_who_left() {
    for &(parties, processes) in &[(2, 2), (3, 2), (2, 3), (3, 3)][..scale(3, 4)] {
        verify(&counter(parties, processes));
    }
}

#[test]
fn l7_a_counter_barrier_is_reusable_and_a_spare_party_makes_up_for_a_dead_one() {
    let open = async |space: &Space| Barrier::open(space, "b", 2).await;
    let twice = Program::new().processes("p", 2, async move |space, _| {
        let barrier = open(&space).await?;
        assert_eq!((barrier.arrive().await?.round(), barrier.arrive().await?.round()), (0, 1));
        Ok(())
    });
    assert!(Explorer::new().explore(&twice).is_verified());

    // Whoever passes first removes the barrier, which lets the surplus party go.
    let with_spare = Program::new()
        .setup(async move |space| Ok(open(&space).await.map(drop)?))
        .processes("p", 3, async move |space, _| {
            let barrier = open(&space).await?;
            let arrival = async { barrier.arrive().await.map(drop) };
            let first_round_is_over = space.rd(template!["barrier.round", _, 1..]);
            tokio::select! {
                biased;
                passed = arrival => Ok(passed?),
                over = first_round_is_over => Ok(over.map(drop)?),
            }
        });
    verify(&with_spare);
}

#[test]
fn a_naive_barrier_counts_a_party_that_has_left() {
    let naive = Program::new().tuples([("count", 0)]).processes("p", 2, async |space, _| {
        let count: i64 = space.in_(template!["count", _]).await?.get(1)?;
        space.out(tuple!["count", count + 1]).await?;
        Ok(space.rd(template!["count", 2]).timeout(HOUR).await.is_ok())
    });
    assert!(is_deadlock(&refute(Explorer::new().crashes(1), &naive)));
    let all_or_none =
        naive.invariant("all pass or none", |state| results(state).is_sorted_by(|a, b| a == b));
    assert!(matches!(refute(Explorer::new(), &all_or_none), Cause::Invariant(_)));
}

/// Each party returns how many of the `rounds` it passed.
fn staged(shape: Shape, parties: usize, rounds: i64, timeout: Option<Duration>) -> Program {
    let open = async move |space: &Space| StagedBarrier::open(space, "b", parties, shape).await;
    Program::new()
        .setup(async move |space| Ok(open(&space).await.map(drop)?))
        .processes("p", parties, async move |space, me| {
            let mut party = match open(&space).await?.join(me).await {
                Err(Error::Conflict(_)) => return Ok(0),
                party => party?,
            };
            for round in 0..rounds {
                space.out(tuple!["came", round]).await?;
                match party.arrive().deadline(timeout.map(|time| space.now() + time)).await {
                    Err(Error::Broken(_) | Error::Timeout) => return Ok(round),
                    passage => assert_eq!(
                        passage.map(|it| (it.round(), it.is_leader()))?,
                        (round as u64, me == 0)
                    ),
                }
            }
            Ok(rounds)
        })
        .invariant("nobody passes early, and all get the same verdict", move |state| {
            let mut verdicts = results(state);
            verdicts.retain(|result| result.kind() == Kind::Int);
            let all_came = |round: i64| state.count(tuple!["came", round]) == parties;
            let is_due = |passed: &&Value| {
                (0..rounds).all(|round| **passed <= round.into() || all_came(round))
            };
            verdicts.iter().all(is_due) && verdicts.is_sorted_by(|a, b| a == b)
        })
        .finally(async move |space| {
            open(&space).await?.remove().await?;
            let left = space.inspect().await?;
            assert!(left.leases == 0 && left.tags.keys().all(|tag| tag.as_deref() == Some("came")));
            Ok(())
        })
}

fn verify_staged(shape: Shape) {
    for (parties, rounds) in [(1, 2), (2, 3), (3, scale(1, 2))] {
        let findings = Explorer::new().explore(&staged(shape, parties, rounds, None));
        assert!(findings.is_verified(), "{findings}");
        assert!(findings.outcomes().flat_map(results).all(|passed| *passed == rounds.into()));
    }
    verify(&staged(shape, 2, 1, Some(HOUR)));
    // Nobody can know of a party that dies before it joins, so here somebody gives up on those. All
    // other deaths the parties must notice by themselves.
    for &(parties, rounds) in &[(2, 2), (3, 1)][..scale(1, 2)] {
        verify(&staged(shape, parties, rounds, None).process("usher", async |space| {
            Ok(space
                .step(Step::new().clear(template!["barrier.seat", _, _, "free"]))
                .await
                .map(drop)?)
        }));
    }
}

#[test]
fn l7_a_tree_barrier_passes_everybody_or_nobody() {
    verify_staged(Shape::Tree);
}

#[test]
fn l7_a_butterfly_barrier_passes_everybody_or_nobody() {
    verify_staged(Shape::Butterfly);
}
