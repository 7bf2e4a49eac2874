//! A node as a member of a cluster, even if it is the only one.
//!
//! openraft orders batches of inputs, `replica` applies them, and only the `leader` serves clients.
//! The others tell a client who the members are.

mod append;
mod backup;
mod caller;
mod compaction;
mod election;
mod founding;
mod head_start;
mod health;
mod leader;
mod links;
mod members;
pub(crate) mod messages;
mod network;
mod pace;
mod replica;
mod revocations;
mod roles;
mod service;
mod survey;
#[cfg(test)]
mod tests;
mod timing;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use quinn::Endpoint;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tuplespace::{BoxError, Error};
use tuplespace_core::wire::Directory;
use tuplespace_quic::random;

pub(crate) use self::caller::{Caller, Failure};
pub(crate) use self::leader::Leadership;
use self::links::Links;
pub(crate) use self::messages::PREAMBLE;
use self::messages::Refusal;
use self::network::Network;
pub(crate) use self::replica::Replica;
pub(crate) use self::service::{Responder, Service};
pub(crate) use self::timing::Timing;
use crate::auth::Keyring;
use crate::machine::SharedMachine;
use crate::raft_types::{Membership, NodeId, Types, Vote};
use crate::storage::{DiskHealth, Folder, Label, LogStore, damaged};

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
    /// Whether it serves a local socket, whose clients could follow no other member.
    pub has_socket: bool,
    pub snapshot_after: u64,
    pub timing: Timing,
}

pub(crate) struct Cluster {
    id: NodeId,
    settings: Settings,
    raft: Raft,
    replica: Replica,
    network: Arc<Network>,
    folder: Arc<Folder>,
    disk: Arc<DiskHealth>,
    /// When entries or a heartbeat last came.
    leader_heard_at: std::sync::Mutex<Option<Instant>>,
    /// As which leader it has last begun a hand-over. Raft takes no more writes from that one.
    handed_over: watch::Sender<Option<Vote>>,
    pace: std::sync::Mutex<pace::Pace>,
    was_alone: bool,
    last_nonce: AtomicU64,
    changing: Mutex<()>,
    auditing: Mutex<()>,
    backing_up: Mutex<()>,
    failure: watch::Sender<Option<String>>,
}

