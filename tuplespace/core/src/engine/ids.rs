//! The engine's names for things, and its time.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Text;

/// Nanoseconds since the space began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// Later than any deadline.
    pub const NEVER: Self = Self(u64::MAX);

    /// Stops at [`NEVER`](Self::NEVER).
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A tuple's place in the order, unique in its space. Within a tag, less means older.
pub type Seq = u64;

/// One party that the limits apply to, and that can hold claims, leases and watches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl ClientId {
    /// Has the claims on the tuples that rest.
    pub(super) const NOBODY: Self = Self(u64::MAX);
}

/// One command. The client picks the number, and never uses one twice.
///
/// What a command leaves behind (a waiter, lease or watch) goes by the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId {
    pub client: ClientId,
    pub number: u64,
}

impl CallId {
    pub(super) const MIN: Self = Self { client: ClientId(0), number: 0 };
    pub(super) const MAX: Self = Self { client: ClientId(u64::MAX), number: u64::MAX };

    pub(super) fn all_of(client: ClientId) -> RangeInclusive<Self> {
        Self { client, number: 0 }..=Self { client, number: u64::MAX }
    }
}

pub type LeaseId = CallId;
pub type WatchId = CallId;

/// The call that made a claim, and which of its matches that was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClaimId {
    pub call: CallId,
    pub index: usize,
}

impl ClaimId {
    /// Of the tuple that rests under this ticket.
    pub(super) fn resting(ticket: u64) -> Self {
        Self { call: CallId { client: ClientId::NOBODY, number: ticket }, index: 0 }
    }

    pub(super) fn is_resting(self) -> bool {
        self.call.client == ClientId::NOBODY
    }

    pub(super) fn all_of(client: ClientId) -> RangeInclusive<Self> {
        let (first, last) = CallId::all_of(client).into_inner();
        Self { call: first, index: 0 }..=Self { call: last, index: usize::MAX }
    }
}

/// Who sends a command.
#[derive(Clone, Debug)]
pub struct Caller {
    pub id: CallId,
    /// Shown by inspection, and of no other effect.
    pub label: Option<Text>,
}
