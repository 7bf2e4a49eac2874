//! The collector's side of a bag.
//!
//! The step that removes an outcome also updates the header, so a space cannot undo it. A collector
//! that is dropped meanwhile puts the outcome back itself. The `bag.out` tuple tells it whether the
//! step has run, and keeps other collectors from ending the bag until then.

use std::sync::atomic::Ordering;

use futures_core::Stream;

use super::{Bag, DeadLetter, OUT, SEALED};
use crate::patterns::instance::sole_claim;
use crate::patterns::polling::{stream, try_join};
use crate::{Claim, Error, FromValue, Lease, Put, Result, Step, Timed, template, tuple};

impl<T, R: for<'a> FromValue<'a> + Send> Bag<T, R> {
    /// Takes a result or dead letter, waiting until there is one.
    ///
    /// Returns `None` once all work is done and collected, and with that the last of the bag's
    /// tuples leaves the space.
    ///
    /// # Errors
    /// [`Error::Convert`] if the result is no `R`, in which case it stays in
    /// the bag. [`Error::Removed`] if the bag was removed, its lease ended, or
    /// another collector has had the `None`; a bag that is gone leaves no word of which.
    ///
    /// # Cancel safety
    /// Dropping it loses nothing: its outcome goes back behind the others, by a
    /// [deferred step](crate::Space::defer) and within the limits of one. Poll it or drop it, since
    /// no collector gets the `None` while this one holds an outcome.
    pub fn next_result(&self) -> Timed<'_, Option<Result<R, DeadLetter>>> {
        Timed::new(&self.space, move |deadline| async move {
            let outcomes = self.outcomes().map(|outcome| Step::new().claim(outcome));
            let finished =
                Step::new().read(self.emptied(SEALED)).absent(template![OUT, &self.id, _]);
            let steps = [self.doomed(), finished, self.gone()].into_iter().chain(outcomes);
            let next = self.space.select(steps).deadline(deadline);
            let (lease, found) = try_join(self.space.lease(), next).await?;
            let is_result = match found.index() {
                0 => return self.remove().deadline(deadline).await.and(Err(self.removed())),
                1 => return self.end().await.map(|()| None),
                2 if self.owes_none.swap(false, Ordering::Relaxed) => return Ok(None),
                2 => return Err(self.removed()),
                index => index == 3,
            };
            let claim = sole_claim(found);
            let outcome = if is_result {
                Ok(claim.tuple().get(2)?)
            } else {
                Err(DeadLetter::read(claim.tuple())?)
            };
            self.take_out(&claim, lease).await?;
            Ok(Some(outcome))
        })
    }

    /// What [`next_result`](Self::next_result) returns, as a stream. It ends with the bag, or after
    /// its first error.
    ///
    /// # Cancel safety
    /// Dropping it loses nothing. Once it has been polled, go on polling it or drop it.
    pub fn results(
        &self,
    ) -> impl Stream<Item = Result<Result<R, DeadLetter>>> + Send + Unpin + use<T, R> {
        let bag = self.clone();
        stream(move || {
            let bag = bag.clone();
            async move { bag.next_result().await }
        })
    }

    /// Removes a claimed outcome for good, unless this is dropped.
    async fn take_out(&self, claim: &Claim, lease: Lease) -> Result<()> {
        let out = tuple![OUT, &self.id, claim.fence() as i64];
        let remove = self.recount(0, -1).complete(claim).put(Put::from(out.clone()).leased(&lease));
        let outcome = Put::from(claim.tuple().clone()).inherit(0);
        let put_back = self.space.defer(self.recount(0, 1).take(out).put(outcome));
        self.space.try_step(remove).await?;
        if put_back.cancel() { Ok(()) } else { Err(Error::Closed) }
    }

    async fn end(&self) -> Result<()> {
        self.owes_none.store(true, Ordering::Relaxed);
        self.space.try_step(self.finish(SEALED)).await?;
        self.owes_none.store(false, Ordering::Relaxed);
        Ok(())
    }
}
