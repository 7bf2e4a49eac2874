//! Spaces go at their own pace, and replicas stay alike all the same.

use std::time::Duration;

use tuplespace_core::engine::{ClientId, Command, Rules, Time};
use tuplespace_core::wire::{Action, Beat, Request};

use super::formats::record;
use super::replica::{Replica, bytes_of};
use super::seed;
use crate::machine::{Admitted, Input};
use crate::memory::Use;

const LEASE: Duration = Duration::from_secs(5);

fn hello(token: u128, space: &str) -> Input {
    let (key, space, label) = (("a".into(), token), space.into(), "label".into());
    Input::Hello(Box::new(Admitted { key, resume: false, space, lease: LEASE, label }))
}

fn open_lease(client: ClientId) -> Input {
    let frame = Action::Call { label: None, command: Command::OpenLease }.to_frame(1);
    Input::Requests(client, vec![Request::decode(&frame[4..], client).unwrap()])
}

#[test]
fn n1_a_space_that_is_busy_holds_up_no_other_and_costs_nobody_a_lease() {
    let (mut replica, mut now) = (Replica::new(), Time::default());
    replica.lead(now, vec![Input::Rules(Rules::LATEST), hello(1, "busy"), hello(2, "other")]);
    replica.settle();
    let [busy, other, late] = [1, 2, 3].map(ClientId);
    replica.lead(now, vec![open_lease(busy)]);
    let mut shift = replica.machine.change(|machine| machine.lanes.check_out()).unwrap();
    for _ in 0..10 {
        now = now.plus(LEASE / 2);
        replica.lead(now, [busy, other].map(|client| Input::Beat(client, Beat::default())).into());
    }
    replica.lead(now, vec![hello(3, "new"), open_lease(other), open_lease(late)]);
    replica.settle();
    assert_eq!(Vec::from_iter(replica.responses().into_keys()), [other, late]);

    shift.run();
    replica.machine.change(|machine| machine.check_in(shift));
    replica.settle();
    assert_eq!(Vec::from_iter(replica.responses().into_keys()), [busy]);
    assert_eq!(replica.ended(), []);
}

#[test]
fn replicas_agree_however_far_their_lanes_lag_and_whenever_they_restart() {
    let (seed, [prompt, lagging]) = (seed(), [(); 2].map(|()| Replica::new()));
    let (mut random, mut freezing) = (fastrand::Rng::with_seed(seed), Vec::new());
    for (now, batch) in record(seed, 2000) {
        prompt.follow(now, &batch);
        prompt.settle();
        lagging.follow(now, &batch);
        (0..random.u8(..6)).for_each(|_| _ = lagging.run_job());
        match random.u8(..200) {
            ..8 => freezing.push((prompt.stored(), lagging.machine.freeze())),
            8 | 9 => prompt.restart(),
            _ => {}
        }
    }
    assert!(lagging.machine.change(|machine| !machine.lanes.are_settled()) && freezing.len() > 20);
    for (nth, (wanted, freezing)) in freezing.into_iter().enumerate() {
        assert!(bytes_of(lagging.finish(freezing)) == wanted, "snapshot {nth} differs");
    }
}

#[test]
fn all_memory_is_given_back_once_every_client_has_left_and_every_tuple_is_taken() {
    let (mut replica, log) = (Replica::new(), record(seed(), 1000));
    log.iter().for_each(|(now, batch)| replica.follow(*now, batch));
    replica.settle();
    let used = |replica: &Replica| Use::ALL.map(|(what, _)| replica.machine.memory.of(what));
    assert!(used(&replica).iter().filter(|bytes| **bytes > 0).count() >= 2);

    let later = Time(log.last().unwrap().0.0).plus(100 * LEASE);
    for space in ["s0", "s1", "s2", "s3"] {
        replica.lead(later, vec![hello(100, space)]);
        let client = replica.greetings.pop().unwrap().unwrap();
        let take =
            Command::TakeMany { query: tuplespace::Template::any().into(), limit: usize::MAX };
        let actions =
            [Action::Call { label: None, command: take }, Action::Confirm(1), Action::Goodbye];
        for (number, action) in (1..).zip(actions) {
            let request = Request::decode(&action.to_frame(number)[4..], client).unwrap();
            replica.lead(later, vec![Input::Requests(client, vec![request])]);
        }
        replica.settle();
        replica.lead(later, replica.machine.chores());
    }
    replica.settle();
    assert_eq!(used(&replica), [0; Use::ALL.len()]);
}
