//! Reusable barriers: nobody passes a round until all its parties have arrived.
//!
//! | | Parties | One that times out, is cancelled or dies |
//! |---|---|---|
//! | [`Barrier`] | Whichever arrive next | Is **withdrawn**. The others wait on for somebody else. |
//! | [`StagedBarrier`], as a tree or a butterfly | Numbered, and the same in every round | **Breaks** the round. The others get an error. |
//!
//! Each type's docs give its tuples and invariant.

mod counter;
mod party;
mod staged;

pub use self::counter::Barrier;
pub use self::party::Party;
pub use self::staged::{Shape, StagedBarrier};

/// One party's way through one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passage {
    round: u64,
    is_leader: bool,
}

impl Passage {
    /// The round, counted from 0.
    pub fn round(self) -> u64 {
        self.round
    }

    /// True for exactly one party of each round.
    pub fn is_leader(self) -> bool {
        self.is_leader
    }
}
