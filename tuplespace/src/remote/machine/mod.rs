//! The state machine of a node: named spaces, and the sessions of their clients.
//!
//! Like the engine inside it, it has no I/O or clock. All that changes it is an [`Input`] and a time,
//! which is what a replicated log would carry.

mod grant;
mod session;
mod spaces;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

pub use self::grant::Grant;
use self::session::{Call, Session};
use self::spaces::Spaces;
use super::transport::check_space_name;
use super::wire::{Action, Beat, Hello, Outgoing, Request, Welcome, report_weight};
use crate::engine::{CallId, Caller, ClientId, Command, Guard, Reply, Time, weight};
use crate::limits::MAX_CLIENT_BYTES;
use crate::{Error, Limit, Limits, Map, Result, Text, tuple};

/// How many replies a client may leave unacknowledged, beside its blocked calls.
const MAX_REPLIES: usize = if cfg!(test) { 100 } else { 500_000 };

const MAX_SESSIONS: usize = 100_000;

/// With this much on its way to a client, a cancellation may be long in coming, so even a take that
/// matches at once is only offered.
const BACKLOG_BYTES: u64 = 1 << 20;

/// What an open watch or lease counts for, beyond the request that opened it.
const HELD_BYTES: u64 = 256;

/// The longest label that is kept.
const MAX_LABEL: usize = 256;

/// Everything that can change a machine.
#[derive(Debug)]
pub enum Input {
    /// Opens or resumes a session, for a client at `origin`.
    #[expect(missing_docs, reason = "named for what they are")]
    Hello { hello: Hello, grant: Arc<Grant>, origin: String },
    /// A client's next request.
    Request(ClientId, Arc<Grant>, Request),
    /// Renews a lease.
    Beat(ClientId, Beat),
    /// Only lets time pass.
    Tick,
}

/// What a machine has to tell.
#[derive(Debug)]
pub enum Output {
    /// The answer to the hello that was just applied.
    Greeting(Result<(ClientId, Welcome)>),
    /// For the client's present connection. If there is none, it will be sent again on resuming.
    Response(ClientId, Outgoing),
    /// There is no such session, or no longer.
    Ended(ClientId),
}

/// A node's whole state.
pub struct Machine {
    now: Time,
    spaces: Spaces,
    sessions: BTreeMap<ClientId, Session>,
    /// By the name in the credentials and the token, so that a token is no use to anybody else.
    keys: BTreeMap<(Text, u128), ClientId>,
    expiries: BTreeSet<(Time, ClientId)>,
    last_client: u64,
    outputs: Vec<Output>,
}

pub(super) fn check_lease(lease: Duration) -> Result<()> {
    if (Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&lease) {
        return Ok(());
    }
    Err(Error::Invalid(format!("a lease must be from 100ms to 1h, not {lease:?}")))
}

fn tuple_bytes(answer: &Result<Reply>) -> u64 {
    let Ok(Reply::Fired(fired)) = answer else { return 0 };
    fired.matches.iter().map(|each| weight(&each.tuple)).sum()
}

fn shortened(label: &str) -> Text {
    label[..label.floor_char_boundary(MAX_LABEL)].into()
}

impl Machine {
    /// An empty machine, all of whose fences will be above `fence_floor`.
    pub fn new(limits: Limits, fence_floor: u64) -> Self {
        Self {
            now: Time::default(),
            spaces: Spaces::new(limits, fence_floor),
            sessions: BTreeMap::new(),
            keys: BTreeMap::new(),
            expiries: BTreeSet::new(),
            last_client: 0,
            outputs: Vec::new(),
        }
    }

    /// When a [`Input::Tick`] is next needed.
    pub fn next_deadline(&self) -> Time {
        self.expiries.first().map_or(Time::NEVER, |first| first.0).min(self.spaces.next_deadline())
    }

    /// Advances to `now`, applies `input`, and returns all that came of the two.
    pub fn apply(&mut self, now: Time, input: Input) -> impl Iterator<Item = Output> {
        self.advance(now);
        match input {
            Input::Hello { hello, grant, origin } => {
                if let Err(refusal) = self.hello(&hello, &grant, &origin) {
                    self.outputs.push(Output::Greeting(Err(refusal)));
                }
            }
            Input::Request(client, ..) | Input::Beat(client, _)
                if !self.sessions.contains_key(&client) =>
            {
                self.outputs.push(Output::Ended(client));
            }
            Input::Request(client, grant, request) => self.request(client, &grant, request),
            Input::Beat(client, Beat(acks)) => {
                let session = self.renew(client);
                acks.into_iter().for_each(|number| session.acknowledge(number));
            }
            Input::Tick => {}
        }
        self.outputs.drain(..)
    }

    fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        let expired = self.expiries.iter().take_while(|(expires, _)| *expires <= self.now);
        self.end(&Vec::from_iter(expired.map(|(_, client)| *client)));
        self.spaces.advance(self.now);
        self.deliver();
    }

    fn hello(&mut self, hello: &Hello, grant: &Grant, origin: &str) -> Result<()> {
        check_space_name(&hello.space)?;
        check_lease(hello.lease)?;
        grant.check_space(&hello.space)?;
        let key = (Text::from(&grant.name[..]), hello.token);
        let client = match self.keys.get(&key) {
            Some(client) if *self.sessions[client].space == hello.space => *client,
            Some(_) => return Err(Error::Invalid("the session is in another space".into())),
            None if hello.resume => return Err(Error::LeaseLost),
            None if self.sessions.len() >= MAX_SESSIONS => {
                return Err(Error::Unavailable("the node has too many sessions".into()));
            }
            None => {
                let space = Text::from(&hello.space[..]);
                self.spaces.enter(&space)?;
                self.last_client += 1;
                let client = ClientId(self.last_client);
                let label = shortened(&format!("{}@{origin} {}", grant.name, hello.process));
                self.keys.insert(key.clone(), client);
                self.sessions.insert(client, Session::new(key, space, label, hello.lease));
                client
            }
        };
        let last_number = self.renew(client).last_number;
        self.outputs.push(Output::Greeting(Ok((
            client,
            Welcome { last_number, limits: self.spaces.limits.clone() },
        ))));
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

    fn request(
        &mut self,
        client: ClientId,
        grant: &Grant,
        Request { number, action, weight }: Request,
    ) {
        // A repeat has its reply on the way, since resuming sent all of them again.
        let Some(session) =
            self.sessions.get_mut(&client).filter(|session| number > session.last_number)
        else {
            return;
        };
        session.last_number = number;
        if let Ok(Action::Call { command: Command::Unwatch(id) | Command::EndLease(id), .. }) =
            &action
        {
            session.let_go(id.number);
        }
        let answer = match action {
            // Even refusals take memory, so a client that never acknowledges them must go.
            _ if session.calls().len().saturating_sub(self.spaces.limits.waiters) > MAX_REPLIES => {
                return self.end(&[client]);
            }
            Ok(Action::Goodbye) => return self.end(&[client]),
            Ok(Action::Call { label, command }) => {
                self.call(CallId { client, number }, grant, label, command)
            }
            Ok(Action::Confirm(offer)) if session.confirm(offer) => Some(Ok(Reply::Done)),
            Ok(Action::Confirm(_)) => Some(Err(Error::Invalid("there is no such offer".into()))),
            Ok(Action::Abandon(number)) => {
                self.abandon(CallId { client, number });
                Some(Ok(Reply::Done))
            }
            Err(refusal) => Some(Err(refusal)),
        };
        let Some(session) = self.sessions.get_mut(&client) else { return };
        if let Some(Ok(Reply::Opened(_))) = answer {
            session.hold(number, weight + HELD_BYTES);
        }
        let (call, weight) = match answer {
            Some(answer) if session.weight() + tuple_bytes(&answer) > BACKLOG_BYTES => {
                (Call::offering(answer), 0)
            }
            Some(answer) => (Call::Answered(answer), 0),
            None => (Call::Parked, weight),
        };
        self.record(CallId { client, number }, call, weight);
        self.deliver();
    }

    fn call(
        &mut self,
        id: CallId,
        grant: &Grant,
        label: Option<Text>,
        command: Command,
    ) -> Option<Result<Reply>> {
        let session = &self.sessions[&id.client];
        let refusal = match &command {
            _ if command.writes() && !grant.may_write => {
                Err(Error::Denied(format!("the credentials {:?} may only read", grant.name)))
            }
            // What keeps or ends something that it holds is never refused for lack of room.
            Command::Release(_)
            | Command::Extend(..)
            | Command::EndLease(_)
            | Command::Unwatch(_) => Ok(()),
            Command::Run { steps, .. }
                if steps.len() == 1 && matches!(steps[0].guards[..], [Guard::Complete(_)]) =>
            {
                Ok(())
            }
            _ if session.weight() > MAX_CLIENT_BYTES => Err(Limit::ClientBytes.into()),
            _ => Ok(()),
        };
        if let Err(refusal) = grant.check_space(&session.space).and(refusal) {
            return Some(Err(refusal));
        }
        if command == Command::Status {
            return Some(Ok(self.status(id.client, grant)));
        }
        let label = Some(label.map_or_else(|| session.label.clone(), |label| shortened(&label)));
        match self.spaces.apply(&session.space, self.now, Caller { id, label }, command) {
            // A report is one frame, which must not grow past what a client accepts.
            Some(Ok(Reply::Report(report))) if report_weight(&report) > MAX_CLIENT_BYTES => {
                Some(Err(Limit::ClientBytes.into()))
            }
            other => other,
        }
    }

    fn status(&mut self, client: ClientId, grant: &Grant) -> Reply {
        let own = &self.sessions[&client].space;
        let is_visible = |space: &str| {
            **own == *space || grant.may_administer && grant.check_space(space).is_ok()
        };
        let visible = self.sessions.values().filter(|session| is_visible(&session.space));
        let counts = [
            ("uptime_seconds", self.now.since(Time::default()).as_secs()),
            ("tuple_bytes", self.spaces.limits.tuple_bytes),
            ("space_bytes", self.spaces.limits.space_bytes),
            ("open_calls", visible.map(|session| session.calls().len() as u64).sum()),
        ];
        let counts = counts.map(|(what, count)| (what, i64::try_from(count).unwrap_or(i64::MAX)));
        let node = tuple!["node", env!("CARGO_PKG_VERSION"), Map::from_iter(counts)];
        let spaces = Vec::from_iter(self.spaces.status(is_visible));
        Reply::Page { tuples: [vec![node], spaces, self.spaces.tags(own)].concat(), next: 0 }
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
        for (id, answer) in mem::take(&mut self.spaces.answers) {
            self.record(id, Call::offering(answer), 0);
        }
    }

    fn record(&mut self, id: CallId, call: Call, extra_weight: u64) {
        let outgoing = self
            .sessions
            .get_mut(&id.client)
            .map(|session| session.record(id.number, call, extra_weight));
        self.outputs.extend(outgoing.map(|outgoing| Output::Response(id.client, outgoing)));
    }
}

impl fmt::Debug for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Machine").field("sessions", &self.sessions.len()).finish_non_exhaustive()
    }
}
