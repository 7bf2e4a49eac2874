//! All visible tuples and their listeners, as if they were in one place.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::bucket::{Tag, sole_tag, tag_of, tags_of};
use super::lending::{Lender, Shelf};
use super::listeners::{Change, Listener, Listeners};
use super::mirror::Mirror;
use super::store::{Budget, Entry, Hits, Store};
use super::tally::{LARGE_TAG, Tally, tallied};
use super::{Count, Query, Seq, work};
use crate::{Limits, Template, Tuple};

/// A template that fixes no tag asks each bucket in turn if there are no more than this.
const FEW_BUCKETS: usize = if cfg!(test) { 2 } else { 16 };

/// Removing more than this at once is worth dropping caches for.
const BULK: usize = if cfg!(test) { 4 } else { 16 << 10 };

#[derive(Clone)]
pub(super) struct Tuples {
    pub buckets: Lender,
    /// Listeners whose templates fix no tag.
    wide: Listeners,
    mirror: Option<Mirror>,
    /// Only on a node. Elsewhere lent buckets would change without it.
    pub tally: Option<Tally>,
}

impl Tuples {
    pub(super) fn new(limits: Limits, shelf: Option<Arc<dyn Shelf>>) -> Self {
        Self {
            buckets: Lender::new(limits, shelf),
            wide: Listeners::new(false),
            mirror: None,
            tally: None,
        }
    }

    pub(super) fn lend(&mut self, tag: &Tag) {
        self.edit_mirror(|_| {});
        // A lent bucket would change without these two hearing of it.
        if self.mirror.is_none() && self.wide.is_empty() {
            self.buckets.lend(tag);
        }
    }

    /// Adds those who listen for the tuple to `listeners`.
    pub(super) fn insert(&mut self, seq: Seq, entry: Entry, listeners: &mut BTreeSet<Listener>) {
        let tuple = entry.tuple.clone();
        self.edit_mirror(|store| store.insert(seq, Entry { tuple: tuple.clone(), terms: None }));
        self.wide.collect(Change::Added, &tuple, listeners);
        let len = self.buckets.edit(tag_of(&tuple), |bucket| {
            bucket.listeners.collect(Change::Added, &tuple, listeners);
            tallied(&mut self.tally, &mut bucket.store, |store, _| store.insert(seq, entry));
            bucket.store.len()
        });
        if let Some(tally) = &mut self.tally {
            tally.added(tag_of(&tuple), len);
        }
    }

