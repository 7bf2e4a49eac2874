//! An engine as plain data: all that its replies depend on, and nothing that can be rebuilt.

use std::collections::BTreeSet;

pub use super::backlog::{Unlisted, Watch};
pub use super::claims::{Claim, Origin};
use super::guards::first_ready;
pub use super::journal::Copying;
pub use super::lifetime::Pending;
pub use super::store::Entry;
pub use super::waiters::{Blocked, Wants};
use super::{ClaimId, Engine, Fired, Grip, LeaseId, Match, Rules, Seq, Time, Update, WatchId};
use crate::{Limits, Text};

/// Every list has a fixed order, so that engines which are alike have equal images.
#[derive(Debug, Default)]
pub struct Image {
    pub next_seq: Seq,
    pub last_fence: u64,
    pub last_ticket: u64,
    pub visible: Vec<(Seq, Entry)>,
    /// Each by when it is due, and its ticket.
    pub delayed: Vec<((Time, u64), Pending)>,
    pub leases: Vec<LeaseId>,
    pub claims: Vec<(ClaimId, Claim)>,
    pub watches: Vec<(WatchId, Watch)>,
    pub waiters: Vec<Blocked>,
}

/// Further than any counter gets in centuries, and far from overflowing.
const MAX_COUNTER: u64 = 1 << 62;

impl Engine {
    /// The image but for its visible tuples, which are too many to copy in one go.
    pub fn freeze(&mut self) -> (Image, Copying) {
        let delays = self.timers.delays();
        let delayed = delays.map(|key| (key, self.delayed[&key.1].1.clone())).collect();
        (Image { delayed, ..self.remainder() }, Copying::begin(self))
    }

    /// The image without the tuples that are visible or delayed.
    pub fn remainder(&mut self) -> Image {
        Image {
            next_seq: self.tuples.buckets.peek_seq(),
            last_fence: self.last_fence,
            last_ticket: self.last_ticket,
            visible: Vec::new(),
            delayed: Vec::new(),
            leases: self.leases.ids().collect(),
            claims: Vec::from_iter(self.claims.clone()),
            watches: Vec::from_iter(self.watches.clone()),
            waiters: self.waiters.iter().cloned().collect(),
        }
    }

    /// The engine of which this is the image, at the time when it was frozen.
    pub fn thaw(image: Image, limits: Limits, rules: Rules, now: Time) -> Self {
        let mut engine = Self::hosted(limits, rules);
        engine.take_in(image, now);
        engine
    }

    /// Adds `image` to an engine that has had nothing but [updates](Self::update).
    pub fn take_in(&mut self, mut image: Image, now: Time) {
        (self.now, self.last_ticket) = (now, image.last_ticket);
        self.last_fence = self.last_fence.max(image.last_fence);
        self.tuples.buckets.resume_at(image.next_seq);
        let leases = BTreeSet::from_iter(image.leases);
        let ended = Vec::from_iter(self.leases.ids().filter(|lease| !leases.contains(lease)));
        ended.into_iter().for_each(|lease| self.end_lease(lease));
        leases.into_iter().for_each(|lease| self.open_lease(lease));
        for (seq, entry) in image.visible {
            self.charge(&entry);
            self.show(seq, entry);
        }
        for ((due, ticket), pending) in image.delayed {
            self.charge(&pending.entry);
            self.delay(pending, due, ticket);
        }
        for (id, claim) in image.claims {
            self.charge(&claim.entry);
            self.keep_claim(id, claim);
        }
        image.watches.into_iter().for_each(|(id, watch)| self.open_watch(id, watch));
        image.waiters.sort_by_key(|blocked| blocked.ticket);
        for blocked in image.waiters {
            // None was ready when the engine froze, so none is now.
            let conditions = first_ready(blocked.wants.steps(), &mut self.tuples).err();
            self.enlist(blocked, conditions.unwrap_or_default());
        }
    }
}

