//! A node as a member of a cluster, even if it is the only one.
//!
//! openraft orders batches of inputs, `replica` applies them, and only the `leader` serves clients.
//! The others tell a client who the members are.

mod founding;
mod health;
mod leader;
mod members;
pub(crate) mod messages;
mod network;
mod replica;
mod service;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use quinn::Endpoint;
use tokio::sync::{Mutex, watch};
use tuplespace::{BoxError, Credentials, Error};
use tuplespace_core::wire::Directory;
use tuplespace_quic::random;

pub(crate) use self::leader::Leadership;
pub(crate) use self::messages::PREAMBLE;
use self::messages::Refusal;
use self::network::Network;
pub(crate) use self::replica::Replica;
pub(crate) use self::service::serve;
use crate::machine::SharedMachine;
use crate::raft_types::{Membership, NodeId, Types};
use crate::storage::{Folder, Label, LogStore, damaged};

type Raft = openraft::Raft<Types, Replica>;

/// The part of Raft's state that rarely changes.
type Role = RaftServerMetrics<Types>;

pub(crate) struct Settings {
    pub data: PathBuf,
    pub id: Option<u32>,
    /// By which it is known.
    pub address: String,
    pub peers: BTreeMap<u32, String>,
    pub joins: bool,
    pub snapshot_after: u64,
    pub credentials: Credentials,
}

pub(crate) struct Cluster {
    id: NodeId,
    settings: Settings,
    raft: Raft,
    replica: Replica,
    network: Network,
    folder: Arc<Folder>,
    was_alone: bool,
    last_nonce: AtomicU64,
    changing: Mutex<()>,
    auditing: Mutex<()>,
    backing_up: Mutex<()>,
    failure: watch::Sender<Option<String>>,
}

/// A follower stands for election after the longest timeout and one more: 0.9 to 1.2 s of silence.
fn raft_config() -> Result<Config, BoxError> {
    let config = Config {
        heartbeat_interval: 100,
        election_timeout_min: 300,
        election_timeout_max: 600,
        // A node that has been cut off must not unseat a leader on its return.
        enable_pre_vote: Some(true),
        // The machine is in memory, so a restarted leader must learn anew what is committed.
        enable_leader_restore: Some(false),
        // A follower that was given an old copy of its folder would otherwise stop the leader.
        allow_log_reversion: Some(true),
        broadcast_submitted_on_append: Some(true),
        // `compact` does both by size.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        ..Config::default()
    };
    Ok(config.validate()?)
}

impl Settings {
    fn check(&self, label: &Label) -> Result<(), String> {
        let mut others =
            self.peers.clone().into_iter().filter(|(id, _)| *id != label.id.number).peekable();
        let has_others = others.peek().is_some();
        match self.id {
            Some(id) if id != label.id.number => {
                Err(format!("belongs to node {}, not {id}", label.id))
            }
            _ if label.cluster.is_some()
                && has_others
                && !others.any(|peer| label.known.contains(&peer)) =>
            {
                Err("belongs to a cluster that has never had any of these peers".into())
            }
            _ => Ok(()),
        }
    }
}

/// Opens the log and the snapshot, and refuses them if a part is missing.
pub(crate) async fn open_stores(
    folder: &Arc<Folder>,
    machine: Arc<SharedMachine>,
    snapshot_after: u64,
) -> io::Result<(LogStore, Replica)> {
    if folder.label().cluster.is_some() && !LogStore::exists_in(folder) {
        return Err(damaged(format!("{:?} is missing or empty", folder.log_path())));
    }
    let mut replica = Replica::open(Arc::clone(folder), machine, snapshot_after)?;
    let mut log = LogStore::open(folder, snapshot_after)?;
    log.sync().await?;
    if log.get_log_state().await?.last_purged_log_id > replica.applied_state().await?.0 {
        return Err(damaged(format!("{:?} is missing or outdated", folder.snapshot_path())));
    }
    Ok((log, replica))
}

/// What is wrong with a folder is bad input, unless it may pass.
pub(crate) fn folder_error(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::ResourceBusy | io::ErrorKind::StorageFull | io::ErrorKind::FileTooLarge => {
            Error::Unavailable(error.to_string())
        }
        _ => Error::Invalid(error.to_string()),
    }
}

