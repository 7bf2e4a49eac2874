//! The connections to the other members, and what is known of each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, select_ok};
use openraft::raft::AppendEntriesRequest;
use quinn::{Connection, Endpoint};
use tokio::time::{sleep, timeout};
use tuplespace::{BoxError, Error};
use tuplespace_quic::{CloseCode, NODE_NAME, closed, look_up, prefetch, transport};

use super::Timing;
use super::head_start::HeadStart;
use super::messages::{self, About, Envelope, Order, Refusal};
use crate::auth::{Certificate, Keyring, Keys};
use crate::raft_types::{LogId, Member, Membership, NodeId, Types, Vote};
use crate::threads::lock;

const KEEP_ALIVE: Duration = Duration::from_millis(300);

/// The least time between two handshakes that fail.
const REDIAL_PAUSE: Duration = Duration::from_millis(200);

/// A lookup that takes longer goes on, and serves a later attempt.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

type Dialling = Shared<BoxFuture<'static, Result<Connection, String>>>;

pub(super) struct Links {
    dialler: Dialler,
    contacts: Mutex<BTreeMap<NodeId, Contact>>,
    /// How often a member has turned out to have lost entries.
    pub reversions: AtomicU64,
}

#[derive(Clone)]
struct Dialler {
    /// The one that the node listens on, so that a firewall needs one port.
    endpoint: Endpoint,
    keyring: Arc<Keyring>,
    timing: Timing,
}

/// One member.
#[derive(Default)]
struct Contact {
    /// Its address in the log.
    listed: String,
    /// Where it is dialled: there, unless it has been found elsewhere.
    address: String,
    connection: Option<Dialling>,
    /// Where its packets came from when it was last reached.
    source: Option<SocketAddr>,
    heard_at: Option<Instant>,
    /// What was last logged about it, while it cannot be reached.
    trouble: Option<String>,
    /// The last entry that it has acknowledged, and to which leader.
    acknowledged: Option<(Vote, LogId)>,
    /// When that last moved on.
    stored_at: Option<Instant>,
    head_start: Option<HeadStart>,
}

impl Contact {
    fn at(address: &str) -> Self {
        prefetch(address);
        Self { listed: address.into(), address: address.into(), ..Self::default() }
    }

    fn open_connection(&self) -> Option<&Connection> {
        let connection = self.connection.as_ref()?.peek()?.as_ref().ok()?;
        connection.close_reason().is_none().then_some(connection)
    }

    fn hang_up(&mut self) {
        let Some(dialling) = self.connection.take() else { return };
        let close = |open: Connection| open.close(CloseCode::Reconnect.code(), b"");
        tokio::spawn(dialling.map(move |done| done.map(close)));
    }
}

impl Links {
    pub(super) fn new(endpoint: Endpoint, keyring: Arc<Keyring>, timing: Timing) -> Self {
        let (contacts, reversions) = Default::default();
        Self { dialler: Dialler { endpoint, keyring, timing }, contacts, reversions }
    }

    fn with<T>(&self, id: NodeId, change: impl FnOnce(&mut Contact) -> T) -> Option<T> {
        lock(&self.contacts).get_mut(&id).map(change)
    }

    /// Raft keeps the address that a member had when it began to replicate to it, so this list rules.
    pub(super) fn set_members(&self, members: &Membership) {
        let mut contacts = lock(&self.contacts);
        let gone = contacts.extract_if(.., |id, _| members.get_node(id).is_none());
        gone.for_each(|(_, mut contact)| contact.hang_up());
        for (id, Member { address }) in members.nodes() {
            let contact = contacts.entry(*id).or_insert_with(|| Contact::at(address));
            if ![&contact.listed, &contact.address].contains(&address) {
                contact.hang_up();
                contact.address.clone_from(address);
            }
            contact.listed.clone_from(address);
        }
    }

    /// Raft may hear of a new member a moment before the list does.
    pub(super) fn expect(&self, id: NodeId, member: &Member) {
        lock(&self.contacts).entry(id).or_insert_with(|| Contact::at(&member.address));
    }

