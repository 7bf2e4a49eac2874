//! Deadlines, to the nanosecond.

use std::time::Duration;

use super::rig::{Rig, matching, putting, tuples_of};
use crate::engine::*;
use crate::{Error, template, tuple};

const SECOND: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_nanos(1);

fn is_visible(rig: &mut Rig) -> bool {
    !rig.now_or_never(matching(template!["t"], Mode::Read)).is_empty()
}

#[test]
fn neither_a_delay_nor_a_ttl_fires_early() {
    let mut rig = Rig::new();
    rig.now_or_never(putting(
        tuple!["t"],
        PutOptions { delay: SECOND, ttl: Some(SECOND), ..Default::default() },
    ));
    for (time, visible) in
        [(SECOND - TICK, false), (TICK, true), (SECOND - TICK, true), (TICK, false)]
    {
        rig.pass(time);
        assert_eq!(is_visible(&mut rig), visible);
    }
    rig.assert_nothing_leaked();
}

#[test]
fn w2_a_claim_that_is_extended_in_time_lasts_until_its_new_deadline() {
    let mut rig = Rig::new();
    rig.out(tuple!["t"]);
    rig.now_or_never(matching(template!["t"], Mode::Claim { hold_for: Some(SECOND) }));
    let claim = ClaimId { call: rig.last_call, index: 0 };
    for _ in 0..3 {
        rig.pass(SECOND - TICK);
        assert_eq!(rig.send(Command::Extend(claim, SECOND)), Some(Ok(Reply::Done)));
    }
    rig.pass(SECOND - TICK);
    assert!(!is_visible(&mut rig));
    rig.pass(TICK);
    assert!(is_visible(&mut rig));
    assert_eq!(rig.send(Command::Extend(claim, SECOND)), Some(Err(Error::ClaimLost)));
    rig.assert_nothing_leaked();
}

#[test]
fn t6_a_timed_take_ends_at_its_first_deadline_however_often_it_is_passed_over() {
    let mut rig = Rig::new();
    let take = matching(template!["t"], Mode::Take);
    (0..9).for_each(|_| _ = rig.park(take.clone(), Patience::Forever));
    let timed = rig.park(take, Patience::For(10 * SECOND));
    for _ in 0..9 {
        rig.pass(SECOND);
        rig.out(tuple!["t"]);
    }
    rig.pass(SECOND - TICK);
    assert!(rig.answers().iter().all(|answer| answer.0 != timed));
    rig.pass(TICK);
    assert_eq!(rig.answers(), [(timed, Err(Error::Timeout))]);
    rig.assert_nothing_leaked();
}

#[test]
fn after_a_stall_things_happen_in_the_order_in_which_they_fell_due() {
    let mut rig = Rig::new();
    let take = matching(template!["t"], Mode::Take);
    let hasty = rig.park(take.clone(), Patience::For(SECOND));
    let patient = rig.park(take, Patience::For(3 * SECOND));
    rig.now_or_never(putting(tuple!["t"], PutOptions { delay: 2 * SECOND, ..Default::default() }));
    rig.pass(100 * SECOND);
    let [first, second] = rig.answers().try_into().unwrap();
    assert_eq!(first, (hasty, Err(Error::Timeout)));
    assert_eq!((second.0, tuples_of(second.1)), (patient, vec![tuple!["t"]]));
}

#[test]
fn the_longest_duration_never_passes() {
    let mut rig = Rig::new();
    rig.pass(SECOND);
    rig.now_or_never(putting(
        tuple!["t"],
        PutOptions { ttl: Some(Duration::MAX), ..Default::default() },
    ));
    rig.pass(Duration::MAX);
    assert!(is_visible(&mut rig));
}
