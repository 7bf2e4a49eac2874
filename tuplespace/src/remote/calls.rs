//! A client's open calls, and what becomes of each when a reply comes or the lease is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use tuplespace_core::engine::{CallId, ClientId, Command, Effect, Reply};
use tuplespace_core::wire::{
    Action, Beat, Features, MAX_REQUEST_FRAME, Malformed, Response, Welcome,
};

use crate::space::driver::{Pending, Slot};
use crate::{Error, Limit, Limits, Result, Text, Tuple};

/// With this many replies or bytes to acknowledge, a beat goes out before it is due.
const MANY_ACKS: usize = 1024;
const MANY_ACK_BYTES: usize = 1 << 20;

/// About the most that one write carries.
const BATCH_BYTES: usize = 256 << 10;

pub(super) struct Calls {
    client: ClientId,
    limits: Limits,
    /// Those of the node that it greeted last.
    features: Features,
    open: BTreeMap<u64, Call>,
    last_number: u64,
    /// The requests up to this have been written to the present connection, or the node has them.
    written: u64,
    /// The requests up to this may have reached a node.
    ever_written: u64,
    /// What the calls up to this made has ended with an earlier session.
    lost: u64,
    /// By this client's clock, which gives up a little before the node's. `None` between sessions.
    lease_end: Option<Instant>,
    /// How many callers have had an answer since the last write.
    answered: u64,
    closed: bool,
    keeps_probes: bool,
    acks: Vec<u64>,
    ack_bytes: usize,
    /// The first tuples of the reply that is arriving.
    pages: Vec<Tuple>,
    /// When to give up on which call. One that ends without a reply stays here until then.
    deadlines: BTreeSet<(Instant, u64)>,
    /// What to post before the goodbye, by ticket.
    pub deferred: BTreeMap<u64, Command>,
    /// Who waits for the session to end.
    closers: Vec<Waker>,
    wakers: Vec<Waker>,
}

struct Call {
    frame: Vec<u8>,
    purpose: Purpose,
}

enum Purpose {
    Caller {
        slot: Arc<Slot>,
        effect: Effect,
        needs_lease: bool,
        is_probe: bool,
        stage: Stage,
        deadline: Option<Instant>,
    },
    /// Nobody wants the reply.
    Silent,
    /// Nor this one's, but it may give tuples back.
    Deferred,
    /// Once this is answered, the call of that number gets what it was offered.
    Confirm(u64, Reply),
    /// Until this is answered, the reply to the call of that number must not be acknowledged.
    Abandon(u64),
    Abandoned {
        takes: bool,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Asked,
    Parked,
    Confirming,
    /// The node keeps the reply until the caller has it, in case it must be undone.
    Answered,
}

impl Call {
    fn awaits_answer(&self) -> bool {
        matches!(self.purpose, Purpose::Caller { stage, .. } if stage != Stage::Answered)
    }
}

impl Calls {
    pub(super) fn new(client: ClientId) -> Self {
        Self {
            client,
            limits: Limits::default(),
            features: Features::NONE,
            open: BTreeMap::new(),
            last_number: 0,
            written: 0,
            ever_written: 0,
            lost: 0,
            lease_end: None,
            answered: 0,
            closed: false,
            keeps_probes: true,
            acks: Vec::new(),
            ack_bytes: 0,
            pages: Vec::new(),
            deadlines: BTreeSet::new(),
            deferred: BTreeMap::new(),
            closers: Vec::new(),
            wakers: Vec::new(),
        }
    }

