//! Reaching the other members, for Raft and for ourselves.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{
    Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{AnyError, RaftNetworkFactory};
use quinn::{ClientConfig, Connection, Endpoint, VarInt};
use serde::de::DeserializeOwned;
use tuplespace::{BoxError, Credentials};
use tuplespace_quic::{NODE_NAME, client_config, transport};

use super::messages::{
    self, About, Addressee, Envelope, Message, Order, PIECE_BYTES, Receiver, Refusal, Sender,
};
use crate::raft_types::{Member, NodeId, Types, Vote};
use crate::storage::Folder;
use crate::threads::{lock, unblock};

/// Short, since a connection to a node that has restarted is useless until it times out.
const IDLE_TIMEOUT_MS: u32 = 1500;
const KEEP_ALIVE: Duration = Duration::from_millis(300);
const DIAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Before a snapshot is sent again, which is too large to retry as eagerly as entries.
const SNAPSHOT_PAUSE: Duration = Duration::from_secs(1);

type Dialling = Shared<BoxFuture<'static, Result<Connection, String>>>;

#[derive(Clone)]
pub(super) struct Network(Arc<Links>);

struct Links {
    /// The one that the node listens on, so that a firewall needs one port.
    endpoint: Endpoint,
    config: ClientConfig,
    folder: Arc<Folder>,
    by_address: Mutex<HashMap<String, Dialling>>,
    /// What was last logged about each member that cannot be reached.
    troubles: Mutex<HashMap<NodeId, String>>,
}

/// One member.
pub(super) struct Peer {
    network: Network,
    id: NodeId,
    member: Member,
    /// Heartbeats and votes go before entries, and entries before snapshots.
    priority: i32,
}

impl Network {
    pub(super) fn new(
        endpoint: Endpoint,
        credentials: &Credentials,
        folder: Arc<Folder>,
    ) -> tuplespace::Result<Self> {
        let (mut config, mut transport) = (client_config(credentials)?, transport(0));
        transport.max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()));
        transport.keep_alive_interval(Some(KEEP_ALIVE));
        config.transport_config(Arc::new(transport));
        let (by_address, troubles) = Default::default();
        Ok(Self(Arc::new(Links { endpoint, config, folder, by_address, troubles })))
    }

    pub(super) fn peer(&self, id: NodeId, member: &Member) -> Peer {
        Peer { network: self.clone(), id, member: member.clone(), priority: 1 }
    }

    /// Asks whoever is at `address` who it is.
    pub(super) async fn meet(&self, address: &str) -> Result<About, BoxError> {
        let connection = self.connection(address).await?;
        messages::ask(&connection, &Envelope::Any(Order::Introduce)).await?.1.answer().await
    }

    /// All who need a connection share one, and the wait for it.
    fn connection(&self, address: &str) -> Dialling {
        let mut links = lock(&self.0.by_address);
        links.retain(|_, link| {
            link.peek()
                .is_none_or(|done| done.as_ref().is_ok_and(|open| open.close_reason().is_none()))
        });
        let dial = || {
            let dialling = dial(self.0.endpoint.clone(), self.0.config.clone(), address.into());
            let dialling = tokio::time::timeout(DIAL_TIMEOUT, dialling);
            dialling.map(|done| done.unwrap_or(Err("no answer".into()))).boxed().shared()
        };
        links.entry(address.into()).or_insert_with(dial).clone()
    }

    /// Lets go of connections to addresses that are no member's.
    pub(super) fn keep_only(&self, addresses: &[String]) {
        lock(&self.0.by_address).retain(|address, _| addresses.contains(address));
    }
}