    /// Adds those who listen for the tuple to `listeners`.
    pub(super) fn remove(
        &mut self,
        tag: &Tag,
        seq: Seq,
        listeners: &mut BTreeSet<Listener>,
    ) -> Option<Entry> {
        let (entry, len) = self.buckets.edit(tag, |bucket| {
            let entry = tallied(&mut self.tally, &mut bucket.store, |store, _| store.remove(seq))?;
            bucket.listeners.collect(Change::Removed, &entry.tuple, listeners);
            Some((entry, bucket.store.len()))
        })?;
        if let Some(tally) = &mut self.tally {
            tally.removed(tag, len);
        }
        self.wide.collect(Change::Removed, &entry.tuple, listeners);
        self.edit_mirror(|store| _ = store.remove(seq));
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

    pub(super) fn has_tag(&mut self, tag: &Tag) -> bool {
        self.buckets.get(tag).is_some_and(|bucket| bucket.store.len() > 0)
    }

    /// As [`Store::find`].
    pub(super) fn find(&mut self, query: &Query, from: Seq, limit: usize) -> Hits {
        if limit == 1
            && from == 0
            && query.priority.is_none()
            && let Some(tag) = sole_tag(&query.template)
        {
            let Some(bucket) = self.buckets.get(tag) else { return Hits::new() };
            if let Some(head) = bucket.store.matching_head(&query.template) {
                return Hits::from_buf([head]);
            }
        }
        self.find_within(query, from, limit, &mut Budget::default())
    }

    pub(super) fn find_within(
        &mut self,
        query: &Query,
        from: Seq,
        limit: usize,
        budget: &mut Budget,
    ) -> Hits {
        let (mut hits, mut is_mixed) = (Hits::new(), false);
        self.each_store(&query.template, budget, |store, budget| {
            work::note();
            let more = store.find(query, from, limit, budget);
            if hits.is_empty() {
                hits = more;
                return;
            }
            is_mixed |= !more.is_empty();
            hits.extend(more);
            if hits.len() / 2 > limit {
                query.keep_first(&mut hits, limit);
            }
        });
        if is_mixed {
            query.keep_first(&mut hits, limit);
        }
        hits
    }

    /// The number of matches, or `enough` if that is less.
    pub(super) fn count(&mut self, template: &Template, enough: usize) -> usize {
        self.count_within(template, enough, &mut Budget::default())
    }

    pub(super) fn count_within(
        &mut self,
        template: &Template,
        enough: usize,
        budget: &mut Budget,
    ) -> usize {
        let mut count = 0;
        self.each_store(template, budget, |store, budget| {
            count += store.count(template, enough, budget)
        });
        count.min(enough)
    }

    /// Up to `limit` tags with how many tuples each has, and how many others there are. Only a node's
    /// engine leaves any out.
    pub(super) fn tags(&mut self, limit: usize) -> (Vec<(Tag, usize)>, usize) {
        let (mut listed, tally) =
            (Vec::new(), self.tally.as_ref().filter(|tally| tally.tags > limit));
        for tag in tally.iter().flat_map(|tally| &tally.large_tags).take(limit) {
            listed.extend(self.buckets.get(tag).map(|bucket| (tag.clone(), bucket.store.len())));
        }
        let (sizes, room) = if tally.is_some() {
            (1..LARGE_TAG, limit - listed.len())
        } else {
            (1..usize::MAX, usize::MAX)
        };
        let others = self.buckets.all().filter(|(_, bucket)| sizes.contains(&bucket.store.len()));
        listed.extend(
            others
                .take(room)
                .inspect(|_| work::note())
                .map(|(tag, bucket)| (tag.clone(), bucket.store.len())),
        );
        (listed, tally.map_or(0, |tally| tally.tags - limit))
    }

    /// Says that `count` matches are about to go. If that is most of a store, it is quicker to build
    /// its caches again than to keep them up.
    pub(super) fn expect_removals(&mut self, template: &Template, count: usize) {
        if count > BULK {
            self.each_store(template, &mut Budget::default(), |store, _| {
                if count > store.len() / 2 {
                    store.drop_caches();
                }
            });
        }
    }

    /// At least how many matches must come or go before the count is in range; 0 if it is.
    pub(super) fn distance(&mut self, guard @ Count { template, min, below }: &Count) -> usize {
        let count = self.count(template, guard.enough());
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

    /// About the memory that all caches take.
    pub(super) fn cache_bytes(&self) -> u64 {
        let stores = self.tally.as_ref().map_or(0, |tally| tally.cache_bytes);
        stores + self.mirror.as_ref().map_or(0, Mirror::bytes)
    }

    pub(super) fn set_cache_limit(&mut self, limit: u64) {
        if let Some(tally) = &mut self.tally {
            tally.cache_limit = limit.saturating_sub(self.mirror.as_ref().map_or(0, Mirror::bytes));
        }
    }

    pub(super) fn drop_caches(&mut self) {
        self.mirror = None;
        self.buckets.all().for_each(|(_, bucket)| bucket.store.drop_caches());
        if let Some(tally) = &mut self.tally {
            tally.cache_bytes = 0;
        }
    }

    /// Visits stores that between them hold each match once, until the budget is spent.
    fn each_store(
        &mut self,
        template: &Template,
        budget: &mut Budget,
        mut search: impl FnMut(&mut Store, &mut Budget),
    ) {
        let Self { buckets, mirror, tally, .. } = self;
        let tags = tags_of(template);
        let mirror = if tags.is_none() && buckets.all().len() > FEW_BUCKETS {
            let mirror = mirror.get_or_insert_with(|| Mirror::of(buckets));
            mirror.complete(buckets, budget);
            Some(mirror)
        } else {
            None
        };
        budget.keeps_views = tally.is_some();
        let mut visit = |store: &mut Store| {
            if !budget.is_spent() {
                tallied(tally, store, |store, cache_limit| {
                    budget.cache_limit = cache_limit;
                    search(store, budget);
                });
            }
        };
        match (tags, mirror) {
            (Some(tags), _) => {
                for tag in tags {
                    if let Some(bucket) = buckets.get(tag) {
                        visit(&mut bucket.store);
                    }
                }
            }
            (None, Some(mirror)) => visit(&mut mirror.store),
            (None, None) => buckets.all().for_each(|(_, bucket)| visit(&mut bucket.store)),
        }
        if let Some(tally) = tally {
            tally.wanted = tally.wanted.max(budget.wanted);
        }
    }

    /// Changes the mirror, if there is one that is still worth its upkeep.
    #[inline]
    fn edit_mirror(&mut self, edit: impl FnOnce(&mut Store)) {
        let Some(mirror) = &mut self.mirror else { return };
        if mirror.credit == 0 {
            tallied(&mut self.tally, &mut mirror.store, |store, _| store.drop_caches());
            self.mirror = None;
        } else {
            mirror.credit -= 1;
            tallied(&mut self.tally, &mut mirror.store, |store, _| edit(store));
        }
    }
}
