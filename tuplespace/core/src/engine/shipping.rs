//! Bringing another engine's tuples up to date with this one's, a few at a time, while these change.
//!
//! A [`Shipping`] goes through the visible and the delayed tuples once. Meanwhile the engine notes each
//! spot that fills or empties, and those follow. Once nothing is left and the engine stands still, the
//! two hold the same tuples, and [`Engine::remainder`] has all else.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::lifetime::Pending;
use super::store::Entry;
use super::{Engine, Event, Seq, Tag, Time, tag_of};

/// What one spot holds now. Applying it twice does no harm.
#[derive(Debug)]
pub enum Update {
    Visible(Seq, Entry),
    NotVisible(Seq, Tag),
    /// With its ticket, and when it is due.
    Delayed(u64, Time, Pending),
    NotDelayed(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Spot {
    Visible(Seq),
    Delayed(u64),
}

struct Trail {
    /// The first pass stops short of these, which were made later.
    next_seq: Seq,
    next_ticket: u64,
    /// Each with its tuple's tag, and whether the other engine is sure not to have that tuple.
    changed: BTreeMap<Spot, (Tag, bool)>,
}

fn lock(trail: &Mutex<Trail>) -> MutexGuard<'_, Trail> {
    trail.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The trail of the shipping that is under way, if any.
#[derive(Clone, Default)]
pub(super) struct Tracker(Option<Weak<Mutex<Trail>>>);

impl Tracker {
    /// `spot` gets or loses `entry`.
    #[inline]
    pub(super) fn note(&mut self, spot: Spot, entry: &Entry, fills: bool) {
        let Some(trail) = &self.0 else { return };
        match trail.upgrade() {
            Some(trail) => lock(&trail).note(spot, entry, fills),
            None => self.0 = None,
        }
    }
}

impl Trail {
    fn note(&mut self, spot: Spot, entry: &Entry, fills: bool) {
        let is_new = match spot {
            Spot::Visible(seq) => seq >= self.next_seq,
            Spot::Delayed(ticket) => ticket >= self.next_ticket,
        };
        match self.changed.entry(spot) {
            Vacant(unnoted) => _ = unnoted.insert((tag_of(&entry.tuple).clone(), is_new && fills)),
            // It has come and gone unseen, as most jobs of a short queue do.
            Occupied(noted) if noted.get().1 => _ = noted.remove(),
            Occupied(_) => {}
        }
    }
}

pub struct Shipping {
    trail: Arc<Mutex<Trail>>,
    /// The tags that the first pass has yet to go through. The last has got as far as `from`.
    tags: Vec<Tag>,
    from: Seq,
    /// How far it has got among the delayed tuples, unless it is through.
    from_ticket: Option<u64>,
}

impl Shipping {
    /// Ends any earlier shipping from `engine`.
    pub fn begin(engine: &mut Engine) -> Self {
        let (buckets, next_ticket) = (&mut engine.tuples.buckets, engine.last_ticket + 1);
        let trail = Trail { next_seq: buckets.peek_seq(), next_ticket, changed: BTreeMap::new() };
        let tags = buckets.all().map(|(tag, _)| tag.clone()).collect();
        let trail = Arc::new(Mutex::new(trail));
        engine.tracker = Tracker(Some(Arc::downgrade(&trail)));
        Self { trail, tags, from: 0, from_ticket: Some(0) }
    }

    /// How many updates are left, once the first pass is over.
    pub fn left(&self) -> Option<usize> {
        self.from_ticket.is_none().then(|| lock(&self.trail).changed.len())
    }

    /// Gives `ship` one update after another, until that returns false or none is left.
    pub fn advance(&mut self, engine: &mut Engine, mut ship: impl FnMut(Update) -> bool) {
        let mut trail = lock(&self.trail);
        while let Some(tag) = self.tags.last() {
            let (store, from) =
                (engine.tuples.buckets.get(tag).map(|bucket| &bucket.store), self.from);
            let entries = store.into_iter().flat_map(|store| store.iter_from(from));
            for (seq, entry) in entries.take_while(|(seq, _)| *seq < trail.next_seq) {
                self.from = seq + 1;
                if !ship(Update::Visible(seq, entry.clone())) {
                    return;
                }
            }
            self.tags.pop();
            self.from = 0;
        }
        if let Some(from) = self.from_ticket {
            for (&ticket, (due, pending)) in engine.delayed.range(from..trail.next_ticket) {
                self.from_ticket = Some(ticket + 1);
                if !ship(Update::Delayed(ticket, *due, pending.clone())) {
                    return;
                }
            }
            self.from_ticket = None;
        }
        while let Some((spot, (tag, _))) = trail.changed.pop_first() {
            if !ship(engine.update_for(spot, tag)) {
                return;
            }
        }
    }
}

impl Engine {
    fn visible_at(&mut self, tag: &Tag, seq: Seq) -> Option<&Entry> {
        self.tuples.buckets.get(tag)?.store.get(seq)
    }

    fn update_for(&mut self, spot: Spot, tag: Tag) -> Update {
        match spot {
            Spot::Visible(seq) => match self.visible_at(&tag, seq) {
                Some(entry) => Update::Visible(seq, entry.clone()),
                None => Update::NotVisible(seq, tag),
            },
            Spot::Delayed(ticket) => match self.delayed.get(&ticket) {
                Some((due, pending)) => Update::Delayed(ticket, *due, pending.clone()),
                None => Update::NotDelayed(ticket),
            },
        }
    }

    /// For an engine that has no clients yet, and whose time stands still.
    pub fn update(&mut self, update: Update) {
        match update {
            Update::Visible(seq, entry) => {
                self.clear_visible(tag_of(&entry.tuple), seq);
                let buckets = &mut self.tuples.buckets;
                let next_seq = buckets.peek_seq().max(seq.saturating_add(1));
                buckets.resume_at(next_seq);
                self.expect(&entry);
                self.show(seq, entry);
            }
            Update::NotVisible(seq, tag) => self.clear_visible(&tag, seq),
            Update::Delayed(ticket, due, pending) => {
                self.clear_delayed(ticket);
                self.expect(&pending.entry);
                self.delay(pending, due, ticket);
            }
            Update::NotDelayed(ticket) => self.clear_delayed(ticket),
        }
    }

    fn expect(&mut self, entry: &Entry) {
        self.charge(entry);
        if let Some(lease) = entry.terms().lease {
            self.open_lease(lease);
        }
    }

    fn clear_visible(&mut self, tag: &Tag, seq: Seq) {
        if self.visible_at(tag, seq).is_some() {
            let entry = self.hide(tag, seq, Event::Taken);
            self.refund(&entry);
        }
    }

    fn clear_delayed(&mut self, ticket: u64) {
        if let Some(&(due, _)) = self.delayed.get(&ticket) {
            let pending = self.end_delay(due, ticket);
            self.refund(&pending.entry);
        }
    }
}

impl fmt::Debug for Shipping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shipping").finish_non_exhaustive()
    }
}
