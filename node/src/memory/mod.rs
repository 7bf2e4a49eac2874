//! A node's account of its memory, and what there is room for.
//!
//! Whatever holds memory has a [`Charge`] for it. Tuples may take all that is free. Other uses have a
//! share that they get even when none is, so that a full node can be drained. The shares are small
//! enough to keep the process within one and a half times the limit.
//!
//! All this is local to one node. The leader decides by it before it logs a request, and applying
//! reads it only to size caches.

mod system;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use self::system::ThisProcess;
use crate::threads::lock;

/// With less, the program itself would be most of it.
pub(crate) const MIN_LIMIT: u64 = 16 << 20;

/// As good as none, and far from overflowing.
const MAX_LIMIT: u64 = 1 << 56;

/// What every connection pays for in advance, so that its client may always hold this much.
pub(crate) const ALLOWANCE: u64 = 16 << 10;

/// How much may be charged before the system is asked again.
const SAMPLE_BYTES: u64 = 4 << 20;

/// Enough for the largest tuple at 10 Mbit/s.
const MAX_TRANSFER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Use {
    Tuples,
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
    pub(crate) const ALL: [(Self, &str); 8] = [
        (Self::Tuples, "tuples"),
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
    /// Only if the node has its process to itself.
    process: Option<Mutex<ThisProcess>>,
    resident: AtomicU64,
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
            base: (limit / 4).min(if has_log { 56 << 20 } else { 24 << 20 }),
            has_log,
            uses: Default::default(),
            freed: Notify::new(),
            queue: Arc::default(),
            process: process.filter(|_| owns_process).map(Mutex::new),
            resident: AtomicU64::new(0),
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

    /// A few tuples can keep many pages from being given back, which only the system sees. With
    /// hardly any tuples, what is resident is free to be used again.
    fn measured(&self) -> u64 {
        let has_tuples = self.of(Use::Tuples) > self.limit / 256;
        let resident = if has_tuples { self.resident.load(Relaxed) } else { 0 };
        resident.saturating_sub((self.limit / 8).max(48 << 20))
    }

    /// Asks the system how much is resident.
    pub(crate) fn sample(&self) {
        if let Some(process) = &self.process {
            self.unsampled.store(0, Relaxed);
            self.resident.store(lock(process).resident(), Relaxed);
            self.freed.notify_waiters();
        }
    }

    /// What `is_owed` finishes work under way, and may go a little further.
    pub(crate) fn has_room_for_tuples(&self, bytes: u64, is_owed: bool) -> bool {
        // A take makes room at once, though its reply is yet to be acknowledged.
        let mut spare = (self.of(Use::Taken) + self.of(Use::Lingering)).min(self.margin());
        if is_owed {
            let shares = [Use::Events, Use::Caches, Use::Clients, Use::Transit, Use::Outboxes];
            spare += self.margin() + shares.map(|what| self.of(what)).iter().sum::<u64>();
        }
        let measured = self.measured().saturating_sub(if is_owed { self.margin() } else { 0 });
        self.charged().saturating_sub(spare).max(measured) + bytes <= self.limit
    }

    fn margin(&self) -> u64 {
        self.limit / 32
    }

    /// Whether much has been taken that will most likely be freed in a moment.
    pub(crate) fn is_freeing(&self) -> bool {
        self.of(Use::Taken) > self.margin()
    }

    pub(crate) fn clients_share(&self) -> u64 {
        self.limit / 4
    }

    /// For a client that holds `held` already. The last quarter of the share is for those that hold little.
    pub(crate) fn has_room_for_client(&self, bytes: u64, held: u64) -> bool {
        let (share, held) = (self.clients_share(), held + bytes);
        let share = if held > share / 64 { share / 4 * 3 } else { share };
        held <= ALLOWANCE || self.of(Use::Clients) + bytes <= share
    }

    /// Whether it begins to matter which client holds how much.
    pub(crate) fn is_tight_for_clients(&self) -> bool {
        self.of(Use::Clients) > self.clients_share() / 2
    }

    pub(crate) fn has_room_in_outboxes(&self, bytes: u64) -> bool {
        let share =
            if self.used() + bytes <= self.limit { self.limit / 4 } else { self.limit / 16 };
        self.of(Use::Outboxes) + bytes <= share
    }

    /// Whether one transfer could ever have this much.
    pub(crate) fn can_hold(&self, bytes: u64) -> bool {
        self.base + self.margin() + bytes <= self.limit
    }

    /// For a transfer that has `own` already. Several of them leave half of the memory to tuples.
    pub(crate) fn has_room_in_transit(&self, bytes: u64, own: u64) -> bool {
        let transit = self.of(Use::Transit);
        let is_modest = transit + bytes <= self.limit / 2 || transit - own <= self.margin();
        is_modest && self.used() + bytes <= self.limit || transit + bytes <= self.limit / 6
    }

    /// Waits until `has_room` for a transfer. Slow ones are ended meanwhile. Cancel safe.
    pub(crate) async fn queue_for_transit(&self, has_room: impl Fn() -> bool) {
        let _place = Arc::clone(&self.queue);
        self.until(has_room).await;
    }

    /// Returns when a large transfer has had its time, and others wait for its memory.
    pub(crate) async fn overstay(&self) {
        sleep(MAX_TRANSFER).await;
        while Arc::strong_count(&self.queue) == 1 {
            sleep(MAX_TRANSFER / 20).await;
        }
    }

    /// What a frame of `len` bytes takes beside its decoded form: itself, and the copies on the way to
    /// the disk and the other members.
    pub(crate) fn copies_of(&self, len: u64) -> u64 {
        len * if self.has_log { 4 } else { 1 }
    }

    pub(crate) fn caches_share(&self) -> u64 {
        self.limit / 3
    }

    /// Once the node is nearly full, watches that keep more than this between them are cut off.
    pub(crate) fn watches_share(&self) -> u64 {
        self.limit / 8
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.used() > self.limit - self.limit / 8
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
