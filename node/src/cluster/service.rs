//! Answering other nodes, and the `linda` command.

use std::convert::Infallible;
use std::io::{self, Write};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use openraft::ReadPolicy;
use openraft::type_config::alias::SnapshotOf;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tuplespace::BoxError;

use super::Cluster;
use super::messages::{
    Addressee, Envelope, Message, Order, PIECE_BYTES, PREAMBLE, Receiver, Refusal, Sender,
};
use crate::auth::{Identity, Role};
use crate::raft_types::{Types, Vote};
use crate::storage::snapshots::{self, Origin};
use crate::threads::unblock;

/// Enough for the heartbeats that pile up while a node is stalled.
const MEMBER_STREAMS: u32 = 256;

const CONFIRMATION_TIMEOUT: Duration = Duration::from_secs(1);

const DUPLICATE_ID: &str = "it is alone, but another cluster has a member of its id at its address; \
    to rejoin that, start it with --join on an empty folder";

/// Serves a connection whose `first` stream has brought its preamble.
pub(crate) async fn serve(
    cluster: Option<Arc<Cluster>>,
    identity: Identity,
    connection: &Connection,
    first: (SendStream, RecvStream),
) -> Result<Infallible, BoxError> {
    if identity.is_at_least(Role::Node) {
        connection.set_max_concurrent_bi_streams(MEMBER_STREAMS.into());
    }
    let (identity, mut next) = (Arc::new(identity), (first, true));
    loop {
        let ((sending, mut receiving), has_preamble) = next;
        let (cluster, identity) = (cluster.clone(), Arc::clone(&identity));
        tokio::spawn(async move {
            let (mut sender, mut preamble) = (Sender(sending), PREAMBLE);
            if !has_preamble && receiving.read_exact(&mut preamble).await.is_err() {
                return;
            }
            let answered = match cluster {
                _ if preamble != PREAMBLE => Err("this is another version of the protocol".into()),
                Some(cluster) => {
                    cluster.answer(&identity, &mut sender, Receiver::new(receiving)).await
                }
                None => Err(Refusal::InMemory.into()),
            };
            if let Err(error) = answered {
                let other = |error: BoxError| Refusal::Unavailable(error.to_string());
                _ = sender
                    .send(&Err::<(), _>(error.downcast().map_or_else(other, |refusal| *refusal)))
                    .await;
            }
        });
        next = (connection.accept_bi().await?, false);
    }
}

impl Cluster {
    async fn answer(
        self: Arc<Self>,
        identity: &Identity,
        sender: &mut Sender,
        mut receiver: Receiver,
    ) -> Result<(), BoxError> {
        let envelope = receiver.receive().await?;
        let (needed, word) = match &envelope {
            Envelope::Member(..) | Envelope::Any(Order::Introduce) => (Some(Role::Node), "node"),
            Envelope::Any(Order::Survey { .. }) => (None, "any"),
            Envelope::Any(_) => (Some(Role::Admin), "admin"),
        };
        if identity.has_expired() {
            Err(Refusal::Denied("these credentials have expired".into()))?;
        } else if needed.is_some_and(|role| !identity.is_at_least(role)) {
            Err(Refusal::Denied(format!("this needs the role {word}, for all spaces")))?;
        }
        match envelope {
            Envelope::Member(to, message) => {
                self.check_addressee(to)?;
                sender.0.set_priority(2)?;
                self.answer_member(message, sender, receiver).await
            }
            Envelope::Any(order) => tokio::select! {
                _ = sender.0.stopped() => Ok(()),
                done = self.answer_admin(order, identity, sender) => done,
            },
        }
    }

    /// A node with a new folder belongs to the first cluster that asks for that very folder.
    fn check_addressee(&self, to: Addressee) -> Result<(), BoxError> {
        let label = self.folder.relabel(|label| {
            label.cluster = label.cluster.or((label.id == to.id).then_some(to.cluster));
        })?;
        let has_its_number = label.id.number == to.id.number;
        let reason = match label.cluster {
            Some(own) if own != to.cluster => {
                // Most likely it has lost its folder and begun anew, and would draw that cluster's clients.
                if has_its_number && label.known.is_empty() {
                    self.fail(DUPLICATE_ID);
                }
                "it is a node of another cluster".into()
            }
            _ if !has_its_number => format!("it is node {}", label.id),
            _ if label.id != to.id => "it has lost its data: remove it, and add it again".into(),
            _ => return Ok(()),
        };
        Err(Refusal::Denied(reason).into())
    }