    pub(super) fn limits(&self) -> &Limits {
        &self.limits
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(super) fn lease_end(&self) -> Option<Instant> {
        self.lease_end
    }

    pub(super) fn has_session(&self) -> bool {
        self.lease_end.is_some()
    }

    /// Whether a tuple could be lost if the node never heard of a cancellation.
    pub(super) fn owes_tuples(&self) -> bool {
        self.open.values().any(|call| {
            matches!(call.purpose, Purpose::Abandoned { takes: true } | Purpose::Deferred)
        })
    }

    pub(super) fn has_work(&self) -> bool {
        self.closed || self.open.last_key_value().is_some_and(|(number, _)| *number > self.written)
    }

    /// How many requests are yet to be written, if there are some and more are likely to follow.
    pub(super) fn awaits_more(&self) -> Option<u64> {
        Some(self.last_number.saturating_sub(self.written))
            .filter(|unwritten| (1..self.answered).contains(unwritten))
    }

    pub(super) fn has_many_acks(&self) -> bool {
        self.acks.len() >= MANY_ACKS || self.ack_bytes >= MANY_ACK_BYTES && !self.acks.is_empty()
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        mem::take(&mut self.wakers)
    }

    pub(super) fn start(
        &mut self,
        label: Option<&Text>,
        command: Command,
        waker: &Waker,
    ) -> Result<Pending> {
        if self.closed {
            return Err(Error::Closed);
        }
        let oldest_need = command.needs().map(|held| held.call().number).min();
        let (effect, is_probe) = (command.effect(), command.is_probe());
        let frame = self.encode(label, command)?;
        if oldest_need.is_some_and(|number| number <= self.lost) {
            return Err(Error::LeaseLost);
        }
        let slot = Slot::new(waker.clone());
        let purpose = Purpose::Caller {
            slot: Arc::clone(&slot),
            effect,
            needs_lease: oldest_need.is_some(),
            is_probe,
            stage: Stage::Asked,
            deadline: None,
        };
        self.enqueue(frame, purpose);
        Ok(Pending { id: CallId { client: self.client, number: self.last_number }, slot })
    }

    /// What a destructor ends has ended anyway if there is no session.
    pub(super) fn post(&mut self, command: Command) {
        let is_step = matches!(command, Command::Run { .. });
        if !self.has_session() || self.closed {
            return;
        }
        let purpose = if is_step { Purpose::Deferred } else { Purpose::Silent };
        if let Ok(frame) = self.encode(None, command) {
            self.enqueue(frame, purpose);
        }
    }

    /// The next request's frame, unless the node would refuse it in any state.
    fn encode(&self, label: Option<&Text>, command: Command) -> Result<Vec<u8>> {
        // Before encoding, which would follow a tuple however deep or large it is.
        command.validate(&self.limits, self.client)?;
        let command = self.features.command(command)?;
        let frame = Action::Call { label: label.cloned(), command }.to_frame(self.last_number + 1);
        if frame.len() - 4 > MAX_REQUEST_FRAME {
            return Err(Limit::RequestBytes.into());
        }
        Ok(frame)
    }

    /// Returns whether it is the earliest.
    pub(super) fn set_deadline(&mut self, number: u64, at: Instant) -> bool {
        if let Some(Call { purpose: Purpose::Caller { deadline, .. }, .. }) =
            self.open.get_mut(&number)
        {
            *deadline = Some(at);
            self.deadlines.insert((at, number));
        }
        self.deadlines.first() == Some(&(at, number))
    }

    /// Gives up on the calls that are overdue, and returns when the next will be.
    pub(super) fn expire(&mut self, now: Instant) -> Option<Instant> {
        while self.deadlines.first()?.0 <= now {
            let (_, number) = self.deadlines.pop_first()?;
            if self.open.get(&number).is_some_and(Call::awaits_answer) {
                self.give_up(number, Error::Timeout, "no reply came in time");
            }
        }
        self.deadlines.first().map(|first| first.0)
    }

    /// Ends a call with `error`, or with an unknown outcome for that `reason` if it may have happened.
    fn give_up(&mut self, number: u64, error: Error, reason: &str) {
        let Purpose::Caller { slot, effect, stage, .. } = &self.open[&number].purpose else {
            return;
        };
        let is_in_doubt = self.may_have_happened(number, *effect, *stage);
        let error = if is_in_doubt { Error::OutcomeUnknown(reason.into()) } else { error };
        self.wakers.extend(slot.fill(Err(error)));
        self.abandon(number);
    }

    pub(super) fn poll_session_end(&mut self, waker: &Waker) -> Poll<()> {
        if !self.has_session() {
            return Poll::Ready(());
        }
        if !self.closers.iter().any(|closer| closer.will_wake(waker)) {
            self.closers.push(waker.clone());
        }
        Poll::Pending
    }

    fn push(&mut self, action: &Action, purpose: Purpose) {
        self.enqueue(action.to_frame(self.last_number + 1), purpose);
    }

    /// `frame` must carry the next number.
    fn enqueue(&mut self, frame: Vec<u8>, purpose: Purpose) {
        self.last_number += 1;
        self.open.insert(self.last_number, Call { frame, purpose });
    }

    pub(super) fn collected(&mut self, number: u64) {
        if let Some(Call { purpose: Purpose::Caller { .. }, .. }) = self.open.get(&number) {
            self.acknowledge(number);
        }
    }

    fn acknowledge(&mut self, number: u64) {
        self.open.remove(&number);
        self.acks.push(number);
    }

    pub(super) fn abandon(&mut self, number: u64) {
        let Some(Call { purpose: purpose @ Purpose::Caller { .. }, .. }) =
            self.open.get_mut(&number)
        else {
            return;
        };
        *purpose = Purpose::Abandoned {
            takes: matches!(purpose, Purpose::Caller { effect: Effect::Takes, stage, .. } if *stage != Stage::Parked),
        };
        if number > self.ever_written {
            self.open.remove(&number);
        } else {
            self.push(&Action::Abandon(number), Purpose::Abandon(number));
        }
    }

    /// Ends every call, gives back what they had won, and says goodbye.
    pub(super) fn close(&mut self) {
        if self.closed {
            return;
        }
        for number in Vec::from_iter(self.open.keys().copied()) {
            let Purpose::Caller { slot, effect, stage, .. } = &self.open[&number].purpose else {
                continue;
            };
            // An answer stays for its caller to collect, unless dropping it would lose tuples.
            if *stage == Stage::Answered && (*effect != Effect::Takes || slot.take().is_none()) {
                continue;
            }
            self.give_up(number, Error::Closed, "the handle was closed");
        }
        mem::take(&mut self.deferred).into_values().for_each(|command| self.post(command));
        self.closed = true;
        self.push(&Action::Goodbye, Purpose::Silent);
    }

    /// The node has accepted a hello, and will send again every reply that it still keeps.
    pub(super) fn connected(&mut self, welcome: Welcome, keeps_probes: bool, lease_end: Instant) {
        (self.keeps_probes, self.features) = (keeps_probes, welcome.features);
        (self.written, self.limits) = (welcome.last_number, welcome.limits);
        self.pages.clear();
        self.lease_end = Some(lease_end);
    }

    pub(super) fn renewed(&mut self, lease_end: Instant) {
        self.lease_end = Some(lease_end);
    }

    /// Appends the next requests. Once the lease is over it holds them back, so that they can still
    /// be called not applied.
    pub(super) fn write_requests(&mut self, out: &mut Vec<u8>) {
        if self.lease_end.is_none_or(|end| end <= Instant::now()) {
            return;
        }
        for (number, call) in self.open.range(self.written.saturating_add(1)..) {
            if out.len() >= BATCH_BYTES {
                break;
            }
            out.extend_from_slice(&call.frame);
            self.answered = 0;
            self.written = *number;
        }
        self.ever_written = self.ever_written.max(self.written);
    }

    pub(super) fn next_beat(&mut self) -> Beat {
        self.ack_bytes = 0;
        Beat(self.acks.split_off(self.acks.len().saturating_sub(Beat::MAX_LEN)))
    }

    pub(super) fn receive(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        self.ack_bytes += frame.len();
        match Response::decode(frame)? {
            Response::Page(tuples) => self.pages.extend(tuples),
            Response::Parked(number) => {
                if let Some(Call {
                    purpose: Purpose::Caller { stage: stage @ Stage::Asked, .. },
                    ..
                }) = self.open.get_mut(&number)
                {
                    *stage = Stage::Parked;
                }
            }
            Response::Reply { number, is_offer, answer, mut tuples } => {
                tuples.splice(..0, mem::take(&mut self.pages));
                let reply = match answer {
                    Ok(answer) => {
                        Ok(answer.into_reply(CallId { client: self.client, number }, tuples)?)
                    }
                    Err(error) => Err(error),
                };
                self.on_reply(number, is_offer, reply);
            }
        }
        Ok(())
    }

    fn on_reply(&mut self, number: u64, is_offer: bool, reply: Result<Reply>) {
        // An unknown one is a repeat, whose acknowledgement went down with a connection.
        let Some(call) = self.open.get_mut(&number) else { return self.acks.push(number) };
        match (&mut call.purpose, reply) {
            (
                Purpose::Abandoned { .. }
                | Purpose::Caller { stage: Stage::Confirming | Stage::Answered, .. },
                _,
            ) => {}
            (Purpose::Caller { stage, .. }, Ok(offered)) if is_offer => {
                *stage = Stage::Confirming;
                self.push(&Action::Confirm(number), Purpose::Confirm(number, offered));
            }
            (Purpose::Caller { .. }, reply) => self.answer(number, reply),
            (purpose, reply) => {
                match mem::replace(purpose, Purpose::Silent) {
                    Purpose::Confirm(offered_to, offered) => {
                        self.answer(offered_to, reply.map(|_| offered))
                    }
                    Purpose::Abandon(abandoned) => _ = self.open.remove(&abandoned),
                    _ => {}
                }
                self.acknowledge(number);
            }
        }
    }

    fn answer(&mut self, number: u64, reply: Result<Reply>) {
        let Some(Call {
            purpose: Purpose::Caller { slot, effect, is_probe, stage, deadline, .. },
            ..
        }) = self.open.get_mut(&number)
        else {
            return;
        };
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(*deadline, number));
        }
        let may_be_undone =
            *effect != Effect::None && matches!(reply, Ok(Reply::Fired(_) | Reply::Opened(_)));
        self.answered += 1;
        let is_kept = self.keeps_probes || !*is_probe || reply.is_err();
        *stage = Stage::Answered;
        self.wakers.extend(slot.fill(reply));
        if !is_kept {
            self.open.remove(&number);
        } else if !may_be_undone {
            self.acknowledge(number);
        }
    }

