//! Threads for evals. An eval may block on any other, so none ever queues for a thread.

use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use crate::failure::no_thread;
use crate::{Limit, Result};

type Job = Box<dyn FnOnce() + Send>;

/// How long an idle thread waits for another job.
const LINGER: Duration = Duration::from_secs(1);

/// With no capacity, a send succeeds only if a thread is idle right now.
static IDLE: LazyLock<(Sender<Job>, Receiver<Job>)> =
    LazyLock::new(|| crossbeam_channel::bounded(0));

pub(super) fn spawn(job: impl FnOnce() + Send + 'static) -> Result<()> {
    let Err(refused) = IDLE.0.try_send(Box::new(job)) else { return Ok(()) };
    let started = thread::Builder::new().name("tuplespace-eval".into()).spawn(|| {
        refused.into_inner()();
        while let Ok(job) = IDLE.1.recv_timeout(LINGER) {
            job();
        }
    });
    started.map(drop).map_err(no_thread)
}

/// Counts running evals against the limit of a space or a registration.
pub(in crate::space) struct Seats {
    free: Mutex<usize>,
    vacated: Condvar,
}

pub(super) struct Seat(Arc<Seats>);

impl Seats {
    pub(in crate::space) fn new(count: usize) -> Self {
        Self { free: Mutex::new(count), vacated: Condvar::new() }
    }

    fn free(&self) -> MutexGuard<'_, usize> {
        self.free.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn try_take(self: &Arc<Self>) -> Result<Seat> {
        let mut free = self.free();
        *free = free.checked_sub(1).ok_or(Limit::Evals)?;
        Ok(Seat(Arc::clone(self)))
    }

    pub(super) fn take(self: &Arc<Self>) -> Seat {
        let free = self.vacated.wait_while(self.free(), |free| *free == 0);
        *free.unwrap_or_else(PoisonError::into_inner) -= 1;
        Seat(Arc::clone(self))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        *self.0.free() += 1;
        self.0.vacated.notify_one();
    }
}
