//! Finding the intervals that contain a point, without looking at any other.
//!
//! Each interval is filed under the smallest aligned block of 2^level points that holds it, so it
//! straddles that block's middle. A point lies in one block of each level. If it is in the block's
//! lower half, the intervals containing it are those that start at or before it; if in the upper
//! half, those that end at or after it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

#[derive(Clone)]
pub(super) struct Intervals<T> {
    levels: BTreeMap<u32, Level<T>>,
}

#[derive(Clone)]
struct Level<T> {
    by_start: BTreeMap<u64, BTreeSet<T>>,
    by_end: BTreeMap<u64, BTreeSet<T>>,
}

impl<T> Default for Intervals<T> {
    fn default() -> Self {
        Self { levels: BTreeMap::new() }
    }
}

fn level_of(span: &RangeInclusive<u64>) -> u32 {
    u64::BITS - (span.start() ^ span.end()).leading_zeros()
}

impl<T: Copy + Ord> Intervals<T> {
    pub(super) fn insert(&mut self, span: &RangeInclusive<u64>, item: T) {
        let empty = || Level { by_start: BTreeMap::new(), by_end: BTreeMap::new() };
        let level = self.levels.entry(level_of(span)).or_insert_with(empty);
        level.by_start.entry(*span.start()).or_default().insert(item);
        level.by_end.entry(*span.end()).or_default().insert(item);
    }

    pub(super) fn remove(&mut self, span: &RangeInclusive<u64>, item: T) {
        let Some(level) = self.levels.get_mut(&level_of(span)) else { return };
        for (side, point) in [(&mut level.by_start, span.start()), (&mut level.by_end, span.end())]
        {
            if side.get_mut(point).is_some_and(|items| items.remove(&item) && items.is_empty()) {
                side.remove(point);
            }
        }
        if level.by_start.is_empty() {
            self.levels.remove(&level_of(span));
        }
    }

    pub(super) fn containing(&self, point: u64) -> impl Iterator<Item = T> {
        let found = self.levels.iter().flat_map(move |(level, Level { by_start, by_end })| {
            let mask = u64::MAX.unbounded_shr(u64::BITS - level);
            if point & mask <= mask / 2 {
                by_start.range(point & !mask..=point)
            } else {
                by_end.range(point..=point | mask)
            }
        });
        found.flat_map(|(_, items)| items.iter().copied())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn point() -> impl Strategy<Value = u64> {
        prop_oneof![0..20u64, u64::MAX - 20.., (1 << 63) - 10..(1u64 << 63) + 10, any::<u64>()]
    }

    proptest! {
        #![proptest_config(crate::engine::tests::seeded(256))]

        #[test]
        fn finds_exactly_the_intervals_that_hold_a_point(
            ends in prop::collection::vec((point(), point(), any::<bool>()), 0..40),
            probe in point(),
        ) {
            let mut intervals = Intervals::default();
            let mut expected = Vec::new();
            let spans = ends.iter().map(|&(a, b, keep)| (a.min(b)..=a.max(b), keep)).enumerate();
            spans.clone().for_each(|(id, (span, _))| intervals.insert(&span, id));
            for (id, (span, keep)) in spans {
                if !keep {
                    intervals.remove(&span, id);
                } else if span.contains(&probe) {
                    expected.push(id);
                }
            }
            let mut found: Vec<_> = intervals.containing(probe).collect();
            found.sort_unstable();
            prop_assert_eq!(found, expected);
        }
    }
}
