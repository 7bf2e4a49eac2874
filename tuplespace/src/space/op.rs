//! Operations as lazy values, and the future that runs one.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{fmt, hint, mem};

use tuplespace_core::engine::{
    Command, Guard, Mode, NeedsEngine, Patience, Plain, Query, Reply, Step,
};

use super::driver::{Options, Pending, Started};
use super::local::Shelf;
use super::wait::blocks_its_thread;
use super::{Handle, Space, budget, reply};
use crate::{Result, Template, Tuple};

/// An operation that does not wait for other parties. `.await` it or call [`wait`](crate::Wait::wait).
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Op<'a, T> {
    space: &'a Space,
    request: Request,
    finish: Finish<T>,
}

/// An operation that waits until it can happen. `.await` it or call [`wait`](crate::Wait::wait).
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Blocking<'a, T> {
    op: Op<'a, T>,
    deadline: Option<Instant>,
    is_unconfirmed: bool,
}

/// An operation as a future. It starts when first polled, and dropping it withdraws it.
///
/// In one process, every 128th operation of a task yields once before it starts.
#[must_use = "an operation does nothing until it is polled"]
pub struct OpFuture<'a, T> {
    space: &'a Space,
    request: Request,
    finish: Finish<T>,
    deadline: Option<Instant>,
    is_unconfirmed: bool,
    has_yielded: bool,
}

/// How an operation gets from its answer to its result.
enum Finish<T> {
    /// From the matched tuple, if any. This cannot fail, which keeps the fast path in registers.
    Plain(fn(Option<Tuple>) -> T),
    Reply(FromReply<T>),
}

type FromReply<T> = fn(&Space, Reply) -> Result<T>;

/// A command and how far it has got. The plain ones stay apart so that the fast path need not build a step.
pub(super) enum Request {
    /// Empty once the tuple is in the space.
    Out(Option<Tuple>),
    Find {
        template: Template,
        take: bool,
        patience: Patience,
    },
    Other(Command),
    /// With how long to wait for a node's reply.
    Within(Box<(Command, Duration)>),
    Sent(Pending),
    Finished,
}

impl Request {
    #[inline(always)]
    pub(super) fn find(query: Query, mode: Mode, patience: Patience) -> Self {
        let plain =
            if matches!(mode, Mode::Claim { .. }) { Err(query) } else { query.into_plain() };
        match plain {
            Ok(template) => Self::Find { template, take: mode == Mode::Take, patience },
            Err(query) => Command::of_guard(Guard::Match(query, mode), patience).into(),
        }
    }

    pub(super) fn run(steps: Vec<Step>, patience: Patience) -> Self {
        Command::Run { steps, patience }.into()
    }

    fn set_patience(&mut self, new: Patience) {
        match self {
            Self::Find { patience, .. } => *patience = new,
            Self::Other(command) => command.set_patience(new),
            Self::Out(_) | Self::Within(_) | Self::Sent(_) | Self::Finished => {}
        }
    }
}

impl From<Command> for Request {
    fn from(command: Command) -> Self {
        Self::Other(command)
    }
}

impl Space {
    #[inline]
    pub(super) fn op<T>(&self, request: impl Into<Request>, finish: FromReply<T>) -> Op<'_, T> {
        Op { space: self, request: request.into(), finish: Finish::Reply(finish) }
    }

    /// An operation that the shelf may be able to serve.
    #[inline]
    pub(super) fn plain_op<T>(
        &self,
        request: Request,
        finish: fn(Option<Tuple>) -> T,
    ) -> Op<'_, T> {
        Op { space: self, request, finish: Finish::Plain(finish) }
    }
}

impl<'a, T> Op<'a, T> {
    #[inline]
    pub(super) fn blocking(self) -> Blocking<'a, T> {
        Blocking { op: self, deadline: None, is_unconfirmed: false }
    }
}

impl<T> Blocking<'_, T> {
    /// Gives up with [`Error::Timeout`](crate::Error::Timeout) after waiting this long, having
    /// changed nothing. With zero it tries once.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.op.request.set_patience(Patience::For(timeout));
        self.deadline = None;
        self
    }

    /// As [`timeout`](Self::timeout), but at an instant of [`Space::now`]. `None` sets no deadline.
    pub fn deadline(mut self, deadline: impl Into<Option<Instant>>) -> Self {
        self.deadline = deadline.into();
        self
    }

    /// For claims that serve as locks. If it has to wait on a node, it returns a round trip sooner: without
    /// first confirming that its claims have arrived.
    ///
    /// They exclude others all the same. But if this client dies within a second, their
    /// [attempt](crate::Claim::attempt) may go uncounted. An operation that takes a tuple is always confirmed.
    pub fn unconfirmed(mut self) -> Self {
        self.is_unconfirmed = true;
        self
    }
}

impl<'a, T> IntoFuture for Op<'a, T> {
    type Output = Result<T>;
    type IntoFuture = OpFuture<'a, T>;

