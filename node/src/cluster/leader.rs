//! Committing batches for as long as this node leads a majority.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use openraft::impls::ProgressResponder;
use openraft::{ChangeMembers, Instant as _, ReadPolicy};
use tokio::sync::MutexGuard;
use tokio::time::sleep;
use tuplespace::BoxError;
use tuplespace_core::engine::Time;

use super::{Cluster, Role};
use crate::machine::{FORMAT, Submission};
use crate::raft_types::{ENTRY_BYTES, Member, Proposal, Vote};
use crate::threads::lock;

/// How often a leader looks whether a majority still answers.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// How often it asks the members for their formats, while the cluster's is older than its own.
const FORMAT_INTERVAL: Duration = Duration::from_millis(500);

/// How far a leader's disk may be behind a majority's, beside the time that it usually takes.
const MAX_DISK_LAG: Duration = Duration::from_secs(1);

/// One term in which this node leads.
pub(crate) struct Leadership<'a> {
    cluster: &'a Cluster,
    vote: Vote,
}

fn leads(role: &Role) -> bool {
    role.state.is_leader() && role.vote.committed
}

impl Leadership<'_> {
    /// Logs a batch, and returns the machine's time once that is committed and applied.
    pub(crate) async fn commit(&self, now: Time, batch: Vec<Submission>) -> Result<Time, BoxError> {
        let (Cluster { raft, replica, .. }, nonce) = (self.cluster, self.cluster.nonce());
        let (mut inputs, mut weight) = (Vec::new(), 0);
        for input in batch.iter().map(Submission::input) {
            input.encode(&mut inputs);
            weight += input.weight();
        }
        // The log keeps it in memory.
        inputs.shrink_to_fit();
        let bytes = ENTRY_BYTES + inputs.len() as u64;
        self.cluster.disk.has_room().await;
        replica.expect_batch(Some((nonce, batch)));
        let (responder, applied) = ProgressResponder::complete_only();
        let proposal = Proposal::Batch { nonce, time: now.0, weight, inputs: inputs.into() };
        // In a later term its time could be ahead of the log's, and end leases early.
        raft.write(proposal).with_leader(self.vote.leader_id).responder(responder).await?;
        let applied = applied.await??;
        lock(&self.cluster.pace).note(applied.log_id.index, bytes);
        Ok(Time(applied.data.0))
    }

    /// Raft takes no write before a majority has confirmed its leader.
    pub(crate) async fn begin(&self) -> Result<(), BoxError> {
        self.cluster.until_in_touch().await;
        self.confirm().await
    }

    async fn confirm(&self) -> Result<(), BoxError> {
        let confirmed = self.cluster.raft.ensure_linearizable(ReadPolicy::ReadIndex).await?;
        if *confirmed.committed_leader_id() != self.vote.leader_id {
            return Err("another term has begun".into());
        }
        Ok(())
    }

    /// A majority confirms the leader after the probes have arrived, so no clock is trusted.
    pub(crate) async fn read(&self, probes: Vec<Submission>) -> Result<(), BoxError> {
        self.confirm().await?;
        self.cluster.replica.machine().apply(None, probes).await;
        Ok(())
    }

    /// Whether every member is sure to have this node's format, without being asked.
    pub(crate) fn has_own_format(&self) -> bool {
        self.cluster.replica.machine().format() == FORMAT
            || self.cluster.members().nodes().count() == 1
    }

    /// Waits until every member says that it has this node's format. No other can be added while
    /// what it returns lives.
    pub(crate) async fn all_have_own_format(&self) -> MutexGuard<'_, ()> {
        let cluster = self.cluster;
        loop {
            let members = cluster.members();
            let asked = members.nodes().map(|(id, _)| cluster.question(*id, None));
            let answers = join_all(asked).await;
            if self.has_own_format()
                || answers
                    .into_iter()
                    .all(|answer| answer.is_ok_and(|(about, _)| about.format >= FORMAT))
            {
                let alone = cluster.changing.lock().await;
                if cluster.members() == members {
                    return alone;
                }
            }
            sleep(FORMAT_INTERVAL).await;
        }
    }

    /// Does a leader's other duties, and returns why it must stop serving.
    pub(crate) async fn keep(&self) -> Result<Infallible, BoxError> {
        let is_over = |role: &Role| !leads(role) || role.vote != self.vote;
        let mut handed_over = self.cluster.handed_over.subscribe();
        tokio::select! {
            () = self.cluster.until_isolated() => Err("no majority answers".into()),
            never = self.cluster.watch_own_disk() => match never {},
            _ = handed_over.wait_for(|by| *by == Some(self.vote)) => Err("handing over".into()),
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
        let role = self.role_when(|role| leads(role) && !self.has_handed_over(role.vote)).await?;
        Ok(Leadership { cluster: self, vote: role.vote })
    }

    pub(super) fn has_handed_over(&self, vote: Vote) -> bool {
        *self.handed_over.borrow() == Some(vote)
    }

    /// Raft lets a leader that is cut off wait for ever. A new one gets the time to be heard.
    pub(super) async fn until_isolated(&self) {
        if self.metrics().last_quorum_acked.is_none() {
            sleep(self.settings.timing.isolation() + 2 * self.disk.write_time()).await;
        }
        let began = Instant::now();
        while self.is_heard(Some(began.elapsed())) {
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// Whether a majority is in touch, and has also answered within the time that a disk may take. One
    /// that has never answered has had since this node began to lead.
    pub(super) fn is_heard(&self, has_led: Option<Duration>) -> bool {
        let metrics = self.metrics();
        let silence = metrics.last_quorum_acked.map(|at| at.into_inner().elapsed()).or(has_led);
        let has_answered = silence.is_some_and(|time| time <= self.settings.timing.disk_patience());
        has_answered && self.is_in_touch() || metrics.membership_config.voter_ids().count() == 1
    }

    /// The others can commit without the leader's disk, but not for long. So it makes way for them.
    async fn watch_own_disk(&self) -> Infallible {
        // The oldest committed entry that the disk has been seen to lack, and since when.
        let mut owed = None;
        loop {
            sleep(CHECK_INTERVAL).await;
            let metrics = self.metrics();
            let stored = metrics.replication.and_then(|all| *all.get(&self.id)?);
            owed.take_if(|(entry, _)| stored >= *entry);
            let lag = owed.get_or_insert((metrics.cluster_committed, Instant::now())).1.elapsed();
            let usual = (4 * self.disk.write_time()).min(2 * MAX_DISK_LAG);
            let limit = if self.disk.is_full() { MAX_DISK_LAG / 2 } else { MAX_DISK_LAG + usual };
            if lag > limit && self.disk.stall() > MAX_DISK_LAG / 2 {
                tracing::warn!(
                    "the disk is far behind the other members', so one of them is to lead"
                );
                _ = self.hand_over(None).await;
                owed = None;
            }
        }
    }

    /// Finishes a change that an earlier leader began, and notes where a lone node is now.
    async fn tidy_members(&self) -> Result<Infallible, BoxError> {
        let tidy = async {
            self.until_in_touch().await;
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
