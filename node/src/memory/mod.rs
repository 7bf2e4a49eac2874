//! A node's account of its memory. Whatever holds some has a [`Charge`] for it, and `room` says what
//! more there is room for.
//!
//! All this is local to one node. The leader decides by it before it logs a request, and applying
//! reads it only to size caches and to answer probes.

mod resident;
mod room;
mod system;
#[cfg(test)]
mod tests;

use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use self::resident::Resident;
pub(crate) use self::room::ALLOWANCE;
use self::system::ThisProcess;
use crate::threads::{lock, unblock};

/// With less, the program itself would be most of it.
pub(crate) const MIN_LIMIT: u64 = 16 << 20;

/// As good as none, and far from overflowing.
const MAX_LIMIT: u64 = 1 << 56;

/// How much may be charged before the system is asked again.
const SAMPLE_BYTES: u64 = 4 << 20;

/// Enough for the largest tuple at 10 Mbit/s.
const MAX_TRANSFER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Use {
    Tuples,
    /// Kept free for taking them while a snapshot is made.
    Reserved,
    /// Tuples that have been taken, until that is acknowledged.
    Taken,
    /// Tuples that are gone, and that a watch, a reply or a snapshot still has.
    Lingering,
    /// The backlogs of watches.
    Events,
    Caches,
    /// Connections, sessions, blocked calls, claims, leases, watches and unacknowledged replies.
    Clients,
    /// Requests that are being read or applied, and large frames that are being written.
    Transit,
    /// Responses that wait to be written.
    Outboxes,
}

impl Use {
    pub(crate) const ALL: [(Self, &str); 9] = [
        (Self::Tuples, "tuples"),
        (Self::Reserved, "reserved"),
        (Self::Taken, "taken"),
        (Self::Lingering, "lingering"),
        (Self::Events, "events"),
        (Self::Caches, "caches"),
        (Self::Clients, "clients"),
        (Self::Transit, "transit"),
        (Self::Outboxes, "outboxes"),
    ];
}

pub(crate) struct Memory {
    limit: u64,
    /// For the program, and the part of the log that is in memory.
    base: u64,
    has_log: bool,
    uses: [AtomicU64; Use::ALL.len()],
    freed: Notify,
    /// Each transfer that waits for room has a clone.
    queue: Arc<()>,
    /// So has each large frame that is being written.
    writers: Arc<()>,
    /// Only if the node has its process to itself.
    process: Option<Mutex<ThisProcess>>,
    resident: Mutex<Resident>,
    unsampled: AtomicU64,
}

/// Some memory that is in use, until this is dropped.
pub(crate) struct Charge {
    memory: Arc<Memory>,
    what: Use,
    bytes: u64,
}

impl Memory {
    /// Without a `limit`, it is two thirds of what the process may use.
    pub(crate) fn new(limit: Option<u64>, has_log: bool, owns_process: bool) -> Arc<Self> {
        let mut process = ThisProcess::new();
        let limit =
            limit.or_else(|| Some(process.as_mut()?.allowed()? / 3 * 2)).unwrap_or(MAX_LIMIT);
        let limit = limit.clamp(MIN_LIMIT, MAX_LIMIT);
        Arc::new(Self {
            limit,
            base: (limit / 4).min(if has_log { 64 << 20 } else { 24 << 20 }),
            has_log,
            uses: Default::default(),
            freed: Notify::new(),
            queue: Arc::default(),
            writers: Arc::default(),
            process: process.filter(|_| owns_process).map(Mutex::new),
            resident: Mutex::default(),
            unsampled: AtomicU64::new(0),
        })
    }

    pub(crate) fn unlimited() -> Arc<Self> {
        Self::new(Some(MAX_LIMIT), false, false)
    }

    pub(crate) fn charge(self: &Arc<Self>, what: Use) -> Charge {
        Charge { memory: Arc::clone(self), what, bytes: 0 }
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    pub(crate) fn of(&self, what: Use) -> u64 {
        self.uses[what as usize].load(Relaxed)
    }

    /// What counts against the limit.
    pub(crate) fn used(&self) -> u64 {
        self.charged().max(self.measured())
    }

    fn charged(&self) -> u64 {
        self.base + self.uses.iter().map(|bytes| bytes.load(Relaxed)).sum::<u64>()
    }

    fn measured(&self) -> u64 {
        lock(&self.resident).used(self.of(Use::Tuples), self.limit)
    }

    fn resident(&self) -> u64 {
        lock(&self.resident).bytes
    }

    /// For a node to call a few times a second.
    pub(crate) async fn maintain(&self) {
        // mimalloc gives pages back only when it frees another, which an idle node never does.
        if self.resident() > self.charged() + self.limit / 16 {
            unblock(|| drop(black_box(Vec::<u8>::with_capacity(1 << 20)))).await;
        }
        self.sample();
    }

    /// Asks the system how much is resident.
    fn sample(&self) {
        if let Some(process) = &self.process {
            self.unsampled.store(0, Relaxed);
            let bytes = lock(process).resident();
            lock(&self.resident).update(bytes, self.of(Use::Tuples), self.limit);
            self.freed.notify_waiters();
        }
    }

    /// Waits until `has_room` for a transfer. Slow ones are ended meanwhile. Cancel safe.
    pub(crate) async fn queue_for_transit(&self, has_room: impl Fn() -> bool) {
        let _place = Arc::clone(&self.queue);
        self.until(has_room).await;
    }

    /// Waits for room to write a large frame, and holds it until what it returns is dropped. Cancel safe.
    ///
    /// One at a time always gets through, since the requests that have the room may be waiting for it.
    pub(crate) async fn room_to_write(self: &Arc<Self>, bytes: u64) -> impl Sized + use<> {
        let is_alone = || Arc::strong_count(&self.writers) == 1;
        self.queue_for_transit(|| is_alone() || self.has_room_in_transit(bytes, 0)).await;
        let mut charge = self.charge(Use::Transit);
        charge.set(bytes);
        // In this order, since dropping the charge wakes the next.
        (Arc::clone(&self.writers), charge)
    }

    /// Returns when a large transfer has had its time, and others wait for its memory.
    pub(crate) async fn overstay(&self) {
        sleep(MAX_TRANSFER).await;
        while Arc::strong_count(&self.queue) == 1 {
            sleep(MAX_TRANSFER / 20).await;
        }
    }

    /// Waits until `holds`, which is asked whenever some memory has been freed. Cancel safe.
    pub(crate) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let freed = self.freed.notified();
            if holds() {
                return;
            }
            freed.await;
        }
    }
}

impl Charge {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn add(&mut self, bytes: u64) {
        self.set(self.bytes + bytes);
    }

    pub(crate) fn set(&mut self, bytes: u64) {
        let (memory, was) = (&self.memory, std::mem::replace(&mut self.bytes, bytes));
        let total = &memory.uses[self.what as usize];
        if bytes < was {
            total.fetch_sub(was - bytes, Relaxed);
            memory.freed.notify_waiters();
        } else if bytes > was {
            total.fetch_add(bytes - was, Relaxed);
            if memory.unsampled.fetch_add(bytes - was, Relaxed)
                > SAMPLE_BYTES.max(memory.limit / 64)
            {
                memory.sample();
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
