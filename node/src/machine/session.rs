//! What a node remembers of one client.

use std::collections::BTreeMap;
use std::time::Duration;

use tuplespace_core::engine::{Grip, Reply, Time};
use tuplespace_core::wire::Outgoing;
use tuplespace_core::{Result, Text};

#[derive(Clone)]
pub(crate) struct Session {
    pub key: (Text, u128),
    pub space: Text,
    /// For the calls that bring no label of their own.
    pub label: Text,
    pub lease: Duration,
    pub expires: Time,
    pub last_number: u64,
    pub calls: BTreeMap<u64, (Call, u64)>,
    /// The weights of its open watches and leases.
    pub held: BTreeMap<u64, u64>,
    /// The sum of all the weights.
    pub weight: u64,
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

    pub(super) fn to_outgoing(&self, number: u64) -> Outgoing {
        match self {
            Self::Parked => Outgoing::parked(number),
            Self::Offered(reply) => Outgoing::reply(number, true, Ok(reply)),
            Self::Answered(answer) => Outgoing::reply(number, false, answer.as_ref()),
        }
    }
}

impl Session {
    pub(super) fn new(key: (Text, u128), space: Text, label: Text, lease: Duration) -> Self {
        Self {
            key,
            space,
            label,
            lease,
            expires: Time::default(),
            last_number: 0,
            calls: BTreeMap::new(),
            held: BTreeMap::new(),
            weight: 0,
        }
    }

    pub(super) fn calls(&self) -> impl ExactSizeIterator<Item = (u64, &Call)> {
        self.calls.iter().map(|(number, (call, _))| (*number, call))
    }

    /// Remembers the call's new state, and returns what tells the client of it.
    pub(super) fn record(&mut self, number: u64, call: Call, extra_weight: u64) -> Outgoing {
        let outgoing = call.to_outgoing(number);
        let weight = outgoing.weight() + extra_weight;
        self.weight += weight;
        self.weight -= self.calls.insert(number, (call, weight)).map_or(0, |(_, old)| old);
        outgoing
    }

    pub(super) fn forget(&mut self, number: u64) -> Option<Call> {
        let (call, weight) = self.calls.remove(&number)?;
        self.weight -= weight;
        Some(call)
    }

    pub(super) fn hold(&mut self, number: u64, weight: u64) {
        self.weight += weight;
        self.held.insert(number, weight);
    }

    pub(super) fn let_go(&mut self, number: u64) {
        self.weight -= self.held.remove(&number).unwrap_or(0);
    }

    pub(super) fn acknowledge(&mut self, number: u64) {
        if let Some((Call::Answered(_), _)) = self.calls.get(&number) {
            self.forget(number);
        }
    }

    /// Returns whether there was such an offer.
    pub(super) fn confirm(&mut self, number: u64) -> bool {
        let Some((call, _)) = self.calls.get_mut(&number) else { return false };
        let Call::Offered(reply) = call else { return false };
        *call = Call::Answered(Ok(std::mem::replace(reply, Reply::Done)));
        true
    }
}
