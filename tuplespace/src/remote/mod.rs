//! The driver of a remote space.
//!
//! Callers put their requests in `calls` under a lock. One task (`session`) sends them, brings the
//! replies, renews the lease and reconnects. The library's own I/O thread runs that task, unless a caller
//! that waits does (`lead`).

mod calls;
mod connect;
mod lead;
mod link;
mod partitioned;
mod search;
mod session;
mod spares;
mod spin;

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::time::timeout_at;
use tuplespace_core::engine::{ClientId, Command};
use tuplespace_quic::Pump;

use self::calls::Calls;
pub use self::connect::Connect;
use crate::Limits;
use crate::space::driver::{Driver, Options, Pending, Started};

/// How long closing waits for the node to hear of it, unless tuples are at stake.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

/// A year, which every platform's clock can count to.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);

const IO_THREAD: &str = "tuplespace-io";

/// Says goodbye when the last handle drops it.
struct Remote {
    shared: Arc<Shared>,
    client: ClientId,
    is_partition: bool,
    /// As the session's.
    patience: Duration,
    /// Random, and unlike the session's token no secret.
    id_prefix: u64,
    last_id: AtomicU64,
    /// Whether somebody has awaited the goodbye, so that a drop need not.
    was_shut_down: AtomicBool,
}

struct Shared {
    calls: Mutex<Calls>,
    pump: Arc<Pump>,
    has_callers: Notify,
    has_requests: Notify,
    has_acks: Notify,
    has_new_deadline: Notify,
    /// `None` while a connection serves the session.
    unlinked_since: watch::Sender<Option<Instant>>,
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

    fn unlink(&self) {
        self.unlinked_since.send_modify(|since| _ = since.get_or_insert_with(Instant::now));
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

impl Remote {
    fn is_linked(&self) -> bool {
        self.shared.unlinked_since.borrow().is_none()
    }

    async fn until_unlinked(&self) {
        _ = self.shared.unlinked_since.subscribe().wait_for(Option::is_some).await;
    }

    /// Until it has been unlinked for longer than it tries for a new session.
    async fn until_down(&self) {
        loop {
            self.until_unlinked().await;
            let since = *self.shared.unlinked_since.borrow();
            let left =
                self.patience.saturating_sub(since.map_or(Duration::ZERO, |at| at.elapsed()));
            match self.local_timer(left) {
                Some(timer) if !left.is_zero() => timer.await,
                _ => return,
            }
        }
    }

    fn begin_closing(&self) {
        self.shared.update(Calls::close);
    }

    /// A program often exits right after closing, which would leave its claims to the lease.
    fn await_goodbye(&self, said_at: Instant) {
        if Pump::is_running_here() || thread::current().name() == Some(IO_THREAD) {
            return;
        }
        let (mut calls, mut patience) =
            (self.shared.lock(), GOODBYE_TIMEOUT.saturating_sub(said_at.elapsed()));
        while calls.has_session() {
            let woken =
                self.shared.ended.wait_timeout_while(calls, patience, |calls| calls.has_session());
            calls = woken.unwrap_or_else(PoisonError::into_inner).0;
            if !calls.owes_tuples() {
                return;
            }
            patience = GOODBYE_TIMEOUT;
        }
    }
}

impl Driver for Remote {
    fn start(&self, command: Command, options: Options, waker: &Waker) -> Started {
        let (shared, mut calls) = (&*self.shared, self.shared.lock());
        let call = match calls.start(command, options, waker) {
            Ok(call) => call,
            Err(error) => return Started::Done(Err(error)),
        };
        if let Some(timeout) = options.timeout
            && calls.set_deadline(call.id.number, Instant::now() + timeout.min(FOREVER))
        {
            shared.has_new_deadline.notify_one();
        }
        let rouse = shared.entrust(&mut calls, call.id.number, waker);
        drop(calls);
        if let Some(rouse) = rouse {
            rouse(waker);
        }
        Started::Pending(call)
    }

    fn poll(&self, call: Pending, cx: &Context<'_>) -> Started {
        self.shared.poll(call, cx)
    }

    fn abandon(&self, call: &Pending) {
        self.shared.update(|calls| {
            calls.abandon(call.id.number);
            self.shared.dismiss_leader(calls);
        });
    }

    fn post(&self, command: Command) {
        if command != Command::Close {
            return self.shared.update(|calls| calls.post(command));
        }
        self.begin_closing();
        self.await_goodbye(Instant::now());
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

    fn limits(&self) -> Limits {
        self.shared.lock().limits().clone()
    }

    fn is_partitioned(&self) -> bool {
        self.is_partition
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
