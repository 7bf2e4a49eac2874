//! Getting jobs, and the loop that runs them.

use std::time::Duration;

use super::{Job, Queue};
use crate::patterns::instance::sole_claim;
use crate::patterns::polling::yield_now;
use crate::{
    BoxError, Claim, Error, FromValue, Query, Result, Step, Timed, Tuple, reason_if_failed,
};

/// Between two looks at the jobs that others have, and two tries during an outage.
const PAUSE: Duration = Duration::from_millis(250);

impl<T> Queue<T> {
    /// Claims the next job, waiting until there is one.
    ///
    /// # Errors
    /// [`Error::Timeout`].
    ///
    /// # Cancel safety
    /// Dropping it loses nothing, and costs no job an attempt.
    pub fn next_job(&self) -> Timed<'_, Job<T>> {
        Timed::new(&self.space, move |deadline| async move {
            loop {
                let steps = self.queries.iter().map(|jobs| self.claim(jobs));
                let claim = sole_claim(self.space.select(steps).deadline(deadline).await?);
                if let Some(job) = self.admit(claim).await? {
                    return Ok(job);
                }
            }
        })
    }

    /// Makes a job of a claim on one of this queue's tuples, or buries it if its attempts are spent.
    #[doc(hidden)]
    pub async fn admit(&self, claim: Claim) -> Result<Option<Job<T>>> {
        let job = Job { queue: self.clone(), claim };
        if !self.attempts.are_spent(&job.claim) {
            return Ok(Some(job));
        }
        let reason = match self.time_limit {
            Some(_) => "its worker vanished, or ran out of time",
            None => "its worker vanished",
        };
        match job.bury(reason).await {
            Ok(()) | Err(Error::ClaimLost) => Ok(None),
            Err(other) => Err(other),
        }
    }

    fn claim(&self, jobs: &Query) -> Step {
        let claim = match self.time_limit {
            Some(limit) => Step::new().claim_for(jobs.clone(), limit),
            None => Step::new().claim(jobs.clone()),
        };
        match &self.rate {
            Some(limiter) => limiter.throttle(claim),
            None => claim,
        }
    }

    /// As [`next_job`](Self::next_job), but `None` once the queue [is idle](Self::is_idle).
    #[doc(hidden)]
    pub async fn next_unless_idle(&self) -> Result<Option<Job<T>>> {
        let mut patience = Duration::ZERO;
        loop {
            match self.next_job().timeout(patience).await {
                Err(Error::Timeout) if self.is_idle().await? => return Ok(None),
                Err(Error::Timeout) => patience = PAUSE,
                other => return other.map(Some),
            }
        }
    }
}

impl<T: for<'a> FromValue<'a>> Queue<T> {
    /// Runs jobs for as long as the space is open, and returns why it ended. It waits out an outage.
    ///
    /// `run` gets a job and a list for its results. If it fails or panics, the attempt has
    /// [failed](Job::fail). A job that is no `T` is buried. `run` is on the caller's thread, so where it
    /// needs to await, use [`next_job`](Self::next_job).
    ///
    /// # Cancel safety
    /// Dropping it loses nothing.
    pub async fn work(
        &self,
        mut run: impl FnMut(T, &mut Vec<Tuple>) -> Result<(), BoxError>,
    ) -> Error {
        loop {
            let outcome = match self.next_job().await {
                Ok(job) => Self::attempt(job, &mut run).await,
                Err(error) => Err(error),
            };
            if let Err(lasting) = self.go_on(outcome).await {
                return lasting;
            }
        }
    }

    /// As [`work`](Self::work), but only until the queue [is idle](Self::is_idle). Returns how many jobs
    /// this worker finished.
    ///
    /// # Errors
    /// Those of the space that waiting does not mend, such as [`Error::Closed`].
    pub async fn work_until_idle(
        &self,
        mut run: impl FnMut(T, &mut Vec<Tuple>) -> Result<(), BoxError>,
    ) -> Result<usize> {
        let mut finished = 0;
        while let Some(job) = self.next_unless_idle().await.transpose() {
            let outcome = match job {
                Ok(job) => Self::attempt(job, &mut run).await,
                Err(error) => Err(error),
            };
            finished += usize::from(outcome == Ok(true));
            self.go_on(outcome).await?;
        }
        Ok(finished)
    }

    /// Returns whether it finished the job.
    async fn attempt(
        job: Job<T>,
        run: impl FnOnce(T, &mut Vec<Tuple>) -> Result<(), BoxError>,
    ) -> Result<bool> {
        let mut results = Vec::new();
        let outcome = job.input().map(|input| reason_if_failed(|| run(input, &mut results)));
        let ended = match outcome {
            Ok(Ok(())) => job.finish(results).await.map(|()| true),
            Ok(Err(reason)) => job.fail(&reason).await.map(|()| false),
            Err(unfit) => job.bury(&unfit.to_string()).await.map(|()| false),
        };
        if let Err(Error::ClaimLost | Error::Limit(_)) = ended { Ok(false) } else { ended }
    }

    /// Fails unless another try may go better.
    async fn go_on(&self, outcome: Result<bool>) -> Result<()> {
        match outcome {
            Ok(_) => yield_now().await,
            Err(Error::LeaseLost | Error::Unavailable(_) | Error::OutcomeUnknown(_)) => {
                _ = self.space.sleep(PAUSE).await
            }
            Err(Error::Limit(limit)) if limit.is_transient() => _ = self.space.sleep(PAUSE).await,
            Err(lasting) => return Err(lasting),
        }
        Ok(())
    }
}
