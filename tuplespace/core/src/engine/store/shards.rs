//! A table keyed by hashes that grows a part at a time, since moving millions of entries at once
//! would hold up a space.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use crate::engine::trim;

/// About the most that one part gets of the entries that are expected.
const PART: usize = if cfg!(test) { 4 } else { 32 << 10 };

#[derive(Clone)]
pub(super) struct Shards<V> {
    /// A power of two of them.
    parts: SmallVec<[HashMap<u64, V>; 1]>,
    len: usize,
    capacity: usize,
}

impl<V: Clone> Shards<V> {
    pub(super) fn expecting(len: usize) -> Self {
        Self {
            parts: smallvec![HashMap::default(); (len / PART).next_power_of_two()],
            len: 0,
            capacity: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline]
    fn place(&self, hash: u64) -> usize {
        hash as usize & (self.parts.len() - 1)
    }

    #[inline]
    pub(super) fn get(&self, hash: u64) -> Option<&V> {
        self.parts[self.place(hash)].get(&hash)
    }

    #[inline]
    pub(super) fn edit<T>(&mut self, hash: u64, edit: impl FnOnce(Entry<u64, V>) -> T) -> T {
        let at = self.place(hash);
        let part = &mut self.parts[at];
        let (len, capacity) = (self.len - part.len(), self.capacity - part.capacity());
        let result = edit(part.entry(hash));
        trim(part);
        (self.len, self.capacity) = (len + part.len(), capacity + part.capacity());
        result
    }
}
