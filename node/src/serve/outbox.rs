//! The responses that wait to go out on one connection.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

use quinn::Connection;
use tokio::sync::Notify;
use tuplespace_core::wire::Outgoing;

/// While more than this waits, the client's requests are not read.
const FULL_BYTES: u64 = 16 << 20;

/// About the most that one write carries.
const BATCH_BYTES: usize = 256 << 10;

pub(super) struct Outbox {
    pub connection: Connection,
    queue: Mutex<Queue>,
    filled: Notify,
    drained: Notify,
}

#[derive(Default)]
struct Queue {
    responses: VecDeque<Outgoing>,
    weight: u64,
}

impl Outbox {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, queue: Mutex::default(), filled: Notify::new(), drained: Notify::new() }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        crate::threads::lock(&self.queue)
    }

    /// Returns whether the writer may be asleep, and needs a [`wake`](Self::wake).
    pub(super) fn push(&self, response: Outgoing) -> bool {
        let mut queue = self.queue();
        queue.weight += response.weight();
        queue.responses.push_back(response);
        queue.responses.len() == 1
    }

    pub(super) fn wake(&self) {
        self.filled.notify_one();
    }

    /// Waits for responses, and encodes as many as make one write.
    pub(super) async fn next_batch(&self) -> Vec<u8> {
        while self.queue().responses.is_empty() {
            self.filled.notified().await;
        }
        let (mut batch, mut queue) = (Vec::new(), self.queue());
        while batch.len() < BATCH_BYTES
            && let Some(response) = queue.responses.front_mut()
        {
            if response.write_frame(&mut batch) {
                queue.weight -= response.weight();
                queue.responses.pop_front();
            }
        }
        self.drained.notify_one();
        batch
    }

    /// Waits while the client is too far behind in reading.
    pub(super) async fn has_room(&self) {
        while self.queue().weight > FULL_BYTES {
            self.drained.notified().await;
        }
    }
}