impl Cluster {
    pub(crate) async fn open(
        settings: Settings,
        endpoint: &Endpoint,
        machine: Arc<SharedMachine>,
    ) -> tuplespace::Result<Arc<Self>> {
        let stores = async {
            let new = Label::new(settings.id.unwrap_or(1))?;
            let folder =
                Arc::new(Folder::open(&settings.data, Some(new), |label| settings.check(label))?);
            let stores = open_stores(&folder, machine, settings.snapshot_after).await?;
            folder.relabel(|label| {
                if label.cluster.is_none() {
                    label.known = settings
                        .peers
                        .clone()
                        .into_iter()
                        .filter(|peer| peer.0 != label.id.number)
                        .collect()
                }
            })?;
            Ok((folder, stores))
        };
        let (folder, (log, replica)) = stores.await.map_err(folder_error)?;
        let network = Network::new(endpoint.clone(), &settings.credentials, Arc::clone(&folder))?;
        let Label { id, cluster, .. } = folder.label();
        let start = async {
            let raft =
                Raft::new(id, Arc::new(raft_config()?), network.clone(), log, replica.clone())
                    .await?;
            let voters = raft
                .with_raft_state(|state| {
                    Vec::from_iter(state.membership_state.effective().voter_ids())
                })
                .await?;
            Ok::<_, BoxError>((raft, voters))
        };
        let (raft, voters) =
            start.await.map_err(|error| Error::Invalid(format!("{:?}: {error}", settings.data)))?;
        let founds_alone = cluster.is_none() && !settings.joins && settings.peers.len() <= 1;
        Ok(Arc::new(Self {
            id,
            settings,
            raft,
            replica,
            network,
            folder,
            was_alone: founds_alone || voters == [id],
            last_nonce: AtomicU64::new(random()? as u64),
            changing: Mutex::default(),
            auditing: Mutex::default(),
            backing_up: Mutex::default(),
            failure: watch::Sender::default(),
        }))
    }

    /// Whether it started out needing no other node.
    pub(crate) fn is_alone(&self) -> bool {
        self.was_alone
    }

    /// Runs `lead` once this node has a cluster, and tells `announce` who the members are. Returns
    /// only if the node cannot go on.
    pub(crate) async fn run(
        &self,
        lead: impl Future<Output = Result<Infallible, BoxError>>,
        announce: impl Fn(Directory),
    ) -> Result<Infallible, BoxError> {
        let found_and_lead = async {
            self.found().await?;
            lead.await
        };
        let mut failure = self.failure.subscribe();
        let Err(error) = tokio::select! {
            biased;
            Ok(cause) = failure.wait_for(Option::is_some) => Err(cause.clone().unwrap_or_default().into()),
            ended = self.follow_roles(announce) => ended,
            ended = found_and_lead => ended,
            ended = self.compact() => ended,
        };
        Err(self.metrics().running_state.err().map_or(error, BoxError::from))
    }

    /// Stops the node.
    fn fail(&self, cause: &str) {
        self.failure.send_replace(Some(cause.into()));
    }

    /// Spares the others the wait for an election.
    pub(crate) async fn retire(&self) {
        if self.raft.is_leader() && self.raft.voter_ids().count() > 1 {
            match self.hand_over(None).await {
                Ok(successor) => tracing::info!("handed over to node {successor}"),
                Err(refusal) => tracing::info!(%refusal, "cannot hand over"),
            }
        }
    }

    pub(crate) async fn close(&self) {
        _ = self.raft.shutdown().await;
    }

    /// Tells clients, the folder and the operator of each change of members or leader.
    async fn follow_roles(&self, announce: impl Fn(Directory)) -> Result<Infallible, BoxError> {
        let (mut roles, mut leader) = (self.raft.server_metrics(), None);
        loop {
            let role = roles.borrow_and_update().clone();
            let members = Vec::from_iter(
                role.membership_config.nodes().map(|(id, member)| (*id, member.address.clone())),
            );
            let mut nodes = Vec::from_iter(members.iter().map(|(_, address)| address.clone()));
            if !nodes.is_empty() {
                self.network.keep_only(&nodes);
            }
            nodes.retain(|_| members.iter().any(|(id, _)| *id != self.id));
            let others = members.into_iter().filter(|(id, _)| *id != self.id);
            let others = others.map(|(id, address)| (id.number, address));
            let cluster = self.folder.relabel(|label| label.known.extend(others))?.cluster;
            announce(Directory { cluster, nodes });
            if let Some(new) = role.current_leader.filter(|new| leader.replace(*new) != Some(*new))
            {
                tracing::info!(term = role.vote.leader_id.term, "node {new} leads");
            }
            roles.changed().await?;
        }
    }

    /// Keeps the log back to the snapshot before the last, so that a short absence needs none sent.
    async fn compact(&self) -> Result<Infallible, BoxError> {
        loop {
            let due_at = self.replica.snapshot_is_due().await;
            let earlier = self.metrics().snapshot;
            self.raft.trigger().snapshot().await?;
            let mut progress = self.raft.watch_snapshot_progress();
            while progress.get().map(|snapshot| snapshot.index) < due_at {
                progress.changed().await?;
            }
            if let Some(earlier) = earlier {
                self.raft.trigger().purge_log(earlier.index).await?;
            }
        }
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    fn members(&self) -> Membership {
        self.metrics().membership_config.membership().clone()
    }

    async fn role_when(&self, holds: impl Fn(&Role) -> bool) -> Result<Role, BoxError> {
        let mut roles = self.raft.server_metrics();
        loop {
            let role = roles.borrow_and_update().clone();
            if holds(&role) {
                return Ok(role);
            }
            roles.changed().await?;
        }
    }

    fn referral(&self) -> Refusal {
        let leader = self.metrics().current_leader.filter(|leader| *leader != self.id);
        Refusal::NotLeader(
            leader.and_then(|id| Some(self.members().get_node(&id)?.address.clone())),
        )
    }

    fn nonce(&self) -> u64 {
        self.last_nonce.fetch_add(1, Ordering::Relaxed)
    }
}
