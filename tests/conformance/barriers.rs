//! The barriers, on real threads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tuplespace::patterns::barrier::{Barrier, Passage, Shape, StagedBarrier};
use tuplespace::{Error, Space, Wait};

use crate::harness::{MOMENT, Outcome, die_holding, fewer, on_threads, park, until};

on_every_space! {
    one_thread_can_take_all_parties_through_by_trying,
    a_counter_barrier_keeps_threads_in_step_with_one_leader_a_round,
    staged_barriers_keep_any_number_of_threads_in_step,
    l7_a_party_that_timed_out_or_died_does_not_count,
    l7_surplus_parties_form_the_next_round,
    removing_a_counter_barrier_fails_only_an_unfilled_round,
    l7_a_party_that_leaves_breaks_a_staged_barrier_for_all,
    each_seat_of_a_staged_barrier_is_joined_once,
}

const SHAPES: [Shape; 2] = [Shape::Tree, Shape::Butterfly];
const ROUNDS: u64 = 20;

/// Passes every round, and returns how many of them this party led.
fn in_step(
    parties: i64,
    rounds: u64,
    arrivals: &AtomicU64,
    mut arrive: impl FnMut() -> Result<Passage, Error>,
) -> u64 {
    let led = (0..rounds).filter(|round| {
        arrivals.fetch_add(1, SeqCst);
        let passage = arrive().unwrap();
        assert_eq!((passage.round(), arrivals.load(SeqCst) / parties as u64), (*round, round + 1));
        passage.is_leader()
    });
    led.count() as u64
}

fn a_counter_barrier_keeps_threads_in_step_with_one_leader_a_round(space: &Space) -> Outcome {
    let rounds = fewer(ROUNDS);
    for parties in [1, 2, 7] {
        let (open, arrivals) =
            (|| Barrier::open(space, "b", parties as usize).wait(), AtomicU64::new(0));
        let led = on_threads(parties, |_| {
            let barrier = open()?;
            Ok(in_step(parties, rounds, &arrivals, || barrier.arrive().wait()))
        });
        assert_eq!(led.iter().sum::<u64>(), rounds);
        open()?.remove().wait()?;
        assert!(space.inspect().wait()?.is_empty());
    }
    Ok(())
}

fn staged_barriers_keep_any_number_of_threads_in_step(space: &Space) -> Outcome {
    let rounds = fewer(ROUNDS);
    for (shape, parties) in
        SHAPES.into_iter().flat_map(|shape| [1, 2, 3, 4, 5, 8, 11].map(|n| (shape, n)))
    {
        let (barrier, arrivals) =
            (StagedBarrier::open(space, "b", parties as usize, shape).wait()?, AtomicU64::new(0));
        let led = on_threads(parties, |me| {
            let mut party = barrier.join(me as usize).wait()?;
            Ok(in_step(parties, rounds, &arrivals, || party.arrive().wait()))
        });
        assert_eq!((led[0], led.iter().sum::<u64>()), (rounds, rounds));
        barrier.remove().wait()?;
        assert!(space.inspect().wait()?.is_empty());
    }
    Ok(())
}

fn l7_a_party_that_timed_out_or_died_does_not_count(space: &Space) -> Outcome {
    let barrier = Barrier::open(space, "b", 3).wait()?;
    let first = park(space, barrier.arrive());
    assert_eq!(barrier.arrive().timeout(MOMENT).wait(), Err(Error::Timeout));
    die_holding(|| park(space, barrier.arrive()));
    assert_eq!(barrier.try_arrive().wait()?, None);
    let second = park(space, barrier.arrive());
    assert!(barrier.try_arrive().wait()?.is_some_and(Passage::is_leader));
    assert!(!first.wait()?.is_leader() && !second.wait()?.is_leader());
    Ok(())
}

fn l7_surplus_parties_form_the_next_round(space: &Space) -> Outcome {
    let barrier = Barrier::open(space, "b", 3).wait()?;
    let mut rounds =
        on_threads(12, |_| Ok(barrier.arrive().wait().map(|it| (it.round(), it.is_leader()))?));
    rounds.sort_unstable();
    assert!(rounds.into_iter().eq((0..12).map(|n| (n / 3, n % 3 == 2))));
    Ok(())
}

fn removing_a_counter_barrier_fails_only_an_unfilled_round(space: &Space) -> Outcome {
    let barrier = Barrier::open(space, "b", 2).wait()?;
    let passed = park(space, barrier.arrive());
    barrier.arrive().wait()?;
    let stranded = park(space, barrier.arrive());
    barrier.remove().wait()?;
    assert!(passed.wait().is_ok() && matches!(stranded.wait(), Err(Error::Removed(_))));
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

/// Party 4 never comes, so nobody could learn of the break from a neighbour.
fn l7_a_party_that_leaves_breaks_a_staged_barrier_for_all(space: &Space) -> Outcome {
    for (shape, times_out) in SHAPES.into_iter().flat_map(|shape| [(shape, true), (shape, false)]) {
        let barrier = StagedBarrier::open(space, "b", 5, shape).wait()?;
        on_threads(4, |me| {
            let mut party = barrier.join(me as usize).wait()?;
            if me == 3 {
                until(space, |report| report.waiters.len() == 3);
                if !times_out {
                    die_holding(|| party);
                    return Ok(());
                }
                assert_eq!(party.arrive().timeout(MOMENT).wait(), Err(Error::Timeout));
            }
            assert!(matches!(party.arrive().wait(), Err(Error::Broken(_))));
            Ok(())
        });
        barrier.remove().wait()?;
        assert!(space.inspect().wait()?.is_empty());
    }
    Ok(())
}

fn each_seat_of_a_staged_barrier_is_joined_once(space: &Space) -> Outcome {
    let barrier = StagedBarrier::open(space, "b", 2, Shape::Tree).wait()?;
    let _party = barrier.join(1).wait()?;
    assert!(matches!(barrier.join(1).wait(), Err(Error::Conflict(_))));
    assert!(matches!(barrier.join(2).wait(), Err(Error::Invalid(_))));
    assert!(matches!(
        StagedBarrier::open(space, "b", 2, Shape::Butterfly).wait(),
        Err(Error::Conflict(_))
    ));
    assert!(matches!(Barrier::open(space, "b", 2).wait(), Err(Error::Conflict(_))));
    Ok(())
}

fn one_thread_can_take_all_parties_through_by_trying(space: &Space) -> Outcome {
    for shape in SHAPES {
        let barrier = StagedBarrier::open(space, "b", 5, shape).wait()?;
        let mut parties =
            (0..5).map(|me| barrier.join(me).wait()).collect::<Result<Vec<_>, _>>()?;
        for round in 0..2 {
            for party in &mut parties[..4] {
                assert_eq!(party.try_arrive().wait()?, None);
            }
            let mut waiting = Vec::from_iter(&mut parties);
            while !waiting.is_empty() {
                waiting.retain_mut(|party| {
                    party
                        .try_arrive()
                        .wait()
                        .unwrap()
                        .inspect(|it| assert_eq!(it.round(), round))
                        .is_none()
                });
            }
        }
        drop(parties);
        barrier.remove().wait()?;
    }
    Ok(())
}
