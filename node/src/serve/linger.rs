//! Waiting a moment for the clients that have just had replies, so that their next requests share a commit.
//!
//! Callers that are out of step stay so: each group's requests arrive while the other's are committed, and
//! so every call takes two commits. Waiting pays if they come back sooner than a commit takes.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::threads::lock;

/// However slow the commits are.
const MAX_WAIT: Duration = Duration::from_millis(2);

/// A wait in vain lasts until a timer's next millisecond, and so costs as much as several others save.
const HITS_FOR_A_MISS: u32 = 8;

/// At worst, one commit in 2 to this power is held up in vain.
const MAX_MISSES: u32 = 10;

/// Waits only for as long as that has lately paid.
#[derive(Default)]
pub(super) struct Linger {
    /// What the waits in vain have cost, in hits.
    debt: u32,
    /// How many chances to pass over.
    pause: u32,
}

impl Linger {
    /// Waits for `arrival`, if a commit that `began` and has `ended` makes that worth a try. Cancel safe.
    pub(super) async fn wait(&mut self, [began, ended]: [Instant; 2], arrival: impl Future) {
        let deadline = ended + (ended - began).min(MAX_WAIT);
        if Instant::now() >= deadline {
            return;
        }
        if self.pause > 0 {
            self.pause -= 1;
        } else if timeout_at(deadline, arrival).await.is_ok() && Instant::now() <= deadline {
            self.debt = self.debt.saturating_sub(1);
        } else {
            self.pause = (1 << (self.debt / HITS_FOR_A_MISS)) - 1;
            self.debt = (self.debt + HITS_FOR_A_MISS).min(MAX_MISSES * HITS_FOR_A_MISS);
        }
    }
}

/// The clients that have had a reply since the last batch was taken, and have submitted nothing since.
#[derive(Default)]
pub(super) struct Expected {
    /// The batch's number, and how many they are.
    state: Mutex<(u64, usize)>,
    all_back: Notify,
}

/// One more than the number of the batch for which a client is expected, or zero.
#[derive(Default)]
pub(super) struct Mark(AtomicU64);

impl Expected {
    pub(super) fn add(&self, client: &Mark) {
        let (batch, count) = &mut *lock(&self.state);
        *count += usize::from(client.0.swap(*batch + 1, Relaxed) != *batch + 1);
    }

    pub(super) fn remove(&self, client: &Mark) {
        let (batch, count) = &mut *lock(&self.state);
        if client.0.swap(0, Relaxed) == *batch + 1 {
            *count -= 1;
            if *count == 0 {
                self.all_back.notify_one();
            }
        }
    }

    pub(super) fn clear(&self) {
        let (batch, count) = &mut *lock(&self.state);
        (*batch, *count) = (*batch + 1, 0);
    }

    pub(super) fn is_empty(&self) -> bool {
        lock(&self.state).1 == 0
    }

    /// Cancel safe.
    pub(super) async fn until_empty(&self) {
        while !self.is_empty() {
            self.all_back.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    const COMMIT: Duration = Duration::from_millis(2);

    /// The time that 10,000 commits are held up by a client that takes so long to come back.
    async fn delay(linger: &mut Linger, comes_after: Duration) -> Duration {
        let start = Instant::now();
        for _ in 0..10_000 {
            let ended = Instant::now();
            linger.wait([ended - COMMIT, ended], sleep(comes_after)).await;
        }
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn only_clients_that_come_back_in_time_are_waited_for() {
        let mut linger = Linger::default();
        assert_eq!(delay(&mut linger, COMMIT / 2).await, 10_000 * COMMIT / 2);
        assert!(delay(&mut linger, 100 * COMMIT).await <= 20 * COMMIT);
        assert!(delay(&mut linger, COMMIT / 2).await >= 8_900 * COMMIT / 2);
    }
}
