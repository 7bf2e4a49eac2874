//! Clients that keep a cluster busy, and write down all that they see.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tuplespace::{Error, Lease, Result, Space, Step, Tuple, Wait, template, tuple};

use super::history::{Call, Ledger, Timed, is_linearizable};
use crate::fleet::Fleet;
use crate::site::{drain, eventually, until};

/// A new queue after this many calls keeps each history short enough to check.
const CALLS_PER_QUEUE: i64 = 100;

/// The checker must try every order of overlapping puts until takes settle it, so queues stay short.
const MAX_LEN: i64 = 3;

const BRIEF: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// Every client's lease outlasts every fault, so none may see an error.
    Patient,
    /// Two more give up within a second, so that some outcomes are unknown.
    Mixed,
}

#[derive(Default)]
struct Books {
    /// Orders beginnings and endings, and numbers the values.
    clock: AtomicI64,
    /// How many calls the patient clients have finished.
    progress: AtomicU64,
    stop: AtomicBool,
    queues: Mutex<BTreeMap<i64, Vec<Timed>>>,
    ledger: Mutex<Ledger>,
    errors: Mutex<Vec<(bool, Error)>>,
}

/// Stops the clients when it is dropped, also by a test that fails.
struct Running(Arc<Books>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

pub struct Workload {
    running: Running,
    books: Arc<Books>,
    clients: Vec<JoinHandle<()>>,
    /// Held from start to finish.
    bystander: (Lease, Space),
}

fn value(tuple: Tuple) -> i64 {
    tuple.get(tuple.len() - 1).unwrap()
}

impl Books {
    fn tick(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    fn use_a_queue(&self, space: &Space, kind: u8) -> Result<()> {
        let began = self.tick();
        let queue = began / (2 * CALLS_PER_QUEUE);
        let all = template!["queue", queue, _];
        let growth = |(call, ..): &Timed| match call {
            Call::Put(_) => 1,
            Call::Take(Some(_)) | Call::MaybeTake => -1,
            _ => 0,
        };
        let len: i64 =
            self.queues.lock().unwrap().entry(queue).or_default().iter().map(growth).sum();
        let (outcome, if_unknown) = match kind {
            0..3 if len < MAX_LEN => {
                let put = space.out(tuple!["queue", queue, began]).wait();
                (put.map(|()| Call::Put(began)), Call::Put(began))
            }
            ..7 => (space.inp(all).wait().map(|it| Call::Take(it.map(value))), Call::MaybeTake),
            7 => (space.rdp(all).wait().map(|it| Call::Read(it.map(value))), Call::MaybeTake),
            _ => (space.count(all).wait().map(Call::Count), Call::MaybeTake),
        };
        let timed = match &outcome {
            Ok(call) => Some((call.clone(), began, Some(self.tick()))),
            Err(Error::OutcomeUnknown(_)) => Some((if_unknown, began, None)),
            Err(_) => None,
        };
        self.queues.lock().unwrap().entry(queue).or_default().extend(timed);
        outcome.map(drop)
    }

    /// Jobs are put, claimed and completed as results, and those are taken by calls that block.
    fn move_a_job(&self, space: &Space, kind: u8) -> Result<()> {
        let is_unknown = |outcome: &Result<()>| matches!(outcome, Err(Error::OutcomeUnknown(_)));
        let ledger = || self.ledger.lock().unwrap();
        match kind {
            0 => {
                let job = self.tick();
                let put = space.out(tuple!["job", job]).wait();
                ledger()
                    .put
                    .extend((put.is_ok() || is_unknown(&put)).then_some((job, put.is_ok())));
                put
            }
            1 => {
                let claim = space.claim(template!["job", _]).timeout(BRIEF).wait()?;
                let result = tuple!["result", value(claim.tuple().clone())];
                claim.complete([result]).wait()
            }
            _ => {
                let taken = space.in_(template!["result", _]).timeout(BRIEF).wait();
                let taken = taken.map(|result| ledger().found.push(value(result)));
                ledger().unknown_takes += usize::from(is_unknown(&taken));
                taken
            }
        }
    }

    fn run(&self, space: &Space, is_patient: bool, mut random: fastrand::Rng) {
        while !self.stop.load(SeqCst) {
            let outcome = match random.u8(..12) {
                kind @ ..9 => self.use_a_queue(space, kind),
                kind => self.move_a_job(space, kind - 9),
            };
            let error = outcome.err().filter(|error| *error != Error::Timeout);
            self.errors.lock().unwrap().extend(error.map(|error| (is_patient, error)));
            self.progress.fetch_add(is_patient.into(), SeqCst);
        }
    }
}

impl Workload {
    pub fn start(fleet: &Fleet, seed: u64, pace: Pace) -> Self {
        let (books, mut random) = (Arc::<Books>::default(), fastrand::Rng::with_seed(seed));
        let clients = (0..if pace == Pace::Mixed { 6 } else { 4 }).map(|number| {
            let (connect, is_patient) = (fleet.connect_to(&fleet.nodes()), number < 4);
            let connect = if is_patient { connect } else { connect.lease(Duration::from_secs(1)) };
            let (space, books, random) =
                (connect.wait().unwrap(), Arc::clone(&books), random.fork());
            thread::spawn(move || books.run(&space, is_patient, random))
        });
        let (clients, space) = (clients.collect(), fleet.space());
        let running = Running(Arc::clone(&books));
        Self { running, books, clients, bystander: (space.lease().wait().unwrap(), space) }
    }

    /// How many calls the patient clients have finished.
    pub fn progress(&self) -> u64 {
        self.books.progress.load(SeqCst)
    }

    pub fn await_progress(&self, calls: u64) {
        let goal = self.progress() + calls;
        eventually(|| self.progress() >= goal);
    }

    /// Stops the clients, and returns a summary or what is wrong.
    pub fn finish(self, fleet: &Fleet) -> Result<String, String> {
        drop(self.running);
        self.clients.into_iter().for_each(|client| client.join().unwrap());
        let Books { clock, queues, ledger, errors, .. } = Arc::into_inner(self.books).unwrap();
        let (mut queues, mut ledger) = (queues.into_inner().unwrap(), ledger.into_inner().unwrap());
        let (errors, end, (lease, bystander)) =
            (errors.into_inner().unwrap(), clock.into_inner(), self.bystander);
        let kept_lease = bystander.step(Step::new().holding(&lease)).wait().map(drop);
        drop((lease, bystander));

        // Offers and claims go back once the last hasty client's lease has ended.
        let space = fleet.space();
        eventually(|| fleet.run(&["status"]).out.contains("\"sessions\": 2"));
        until(&space, |report| report.claims.is_empty());
        let mut left = BTreeMap::<i64, Vec<i64>>::new();
        for tuple in drain(&space) {
            match tuple.get(0).unwrap() {
                "queue" => left.entry(tuple.get(1).unwrap()).or_default().push(value(tuple)),
                _ => ledger.found.push(value(tuple)),
            }
        }
        for (queue, calls) in &mut queues {
            calls.push((Call::List(left.remove(queue).unwrap_or_default()), end, Some(end + 1)));
            if !is_linearizable(calls) {
                return Err(format!("queue {queue} is not linearizable: {calls:?}"));
            }
        }
        let jobs = ledger.balance()?;
        let unforced = errors.iter().filter(|(is_patient, _)| *is_patient).map(|(_, error)| error);
        if let Some(error) = unforced.chain(kept_lease.as_ref().err()).next() {
            return Err(format!("a patient client got {error:?}"));
        }
        drop(space);
        fleet.assert_nothing_is_left();
        let calls: usize = queues.values().map(Vec::len).sum();
        let unknown = errors.iter().filter(|it| matches!(it.1, Error::OutcomeUnknown(_))).count();
        Ok(format!(
            "{calls} queue calls and {jobs} jobs checked; {unknown} outcomes unknown, of {} errors",
            errors.len()
        ))
    }
}
