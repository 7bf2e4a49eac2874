//! A client's open calls, and the order in which their requests go out.

mod endings;
mod replies;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use itertools::Itertools;
use tuplespace_core::engine::{CallId, ClientId, Command, Effect, Reply};
use tuplespace_core::wire::{Action, Features, MAX_REQUEST_FRAME, Regexes, Welcome};

use super::lead::Lead;
use super::spares::{Frame, Spares};
use crate::space::driver::{Options, Pending, Slot};
use crate::{Error, Limit, Limits, Result, Text, Tuple};

/// With this many replies or bytes to acknowledge, a beat goes out before it is due.
const MANY_ACKS: usize = 1024;
const MANY_ACK_BYTES: usize = 1 << 20;

/// About the most that one write carries.
pub(super) const BATCH_BYTES: usize = 256 << 10;

pub(super) struct Calls {
    client: ClientId,
    limits: Limits,
    /// Those of the node that it greeted last.
    features: Features,
    open: HashMap<u64, Call>,
    last_number: u64,
    /// The requests that the present connection is yet to carry, in order. Some may have ended since.
    unwritten: VecDeque<u64>,
    /// The latest request that has had a response.
    last_heard: u64,
    /// How many calls wait in the space.
    parked: usize,
    /// The requests up to this may have reached a node.
    ever_written: u64,
    /// What the calls up to this made has ended with an earlier session.
    lost: u64,
    /// By this client's clock, which gives up a little before the node's. `None` between sessions.
    lease_end: Option<Instant>,
    closed: bool,
    keeps_probes: bool,
    acks: Vec<u64>,
    ack_bytes: usize,
    /// Offers that their callers have, to be confirmed with the next request or beat.
    unconfirmed: Vec<u64>,
    /// The first tuples of the reply that is arriving.
    pages: Vec<Tuple>,
    /// When to give up on which call. One that ends without a reply stays here until then.
    deadlines: BTreeSet<(Instant, u64)>,
    /// What to post before the goodbye, by ticket.
    pub deferred: BTreeMap<u64, Command>,
    /// Who waits for the session to end.
    closers: Vec<Waker>,
    wakers: Vec<Waker>,
    regexes: Regexes,
    spares: Spares,
    pub lead: Lead,
}

struct Call {
    frame: Frame,
    purpose: Purpose,
}

enum Purpose {
    Caller {
        slot: Arc<Slot>,
        effect: Effect,
        needs_lease: bool,
        is_probe: bool,
        /// Whether an offer goes to the caller as it is. Once answered, whether that has happened.
        is_unconfirmed: bool,
        stage: Stage,
        deadline: Option<Instant>,
    },
    /// Nobody wants the reply.
    Silent,
    /// Nor this one's, but it may give tuples back.
    Deferred,
    /// Once this is answered, the call of that number gets what it was offered.
    Confirm(u64, Box<Reply>),
    /// The call of that number has had its offer, which can be acknowledged once this is answered.
    LateConfirm(u64),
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
    /// `features` are assumed until a node has named its own.
    pub(super) fn new(client: ClientId, features: Features) -> Self {
        Self {
            client,
            limits: Limits::default(),
            features,
            open: HashMap::default(),
            last_number: 0,
            unwritten: VecDeque::new(),
            last_heard: 0,
            parked: 0,
            ever_written: 0,
            lost: 0,
            lease_end: None,
            closed: false,
            keeps_probes: true,
            acks: Vec::new(),
            ack_bytes: 0,
            unconfirmed: Vec::new(),
            pages: Vec::new(),
            deadlines: BTreeSet::new(),
            deferred: BTreeMap::new(),
            closers: Vec::new(),
            wakers: Vec::new(),
            regexes: Regexes::default(),
            spares: Spares::default(),
            lead: Lead::default(),
        }
    }