fn raft_config(timing: Timing) -> Result<Config, BoxError> {
    let patience = timing.disk_patience().as_millis() as u64;
    let config = Config {
        // `election` keeps the time, so these are only how long answers may take.
        enable_heartbeat: false,
        enable_elect: false,
        heartbeat_interval: patience / 2,
        election_timeout_min: patience,
        election_timeout_max: patience + 1,
        // The machine is in memory, so a restarted leader must learn anew what is committed.
        enable_leader_restore: Some(false),
        // Otherwise a follower that has lost entries would never get them again. `Links` reports it.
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
        // Only their numbers count, since they may all have moved.
        let mut others = self.peers.keys().filter(|id| **id != label.id.number).peekable();
        let has_others = others.peek().is_some();
        match self.id {
            Some(id) if id != label.id.number => {
                Err(format!("belongs to node {}, not {id}", label.id))
            }
            _ if label.cluster.is_some()
                && has_others
                && !others.any(|peer| label.known.iter().any(|(id, _)| id == peer)) =>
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
    check_snapshot(folder, &mut log, &mut replica).await?;
    Ok((log, replica))
}

/// Refuses a snapshot that lacks some of what the log has dropped.
pub(crate) async fn check_snapshot(
    folder: &Folder,
    log: &mut LogStore,
    replica: &mut Replica,
) -> io::Result<()> {
    let (applied, _) = replica.applied_state().await?;
    if log.get_log_state().await?.last_purged_log_id > applied {
        return Err(damaged(format!("{:?} is missing or outdated", folder.snapshot_path())));
    }
    Ok(())
}

/// What is wrong with a folder is bad input, unless it may pass.
pub(crate) fn folder_error(error: io::Error) -> Error {
    use io::ErrorKind::*;
    match error.kind() {
        InvalidData | UnexpectedEof | InvalidInput | InvalidFilename | NotFound | NotADirectory
        | IsADirectory | AlreadyExists | PermissionDenied => Error::Invalid(error.to_string()),
        _ => Error::Unavailable(error.to_string()),
    }
}

impl Cluster {
    pub(crate) async fn open(
        settings: Settings,
        endpoint: &Endpoint,
        machine: Arc<SharedMachine>,
        keyring: Arc<Keyring>,
    ) -> tuplespace::Result<Arc<Self>> {
        let stores = async {
            let new = Label::new(settings.id.unwrap_or(1))?;
            let folder =
                Arc::new(Folder::open(&settings.data, Some(new), |label| settings.check(label))?);
            let stores = open_stores(&folder, machine, settings.snapshot_after).await?;
            folder.relabel_now(|label| {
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
        let (folder, (log, replica)) =
            stores.await.map_err(|error: io::Error| match error.kind() {
                // A volume may be mounted late, or with the wrong owner.
                io::ErrorKind::PermissionDenied => Error::Unavailable(error.to_string()),
                _ => folder_error(error),
            })?;
        let (timing, disk) = (settings.timing, log.health());
        let network = Arc::new(Network {
            links: Links::new(endpoint.clone(), keyring, timing),
            timing,
            folder: Arc::clone(&folder),
            kept_from: AtomicU64::new(0),
            voted_at: None.into(),
        });
        let Label { id, cluster, .. } = folder.label();
        let start = async {
            let raft = Raft::new(
                id,
                Arc::new(raft_config(timing)?),
                network.clone(),
                log,
                replica.clone(),
            )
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
            disk,
            leader_heard_at: None.into(),
            handed_over: watch::Sender::default(),
            was_alone: founds_alone || voters == [id],
            last_nonce: AtomicU64::new(random()? as u64),
            pace: Default::default(),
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
        self: &Arc<Self>,
        lead: impl Future<Output = Result<Infallible, BoxError>>,
        announce: impl Fn(Directory),
    ) -> Result<Infallible, BoxError> {
        let found_and_lead = async {
            self.found().await?;
            lead.await
        };
        // On a task of their own, so that they are not polled for each batch.
        let (mut failure, mut duties) = (self.failure.subscribe(), JoinSet::new());
        duties.spawn(Arc::clone(self).do_duties());
        let Err(error) = tokio::select! {
            biased;
            Ok(cause) = failure.wait_for(Option::is_some) => Err(cause.clone().unwrap_or_default().into()),
            ended = self.follow_members(announce) => ended,
            ended = found_and_lead => ended,
            Some(ended) = duties.join_next() => ended.unwrap_or_else(|error| Err(error.into())),
        };
        Err(self.metrics().running_state.err().map_or(error, BoxError::from))
    }

    async fn do_duties(self: Arc<Self>) -> Result<Infallible, BoxError> {
        tokio::select! {
            error = self.disk.failed() => Err(error.into()),
            ended = self.send_heartbeats() => ended,
            ended = self.watch_leader() => ended,
            ended = self.log_leaders() => ended,
            ended = self.compact() => ended,
            never = self.keep_connected() => match never {},
            never = self.watch_disk() => match never {},
        }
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

    /// Whether a connection from there is another member's, unless the address is forged.
    pub(crate) fn is_member_at(&self, source: SocketAddr) -> bool {
        self.network.links.is_member_at(source)
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    fn members(&self) -> Membership {
        self.raft.metrics().borrow_watched().membership_config.membership().clone()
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

    /// `None` until it has founded or joined one.
    pub(crate) fn id(&self) -> Option<u128> {
        self.folder.cluster()
    }

    pub(crate) fn addresses(&self) -> Vec<String> {
        self.members().nodes().map(|(_, member)| member.address.clone()).collect()
    }

    pub(crate) fn referral(&self) -> Refusal {
        let leader = self.metrics().current_leader.filter(|leader| *leader != self.id);
        Refusal::NotLeader(leader.and_then(|id| self.network.links.address(id)))
    }

    fn nonce(&self) -> u64 {
        self.last_nonce.fetch_add(1, Ordering::Relaxed)
    }
}
