//! Many waiting operations on the test's own thread, where the engine's work is counted.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tuplespace::Result;

pub struct Crowd<'a, T>(FuturesUnordered<Pin<Box<dyn Future<Output = Result<T>> + 'a>>>);

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl<'a, T> Crowd<'a, T> {
    /// `n` operations, each given its number, that all have to wait.
    pub fn waiting<F>(n: i64, operation: impl Fn(i64) -> F) -> Result<Self>
    where
        F: IntoFuture<Output = Result<T>, IntoFuture: 'a>,
    {
        let mut crowd = Self(FuturesUnordered::new());
        for number in 0..n {
            crowd.0.push(Box::pin(operation(number).into_future()));
            assert!(crowd.finished()?.is_empty(), "number {number} did not wait");
        }
        Ok(crowd)
    }

    /// The outcome of the one operation that can end now.
    pub fn next(&mut self) -> Result<T> {
        let mut finished = self.finished()?;
        assert_eq!(finished.len(), 1);
        Ok(finished.remove(0))
    }

    /// Polls until nobody is woken.
    pub fn finished(&mut self) -> Result<Vec<T>> {
        let (woken, mut finished) = (Arc::new(Woken(true.into())), Vec::new());
        let waker = Waker::from(Arc::clone(&woken));
        while woken.0.swap(false, Ordering::Relaxed) {
            while let Poll::Ready(Some(outcome)) =
                self.0.poll_next_unpin(&mut Context::from_waker(&waker))
            {
                finished.push(outcome?);
            }
        }
        Ok(finished)
    }
}
