//! Applying a batch to the machine, and routing what comes of it to the clients' connections.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use tuplespace_core::engine::{ClientId, Time};
use tuplespace_quic::CloseCode;

use super::batch::Submission;
use super::outbox::Outbox;
use crate::machine::{Input, Machine, Output, Requester};

/// It lasts for as long as this node leads, as the connections do.
pub(super) struct Router {
    /// Each session's latest connection.
    outboxes: HashMap<ClientId, Weak<Outbox>>,
    /// Their writers are woken after a batch, so that all its responses go out in one write.
    filled: Vec<Arc<Outbox>>,
    node_started: Instant,
}

impl Router {
    pub(super) fn new(node_started: Instant) -> Self {
        Self { outboxes: HashMap::new(), filled: Vec::new(), node_started }
    }

    /// Advances to `now`, if given, and then serves each submission in order.
    pub(super) fn apply(
        &mut self,
        machine: &mut Machine,
        now: Option<Time>,
        batch: Vec<Submission>,
    ) {
        if let Some(now) = now {
            machine.advance(now).for_each(|output| self.deliver(output));
        }
        for submission in batch {
            self.serve(machine, submission);
        }
        self.filled.drain(..).for_each(|outbox| outbox.wake());
    }

    fn serve(&mut self, machine: &mut Machine, submission: Submission) {
        match submission {
            Submission::Input(input) => {
                machine.apply(input).for_each(|output| self.deliver(output))
            }
            Submission::Hello { input, outbox, greeted } => {
                let mut outputs = machine.apply(input);
                if let Some(Output::Greeting(answer)) = outputs.next() {
                    if let Ok((client, _)) = answer {
                        self.connect(client, &outbox);
                    }
                    _ = greeted.send(answer);
                }
                outputs.for_each(|output| self.deliver(output));
            }
            Submission::Beat { input, renewed } => match machine.apply(input).next() {
                Some(ended) => self.deliver(ended),
                None => _ = renewed.send(()),
            },
            Submission::Requests { input, grant, deferred } => {
                let Input::Requests(client, requests) = input else { return };
                let requester =
                    Requester { client, grant: &grant, uptime: self.node_started.elapsed() };
                let mut rest = Vec::new();
                for output in machine.serve(&requester, requests) {
                    match output {
                        Output::Deferred(requests) => rest = requests,
                        other => self.deliver(other),
                    }
                }
                _ = deferred.send(rest);
            }
        }
    }

    fn connect(&mut self, client: ClientId, outbox: &Weak<Outbox>) {
        let older = self.outboxes.insert(client, Weak::clone(outbox));
        if let Some(older) = older.and_then(|older| older.upgrade()) {
            CloseCode::Reconnect.close(&older.connection, "the session has moved");
        }
    }

    fn deliver(&mut self, output: Output) {
        match output {
            // These go to whoever submitted the input.
            Output::Greeting(_) | Output::Deferred(_) => {}
            Output::Response(client, response) => {
                let outbox = self.outboxes.get(&client).and_then(Weak::upgrade);
                self.filled.extend(outbox.filter(|outbox| outbox.push(response)));
            }
            Output::Ended(client) => {
                tracing::debug!(session = client.0, "session ended");
                if let Some(outbox) =
                    self.outboxes.remove(&client).and_then(|outbox| outbox.upgrade())
                {
                    CloseCode::SessionEnded.close(&outbox.connection, "the session has ended");
                }
            }
        }
    }
}
