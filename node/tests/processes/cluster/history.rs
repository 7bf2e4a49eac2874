//! Judging what clients saw: queues by porcupine, and jobs by counting each one.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

/// One call on a queue, with its answer.
#[derive(Clone, Debug)]
pub enum Call {
    Put(i64),
    Take(Option<i64>),
    /// A take whose outcome is unknown.
    MaybeTake,
    Read(Option<i64>),
    Count(usize),
    List(Vec<i64>),
}

/// A call, and when it began and ended. One whose outcome is unknown never ends, and so may count
/// as having happened after everything else.
pub type Timed = (Call, i64, Option<i64>);

#[derive(Clone)]
struct Queue;

impl Model for Queue {
    type State = VecDeque<i64>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Self::State {
        VecDeque::new()
    }

    fn step(queue: &Self::State, call: &Call) -> (bool, Self::State) {
        let mut queue = queue.clone();
        let fits = match call {
            Call::Put(value) => (queue.push_back(*value), true).1,
            Call::Take(taken) => queue.pop_front() == *taken,
            Call::MaybeTake => (queue.pop_front(), true).1,
            Call::Read(read) => queue.front() == read.as_ref(),
            Call::Count(count) => queue.len() == *count,
            Call::List(all) => queue == *all,
        };
        (fits, queue)
    }
}

pub fn is_linearizable(calls: &[Timed]) -> bool {
    let operations = calls.iter().map(|(call, began, ended)| Operation::<Queue> {
        client_id: None,
        call_time: *began,
        return_time: ended.unwrap_or(i64::MAX),
        op: call.clone(),
        metadata: None,
    });
    let verdict = check_operations_timeout(&Vec::from_iter(operations), Duration::from_secs(20));
    assert!(verdict != CheckResult::Unknown, "too hard to check: {calls:?}");
    verdict == CheckResult::Ok
}

/// Where every job has got to.
#[derive(Default)]
pub struct Ledger {
    /// Whether its put was acknowledged, or else has an unknown outcome.
    pub put: BTreeMap<i64, bool>,
    /// Each time that one was taken, or was still there at the end.
    pub found: Vec<i64>,
    /// Each of these may have carried one off.
    pub unknown_takes: usize,
}

impl Ledger {
    pub fn balance(mut self) -> Result<usize, String> {
        let jobs = self.put.len();
        if let Some(job) = self.found.iter().find(|job| self.put.remove(job).is_none()) {
            return Err(format!("job {job} was doubled, or had been reported as not applied"));
        }
        let lost = Vec::from_iter(self.put.iter().filter(|(_, is_sure)| **is_sure).map(|it| it.0));
        if lost.len() > self.unknown_takes { Err(format!("lost jobs {lost:?}")) } else { Ok(jobs) }
    }
}

#[test]
fn known_bad_histories_are_caught_and_their_good_twins_are_not() {
    let in_turn = |calls: &[Call]| {
        Vec::from_iter((0..).zip(calls).map(|(n, call)| (call.clone(), 2 * n, Some(2 * n + 1))))
    };
    let (put, take) = (Call::Put(1), Call::Take(Some(1)));
    assert!(is_linearizable(&in_turn(&[put.clone(), take.clone(), Call::Take(None)])));
    assert!(!is_linearizable(&in_turn(&[put.clone(), take.clone(), take.clone()])));
    assert!(!is_linearizable(&in_turn(&[put.clone(), Call::Read(None)])));
    assert!(!is_linearizable(&in_turn(&[Call::Put(2), put.clone(), take])));
    assert!(is_linearizable(&[(put, 0, None), (Call::List(vec![]), 1, Some(2))]));

    let balance = |found: &[i64], unknown_takes| {
        Ledger { put: [(1, true), (2, false)].into(), found: found.into(), unknown_takes }.balance()
    };
    assert!(balance(&[1], 0).is_ok() && balance(&[1, 2], 0).is_ok() && balance(&[], 1).is_ok());
    assert!(
        balance(&[2], 0).is_err() && balance(&[1, 1], 0).is_err() && balance(&[1, 3], 0).is_err()
    );
}
