//! An engine as plain data: all that its replies depend on, and nothing that can be rebuilt.

use std::collections::BTreeSet;

pub use super::backlog::{Unlisted, Watch};
pub use super::claims::Claim;
use super::guards::first_ready;
pub use super::journal::Copying;
pub use super::lifetime::Pending;
pub use super::store::Entry;
pub use super::waiters::{Blocked, Wants};
use super::{ClaimId, Engine, Fired, Grip, LeaseId, Match, Rules, Seq, Time, WatchId};
use crate::Limits;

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
        let image = Image {
            next_seq: self.tuples.buckets.peek_seq(),
            last_fence: self.last_fence,
            last_ticket: self.last_ticket,
            visible: Vec::new(),
            delayed: delays.map(|key| (key, self.delayed[&key.1].clone())).collect(),
            leases: self.leases.ids().collect(),
            claims: Vec::from_iter(self.claims.clone()),
            watches: Vec::from_iter(self.watches.clone()),
            waiters: self.waiters.iter().cloned().collect(),
        };
        (image, Copying::begin(self))
    }

    /// The engine of which this is the image, at the time when it was frozen.
    pub fn thaw(mut image: Image, limits: Limits, rules: Rules, now: Time) -> Self {
        let Image { last_fence, last_ticket, .. } = image;
        let mut engine = Self { now, last_fence, last_ticket, ..Self::hosted(limits, rules) };
        engine.tuples.buckets.resume_at(image.next_seq);
        image.leases.into_iter().for_each(|lease| engine.open_lease(lease));
        for (seq, entry) in image.visible {
            engine.charge(&entry.tuple);
            engine.show(seq, entry);
        }
        for ((due, ticket), pending) in image.delayed {
            engine.charge(&pending.entry.tuple);
            engine.delay(pending, due, ticket);
        }
        for (id, claim) in image.claims {
            engine.charge(&claim.entry.tuple);
            engine.keep_claim(id, claim);
        }
        image.watches.into_iter().for_each(|(id, watch)| engine.open_watch(id, watch));
        image.waiters.sort_by_key(|blocked| blocked.ticket);
        for blocked in image.waiters {
            // None was ready when the engine froze, so none is now.
            let conditions = first_ready(blocked.wants.steps(), &mut engine.tuples).err();
            engine.enlist(blocked, conditions.unwrap_or_default());
        }
        engine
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
        self.visible.extend(self.claims.drain(..).map(|(id, claim)| {
            (claim.seq, if unseen.contains(&id) { claim.entry } else { claim.into_attempted() })
        }));
        self.visible.retain(|(_, entry)| entry.terms().lease.is_none());
        self.visible.sort_by_key(|(seq, _)| *seq);
        self.delayed.retain(|(_, pending)| pending.entry.terms().lease.is_none());
        (self.leases, self.watches, self.waiters) = Default::default();
    }

    /// Whether an image without clients, which may come from anywhere, can be thawed.
    pub fn is_sound(&self) -> bool {
        let tickets = BTreeSet::from_iter(self.delayed.iter().map(|((_, ticket), _)| *ticket));
        let mut entries = (self.visible.iter().map(|(_, entry)| entry))
            .chain(self.delayed.iter().map(|(_, pending)| &pending.entry));
        self.next_seq.max(self.last_fence).max(self.last_ticket) < MAX_COUNTER
            && self.visible.is_sorted_by(|a, b| a.0 < b.0)
            && self.visible.last().is_none_or(|(seq, _)| *seq < self.next_seq)
            && tickets.len() == self.delayed.len()
            && tickets.last().is_none_or(|ticket| *ticket <= self.last_ticket)
            && entries.all(|entry| entry.tuple.measure(u64::MAX).is_ok())
    }
}
