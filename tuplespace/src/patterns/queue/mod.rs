//! A lasting queue of jobs, with attempts, back-off, priority, unique jobs and dead letters.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `(name, job)` | A job. A worker holds a claim on it while it runs, and after a failure it rests. |
//! | `(name, job, priority)` | A job whose priority is not 0. |
//! | `("dead", (name, ..), reason)` | A *dead letter*: a job that was given up. |
//!
//! The queue has no tuple of its own, so `linda out` and `linda work` use the same jobs. With
//! [`Queue::matching`], a job is any tuple.
//!
//! In a [partitioned](Space::partitions) space, order and priority hold within each partition.
//!
//! **Invariant.** A job leaves in one step, which completes its claim and puts either its results or
//! its dead letter. The space counts its attempts.
//!
//! **A crash** of a worker ends its claim, which costs the job an attempt and passes it on. A job may
//! thus run more than once, but only one run's results appear.
//!
//! ```
//! use std::time::Duration;
//! use tuplespace::patterns::queue::Queue;
//! use tuplespace::{Space, Wait, template, tuple};
//!
//! let space = Space::new();
//! let queue = Queue::<String>::new(&space, "parse").attempts(2).backoff(Duration::from_millis(1));
//! queue.add_all(["12".into(), "twelve".into()]).wait()?;
//! queue.work_until_idle(|text, results| {
//!     results.push(tuple!["number", text.parse::<i64>()?]);
//!     Ok(())
//! }).wait()?;
//!
//! assert_eq!(space.read_all(template!["number", _]).wait()?, [tuple!["number", 12]]);
//! let dead = queue.dead_letters().list().wait()?;
//! assert_eq!(dead[0].reason(), "invalid digit found in string");
//! # Ok::<(), tuplespace::Error>(())
//! ```

mod add;
pub(super) mod attempts;
mod dead;
mod job;
mod worker;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

pub use self::add::Add;
use self::attempts::Attempts;
pub use self::dead::{DeadLetter, DeadLetters};
pub use self::job::{Job, Notice};
use super::rate::RateLimiter;
use crate::{Error, Matcher, Query, Result, Space, Template, Text, Tuple, template};

/// A handle on a queue of jobs of type `T`. The settings belong to the handle, and matter to workers only.
///
/// `T` converts to and from a field; wrap a serde type in [`Serde`](crate::Serde). Methods also have the
/// errors of any operation on a [`Space`].
pub struct Queue<T> {
    space: Space,
    /// `None` if a job is a whole tuple.
    name: Option<Text>,
    /// Between them, these match every job.
    templates: Arc<[Template]>,
    /// The jobs in the order in which they are wanted.
    queries: Arc<[Query]>,
    attempts: Attempts,
    time_limit: Option<Duration>,
    rate: Option<RateLimiter>,
    letter: fn(&Tuple, &str) -> Tuple,
    listener: Arc<dyn Fn(Notice<'_>) + Send + Sync>,
    jobs: PhantomData<fn() -> T>,
}

impl Queue<Tuple> {
    /// The queue whose jobs are the matches of `template`, as `linda work` has it.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the template leaves the tag open, since it could then match dead letters.
    pub fn matching(space: &Space, template: Template) -> Result<Self> {
        if !template.fixes_tags() {
            return Err(Error::Invalid(format!("the template {template} does not name its tag")));
        }
        Ok(Self::of(space, None, [template.clone()].into(), [template.into()].into()))
    }

    /// Of a [matching](Self::matching) queue's jobs, prefers that which is [least](Template::least) in `field`.
    #[must_use]
    pub fn least(self, field: usize) -> Self {
        Self {
            queries: self.templates.iter().map(|jobs| jobs.clone().least(field)).collect(),
            ..self
        }
    }