    #[inline]
    fn into_future(self) -> OpFuture<'a, T> {
        OpFuture {
            space: self.space,
            request: self.request,
            finish: self.finish,
            deadline: None,
            is_unconfirmed: false,
            has_yielded: false,
        }
    }
}

impl<'a, T> IntoFuture for Blocking<'a, T> {
    type Output = Result<T>;
    type IntoFuture = OpFuture<'a, T>;

    #[inline]
    fn into_future(self) -> OpFuture<'a, T> {
        let mut future = self.op.into_future();
        (future.deadline, future.is_unconfirmed) = (self.deadline, self.is_unconfirmed);
        future
    }
}

impl<T> OpFuture<'_, T> {
    /// Whether the operation may go on. If not, its task is woken to try again.
    fn has_budget(&mut self, waker: &Waker) -> bool {
        if mem::take(&mut self.has_yielded) {
            budget::refill();
        }
        let is_free = self.space.0.shelf.is_none() || matches!(self.request, Request::Sent(_));
        self.has_yielded = !is_free && !budget::spend(waker);
        if self.has_yielded {
            waker.wake_by_ref();
        }
        !self.has_yielded
    }

    /// Serves a plain request from the shelf, if it can: no tuple for a put or a miss.
    #[inline(always)]
    fn try_shelf(&mut self, waker: &Waker) -> Result<Option<Tuple>, NeedsEngine> {
        let shelf = self.space.0.shelf.as_ref().ok_or(NeedsEngine)?;
        match &mut self.request {
            Request::Out(tuple) => shelf.put(tuple).map(|()| None),
            Request::Find { template, take, patience } => match shelf.find(template, *take)? {
                None if *patience != Patience::None => {
                    linger(shelf, template, *take, *patience, waker).map(Some)
                }
                found => Ok(found),
            },
            Request::Other(_) | Request::Within(_) | Request::Sent(_) | Request::Finished => {
                Err(NeedsEngine)
            }
        }
    }

    #[inline(never)]
    fn poll_engine(&mut self, cx: &Context<'_>) -> Poll<Result<T>> {
        if let Some(deadline) = self.deadline.take() {
            self.request
                .set_patience(Patience::For(deadline.saturating_duration_since(self.space.now())));
        }
        let Handle { driver, label, .. } = &*self.space.0;
        let start = |command, timeout| {
            let (label, is_unconfirmed) = (label.as_ref(), self.is_unconfirmed);
            driver.start(command, Options { label, timeout, is_unconfirmed }, cx.waker())
        };
        let started = match mem::replace(&mut self.request, Request::Finished) {
            Request::Out(Some(tuple)) => start(Command::Plain(Plain::Put(tuple)), None),
            Request::Find { template, take, patience } => {
                let mode = if take { Mode::Take } else { Mode::Read };
                start(Command::Plain(Plain::Match(template, mode, patience)), None)
            }
            Request::Other(command) => start(command, None),
            Request::Within(timed) => {
                let (command, timeout) = *timed;
                start(command, Some(timeout))
            }
            Request::Sent(call) => driver.poll(call, cx),
            Request::Out(None) | Request::Finished => {
                panic!("an operation was polled after it finished")
            }
        };
        match started {
            Started::Done(reply) => Poll::Ready(match self.finish {
                Finish::Plain(finish) => Ok(finish(reply::sole_match(reply?))),
                Finish::Reply(finish) => finish(self.space, reply?),
            }),
            Started::Pending(call) => {
                self.request = Request::Sent(call);
                Poll::Pending
            }
        }
    }
}

/// Looks again for a microsecond or two before a blocking thread joins the queue.
///
/// Joining and being served cost more than that, and a busy partner often answers sooner. It cannot
/// overtake anybody, since a tuple that a waiter wants never reaches a lent bucket.
fn linger(
    shelf: &Shelf,
    template: &Template,
    take: bool,
    patience: Patience,
    waker: &Waker,
) -> Result<Tuple, NeedsEngine> {
    const LOOKS: usize = if cfg!(test) { 1 } else { 16 };
    if patience != Patience::For(Duration::ZERO) && blocks_its_thread(waker) {
        for _ in 0..LOOKS {
            (0..4).for_each(|_| hint::spin_loop());
            if let Some(tuple) = shelf.find(template, take)? {
                return Ok(tuple);
            }
        }
    }
    Err(NeedsEngine)
}

impl<T> Future for OpFuture<'_, T> {
    type Output = Result<T>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        if !blocks_its_thread(cx.waker()) && !self.has_budget(cx.waker()) {
            return Poll::Pending;
        }
        if let Finish::Plain(finish) = self.finish
            && let Ok(found) = self.try_shelf(cx.waker())
        {
            self.request = Request::Finished;
            return Poll::Ready(Ok(finish(found)));
        }
        self.poll_engine(cx)
    }
}

impl<T> Drop for OpFuture<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Request::Sent(call) = &self.request {
            self.space.0.driver.abandon(call);
        } else if self.has_yielded {
            budget::refill();
        }
    }
}

impl<T> fmt::Debug for Op<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Op").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Blocking<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Blocking").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for OpFuture<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OpFuture").finish_non_exhaustive()
    }
}
