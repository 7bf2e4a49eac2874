//! The two kinds of index over a store: hashed for values, ordered for ranges and priority.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash};
use std::iter;
use std::ops::Bound;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use itertools::Either;

use super::{Entries, Entry};
use crate::engine::Seq;
use crate::engine::probe::Path;
use crate::tuple::Range;
use crate::{Tuple, Value};

/// Of each kind. Every index taxes every put, so one more displaces the oldest.
const MAX_INDEXES: usize = 16;

#[derive(Clone, Default)]
pub(super) struct Indexes {
    hashed: Vec<Hashed>,
    ordered: Vec<Ordered>,
}

/// What a hashed index groups tuples by.
#[derive(Clone, PartialEq)]
pub(super) enum Key {
    At(Path),
    Len,
}

/// Groups tuples by the hash of their key. A collision only adds candidates that fail to match.
#[derive(Clone)]
pub(super) struct Hashed {
    key: Key,
    hasher: RandomState,
    groups: HashMap<u64, Group>,
}

/// Holds the tuples themselves, which spares a search the walk through the store's tree.
#[derive(Clone)]
pub(super) enum Group {
    One(Seq, Tuple),
    #[expect(clippy::box_collection, reason = "keeps a group as small as its common case")]
    Many(Box<BTreeMap<Seq, Tuple>>),
}

#[derive(Clone)]
pub(super) struct Ordered {
    path: Path,
    keys: BTreeSet<(Value, Seq)>,
}

impl Indexes {
    #[inline]
    pub(super) fn insert(&mut self, seq: Seq, tuple: &Tuple) {
        self.hashed.iter_mut().for_each(|index| index.insert(seq, tuple));
        for index in &mut self.ordered {
            index.keys.extend(index.path.get(tuple).map(|value| (value.clone(), seq)));
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, seq: Seq, tuple: &Tuple) {
        self.hashed.iter_mut().for_each(|index| index.remove(seq, tuple));
        for index in &mut self.ordered {
            if let Some(value) = index.path.get(tuple) {
                index.keys.remove(&(value.clone(), seq));
            }
        }
    }

    #[inline]
    pub(super) fn any(&self) -> bool {
        !(self.hashed.is_empty() && self.ordered.is_empty())
    }

    #[inline]
    pub(super) fn by_value(&self, path: &Path) -> Option<&Hashed> {
        self.hashed.iter().find(|index| matches!(&index.key, Key::At(at) if at == path))
    }

    pub(super) fn by_len(&self) -> Option<&Hashed> {
        self.hashed.iter().find(|index| index.key == Key::Len)
    }

    pub(super) fn by_order(&self, path: &Path) -> Option<&Ordered> {
        self.ordered.iter().find(|index| index.path == *path)
    }

    /// Returns whether the index was missing.
    pub(super) fn build_hashed(&mut self, key: Key, entries: &Entries) -> bool {
        if self.hashed.iter().any(|index| index.key == key) {
            return false;
        }
        let mut index = Hashed { key, hasher: RandomState::default(), groups: HashMap::default() };
        entries.iter_from(0).for_each(|(seq, entry)| index.insert(seq, &entry.tuple));
        admit(&mut self.hashed, index);
        true
    }

    /// Returns whether the index was missing.
    pub(super) fn build_ordered(&mut self, path: &Path, entries: &Entries) -> bool {
        if self.by_order(path).is_some() {
            return false;
        }
        let key = |(seq, entry): (Seq, &Entry)| Some((path.get(&entry.tuple)?.clone(), seq));
        let keys = entries.iter_from(0).filter_map(key).collect();
        admit(&mut self.ordered, Ordered { path: path.clone(), keys });
        true
    }
}

fn admit<T>(indexes: &mut Vec<T>, index: T) {
    if indexes.len() == MAX_INDEXES {
        indexes.remove(0);
    }
    indexes.push(index);
}

impl Hashed {
    #[inline]
    pub(super) fn group(&self, key: impl Hash) -> Option<&Group> {
        self.groups.get(&self.hasher.hash_one(key))
    }

    fn slot(&mut self, tuple: &Tuple) -> Option<Slot<'_, u64, Group>> {
        let hash = match &self.key {
            Key::At(path) => self.hasher.hash_one(path.get(tuple)?),
            Key::Len => self.hasher.hash_one(tuple.len()),
        };
        Some(self.groups.entry(hash))
    }

    fn insert(&mut self, seq: Seq, tuple: &Tuple) {
        if let Some(slot) = self.slot(tuple) {
            slot.and_modify(|group| group.insert(seq, tuple.clone()))
                .or_insert_with(|| Group::One(seq, tuple.clone()));
        }
    }

    fn remove(&mut self, seq: Seq, tuple: &Tuple) {
        let Some(Slot::Occupied(mut slot)) = self.slot(tuple) else { return };
        match slot.get_mut() {
            Group::Many(members) if members.len() > 1 => _ = members.remove(&seq),
            _ => _ = slot.remove(),
        }
        if self.groups.capacity() > 64 + 8 * self.groups.len() {
            self.groups.shrink_to(2 * self.groups.len());
        }
    }
}

impl Group {
    fn insert(&mut self, seq: Seq, tuple: Tuple) {
        match self {
            Self::Many(members) => _ = members.insert(seq, tuple),
            Self::One(first_seq, first) => {
                *self = Self::Many(Box::new([(*first_seq, first.clone()), (seq, tuple)].into()));
            }
        }
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::One(..) => 1,
            Self::Many(members) => members.len(),
        }
    }

    #[inline]
    pub(super) fn iter_from(&self, from: Seq) -> impl Iterator<Item = (Seq, &Tuple)> {
        match self {
            Self::One(seq, tuple) => {
                Either::Left((*seq >= from).then_some((*seq, tuple)).into_iter())
            }
            Self::Many(members) => {
                Either::Right(members.range(from..).map(|(seq, tuple)| (*seq, tuple)))
            }
        }
    }
}

impl Ordered {
    /// The tuples whose key is in `range`, least or greatest first, and oldest first on a tie.
    pub(super) fn iter(&self, range: Option<&Range>, greatest: bool) -> impl Iterator<Item = Seq> {
        let bounds = match range {
            None => Some((Bound::Unbounded, Bound::Unbounded)),
            Some(range) => range.bounds().map(|(start, end)| {
                let last = if matches!(end, Bound::Included(_)) { Seq::MAX } else { 0 };
                (Bound::Included((start, 0)), end.map(|end| (end, last)))
            }),
        };
        let keys = bounds.into_iter().flat_map(move |(start, end)| {
            if !greatest {
                return Either::Left(self.keys.range((start, end)));
            }
            let top_below = move |end| self.keys.range((start.clone(), end)).next_back();
            let tops = iter::successors(top_below(end), move |(top, _)| {
                top_below(Bound::Excluded((top.clone(), 0)))
            });
            Either::Right(tops.flat_map(|top| self.keys.range((top.0.clone(), 0)..=top.clone())))
        });
        keys.map(|key| key.1)
    }
}
