//! The responses that wait to go out on one connection.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::Notify;
use tuplespace_core::wire::{Features, Outgoing};
use tuplespace_quic::{CloseCode, Connection, SendStream};

use super::batch::Batcher;
use super::closing::Closing;
use super::linger::Mark;
use crate::machine::Peer;
use crate::memory::{Charge, Memory, Use};

/// While more than this waits, the client's requests are not read.
const FULL_BYTES: u64 = 16 << 20;

/// About the most that one write carries.
const BATCH_BYTES: u64 = 256 << 10;

pub(super) struct Outbox {
    pub connection: Connection,
    features: Features,
    /// How much a write may take without a charge of its own.
    window: u64,
    memory: Arc<Memory>,
    /// Where commits are slow, the batcher that expects this client back after each reply.
    expected_by: Option<(Arc<Batcher>, Mark)>,
    queue: Mutex<Queue>,
    filled: Notify,
    drained: Notify,
}

struct Queue {
    responses: VecDeque<Outgoing>,
    weight: u64,
    footprint: u64,
    /// For the footprint, once that is more than the window.
    charge: Charge,
}

impl Peer for Outbox {
    /// The writer runs only once the caller yields, so a batch's responses go out in one write.
    fn send(&self, mut response: Outgoing) {
        response.adapt_to(self.features);
        if let Some((batcher, mark)) = self.expected_by.as_ref().filter(|_| response.has_reply()) {
            batcher.expected.add(mark);
        }
        let mut queue = self.queue();
        queue.weight += response.weight();
        queue.footprint += response.footprint();
        queue.responses.push_back(response);
        queue.recharge(self.window);
        if queue.responses.len() == 1 {
            self.filled.notify_one();
        }
    }

    fn session_ended(&self) {
        self.connection.close(CloseCode::SessionEnded, "the session has ended");
    }

    fn session_moved(&self) {
        self.connection.close(CloseCode::Reconnect, "the session has moved");
    }
}

impl Queue {
    fn recharge(&mut self, window: u64) {
        self.charge.set(self.footprint.saturating_sub(window));
    }
}

impl Outbox {
    /// `features` are the client's.
    pub(super) fn new(
        connection: Connection,
        features: Features,
        window: u64,
        memory: &Arc<Memory>,
        expected_by: Option<Arc<Batcher>>,
    ) -> Self {
        let charge = memory.charge(Use::Outboxes);
        Self {
            connection,
            features,
            window: window.min(BATCH_BYTES),
            memory: Arc::clone(memory),
            expected_by: expected_by.map(|batcher| (batcher, Mark::default())),
            queue: Mutex::new(Queue {
                responses: VecDeque::new(),
                weight: 0,
                footprint: 0,
                charge,
            }),
            filled: Notify::new(),
            drained: Notify::new(),
        }
    }

    /// Notes that the client has submitted requests.
    pub(super) fn note_return(&self) {
        if let Some((batcher, mark)) = &self.expected_by {
            batcher.expected.remove(mark);
        }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        crate::threads::lock(&self.queue)
    }

    pub(super) async fn write(&self, mut responses: SendStream) -> Result<Infallible, Closing> {
        loop {
            match self.next_large_frame().await {
                0 => responses.write(self.next_batch()).await?,
                bytes => self.write_large(bytes, &mut responses).await?,
            }
        }
    }

    /// Many clients may be due one large tuple, and each needs a copy.
    async fn write_large(&self, bytes: u64, responses: &mut SendStream) -> Result<(), Closing> {
        let memory = &self.memory;
        let _room = memory.room_to_write(bytes).await;
        tokio::select! {
            biased;
            written = responses.write(self.next_batch()) => written?,
            () = memory.overstay() => return Err(Closing::slow()),
        }
        // A long reply must not keep the other connections waiting.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Waits for a response. Returns the size of its next frame if it is large, and otherwise zero.
    async fn next_large_frame(&self) -> u64 {
        loop {
            match self.queue().responses.front() {
                Some(next) if next.weight() > self.window => return next.next_frame_bytes(),
                Some(_) => return 0,
                None => {}
            }
            self.filled.notified().await;
        }
    }

    /// Encodes the next frame, and as many small responses after it as make one write.
    fn next_batch(&self) -> Vec<u8> {
        let queue = &mut *self.queue();
        let mut batch = Vec::with_capacity((queue.weight / 2).min(self.window) as usize);
        while let Some(response) = queue.responses.front_mut()
            && (batch.is_empty() || batch.len() as u64 + response.weight() <= self.window)
        {
            if response.write_frame(&mut batch) {
                queue.weight -= response.weight();
                queue.footprint -= response.footprint();
                queue.responses.pop_front();
            }
        }
        if queue.responses.is_empty() {
            queue.responses.shrink_to((self.window / 256) as usize);
        }
        queue.recharge(self.window);
        self.drained.notify_one();
        batch
    }

    /// Waits while the client is too far behind in reading.
    pub(super) async fn has_room(&self) {
        let is_full = |queue: &Queue| {
            queue.weight > FULL_BYTES
                || queue.charge.bytes() > 0 && !self.memory.has_room_in_outboxes(0)
        };
        while is_full(&self.queue()) {
            self.drained.notified().await;
        }
    }
}
