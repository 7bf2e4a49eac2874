//! The driver of a partitioned space, over one [`Remote`] for each partition.
//!
//! `route` says where a command can keep its promise. One that has a single partition goes straight
//! there. Any other becomes a future that may make several calls: in `call`, `seek`, `gather` or `watches`.

mod call;
mod gather;
mod open;
mod route;
mod seek;
mod watches;

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use tuplespace_core::engine::{CallId, ClientId, Command, Put, Reply};

use self::call::Caller;
use self::route::{Layout, Route};
use self::watches::Watches;
use super::Remote;
use crate::space::driver::{Driver, Options, Pending, Slot, Started, new_client_id};
use crate::{Limits, Result};

type Work = BoxFuture<'static, Result<Reply>>;

pub(super) struct Partitioned {
    partitions: Arc<[Arc<Remote>]>,
    layout: Layout,
    /// In the ids of the calls that go to several partitions.
    client: ClientId,
    last_number: AtomicU64,
    /// Those calls, between two polls.
    under_way: Mutex<HashMap<u64, Work>>,
    watches: Arc<Watches>,
    /// Whose turn it is for what may go anywhere.
    turn: AtomicUsize,
    /// Chooses where a search starts. Turns would let two templates that alternate each miss a half.
    dice: Mutex<fastrand::Rng>,
    /// Which partition keeps each deferred command.
    deferred: Mutex<HashMap<u64, (usize, u64)>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Partitioned {
    /// There must be at least one partition.
    pub(super) fn new(partitions: Vec<Remote>, key: Option<u32>) -> Self {
        let clients = partitions.iter().map(|partition| partition.client).collect();
        let mut dice = fastrand::Rng::with_seed(partitions[0].id_prefix);
        let whole = Self {
            layout: Layout::new(clients, key),
            client: new_client_id(),
            last_number: AtomicU64::new(0),
            under_way: Mutex::default(),
            watches: Arc::default(),
            turn: dice.usize(..partitions.len()).into(),
            dice: dice.into(),
            deferred: Mutex::default(),
            partitions: partitions.into_iter().map(Arc::new).collect(),
        };
        let limits = whole.limits();
        whole.partitions.iter().for_each(|each| each.shared.lock().assume_limits(&limits));
        whole
    }

    fn next_id(&self) -> CallId {
        CallId { client: self.client, number: self.last_number.fetch_add(1, Ordering::Relaxed) }
    }

    /// The next in rotation that is within reach, if any is.
    fn next_in_turn(&self) -> usize {
        let next = || self.turn.fetch_add(1, Ordering::Relaxed) % self.partitions.len();
        let mut turns = std::iter::repeat_with(next).take(self.partitions.len());
        turns.find(|nth| self.partitions[*nth].is_linked()).unwrap_or_else(next)
    }

    /// The one partition for a command that nobody waits for. `None` if there is no such.
    fn sole_partition(&self, command: &Command) -> Option<usize> {
        match self.layout.route(command).ok()? {
            Route::One(nth) | Route::Seek(Some(nth)) => Some(nth),
            Route::Any => Some(self.next_in_turn()),
            Route::Seek(None) | Route::All => None,
        }
    }

    fn maker_of(&self, call: &Pending) -> Option<&Remote> {
        Some(&self.partitions[self.layout.partition_of(call.id.client)?])
    }

    fn spread(&self, route: Route, command: Command, caller: Caller, id: CallId) -> Work {
        let watches = Arc::clone(&self.watches);
        match (route, command) {
            (Route::Any, command) => Box::pin(caller.call_any(self.next_in_turn(), command)),
            (Route::Seek(home), command) => {
                let first = home.unwrap_or_else(|| lock(&self.dice).usize(..self.partitions.len()));
                Box::pin(seek::run(caller, command, first))
            }
            (_, Command::Watch(template)) => Box::pin(watches.open(caller, id, template)),
            (_, Command::NextEvents { watch, patience, .. }) => {
                Box::pin(watches.next_events(caller, watch, patience))
            }
            (_, command) => Box::pin(gather::run(caller, command)),
        }
    }

    fn advance(&self, call: Pending, mut work: Work, waker: &Waker) -> Started {
        match work.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(answer) => Started::Done(answer),
            Poll::Pending => {
                lock(&self.under_way).insert(call.id.number, work);
                Started::Pending(call)
            }
        }
    }

