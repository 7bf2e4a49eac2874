//! Visible tuples in order of age, with the indexes that searches have asked for.
//!
//! Indexes, views and the census are caches: a search gives the same answer with any set of them.
//! Each is built from the oldest tuple on, and can stop half-way when its [`Budget`] is spent.

pub(super) mod budget;
mod count;
mod entries;
mod index;
mod search;
mod shards;
mod views;

use smallvec::SmallVec;

pub(super) use self::budget::Budget;
use self::count::Census;
use self::entries::Entries;
use self::index::Indexes;
use self::views::Views;
use super::{LeaseId, Seq, Time};
use crate::{Text, Tuple};

/// A tuple with what the space remembers about it.
#[derive(Clone, Debug, Hash)]
pub struct Entry {
    pub tuple: Tuple,
    /// Boxed, since most tuples have none.
    pub terms: Option<Box<Terms>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Terms {
    /// How often the tuple has been claimed and has come back.
    pub attempts: u32,
    pub expires: Option<Time>,
    pub lease: Option<LeaseId>,
    /// While the tuple exists, no other is put with this key.
    pub key: Option<Text>,
}

impl Terms {
    pub(super) fn boxed(self) -> Option<Box<Self>> {
        (self != Self::default()).then(|| Box::new(self))
    }
}

impl Entry {
    pub(super) fn key(&self) -> Option<&Text> {
        self.terms.as_ref()?.key.as_ref()
    }

    pub(super) fn terms(&self) -> Terms {
        self.terms.as_deref().cloned().unwrap_or_default()
    }
}

/// A match found by a search.
#[derive(Clone, Debug)]
pub(super) struct Hit {
    pub seq: Seq,
    pub tuple: Tuple,
}

impl Hit {
    fn of((seq, tuple): (Seq, &Tuple)) -> Self {
        Self { seq, tuple: tuple.clone() }
    }

    pub(super) fn place(&self) -> (Seq, &Tuple) {
        (self.seq, &self.tuple)
    }
}

pub(super) type Hits = SmallVec<[Hit; 1]>;

#[derive(Clone)]
#[repr(C)] // See `Bucket`.
pub(super) struct Store {
    entries: Entries,
    indexes: Indexes,
    /// Kept from the first count of many matches until the store is empty.
    census: Option<Box<Census>>,
    views: Option<Box<Views>>,
    /// Whether the first field is the same throughout, and so not worth an index.
    one_tag: bool,
    /// The length of every tuple, until two have differed.
    one_len: Option<usize>,
}

impl Store {
    pub(super) fn new(one_tag: bool) -> Self {
        Self {
            entries: Entries::default(),
            indexes: Indexes::default(),
            census: None,
            views: None,
            one_tag,
            one_len: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Seq, &Entry)> {
        self.entries.iter_from(0)
    }

    pub(super) fn iter_from(&self, from: Seq) -> impl Iterator<Item = (Seq, &Entry)> {
        self.entries.iter_from(from)
    }

    pub(super) fn get(&self, seq: Seq) -> Option<&Entry> {
        self.entries.get(seq)
    }

    #[inline]
    pub(super) fn insert(&mut self, seq: Seq, entry: Entry) {
        let len = Some(entry.tuple.len());
        if self.one_len != len {
            self.one_len = len.filter(|_| self.entries.is_empty());
        }
        if self.has_caches() {
            self.insert_in_caches(seq, &entry.tuple);
        }
        self.entries.insert(seq, entry);
    }

    pub(super) fn remove(&mut self, seq: Seq) -> Option<Entry> {
        self.remove_if(seq, |_| true)
    }

    #[inline]
    pub(super) fn remove_if(
        &mut self,
        seq: Seq,
        allow: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        let entry = self.entries.remove_if(seq, allow)?;
        if self.has_caches() {
            self.remove_from_caches(seq, &entry.tuple);
        }
        Some(entry)
    }

    #[inline]
    fn has_caches(&self) -> bool {
        !self.indexes.is_empty() || self.census.is_some() || self.views.is_some()
    }

    /// About the memory that its caches take.
    #[inline]
    pub(super) fn cache_bytes(&self) -> u64 {
        self.indexes.bytes()
            + self.census.as_ref().map_or(0, |census| census.bytes())
            + self.views.as_ref().map_or(0, |views| views.bytes())
    }

    pub(super) fn drop_indexes(&mut self) {
        self.indexes.clear();
    }

    pub(super) fn drop_caches(&mut self) {
        (self.indexes, self.census, self.views) = Default::default();
    }

    fn insert_in_caches(&mut self, seq: Seq, tuple: &Tuple) {
        self.indexes.insert(seq, tuple);
        if let Some(census) = &mut self.census {
            census.insert(seq, tuple);
        }
        self.views.take_if(|views| !views.note(seq, self.entries.len()));
    }

    fn remove_from_caches(&mut self, seq: Seq, tuple: &Tuple) {
        if self.entries.is_empty() {
            return self.drop_caches();
        }
        self.indexes.remove(seq, tuple);
        if let Some(census) = &mut self.census {
            census.remove(seq, tuple);
        }
        self.views.take_if(|views| !views.note(seq, self.entries.len()));
    }
}
