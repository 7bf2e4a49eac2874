//! How often work is tried, and how long it rests in between. The bag and the graph use this too.

use std::time::Duration;

use crate::patterns::failures::patiently;
use crate::{Claim, Result, Space, Step};

const MAX_BACKOFF: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
pub(in crate::patterns) struct Attempts {
    pub most: u32,
    /// The rest after the first failure.
    pub backoff: Duration,
}

impl Attempts {
    pub(in crate::patterns) const USUAL: Self = Self::at_most(3);

    pub(in crate::patterns) const fn at_most(most: u32) -> Self {
        Self { most, backoff: Duration::ZERO }
    }

    /// Whether the work must be given up untried. A worker that fails the last attempt gives it up
    /// itself, so that worker has vanished.
    pub(in crate::patterns) fn are_spent(self, claim: &Claim) -> bool {
        claim.attempt() > self.most
    }

    pub(in crate::patterns) fn is_last(self, claim: &Claim) -> bool {
        claim.attempt() >= self.most
    }

    /// Ends a failed attempt, so that another follows.
    pub(in crate::patterns) async fn retry(self, claim: Claim) -> Result<()> {
        if self.backoff.is_zero() {
            return claim.release().await;
        }
        let doubled = self.backoff.saturating_mul(2u32.saturating_pow(claim.attempt() - 1));
        claim.release_after(doubled.min(MAX_BACKOFF.max(self.backoff))).await
    }
}

/// Runs the step that ends a piece of work, and returns whether its guards held. A busy node is no fault
/// of the work's, and must cost it no attempt, so this waits that out.
pub(in crate::patterns) async fn conclude(space: &Space, step: &Step) -> Result<bool> {
    Ok(patiently(space, None, || space.try_step(step.clone())).await?.is_some())
}
