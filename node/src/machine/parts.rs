//! A large turn, logged in parts.
//!
//! Nothing is committed while an entry is on its way to the followers, which on a slow link could take
//! longer than a lease. So a large turn goes into the log a part at a time, with the other clients'
//! beats and requests between. It counts only once its assembly follows, in a later entry than its parts.

use std::sync::Arc;

use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{Malformed, Read, Reader, Regexes, Request};

use super::{Input, Machine, Requester};

/// Some of the stored form of an [`Input::Requests`], or of a move's chunk.
#[derive(Debug)]
pub(crate) struct Part {
    pub client: ClientId,
    /// Tells it from what an earlier connection was still sending.
    pub turn: u64,
    pub is_first: bool,
    pub bytes: Arc<[u8]>,
}

/// Says that all parts of a turn have come.
#[derive(Debug)]
pub(crate) struct Assembly {
    pub client: ClientId,
    pub turn: u64,
    /// Not stored. The leader has them, and the others [decode](Staged::decode) the parts.
    pub requests: Vec<Request>,
}

/// The parts of one turn so far.
#[derive(Clone)]
pub(crate) struct Staged {
    pub(super) turn: u64,
    pub(super) parts: Vec<Arc<[u8]>>,
}

impl Staged {
    pub(super) fn decode(self, regexes: &Regexes) -> Read<Vec<Request>> {
        match Input::decode_all(Reader::stored(&self.parts.concat(), regexes))?.pop() {
            Some(Input::Requests(_, requests)) => Ok(requests),
            _ => Err(Malformed::Frame("parts that are not requests")),
        }
    }
}

impl Machine {
    pub(super) fn stage(&mut self, Part { client, turn, is_first, bytes }: Part) {
        if is_first && (self.leases.contains_key(&client) || self.is_stand_in(client)) {
            self.staged.insert(client, Staged { turn, parts: Vec::new() });
        }
        if let Some(staged) = self.staged.get_mut(&client).filter(|staged| staged.turn == turn) {
            staged.parts.push(bytes);
        }
    }

    pub(super) fn parts_of(&self, assembly: &Assembly) -> Option<&Staged> {
        self.staged.get(&assembly.client).filter(|staged| staged.turn == assembly.turn)
    }

    /// If the client has connected anew since the first part, it sends the requests again.
    pub(super) fn assemble(&mut self, assembly: Assembly, requester: Option<Requester>) {
        if self.parts_of(&assembly).is_some() {
            self.staged.remove(&assembly.client);
            self.requests(assembly.client, assembly.requests, requester);
        }
    }
}
