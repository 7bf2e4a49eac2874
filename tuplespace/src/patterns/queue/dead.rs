//! Dead letters, and their revival.

use crate::{Error, Matcher, Result, Space, Step, Template, Tuple, template, tuple};

const DEAD: &str = "dead";

/// As many as one step can claim.
const BATCH: usize = 64;

/// A job that was given up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeadLetter {
    job: Tuple,
    reason: String,
}

/// A handle on the dead letters of some jobs, from [`Queue::dead_letters`](super::Queue::dead_letters).
///
/// Its methods have only the errors of any operation on a [`Space`].
#[derive(Clone, Debug)]
pub struct DeadLetters {
    space: Space,
    letters: Template,
}

pub(super) fn letter(job: &Tuple, reason: &str) -> Tuple {
    tuple![DEAD, job, reason]
}

impl DeadLetter {
    /// Refuses a job whose dead letter would be too large or too deep.
    #[doc(hidden)]
    pub fn check_fit(space: &Space, job: &Tuple) -> Result<()> {
        Ok(letter(job, "").measure(space.limits().tuple_bytes).map(drop)?)
    }

    /// The job's whole tuple.
    pub fn job(&self) -> &Tuple {
        &self.job
    }

    /// Why its last attempt failed.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

#[expect(clippy::missing_errors_doc, reason = "the type's docs have them")]
impl DeadLetters {
    /// Those whose jobs match `jobs`, in whatever queue.
    pub fn of(space: &Space, jobs: Template) -> Self {
        Self::matching(space, jobs.into())
    }

    pub(super) fn matching(space: &Space, jobs: Matcher) -> Self {
        Self { space: space.clone(), letters: template![DEAD, jobs, ?str] }
    }

    /// The template that matches them, with which to watch or discard them.
    pub fn template(&self) -> &Template {
        &self.letters
    }

    /// All of them, oldest first. Cancel safe.
    pub async fn list(&self) -> Result<Vec<DeadLetter>> {
        let read = |letter: &Tuple| Ok(DeadLetter { job: letter.get(1)?, reason: letter.get(2)? });
        self.space.read_all(&self.letters).await?.iter().map(read).collect()
    }

    /// Makes each a job again, and returns how many there were. It stops at as many as there were at its
    /// start, since they may die again. A revived job has all its attempts, and no unique key.
    ///
    /// # Cancel safety
    /// If it is dropped or fails, each is either a job or still a dead letter.
    pub async fn revive(&self) -> Result<usize> {
        let (wanted, mut revived) = (self.space.count(&self.letters).await?, 0);
        while let more @ 1.. = self.revive_some(wanted - revived).await? {
            revived += more;
        }
        Ok(revived)
    }

    /// One step of [`revive`](Self::revive), for at most `limit`. It returns 0 only if there are none.
    #[doc(hidden)]
    pub async fn revive_some(&self, limit: usize) -> Result<usize> {
        match self.revive_at_once(limit).await {
            // Together they may be more than one request can carry.
            Err(Error::Limit(_)) => self.revive_at_once(limit.min(1)).await,
            other => other,
        }
    }

    async fn revive_at_once(&self, limit: usize) -> Result<usize> {
        let claim = |count: usize| {
            (0..count.min(limit)).fold(Step::new(), |step, _| step.claim(&self.letters))
        };
        let Some(found) = self.space.try_select([BATCH, 8, 1].map(claim)).await? else {
            return Ok(0);
        };
        let (letters, mut revive) = (found.into_claims(), Step::new());
        for letter in &letters {
            revive = revive.complete(letter).put(letter.tuple().get::<Tuple>(1)?);
        }
        self.space.step(revive).await.map(|_| letters.len())
    }
}
