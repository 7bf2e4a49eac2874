//! The two kinds of index over a store: hashed for values, ordered for ranges and priority.
//!
//! Both first group the tuples by a hash of their length and of their values at some positions. A
//! collision only adds candidates that fail to match.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, Hasher};
use std::iter;
use std::ops::Bound;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use itertools::Either;
use smallvec::{SmallVec, smallvec};

use super::Entries;
use crate::engine::probe::{Path, Probes};
use crate::engine::{Seq, work};
use crate::tuple::Range;
use crate::{Tuple, Value};

/// Every index taxes every put, so a store has no more than this.
const MAX_INDEXES: usize = if cfg!(test) { 8 } else { 16 };

/// About how many scans it costs to build an index. A full store displaces one only after that many
/// searches have gone without, so that templates which take turns cannot make it thrash.
const SCANS_PER_BUILD: usize = if cfg!(test) { 2 } else { 32 };

#[derive(Clone, Default)]
pub(super) struct Indexes {
    list: Vec<Index>,
    went_without: usize,
}

#[derive(Clone, PartialEq)]
pub(super) struct Key {
    pub hashed: Vec<Path>,
    pub ordered: Option<Path>,
}

#[derive(Clone)]
pub(super) struct Index {
    pub key: Key,
    hasher: RandomState,
    /// Used if the key has no ordered part.
    groups: HashMap<u64, Group>,
    /// Used if it has.
    sorted: BTreeSet<(u64, Value, Seq)>,
    /// Whether a group has ever held tuples that differ in the key. If not, its length is a count.
    pub has_collided: bool,
}

/// Holds the tuples themselves, which spares a search the walk through the store's tree.
#[derive(Clone)]
pub(super) enum Group {
    One(Seq, Tuple),
    #[expect(clippy::box_collection, reason = "keeps a group as small as its common case")]
    Many(Box<BTreeMap<Seq, Tuple>>),
}

impl Indexes {
    #[inline]
    pub(super) fn all(&self) -> &[Index] {
        &self.list
    }

    pub(super) fn get(&self, key: &Key) -> Option<&Index> {
        self.list.iter().find(|index| index.key == *key)
    }

    #[inline]
    pub(super) fn insert(&mut self, seq: Seq, tuple: &Tuple) {
        self.list.iter_mut().for_each(|index| _ = index.insert(seq, tuple));
    }

    #[inline]
    pub(super) fn remove(&mut self, seq: Seq, tuple: &Tuple) {
        self.list.iter_mut().for_each(|index| _ = index.remove(seq, tuple));
    }

    /// Returns whether a new index was built.
    pub(super) fn build(&mut self, key: Key, entries: &Entries) -> bool {
        if self.get(&key).is_some() {
            return false;
        }
        if self.list.len() == MAX_INDEXES {
            self.went_without = (self.went_without + 1) % SCANS_PER_BUILD;
            if self.went_without != 0 {
                return false;
            }
            self.list.remove(0);
        }
        let mut index = Index {
            key,
            hasher: RandomState::default(),
            groups: HashMap::default(),
            has_collided: false,
            sorted: BTreeSet::new(),
        };
        entries.iter_from(0).for_each(|(seq, entry)| _ = index.insert(seq, &entry.tuple));
        self.list.push(index);
        true
    }
}

impl Index {
    /// `None` if `value_at` lacks one of the hashed positions.
    #[inline]
    pub(super) fn hash<'a>(
        &self,
        len: usize,
        value_at: impl Fn(&Path) -> Option<&'a Value>,
    ) -> Option<u64> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_usize(len);
        for path in &self.key.hashed {
            value_at(path)?.hash(&mut hasher);
        }
        Some(hasher.finish())
    }

    /// One hash for each combination of the values that `probes` lists at the hashed positions.
    pub(super) fn hashes(&self, probes: &Probes) -> SmallVec<[u64; 1]> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_usize(probes.len.unwrap_or_default());
        let mut hashers: SmallVec<[_; 1]> = smallvec![hasher];
        for values in self.key.hashed.iter().map(|path| probes.values_at(path)) {
            let pairs = hashers.iter().flat_map(|hasher| iter::repeat(hasher.clone()).zip(&values));
            let extended = pairs.map(|(mut hasher, value)| {
                value.hash(&mut hasher);
                hasher
            });
            hashers = extended.collect();
        }
        let mut hashes = SmallVec::from_iter(hashers.iter().map(Hasher::finish));
        // A choice may name one value twice.
        hashes.sort_unstable();
        hashes.dedup();
        hashes
    }

    #[inline]
    pub(super) fn group(&self, hash: u64) -> Option<&Group> {
        self.groups.get(&hash)
    }

    /// The tuples of one hash that are in `range`, least or greatest first, and oldest first on a tie.
    pub(super) fn in_order(
        &self,
        hash: u64,
        range: Option<&Range>,
        greatest: bool,
    ) -> impl Iterator<Item = Seq> {
        let bounds = match range {
            // Null is the least value.
            None => {
                let next_hash = hash.checked_add(1).map(|next| (next, Value::Null, 0));
                Some(((hash, Value::Null, 0), next_hash.map_or(Bound::Unbounded, Bound::Excluded)))
            }
            Some(range) => range.bounds().map(|(start, end)| {
                let last = if matches!(end, Bound::Included(_)) { Seq::MAX } else { 0 };
                ((hash, start, 0), end.map(|end| (hash, end, last)))
            }),
        };
        let keys = bounds.into_iter().flat_map(move |(start, end)| {
            let below = move |end| self.sorted.range((Bound::Included(start.clone()), end));
            if !greatest {
                return Either::Left(below(end));
            }
            let oldest_tie = move |top: &(u64, Value, Seq)| (hash, top.1.clone(), 0);
            let tops = iter::successors(below(end).next_back(), move |top| {
                below(Bound::Excluded(oldest_tie(top))).next_back()
            });
            Either::Right(
                tops.flat_map(move |top| self.sorted.range(oldest_tie(top)..=top.clone())),
            )
        });
        keys.map(|key| key.2)
    }

    /// `None` if the tuple lacks one of the positions, and so is left out.
    fn insert(&mut self, seq: Seq, tuple: &Tuple) -> Option<()> {
        work::note();
        let hash = self.hash(tuple.len(), |path| path.get(tuple))?;
        match &self.key.ordered {
            Some(path) => _ = self.sorted.insert((hash, path.get(tuple)?.clone(), seq)),
            None => match self.groups.entry(hash) {
                Slot::Occupied(mut group) => {
                    let (_, first) = group.get().iter_from(0).next()?;
                    self.has_collided |= first.len() != tuple.len()
                        || self.key.hashed.iter().any(|path| path.get(first) != path.get(tuple));
                    group.get_mut().insert(seq, tuple.clone());
                }
                Slot::Vacant(slot) => _ = slot.insert(Group::One(seq, tuple.clone())),
            },
        }
        Some(())
    }

    fn remove(&mut self, seq: Seq, tuple: &Tuple) -> Option<()> {
        let hash = self.hash(tuple.len(), |path| path.get(tuple))?;
        if let Some(path) = &self.key.ordered {
            self.sorted.remove(&(hash, path.get(tuple)?.clone(), seq));
        } else if let Slot::Occupied(mut slot) = self.groups.entry(hash) {
            match slot.get_mut() {
                Group::Many(members) if members.len() > 1 => _ = members.remove(&seq),
                _ => _ = slot.remove(),
            }
            crate::engine::trim(&mut self.groups);
        }
        Some(())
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