    /// Whether the call may have put or taken tuples for good.
    fn may_have_happened(&self, number: u64, effect: Effect, stage: Stage) -> bool {
        number <= self.ever_written
            && (effect == Effect::Lasting || effect == Effect::Takes && stage != Stage::Parked)
    }

    /// The session is over. Calls that never left, and need nothing of it, wait for the next.
    pub(super) fn session_ended(&mut self, cause: &Error) {
        (self.lease_end, self.lost, self.written) = (None, self.ever_written, self.ever_written);
        self.acks.clear();
        self.wakers.append(&mut self.closers);
        // An unavailable node is the cause here, but it may well have applied the call.
        let reason =
            if let Error::Unavailable(reason) = cause { reason.clone() } else { cause.to_string() };
        for (number, call) in mem::take(&mut self.open) {
            let Purpose::Caller { slot, effect, needs_lease, stage, .. } = &call.purpose else {
                continue;
            };
            let error = match cause {
                _ if *stage == Stage::Answered => continue,
                _ if number > self.ever_written && !needs_lease => {
                    self.open.insert(number, call);
                    continue;
                }
                _ if self.may_have_happened(number, *effect, *stage) => Error::OutcomeUnknown(
                    format!("the session ended before the reply came ({reason})"),
                ),
                Error::Denied(_) => cause.clone(),
                _ => Error::LeaseLost,
            };
            self.wakers.extend(slot.fill(Err(error)));
        }
    }

    /// No new session could be had for the calls that wait for one.
    pub(super) fn refuse_all(&mut self, error: &Error) {
        for call in mem::take(&mut self.open).into_values() {
            if let Purpose::Caller { slot, .. } = call.purpose {
                self.wakers.extend(slot.fill(Err(error.clone())));
            }
        }
    }
}
