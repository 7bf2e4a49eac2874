//! Answering other nodes, and the `linda` command.

use std::convert::Infallible;
use std::io::{self, Write};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use openraft::ReadPolicy;
use openraft::raft::AppendEntriesRequest;
use openraft::type_config::alias::SnapshotOf;
use tuplespace::BoxError;
use tuplespace_quic::{Connection, Frames, SendStream};

use super::Cluster;
use super::messages::{Addressee, Envelope, Message, Order, PREAMBLE, Receiver, Refusal, Sender};
use super::network::Priority;
use crate::auth::{Certificate, Identity, Keyring, Role};
use crate::machine::SharedMachine;
use crate::raft_types::{Types, Vote};
use crate::storage::Label;
use crate::storage::snapshots;
use crate::threads::unblock;

/// Enough for the heartbeats that pile up while a node is stalled.
const MEMBER_STREAMS: u32 = 256;

const DUPLICATE_ID: &str = "it is alone, but another cluster has a member of its id at its address; \
    to rejoin that, start it with --join on an empty folder";

/// Answers the questions about groups, which need the clients' side of the node.
pub(crate) trait Responder: Send + Sync {
    fn answer<'a>(
        &'a self,
        question: Bytes,
        asker: &'a Identity,
    ) -> BoxFuture<'a, Result<Bytes, BoxError>>;
}

/// One connection from a member or the command.
pub(crate) struct Service {
    /// `None` for a node in memory.
    pub cluster: Option<Arc<Cluster>>,
    pub machine: Arc<SharedMachine>,
    pub keyring: Arc<Keyring>,
    pub responder: Arc<dyn Responder>,
    pub peer: Certificate,
}

impl Service {
    /// Serves a connection whose `first` stream has brought its preamble.
    pub(crate) async fn serve(
        self,
        connection: &Connection,
        (sending, receiving): (SendStream, Frames),
    ) -> Result<Infallible, BoxError> {
        if self.peer.identity.is_at_least(Role::Node)
            && let Connection::Quic(connection) = connection
        {
            connection.set_max_concurrent_bi_streams(MEMBER_STREAMS.into());
        }
        let service = Arc::new(self);
        tokio::spawn(Arc::clone(&service).serve_stream(PREAMBLE, sending, receiving));
        loop {
            let ((sending, receiving), service) =
                (connection.accept_bi().await?, Arc::clone(&service));
            tokio::spawn(async move {
                let mut receiving = Frames::new(receiving, 0);
                if let Ok(preamble) = receiving.preamble().await {
                    service.serve_stream(preamble, sending, receiving).await;
                }
            });
        }
    }

    async fn serve_stream(
        self: Arc<Self>,
        preamble: [u8; 8],
        sending: SendStream,
        receiving: Frames,
    ) {
        let mut sender = Sender::new(sending);
        let answered = match preamble {
            PREAMBLE => self.answer(&mut sender, Receiver::new(receiving)).await,
            _ => Err("this is another version of the protocol".into()),
        };
        if let Err(error) = answered {
            let other = |error: BoxError| Refusal::Unavailable(error.to_string());
            let refusal = error.downcast().map_or_else(other, |refusal| *refusal);
            _ = sender.send(&Err::<(), _>(refusal)).await;
        }
    }

    async fn answer(&self, sender: &mut Sender, mut receiver: Receiver) -> Result<(), BoxError> {
        let envelope = receiver.receive().await?;
        let (needed, word) = match &envelope {
            Envelope::Member(..) | Envelope::Any(Order::Introduce) => (Some(Role::Node), "node"),
            Envelope::Any(Order::Survey { .. } | Order::Groups(_)) => (None, "any"),
            Envelope::Any(_) => (Some(Role::Admin), "admin"),
        };
        if needed.is_some_and(|role| !self.peer.identity.is_at_least(role)) {
            Err(Refusal::Denied(format!("this needs the role {word}, for all spaces")))?;
        }
        // Streams that wait for a hung disk would otherwise pile up.
        let is_unwanted = sender.unwanted();
        let answering = async {
            match envelope {
                Envelope::Member(to, message) => {
                    self.cluster()?.check_addressee(to).await?;
                    sender.stream.set_priority(Priority::Control as i32)?;
                    self.cluster()?.answer_member(message, sender, receiver).await
                }
                Envelope::Any(Order::Groups(to)) => {
                    self.answer_of_groups(to, sender, receiver).await
                }
                Envelope::Any(order) => self.answer_admin(order, sender).await,
            }
        };
        tokio::select! {
            biased;
            done = answering => done,
            () = is_unwanted => Ok(()),
        }
    }

    fn cluster(&self) -> Result<&Arc<Cluster>, Refusal> {
        self.cluster.as_ref().ok_or(Refusal::InMemory)
    }

    /// The address of one group's node may have passed to another's.
    fn check_group(&self, wanted: Option<u128>) -> Result<(), Refusal> {
        let own = self.cluster.as_ref().and_then(|cluster| cluster.id());
        if wanted.is_none_or(|wanted| Some(wanted) == own) {
            Ok(())
        } else {
            Err(Refusal::NotLeader(None))
        }
    }

