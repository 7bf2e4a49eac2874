//! The driver of a remote space.
//!
//! Callers put their requests in `calls` under a lock. A task on the library's own I/O thread
//! (`session`) sends them, brings the replies, renews the lease and reconnects.

mod calls;
mod connect;
mod link;
mod search;
mod session;
mod spin;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tuplespace_core::engine::Command;

use self::calls::Calls;
pub use self::connect::Connect;
use crate::Text;
use crate::space::driver::{Driver, Pending, Started};

/// How long closing waits for the node to hear of it, unless tuples are at stake.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

const IO_THREAD: &str = "tuplespace-io";

/// Says goodbye when the last handle drops it.
struct Remote {
    shared: Arc<Shared>,
    /// Random, and unlike the session's token no secret.
    id_prefix: u64,
    last_id: AtomicU64,
}

struct Shared {
    calls: Mutex<Calls>,
    has_requests: Notify,
    has_acks: Notify,
    /// Signalled when a session ends.
    ended: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Calls> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the calls, and then, with the lock released, wakes whoever that concerns.
    fn update<T>(&self, change: impl FnOnce(&mut Calls) -> T) -> T {
        let mut calls = self.lock();
        let result = change(&mut calls);
        let (wakers, has_requests, has_acks) =
            (calls.take_wakers(), calls.has_work(), calls.has_many_acks());
        drop(calls);
        if has_requests {
            self.has_requests.notify_one();
        }
        if has_acks {
            self.has_acks.notify_one();
        }
        wakers.into_iter().for_each(Waker::wake);
        result
    }
}

impl Driver for Remote {
    fn start(&self, label: Option<&Text>, command: Command, waker: &Waker) -> Started {
        match self.shared.update(|calls| calls.start(label, command, waker)) {
            Ok(pending) => Started::Pending(pending),
            Err(error) => Started::Done(Err(error)),
        }
    }

    fn collected(&self, call: &Pending) {
        self.shared.update(|calls| calls.collected(call.id.number));
    }

    fn abandon(&self, call: &Pending) {
        self.shared.update(|calls| calls.abandon(call.id.number));
    }

    fn post(&self, command: Command) {
        if command != Command::Close {
            return self.shared.update(|calls| calls.post(command));
        }
        self.shared.update(Calls::close);
        // A program often exits right after this, which would leave its claims to the lease.
        if thread::current().name() == Some(IO_THREAD) {
            return;
        }
        let mut calls = self.shared.lock();
        while calls.has_session() {
            let woken = self
                .shared
                .ended
                .wait_timeout_while(calls, GOODBYE_TIMEOUT, |calls| calls.has_session());
            calls = woken.unwrap_or_else(PoisonError::into_inner).0;
            if !calls.owes_tuples() {
                return;
            }
        }
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unique_id(&self) -> String {
        format!("{:x}.{}", self.id_prefix, self.last_id.fetch_add(1, Ordering::Relaxed))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.post(Command::Close);
    }
}
