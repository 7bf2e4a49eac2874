//! The seam between the public handle and whatever runs the engine.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tuplespace_core::engine::{CallId, ClientId, Command, Put, Reply};

use super::sync::{Mutex, lock};
use crate::{Limits, Result, Text};

pub(crate) trait Driver: Send + Sync {
    /// Sends a command whose reply the caller wants.
    fn start(&self, command: Command, options: Options, waker: &Waker) -> Started;

    /// Looks for the answer. Once the caller has that, the call will not be abandoned.
    fn poll(&self, call: Pending, cx: &Context<'_>) -> Started {
        match call.slot.poll(cx) {
            Poll::Ready(answer) => Started::Done(answer),
            Poll::Pending => Started::Pending(call),
        }
    }

    /// Withdraws a call, and gives back whatever it has won in the meantime.
    fn abandon(&self, call: &Pending);

    /// Sends a command from a destructor, which can neither wait nor fail.
    fn post(&self, command: Command);

    /// Notes a command that must be posted before the handle closes, where the tuples outlive that.
    /// Returns a ticket for one of the next two.
    fn defer(&self, _command: &Command) -> u64 {
        0
    }

    /// Posts it, unless closing has.
    fn post_deferred(&self, _ticket: u64, command: Command) {
        self.post(command);
    }

    /// Returns false if closing has posted it.
    fn cancel_deferred(&self, _ticket: u64) -> bool {
        true
    }

    /// Closes the handle, and is ready once nothing is left to wait for.
    fn poll_close(&self, _waker: &Waker) -> Poll<()> {
        self.post(Command::Close);
        Poll::Ready(())
    }

    /// Ready after `duration` by this process's clock, if the driver has one that needs no node.
    fn local_timer(
        &self,
        _duration: Duration,
    ) -> Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>> {
        None
    }

    fn limits(&self) -> Limits {
        Limits::default().space_bytes(u64::MAX)
    }

    fn partitions(&self) -> Option<usize> {
        None
    }

    /// Whether the space is partitioned, or is one partition of such a space.
    fn is_partitioned(&self) -> bool {
        self.partitions().is_some()
    }

    /// Sorts `puts` into those that can be made at one instant.
    fn batches(&self, puts: Vec<Put>) -> Vec<Vec<Put>> {
        vec![puts]
    }

    fn now(&self) -> Instant;

    /// A name that no other client of the space will ever get.
    fn unique_id(&self) -> String;
}

/// How a call is made, beside its command.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "remote"), expect(dead_code, reason = "some are only for a node"))]
pub(crate) struct Options<'a> {
    pub label: Option<&'a Text>,
    /// How long to wait for a node's reply to a command that never blocks.
    pub timeout: Option<Duration>,
    /// As [`Blocking::unconfirmed`](crate::Blocking::unconfirmed).
    pub is_unconfirmed: bool,
}

/// Tells this process's spaces apart, so that one refuses another's claims and leases.
pub(crate) fn new_client_id() -> ClientId {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    ClientId(NEXT.fetch_add(1, Ordering::Relaxed))
}

pub(crate) enum Started {
    Done(Result<Reply>),
    Pending(Pending),
}

/// A call whose answer has not been collected.
pub(crate) struct Pending {
    pub id: CallId,
    pub slot: Arc<Slot>,
}

/// Where the answer to a blocked call is left.
pub(crate) struct Slot(Mutex<Contents>);

struct Contents {
    answer: Option<Result<Reply>>,
    waker: Option<Waker>,
}

impl Slot {
    pub(crate) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Contents { answer: None, waker: Some(waker) })))
    }

    /// Returns whom to wake once no lock is held.
    pub(crate) fn fill(&self, answer: Result<Reply>) -> Option<Waker> {
        let mut contents = lock(&self.0);
        contents.answer = Some(answer);
        contents.waker.take()
    }

    pub(crate) fn take(&self) -> Option<Result<Reply>> {
        lock(&self.0).answer.take()
    }

    /// Sets whom to wake, and returns who that was, to be dropped once no lock is held.
    #[cfg(feature = "remote")]
    pub(crate) fn replace_waker(&self, waker: Option<Waker>) -> Option<Waker> {
        std::mem::replace(&mut lock(&self.0).waker, waker)
    }

    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let mut contents = lock(&self.0);
        if let Some(answer) = contents.answer.take() {
            return Poll::Ready(answer);
        }
        if !contents.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            // Dropping a waker can drop a task, and with it other calls.
            let old = contents.waker.replace(cx.waker().clone());
            drop((contents, old));
        }
        Poll::Pending
    }
}
