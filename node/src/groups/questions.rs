//! The questions, and their answers. They are made of the log's own types, in the log's encoding.
//!
//! Each may be asked twice. A later release may add questions, and fields at the very end of an answer.

use bytes::Bytes;
use tuplespace_core::Text;
use tuplespace_core::wire::{Malformed, Read, Reader, Regexes, Wire, wire_enum, wire_struct};

use crate::auth::Revocation;
use crate::machine::{Change, GroupId, Ownership, Topology, Usage};

/// A chunk ends with the update that takes it past this, so that nearly all fit one entry of the log.
pub(crate) const CHUNK_BYTES: usize = 240 << 10;

#[derive(Debug)]
pub(crate) enum Question {
    /// Gets a [`GroupInfo`]. Only this may be asked by any role.
    Info,
    /// Gets the group's [`Facts`], unless this is their digest.
    Compare(u64),
    Tell(Facts),
    /// Gets a `Verdict`.
    Change(Change),
    /// Gets the reason why such a space would not fit, if there is one.
    Fits(Needs),
    /// Gets a [`Progress`].
    Progress(Text),
}

wire_enum!(Question {
    0 => Info,
    1 => Compare(digest),
    2 => Tell(facts),
    3 => Change(change),
    4 => Fits(needs),
    5 => Progress(space),
});

/// A cluster in its leader's words, as far as the asker may know.
#[derive(Debug)]
pub(crate) struct GroupInfo {
    /// `None` for a node in memory.
    pub cluster: Option<GroupId>,
    pub format: u32,
    pub nodes: Vec<String>,
    /// Why it could be no group, if so.
    pub objection: Option<String>,
    /// The leader's, in bytes.
    pub memory: u64,
    pub max_memory: u64,
    /// Its limit on a space.
    pub space_bytes: u64,
    pub operations: u64,
    pub ownership: Ownership,
    pub spaces: Vec<(Text, Usage)>,
}

/// What spreads from group to group.
#[derive(Debug)]
pub(crate) struct Facts {
    pub topology: Topology,
    pub revoked: Vec<Revocation>,
}

/// What a space asks of a group.
#[derive(Debug, Default)]
pub(crate) struct Needs {
    pub format: u32,
    pub memory: u64,
    /// As the limit on a space counts them.
    pub bytes: u64,
}

/// How a space stands at the group that was to give it away.
#[derive(Debug)]
pub(crate) struct Progress {
    pub owner: Option<GroupId>,
    pub epoch: u64,
    pub is_leaving: bool,
    /// Of the latest attempt, if this leader has made it.
    pub report: Option<Report>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub epoch: u64,
    /// In tuples. Those that change meanwhile are sent again.
    pub sent: u64,
    pub total: u64,
    /// For how many microseconds the space was frozen.
    pub pause: Option<u64>,
    /// Why it has failed, if another attempt would fail too.
    pub failure: Option<String>,
}

wire_struct!(GroupInfo {
    cluster,
    format,
    nodes,
    objection,
    memory,
    max_memory,
    space_bytes,
    operations,
    ownership,
    spaces
});
wire_struct!(Usage { counts, sessions, memory, load });
wire_struct!(Facts { topology, revoked });
wire_struct!(Needs { format, memory, bytes });
wire_struct!(Progress { owner, epoch, is_leaving, report });
wire_struct!(Report { epoch, sent, total, pause, failure });

impl Needs {
    /// A space may have overdrawn its limit of `space_bytes`, and still fits a group with the same.
    pub(crate) fn of(
        space: &Text,
        spaces: &[(Text, Usage)],
        format: u32,
        space_bytes: u64,
    ) -> Self {
        match spaces.iter().find(|(name, _)| name == space) {
            Some((_, usage)) => {
                Self { format, memory: usage.memory, bytes: usage.counts.bytes.min(space_bytes) }
            }
            None => Self { format, ..Self::default() },
        }
    }
}

pub(crate) fn encode(value: &impl Wire) -> Bytes {
    let mut bytes = Vec::new();
    value.write(&mut bytes);
    bytes.into()
}

pub(crate) fn decode<T: Wire>(bytes: &[u8]) -> Read<T> {
    T::read(&mut Reader::stored(bytes, &Regexes::default()))
}
