//! Reading one client's requests, in no more memory than the node can spare.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tuplespace::{Error, Limit};
use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{Features, MAX_REQUEST_FRAME, Malformed, Reader, Request};
use tuplespace_quic::Frames;

use super::closing::Closing;
use crate::machine::SharedMachine;
use crate::memory::{Charge, Use};
use crate::threads::unblock;

/// About the most that a client gets into one batch.
const TURN_BYTES: u64 = 1 << 20;

/// What a request counts for beyond its contents, which bounds how many there are.
const REQUEST_BYTES: u64 = 256;

/// A longer frame is decoded on another thread, so that it holds up no beat. So is a new regex.
const QUICK_BYTES: usize = 256 << 10;

/// How long a large request waits for others to leave it room, before it is refused.
const PATIENCE: Duration = Duration::from_secs(2);

/// A turn of less takes hardly longer to commit than one request.
const FEW_BYTES: usize = 8 << 10;

/// Enough of a frame for its request's number.
const HEAD_BYTES: usize = 9;

pub(super) struct Intake {
    frames: Frames,
    client: ClientId,
    machine: Arc<SharedMachine>,
    /// How much of a frame or of a turn the connection has paid for.
    window: u64,
    /// For the requests that have been read and not applied.
    charge: Charge,
    /// The part of that which is for copies that the log is yet to make.
    copies: u64,
}

pub(super) fn weight_of(requests: &[Request]) -> u64 {
    requests.iter().map(|request| request.weight() + REQUEST_BYTES).sum()
}

/// The refusal as every member can store it.
pub(super) fn no_memory(machine: &SharedMachine) -> Error {
    Features::of_format(machine.format()).error(Limit::NodeMemory.into())
}

impl Intake {
    pub(super) fn new(
        frames: Frames,
        client: ClientId,
        machine: &Arc<SharedMachine>,
        window: u64,
    ) -> Self {
        let charge = machine.memory.charge(Use::Transit);
        Self { frames, client, machine: Arc::clone(machine), window, charge, copies: 0 }
    }

    /// Waits until there is a request, among `requests` or at least on its way.
    pub(super) async fn wait(&mut self, requests: &[Request]) -> Result<(), Closing> {
        self.copies = 0;
        self.charge.set(weight_of(requests));
        if requests.is_empty() {
            self.frames.next_len().await?;
        }
        Ok(())
    }

    /// Takes in what has arrived, without waiting. Returns whether that is something, but not much.
    pub(super) fn has_a_few(&mut self) -> Result<bool, Closing> {
        if self.frames.unread() < FEW_BYTES {
            self.frames.read().now_or_never().transpose()?;
        }
        Ok((1..FEW_BYTES).contains(&self.frames.unread()))
    }

    /// Waits for more to arrive, or for the stream to end. Cancel safe.
    pub(super) async fn more(&mut self) {
        _ = self.frames.read().await;
    }

    /// Adds to `requests` what has arrived, up to a turn's worth. Leaves at least one there.
    pub(super) async fn top_up(&mut self, requests: &mut Vec<Request>) -> Result<(), Closing> {
        if requests.is_empty() {
            let len = self.frames.next_len().await? as u64;
            if len <= self.window {
                self.frames.fill().await?;
            } else {
                requests.extend(self.receive_large(len).await?);
            }
        }
        let (mut weight, turn) = (weight_of(requests), TURN_BYTES.min(2 * self.window));
        while weight < turn
            && let Some(request) = self.decode_buffered(weight).await?
        {
            weight += request.weight() + REQUEST_BYTES;
            requests.push(request);
        }
        self.charge.set(weight + self.copies);
        Ok(())
    }

    /// Waits for a frame of `len` bytes, or returns a refusal in its place.
    async fn receive_large(&mut self, len: u64) -> Result<Option<Request>, Closing> {
        // All at once, or two clients could each have half of what they need.
        let reserved = if self.machine.memory.can_log(len) {
            self.reserve(self.machine.memory.copies_of(len) + first_budget(len)).await
        } else {
            Err(Limit::RequestBytes.into())
        };
        if let Err(refusal) = reserved {
            return Ok(Some(Request::refused(&self.frames.skip(HEAD_BYTES).await?, refusal)?));
        }
        self.frames.expect(len as usize);
        tokio::select! {
            biased;
            filled = self.frames.fill() => Ok(filled.map(|()| None)?),
            () = self.machine.memory.overstay() => Err(Closing::slow()),
        }
    }

    /// `earlier` is the weight of the requests before it.
    async fn decode_buffered(&mut self, earlier: u64) -> Result<Option<Request>, Closing> {
        let Some(frame) = self.frames.buffered()? else { return Ok(None) };
        let (len, client) = (frame.len(), self.client);
        let mut compiling = 0;
        if len <= QUICK_BYTES {
            let reader = Reader::sent(frame, client, 2 * self.window, &self.machine.regexes);
            match Request::read_from(reader.quick()) {
                Err(Malformed::Slow) => compiling = self.machine.memory.for_compiling(),
                Ok(request) if is_over_budget(&request) => {}
                decoded => return Ok(Some(decoded?)),
            }
        }
        let (frame, copies) =
            (self.frames.take_last(len), self.machine.memory.copies_of(len as u64));
        let mut budget = first_budget(len as u64);
        loop {
            if let Err(refusal) =
                self.reserve(earlier + self.copies + copies + budget + compiling).await
            {
                return Ok(Some(Request::refused(&frame, refusal)?));
            }
            // A few at a time, which leaves threads for the replica.
            static TURNS: Semaphore = Semaphore::const_new(4);
            let (frame, machine, turn) =
                (frame.clone(), Arc::clone(&self.machine), TURNS.acquire().await?);
            let decode = move || {
                (Request::read_from(Reader::sent(&frame, client, budget, &machine.regexes)), turn).0
            };
            let request = unblock(decode).await?;
            if !is_over_budget(&request) || budget == MAX_REQUEST_FRAME as u64 {
                self.copies += copies - len as u64;
                return Ok(Some(request));
            }
            budget = (4 * budget).min(MAX_REQUEST_FRAME as u64);
        }
    }

    /// Raises the charge to `bytes`, if there is room for that soon.
    async fn reserve(&mut self, bytes: u64) -> Result<(), Error> {
        let (memory, own) = (&self.machine.memory, self.charge.bytes());
        if !memory.can_hold(bytes) {
            return Err(Limit::RequestBytes.into());
        }
        let has_room = || bytes <= own || memory.has_room_in_transit(bytes - own, own);
        if !has_room() && timeout(PATIENCE, memory.queue_for_transit(has_room)).await.is_err() {
            return Err(no_memory(&self.machine));
        }
        self.charge.set(bytes.max(own));
        Ok(())
    }
}

/// Nobody knows what a frame comes to before it is decoded. This is enough for large values and one
/// regex, and grows as needed.
fn first_budget(frame_len: u64) -> u64 {
    (frame_len + (1 << 20) + (64 << 10)).min(MAX_REQUEST_FRAME as u64)
}

fn is_over_budget(request: &Request) -> bool {
    matches!(request.action, Err(Error::Limit(Limit::RequestBytes)))
}
