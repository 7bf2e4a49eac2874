//! The two kinds of index over a store: hashed for values, ordered for ranges and priority.
//!
//! Both first group the tuples by a hash of their length and of their values at some positions. A
//! collision only adds candidates that fail to match.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, Hasher};
use std::iter;
use std::ops::Bound;

use foldhash::fast::RandomState;
use itertools::Either;
use smallvec::{SmallVec, smallvec};

use super::Entries;
use super::budget::{Budget, FILING};
use super::shards::Shards;
use crate::engine::probe::{Path, Probes};
use crate::engine::{Seq, work};
use crate::tuple::Range;
use crate::{Tuple, Value};

/// Every index taxes every put, so a store has no more than this.
const MAX_INDEXES: usize = if cfg!(test) { 8 } else { 16 };

/// About how many scans it costs to build an index. A full store displaces one only after that many
/// searches have gone without, so that templates which take turns cannot make it thrash.
const SCANS_PER_BUILD: u8 = if cfg!(test) { 2 } else { 32 };

/// About the memory that an index takes for each tuple, and the most: that of groups of two.
const USUAL_BYTES: u64 = 80;
const MOST_BYTES: u64 = 240;

#[derive(Clone, Default)]
pub(super) struct Indexes {
    list: Vec<Index>,
    went_without: u8,
    /// Whether one has outgrown its room while it was built.
    has_overflowed: bool,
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
    groups: Shards<Group>,
    /// Used if it has.
    sorted: BTreeSet<(u64, Value, Seq)>,
    /// Whether a group has ever held tuples that differ in the key. If not, its length is a count.
    pub has_collided: bool,
    /// It has the tuples before this place, which is `Seq::MAX` once it is built.
    reach: Seq,
    /// How many groups are `Many`, and how many tuples all groups have.
    large_groups: usize,
    grouped: usize,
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
    pub(super) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Those that are built.
    #[inline]
    pub(super) fn all(&self) -> impl Iterator<Item = &Index> {
        self.list.iter().filter(|index| index.reach == Seq::MAX)
    }

    pub(super) fn get(&self, key: &Key) -> Option<&Index> {
        self.all().find(|index| index.key == *key)
    }

    #[inline]
    pub(super) fn bytes(&self) -> u64 {
        self.list.iter().map(Index::bytes).sum()
    }

    pub(super) fn clear(&mut self) {
        self.list.clear();
    }

    #[inline]
    pub(super) fn insert(&mut self, seq: Seq, tuple: &Tuple) {
        for index in self.list.iter_mut().filter(|index| seq < index.reach) {
            index.insert(seq, tuple);
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, seq: Seq, tuple: &Tuple) {
        for index in self.list.iter_mut().filter(|index| seq < index.reach) {
            index.remove(seq, tuple);
        }
    }

    /// Builds an index, or goes on with one. Returns whether there is now one more.
    pub(super) fn build(&mut self, key: Key, entries: &Entries, budget: &mut Budget) -> bool {
        if budget.is_spent() || self.get(&key).is_some() {
            return false;
        }
        let mut index = match self.list.iter().position(|index| index.key == key) {
            Some(begun) => self.list.remove(begun),
            None if self.make_room(entries.len(), budget) => Index::new(key, entries.len()),
            None => return false,
        };
        let room = budget.cache_limit.saturating_sub(self.bytes());
        for (seq, entry) in entries.iter_from(index.reach) {
            index.insert(seq, &entry.tuple);
            index.reach = seq + 1;
            if index.bytes() > room {
                self.has_overflowed = true;
                budget.discarded.0.push(index);
                return false;
            }
            if !budget.spend(FILING) {
                self.list.push(index);
                return false;
            }
        }
        self.list.push(Index { reach: Seq::MAX, ..index });
        true
    }

    /// Returns whether an index of `len` tuples may be built.
    fn make_room(&mut self, len: usize, budget: &mut Budget) -> bool {
        let size = len as u64 * if self.has_overflowed { MOST_BYTES } else { USUAL_BYTES };
        let limit = budget.cache_limit;
        let fits = |all: &Self| all.list.len() < MAX_INDEXES && all.bytes() + size <= limit;
        if fits(self) {
            return true;
        }
        if size > limit {
            budget.wanted = size;
            return false;
        }
        self.went_without = (self.went_without + 1) % SCANS_PER_BUILD;
        while self.went_without == 0 && !fits(self) {
            budget.discarded.0.push(self.list.remove(0));
        }
        fits(self)
    }
}

impl Index {
    fn new(key: Key, len: usize) -> Self {
        Self {
            hasher: RandomState::default(),
            groups: Shards::expecting(if key.ordered.is_none() { len } else { 0 }),
            key,
            sorted: BTreeSet::new(),
            has_collided: false,
            reach: 0,
            large_groups: 0,
            grouped: 0,
        }
    }

    /// A tree's nodes are about half full, and its first has room for eleven.
    #[inline]
    fn bytes(&self) -> u64 {
        let trees = 300 * self.large_groups + 50 * (self.grouped - self.groups.len());
        (38 * self.groups.capacity() + trees + 76 * self.sorted.len()) as u64
    }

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
        self.groups.get(hash)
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
        if let Some(path) = &self.key.ordered {
            self.sorted.insert((hash, path.get(tuple)?.clone(), seq));
            return Some(());
        }
        self.grouped += 1;
        self.groups.edit(hash, |slot| match slot {
            Slot::Occupied(mut group) => {
                let differs = |(_, first): (Seq, &Tuple)| {
                    first.len() != tuple.len()
                        || self.key.hashed.iter().any(|path| path.get(first) != path.get(tuple))
                };
                self.has_collided |= group.get().iter_from(0).next().is_some_and(differs);
                self.large_groups += usize::from(matches!(group.get(), Group::One(..)));
                group.get_mut().insert(seq, tuple.clone());
            }
            Slot::Vacant(slot) => _ = slot.insert(Group::One(seq, tuple.clone())),
        });
        Some(())
    }

    fn remove(&mut self, seq: Seq, tuple: &Tuple) -> Option<()> {
        let hash = self.hash(tuple.len(), |path| path.get(tuple))?;
        if let Some(path) = &self.key.ordered {
            self.sorted.remove(&(hash, path.get(tuple)?.clone(), seq));
            return Some(());
        }
        self.groups.edit(hash, |slot| {
            let Slot::Occupied(mut slot) = slot else { return };
            self.grouped -= 1;
            match slot.get_mut() {
                Group::Many(members) if members.len() > 1 => _ = members.remove(&seq),
                _ => self.large_groups -= usize::from(matches!(slot.remove(), Group::Many(_))),
            }
        });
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
