//! Where submissions gather while the batch before them is being committed.

use std::mem;
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, Semaphore, watch};
use tuplespace_core::wire::Directory;

use super::linger::Expected;
use crate::machine::Submission;
use crate::threads::lock;

/// The requests in a batch weigh no more than this, unless they are all one client's.
const BATCH_BYTES: u32 = 4 << 20;

/// The most that a batch sends to a follower, which takes 0.2 s at 10 Mbit/s.
pub(super) const PART_BYTES: u64 = 256 << 10;

/// The room in a batch that requests of this weight need, if they send `bytes` to a follower.
pub(super) fn room_for(weight: u64, bytes: u64) -> u64 {
    weight.max(bytes * (u64::from(BATCH_BYTES) / PART_BYTES))
}

/// What a node has for a client that arrives now. Any change ends the clients' connections.
#[derive(Clone, Default)]
pub(super) struct Availability {
    /// Only while it leads.
    pub batcher: Option<Arc<Batcher>>,
    pub directory: Directory,
}

pub(super) struct Batcher {
    waiting: Mutex<Waiting>,
    room: Semaphore,
    filled: Notify,
    pub expected: Expected,
}

#[derive(Default)]
struct Waiting {
    batch: Vec<Submission>,
    room_taken: usize,
}

/// Keeps a batcher available until it is dropped.
pub(super) struct OpenBatcher<'a> {
    pub batcher: Arc<Batcher>,
    availability: &'a watch::Sender<Availability>,
}

impl Batcher {
    pub(super) fn open(availability: &watch::Sender<Availability>) -> OpenBatcher<'_> {
        let room = Semaphore::new(BATCH_BYTES as usize);
        let (waiting, filled, expected) = Default::default();
        let batcher = Arc::new(Self { waiting, room, filled, expected });
        availability.send_modify(|availability| availability.batcher = Some(Arc::clone(&batcher)));
        OpenBatcher { batcher, availability }
    }

    /// Waits in line for room for requests. Beats and hellos need none, so no flood delays them.
    pub(super) async fn make_room(&self, weight: u64) {
        let wanted = weight.min(BATCH_BYTES.into()) as u32;
        if let Ok(room) = self.room.acquire_many(wanted).await {
            room.forget();
        }
        lock(&self.waiting).room_taken += wanted as usize;
    }

    pub(super) fn submit(&self, submission: Submission) {
        let batch = &mut lock(&self.waiting).batch;
        batch.push(submission);
        if batch.len() == 1 {
            self.filled.notify_one();
        }
    }

    /// Waits until something has been submitted. Cancel safe.
    pub(super) async fn filled(&self) {
        while lock(&self.waiting).batch.is_empty() {
            self.filled.notified().await;
        }
    }

    pub(super) fn take(&self) -> Vec<Submission> {
        let Waiting { batch, room_taken } = mem::take(&mut *lock(&self.waiting));
        self.room.add_permits(room_taken);
        self.expected.clear();
        batch
    }
}

impl Drop for OpenBatcher<'_> {
    fn drop(&mut self) {
        self.availability.send_modify(|availability| availability.batcher = None);
    }
}
