//! Whether a new connection is let in, and how much its buffers may hold.
//!
//! QUIC fixes a stream's window before the peer is known. The more connections a node has, the smaller
//! it makes the next one's, so that all together leave most of the clients' memory free.

use std::sync::Arc;

use tuplespace_quic::WINDOW;

use super::Host;
use crate::memory::{ALLOWANCE, Charge, Use};

const MAX_CONNECTIONS: usize = 10_000;

const MIN_WINDOW: u64 = 16 << 10;

/// About the memory of a connection whose buffers are empty.
const CONNECTION_BYTES: u64 = 32 << 10;

/// A member's link with less would be too slow for the log.
const MEMBER_WINDOW: u64 = 256 << 10;

pub(super) struct Place {
    pub window: u64,
    /// These keep out only clients, since any member may be needed for a majority.
    is_one_too_many: bool,
    lacks_memory: bool,
    /// The window that a client may have.
    paid: u64,
    _charge: Charge,
    _counted: Arc<()>,
}

impl Place {
    /// How many may be in their handshake at once, and leave most of the memory to others.
    pub(super) fn for_handshakes(host: &Host) -> usize {
        (host.machine.memory.clients_share() / 32 / CONNECTION_BYTES).clamp(8, 512) as usize
    }

    /// For one more connection. There is always one for a member at a known address.
    pub(super) fn new(is_member: bool, host: &Host) -> Option<Self> {
        let open = Arc::strong_count(&host.places) - 1;
        let (memory, share) = (&host.machine.memory, host.machine.memory.clients_share());
        let most = MAX_CONNECTIONS + if host.cluster.is_some() { 1000 } else { 0 };
        if !is_member && (open >= most || open as u64 * CONNECTION_BYTES > share / 2) {
            return None;
        }
        let paid = (share / 128 / (open as u64 + 1)).clamp(MIN_WINDOW, WINDOW.into());
        let mut charge = memory.charge(Use::Clients);
        charge.set(CONNECTION_BYTES + ALLOWANCE + 5 * paid);
        let (is_one_too_many, lacks_memory) =
            (open >= MAX_CONNECTIONS, !memory.has_room_for_newcomer(0));
        // A follower turns clients away, and its leader needs the width.
        let window = if host.is_serving() { paid } else { paid.max(MEMBER_WINDOW) };
        Some(Self {
            window,
            is_one_too_many,
            lacks_memory,
            paid,
            _charge: charge,
            _counted: Arc::clone(&host.places),
        })
    }

    /// Why a client cannot stay, on a node that `is_serving` or not. One that `resumes` has had a
    /// connection before, and must not lose its lease for want of memory.
    pub(super) fn refusal(&self, resumes: bool, is_serving: bool) -> Option<&'static str> {
        if self.is_one_too_many {
            Some("the node has too many connections")
        } else if self.lacks_memory && !resumes {
            Some("the node has no memory for another client")
        } else {
            (is_serving && self.window > self.paid).then_some("the node has just begun to lead")
        }
    }

    pub(super) fn suits_a_follower(&self) -> bool {
        self.window >= MEMBER_WINDOW
    }
}
