//! Whether a new connection is let in, and how much its buffers may hold.
//!
//! QUIC fixes a stream's window before the peer is known. The more connections a node has, the smaller
//! it makes the next one's, so that all together leave most of the clients' memory free.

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
    /// Why it cannot be a client's. Any node may be needed for a majority, so those get further.
    refusal: Option<&'static str>,
    /// The window that a client may have.
    paid: u64,
    _charge: Charge,
}

impl Place {
    /// For one more beside those that are `open`. `None` if there is none even for a member.
    pub(super) fn beside(open: usize, host: &Host) -> Option<Self> {
        let (memory, share) = (&host.machine.memory, host.machine.memory.clients_share());
        let most = MAX_CONNECTIONS + if host.cluster.is_some() { 1000 } else { 0 };
        if open >= most || open as u64 * CONNECTION_BYTES > share / 2 {
            return None;
        }
        let paid = (share / 128 / (open as u64 + 1)).clamp(MIN_WINDOW, WINDOW.into());
        let mut charge = memory.charge(Use::Clients);
        charge.set(CONNECTION_BYTES + ALLOWANCE + 5 * paid);
        let refusal = match open {
            MAX_CONNECTIONS.. => Some("the node has too many connections"),
            _ => (memory.of(Use::Clients) > share)
                .then_some("the node has no memory for another client"),
        };
        // A follower turns clients away, and its leader needs the width.
        let window = if host.is_serving() { paid } else { paid.max(MEMBER_WINDOW) };
        Some(Self { window, refusal, paid, _charge: charge })
    }

    /// Why a client cannot stay, on a node that `is_serving` or not.
    pub(super) fn refusal(&self, is_serving: bool) -> Option<&'static str> {
        let is_unpaid = is_serving && self.window > self.paid;
        self.refusal.or(is_unpaid.then_some("the node has just begun to lead"))
    }

    pub(super) fn suits_a_follower(&self) -> bool {
        self.window >= MEMBER_WINDOW
    }
}