    /// As [`least`](Self::least), but prefers the greatest.
    #[must_use]
    pub fn greatest(self, field: usize) -> Self {
        Self {
            queries: self.templates.iter().map(|jobs| jobs.clone().greatest(field)).collect(),
            ..self
        }
    }
}

impl<T> Queue<T> {
    /// The queue whose jobs have the tag `name`. It needs no opening or removal.
    pub fn new(space: &Space, name: &str) -> Self {
        let (plain, ranked) = (template![name, _], template![name, _, ?int]);
        let urgent = template![name, _, 1..].greatest(2);
        let queries = [urgent, plain.clone().into(), ranked.clone().greatest(2)];
        Self::of(space, Some(name.into()), [plain, ranked].into(), queries.into())
    }

    fn of(
        space: &Space,
        name: Option<Text>,
        templates: Arc<[Template]>,
        queries: Arc<[Query]>,
    ) -> Self {
        Self {
            space: space.clone(),
            name,
            templates,
            queries,
            attempts: Attempts { backoff: Duration::from_secs(1), ..Attempts::USUAL },
            time_limit: None,
            rate: None,
            letter: dead::letter,
            listener: Arc::new(|_| {}),
            jobs: PhantomData,
        }
    }

    /// How often a job is tried before it becomes a dead letter: at least once, and 3 times by default.
    #[must_use]
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.attempts.most = attempts.max(1);
        self
    }

    /// How long a job rests after its first failure; 1 s by default. That doubles with each further one, up
    /// to 5 minutes. The rest is kept in the space, so it outlasts the worker.
    #[must_use]
    pub fn backoff(mut self, first: Duration) -> Self {
        self.attempts.backoff = first;
        self
    }

    /// How long a worker may have a job. Then the attempt is over, and the job goes to the next worker at
    /// once. Nothing stops the code that was running it, but see [`Job::lost`].
    #[must_use]
    pub fn time_limit(self, limit: Duration) -> Self {
        Self { time_limit: Some(limit), ..self }
    }

    /// Starts a job only when `limiter` allows it. A worker that waits for that holds no job.
    #[must_use]
    pub fn rate(self, limiter: RateLimiter) -> Self {
        Self { rate: Some(limiter), ..self }
    }

    /// Tells `listener` of each failure that this handle deals with, such as for a log.
    #[must_use]
    pub fn on_notice(self, listener: impl Fn(Notice<'_>) + Send + Sync + 'static) -> Self {
        Self { listener: Arc::new(listener), ..self }
    }

    /// What a job that is given up turns into, in place of a dead letter.
    #[doc(hidden)]
    #[must_use]
    pub fn burying_as(self, letter: fn(&Tuple, &str) -> Tuple) -> Self {
        Self { letter, ..self }
    }

    /// The jobs of this queue that were given up.
    pub fn dead_letters(&self) -> DeadLetters {
        DeadLetters::matching(&self.space, Matcher::one_of(self.templates.iter().cloned()))
    }

    /// Whether no job waits, runs or rests. One that was added with a delay counts only once that is over.
    ///
    /// # Errors
    /// Only those of the space. Cancel safe.
    pub async fn is_idle(&self) -> Result<bool> {
        for jobs in self.templates.iter() {
            let has_any = match self.space.count_unfinished(jobs, 1).await {
                Err(Error::Denied(_)) => self.has_any_on_an_old_node(jobs).await?,
                count => count? > 0,
            };
            if has_any {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn has_any_on_an_old_node(&self, jobs: &Template) -> Result<bool> {
        // Twice, since a job may be claimed or released between two looks.
        Ok(self.is_any_claimed(jobs).await?
            || self.space.rdp(jobs).await?.is_some()
            || self.is_any_claimed(jobs).await?)
    }

    async fn is_any_claimed(&self, jobs: &Template) -> Result<bool> {
        let report = self.space.inspect().await?;
        Ok(report.omitted_claims > 0
            || report.claims.iter().any(|claim| jobs.matches(&claim.tuple)))
    }
}

impl<T> Clone for Queue<T> {
    fn clone(&self) -> Self {
        Self {
            space: self.space.clone(),
            name: self.name.clone(),
            templates: Arc::clone(&self.templates),
            queries: Arc::clone(&self.queries),
            rate: self.rate.clone(),
            listener: Arc::clone(&self.listener),
            ..*self
        }
    }
}

impl<T> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").field("jobs", &self.templates).finish_non_exhaustive()
    }
}
