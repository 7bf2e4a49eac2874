//! One attempt at a job, and the ways in which it ends.

use std::time::Duration;

use super::Queue;
use super::attempts::{Attempts, conclude};
use crate::patterns::failures::with_reason;
use crate::{Claim, Error, FromValue, Held, Limit, Put, Result, Step, Tuple, Value};

/// Between two tries to put results in a full space.
const FULL_PAUSE: Duration = Duration::from_millis(250);

/// The right to run one job. If it is dropped, the job goes back at once with this attempt counted.
///
/// The methods that end it fail with [`Error::ClaimLost`] if the job has gone to another worker. If one is
/// dropped, it has either happened as a whole or the job goes back.
#[derive(Debug)]
#[must_use = "dropping a job gives it back"]
pub struct Job<T> {
    pub(super) queue: Queue<T>,
    pub(super) claim: Claim,
}

/// What a worker may want to log: see [`Queue::on_notice`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// An attempt has failed.
    #[non_exhaustive]
    Failed {
        /// The job's whole tuple.
        job: &'a Tuple,
        /// Which attempt, counted from 1.
        attempt: u32,
        /// Why.
        reason: &'a str,
    },
    /// After that failure, the job has become a dead letter.
    #[non_exhaustive]
    Buried {
        /// The job's whole tuple.
        job: &'a Tuple,
        /// Which attempt was its last.
        attempt: u32,
    },
    /// The job should have become a dead letter, but that would pass this limit. It stays in the queue.
    Unburied(&'a Tuple, Limit),
    /// The job has ended, and its worker waits until this limit leaves room for the outcome.
    Stalled(&'a Tuple, Limit),
}

impl<T: for<'a> FromValue<'a>> Job<T> {
    /// The job as it was added.
    ///
    /// # Errors
    /// [`Error::Convert`] if it is no `T`.
    pub fn input(&self) -> Result<T> {
        match self.queue.name {
            Some(_) => self.tuple().get(1),
            None => T::from_value(&Value::from(self.tuple())),
        }
    }
}

impl<T> Job<T> {
    /// The job's whole tuple.
    pub fn tuple(&self) -> &Tuple {
        self.claim.tuple()
    }

    /// Which attempt this is, counted from 1.
    pub fn attempt(&self) -> u32 {
        self.claim.attempt()
    }

    /// A number above that of every earlier attempt: see [`Claim::fence`].
    pub fn fence(&self) -> u64 {
        self.claim.fence()
    }

    /// Waits until the job is no longer this worker's, as when its time is up, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.claim.lost().await
    }

    /// Removes the job and puts `results`, at one instant. In a full space it keeps both, and waits.
    ///
    /// # Errors
    /// [`Error::Limit`] if the results could never be put. The job is then [buried](Self::bury), since a
    /// job that has succeeded must not run again.
    pub fn finish(
        self,
        results: impl IntoIterator<Item = impl Into<Put>>,
    ) -> impl Future<Output = Result<()>> + Send {
        let step = Step::new().complete(&self.claim).put_all(results);
        async move {
            let finished = self.end(step).await;
            if let Err(refused @ Error::Limit(_)) = &finished {
                self.bury(&refused.to_string()).await?;
            }
            finished
        }
    }

    /// Lets the job rest for its [back-off](Queue::backoff), or buries it if this was its last attempt.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    pub async fn fail(self, reason: &str) -> Result<()> {
        if self.queue.attempts.is_last(&self.claim) {
            return self.bury(reason).await;
        }
        self.tell_failure(reason);
        self.queue.attempts.retry(self.claim).await
    }

    /// Makes the job a dead letter now, for a failure that no further attempt would mend.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    pub async fn bury(self, reason: &str) -> Result<()> {
        let Queue { letter, listener, attempts, .. } = &self.queue;
        self.tell_failure(reason);
        // In a full space, the jobs behind this one may be all that can make room.
        let letter = |reason| Put::from(letter(self.tuple(), reason)).overdraw();
        let bury = |reason| self.end(Step::new().complete(&self.claim).put(letter(reason)));
        match with_reason(reason, bury).await {
            Err(Error::Limit(limit)) => {
                listener(Notice::Unburied(self.tuple(), limit));
                Attempts { backoff: attempts.backoff.max(FULL_PAUSE), ..*attempts }
                    .retry(self.claim)
                    .await
            }
            buried => buried.inspect(|()| {
                listener(Notice::Buried { job: self.tuple(), attempt: self.attempt() })
            }),
        }
    }

    /// Returns the job without counting this attempt, for a failure that is the worker's own.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    pub async fn give_back(self) -> Result<()> {
        self.claim.give_back().await
    }

    fn tell_failure(&self, reason: &str) {
        let attempt = self.attempt().min(self.queue.attempts.most);
        (self.queue.listener)(Notice::Failed { job: self.tuple(), attempt, reason });
    }

    async fn end(&self, step: Step) -> Result<()> {
        let space = &self.queue.space;
        let may_pass = |limit: Limit| {
            limit.is_transient() || limit == Limit::SpaceBytes && space.could_hold(&step)
        };
        match space.try_step(step.clone()).await {
            Err(Error::Limit(limit)) if may_pass(limit) => {
                (self.queue.listener)(Notice::Stalled(self.tuple(), limit));
            }
            ended => return ended.map(drop),
        }
        // The time limit is for the work, which is done.
        if self.queue.time_limit.is_some() {
            self.claim.extend(Duration::MAX).await?;
        }
        loop {
            match conclude(space, &step).await {
                Err(Error::Limit(limit)) if may_pass(limit) => space.sleep(FULL_PAUSE).await?,
                ended => return ended.map(drop),
            }
        }
    }
}

/// For [`Step::holding`].
impl<T> From<&Job<T>> for Held {
    fn from(job: &Job<T>) -> Self {
        Self::from(&job.claim)
    }
}
