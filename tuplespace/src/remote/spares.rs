//! What calls that have ended leave for the next, so that a call allocates nothing.

use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;

use crate::space::driver::Slot;

/// How many of each are kept.
const KEPT: usize = 256;

/// Enough for most requests, and the most that is worth keeping.
const FRAME_BYTES: (usize, usize) = (128, 1024);

/// A longer frame is written by itself.
const LARGE_BYTES: usize = 64 << 10;

/// A request as it is kept until its reply, in case it must be sent again.
pub(super) enum Frame {
    /// Copied into a batch with others.
    Small(Vec<u8>),
    /// Shared with the connection.
    Large(Bytes),
}

impl From<Vec<u8>> for Frame {
    fn from(frame: Vec<u8>) -> Self {
        if frame.len() > LARGE_BYTES { Self::Large(frame.into()) } else { Self::Small(frame) }
    }
}

#[derive(Default)]
pub(super) struct Spares {
    frames: Vec<Vec<u8>>,
    slots: Vec<Arc<Slot>>,
}

impl Spares {
    pub(super) fn frame(&mut self) -> Vec<u8> {
        self.frames.pop().unwrap_or_else(|| Vec::with_capacity(FRAME_BYTES.0))
    }

    pub(super) fn keep_frame(&mut self, frame: Frame) {
        if let Frame::Small(mut frame) = frame
            && self.frames.len() < KEPT
            && frame.capacity() <= FRAME_BYTES.1
        {
            frame.clear();
            self.frames.push(frame);
        }
    }

    pub(super) fn slot(&mut self, waker: &Waker) -> Arc<Slot> {
        let Some(slot) = self.slots.pop() else { return Slot::new(waker.clone()) };
        slot.replace_waker(Some(waker.clone()));
        slot
    }

    /// It must have been filled and emptied, which leaves nothing in it.
    pub(super) fn keep_slot(&mut self, slot: Arc<Slot>) {
        if self.slots.len() < KEPT && Arc::strong_count(&slot) == 1 {
            self.slots.push(slot);
        }
    }
}