    async fn answer_of_groups(
        &self,
        to: Option<u128>,
        sender: &mut Sender,
        mut receiver: Receiver,
    ) -> Result<(), BoxError> {
        self.check_group(to)?;
        let question = if self.peer.identity.is_at_least(Role::Admin) {
            receiver.receive_large().await?
        } else {
            receiver.receive().await?
        };
        self.confirm_asker().await?;
        Ok(sender.answer(self.responder.answer(question, &self.peer.identity).await?).await?)
    }

    /// A node that has just started may only now learn that the asker has been revoked.
    async fn confirm_asker(&self) -> Result<(), Refusal> {
        let Some(cluster) = &self.cluster else { return Ok(()) };
        cluster.confirm_leadership().await?;
        match self.keyring.objection_to(&self.peer) {
            Some(objection) => Err(Refusal::Denied(format!("these credentials have {objection}"))),
            None => Ok(()),
        }
    }

    async fn answer_admin(&self, order: Order, sender: &mut Sender) -> Result<(), BoxError> {
        if !matches!(order, Order::Introduce | Order::Survey { .. }) {
            self.confirm_asker().await?;
        }
        match order {
            Order::Introduce => sender.answer(self.cluster()?.about()).await?,
            Order::Survey { needs_leader, hashes } => {
                let cluster = self.cluster()?;
                let is_leader = cluster.confirm_leadership().await;
                let audits =
                    hashes && is_leader.is_ok() && self.peer.identity.is_at_least(Role::Admin);
                is_leader.or_else(|refusal| if needs_leader { Err(refusal) } else { Ok(()) })?;
                sender.answer(cluster.survey(audits).await).await?;
            }
            Order::Add { number, address } => {
                sender.answer(self.cluster()?.add(number, &address).await?).await?
            }
            Order::Remove(number) => sender.answer(self.cluster()?.remove(number).await?).await?,
            Order::Transfer(to) => sender.answer(self.cluster()?.transfer(to).await?).await?,
            Order::Backup => self.cluster()?.send_backup(sender, false).await?,
            Order::Share(group) => {
                self.check_group(Some(group))?;
                self.cluster()?.send_backup(sender, true).await?;
            }
            Order::MayRevoke(revocation) => {
                sender.answer(self.may_revoke(&revocation).await?).await?
            }
            Order::Groups(_) => unreachable!("it has been dealt with"),
            Order::Revoke(revocation) => sender.answer(self.revoke(revocation).await?).await?,
            Order::ListRevoked => {
                let revoked = self.machine.revoked().borrow().clone();
                sender.answer(revoked).await?;
            }
        }
        Ok(())
    }
}

impl Cluster {
    /// A node with a new folder belongs to the first cluster that asks for that very folder.
    async fn check_addressee(&self, to: Addressee) -> Result<(), BoxError> {
        if to.id == self.id && Some(to.cluster) == self.folder.cluster() {
            return Ok(());
        }
        let join = move |label: &mut Label| {
            label.cluster = label.cluster.or((label.id == to.id).then_some(to.cluster));
        };
        let label = self.folder.relabel(join).await?;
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
        self: &Arc<Self>,
        message: Message,
        sender: &mut Sender,
        receiver: Receiver,
    ) -> Result<(), BoxError> {
        if let Some(trouble) = self.trouble() {
            Err(Refusal::Unavailable(trouble.into()))?;
        }
        match message {
            Message::Append => {
                let cluster = Arc::downgrade(self);
                let requests = stream::unfold(receiver, |mut receiver| async {
                    Some((receiver.receive_large().await.ok()?, receiver))
                });
                let requests = requests.inspect(move |request: &AppendEntriesRequest<Types>| {
                    cluster.upgrade().inspect(|cluster| cluster.note_leader(request.vote));
                });
                let mut answers = pin!(self.raft.stream_append(requests));
                while let Some(answer) = answers.next().await {
                    sender.answer(Some(answer?)).await?;
                }
                sender.answer(None::<()>).await?;
            }
            Message::Vote(request) => sender.answer(self.vote(request).await?).await?,
            Message::PreVote(request) => sender.answer(self.pre_vote(request).await?).await?,
            Message::Snapshot(vote) => {
                sender.answer(self.receive_snapshot(vote, receiver).await?).await?
            }
            Message::TakeOver(request) => {
                sender.answer(self.raft.handle_transfer_leader(request).await?).await?;
            }
            Message::Report { audit } => self.report(audit, sender).await?,
        }
        Ok(())
    }

    async fn receive_snapshot(&self, vote: Vote, mut receiver: Receiver) -> Result<Vote, BoxError> {
        let folder = Arc::clone(&self.folder);
        let cannot_store = |error: &io::Error| {
            self.fail(&format!("cannot store a snapshot in {:?}: {error}", self.folder.path()));
        };
        let path = folder.path().to_owned();
        let mut file = unblock(|| tempfile::tempfile_in(path)).await.inspect_err(cannot_store)?;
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

    /// Returns once this node has applied all that was committed before the call.
    pub(super) async fn confirm_leadership(&self) -> Result<(), Refusal> {
        let confirm = async {
            self.until_in_touch().await;
            self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await
        };
        tokio::select! {
            biased;
            confirmed = confirm => confirmed.map(drop).map_err(|_| self.referral()),
            () = self.until_isolated() => Err(self.referral()),
        }
    }
}
