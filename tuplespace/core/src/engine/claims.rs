//! Claims: takes that can be undone.

use std::time::Duration;

use super::memory::Holding;
use super::store::Entry;
use super::timers::Timer;
use super::{ClaimId, Engine, Grip, Held, Seq, Time};
use crate::Text;

#[derive(Clone, Debug)]
pub struct Claim {
    pub seq: Seq,
    pub entry: Entry,
    pub fence: u64,
    pub deadline: Option<Time>,
    pub label: Option<Text>,
    pub since: Time,
}

impl Claim {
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
    ) -> Grip {
        self.last_fence += 1;
        let deadline = hold_for.map(|duration| self.now.plus(duration));
        let claim = Claim { seq, entry, fence: self.last_fence, deadline, label, since: self.now };
        let grip = Grip::Claimed { id, fence: claim.fence, attempt: claim.attempt() };
        self.keep_claim(id, claim);
        grip
    }

    pub(super) fn keep_claim(&mut self, id: ClaimId, claim: Claim) {
        self.hold(id.call.client, Holding::Claim);
        if let Some(deadline) = claim.deadline {
            self.timers.set(deadline, Timer::Claim(id));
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
            self.restore(claim.seq, claim.into_attempted());
        }
    }

    /// Returns a tuple that the claimant never saw, which is no attempt.
    pub(super) fn unclaim(&mut self, id: ClaimId) {
        if let Some(claim) = self.end_claim(id) {
            self.restore(claim.seq, claim.entry);
        }
    }

    fn end_claim(&mut self, id: ClaimId) -> Option<Claim> {
        let claim = self.claims.remove(&id)?;
        self.unhold(id.call.client, Holding::Claim);
        if let Some(deadline) = claim.deadline {
            self.timers.unset(deadline, Timer::Claim(id));
        }
        self.fail_dependents(Held::Claim(id));
        Some(claim)
    }
}
