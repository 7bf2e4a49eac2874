//! Operations as lazy values, and the future that runs one.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use super::Space;
use super::driver::{Pending, Started};
use crate::engine::{Command, Guard, Mode, Patience, Query, Reply, Step};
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
}

/// An operation as a future. It starts when first polled, and dropping it withdraws it.
#[must_use = "an operation does nothing until it is polled"]
pub struct OpFuture<'a, T> {
    space: &'a Space,
    stage: Stage,
    finish: Finish<T>,
}

type Finish<T> = fn(&Space, Reply) -> Result<T>;

/// A command. The plain ones stay apart so that the fast path need not build a step.
pub(super) enum Request {
    Out(Tuple),
    Find { template: Template, take: bool, patience: Patience },
    Other(Box<Command>),
}

enum Stage {
    Unstarted(Request),
    Pending(Pending),
    Finished,
}

impl Request {
    #[inline]
    pub(super) fn find(query: Query, mode: Mode, patience: Patience) -> Self {
        match (query.priority, mode) {
            (None, Mode::Read | Mode::Take) => {
                Self::Find { template: query.template, take: mode == Mode::Take, patience }
            }
            _ => Self::run(vec![Step::guard(Guard::Match(query, mode))], patience),
        }
    }

    pub(super) fn run(steps: Vec<Step>, patience: Patience) -> Self {
        Command::Run { steps, patience }.into()
    }

    fn set_patience(&mut self, new: Patience) {
        match self {
            Self::Find { patience, .. } => *patience = new,
            Self::Other(command) => command.set_patience(new),
            Self::Out(_) => {}
        }
    }

    fn into_command(self) -> Command {
        let (step, patience) = match self {
            Self::Out(tuple) => {
                (Step { puts: vec![tuple.into()], ..Step::default() }, Patience::None)
            }
            Self::Find { template, take, patience } => {
                let mode = if take { Mode::Take } else { Mode::Read };
                (Step::guard(Guard::Match(template.into(), mode)), patience)
            }
            Self::Other(command) => return *command,
        };
        Command::Run { steps: vec![step], patience }
    }
}

impl From<Command> for Request {
    fn from(command: Command) -> Self {
        Self::Other(Box::new(command))
    }
}

impl Space {
    #[inline]
    pub(super) fn op<T>(&self, request: impl Into<Request>, finish: Finish<T>) -> Op<'_, T> {
        Op { space: self, request: request.into(), finish }
    }

    #[inline]
    pub(super) fn blocking<T>(
        &self,
        request: impl Into<Request>,
        finish: Finish<T>,
    ) -> Blocking<'_, T> {
        Blocking { op: self.op(request, finish), deadline: None }
    }

    /// Serves a plain request from the shelf, or hands it back.
    #[inline]
    fn try_shelf(&self, request: Request) -> Result<Reply, Request> {
        let Some(shelf) = &self.0.shelf else { return Err(request) };
        match request {
            Request::Out(tuple) => shelf.put(tuple).map(|()| Reply::Done).map_err(Request::Out),
            Request::Find { ref template, take, patience } => match shelf.find(template, take) {
                Ok(Some(tuple)) => Ok(Reply::Found(tuple)),
                Ok(None) if patience == Patience::None => Ok(Reply::NoMatch),
                _ => Err(request),
            },
            Request::Other(_) => Err(request),
        }
    }

    fn start(&self, request: Request, waker: &Waker) -> Started {
        self.0.driver.start(self.0.label.as_ref(), request.into_command(), waker)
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
}

impl<'a, T> IntoFuture for Op<'a, T> {
    type Output = Result<T>;
    type IntoFuture = OpFuture<'a, T>;

    #[inline]
    fn into_future(self) -> OpFuture<'a, T> {
        OpFuture { space: self.space, stage: Stage::Unstarted(self.request), finish: self.finish }
    }
}

impl<'a, T> IntoFuture for Blocking<'a, T> {
    type Output = Result<T>;
    type IntoFuture = OpFuture<'a, T>;

    #[inline]
    fn into_future(mut self) -> OpFuture<'a, T> {
        if let Some(deadline) = self.deadline {
            let left = deadline.saturating_duration_since(self.op.space.now());
            self = self.timeout(left);
        }
        self.op.into_future()
    }
}

impl<T> Future for OpFuture<'_, T> {
    type Output = Result<T>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let (space, finish) = (self.space, self.finish);
        let started = match mem::replace(&mut self.stage, Stage::Finished) {
            Stage::Unstarted(request) => match space.try_shelf(request) {
                Ok(reply) => return Poll::Ready(finish(space, reply)),
                Err(request) => space.start(request, cx.waker()),
            },
            Stage::Pending(call) => match call.slot.poll(cx) {
                Poll::Ready(reply) => Started::Done(reply),
                Poll::Pending => Started::Pending(call),
            },
            Stage::Finished => panic!("an operation was polled after it finished"),
        };
        match started {
            Started::Done(reply) => Poll::Ready(finish(space, reply?)),
            Started::Pending(call) => {
                self.stage = Stage::Pending(call);
                Poll::Pending
            }
        }
    }
}

impl<T> Drop for OpFuture<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Stage::Pending(call) = mem::replace(&mut self.stage, Stage::Finished) {
            self.space.0.driver.abandon(call);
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
