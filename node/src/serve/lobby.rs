//! The connections whose handshake has not finished. Anybody can begin one, so they have little room,
//! and cannot keep it from others.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::threads::lock;

/// A handshake takes a round trip. One that has had this long may lose its seat to any newcomer.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Lobby {
    capacity: usize,
    seats: Arc<Mutex<Seats>>,
}

#[derive(Default)]
struct Seats {
    /// Oldest first.
    taken: BTreeMap<u64, Guest>,
    last_number: u64,
}

struct Guest {
    /// `None` for a member.
    host: Option<IpAddr>,
    since: Instant,
    _stays: oneshot::Sender<()>,
}

/// Free again when it is dropped.
pub(super) struct Seat {
    seats: Arc<Mutex<Seats>>,
    number: u64,
    stays: oneshot::Receiver<()>,
}

impl Lobby {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, seats: Arc::default() }
    }

    /// Whether a newcomer must first show that it is at the address that it gives.
    pub(super) fn is_busy(&self) -> bool {
        lock(&self.seats).taken.len() >= self.capacity / 4
    }

    /// A member always gets a seat.
    pub(super) fn enter(&self, host: IpAddr, is_member: bool) -> Option<Seat> {
        let (mut seats, host) = (lock(&self.seats), (!is_member).then_some(host));
        if seats.taken.len() >= self.capacity {
            let evicted = seats.to_evict(host)?;
            seats.taken.remove(&evicted);
        }
        seats.last_number += 1;
        let (number, (sender, stays)) = (seats.last_number, oneshot::channel());
        seats.taken.insert(number, Guest { host, since: Instant::now(), _stays: sender });
        Some(Seat { seats: Arc::clone(&self.seats), number, stays })
    }
}

impl Seats {
    /// The oldest guest of the host that has most, if the `newcomer` has the better claim.
    fn to_evict(&self, newcomer: Option<IpAddr>) -> Option<u64> {
        let mut counts = HashMap::<_, usize>::new();
        self.taken.values().for_each(|guest| *counts.entry(guest.host).or_default() += 1);
        let count = |host| counts.get(&host).copied().unwrap_or(0);
        let (number, guest) = (self.taken.iter().rev())
            .max_by_key(|(_, guest)| (guest.host.is_some(), count(guest.host)))?;
        let is_greedy = count(guest.host) > count(newcomer) + 1;
        (newcomer.is_none() || is_greedy || guest.since.elapsed() > GRACE).then_some(*number)
    }
}

impl Seat {
    /// Waits until it has been given to another. Cancel safe.
    pub(super) async fn lost(&mut self) {
        _ = (&mut self.stays).await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.seats).taken.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn u13_a_greedy_host_makes_way_for_others_and_any_host_for_a_member() {
        let (lobby, host) = (Lobby::new(4), |last| IpAddr::from([127, 0, 0, last]));
        let mut greedy = Vec::from_iter((0..4).map_while(|_| lobby.enter(host(1), false)));
        assert!(lobby.is_busy());
        let others = [2, 3, 4].map(|last| lobby.enter(host(last), false).unwrap());
        let mut lost = || {
            Vec::from_iter(greedy.iter_mut().map(|seat| {
                seat.stays
                    .try_recv()
                    .is_err_and(|error| error == oneshot::error::TryRecvError::Closed)
            }))
        };
        assert_eq!(lost(), [true, true, true, false]);
        let mut member = lobby.enter(host(5), true).unwrap();
        assert_eq!(lost(), [true; 4]);
        drop(others);
        assert!(member.lost().now_or_never().is_none());
        drop(member);
        assert!(!lobby.is_busy());
    }
}
