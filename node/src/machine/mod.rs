//! The state machine of a node: named spaces, and the sessions of their clients.
//!
//! Like the engine inside it, it has no I/O or clock. All that changes it is an [`Input`] and a time,
//! which is what a node's log carries.

mod input;
mod probe;
mod session;
mod snapshot;
mod spaces;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;
use std::{env, fmt};

use tuplespace_core::engine::{CallId, Caller, ClientId, Command, Guard, Reply, Time, weight};
use tuplespace_core::limits::MAX_CLIENT_BYTES;
use tuplespace_core::wire::{Action, Beat, Request, Welcome};
use tuplespace_core::{Error, Limit, Limits, Result, Text};

use self::input::{Admitted, shortened};
pub(crate) use self::input::{Input, Output};
pub(crate) use self::probe::{Requester, Stats};
pub(crate) use self::session::{Call, Session};
pub(crate) use self::snapshot::{Freezing, Snapshot};
use self::spaces::Spaces;

/// How many replies a client may leave unacknowledged, beside its blocked calls.
const MAX_REPLIES: usize = if cfg!(test) { 100 } else { 500_000 };

const MAX_SESSIONS: usize = 100_000;

/// With this much on its way to a client, a cancellation may be long in coming, so even a take that
/// matches at once is only offered.
const BACKLOG_BYTES: u64 = 1 << 20;

/// Once a client's requests have brought this much, the rest wait until it has read that.
const TURN_BYTES: u64 = 16 << 20;

/// What an open watch or lease counts for, beyond the request that opened it.
const HELD_BYTES: u64 = 256;

/// A machine's time, and when it next has something to do.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Times {
    pub now: Time,
    pub next_deadline: Time,
}

/// A node's whole state.
pub(crate) struct Machine {
    now: Time,
    spaces: Spaces,
    sessions: BTreeMap<ClientId, Session>,
    keys: BTreeMap<(Text, u128), ClientId>,
    expiries: BTreeSet<(Time, ClientId)>,
    last_client: u64,
    outputs: Vec<Output>,
    /// For monitoring, and no part of the state.
    operations: u64,
}

fn tuple_bytes(answer: &Result<Reply>) -> u64 {
    match answer {
        Ok(Reply::Fired(fired)) => fired.matches.iter().map(|each| weight(&each.tuple)).sum(),
        Ok(Reply::Events(events)) => events.iter().map(|event| weight(event.tuple())).sum(),
        _ => 0,
    }
}

/// A bug that the fault harness must catch. Only its own builds can turn it on.
fn forgets_retries() -> bool {
    static PLANTED: LazyLock<bool> = LazyLock::new(|| env::var_os("PLANTED_BUG").is_some());
    cfg!(feature = "_planted-bug") && *PLANTED
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            now: Time::default(),
            spaces: Spaces::new(Limits::default(), 0),
            sessions: BTreeMap::new(),
            keys: BTreeMap::new(),
            expiries: BTreeSet::new(),
            last_client: 0,
            outputs: Vec::new(),
            operations: 0,
        }
    }
}

