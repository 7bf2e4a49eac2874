//! Running totals of a node's stores, so that no report or decision has to visit them all.

use foldhash::HashSet;

use super::bucket::Tag;
use super::store::Store;

/// A report that is cut short lists the tags with this many tuples first.
pub(super) const LARGE_TAG: usize = if cfg!(test) { 4 } else { 100 };

#[derive(Clone, Default)]
pub(super) struct Tally {
    pub tuples: usize,
    /// Those that have a tuple.
    pub tags: usize,
    /// Those that have at least [`LARGE_TAG`].
    pub large_tags: HashSet<Tag>,
    pub cache_bytes: u64,
    pub cache_limit: u64,
    /// The size of the last index that there was no room for.
    pub wanted: u64,
}

impl Tally {
    /// Notes a new tuple, with which its tag has `len`.
    #[inline]
    pub(super) fn added(&mut self, tag: &Tag, len: usize) {
        self.tuples += 1;
        self.tags += usize::from(len == 1);
        if len == LARGE_TAG {
            self.large_tags.insert(tag.clone());
        }
    }

    #[inline]
    pub(super) fn removed(&mut self, tag: &Tag, len: usize) {
        self.tuples -= 1;
        self.tags -= usize::from(len == 0);
        if len + 1 == LARGE_TAG {
            self.large_tags.remove(tag);
        }
    }
}

/// Changes or searches a store, and keeps its caches within the limit.
#[inline]
pub(super) fn tallied<T>(
    tally: &mut Option<Tally>,
    store: &mut Store,
    work: impl FnOnce(&mut Store, u64) -> T,
) -> T {
    let Some(tally) = tally else { return work(store, u64::MAX) };
    let others = tally.cache_bytes - store.cache_bytes();
    let result = work(store, tally.cache_limit.saturating_sub(others));
    let mut own = store.cache_bytes();
    if others + own > tally.cache_limit.max(tally.cache_bytes) {
        store.drop_indexes();
        own = store.cache_bytes();
    }
    tally.cache_bytes = others + own;
    result
}