    /// Where it is dialled.
    pub(super) fn address(&self, id: NodeId) -> Option<String> {
        self.with(id, |contact| contact.address.clone())
    }

    pub(super) fn redirect(&self, id: NodeId, address: &str) {
        self.with(id, |contact| {
            contact.hang_up();
            contact.address = address.into();
        });
    }

    /// A member sends from the address that it listens on.
    pub(super) fn is_member_at(&self, source: SocketAddr) -> bool {
        let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        lock(&self.contacts).values().any(|contact| {
            let known = [contact.source, contact.address.parse().ok()];
            known.into_iter().flatten().any(|known| plain(known) == plain(source))
        })
    }

    /// All who need a connection share one, and the wait for it.
    pub(super) async fn connection(&self, id: NodeId) -> Result<Connection, BoxError> {
        let dialling = self.with(id, |contact| {
            if contact.open_connection().is_none() {
                contact.connection.take_if(|dialling| dialling.peek().is_some());
            }
            let dial = || {
                // It has a task, since a wait that all have dropped would resume when it is stale.
                let task = tokio::spawn(self.dialler.clone().link(contact.address.clone()));
                task.map(|done| done.unwrap_or(Err("the node is stopping".into()))).boxed().shared()
            };
            contact.connection.get_or_insert_with(dial).clone()
        });
        let connection = dialling.ok_or("it is no member")?.await?;
        self.with(id, |contact| contact.source = Some(connection.remote_address()));
        Ok(connection)
    }

    /// Asks whoever is at `address` who it is.
    pub(super) async fn meet(&self, address: &str) -> Result<About, BoxError> {
        let (connection, ..) = self.dialler.connect(address).await?;
        let asking = async {
            messages::ask(&connection.into(), &Envelope::Any(Order::Introduce), 0)
                .await?
                .1
                .answer()
                .await
        };
        timeout(self.dialler.timing.patience(), asking).await.map_err(|_| "no answer")?
    }

    pub(super) fn hang_up(&self, id: NodeId) {
        self.with(id, Contact::hang_up);
    }

    /// It acknowledges packets, and will answer once its disk lets it.
    pub(super) fn note_life(&self, id: NodeId) {
        self.with(id, |contact| {
            if contact.trouble.is_none() {
                contact.heard_at = Some(Instant::now());
            }
        });
    }

    /// Logs the end of its trouble.
    pub(super) fn note_answer(&self, id: NodeId) {
        let trouble = self.with(id, |contact| {
            contact.heard_at = Some(Instant::now());
            contact.trouble.take()
        });
        if trouble.flatten().is_some() {
            tracing::info!("node {id} answers again");
        }
    }

    /// Logs its trouble when that begins or changes.
    pub(super) fn note_trouble(&self, id: NodeId, error: &BoxError) {
        let trouble = if error.is::<Refusal>() { error.to_string() } else { "no answer".into() };
        self.with(id, |Contact { address, trouble: known, .. }| {
            if known.replace(trouble.clone()) != Some(trouble) {
                tracing::warn!(cause = ?error.to_string(), "cannot reach node {id} at {address}");
            }
        });
    }

    /// Whether Raft has heard from it within `time`.
    pub(super) fn was_heard(&self, id: NodeId, time: Duration) -> bool {
        self.with(id, |contact| contact.heard_at).flatten().is_some_and(|at| at.elapsed() <= time)
    }

    pub(super) fn note_stored(&self, id: NodeId, leader: Vote, entry: LogId) {
        self.with(id, |contact| {
            if !contact.acknowledged.is_some_and(|(to, last)| to == leader && last >= entry) {
                contact.acknowledged = Some((leader, entry));
                contact.stored_at = Some(Instant::now());
            }
        });
    }

