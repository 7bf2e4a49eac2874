//! What a space does with its clients' requests: each is applied once, and its reply is kept until
//! it is acknowledged.

use std::sync::Weak;

use tuplespace_core::engine::{
    CallId, Caller, ClientId, Command, Engine, Grip, Reply, Room, Time, weight,
};
use tuplespace_core::limits::MAX_CLIENT_BYTES;
use tuplespace_core::wire::{Action, Outgoing, Request};
use tuplespace_core::{Error, Limit, Result, Text};

use super::Space;
use super::input::{Output, Peer, shortened};
use super::probe::Requester;
use super::session::Call;
use crate::planted::Bug;

/// How many replies a client may leave unacknowledged, beside its blocked calls.
const MAX_REPLIES: usize = if cfg!(test) { 100 } else { 500_000 };

/// With this much on its way to a client, a cancellation may be long in coming, so even a take that
/// matches at once is only offered.
const BACKLOG_BYTES: u64 = 1 << 20;

/// Once a client's requests have brought this much, the rest wait until it has read that.
const TURN_BYTES: u64 = 16 << 20;

/// What an open watch or lease counts for, beyond the request that opened it.
const HELD_BYTES: u64 = 256;

fn tuple_bytes(answer: &Result<Reply>) -> u64 {
    match answer {
        Ok(Reply::Fired(fired)) => fired.matches.iter().map(|each| weight(&each.tuple)).sum(),
        Ok(Reply::Events(events)) => events.iter().map(|event| weight(event.tuple())).sum(),
        _ => 0,
    }
}

/// What the call took is gone for good.
fn let_go(engine: &mut Engine, call: &Call) {
    let Some(fired) = call.fired() else { return };
    for taken in fired.matches.iter().filter(|each| matches!(each.grip, Grip::Taken { .. })) {
        engine.let_go(&taken.tuple);
    }
}

/// Tells the client of a call's new state, if it is connected here. Returns the response's weight.
fn tell(outputs: &mut Vec<Output>, peer: Option<&Weak<dyn Peer>>, number: u64, call: &Call) -> u64 {
    if let Some((reply, is_offer)) = call.reply()
        && let Some(weight) = Outgoing::weight_if_brief(reply)
    {
        let Some(peer) = peer else { return weight };
        if let Some(Output::Response(to, last)) = outputs.last_mut()
            && to.ptr_eq(peer)
            && last.carry(number, is_offer, reply, weight)
        {
            return weight;
        }
    }
    let outgoing = call.to_outgoing(number);
    let weight = outgoing.weight();
    outputs.extend(peer.map(|peer| Output::Response(Weak::clone(peer), outgoing)));
    weight
}

impl Space {
    pub(super) fn advance(&mut self) {
        self.engine.advance(self.now);
        self.deliver();
    }

    /// Sends again all that the client has not acknowledged.
    pub(super) fn connect(&mut self, client: ClientId, peer: Weak<dyn Peer>) {
        let Some(session) = self.sessions.get_mut(&client) else {
            return self.outputs.push(Output::Ended(peer));
        };
        self.outputs.extend(session.peer.replace(Weak::clone(&peer)).map(Output::Moved));
        let unacknowledged = session.calls().map(|(number, call)| call.to_outgoing(number));
        self.outputs
            .extend(unacknowledged.map(|outgoing| Output::Response(Weak::clone(&peer), outgoing)));
    }

    /// Returns those that must come again before any later ones. Probes are answered only for a
    /// `requester`. Their replies are counted apart, since other replicas never see them.
    pub(super) fn requests(
        &mut self,
        client: ClientId,
        requests: Vec<Request>,
        requester: Option<&Requester>,
    ) -> Vec<Request> {
        let (mut deferred, mut kept_bytes, mut probed_bytes) = (Vec::new(), 0, 0);
        for request in requests {
            let is_probe = request.is_probe();
            if !self.sessions.contains_key(&client) {
                break;
            } else if kept_bytes > TURN_BYTES || is_probe && probed_bytes > TURN_BYTES {
                deferred.push(request);
            } else if !is_probe {
                kept_bytes += self.request(client, request);
            } else if let Some(response) =
                requester.and_then(|requester| self.probe(client, request, requester))
            {
                probed_bytes += response.weight();
                self.send(client, response);
            }
        }
        deferred
    }

