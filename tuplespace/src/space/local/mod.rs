//! The in-process driver: the engine under one lock, a shelf of borrowed buckets beside it, and a
//! thread for its timers.
//!
//! Locks are taken in the order engine, shard, slot. Whether a blocked call is served, times out
//! or is withdrawn is decided under the engine's lock, and so exactly once.

mod shelf;

use std::sync::{Arc, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use smallvec::SmallVec;
use tuplespace_core::engine::{CallId, Caller, Command, Engine, Reply, Time};

pub(super) use self::shelf::Shelf;
use super::driver::{Driver, Options, Pending, Slot, Started, new_client_id};
use super::sync::{self, Condvar, Mutex, MutexGuard, lock, thread};
use crate::failure::no_thread;
use crate::{Limits, Result, Text};

/// Closes the space when the last handle drops it.
pub(super) struct Local(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Wakes the timer thread.
    alarm: Condvar,
    shelf: Arc<Shelf>,
}

struct State {
    engine: Engine,
    last_call: CallId,
    slots: HashMap<CallId, Arc<Slot>>,
    /// When the timer thread will next look by itself, once it has been started.
    alarm_set_for: Option<Time>,
}

/// The engine's lock, with the wakers that are owed once it is released.
struct Session<'a> {
    shared: &'a Shared,
    state: MutexGuard<'a, State>,
    wakers: SmallVec<[Waker; 2]>,
}

impl Local {
    pub(super) fn new(limits: Limits) -> Self {
        let shelf = Arc::new(Shelf::new());
        let client = new_client_id();
        let state = State {
            engine: Engine::new(limits, Some(shelf.clone())),
            last_call: CallId { client, number: 0 },
            slots: HashMap::default(),
            alarm_set_for: None,
        };
        Self(Arc::new(Shared { state: Mutex::new(state), alarm: Condvar::new(), shelf }))
    }

    pub(super) fn shelf(&self) -> Arc<Shelf> {
        Arc::clone(&self.0.shelf)
    }

    fn start_timer_thread(&self, state: &mut State) -> Result<()> {
        if state.alarm_set_for.is_none() && !state.engine.is_closed() {
            let shared = Arc::clone(&self.0);
            (thread::Builder::new().name("tuplespace-timer".into()))
                .spawn(move || shared.keep_time())
                .map_err(no_thread)?;
            state.alarm_set_for = Some(Time::default());
        }
        Ok(())
    }
}

#[cfg(test)]
impl Local {
    /// shuttle's waits never time out, so this ends the timer thread's if it would have.
    pub(super) fn time_has_passed(&self) {
        let state = lock(&self.0.state);
        if state.alarm_set_for.is_some_and(|due| due <= self.0.shelf.now()) {
            self.0.alarm.notify_one();
        }
    }

    pub(super) fn slots(&self) -> usize {
        lock(&self.0.state).slots.len()
    }
}

impl Shared {
    fn lock(&self) -> Session<'_> {
        Session { shared: self, state: lock(&self.state), wakers: SmallVec::new() }
    }

    fn keep_time(&self) {
        let mut session = self.lock();
        while !session.state.engine.is_closed() {
            let now = self.shelf.now();
            session.state.engine.advance(now);
            session.deliver();
            if session.wakers.is_empty() {
                let due = session.state.engine.next_deadline();
                session.state.alarm_set_for = Some(due);
                // Not every platform can sleep for centuries.
                let sleep = due.since(now).min(Duration::from_secs(3600));
                let woken = self.alarm.wait_timeout(session.state, sleep);
                session.state = woken.unwrap_or_else(PoisonError::into_inner).0;
            } else {
                session.unlock();
                session = self.lock();
            }
        }
    }
}

impl Session<'_> {
    fn next_id(&mut self) -> CallId {
        self.state.last_call.number += 1;
        self.state.last_call
    }

    fn apply(&mut self, label: Option<&Text>, command: Command) -> (CallId, Option<Result<Reply>>) {
        let id = self.next_id();
        let caller = Caller { id, label: label.cloned() };
        let reply = self.state.engine.apply(self.shared.shelf.now(), caller, command);
        self.deliver();
        (id, reply)
    }

    fn deliver(&mut self) {
        let State { engine, slots, .. } = &mut *self.state;
        self.shared.shelf.set_next_change(engine.next_change());
        for (call, answer) in engine.answers() {
            self.wakers.extend(slots.remove(&call).and_then(|slot| slot.fill(answer)));
        }
    }

    fn unlock(mut self) {
        let State { engine, alarm_set_for, .. } = &mut *self.state;
        let due = if engine.is_closed() { Time::default() } else { engine.next_deadline() };
        let ring = alarm_set_for.is_some_and(|set_for| due < set_for);
        if ring {
            *alarm_set_for = Some(due);
        }
        drop(self.state);
        if ring {
            self.shared.alarm.notify_one();
        }
        self.wakers.into_iter().for_each(Waker::wake);
    }
}

impl Driver for Local {
    fn start(&self, command: Command, Options { label, .. }: Options, waker: &Waker) -> Started {
        // Whoever did one plain operation on a tag is likely to do another.
        let plain_tag = command.plain_tag().cloned();
        let mut session = self.0.lock();
        if command.needs_clock()
            && let Err(error) = self.start_timer_thread(&mut session.state)
        {
            return Started::Done(Err(error));
        }
        let started = match session.apply(label, command) {
            (_, Some(reply)) => Started::Done(reply),
            (id, None) => {
                let slot = Slot::new(waker.clone());
                session.state.slots.insert(id, Arc::clone(&slot));
                Started::Pending(Pending { id, slot })
            }
        };
        if let Some(tag) = &plain_tag {
            session.state.engine.lend(tag);
        }
        session.unlock();
        started
    }

    fn abandon(&self, Pending { id, slot }: &Pending) {
        let mut session = self.0.lock();
        // Time passes first, and may yet serve the call, so its slot must stay until afterwards.
        session.apply(None, Command::Cancel(*id));
        session.state.slots.remove(id);
        if let Some(Ok(unseen)) = slot.take() {
            session.apply(None, Command::Undo(unseen.into()));
        }
        session.unlock();
    }

    fn post(&self, command: Command) {
        let mut session = self.0.lock();
        if command.needs_clock() {
            // Without the thread, time still passes with every later command.
            _ = self.start_timer_thread(&mut session.state);
        }
        session.apply(None, command);
        session.unlock();
    }

    fn limits(&self) -> Limits {
        lock(&self.0.state).engine.limits().clone()
    }

    fn now(&self) -> Instant {
        sync::now()
    }

    fn unique_id(&self) -> String {
        self.0.lock().next_id().number.to_string()
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.post(Command::Close);
    }
}
