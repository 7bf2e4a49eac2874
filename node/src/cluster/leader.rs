//! Committing batches for as long as this node leads a majority.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use openraft::impls::ProgressResponder;
use openraft::type_config::alias::LeaderIdOf;
use openraft::{ChangeMembers, Instant, ReadPolicy};
use tokio::time::sleep;
use tuplespace::BoxError;
use tuplespace_core::engine::Time;

use super::replica::Work;
use super::{Cluster, Role};
use crate::machine::Times;
use crate::raft_types::{Applied, Member, Proposal, Types};

/// By now the others may have a new leader, so clients had better look for it.
const MAX_ISOLATION: Duration = Duration::from_secs(1);

/// How often a leader looks whether a majority still answers.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// One term in which this node leads.
pub(crate) struct Leadership<'a> {
    cluster: &'a Cluster,
    leader: LeaderIdOf<Types>,
}

fn leads(role: &Role) -> bool {
    role.state.is_leader() && role.vote.committed
}

impl Leadership<'_> {
    /// Logs a batch of encoded `inputs`. Once that is committed the other members decode it, and this
    /// one runs `apply`, which must change the machine just as they do.
    pub(crate) async fn commit(
        &self,
        now: Time,
        inputs: Vec<u8>,
        weight: u64,
        apply: Work,
    ) -> Result<Times, BoxError> {
        let (Cluster { raft, replica, .. }, nonce) = (self.cluster, self.cluster.nonce());
        replica.expect_batch(Some((nonce, apply)));
        let (responder, applied) = ProgressResponder::complete_only();
        let proposal = Proposal::Batch { nonce, time: now.0, weight, inputs: inputs.into() };
        // In a later term its time could be ahead of the log's, and end leases early.
        raft.write(proposal).with_leader(self.leader).responder(responder).await?;
        let Applied(now, next_deadline) = applied.await??.data;
        Ok(Times { now: Time(now), next_deadline: Time(next_deadline) })
    }

    /// A majority confirms the leader after the probes have arrived, so no clock is trusted.
    pub(crate) async fn read(&self, weight: u64, answer: Work) -> Result<(), BoxError> {
        let confirmed = self.cluster.raft.ensure_linearizable(ReadPolicy::ReadIndex).await?;
        if *confirmed.committed_leader_id() != self.leader {
            return Err("another term has begun".into());
        }
        self.cluster.replica.read(weight, answer).await;
        Ok(())
    }

    /// Does a leader's other duties, and returns why it must stop serving.
    pub(crate) async fn keep(&self) -> Result<Infallible, BoxError> {
        let is_over = |role: &Role| !leads(role) || role.vote.leader_id != self.leader;
        tokio::select! {
            ended = self.cluster.watch_majority() => ended,
            ended = self.cluster.tidy_members() => ended,
            _ = self.cluster.role_when(is_over) => Err("deposed".into()),
        }
    }
}

impl Drop for Leadership<'_> {
    fn drop(&mut self) {
        self.cluster.replica.expect_batch(None);
    }
}

impl Cluster {
    /// Waits until this node leads.
    pub(crate) async fn elected(&self) -> Result<Leadership<'_>, BoxError> {
        Ok(Leadership { cluster: self, leader: self.role_when(leads).await?.vote.leader_id })
    }

    /// Raft lets a leader that is cut off wait for ever.
    async fn watch_majority(&self) -> Result<Infallible, BoxError> {
        let began = tokio::time::Instant::now();
        while self.is_heard(Some(began.elapsed())) {
            sleep(CHECK_INTERVAL).await;
        }
        Err("no majority answers".into())
    }

    /// Whether a majority has answered lately, or has not had the time since it began to lead.
    pub(super) fn is_heard(&self, has_led: Option<Duration>) -> bool {
        let metrics = self.metrics();
        let silence = metrics.last_quorum_acked.map(|at| at.into_inner().elapsed()).or(has_led);
        silence.is_some_and(|silence| silence <= MAX_ISOLATION)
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