    /// Returns the weight of the tuples in its reply.
    fn request(
        &mut self,
        client: ClientId,
        Request { number, action, weight, room }: Request,
    ) -> u64 {
        let Some(session) = self.sessions.get_mut(&client) else { return 0 };
        // A repeat has its reply on the way, since resuming sent all of them again. But one that was
        // refused unread may have been a probe, whose reply is not kept.
        if number <= session.last_number && !Bug::ForgetsRetries.is_planted() {
            if let (Err(refusal), false) = (action, session.calls.contains_key(&number)) {
                self.send(client, Outgoing::probed(number, Err(refusal)));
            }
            return 0;
        }
        session.last_number = number;
        if let Ok(Action::Call { command: Command::Unwatch(id) | Command::EndLease(id), .. }) =
            &action
        {
            session.let_go(id.number);
        }
        // Even refusals take memory, so a client that never acknowledges them must go.
        let must_go =
            session.calls.len().saturating_sub(self.engine.limits().waiters) > MAX_REPLIES;
        let id = CallId { client, number };
        let answer = match if must_go { Ok(Action::Goodbye) } else { action } {
            Ok(Action::Goodbye) => {
                self.end(&[client]);
                if self.engine.rules().format > 1 {
                    self.advance();
                }
                return 0;
            }
            Ok(Action::Call { label, command }) => self.call(id, label, command, room),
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
        self.record(id, call, weight);
        self.has_served = true;
        // A claim that is held for no time is over before the next request.
        self.advance();
        bytes
    }

    fn call(
        &mut self,
        id: CallId,
        label: Option<Text>,
        command: Command,
        room: Room,
    ) -> Option<Result<Reply>> {
        self.operations += 1;
        let session = &self.sessions[&id.client];
        if session.is_evicted && !command.only_ends() {
            return Some(Err(Error::LeaseLost));
        }
        // The machine has seen to it.
        if matches!(command, Command::Evict(_)) {
            return Some(Ok(Reply::Done));
        }
        if session.weight > MAX_CLIENT_BYTES && !self.is_exempt(&command, session.weight) {
            return Some(Err(Limit::ClientBytes.into()));
        }
        let label = Some(label.map_or_else(|| session.label.clone(), |label| shortened(&label)));
        self.engine.apply_within(room, self.now, Caller { id, label }, command)
    }

    /// Whether a client that is past its limit, with this `weight`, may still do this. What keeps or
    /// ends something that it holds is not refused.
    fn is_exempt(&self, command: &Command, weight: u64) -> bool {
        match command {
            Command::Run { .. } | Command::Plain(_) if command.only_completes() => true,
            _ if command.is_owed() => {
                self.engine.rules().format > 1 && weight <= 2 * MAX_CLIENT_BYTES
            }
            _ => command.only_ends(),
        }
    }

    pub(super) fn acknowledge(&mut self, client: ClientId, numbers: &[u64]) {
        let Some(session) = self.sessions.get_mut(&client) else { return };
        let others = self.kept - session.kept;
        for &number in numbers {
            if session.is_answered(number)
                && let Some(call) = session.forget(number)
            {
                let_go(&mut self.engine, &call);
            }
        }
        session.trim();
        self.kept = others + session.kept;
    }

    fn abandon(&mut self, id: CallId) {
        let Some(call) = self.forget(id) else { return };
        self.sessions.entry(id.client).and_modify(|session| session.let_go(id.number));
        if call.fired().is_some_and(|fired| !fired.reversible) {
            let_go(&mut self.engine, &call);
        }
        match call {
            Call::Parked => self.tell_engine(id.client, self.now, Command::Cancel(id)),
            Call::Offered(reply) | Call::Answered(Ok(reply)) => {
                self.tell_engine(id.client, self.now, Command::Undo(reply.into()))
            }
            Call::Answered(Err(_)) => {}
        }
    }

    /// Tells a client that all it holds is lost, and keeps that from others until it has let go.
    pub(super) fn evict(&mut self, client: ClientId) {
        let Some(session) = self.sessions.get_mut(&client) else { return };
        session.is_evicted = true;
        self.engine.interrupt(client);
        self.deliver();
    }

    /// Ends sessions. A reply that its client may have got stands, and an offer goes back.
    pub(super) fn end(&mut self, clients: &[ClientId]) {
        let clients = Vec::from_iter(
            clients.iter().copied().filter(|client| self.sessions.contains_key(client)),
        );
        // First all their waiters, before time or any one's leaving can grant another something.
        for &client in &clients {
            for id in self.calls_of(client, |call| matches!(call, Call::Parked)) {
                self.tell_engine(client, Time::default(), Command::Cancel(id));
            }
        }
        for &client in &clients {
            for id in self.calls_of(client, |call| matches!(call, Call::Offered(_))) {
                self.abandon(id);
            }
            self.tell_engine(client, self.now, Command::Disconnect);
            let Some(session) = self.sessions.remove(&client) else { continue };
            session.calls().for_each(|(_, call)| let_go(&mut self.engine, call));
            self.kept = self.kept - session.kept;
            self.outputs.extend(session.peer.map(Output::Ended));
            self.ended.push(client);
        }
        self.deliver();
    }

    fn calls_of(&self, client: ClientId, wanted: fn(&Call) -> bool) -> Vec<CallId> {
        let calls = self.sessions[&client].calls().filter(|(_, call)| wanted(call));
        calls.map(|(number, _)| CallId { client, number }).collect()
    }

    fn tell_engine(&mut self, client: ClientId, now: Time, command: Command) {
        self.engine.apply(now, Caller { id: CallId { client, number: 0 }, label: None }, command);
    }

    fn deliver(&mut self) {
        if !self.engine.has_answers() {
            return;
        }
        for (id, answer) in Vec::from_iter(self.engine.answers()) {
            self.record(id, Call::offering(answer), 0);
        }
    }

    /// Remembers the call's new state, and tells its client.
    fn record(&mut self, CallId { client, number }: CallId, call: Call, extra_weight: u64) {
        let Some(session) = self.sessions.get_mut(&client) else { return };
        let others = self.kept - session.kept;
        let weight = tell(&mut self.outputs, session.peer.as_ref(), number, &call);
        session.record(number, call, weight + extra_weight);
        self.kept = others + session.kept;
    }

    fn forget(&mut self, id: CallId) -> Option<Call> {
        let session = self.sessions.get_mut(&id.client)?;
        let others = self.kept - session.kept;
        let call = session.forget(id.number);
        self.kept = others + session.kept;
        call
    }

    fn send(&mut self, client: ClientId, outgoing: Outgoing) {
        let peer = self.sessions.get(&client).and_then(|session| session.peer.clone());
        self.outputs.extend(peer.map(|peer| Output::Response(peer, outgoing)));
    }
}