async fn dial(
    endpoint: Endpoint,
    config: ClientConfig,
    address: String,
) -> Result<Connection, String> {
    let attempt = async {
        let own = endpoint.local_addr()?;
        let is_usable = |to: &SocketAddr| {
            own.is_ipv4() == to.is_ipv4() || own.is_ipv6() && own.ip().is_unspecified()
        };
        let addresses = tokio::net::lookup_host(&address).await?.filter(is_usable);
        let attempts = addresses.map(|to| endpoint.connect_with(config.clone(), to, NODE_NAME));
        let attempts = attempts.collect::<Result<Vec<_>, _>>()?;
        if attempts.is_empty() {
            return Err(format!("it has no address that {own} can reach").into());
        }
        Ok::<_, BoxError>(futures_util::future::select_ok(attempts).await?.0)
    };
    attempt.await.map_err(|error| error.to_string())
}

impl Peer {
    pub(super) async fn open(&self, message: Message) -> Result<(Sender, Receiver), BoxError> {
        let cluster = self.network.0.folder.label().cluster.ok_or("this node is in no cluster")?;
        let to = Addressee { cluster, id: self.id };
        let connection = self.network.connection(&self.member.address).await?;
        let (sender, receiver) = messages::ask(&connection, &Envelope::Member(to, message)).await?;
        sender.0.set_priority(self.priority)?;
        Ok((sender, receiver))
    }

    async fn ask<T: DeserializeOwned>(&self, message: Message) -> Result<T, RPCError<Types>> {
        Ok(self.noted(async { self.open(message).await?.1.answer().await }.await)?)
    }

    /// Logs a member's trouble when it begins and when it ends.
    fn noted<T>(&self, outcome: Result<T, BoxError>) -> Result<T, Unreachable<Types>> {
        let (mut troubles, Self { id, member: Member { address, .. }, .. }) =
            (lock(&self.network.0.troubles), self);
        let error = match outcome {
            Ok(value) => {
                troubles.remove(id).inspect(|_| tracing::info!("node {id} answers again"));
                return Ok(value);
            }
            Err(error) => error,
        };
        let trouble = if error.is::<Refusal>() { error.to_string() } else { "no answer".into() };
        if troubles.insert(*id, trouble.clone()) != Some(trouble) {
            tracing::warn!(cause = ?error.to_string(), "cannot reach node {id} at {address}");
        }
        Err(Unreachable::new(&AnyError::error(error)))
    }

    async fn send_snapshot(&self, vote: Vote, mut file: File) -> Result<Vote, BoxError> {
        let (mut sender, mut receiver) = self.open(Message::Snapshot(vote)).await?;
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

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: NodeId, member: &Member) -> Peer {
        self.peer(id, member)
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, member: &Member) -> Peer {
        Peer { priority: 2, ..self.peer(id, member) }
    }

    async fn new_snapshot_client(&mut self, id: NodeId, member: &Member) -> Peer {
        Peer { priority: 0, ..self.peer(id, member) }
    }
}

type Appended = Result<StreamAppendResult<Types>, RPCError<Types>>;

impl NetStreamAppend<Types> for Peer {
    /// Sends each request as it comes, without waiting for the answers to those before.
    fn stream_append<'s, S>(
        &'s mut self,
        mut requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let this = &*self;
        Box::pin(async move {
            let (mut sender, receiver) = match this.open(Message::Append).await {
                Ok(opened) => opened,
                Err(error) => this.noted(Err(error))?,
            };
            // If sending fails, the answers say why.
            let sending = async move {
                while let Some(request) = requests.next().await
                    && sender.send(&request).await.is_ok()
                {}
            };
            let state = Some((sending.boxed().fuse(), receiver));
            let answers = stream::unfold(state, move |state| async move {
                let (mut sending, mut receiver) = state?;
                let answer = loop {
                    tokio::select! {
                        biased;
                        answer = receiver.answer::<Option<_>>() => break answer,
                        () = &mut sending => {}
                    }
                };
                let answer = this.noted(answer).transpose()?;
                let state = matches!(answer, Ok(Ok(_))).then_some((sending, receiver));
                Some((answer.map_err(RPCError::from), state))
            });
            Ok(answers.boxed())
        })
    }
}

impl NetVote<Types> for Peer {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask(Message::Vote(request)).await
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