impl Machine {
    pub(crate) fn times(&self) -> Times {
        Times { now: self.now, next_deadline: self.next_deadline() }
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub(crate) fn next_deadline(&self) -> Time {
        self.expiries.first().map_or(Time::NEVER, |first| first.0).min(self.spaces.next_deadline())
    }

    /// Whether it holds so little that no light input can keep it busy for long. A regex weighs more
    /// than that by itself.
    pub(crate) fn is_small(&mut self) -> bool {
        let (engines, sessions) = (self.spaces.engines(), self.sessions.values());
        engines.len() + sessions.len() <= 128
            && engines
                .map(|(_, engine)| engine.bytes())
                .chain(sessions.map(|session| session.weight))
                .sum::<u64>()
                < 1 << 20
    }

    /// Lets time pass, and returns all that came of it.
    pub(crate) fn advance(&mut self, now: Time) -> impl Iterator<Item = Output> {
        self.now = self.now.max(now);
        let expired = self.expiries.iter().take_while(|(expires, _)| *expires <= self.now);
        self.end(&Vec::from_iter(expired.map(|(_, client)| *client)));
        self.spaces.advance(self.now);
        self.deliver();
        self.outputs.drain(..)
    }

    /// Applies `input` at the present time, and returns all that came of it.
    pub(crate) fn apply(&mut self, input: Input) -> impl Iterator<Item = Output> {
        match input {
            Input::Hello(admitted) => {
                if let Err(refusal) = self.hello(*admitted) {
                    self.outputs.push(Output::Greeting(Err(refusal)));
                }
            }
            Input::Requests(client, requests) => self.requests(client, requests, None),
            Input::Beat(client, _) if !self.sessions.contains_key(&client) => {
                self.outputs.push(Output::Ended(client));
            }
            Input::Beat(client, Beat(acks)) => {
                let session = self.renew(client);
                acks.into_iter().for_each(|number| session.acknowledge(number));
            }
            Input::Settings { limits, fence_floor } => self.spaces.configure(limits, fence_floor),
        }
        self.outputs.drain(..)
    }

    /// Applies a batch whose clients are another leader's, so that nobody here wants the outputs.
    pub(crate) fn replay(&mut self, now: Time, inputs: Vec<Input>) {
        self.advance(now).for_each(drop);
        for input in inputs {
            self.apply(input).for_each(drop);
        }
    }

    /// As [`apply`](Self::apply) for [`Input::Requests`], and answers the probes too.
    pub(crate) fn serve(
        &mut self,
        requester: &Requester,
        requests: Vec<Request>,
    ) -> impl Iterator<Item = Output> {
        self.requests(requester.client, requests, Some(requester));
        self.outputs.drain(..)
    }

    /// The probes' replies are counted apart, since other replicas never see them.
    fn requests(
        &mut self,
        client: ClientId,
        requests: Vec<Request>,
        requester: Option<&Requester>,
    ) {
        let (mut deferred, mut kept_bytes, mut probed_bytes) = (Vec::new(), 0, 0);
        for request in requests {
            if !self.sessions.contains_key(&client) {
                return self.outputs.push(Output::Ended(client));
            }
            let is_probe = request.is_probe();
            if kept_bytes > TURN_BYTES || is_probe && probed_bytes > TURN_BYTES {
                deferred.push(request);
            } else if !is_probe {
                kept_bytes += self.request(client, request);
            } else if let Some(response) =
                requester.and_then(|requester| self.probe(requester, request))
            {
                probed_bytes += response.weight();
                self.outputs.push(Output::Response(client, response));
            }
        }
        self.outputs.extend((!deferred.is_empty()).then_some(Output::Deferred(deferred)));
    }

    fn hello(&mut self, Admitted { key, resume, space, lease, label }: Admitted) -> Result<()> {
        let client = match self.keys.get(&key) {
            Some(client) if self.sessions[client].space == space => *client,
            Some(_) => return Err(Error::Invalid("the session is in another space".into())),
            None if resume => return Err(Error::LeaseLost),
            None if self.sessions.len() >= MAX_SESSIONS => {
                return Err(Error::Unavailable("the node has too many sessions".into()));
            }
            None => {
                self.spaces.enter(&space)?;
                self.last_client += 1;
                let client = ClientId(self.last_client);
                self.keys.insert(key.clone(), client);
                self.sessions.insert(client, Session::new(key, space, label, lease));
                client
            }
        };
        self.renew(client);
        // Probes leave no trace, so the client must send again whatever it has no reply to.
        let welcome = Welcome { last_number: 0, limits: self.spaces.limits.clone() };
        self.outputs.push(Output::Greeting(Ok((client, welcome))));
        let unacknowledged =
            self.sessions[&client].calls().map(|(number, call)| call.to_outgoing(number));
        self.outputs.extend(unacknowledged.map(|outgoing| Output::Response(client, outgoing)));
        Ok(())
    }

    fn renew(&mut self, client: ClientId) -> &mut Session {
        let session = self.sessions.get_mut(&client).expect("the caller has found the session");
        self.expiries.remove(&(session.expires, client));
        session.expires = self.now.plus(session.lease);
        self.expiries.insert((session.expires, client));
        session
    }

    /// Returns the weight of the tuples in its reply.
    fn request(&mut self, client: ClientId, Request { number, action, weight }: Request) -> u64 {
        // A repeat has its reply on the way, since resuming sent all of them again.
        let is_new = |session: &&mut Session| number > session.last_number || forgets_retries();
        let Some(session) = self.sessions.get_mut(&client).filter(is_new) else { return 0 };
        session.last_number = number;
        if let Ok(Action::Call { command: Command::Unwatch(id) | Command::EndLease(id), .. }) =
            &action
        {
            session.let_go(id.number);
        }
        // Even refusals take memory, so a client that never acknowledges them must go.
        let must_go =
            session.calls().len().saturating_sub(self.spaces.limits.waiters) > MAX_REPLIES;
        let answer = match if must_go { Ok(Action::Goodbye) } else { action } {
            Ok(Action::Goodbye) => {
                self.end(&[client]);
                return 0;
            }
            Ok(Action::Call { label, command }) => {
                self.call(CallId { client, number }, label, command)
            }
            Ok(Action::Confirm(offer)) if session.confirm(offer) => Some(Ok(Reply::Done)),
            Ok(Action::Confirm(_)) => Some(Err(Error::Invalid("there is no such offer".into()))),
            Ok(Action::Abandon(number)) => {
                self.abandon(CallId { client, number });
                Some(Ok(Reply::Done))
            }
            Err(refusal) => Some(Err(refusal)),
        };
        let Some(session) = self.sessions.get_mut(&client) else { return 0 };
        if let Some(Ok(Reply::Opened(_))) = answer {
            session.hold(number, weight + HELD_BYTES);
        }
        let bytes = answer.as_ref().map_or(0, tuple_bytes);
        let (call, weight) = match answer {
            Some(answer) if session.weight + bytes > BACKLOG_BYTES => (Call::offering(answer), 0),
            Some(answer) => (Call::Answered(answer), 0),
            None => (Call::Parked, weight),
        };
        self.outputs.push(Output::Response(client, session.record(number, call, weight)));
        // A claim that is held for no time is over before the next request.
        self.spaces.advance(self.now);
        self.deliver();
        bytes
    }

    fn call(&mut self, id: CallId, label: Option<Text>, command: Command) -> Option<Result<Reply>> {
        self.operations += 1;
        let session = &self.sessions[&id.client];
        // What keeps or ends something that it holds is never refused for lack of room.
        let needs_room = || match &command {
            Command::Release(_)
            | Command::Extend(..)
            | Command::EndLease(_)
            | Command::Unwatch(_) => false,
            Command::Run { steps, .. } => {
                steps.len() != 1 || !matches!(steps[0].guards[..], [Guard::Complete(_)])
            }
            _ => true,
        };
        if session.weight > MAX_CLIENT_BYTES && needs_room() {
            return Some(Err(Limit::ClientBytes.into()));
        }
        let label = Some(label.map_or_else(|| session.label.clone(), |label| shortened(&label)));
        self.spaces.apply(&session.space, self.now, Caller { id, label }, command)
    }

    fn abandon(&mut self, id: CallId) {
        let Some(call) =
            self.sessions.get_mut(&id.client).and_then(|session| session.forget(id.number))
        else {
            return;
        };
        self.sessions.entry(id.client).and_modify(|session| session.let_go(id.number));
        match call {
            Call::Parked => self.tell_engine(id.client, self.now, Command::Cancel(id)),
            Call::Offered(reply) | Call::Answered(Ok(reply)) => {
                self.tell_engine(id.client, self.now, Command::Undo(reply))
            }
            Call::Answered(Err(_)) => {}
        }
    }

    /// Ends sessions. A reply that its client may have got stands, and an offer goes back.
    fn end(&mut self, clients: &[ClientId]) {
        let numbers = |session: &Session, wanted: fn(&Call) -> bool| {
            Vec::from_iter(
                session.calls().filter(|(_, call)| wanted(call)).map(|(number, _)| number),
            )
        };
        // First all their waiters, before time or any one's leaving can grant another something.
        for &client in clients {
            for number in numbers(&self.sessions[&client], |call| matches!(call, Call::Parked)) {
                self.tell_engine(
                    client,
                    Time::default(),
                    Command::Cancel(CallId { client, number }),
                );
            }
        }
        for &client in clients {
            for number in numbers(&self.sessions[&client], |call| matches!(call, Call::Offered(_)))
            {
                self.abandon(CallId { client, number });
            }
            self.tell_engine(client, self.now, Command::Disconnect);
            let Some(Session { key, space, expires, .. }) = self.sessions.remove(&client) else {
                continue;
            };
            self.keys.remove(&key);
            self.expiries.remove(&(expires, client));
            self.spaces.leave(&space);
            self.outputs.push(Output::Ended(client));
        }
        self.deliver();
    }

    fn tell_engine(&mut self, client: ClientId, now: Time, command: Command) {
        let caller = Caller { id: CallId { client, number: 0 }, label: None };
        self.spaces.apply(&self.sessions[&client].space, now, caller, command);
    }

    fn deliver(&mut self) {
        for (CallId { client, number }, answer) in self.spaces.answers.drain(..) {
            if let Some(session) = self.sessions.get_mut(&client) {
                let outgoing = session.record(number, Call::offering(answer), 0);
                self.outputs.push(Output::Response(client, outgoing));
            }
        }
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine").field("sessions", &self.sessions.len()).finish_non_exhaustive()
    }
}
