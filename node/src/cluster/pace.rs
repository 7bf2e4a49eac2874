//! Keeping large requests to the pace of the slowest member that is still storing entries.
//!
//! A majority commits without that member. But if another then fails, nothing is committed until it has
//! caught up, and leases run out meanwhile.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Cluster;
use crate::threads::lock;

/// How much of the log a member may lack.
const MAX_LAG_BYTES: u64 = 2 << 20;

/// One that has stored nothing for so long is down, hung or too slow to wait for.
const STALLED: Duration = Duration::from_secs(1);

/// For each part of a turn, so that large requests still get about 1 MB/s.
const MAX_WAIT: Duration = Duration::from_millis(250);

const LOOK_INTERVAL: Duration = Duration::from_millis(2);

/// The end of the log that a member may lack.
#[derive(Default)]
pub(super) struct Pace {
    /// Each entry's index and size.
    recent: VecDeque<(u64, u64)>,
    bytes: u64,
    /// The last entry before those.
    due: Option<u64>,
}

impl Pace {
    pub(super) fn note(&mut self, index: u64, bytes: u64) {
        self.recent.push_back((index, bytes));
        self.bytes += bytes;
        while self.bytes > MAX_LAG_BYTES
            && let Some((index, bytes)) = self.recent.pop_front()
        {
            (self.due, self.bytes) = (Some(index), self.bytes - bytes);
        }
    }
}

impl Cluster {
    /// Waits a while if some member is falling behind. Cancel safe.
    pub(crate) async fn keep_pace(&self) {
        let (began, due) = (Instant::now(), lock(&self.pace).due);
        while due.is_some_and(|due| self.network.links.is_any_short_of(due, STALLED))
            && began.elapsed() < MAX_WAIT
        {
            sleep(LOOK_INTERVAL).await;
        }
    }
}
