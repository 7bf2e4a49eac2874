//! Blocked calls with the same guards stand in one line.
//!
//! If the first of a line cannot run, nobody behind it can. So only the first is in
//! [`queues`](super::queues), and a change that sends it from one queue to another costs the same
//! however long the line is.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;

use super::queues::Rank;
use super::{Guard, Step};

/// The hash of a line's guards.
pub(super) type LineId = u64;

#[derive(Clone, Default)]
pub(super) struct Lines {
    places: BTreeSet<(LineId, Rank)>,
    hasher: RandomState,
}

/// What decides whether a step can run. The claims and leases that it needs do not, since a call ends
/// when one is lost.
fn deciding(step: &Step) -> impl Iterator<Item = &Guard> {
    step.guards.iter().filter(|guard| !matches!(guard, Guard::Holds(_) | Guard::Complete(_)))
}

/// With `None` after each step.
fn guards(steps: &[Step]) -> impl Iterator<Item = Option<&Guard>> {
    steps.iter().flat_map(|step| deciding(step).map(Some).chain([None]))
}

pub(super) fn have_same_guards(a: &[Step], b: &[Step]) -> bool {
    guards(a).eq(guards(b))
}

impl Lines {
    /// `None` if no step has a second guard. Such a call never moves between queues.
    pub(super) fn id_for(&self, steps: &[Step], rank: Rank) -> Option<LineId> {
        steps.iter().find_map(|step| deciding(step).nth(1))?;
        let mut hasher = self.hasher.build_hasher();
        // Readers stand apart, so that a newcomer's place is at the back.
        rank.writes.hash(&mut hasher);
        guards(steps).for_each(|guard| guard.hash(&mut hasher));
        Some(hasher.finish())
    }

    pub(super) fn first(&self, id: LineId) -> Option<Rank> {
        let (line, rank) = self.places.range((id, Rank::FIRST)..).next()?;
        (*line == id).then_some(*rank)
    }

    pub(super) fn join(&mut self, id: LineId, rank: Rank) {
        self.places.insert((id, rank));
    }

    /// Returns who has moved up to the front, if anybody has.
    pub(super) fn leave(&mut self, id: LineId, rank: Rank) -> Option<Rank> {
        self.places.remove(&(id, rank));
        self.first(id).filter(|first| *first > rank)
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.places.is_empty()
    }
}
