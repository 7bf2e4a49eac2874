//! Serving clients for as long as this node leads a majority.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use openraft::impls::ProgressResponder;
use openraft::type_config::alias::LeaderIdOf;
use openraft::{ChangeMembers, Instant, ReadPolicy};
use tokio::sync::watch;
use tokio::time::sleep;
use tuplespace::{BoxError, Limits};
use tuplespace_core::engine::Time;

use super::Cluster;
use crate::raft_types::{Applied, Member, Proposal, Types};
use crate::serve::batch::Availability;
use crate::serve::router::{Submission, Times};
use crate::serve::sequencer::{self, Log};

/// By now the others may have a new leader, so clients had better look for it.
const MAX_ISOLATION: Duration = Duration::from_secs(1);

const PAUSE: Duration = Duration::from_millis(50);

/// The log, for as long as this leader has it.
struct Leadership<'a> {
    cluster: &'a Cluster,
    leader: LeaderIdOf<Types>,
}

impl Log for Leadership<'_> {
    async fn commit(&mut self, now: Time, batch: Vec<Submission>) -> Result<Times, BoxError> {
        let (Cluster { raft, replica, .. }, nonce) = (self.cluster, self.cluster.nonce());
        let mut inputs = Vec::new();
        batch.iter().for_each(|submission| submission.input().encode(&mut inputs));
        let weight = batch.iter().map(|submission| submission.input().weight()).sum();
        replica.expect_batch(Some((nonce, batch)));
        let (responder, applied) = ProgressResponder::complete_only();
        let proposal = Proposal::Batch { nonce, time: now.0, weight, inputs: inputs.into() };
        // In a later term its time could be ahead of the log's, and end leases early.
        raft.write(proposal).with_leader(self.leader).responder(responder).await?;
        let Applied(now, next_deadline) = applied.await??.data;
        Ok(Times { now: Time(now), next_deadline: Time(next_deadline) })
    }

    /// A majority confirms the leader after the probes have arrived, so no clock is trusted.
    async fn read(&mut self, batch: Vec<Submission>) -> Result<(), BoxError> {
        let confirmed = self.cluster.raft.ensure_linearizable(ReadPolicy::ReadIndex).await?;
        if *confirmed.committed_leader_id() != self.leader {
            return Err("another term has begun".into());
        }
        self.cluster.replica.answer(batch).await;
        Ok(())
    }
}

impl Drop for Leadership<'_> {
    fn drop(&mut self) {
        self.cluster.replica.expect_batch(None);
    }
}

impl Cluster {
    pub(super) async fn lead(
        &self,
        limits: Limits,
        availability: &watch::Sender<Availability>,
    ) -> Result<Infallible, BoxError> {
        loop {
            let leads = |it: &super::Role| it.state.is_leader() && it.vote.committed;
            let leader = self.role_when(leads).await?.vote.leader_id;
            let leadership = Leadership { cluster: self, leader };
            let Err(cause) = tokio::select! {
                ended = sequencer::run(leadership, limits.clone(), availability) => ended,
                ended = self.watch_majority() => ended,
                ended = self.tidy_members() => ended,
                _ = self.role_when(|it| !leads(it) || it.vote.leader_id != leader) => Err("deposed".into()),
            };
            tracing::debug!(cause = ?cause.to_string(), "not serving");
            sleep(PAUSE).await;
        }
    }

    /// Raft lets a leader that is cut off wait for ever.
    async fn watch_majority(&self) -> Result<Infallible, BoxError> {
        let began = tokio::time::Instant::now();
        while self.is_heard(Some(began.elapsed())) {
            sleep(2 * PAUSE).await;
        }
        Err("no majority answers".into())
    }

    /// Whether a majority has answered lately, or has not had the time since it began to lead.
    pub(super) fn is_heard(&self, has_led: Option<Duration>) -> bool {
        let metrics = self.metrics();
        let silence = metrics.last_quorum_acked.map(|at| at.into_inner().elapsed()).or(has_led);
        silence.is_some_and(|it| it <= MAX_ISOLATION)
            || metrics.membership_config.voter_ids().count() == 1
    }

    /// Finishes a change that an earlier leader began, and notes where a lone node is now.
    async fn tidy_members(&self) -> Result<Infallible, BoxError> {
        let tidy = async {
            self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await?;
            let _alone = self.changing.lock().await;
            let (members, address) = (self.members(), self.settings.address.clone());
            let own = Member { address };
            let change = match members.get_joint_config().len() {
                1 if members.nodes().count() > 1 || members.get_node(&self.id) == Some(&own) => {
                    return Ok(());
                }
                1 => ChangeMembers::SetNodes(BTreeMap::from([(self.id, own)])),
                _ => ChangeMembers::AddVoterIds(BTreeSet::new()),
            };
            self.raft.change_membership(change, false).await?;
            Ok::<_, BoxError>(())
        };
        tidy.await?;
        std::future::pending().await
    }
}
