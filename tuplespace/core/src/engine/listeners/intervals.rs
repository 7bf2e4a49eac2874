//! Finding the least of the intervals that contain a point, without looking at the others.
//!
//! Each interval is filed under the smallest aligned block of 2^level points that holds it, so it
//! straddles that block's middle. A point lies in one block of each level. If it is in the block's
//! lower half, the intervals containing it are those that start at or before it; if in the upper
//! half, those that end at or after it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::tree::Tree;

#[derive(Clone)]
pub(super) struct Intervals<T> {
    levels: BTreeMap<u32, Level<T>>,
}

#[derive(Clone)]
struct Level<T> {
    by_start: Tree<T>,
    by_end: Tree<T>,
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
        let empty = || Level { by_start: Tree::new(), by_end: Tree::new() };
        let level = self.levels.entry(level_of(span)).or_insert_with(empty);
        level.by_start.insert(*span.start(), item);
        level.by_end.insert(*span.end(), item);
    }

    pub(super) fn remove(&mut self, span: &RangeInclusive<u64>, item: T) {
        let Some(level) = self.levels.get_mut(&level_of(span)) else { return };
        level.by_start.remove(*span.start(), item);
        level.by_end.remove(*span.end(), item);
        if level.by_start.is_empty() {
            self.levels.remove(&level_of(span));
        }
    }

    /// The least item whose interval contains `point` and that `accept` takes. If that takes none,
    /// it is shown them all.
    pub(super) fn least(&self, point: u64, mut accept: impl FnMut(T) -> bool) -> Option<T> {
        let mut best = None;
        for (level, Level { by_start, by_end }) in &self.levels {
            let mask = u64::MAX.unbounded_shr(u64::BITS - level);
            if point & mask <= mask / 2 {
                by_start.search(&(point & !mask..=point), &mut best, &mut accept);
            } else {
                by_end.search(&(point..=point | mask), &mut best, &mut accept);
            }
        }
        best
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
            let least_odd = expected.iter().copied().find(|id| id % 2 == 1);
            prop_assert_eq!(intervals.least(probe, |id| id % 2 == 1), least_odd);
            let mut found = Vec::new();
            intervals.least(probe, |id| {
                found.push(id);
                false
            });
            found.sort_unstable();
            prop_assert_eq!(found, expected);
        }
    }
}
