//! A call to one partition, as a future.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use tuplespace_core::engine::{Command, Reply};

use crate::remote::{FOREVER, Remote};
use crate::space::driver::{Driver, Options, Pending, Started};
use crate::{Error, Limit, Result, Text};

/// Makes the calls of one operation.
#[derive(Clone)]
pub(super) struct Caller {
    pub partitions: Arc<[Arc<Remote>]>,
    label: Option<Text>,
    is_unconfirmed: bool,
    /// For all its calls together.
    deadline: Option<Instant>,
}

/// Abandons its call if it is dropped before the answer is collected.
struct Open<'a>(&'a Remote, Option<Pending>);

impl Caller {
    pub(super) fn new(partitions: &Arc<[Arc<Remote>]>, options: Options) -> Self {
        let Options { label, is_unconfirmed, timeout } = options;
        let deadline = timeout.map(|timeout| Instant::now() + timeout.min(FOREVER));
        Self { partitions: Arc::clone(partitions), label: label.cloned(), is_unconfirmed, deadline }
    }

    pub(super) fn all(&self) -> std::ops::Range<usize> {
        0..self.partitions.len()
    }

    pub(super) fn is_linked(&self, nth: usize) -> bool {
        self.partitions[nth].is_linked()
    }

    pub(super) fn is_any_linked(&self) -> bool {
        self.all().any(|nth| self.is_linked(nth))
    }

    /// If dropped, what it has won goes back. So of several that race, only the first to end counts.
    pub(super) async fn call(&self, nth: usize, command: Command) -> Result<Reply> {
        let (label, is_unconfirmed) = (self.label.as_ref(), self.is_unconfirmed);
        let timeout = self.deadline.map(|end| end.saturating_duration_since(Instant::now()));
        let options = Options { label, timeout, is_unconfirmed };
        let (mut open, mut command) = (Open(&self.partitions[nth], None), Some(command));
        poll_fn(|cx| {
            let started = match (command.take(), open.1.take()) {
                (Some(command), _) => open.0.start(command, options, cx.waker()),
                (None, Some(call)) => open.0.poll(call, cx),
                (None, None) => unreachable!("it is not polled once it is ready"),
            };
            match started {
                Started::Done(answer) => Poll::Ready(answer),
                Started::Pending(call) => {
                    open.1 = Some(call);
                    Poll::Pending
                }
            }
        })
        .await
    }

    /// As [`call`](Self::call), for a command that may go anywhere. If the partition `first` is full or
    /// down, it tries the others that are within reach.
    pub(super) async fn call_any(self, first: usize, command: Command) -> Result<Reply> {
        let mut call = pin!(self.call(first, command.clone()));
        // What the client refuses by itself, it would refuse for every partition.
        if let Poll::Ready(answer) = poll_fn(|cx| Poll::Ready(call.as_mut().poll(cx))).await {
            return answer;
        }
        let mut answer = call.await;
        for nth in self.all().cycle().skip(first + 1).take(self.partitions.len() - 1) {
            let has_done_nothing = matches!(
                answer,
                Err(Error::Unavailable(_)
                    | Error::Limit(Limit::SpaceBytes | Limit::NodeMemory | Limit::RequestBytes))
            );
            let has_time = self.deadline.is_none_or(|end| Instant::now() < end);
            if has_done_nothing && has_time && self.is_linked(nth) {
                answer = self.call(nth, command.clone()).await;
            }
        }
        answer
    }

    /// As [`call`](Self::call), but `None` as soon as the partition is out of reach.
    pub(super) async fn call_if_linked(
        &self,
        nth: usize,
        command: Command,
    ) -> Option<Result<Reply>> {
        tokio::select! {
            biased;
            () = self.partitions[nth].until_unlinked() => None,
            answer = self.call(nth, command) => Some(answer),
        }
    }

    /// As [`call`](Self::call), for a probe. It fails at once if the partition is down and another is not,
    /// so that a worker does not wait here while that one has jobs.
    pub(super) async fn probe(&self, nth: usize, command: Command) -> Result<Reply> {
        let down_alone = async {
            self.partitions[nth].until_down().await;
            if !self.is_any_linked() {
                pending().await
            }
        };
        tokio::select! {
            biased;
            () = down_alone => Err(Error::Unavailable(format!("no node answers for partition {nth}"))),
            answer = self.call(nth, command) => answer,
        }
    }

    pub(super) async fn sleep(&self, duration: Duration) {
        if let Some(timer) = self.partitions[0].local_timer(duration) {
            timer.await;
        }
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        if let Some(call) = &self.1 {
            self.0.abandon(call);
        }
    }
}
