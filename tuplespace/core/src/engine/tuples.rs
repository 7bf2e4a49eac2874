//! All visible tuples and their listeners, as if they were in one place.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::bucket::{Tag, tag_of, tags_of};
use super::lending::{Lender, Shelf};
use super::listeners::{Change, Listener, Listeners};
use super::store::{Entry, Hits, Store};
use super::{Count, Query, Seq, work};
use crate::{Limits, Template, Tuple};

/// A template that fixes no tag asks each bucket in turn if there are no more than this.
const FEW_BUCKETS: usize = if cfg!(test) { 2 } else { 16 };

#[derive(Clone)]
pub(super) struct Tuples {
    pub buckets: Lender,
    /// Listeners whose templates fix no tag.
    wide: Listeners,
    mirror: Option<Mirror>,
}

/// Every visible tuple again in one store, so that templates without a tag get indexes too.
#[derive(Clone)]
struct Mirror {
    store: Store,
    /// Changes left until keeping it unused has cost as much as building it anew.
    credit: usize,
}

impl Tuples {
    pub(super) fn new(limits: Limits, shelf: Option<Arc<dyn Shelf>>) -> Self {
        Self { buckets: Lender::new(limits, shelf), wide: Listeners::new(false), mirror: None }
    }

    pub(super) fn lend(&mut self, tag: &Tag) {
        // A lent bucket would change without these two hearing of it.
        if self.mirror().is_none() && self.wide.is_empty() {
            self.buckets.lend(tag);
        }
    }

    /// Adds those who listen for the tuple to `listeners`.
    pub(super) fn insert(&mut self, seq: Seq, entry: Entry, listeners: &mut BTreeSet<Listener>) {
        let tuple = entry.tuple.clone();
        if let Some(mirror) = self.mirror() {
            mirror.insert(seq, Entry { tuple: tuple.clone(), terms: None });
        }
        self.wide.collect(Change::Added, &tuple, listeners);
        self.buckets.edit(tag_of(&tuple), |bucket| {
            bucket.listeners.collect(Change::Added, &tuple, listeners);
            bucket.store.insert(seq, entry);
        });
    }

    /// Adds those who listen for the tuple to `listeners`.
    pub(super) fn remove(
        &mut self,
        tag: &Tag,
        seq: Seq,
        listeners: &mut BTreeSet<Listener>,
    ) -> Option<Entry> {
        let entry = self.buckets.edit(tag, |bucket| {
            let entry = bucket.store.remove(seq)?;
            bucket.listeners.collect(Change::Removed, &entry.tuple, listeners);
            Some(entry)
        })?;
        self.wide.collect(Change::Removed, &entry.tuple, listeners);
        self.mirror().and_then(|mirror| mirror.remove(seq));
        Some(entry)
    }

    /// The first in order of those who listen for this.
    pub(super) fn foremost(&mut self, change: Change, tuple: &Tuple) -> Option<Listener> {
        let own = self.buckets.get(tag_of(tuple))?.listeners.foremost(change, tuple);
        own.into_iter().chain(self.wide.foremost(change, tuple)).min()
    }

    pub(super) fn get(&mut self, tuple: &Tuple, seq: Seq) -> Option<&Entry> {
        self.buckets.get(tag_of(tuple))?.store.get(seq)
    }

    /// As [`Store::find`].
    pub(super) fn find(&mut self, query: &Query, from: Seq, limit: usize) -> Hits {
        let mut hits = Hits::new();
        self.each_store(&query.template, |store| {
            work::note();
            let more = store.find(query, from, limit);
            if hits.is_empty() {
                hits = more;
            } else {
                hits.extend(more);
                hits.sort_by(|a, b| query.compare(a.place(), b.place()));
                hits.truncate(limit);
            }
        });
        hits
    }

    /// The number of matches, or `enough` if that is less.
    pub(super) fn count(&mut self, template: &Template, enough: usize) -> usize {
        let mut count = 0;
        self.each_store(template, |store| count += store.count(template, enough));
        count.min(enough)
    }

    /// At least how many matches must come or go before the count is in range; 0 if it is.
    pub(super) fn distance(&mut self, Count { template, min, below }: &Count) -> usize {
        // Counting past the limit, but not far, spares a recount for each tuple that goes.
        let count = self
            .count(template, below.map_or(*min, |below| below.saturating_mul(2).saturating_sub(1)));
        min.saturating_sub(count).max(below.map_or(0, |below| (count + 1).saturating_sub(below)))
    }

    pub(super) fn listen(&mut self, change: Change, listener: Listener, template: &Template) {
        self.each_listeners(template, |listeners| listeners.insert(change, listener, template));
    }

    pub(super) fn unlisten(&mut self, change: Change, listener: Listener, template: &Template) {
        self.each_listeners(template, |listeners| listeners.remove(change, listener, template));
    }

    fn each_listeners(&mut self, template: &Template, mut edit: impl FnMut(&mut Listeners)) {
        let Some(tags) = tags_of(template) else {
            self.buckets.recall_all();
            return edit(&mut self.wide);
        };
        for tag in tags {
            self.buckets.edit(tag, |bucket| edit(&mut bucket.listeners));
        }
    }

    /// Visits stores that between them hold each match once.
    fn each_store(&mut self, template: &Template, mut visit: impl FnMut(&mut Store)) {
        if let Some(tags) = tags_of(template) {
            for tag in tags {
                if let Some(bucket) = self.buckets.get(tag) {
                    visit(&mut bucket.store);
                }
            }
            return;
        }
        let buckets = self.buckets.all();
        if buckets.len() <= FEW_BUCKETS {
            return buckets.for_each(|(_, bucket)| visit(&mut bucket.store));
        }
        let mirror = self.mirror.get_or_insert_with(|| {
            let mut store = Store::new(false);
            for (seq, entry) in buckets.flat_map(|(_, bucket)| bucket.store.iter()) {
                store.insert(seq, Entry { tuple: entry.tuple.clone(), terms: None });
            }
            Mirror { store, credit: 0 }
        });
        mirror.credit = mirror.store.len() + FEW_BUCKETS;
        visit(&mut mirror.store);
    }

    /// The mirror, if it is still worth its upkeep.
    fn mirror(&mut self) -> Option<&mut Store> {
        self.mirror.take_if(|mirror| mirror.credit == 0);
        let mirror = self.mirror.as_mut()?;
        mirror.credit -= 1;
        Some(&mut mirror.store)
    }
}
