//! The types that openraft is given, which the log stores and members send to each other.

use std::fmt;

use bytes::Bytes;
use openraft::type_config::alias;
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(pub(crate) Types: D = Proposal, R = Applied, NodeId = NodeId, Node = Member);

pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Vote = alias::VoteOf<Types>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type Payload = openraft::EntryPayload<Proposal, NodeId, Member>;
pub(crate) type Membership = openraft::Membership<NodeId, Member>;

pub(crate) type StoredMembership = alias::StoredMembershipOf<Types>;

/// The last entry that has been applied, and the members as of then.
pub(crate) type Progress = alias::SnapshotMetaOf<Types>;

/// To Raft, a node with a new folder is another node, whatever its number. So it has none of the
/// old one's votes, and does not take itself for the old one when it replays the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct NodeId {
    /// What the operator calls it.
    pub number: u32,
    /// Drawn when its folder is made.
    pub incarnation: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub address: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Proposal {
    /// Lets time pass, and then applies the inputs. The leader knows its own by the `nonce`. By the
    /// `weight` of its requests, a release of format 1 chooses a thread for it.
    Batch { nonce: u64, time: u64, weight: u64, inputs: Bytes },
    /// Changes nothing. Whoever was told to expect this number hashes its state here.
    Audit(u64),
}

/// The machine's time after an entry.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Applied(pub u64);

/// About what an entry takes beside its inputs.
pub(crate) const ENTRY_BYTES: u64 = 100;

/// Roughly what it takes in memory and on disk.
pub(crate) fn size_of_payload(payload: &Payload) -> u64 {
    match payload {
        Payload::Normal(Proposal::Batch { inputs, .. }) => ENTRY_BYTES + inputs.len() as u64,
        _ => ENTRY_BYTES,
    }
}

/// Without the inputs, which hold users' data and sessions' tokens.
impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Batch { inputs, .. } => write!(f, "a batch of {} bytes", inputs.len()),
            Self::Audit(_) => f.write_str("an audit"),
        }
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

#[cfg(test)]
impl From<u64> for NodeId {
    fn from(number: u64) -> Self {
        Self { number: number as u32, incarnation: 9 }
    }
}
