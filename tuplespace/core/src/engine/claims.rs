//! Claims: takes that can be undone.
//!
//! A tuple that is released after a delay *rests* meanwhile. That is a claim of nobody's, with a deadline.

use std::time::Duration;

use super::bucket::tag_of;
use super::lifetime::Pending;
use super::memory::Holding;
use super::store::Entry;
use super::timers::Timer;
use super::{ClaimId, Engine, Grip, Held, Seq, Time, subtract};
use crate::Text;

#[derive(Clone, Debug)]
pub struct Claim {
    pub seq: Seq,
    pub entry: Entry,
    pub fence: u64,
    pub deadline: Option<Time>,
    pub label: Option<Text>,
    pub since: Time,
    /// Only if the tuple was not visible when it was claimed.
    pub origin: Option<Box<Origin>>,
}

/// The wait to which a claimed tuple goes back.
#[derive(Clone, Debug, Hash)]
pub enum Origin {
    Delayed { due: Time, ticket: u64, ttl: Option<Duration> },
    Resting { due: Time, ticket: u64 },
}

impl Claim {
    /// The attempt that has just failed is counted when the rest ends.
    pub(super) fn into_resting(self, due: Time) -> Self {
        Self { fence: 0, deadline: Some(due), label: Some("resting".into()), origin: None, ..self }
    }

    pub(super) fn attempt(&self) -> u32 {
        self.entry.terms().attempts.saturating_add(1)
    }

    /// The tuple, with this attempt counted.
    pub(super) fn into_attempted(mut self) -> Entry {
        self.entry.terms.get_or_insert_default().attempts = self.attempt();
        self.entry
    }
}

impl Engine {
    /// Holds a tuple that has just been hidden.
    pub(super) fn claim(
        &mut self,
        id: ClaimId,
        label: Option<Text>,
        seq: Seq,
        entry: Entry,
        hold_for: Option<Duration>,
        origin: Option<Box<Origin>>,
    ) -> Grip {
        self.last_fence += 1;
        let deadline = hold_for.map(|duration| self.now.plus(duration));
        let (fence, since) = (self.last_fence, self.now);
        let claim = Claim { seq, entry, fence, deadline, label, since, origin };
        let grip = Grip::Claimed { id, fence: claim.fence, attempt: claim.attempt() };
        self.keep_claim(id, claim);
        grip
    }

    pub(super) fn keep_claim(&mut self, id: ClaimId, claim: Claim) {
        self.hold(id.call.client, Holding::Claim);
        if let Some(deadline) = claim.deadline {
            self.timers.set(deadline, Timer::Claim(id));
        }
        if id.is_resting() {
            let tag = tag_of(&claim.entry.tuple);
            *self.delayed_by_tag.entry(tag.clone()).or_default() += 1;
            self.resting.insert((tag.clone(), id.call.number));
        }
        self.claims.insert(id, claim);
    }

    /// Sets the deadline to `duration` from now.
    pub(super) fn extend(&mut self, id: ClaimId, duration: Duration) {
        let Some(claim) = self.claims.get_mut(&id) else { return };
        let deadline = self.now.plus(duration);
        if let Some(old) = claim.deadline.replace(deadline) {
            self.timers.unset(old, Timer::Claim(id));
        }
        self.timers.set(deadline, Timer::Claim(id));
    }

    pub(super) fn complete(&mut self, id: ClaimId) {
        if let Some(claim) = self.end_claim(id) {
            self.discard(&claim.entry);
        }
    }

    pub(super) fn release(&mut self, id: ClaimId) {
        if let Some(claim) = self.end_claim(id) {
            match claim.origin {
                None => self.restore(claim.seq, claim.into_attempted()),
                Some(_) => self.put_back(claim),
            }
        }
    }

    /// Returns a tuple without counting an attempt.
    pub(super) fn unclaim(&mut self, id: ClaimId) {
        if let Some(claim) = self.end_claim(id) {
            self.put_back(claim);
        }
    }

    /// Releases a claim once `delay` has passed, whatever becomes of its client.
    pub(super) fn rest(&mut self, id: ClaimId, delay: Duration) {
        let may_rest = |claim: &Claim| claim.origin.is_none() && !self.has_lapsed(&claim.entry);
        if delay.is_zero() || !self.claims.get(&id).is_some_and(may_rest) {
            return self.release(id);
        }
        let Some(claim) = self.end_claim(id) else { return };
        // One that expires meanwhile must not keep its key, or a worker waiting.
        let due = self.now.plus(delay).min(claim.entry.terms().expires.unwrap_or(Time::NEVER));
        let resting = Claim { since: self.now, ..claim }.into_resting(due);
        let ticket = self.next_ticket();
        self.keep_claim(ClaimId::resting(ticket), resting);
    }

    fn put_back(&mut self, mut claim: Claim) {
        match claim.origin.take().map(|origin| *origin) {
            None => self.restore(claim.seq, claim.entry),
            Some(Origin::Delayed { due, ticket, ttl }) => {
                let pending = Pending { entry: claim.entry, ttl };
                if due <= self.now || self.has_lapsed(&pending.entry) {
                    self.appear(pending);
                } else {
                    self.delay(pending, due, ticket);
                }
            }
            Some(Origin::Resting { due, .. }) if due <= self.now => {
                self.restore(claim.seq, claim.into_attempted());
            }
            Some(Origin::Resting { due, ticket }) => {
                self.keep_claim(ClaimId::resting(ticket), claim.into_resting(due));
            }
        }
    }

    /// The claims that clients hold.
    pub(super) fn held_claims(&self) -> impl Iterator<Item = (&ClaimId, &Claim)> {
        self.claims.range(..ClaimId::resting(0))
    }

    pub(super) fn end_claim(&mut self, id: ClaimId) -> Option<Claim> {
        let claim = self.claims.remove(&id)?;
        self.unhold(id.call.client, Holding::Claim);
        if let Some(deadline) = claim.deadline {
            self.timers.unset(deadline, Timer::Claim(id));
        }
        if id.is_resting() {
            let tag = tag_of(&claim.entry.tuple);
            subtract(&mut self.delayed_by_tag, tag.clone(), 1);
            self.resting.remove(&(tag.clone(), id.call.number));
        }
        self.fail_dependents(Held::Claim(id));
        Some(claim)
    }
}
