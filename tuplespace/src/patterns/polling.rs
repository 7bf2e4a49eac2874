//! The little that the patterns need beyond `async` and `.await`.

use std::future::poll_fn;
use std::mem::replace;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use futures_core::Stream;

use crate::Result;

/// Runs two operations side by side, so that on a node they share a round trip.
pub(super) async fn try_join<A, B>(
    a: impl IntoFuture<Output = Result<A>>,
    b: impl IntoFuture<Output = Result<B>>,
) -> Result<(A, B)> {
    let (mut a, mut b) = (pin!(a.into_future()), pin!(b.into_future()));
    let (mut first, mut second) = (Poll::Pending, Poll::Pending);
    poll_fn(|cx| {
        if first.is_pending() {
            first = a.as_mut().poll(cx)?;
        }
        if second.is_pending() {
            second = b.as_mut().poll(cx)?;
        }
        match (replace(&mut first, Poll::Pending), replace(&mut second, Poll::Pending)) {
            (Poll::Ready(first), Poll::Ready(second)) => Poll::Ready(Ok((first, second))),
            so_far => {
                (first, second) = so_far;
                Poll::Pending
            }
        }
    })
    .await
}

/// Lets the runtime get to its other tasks and its timers.
pub(super) async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// What `receive` gives on one call after another. It ends with the first `None`, or after the first
/// error.
pub(super) fn stream<T, F>(
    receive: impl FnMut() -> F + Unpin,
) -> impl Stream<Item = Result<T>> + Unpin
where
    F: Future<Output = Result<Option<T>>>,
{
    Receiving { receive: Some(receive), under_way: None }
}

struct Receiving<R, F> {
    /// `None` once the stream has ended.
    receive: Option<R>,
    under_way: Option<Pin<Box<F>>>,
}

impl<T, R, F> Stream for Receiving<R, F>
where
    R: FnMut() -> F + Unpin,
    F: Future<Output = Result<Option<T>>>,
{
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        let Self { receive, under_way } = self.get_mut();
        let Some(start) = receive else { return Poll::Ready(None) };
        let received = ready!(under_way.get_or_insert_with(|| Box::pin(start())).as_mut().poll(cx));
        *under_way = None;
        if !matches!(received, Ok(Some(_))) {
            *receive = None;
        }
        Poll::Ready(received.transpose())
    }
}