    /// All say goodbye at once, so that their silences do not add up.
    fn close(&self) {
        let began = Instant::now();
        self.partitions.iter().for_each(|partition| partition.begin_closing());
        self.partitions.iter().for_each(|partition| partition.await_goodbye(began));
    }
}

impl Driver for Partitioned {
    fn start(&self, command: Command, options: Options, waker: &Waker) -> Started {
        let nth = match self.layout.route(&command) {
            Ok(Route::One(nth)) => nth,
            Ok(route) => {
                let (caller, id) = (Caller::new(&self.partitions, options), self.next_id());
                let call = Pending { id, slot: Slot::new(Waker::noop().clone()) };
                return self.advance(call, self.spread(route, command, caller, id), waker);
            }
            Err(refusal) => return Started::Done(Err(refusal)),
        };
        self.partitions[nth].start(command, options, waker)
    }

    fn poll(&self, call: Pending, cx: &Context<'_>) -> Started {
        if let Some(partition) = self.maker_of(&call) {
            return partition.poll(call, cx);
        }
        let work = lock(&self.under_way).remove(&call.id.number);
        self.advance(call, work.expect("a call is polled only until it is done"), cx.waker())
    }

    fn abandon(&self, call: &Pending) {
        if let Some(partition) = self.maker_of(call) {
            return partition.abandon(call);
        }
        // Dropped with no lock held, since that abandons its own calls.
        let work = lock(&self.under_way).remove(&call.id.number);
        drop(work);
    }

    fn post(&self, command: Command) {
        match command {
            Command::Close => self.close(),
            Command::Unwatch(watch) => self.watches.close(watch),
            command => {
                if let Some(nth) = self.sole_partition(&command) {
                    self.partitions[nth].post(command);
                }
            }
        }
    }

    fn defer(&self, command: &Command) -> u64 {
        let ticket = self.next_id().number;
        if let Some(nth) = self.sole_partition(command) {
            let own_ticket = self.partitions[nth].defer(command);
            lock(&self.deferred).insert(ticket, (nth, own_ticket));
        }
        ticket
    }

    fn post_deferred(&self, ticket: u64, command: Command) {
        let kept = lock(&self.deferred).remove(&ticket);
        if let Some((nth, ticket)) = kept {
            self.partitions[nth].post_deferred(ticket, command);
        }
    }

    fn cancel_deferred(&self, ticket: u64) -> bool {
        let kept = lock(&self.deferred).remove(&ticket);
        kept.is_none_or(|(nth, ticket)| self.partitions[nth].cancel_deferred(ticket))
    }

    fn poll_close(&self, waker: &Waker) -> Poll<()> {
        let open = self.partitions.iter().filter(|each| each.poll_close(waker).is_pending());
        if open.count() == 0 { Poll::Ready(()) } else { Poll::Pending }
    }

    fn local_timer(
        &self,
        duration: Duration,
    ) -> Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>> {
        self.partitions[0].local_timer(duration)
    }

    fn limits(&self) -> Limits {
        let linked = self.partitions.iter().find(|partition| partition.is_linked());
        linked.unwrap_or(&self.partitions[0]).limits()
    }

    fn partitions(&self) -> Option<usize> {
        Some(self.partitions.len())
    }

    fn batches(&self, puts: Vec<Put>) -> Vec<Vec<Put>> {
        let mut batches = self.layout.batches(puts);
        // One for a partition that is out of reach goes first, so that its failure leaves nothing half done.
        batches
            .sort_by_cached_key(|(nth, _)| nth.is_none_or(|nth| self.partitions[nth].is_linked()));
        batches.into_iter().map(|(_, batch)| batch).collect()
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unique_id(&self) -> String {
        self.partitions[0].unique_id()
    }
}

impl Drop for Partitioned {
    fn drop(&mut self) {
        if !self.partitions[0].was_shut_down.load(Ordering::Relaxed) {
            self.close();
        }
        self.partitions.iter().for_each(|each| each.was_shut_down.store(true, Ordering::Relaxed));
    }
}
