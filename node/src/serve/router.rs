//! Where the state machine's outputs find their connections.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use tokio::sync::oneshot;
use tuplespace::Result;
use tuplespace_core::engine::{ClientId, Time};
use tuplespace_core::wire::{Request, Welcome};
use tuplespace_quic::CloseCode;

use crate::auth::Grant;
use crate::machine::{Input, Machine, Output, Requester};
use crate::serve::outbox::Outbox;

/// What a connection asks of the machine, and who waits for it.
pub(crate) enum Submission {
    Input(Input),
    Hello {
        input: Input,
        outbox: Weak<Outbox>,
        greeted: oneshot::Sender<Result<(ClientId, Welcome)>>,
    },
    /// `renewed` hears nothing if the session has ended.
    Beat {
        input: Input,
        renewed: oneshot::Sender<()>,
    },
    /// `deferred` gets those that are to be submitted again.
    Requests {
        input: Input,
        grant: Arc<Grant>,
        deferred: oneshot::Sender<Vec<Request>>,
    },
}

impl Submission {
    pub(crate) fn input(&self) -> &Input {
        let (Self::Input(input)
        | Self::Hello { input, .. }
        | Self::Beat { input, .. }
        | Self::Requests { input, .. }) = self;
        input
    }
}

/// A machine's time, and when it next has something to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Times {
    pub now: Time,
    pub next_deadline: Time,
}

pub(crate) struct Hub {
    pub machine: Machine,
    router: Router,
    started: Instant,
}

#[derive(Default)]
struct Router {
    /// Each session's latest connection, if that was to this node.
    outboxes: HashMap<ClientId, Weak<Outbox>>,
    /// Their writers are woken after a batch, so that all its responses go out in one write.
    filled: Vec<Arc<Outbox>>,
}

impl Hub {
    pub(crate) fn new() -> Self {
        Self { machine: Machine::default(), router: Router::default(), started: Instant::now() }
    }

    /// Forgets the machine and its sessions' connections.
    pub(crate) fn clear(&mut self) {
        (self.machine, self.router) = Default::default();
    }

    /// Advances to `now`, if given, and then serves each submission in order.
    pub(crate) fn apply(
        &mut self,
        now: Option<Time>,
        batch: impl IntoIterator<Item = Submission>,
    ) -> Times {
        if let Some(now) = now {
            self.machine.advance(now).for_each(|output| self.router.deliver(output));
        }
        batch.into_iter().for_each(|submission| self.serve(submission));
        self.router.filled.drain(..).for_each(|outbox| outbox.wake());
        Times { now: self.machine.now(), next_deadline: self.machine.next_deadline() }
    }

    fn serve(&mut self, submission: Submission) {
        let Self { machine, router, started } = self;
        match submission {
            Submission::Input(input) => machine.apply(input).for_each(|it| router.deliver(it)),
            Submission::Hello { input, outbox, greeted } => {
                let mut outputs = machine.apply(input);
                if let Some(Output::Greeting(answer)) = outputs.next() {
                    answer.iter().for_each(|(client, _)| router.connect(*client, &outbox));
                    _ = greeted.send(answer);
                }
                outputs.for_each(|output| router.deliver(output));
            }
            Submission::Beat { input, renewed } => match machine.apply(input).next() {
                Some(ended) => router.deliver(ended),
                None => _ = renewed.send(()),
            },
            Submission::Requests { input, grant, deferred } => {
                let Input::Requests(client, requests) = input else { return };
                let (requester, mut rest) =
                    (Requester { client, grant: &grant, uptime: started.elapsed() }, Vec::new());
                machine.serve(&requester, requests).for_each(|output| match output {
                    Output::Deferred(requests) => rest = requests,
                    other => router.deliver(other),
                });
                _ = deferred.send(rest);
            }
        }
    }
}

impl Router {
    fn connect(&mut self, client: ClientId, outbox: &Weak<Outbox>) {
        let older = self.outboxes.insert(client, Weak::clone(outbox));
        if let Some(older) = older.and_then(|older| older.upgrade()) {
            CloseCode::Reconnect.close(&older.connection, "the session has moved");
        }
    }

    fn deliver(&mut self, output: Output) {
        match output {
            // The input came to another node, or to this one before it restarted.
            Output::Greeting(_) | Output::Deferred(_) => {}
            Output::Response(client, response) => {
                let outbox = self.outboxes.get(&client).and_then(Weak::upgrade);
                self.filled.extend(outbox.filter(|outbox| outbox.push(response)));
            }
            Output::Ended(client) => {
                tracing::debug!(session = client.0, "session ended");
                if let Some(outbox) = self.outboxes.remove(&client).and_then(|it| it.upgrade()) {
                    CloseCode::SessionEnded.close(&outbox.connection, "the session has ended");
                }
            }
        }
    }
}
