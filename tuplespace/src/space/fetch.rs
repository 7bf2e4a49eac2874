//! The request that a stream has under way between two polls.

use std::fmt;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use crate::Result;

type Request<T> = Pin<Box<dyn Future<Output = Result<T>> + Send>>;

/// For requests that are safe to lose and make again.
pub(super) struct Fetch<T> {
    /// Never locked. The mutex only lets its owner be `Sync`.
    under_way: Mutex<Option<Request<T>>>,
    has_failed: bool,
}

impl<T> Fetch<T> {
    pub(super) fn new() -> Self {
        Self { under_way: Mutex::new(None), has_failed: false }
    }

    /// Goes on with the request, or makes it with `start`. `None` once one has failed.
    pub(super) fn poll<F>(
        &mut self,
        cx: &mut Context<'_>,
        start: impl FnOnce() -> F,
    ) -> Poll<Option<Result<T>>>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        if self.has_failed {
            return Poll::Ready(None);
        }
        let under_way = self.under_way.get_mut().unwrap_or_else(PoisonError::into_inner);
        let fetched = ready!(under_way.get_or_insert_with(|| Box::pin(start())).as_mut().poll(cx));
        *under_way = None;
        self.has_failed = fetched.is_err();
        Poll::Ready(Some(fetched))
    }

    pub(super) fn cancel(&mut self) {
        self.under_way = Mutex::new(None);
    }
}

impl<T> fmt::Debug for Fetch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetch").finish_non_exhaustive()
    }
}
