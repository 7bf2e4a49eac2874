//! How tuples come and go: appearing, hiding, returning and expiring.
//!
//! Every change to what is visible passes through `show` or `hide`.

use std::collections::BTreeSet;
use std::time::Duration;

use super::bucket::{Tag, tag_of};
use super::leases::Owned;
use super::listeners::Listener;
use super::shipping::Spot;
use super::store::Entry;
use super::timers::Timer;
use super::{Engine, Event, Seq, Terms, Time, subtract, work};
use crate::Tuple;

/// A tuple that has not been visible yet.
#[derive(Clone, Debug, Hash)]
pub struct Pending {
    pub entry: Entry,
    /// Counts from when it appears.
    pub ttl: Option<Duration>,
}

impl Engine {
    /// Takes in a new tuple.
    pub(super) fn admit(&mut self, pending: Pending, delay: Duration) {
        self.charge(&pending.entry);
        if delay.is_zero() {
            return self.appear(pending);
        }
        let ticket = self.next_ticket();
        self.delay(pending, self.now.plus(delay), ticket);
    }

    pub(super) fn delay(&mut self, pending: Pending, due: Time, ticket: u64) {
        self.tracker.note(Spot::Delayed(ticket), &pending.entry, true);
        self.timers.set(due, Timer::Appear(ticket));
        self.leases.attach(&pending.entry, || Owned::Delayed(due, ticket));
        *self.delayed_by_tag.entry(tag_of(&pending.entry.tuple).clone()).or_default() += 1;
        self.delayed.insert(ticket, (due, pending));
    }

    /// Takes a delayed tuple out of waiting, for it to appear or be discarded.
    pub(super) fn end_delay(&mut self, due: Time, ticket: u64) -> Pending {
        let (_, pending) = self.delayed.remove(&ticket).expect("the ticket is a delayed tuple's");
        subtract(&mut self.delayed_by_tag, tag_of(&pending.entry.tuple).clone(), 1);
        self.tracker.note(Spot::Delayed(ticket), &pending.entry, false);
        self.timers.unset(due, Timer::Appear(ticket));
        self.leases.detach(&pending.entry, || Owned::Delayed(due, ticket));
        pending
    }

    /// Makes a tuple visible as the newest of its tag.
    pub(super) fn appear(&mut self, Pending { mut entry, ttl }: Pending) {
        if self.has_lapsed(&entry) {
            return self.discard(&entry);
        }
        if let Some(ttl) = ttl {
            let (terms, end) = (entry.terms.get_or_insert_default(), self.now.plus(ttl));
            terms.expires = Some(terms.expires.map_or(end, |inherited| inherited.min(end)));
        }
        let seq = self.tuples.buckets.next_seq();
        self.show(seq, entry);
    }

    /// Puts a tuple back in its old place, unless its time or lease ran out while it was away.
    pub(super) fn restore(&mut self, seq: Seq, entry: Entry) {
        if self.has_lapsed(&entry) { self.discard(&entry) } else { self.show(seq, entry) }
    }

    pub(super) fn expire(&mut self, tag: &Tag, seq: Seq) {
        let entry = self.hide(tag, seq, Event::Expired);
        self.discard(&entry);
    }

    /// Forgets a tuple that is not visible.
    pub(super) fn discard(&mut self, entry: &Entry) {
        self.refund(entry);
        self.let_go(&entry.tuple);
    }

    pub(super) fn has_lapsed(&self, entry: &Entry) -> bool {
        let Terms { expires, lease, .. } = entry.terms();
        expires.is_some_and(|end| end <= self.now)
            || lease.is_some_and(|lease| !self.leases.is_open(lease))
    }

    pub(super) fn show(&mut self, seq: Seq, entry: Entry) {
        work::note();
        self.journals.note(seq, None);
        self.tracker.note(Spot::Visible(seq), &entry, true);
        let tuple = entry.tuple.clone();
        if let Some(end) = entry.terms().expires {
            self.timers.set(end, Timer::Expire(seq, tag_of(&tuple).clone()));
        }
        self.leases.attach(&entry, || Owned::Visible(seq, tag_of(&tuple).clone()));
        let mut listeners = BTreeSet::new();
        self.tuples.insert(seq, entry, &mut listeners);
        if !listeners.is_empty() {
            self.tell(listeners, seq, &tuple, Event::Put);
        }
        self.queues.offer(seq, tuple, &mut self.tuples);
    }

    /// Removes a visible tuple, which still counts against the space's limit.
    pub(super) fn hide(&mut self, tag: &Tag, seq: Seq, event: fn(Tuple) -> Event) -> Entry {
        work::note();
        let mut listeners = BTreeSet::new();
        let entry = self.tuples.remove(tag, seq, &mut listeners).expect("the tuple is visible");
        self.journals.note(seq, Some(&entry));
        self.tracker.note(Spot::Visible(seq), &entry, false);
        if let Some(end) = entry.terms().expires {
            self.timers.unset(end, Timer::Expire(seq, tag.clone()));
        }
        self.leases.detach(&entry, || Owned::Visible(seq, tag.clone()));
        if !listeners.is_empty() {
            self.tell(listeners, seq, &entry.tuple, event);
        }
        entry
    }

    fn tell(
        &mut self,
        listeners: BTreeSet<Listener>,
        seq: Seq,
        tuple: &Tuple,
        event: fn(Tuple) -> Event,
    ) {
        for listener in listeners {
            match listener {
                Listener::Queue(_, queue) => self.queues.stir(queue),
                Listener::Watch(watch) => self.record(watch, seq, event(tuple.clone())),
            }
        }
    }
}
