//! Adding jobs.

use std::pin::Pin;
use std::time::Duration;

use super::Queue;
use crate::{Error, FromValue, IntoValue, Put, Result, Space, Tuple, tuple};

/// The adding of one job, from [`Queue::add`]. `.await` it or call [`wait`](crate::Wait::wait).
#[derive(Debug)]
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Add<'a> {
    space: &'a Space,
    job: Result<Tuple>,
    is_whole: bool,
    priority: i64,
    delay: Duration,
    key: Option<String>,
}

impl<T: IntoValue> Queue<T> {
    /// Adds a job, and returns true unless a [unique](Add::unique) key kept it out.
    ///
    /// # Errors
    /// [`Error::Convert`] if the job cannot be a field, and [`Error::Invalid`] if a
    /// [matching](Self::matching) queue's template does not match it.
    ///
    /// # Cancel safety
    /// If dropped, the job may have been added.
    pub fn add(&self, job: T) -> Add<'_> {
        let (job, is_whole) = (self.tuple_of(job), self.name.is_none());
        Add { space: &self.space, job, is_whole, priority: 0, delay: Duration::ZERO, key: None }
    }

    /// As [`add`](Self::add), for all of `jobs` at one instant, or none of them. In a partitioned
    /// space that holds for each partition's share, as with [`Space::out_each`].
    ///
    /// # Errors
    /// As for [`add`](Self::add).
    pub fn add_all(
        &self,
        jobs: impl IntoIterator<Item = T>,
    ) -> impl Future<Output = Result<()>> + Send {
        let jobs: Result<Vec<Tuple>> = jobs.into_iter().map(|job| self.tuple_of(job)).collect();
        let space = self.space.clone();
        async move { space.out_each(jobs?).await }
    }

    fn tuple_of(&self, job: T) -> Result<Tuple> {
        let job = job.into_value()?;
        if let Some(name) = &self.name {
            return Ok(tuple![name, job]);
        }
        match (Tuple::from_value(&job)?, &self.templates[0]) {
            (job, jobs) if jobs.matches(&job) => Ok(job),
            (_, jobs) => Err(Error::Invalid(format!("the job does not match {jobs}"))),
        }
    }
}

impl Add<'_> {
    /// The job with the greatest priority goes first, and of those the oldest. The default is 0.
    ///
    /// A [matching](Queue::matching) queue refuses this with [`Error::Invalid`]: its jobs bring their own.
    pub fn priority(self, priority: i64) -> Self {
        Self { priority, ..self }
    }

    /// No worker gets the job until this long has passed.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// Adds nothing while a job with this key waits, runs or rests, in any queue of the space. See
    /// [`Space::put_unique`].
    pub fn unique(self, key: &str) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    async fn run(self) -> Result<bool> {
        let job = match self.priority {
            0 => self.job?,
            _ if self.is_whole => {
                return Err(Error::Invalid(
                    "this queue's jobs are whole tuples, and take no priority".into(),
                ));
            }
            priority => self.job?.fields().iter().cloned().chain([priority.into()]).collect(),
        };
        match &self.key {
            Some(key) => self.space.put_unique(key, Put::from(job).delay(self.delay)).await,
            None => self.space.out(job).delay(self.delay).await.map(|()| true),
        }
    }
}

impl<'a> IntoFuture for Add<'a> {
    type Output = Result<bool>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<bool>> + Send + 'a>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}
