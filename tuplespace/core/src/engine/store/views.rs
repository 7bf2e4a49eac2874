//! Views: for a template that takes long to search for, the matches that have been found so far.
//!
//! With one, a search can stop and go on later, and the next costs only what has changed since. A
//! put or take only adds its place to a log, so any number of views taxes it no more than one.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use foldhash::HashMap;

use super::budget::Budget;
use super::search::FEW;
use super::{Entries, Store};
use crate::Template;
use crate::engine::probe::Probes;
use crate::engine::{Seq, trim, work};

const MAX_VIEWS: usize = 1024;

/// Each may yet grow to the size of its store.
const MAX_UNFINISHED: usize = 2;

/// A view is in use until so many searches have come for others.
const GRACE: u64 = 64;

/// A range of up to this many is listed from its index. A wider one is found by a scan.
const NARROW: usize = if cfg!(test) { 4 } else { 32 << 10 };

/// A keyed hash of a template, too long to collide. The template itself would keep regexes alive.
pub(super) type Key = [u64; 2];

/// A budget is for one template, so it keeps the key.
fn key_of(template: &Template, budget: &mut Budget) -> Key {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    *budget
        .view_key
        .get_or_insert_with(|| [false, true].map(|half| HASHER.hash_one((half, template))))
}

#[derive(Clone, Default)]
pub(super) struct Views {
    views: HashMap<Key, View>,
    /// The places that have filled or emptied, oldest change first.
    changes: VecDeque<Seq>,
    /// How many changes came before those.
    forgotten: usize,
    /// No view has looked at this place or a later one.
    reach: Seq,
    matches: usize,
    uses: u64,
}

#[derive(Clone)]
pub(super) struct View {
    pub matches: BTreeSet<Seq>,
    /// It has looked at all places before this.
    reach: Seq,
    /// How many changes it has taken in.
    seen: usize,
    last_use: u64,
    /// The widest range that is worth listing.
    narrow: usize,
    /// Whether its last search ran out of budget.
    is_unfinished: bool,
}

impl Views {
    pub(super) fn has(&self, template: &Template, budget: &mut Budget) -> bool {
        self.views.contains_key(&key_of(template, budget))
    }

    pub(super) fn bytes(&self) -> u64 {
        (20 * self.matches + 200 * self.views.len() + 8 * self.changes.capacity()) as u64
    }

    /// Notes a change to a store of `len` tuples. Returns whether any view is left.
    pub(super) fn note(&mut self, seq: Seq, len: usize) -> bool {
        if seq < self.reach {
            self.changes.push_back(seq);
        }
        // Catching up on so many would cost as much as beginning anew.
        if self.changes.len() > len + FEW {
            let dropped = self.changes.len() / 2;
            self.changes.drain(..dropped);
            self.changes.shrink_to(2 * len);
            self.forgotten += dropped;
            self.views.retain(|_, view| view.seen >= self.forgotten);
            self.matches = self.views.values().map(|view| view.matches.len()).sum();
            trim(&mut self.views);
        }
        !self.views.is_empty()
    }

    /// Takes out the view for `key`, or a new one, and leaves few enough for a store of `len` tuples.
    /// One that `can_wait` gets no new one at the cost of others that are in use, since searches that
    /// took turns at displacing each other would never end.
    fn take(&mut self, key: Key, len: usize, can_wait: bool) -> Option<View> {
        self.uses += 1;
        let (own, uses) = (self.remove(key), self.uses);
        let is_in_use = |view: &View| can_wait && uses - view.last_use <= GRACE;
        let is_full =
            |all: &Self| all.views.len() >= (len / 16).clamp(4, MAX_VIEWS) || all.matches > len;
        while is_full(self)
            && let Some((&key, view)) = self.views.iter().min_by_key(|(_, view)| view.last_use)
            && !is_in_use(view)
        {
            self.remove(key);
        }
        own.or_else(|| {
            let unfinished =
                self.views.values().filter(|view| view.is_unfinished && is_in_use(view));
            let (seen, narrow) = (self.forgotten + self.changes.len(), NARROW.min(len / 8));
            let new = View {
                matches: BTreeSet::new(),
                reach: 0,
                seen,
                last_use: 0,
                narrow,
                is_unfinished: true,
            };
            (!is_full(self) && unfinished.count() < MAX_UNFINISHED).then_some(new)
        })
    }

    fn remove(&mut self, key: Key) -> Option<View> {
        self.views.remove(&key).inspect(|view| self.matches -= view.matches.len())
    }

    fn insert(&mut self, key: Key, mut view: View) {
        view.last_use = self.uses;
        self.reach = self.reach.max(view.reach);
        self.matches += view.matches.len();
        self.views.insert(key, view);
    }
}

impl View {
    fn catch_up(
        &mut self,
        log: &Views,
        entries: &Entries,
        template: &Template,
        budget: &mut Budget,
    ) {
        let effort = template.effort();
        for &seq in log.changes.range(self.seen - log.forgotten..) {
            work::note();
            self.seen += 1;
            let tuple = entries.get(seq).filter(|_| seq < self.reach).map(|entry| &entry.tuple);
            if tuple.is_some_and(|tuple| template.matches(tuple)) {
                self.matches.insert(seq);
            } else {
                self.matches.remove(&seq);
            }
            if !budget.spend(32 + tuple.map_or(0, |tuple| effort.on(tuple))) {
                return;
            }
        }
    }

    /// Looks further until it has `wanted` matches from `from` on, or there are no more.
    fn extend(
        &mut self,
        store: &Store,
        template: &Template,
        page: (Seq, usize),
        budget: &mut Budget,
    ) {
        let ((from, wanted), effort) = (page, template.effort());
        let mut found = match from {
            0 => self.matches.len(),
            _ => self.matches.range(from..).take(wanted).count(),
        };
        if found >= wanted || self.reach >= store.entries.end() {
            return;
        }
        let (source, len) = store.shortest(&Probes::of(template, store.one_tag), self.narrow);
        if len > self.narrow {
            self.narrow = FEW;
        }
        for (seq, tuple) in source.candidates(&store.entries, self.reach) {
            work::note();
            self.reach = seq + 1;
            if template.matches(tuple) {
                self.matches.insert(seq);
                found += usize::from(seq >= from);
            }
            if !budget.spend(effort.on(tuple)) || found >= wanted {
                return;
            }
        }
        // From here on there are only the latest puts to look at.
        (self.reach, self.narrow) = (store.entries.end(), FEW);
    }
}

impl Store {
    /// What `read` makes of the template's view, once that has the first `wanted` matches from `from`
    /// on. `None` if the budget is spent first.
    pub(super) fn with_view<T>(
        &mut self,
        template: &Template,
        (from, wanted): (Seq, usize),
        budget: &mut Budget,
        read: impl FnOnce(&View, &Entries) -> T,
    ) -> Option<T> {
        if budget.is_spent() {
            return None;
        }
        let mut views = self.views.take().unwrap_or_default();
        let key = key_of(template, budget);
        let Some(mut view) = views.take(key, self.len(), budget.is_rehearsal()) else {
            self.views = Some(views);
            budget.give_way();
            return None;
        };
        view.catch_up(&views, &self.entries, template, budget);
        if !budget.is_spent() {
            view.extend(self, template, (from, wanted), budget);
        }
        let result = (!budget.is_spent()).then(|| read(&view, &self.entries));
        views.insert(key, View { is_unfinished: budget.is_spent(), ..view });
        self.views = Some(views);
        result
    }
}
