//! Where connections meet the state machine.
//!
//! [`Hub::submit`] is the only way in, and the only place that reads the clock. So this is where a
//! log would go: between giving an input its time and applying it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use tokio::sync::Notify;
use tuplespace::internal::{ClientId, Farewell, Input, Machine, Output, Time, Welcome};
use tuplespace::{Limits, Result};

use crate::outbox::Outbox;

pub(crate) struct Hub {
    core: Mutex<Core>,
    epoch: Instant,
    alarm: Notify,
}

struct Core {
    machine: Machine,
    /// Each session's present connection.
    routes: HashMap<ClientId, Arc<Outbox>>,
    alarm_set_for: Time,
}

impl Hub {
    pub(crate) fn new(limits: Limits) -> Self {
        // A node in memory forgets its fences when it stops. Starting from the microseconds on the
        // wall clock keeps them rising, unless that clock is set back.
        let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
        let core = Core {
            machine: Machine::new(limits, micros as u64),
            routes: HashMap::new(),
            alarm_set_for: Time::NEVER,
        };
        Self { core: Mutex::new(core), epoch: Instant::now(), alarm: Notify::new() }
    }

    fn core(&self) -> MutexGuard<'_, Core> {
        self.core.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn now(&self) -> Time {
        Time::default().plus(self.epoch.elapsed())
    }

    /// Applies an input that came `via` a connection, and routes what comes of it. Returns the
    /// greeting if it was a hello.
    pub(crate) fn submit(
        &self,
        input: Input,
        via: Option<&Arc<Outbox>>,
    ) -> Option<Result<(ClientId, Welcome)>> {
        let Core { machine, routes, alarm_set_for } = &mut *self.core();
        let mut greeting = None;
        for output in machine.apply(self.now(), input) {
            match output {
                Output::Greeting(answer) => {
                    if let (Ok((client, _)), Some(outbox)) = (&answer, via)
                        && let Some(older) = routes.insert(*client, Arc::clone(outbox))
                    {
                        Farewell::Reconnect.close(&older.connection, "the session has moved");
                    }
                    greeting = Some(answer);
                }
                Output::Response(client, response) => {
                    if let Some(outbox) = routes.get(&client) {
                        outbox.push(response);
                    }
                }
                Output::Ended(client) => {
                    tracing::debug!(session = client.0, "session ended");
                    if let Some(outbox) = routes.remove(&client) {
                        Farewell::SessionEnded.close(&outbox.connection, "the session has ended");
                    }
                }
            }
        }
        if machine.next_deadline() < *alarm_set_for {
            *alarm_set_for = machine.next_deadline();
            self.alarm.notify_one();
        }
        greeting
    }

    /// The connection is gone. Its session lives on until its lease ends.
    pub(crate) fn disconnect(&self, client: ClientId, outbox: &Arc<Outbox>) {
        let routes = &mut self.core().routes;
        if routes.get(&client).is_some_and(|present| Arc::ptr_eq(present, outbox)) {
            routes.remove(&client);
        }
    }

    /// Lets time pass whenever something is due.
    pub(crate) async fn keep_time(&self) {
        loop {
            let due = {
                let mut core = self.core();
                core.alarm_set_for = core.machine.next_deadline();
                core.alarm_set_for
            };
            _ = tokio::time::timeout(due.since(self.now()), self.alarm.notified()).await;
            self.submit(Input::Tick, None);
        }
    }
}