    /// They hold until a node has named its own.
    pub(super) fn assume_limits(&mut self, limits: &Limits) {
        if !self.has_session() {
            self.limits = limits.clone();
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
        self.closed || !self.unwritten.is_empty()
    }

    /// How many of the latest requests have had no response.
    pub(super) fn unheard(&self) -> u64 {
        self.last_number.saturating_sub(self.last_heard)
    }

    pub(super) fn has_parked(&self) -> bool {
        self.parked > 0
    }

    /// The slot of a call whose caller waits for the node alone, and not for other parties.
    pub(super) fn awaiting_node(&self, number: u64) -> Option<&Slot> {
        match &self.open.get(&number)?.purpose {
            Purpose::Caller { slot, stage: Stage::Asked | Stage::Confirming, .. } => Some(slot),
            _ => None,
        }
    }

    pub(super) fn last_number(&self) -> u64 {
        self.last_number
    }

    pub(super) fn has_many_acks(&self) -> bool {
        self.acks.len() >= MANY_ACKS || self.ack_bytes >= MANY_ACK_BYTES && !self.acks.is_empty()
    }

    pub(super) fn take_wakers(&mut self) -> Vec<Waker> {
        mem::take(&mut self.wakers)
    }

    pub(super) fn start(
        &mut self,
        command: Command,
        options: Options,
        waker: &Waker,
    ) -> Result<Pending> {
        if self.closed {
            return Err(Error::Closed);
        }
        let oldest_need = command.needs().iter().map(|held| held.call().number).min();
        let (effect, is_probe) = (command.effect(), command.is_probe());
        let is_unconfirmed = options.is_unconfirmed && !command.may_take();
        let frame = self.encode(options.label, command)?;
        if oldest_need.is_some_and(|number| number <= self.lost) {
            return Err(Error::LeaseLost);
        }
        let slot = self.spares.slot(waker);
        let purpose = Purpose::Caller {
            slot: Arc::clone(&slot),
            effect,
            needs_lease: oldest_need.is_some(),
            is_probe,
            is_unconfirmed,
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
    fn encode(&mut self, label: Option<&Text>, command: Command) -> Result<Vec<u8>> {
        self.confirm_late();
        // Before encoding, which would follow a tuple however deep or large it is.
        command.validate(&self.limits, self.client)?;
        let command = self.features.command(command)?;
        let frame = self.next_frame(&Action::Call { label: label.cloned(), command });
        if frame.len() - 4 > MAX_REQUEST_FRAME {
            return Err(Limit::RequestBytes.into());
        }
        Ok(frame)
    }

    fn push(&mut self, action: &Action, purpose: Purpose) {
        let frame = self.next_frame(action);
        self.enqueue(frame, purpose);
    }

    fn next_frame(&mut self, action: &Action) -> Vec<u8> {
        let mut frame = self.spares.frame();
        action.write_frame(self.last_number + 1, &mut frame);
        frame
    }

    /// Sent by itself, a confirmation would cost a commit, and hold up the release that follows it.
    fn confirm_late(&mut self) {
        while let Some(number) = self.unconfirmed.pop() {
            self.push(&Action::Confirm(number), Purpose::LateConfirm(number));
        }
    }

    /// `frame` must carry the next number.
    fn enqueue(&mut self, frame: Vec<u8>, purpose: Purpose) {
        self.last_number += 1;
        self.open.insert(self.last_number, Call { frame: frame.into(), purpose });
        self.unwritten.push_back(self.last_number);
    }

    fn forget(&mut self, number: u64) {
        if let Some(call) = self.open.remove(&number) {
            self.spares.keep_frame(call.frame);
        }
    }

    /// The numbers of the open calls that are above `number`, in order.
    fn open_after(&self, number: u64) -> VecDeque<u64> {
        self.open.keys().copied().filter(|open| *open > number).sorted_unstable().collect()
    }

    /// The node has accepted a hello, and will send again every reply that it still keeps.
    pub(super) fn connected(&mut self, welcome: Welcome, keeps_probes: bool, lease_end: Instant) {
        (self.keeps_probes, self.features) = (keeps_probes, welcome.features);
        (self.unwritten, self.limits) = (self.open_after(welcome.last_number), welcome.limits);
        self.pages.clear();
        self.lease_end = Some(lease_end);
    }

    pub(super) fn renewed(&mut self, lease_end: Instant) {
        self.lease_end = Some(lease_end);
    }

    /// The next requests. Once the lease is over it holds them back, so that they can still be called
    /// not applied.
    pub(super) fn next_batch(&mut self) -> Bytes {
        if self.unwritten.is_empty() || self.lease_end.is_none_or(|end| end <= Instant::now()) {
            return Bytes::new();
        }
        self.lead.sent();
        let mut batch = Vec::with_capacity(BATCH_BYTES.min(64 * self.unwritten.len()));
        while batch.len() < BATCH_BYTES
            && let Some(number) = self.unwritten.pop_front()
        {
            match self.open.get(&number).map(|call| &call.frame) {
                None => continue,
                Some(Frame::Small(frame)) => batch.extend_from_slice(frame),
                Some(Frame::Large(frame)) if batch.is_empty() => {
                    self.ever_written = self.ever_written.max(number);
                    return frame.clone();
                }
                Some(Frame::Large(_)) => {
                    self.unwritten.push_front(number);
                    break;
                }
            }
            self.ever_written = self.ever_written.max(number);
        }
        batch.into()
    }
}
