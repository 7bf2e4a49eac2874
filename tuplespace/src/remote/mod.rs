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

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::timeout_at;
use tuplespace_core::engine::Command;

use self::calls::Calls;
pub use self::connect::Connect;
use crate::Text;
use crate::space::driver::{Driver, Pending, Started};

/// How long closing waits for the node to hear of it, unless tuples are at stake.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

/// A year, which every platform's clock can count to.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

const IO_THREAD: &str = "tuplespace-io";

/// Says goodbye when the last handle drops it.
struct Remote {
    shared: Arc<Shared>,
    /// Random, and unlike the session's token no secret.
    id_prefix: u64,
    last_id: AtomicU64,
    /// Whether somebody has awaited the goodbye, so that a drop need not.
    was_shut_down: AtomicBool,
}

struct Shared {
    calls: Mutex<Calls>,
    has_requests: Notify,
    has_acks: Notify,
    has_new_deadline: Notify,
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

    /// Ends the calls whose replies are overdue, whether or not there is a connection.
    async fn keep_deadlines(&self) -> Infallible {
        loop {
            let next = self.update(|calls| calls.expire(Instant::now()));
            let changed = self.has_new_deadline.notified();
            match next {
                Some(deadline) => _ = timeout_at(deadline.into(), changed).await,
                None => changed.await,
            }
        }
    }
}

impl Driver for Remote {
    fn start(&self, label: Option<&Text>, command: Command, waker: &Waker) -> Started {
        match self.shared.update(|calls| calls.start(label, command, waker)) {
            Ok(pending) => Started::Pending(pending),
            Err(error) => Started::Done(Err(error)),
        }
    }

    fn start_within(
        &self,
        timeout: Duration,
        label: Option<&Text>,
        command: Command,
        waker: &Waker,
    ) -> Started {
        let deadline = Instant::now() + timeout.min(FOREVER);
        let started = self.start(label, command, waker);
        if let Started::Pending(call) = &started
            && self.shared.lock().set_deadline(call.id.number, deadline)
        {
            self.shared.has_new_deadline.notify_one();
        }
        started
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

    fn defer(&self, command: &Command) -> u64 {
        let ticket = self.last_id.fetch_add(1, Ordering::Relaxed);
        self.shared.lock().deferred.insert(ticket, command.clone());
        ticket
    }

    fn post_deferred(&self, ticket: u64, command: Command) {
        self.shared.update(|calls| {
            if calls.deferred.remove(&ticket).is_some() {
                calls.post(command);
            }
        });
    }

    fn cancel_deferred(&self, ticket: u64) -> bool {
        self.shared.lock().deferred.remove(&ticket).is_some()
    }

    fn poll_close(&self, waker: &Waker) -> Poll<()> {
        self.was_shut_down.store(true, Ordering::Relaxed);
        self.shared.update(|calls| {
            calls.close();
            calls.poll_session_end(waker)
        })
    }

    fn local_timer(
        &self,
        duration: Duration,
    ) -> Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>> {
        let runtime = connect::io_thread().ok()?;
        let _entered = runtime.enter();
        Some(Box::pin(tokio::time::sleep(duration.min(FOREVER))))
    }

    fn space_bytes(&self) -> u64 {
        self.shared.lock().limits().space_bytes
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
        if !*self.was_shut_down.get_mut() {
            self.post(Command::Close);
        }
    }
}
