//! When to take a snapshot, and how much of the log to drop then.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tuplespace::BoxError;

use super::Cluster;

/// How often it looks whether the spaces have shrunk.
const SHRINK_INTERVAL: Duration = Duration::from_millis(250);

/// Less is not worth a snapshot.
const MIN_SHRINKAGE: u64 = 4 << 20;

/// How much more log may gather while a slow member keeps the leader from dropping any.
const MAX_RETAINED: u64 = 16 << 20;

impl Cluster {
    /// Keeps the log back to the snapshot before the last, so that a short absence needs none sent. Once
    /// the spaces have shrunk to half, a snapshot is the cheaper to send, and all the log goes.
    pub(super) async fn compact(&self) -> Result<Infallible, BoxError> {
        let mut peak = self.replica.sizes().await.snapshot;
        let (mut purging, mut retained) = (None, 0);
        loop {
            let has_shrunk = tokio::select! {
                () = self.replica.until_much_log() => false,
                () = self.until_shrunk(&mut peak) => true,
            };
            let (earlier, log_bytes) = (self.snapshot_index(), self.replica.sizes().await.log);
            self.take_snapshot().await?;
            // Raft drops all that it has been told to or nothing, so a goal that moved on might never be met.
            if self.metrics().purged.map(|last| last.index) < purging {
                retained += log_bytes;
                if retained < MAX_RETAINED && !has_shrunk {
                    continue;
                }
                self.network.kept_from.store(purging.map_or(0, |last| last + 1), Relaxed);
            }
            let upto = if has_shrunk { self.snapshot_index() } else { earlier };
            (purging, retained) = (purging.max(upto), 0);
            if let Some(upto) = upto {
                self.raft.trigger().purge_log(upto).await?;
            }
        }
    }

    /// Keeps in `peak` the most that the spaces have held since they last shrank. Cancel safe.
    async fn until_shrunk(&self, peak: &mut u64) {
        loop {
            let held = self.replica.sizes().await.spaces;
            if 2 * held + MIN_SHRINKAGE < *peak {
                return *peak = held;
            }
            *peak = held.max(*peak);
            sleep(SHRINK_INTERVAL).await;
        }
    }

    fn snapshot_index(&self) -> Option<u64> {
        self.raft.watch_snapshot_progress().get().map(|last| last.index)
    }

    /// Returns once there is a snapshot of all that had been applied.
    async fn take_snapshot(&self) -> Result<(), BoxError> {
        let applied = self.replica.sizes().await.applied;
        let mut progress = self.raft.watch_snapshot_progress();
        if self.snapshot_index() < applied {
            self.raft.trigger().snapshot().await?;
        }
        while self.snapshot_index() < applied {
            progress.changed().await?;
        }
        Ok(())
    }
}
