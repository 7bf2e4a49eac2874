//! The driver under an explored process. It runs nothing, and only notes what is asked of it.

use std::collections::BTreeMap;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Instant;

use tuplespace_core::engine::{CallId, ClientId, Command, Reply, Time};

use crate::space::blocks_its_thread;
use crate::space::driver::{Driver, Options, Pending, Slot, Started};
use crate::{Error, Result, Text};

/// One thing that a process asks of the space.
#[derive(Clone, Debug, PartialEq, Hash)]
pub(super) enum Request {
    Call { id: CallId, label: Option<Text>, command: Command },
    Abandon(CallId),
    Post(Command),
}

pub(super) struct Recorder {
    client: ClientId,
    epoch: Instant,
    notes: Mutex<Notes>,
}

#[derive(Default)]
struct Notes {
    requests: Vec<Request>,
    slots: BTreeMap<CallId, Arc<Slot>>,
    last_number: u64,
    now: Time,
    clock_read: bool,
}

impl Recorder {
    pub(super) fn new(client: ClientId, epoch: Instant) -> Self {
        Self { client, epoch, notes: Mutex::default() }
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn next_id(&self) -> CallId {
        let mut notes = self.notes();
        notes.last_number += 1;
        CallId { client: self.client, number: notes.last_number }
    }

    pub(super) fn take_requests(&self) -> Vec<Request> {
        mem::take(&mut self.notes().requests)
    }

    pub(super) fn take_clock_read(&self) -> bool {
        mem::take(&mut self.notes().clock_read)
    }

    pub(super) fn has_open_calls(&self) -> bool {
        !self.notes().slots.is_empty()
    }

    pub(super) fn set_time(&self, now: Time) {
        self.notes().now = now;
    }

    pub(super) fn answer(&self, call: CallId, answer: Result<Reply>) {
        let slot = self.notes().slots.remove(&call);
        if let Some(waker) = slot.and_then(|slot| slot.fill(answer)) {
            waker.wake();
        }
    }
}

impl Driver for Recorder {
    fn start(&self, command: Command, Options { label, .. }: Options, waker: &Waker) -> Started {
        if blocks_its_thread(waker) {
            return Started::Done(Err(Error::Invalid(
                "an explored process must use .await, not .wait()".into(),
            )));
        }
        let (id, slot) = (self.next_id(), Slot::new(waker.clone()));
        let mut notes = self.notes();
        notes.requests.push(Request::Call {
            id,
            label: label.cloned(),
            command: command.into_general(),
        });
        notes.slots.insert(id, Arc::clone(&slot));
        Started::Pending(Pending { id, slot })
    }

    fn abandon(&self, call: &Pending) {
        let mut notes = self.notes();
        notes.slots.remove(&call.id);
        notes.requests.push(Request::Abandon(call.id));
    }

    fn post(&self, command: Command) {
        self.notes().requests.push(Request::Post(command));
    }

    fn now(&self) -> Instant {
        let mut notes = self.notes();
        notes.clock_read = true;
        self.epoch + notes.now.since(Time::default())
    }

    fn unique_id(&self) -> String {
        format!("{}.{}", self.client.0, self.next_id().number)
    }
}