    async fn answer_member(
        &self,
        message: Message,
        sender: &mut Sender,
        receiver: Receiver,
    ) -> Result<(), BoxError> {
        match message {
            Message::Append => {
                let requests = stream::unfold(receiver, |mut receiver| async {
                    Some((receiver.receive_large().await.ok()?, receiver))
                });
                let mut answers = pin!(self.raft.stream_append(requests));
                while let Some(answer) = answers.next().await {
                    sender.answer(Some(answer?)).await?;
                }
                sender.answer(None::<()>).await?;
            }
            Message::Vote(request) => sender.answer(self.raft.vote(request).await?).await?,
            Message::PreVote(request) => sender.answer(self.raft.pre_vote(request).await?).await?,
            Message::Snapshot(vote) => {
                sender.answer(self.take_snapshot(vote, receiver).await?).await?
            }
            Message::TakeOver(request) => {
                sender.answer(self.raft.handle_transfer_leader(request).await?).await?;
            }
            Message::Report { audit } => self.report(audit, sender).await?,
        }
        Ok(())
    }

    async fn take_snapshot(&self, vote: Vote, mut receiver: Receiver) -> Result<Vote, BoxError> {
        let folder = Arc::clone(&self.folder);
        let cannot_store = |error: &io::Error| {
            self.fail(&format!("cannot store a snapshot in {:?}: {error}", self.folder.path()));
        };
        let mut file = tempfile::tempfile_in(folder.path()).inspect_err(cannot_store)?;
        loop {
            let piece: Bytes = receiver.receive().await?;
            if piece.is_empty() {
                break;
            }
            file = unblock(move || file.write_all(&piece).map(|()| file))
                .await
                .inspect_err(cannot_store)?;
        }
        // Checked here, since Raft stops the node if installing fails.
        let (meta, file) =
            unblock(move || snapshots::check(&folder, &file).map(|meta| (meta, file))).await?;
        let snapshot = SnapshotOf::<Types, _> { meta, snapshot: file };
        Ok(self.raft.install_full_snapshot(vote, snapshot).await?.vote)
    }

    async fn answer_admin(
        &self,
        order: Order,
        identity: &Identity,
        sender: &mut Sender,
    ) -> Result<(), BoxError> {
        match order {
            Order::Introduce => sender.answer(self.about()).await?,
            Order::Survey { needs_leader, hashes } => {
                let is_leader = self.confirm_leadership().await;
                let audits = hashes && is_leader.is_ok() && identity.is_at_least(Role::Admin);
                is_leader.or_else(|refusal| if needs_leader { Err(refusal) } else { Ok(()) })?;
                sender.answer(self.survey(audits).await).await?;
            }
            Order::Add { number, address } => {
                sender.answer(self.add(number, &address).await?).await?
            }
            Order::Remove(number) => sender.answer(self.remove(number).await?).await?,
            Order::Transfer(to) => sender.answer(self.transfer(to).await?).await?,
            Order::Backup => self.send_backup(sender).await?,
        }
        Ok(())
    }

    /// Returns once this node has applied all that was committed before the call.
    pub(super) async fn confirm_leadership(&self) -> Result<(), Refusal> {
        // A leader that loses its majority before its first entry is committed would wait for ever.
        match timeout(CONFIRMATION_TIMEOUT, self.raft.ensure_linearizable(ReadPolicy::ReadIndex))
            .await
        {
            Ok(Ok(_)) => Ok(()),
            _ => Err(self.referral()),
        }
    }

    async fn send_backup(&self, sender: &mut Sender) -> Result<(), BoxError> {
        let _one_at_a_time = self.backing_up.lock().await;
        self.confirm_leadership().await?;
        let (frozen, (pieces, mut written)) = (self.replica.freeze().await, mpsc::channel(4));
        let origin = Origin::now(&self.folder, &frozen.progress);
        let writing = frozen.with(move |_, snapshot| origin.write_backup(snapshot, Pieces(pieces)));
        let sending = async move {
            while let Some(piece) = written.recv().await {
                sender.answer(piece).await?;
            }
            sender.answer(Bytes::new()).await
        };
        Ok(tokio::try_join!(writing, sending).map(drop)?)
    }
}

/// Hands what is written to a task, in pieces that each fit a frame.
struct Pieces(mpsc::Sender<Bytes>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        if !piece.is_empty() {
            self.0.blocking_send(Bytes::copy_from_slice(piece)).map_err(io::Error::other)?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