    /// Whether some member lacks the entry at `index`, and has stored another within `time`.
    pub(super) fn is_any_short_of(&self, index: u64, time: Duration) -> bool {
        lock(&self.contacts).values().any(|contact| {
            contact.acknowledged.is_some_and(|(_, last)| last.index < index)
                && contact.stored_at.is_some_and(|at| at.elapsed() <= time)
        })
    }

    pub(super) fn set_head_start(&self, id: NodeId, head_start: Option<HeadStart>) {
        self.with(id, |contact| contact.head_start = head_start);
    }

    /// As [`HeadStart::shorten`].
    pub(super) fn shorten(
        &self,
        id: NodeId,
        request: &mut AppendEntriesRequest<Types>,
    ) -> Option<LogId> {
        self.with(id, |contact| contact.head_start.as_mut()?.shorten(request)).flatten()
    }

    /// Raft sends such a member the entries again, without a word.
    pub(super) fn note_missing(&self, id: NodeId, leader: Vote, entry: LogId) {
        let had_it = |contact: &mut Contact| {
            contact.head_start = None;
            contact.acknowledged.take_if(|(to, last)| *to == leader && entry <= *last)
        };
        if let Some((_, last)) = self.with(id, had_it).flatten() {
            self.reversions.fetch_add(1, Relaxed);
            tracing::error!(
                "node {id} has lost entries that it had acknowledged, up to {}: its disk does not keep \
                 what it syncs, or its folder is an old copy. It gets them again, but with another \
                 failure they could be lost for good",
                last.index
            );
        }
    }
}

impl Dialler {
    /// A connection that is closed when either side's credentials call for that.
    async fn link(self, address: String) -> Result<Connection, String> {
        let pause = sleep(REDIAL_PAUSE);
        let (connection, keys, peer) = match self.connect(&address).await {
            Ok(connected) => connected,
            Err(error) => {
                pause.await;
                return Err(error.to_string());
            }
        };
        let watched = connection.clone();
        tokio::spawn(async move {
            tokio::select! {
                (code, reason) = self.keyring.until_void(&keys, &peer) => watched.close(code.code(), reason.as_bytes()),
                _ = watched.closed() => {}
            }
        });
        Ok(connection)
    }

    async fn connect(
        &self,
        address: &str,
    ) -> Result<(Connection, Arc<Keys>, Certificate), BoxError> {
        let Self { endpoint, keyring, timing } = self;
        let own = endpoint.local_addr()?;
        let found = timeout(LOOKUP_TIMEOUT, look_up(address)).await;
        let mut addresses =
            found.map_err(|_| "the lookup of its name takes too long")?.map_err(cause_of)?;
        addresses.retain(|to| {
            own.is_ipv4() == to.is_ipv4() || own.is_ipv6() && own.ip().is_unspecified()
        });
        if addresses.is_empty() {
            return Err(format!("it has no address that {own} can reach").into());
        }
        let (keys, mut transport) = (keyring.fresh_keys().await, transport(0));
        transport.max_idle_timeout(Some(timing.idle_timeout().try_into()?));
        transport.keep_alive_interval(Some(KEEP_ALIVE));
        let mut config = keys.client.clone();
        config.transport_config(Arc::new(transport));
        let attempts = addresses.into_iter().map(|to| {
            let connecting = endpoint.connect_with(config.clone(), to, NODE_NAME);
            Box::pin(async move {
                Ok::<_, BoxError>(connecting?.await.map_err(|error| cause_of(closed(to, &error)))?)
            })
        });
        let reached = timeout(timing.isolation(), select_ok(attempts)).await;
        let (connection, _) = reached.map_err(|_| "no answer")??;
        let peer = Certificate::of_peer(&connection)?;
        if let Some(objection) = keyring.objection_to(&peer) {
            return Err(format!("its credentials have {objection}").into());
        }
        Ok((connection, keys, peer))
    }
}

/// Without the words that are meant for a client.
fn cause_of(error: Error) -> String {
    match error {
        Error::Unavailable(cause) | Error::Denied(cause) => cause,
        other => other.to_string(),
    }
}