impl Image {
    /// What is left once every client has gone, those who were made these `offers` included.
    pub fn desert(&mut self, offers: impl Iterator<Item = Fired>) {
        let mut unseen = BTreeSet::new();
        for Fired { matches, reversible, .. } in offers {
            for Match { tuple, grip } in matches {
                match grip {
                    Grip::Taken { seq, terms } if reversible => {
                        self.visible.push((seq, Entry { tuple, terms }));
                    }
                    Grip::Claimed { id, .. } => _ = unseen.insert(id),
                    Grip::Taken { .. } | Grip::Read => {}
                }
            }
        }
        for (id, mut claim) in std::mem::take(&mut self.claims) {
            match claim.origin.take().map(|origin| *origin) {
                None if id.is_resting() => self.claims.push((id, claim)),
                None if unseen.contains(&id) => self.visible.push((claim.seq, claim.entry)),
                None => self.visible.push((claim.seq, claim.into_attempted())),
                Some(Origin::Delayed { due, ticket, ttl }) => {
                    self.delayed.push(((due, ticket), Pending { entry: claim.entry, ttl }));
                }
                Some(Origin::Resting { due, ticket }) => {
                    self.claims.push((ClaimId::resting(ticket), claim.into_resting(due)));
                }
            }
        }
        self.visible.retain(|(_, entry)| entry.terms().lease.is_none());
        self.visible.sort_by_key(|(seq, _)| *seq);
        self.delayed.retain(|(_, pending)| pending.entry.terms().lease.is_none());
        self.delayed.sort_by_key(|(when, _)| *when);
        self.claims.retain(|(_, claim)| claim.entry.terms().lease.is_none());
        self.claims.sort_by_key(|(id, _)| *id);
        (self.leases, self.watches, self.waiters) = Default::default();
    }

    /// Whether an image without clients, which may come from anywhere, can be thawed.
    pub fn is_sound(&mut self) -> bool {
        let delayed = self.delayed.iter().map(|((_, ticket), _)| *ticket);
        let resting = self.claims.iter().map(|(id, _)| id.call.number);
        let tickets = BTreeSet::from_iter(delayed.chain(resting));
        let places = BTreeSet::from_iter(self.claims.iter().map(|(_, claim)| claim.seq));
        let rests = |(id, claim): &(ClaimId, Claim)| id.index == 0 && claim.deadline.is_some();
        self.next_seq.max(self.last_fence).max(self.last_ticket) < MAX_COUNTER
            && self.visible.is_sorted_by(|a, b| a.0 < b.0)
            && self.visible.iter().all(|(seq, _)| *seq < self.next_seq && !places.contains(seq))
            && self.claims.iter().all(rests)
            && places.len() == self.claims.len()
            && places.last().is_none_or(|seq| *seq < self.next_seq)
            && tickets.len() == self.delayed.len() + self.claims.len()
            && tickets.last().is_none_or(|ticket| *ticket <= self.last_ticket)
            && self.entries().all(|entry| entry.tuple.measure(u64::MAX).is_ok())
    }

    /// Removes the visible and delayed tuples, which leaves the [remainder](Engine::remainder).
    pub fn take_updates(&mut self) -> impl Iterator<Item = Update> + use<> {
        let (visible, delayed) =
            (std::mem::take(&mut self.visible), std::mem::take(&mut self.delayed));
        let visible = visible.into_iter().map(|(seq, entry)| Update::Visible(seq, entry));
        let delayed = delayed.into_iter();
        visible.chain(delayed.map(|((due, ticket), pending)| Update::Delayed(ticket, due, pending)))
    }

    /// Removes the tuples' keys. Each comes with its tuple's position in the image.
    pub fn take_keys(&mut self) -> Vec<(usize, Text)> {
        let take = |(position, entry): (_, &mut Entry)| {
            Some((position, entry.terms.as_mut()?.key.take()?))
        };
        self.entries().enumerate().filter_map(take).collect()
    }

    /// Undoes [`take_keys`](Self::take_keys).
    pub fn give_keys(&mut self, keys: Vec<(usize, Text)>) {
        let mut keys = keys.into_iter().peekable();
        for (position, entry) in self.entries().enumerate() {
            if let Some((_, key)) = keys.next_if(|(of, _)| *of == position) {
                entry.terms.get_or_insert_default().key = Some(key);
            }
        }
    }

    fn entries(&mut self) -> impl Iterator<Item = &mut Entry> {
        (self.visible.iter_mut().map(|(_, entry)| entry))
            .chain(self.delayed.iter_mut().map(|(_, pending)| &mut pending.entry))
            .chain(self.claims.iter_mut().map(|(_, claim)| &mut claim.entry))
    }
}
