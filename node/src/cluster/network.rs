//! The other members, as Raft sees them.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{AnyError, RaftNetworkFactory};
use serde::de::DeserializeOwned;
use tuplespace::BoxError;

use super::Timing;
use super::head_start::HeadStart;
use super::links::Links;
use super::messages::{self, Addressee, Envelope, Message, PIECE_BYTES, Receiver, Sender};
use crate::planted::Bug;
use crate::raft_types::{Member, NodeId, Types, Vote};
use crate::storage::Folder;
use crate::threads::{lock, unblock};

/// Before a snapshot is sent again, which is too large to retry as eagerly as entries.
const SNAPSHOT_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Network {
    pub links: Links,
    pub timing: Timing,
    pub folder: Arc<Folder>,
    /// A member that still needs an entry before this index gets a snapshot instead.
    pub kept_from: AtomicU64,
    /// When this node last asked for votes, or was asked for its own. Pre-votes do not count.
    pub voted_at: Mutex<Option<Instant>>,
}

/// One member.
pub(super) struct Peer {
    pub network: Arc<Network>,
    pub id: NodeId,
    pub sends_heartbeats: bool,
}

/// On one connection, the streams of each go before those of the ones above.
pub(super) enum Priority {
    Snapshot,
    Entries,
    Control,
}

impl Network {
    pub(super) fn peer(self: &Arc<Self>, id: NodeId) -> Peer {
        Peer { network: Arc::clone(self), id, sends_heartbeats: false }
    }

    pub(super) fn note_vote(&self) {
        *lock(&self.voted_at) = Some(Instant::now());
    }
}

impl Peer {
    pub(super) async fn open(
        &self,
        message: Message,
        priority: Priority,
    ) -> Result<(Sender, Receiver), BoxError> {
        let cluster = self.network.folder.cluster().ok_or("this node is in no cluster")?;
        let priority = if Bug::StarvesHeartbeats.is_planted() { 0 } else { priority as i32 };
        let envelope = Envelope::Member(Addressee { cluster, id: self.id }, message);
        messages::ask(&self.network.links.connection(self.id).await?.into(), &envelope, priority)
            .await
    }

    async fn ask<T: DeserializeOwned>(&self, message: Message) -> Result<T, RPCError<Types>> {
        let answer = async { self.open(message, Priority::Control).await?.1.answer().await };
        Ok(self.noted(answer.await)?)
    }

    pub(super) fn noted<T>(&self, outcome: Result<T, BoxError>) -> Result<T, Unreachable<Types>> {
        let answer = outcome.map_err(|error| self.unreachable(error))?;
        self.network.links.note_answer(self.id);
        Ok(answer)
    }

    pub(super) fn unreachable(&self, error: BoxError) -> Unreachable<Types> {
        self.network.links.note_trouble(self.id, &error);
        Unreachable::new(&AnyError::error(error))
    }

    async fn send_snapshot(&self, vote: Vote, mut file: File) -> Result<Vote, BoxError> {
        let (sender, mut receiver) = self.open(Message::Snapshot(vote), Priority::Snapshot).await?;
        let mut sender = sender.reset_if_dropped();
        file.rewind()?;
        let file = Arc::new(file);
        loop {
            let (file, mut piece) = (Arc::clone(&file), Vec::new());
            let read = move || file.take(PIECE_BYTES as u64).read_to_end(&mut piece).map(|_| piece);
            let piece = Bytes::from(unblock(read).await?);
            if sender.send(&piece).await.is_err() || piece.is_empty() {
                return receiver.answer().await;
            }
        }
    }
}

impl RaftNetworkFactory<Types> for Arc<Network> {
    type Network = Peer;

    async fn new_client(&mut self, id: NodeId, member: &Member) -> Peer {
        self.links.expect(id, member);
        self.peer(id)
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, member: &Member) -> Peer {
        Peer { sends_heartbeats: true, ..self.new_client(id, member).await }
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.network.note_vote();
        let response = self.ask(Message::Vote(request.clone())).await?;
        self.network.links.set_head_start(self.id, HeadStart::of(&request, &response));
        Ok(response)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask(Message::PreVote(request)).await
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = File;

    /// It has no time limit, as there is none on the size. A dead member ends the connection.
    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, File>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot.snapshot) => {
                if sent.is_err() {
                    tokio::time::sleep(SNAPSHOT_PAUSE).await;
                }
                Ok(SnapshotResponse::new(self.noted(sent)?))
            }
        }
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        self.ask(Message::TakeOver(request)).await
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(Duration::from_millis(100))))
    }
}
