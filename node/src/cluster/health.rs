//! What a member tells its monitors.

use openraft::RaftMetrics;

use super::Cluster;
use crate::raft_types::{NodeId, Types};

/// A follower that is further behind than this is still catching up.
const MAX_READY_LAG: u64 = 1000;

pub(crate) struct Gauges {
    pub term: u64,
    pub applied: u64,
    pub snapshot: u64,
    pub voters: u64,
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
            lags: members.filter_map(|(id, _)| Some((id.number, lag(&metrics, *id)?))).collect(),
        }
    }

    /// Whether it is a member, and in step with a leader who has a majority.
    pub(crate) async fn follows_a_leader(&self) -> bool {
        let (members, leader) = (self.members(), self.metrics().current_leader);
        let leader = leader.filter(|id| *id != self.id && members.get_node(&self.id).is_some());
        let Some((id, member)) = leader.and_then(|id| Some((id, members.get_node(&id)?))) else {
            return false;
        };
        let answer = self.question(id, member, None).await;
        answer
            .is_ok_and(|(its, _)| its.leads && its.applied <= self.about().applied + MAX_READY_LAG)
    }
}
