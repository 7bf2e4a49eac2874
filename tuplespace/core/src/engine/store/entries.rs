//! Tuples by their place in the order.

use std::collections::{BTreeMap, btree_map};
use std::ops::Index;

use super::Entry;
use crate::Tuple;
use crate::engine::Seq;

/// A `BTreeMap` with room for one entry in front of it. A lock, a counter or a mailbox rarely
/// holds a second tuple, and then never needs the tree.
#[derive(Clone, Default)]
#[repr(C)] // See `Bucket`.
pub(super) struct Entries {
    /// Older than all the rest.
    front: Option<(Seq, Entry)>,
    rest: BTreeMap<Seq, Entry>,
}

impl Entries {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.rest.len() + usize::from(self.front.is_some())
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn get(&self, seq: Seq) -> Option<&Entry> {
        match &self.front {
            Some((front, entry)) if *front == seq => Some(entry),
            _ => self.rest.get(&seq),
        }
    }

    #[inline]
    pub(super) fn oldest(&self) -> Option<(Seq, &Entry)> {
        let front = self.front.as_ref().map(|(seq, entry)| (seq, entry));
        front.or_else(|| self.rest.first_key_value()).map(|(seq, entry)| (*seq, entry))
    }

    #[inline]
    pub(super) fn iter_from(&self, from: Seq) -> impl Iterator<Item = (Seq, &Entry)> {
        let front = self.front.iter().filter(move |front| front.0 >= from);
        let rest = self.rest.range(from..).map(|(seq, entry)| (*seq, entry));
        front.map(|(seq, entry)| (*seq, entry)).chain(rest)
    }

    /// The place after the newest.
    pub(super) fn end(&self) -> Seq {
        let newest = self.rest.last_key_value().map(|(seq, _)| seq);
        newest.or(self.front.as_ref().map(|(seq, _)| seq)).map_or(0, |seq| seq + 1)
    }

    /// The tuples at places that rise and are all filled. Those that are close cost no walk from the root.
    pub(super) fn at(
        &self,
        seqs: impl Iterator<Item = Seq>,
    ) -> impl Iterator<Item = (Seq, &Tuple)> {
        let mut ahead = self.iter_from(0);
        seqs.filter_map(move |wanted| {
            let near = ahead.by_ref().take(8).find(|(seq, _)| *seq == wanted);
            let (seq, entry) = near.or_else(|| {
                ahead = self.iter_from(wanted);
                ahead.next()
            })?;
            Some((seq, &entry.tuple))
        })
    }

    #[inline]
    pub(super) fn insert(&mut self, seq: Seq, entry: Entry) {
        if self.is_empty() {
            self.front = Some((seq, entry));
            return;
        }
        self.rest.extend(self.front.take_if(|front| seq < front.0));
        self.rest.insert(seq, entry);
    }

    #[inline]
    pub(super) fn remove_if(
        &mut self,
        seq: Seq,
        allow: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        if self.front.as_ref().is_some_and(|front| front.0 == seq) {
            return self.front.take_if(|front| allow(&front.1)).map(|front| front.1);
        }
        match self.rest.entry(seq) {
            btree_map::Entry::Occupied(slot) if allow(slot.get()) => Some(slot.remove()),
            _ => None,
        }
    }
}

impl Index<Seq> for Entries {
    type Output = Entry;

    fn index(&self, seq: Seq) -> &Entry {
        self.get(seq).expect("an index lists only tuples that are in its store")
    }
}
