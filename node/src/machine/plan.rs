//! The order of a move's steps, which the source's leader follows. It is as pure as the steps are.

use super::Verdict;

/// What the leader does next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    /// Asks the target to make a place.
    Announce,
    /// Sends tuples while the space is in use, until few are left.
    Copy,
    Freeze,
    /// Sends the last tuples, and then the remainder.
    HandOver,
    /// Asks the target to refuse, so as to learn whether it has adopted.
    Settle,
    Drop,
    Thaw,
    Cancel,
}

impl Stage {
    /// For a leader that finds a move which another has begun. What was copied is of no use to it.
    pub(crate) fn inherited(is_frozen: bool) -> Self {
        if is_frozen { Self::Settle } else { Self::Cancel }
    }

    /// What follows once this has got `verdict`, or no answer. `None` if the move is over.
    pub(crate) fn after(self, verdict: Option<&Verdict>) -> Option<Self> {
        Some(match (self, verdict) {
            (Self::Announce, Some(Verdict::Done)) => Self::Copy,
            (Self::Copy, Some(Verdict::Done)) => Self::Freeze,
            (Self::Freeze, Some(Verdict::Done)) => Self::HandOver,
            (Self::Announce | Self::Copy, _) | (Self::Freeze, Some(_)) => Self::Cancel,
            (Self::HandOver | Self::Settle, Some(Verdict::Adopted)) => Self::Drop,
            (Self::HandOver | Self::Settle, Some(Verdict::Refused(_))) => Self::Thaw,
            // However long the target is silent, it may be serving the space.
            (Self::HandOver | Self::Settle, _) => Self::Settle,
            (Self::Freeze | Self::Drop | Self::Thaw | Self::Cancel, None) => self,
            (Self::Drop | Self::Thaw | Self::Cancel, Some(_)) => return None,
        })
    }
}
