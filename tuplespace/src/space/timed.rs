//! An operation made of several, with one timeout over all of them.

use std::fmt;
use std::pin::Pin;
use std::time::{Duration, Instant};

use super::Space;
use crate::{Error, Result};

type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// An operation that may wait several times. `.await` it or call [`wait`](crate::Wait::wait).
///
/// The [patterns](crate::patterns) return these, and yours can too.
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Timed<'a, T> {
    space: Space,
    limit: Option<TimeLimit>,
    body: Box<dyn FnOnce(Option<Instant>) -> BoxFuture<'a, T> + Send + 'a>,
}

enum TimeLimit {
    After(Duration),
    At(Instant),
}

impl<'a, T: 'a> Timed<'a, T> {
    /// Wraps `body`, which is given the deadline and should pass it to each operation that waits.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tuplespace::{Error, Space, Timed, Wait, template};
    ///
    /// fn both_ready(space: &Space) -> Timed<'_, ()> {
    ///     Timed::new(space, move |deadline| async move {
    ///         space.rd(template!["ready", 1]).deadline(deadline).await?;
    ///         space.rd(template!["ready", 2]).deadline(deadline).await?;
    ///         Ok(())
    ///     })
    /// }
    ///
    /// let outcome = both_ready(&Space::new()).timeout(Duration::from_millis(1)).wait();
    /// assert_eq!(outcome, Err(Error::Timeout));
    /// ```
    pub fn new<F>(space: &Space, body: impl FnOnce(Option<Instant>) -> F + Send + 'a) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'a,
    {
        Self {
            space: space.clone(),
            limit: None,
            body: Box::new(|deadline| Box::pin(body(deadline))),
        }
    }

    /// Gives up with [`Error::Timeout`] this long after starting. With zero it tries once.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { limit: Some(TimeLimit::After(timeout)), ..self }
    }

    /// As [`timeout`](Self::timeout), but at an instant of [`Space::now`]. `None` sets no deadline.
    pub fn deadline(self, deadline: impl Into<Option<Instant>>) -> Self {
        Self { limit: deadline.into().map(TimeLimit::At).or(self.limit), ..self }
    }

    /// Tries once, and returns `None` where the operation would have had to wait.
    ///
    /// That is a timeout of zero, and leaves behind whatever the operation says that a timeout does.
    ///
    /// # Errors
    /// Those of the operation, other than [`Error::Timeout`].
    pub async fn try_now(self) -> Result<Option<T>> {
        match self.timeout(Duration::ZERO).await {
            Err(Error::Timeout) => Ok(None),
            other => other.map(Some),
        }
    }
}

impl<'a, T: 'a> IntoFuture for Timed<'a, T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'a, T>;

    fn into_future(self) -> BoxFuture<'a, T> {
        Box::pin(async move {
            let deadline = self.limit.and_then(|limit| match limit {
                TimeLimit::After(timeout) => self.space.now().checked_add(timeout),
                TimeLimit::At(deadline) => Some(deadline),
            });
            (self.body)(deadline).await
        })
    }
}

impl<T> fmt::Debug for Timed<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timed").finish_non_exhaustive()
    }
}
