//! What a space remembers of one client.

use std::collections::BTreeMap;
use std::ops::{Add, Sub};
use std::sync::Weak;

use foldhash::HashMap;
use tuplespace_core::engine::{Fired, Grip, Match, Reply, trim};
use tuplespace_core::wire::Outgoing;
use tuplespace_core::{Result, Text};

use super::Peer;

/// About the memory of an entry among a session's calls, whose table grows by doubling.
const CALL_BYTES: u64 = 200;

#[derive(Clone)]
pub(crate) struct Session {
    /// For the calls that bring no label of their own.
    pub label: Text,
    pub last_number: u64,
    pub calls: HashMap<u64, (Call, u64)>,
    /// The weights of its open watches and leases.
    pub held: BTreeMap<u64, u64>,
    /// The sum of all the weights.
    pub weight: u64,
    /// As its lease says.
    pub is_evicted: bool,
    /// These two are no part of the state. The peer is its latest connection to this node.
    pub kept: Kept,
    pub peer: Option<Weak<dyn Peer>>,
}

/// What a session's calls come to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Kept {
    pub calls: u64,
    /// The memory of the tuples that they have taken, and that of all the rest.
    pub taken: u64,
    pub replies: u64,
    /// The part of `replies` that nothing could undo, and that a client acknowledges at once.
    pub trivial: u64,
}

/// What a node holds for one client.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Account {
    /// The memory of its blocked calls, claims, leases and watches.
    pub holdings: u64,
    /// As in [`Kept`].
    pub replies: u64,
    pub trivial: u64,
}

impl Kept {
    pub(super) fn of(call: &Call) -> Self {
        let mut kept = Self { calls: 1, trivial: 0, taken: 0, replies: CALL_BYTES };
        for Match { tuple, grip } in call.fired().into_iter().flat_map(|fired| &fired.matches) {
            match grip {
                Grip::Taken { .. } => kept.taken += size_of::<Match>() as u64 + tuple.footprint(),
                Grip::Read | Grip::Claimed { .. } => kept.replies += size_of::<Match>() as u64,
            }
        }
        match call {
            Call::Parked
            | Call::Offered(_)
            | Call::Answered(Ok(Reply::Fired(_) | Reply::Opened(_))) => {}
            Call::Answered(Ok(Reply::Events(events))) => {
                kept.replies += size_of_val(&events[..]) as u64
            }
            Call::Answered(_) => kept.trivial = CALL_BYTES,
        }
        kept
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            calls: with(self.calls, other.calls),
            trivial: with(self.trivial, other.trivial),
            taken: with(self.taken, other.taken),
            replies: with(self.replies, other.replies),
        }
    }
}

impl Add for Kept {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::add)
    }
}

impl Sub for Kept {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, u64::sub)
    }
}

#[derive(Clone)]
pub(crate) enum Call {
    Parked,
    /// Won by a client that may be dead, or far behind in reading. It goes back unless confirmed.
    Offered(Reply),
    /// Kept until it is acknowledged, to be sent again or undone.
    Answered(Result<Reply>),
}

impl Call {
    /// An offer, if `answer` has anything to give back.
    pub(super) fn offering(answer: Result<Reply>) -> Self {
        match answer {
            Ok(Reply::Fired(fired))
                if fired.matches.iter().any(|each| match each.grip {
                    Grip::Read => false,
                    Grip::Taken { .. } => fired.reversible,
                    // It would return anyway, but with an attempt counted that nobody made.
                    Grip::Claimed { .. } => true,
                }) =>
            {
                Self::Offered(Reply::Fired(fired))
            }
            other => Self::Answered(other),
        }
    }

    pub(super) fn fired(&self) -> Option<&Fired> {
        match self {
            Self::Offered(Reply::Fired(fired)) | Self::Answered(Ok(Reply::Fired(fired))) => {
                Some(fired)
            }
            _ => None,
        }
    }

    /// Its reply and whether that is an offer, unless it waits or has failed.
    pub(super) fn reply(&self) -> Option<(&Reply, bool)> {
        match self {
            Self::Offered(reply) => Some((reply, true)),
            Self::Answered(Ok(reply)) => Some((reply, false)),
            Self::Parked | Self::Answered(Err(_)) => None,
        }
    }

    pub(super) fn to_outgoing(&self, number: u64) -> Outgoing {
        match self {
            Self::Parked => Outgoing::parked(number),
            Self::Offered(reply) => Outgoing::reply(number, true, Ok(reply)),
            Self::Answered(answer) => Outgoing::reply(number, false, answer.as_ref()),
        }
    }
}

impl Session {
    pub(super) fn new(label: Text) -> Self {
        let (calls, held) = Default::default();
        Self {
            label,
            last_number: 0,
            calls,
            held,
            weight: 0,
            is_evicted: false,
            kept: Kept::default(),
            peer: None,
        }
    }

    /// In the order of their numbers.
    pub(super) fn calls(&self) -> impl Iterator<Item = (u64, &Call)> {
        let mut calls =
            Vec::from_iter(self.calls.iter().map(|(number, (call, _))| (*number, call)));
        calls.sort_unstable_by_key(|(number, _)| *number);
        calls.into_iter()
    }

    /// Remembers the call's new state.
    pub(super) fn record(&mut self, number: u64, call: Call, weight: u64) {
        self.weight += weight;
        self.kept = self.kept + Kept::of(&call);
        if let Some((old, weight)) = self.calls.insert(number, (call, weight)) {
            (self.weight, self.kept) = (self.weight - weight, self.kept - Kept::of(&old));
        }
    }

    /// Gives back the room of many calls that it has had.
    pub(super) fn trim(&mut self) {
        trim(&mut self.calls);
    }

    pub(super) fn forget(&mut self, number: u64) -> Option<Call> {
        let (call, weight) = self.calls.remove(&number)?;
        (self.weight, self.kept) = (self.weight - weight, self.kept - Kept::of(&call));
        Some(call)
    }

    pub(super) fn hold(&mut self, number: u64, weight: u64) {
        self.weight += weight;
        self.held.insert(number, weight);
    }

    pub(super) fn let_go(&mut self, number: u64) {
        self.weight -= self.held.remove(&number).unwrap_or(0);
    }

    pub(super) fn is_answered(&self, number: u64) -> bool {
        matches!(self.calls.get(&number), Some((Call::Answered(_), _)))
    }

    /// Returns whether there was such an offer.
    pub(super) fn confirm(&mut self, number: u64) -> bool {
        let Some((call, _)) = self.calls.get_mut(&number) else { return false };
        let Call::Offered(reply) = call else { return false };
        *call = Call::Answered(Ok(std::mem::replace(reply, Reply::Done)));
        true
    }
}
