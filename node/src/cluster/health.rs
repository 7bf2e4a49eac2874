//! What a member tells its monitors.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::RaftMetrics;
use tokio::time::sleep;

use super::Cluster;
use super::timing::HUNG_DISK;
use crate::raft_types::{NodeId, Types};

/// A follower that is further behind than this is still catching up.
const MAX_READY_LAG: u64 = 1000;

const DISK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) const HUNG: &str = "its disk has hung";

pub(crate) struct Gauges {
    pub term: u64,
    pub applied: u64,
    pub snapshot: u64,
    pub voters: u64,
    pub reversions: u64,
    /// How long the last write to the log took, or the present one if that is longer.
    pub write_time: Duration,
    pub lags: Vec<(u32, u64)>,
}

/// How many entries a member is not known to have. Only a leader can tell.
pub(super) fn lag(metrics: &RaftMetrics<Types>, id: NodeId) -> Option<u64> {
    let has = metrics.replication.as_ref()?.get(&id)?.map_or(0, |last| last.index);
    Some(metrics.last_log_index?.saturating_sub(has))
}

impl Cluster {
    pub(crate) fn gauges(&self) -> Gauges {
        let metrics = self.metrics();
        let members = metrics.membership_config.nodes();
        Gauges {
            term: metrics.current_term,
            applied: metrics.last_applied.map_or(0, |last| last.index),
            snapshot: metrics.snapshot.map_or(0, |last| last.index),
            voters: metrics.membership_config.voter_ids().count() as u64,
            reversions: self.network.links.reversions.load(Relaxed),
            write_time: self.disk.write_time().max(self.disk.stall()),
            lags: members.filter_map(|(id, _)| Some((id.number, lag(&metrics, *id)?))).collect(),
        }
    }

    /// Why it can do no member's work, if it cannot.
    pub(crate) fn trouble(&self) -> Option<&'static str> {
        (self.disk.stall() > HUNG_DISK).then_some(HUNG)
    }

    /// Logs when the disk hangs, and when it is back.
    pub(super) async fn watch_disk(&self) -> Infallible {
        loop {
            while self.trouble().is_none() {
                sleep(DISK_INTERVAL).await;
            }
            let folder = self.folder.path();
            tracing::error!(
                "the disk has hung: a write to {folder:?} has taken over {HUNG_DISK:?}"
            );
            while self.trouble().is_some() {
                sleep(DISK_INTERVAL).await;
            }
            tracing::info!("the disk writes again");
        }
    }

    /// Whether it is a member, and in step with a leader who has a majority.
    pub(crate) async fn follows_a_leader(&self) -> bool {
        let is_member = self.members().get_node(&self.id).is_some();
        let leader = self.metrics().current_leader.filter(|id| *id != self.id && is_member);
        let Some(leader) = leader else { return false };
        self.question(leader, None)
            .await
            .is_ok_and(|(its, _)| its.leads && its.applied <= self.about().applied + MAX_READY_LAG)
    }
}
