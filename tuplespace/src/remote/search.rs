//! Finding the node that serves, among those that the caller named and those that they name.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::ClientConfig;
use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use tuplespace_core::wire::{Directory, Hello, Partitioning, Welcome};
use tuplespace_quic::{
    Connection, Credentials, Pump, client_config, prefetch, reach, reread, socket_path,
};

use super::link::{self, Greeting, Link};
use crate::{Error, Result};

/// The least and the most time before a node is tried again. An election needs the nodes' time.
const PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));

/// How much longer a node of another group is spared, unless the space is said to be there.
const OUTSIDER_PAUSE: Duration = Duration::from_millis(400);

/// For so long a new leader is expected at any moment, and the pauses are shorter.
const ELECTION: Duration = Duration::from_secs(1);

/// How long the other nodes have to answer, once one has been at odds with the credentials.
const SECOND_OPINION: Duration = Duration::from_secs(2);

/// How long the file of the credentials may take to read.
const REREAD_TIMEOUT: Duration = Duration::from_millis(200);

/// More than any cluster has, so that a node cannot set its clients on many addresses.
const MAX_MEMBERS: usize = 64;

pub(super) struct Search {
    pub named: Vec<String>,
    /// None are needed for a local socket.
    credentials: Option<(Credentials, ClientConfig)>,
    pump: Arc<Pump>,
    /// What the node that served last has said.
    pub known: Directory,
    /// Set if a search has failed because the space has partitions.
    pub partitioning: Option<Partitioning>,
    /// The members of the group that was last said to have the space. Empty until there has been a second group.
    owners: watch::Sender<Vec<String>>,
}

type Attempts = JoinSet<(String, Duration, Option<Result<Connection>>)>;

/// A node must not lead its clients to a socket on their own machine.
fn is_remote(node: &str) -> bool {
    socket_path(node).is_none()
}

impl Search {
    pub(super) fn new(
        named: Vec<String>,
        credentials: Option<Credentials>,
        pump: Arc<Pump>,
    ) -> Result<Self> {
        let config = credentials.as_ref().map(client_config).transpose()?;
        Ok(Self {
            named,
            credentials: credentials.zip(config),
            pump,
            known: Directory::default(),
            partitioning: None,
            owners: watch::Sender::default(),
        })
    }

    /// One for a partition, which starts from what this knows.
    pub(super) fn for_partition(&self, pump: Arc<Pump>) -> Self {
        let (named, credentials) = (self.named.clone(), self.credentials.clone());
        let (known, owners) = (self.known.clone(), watch::Sender::default());
        Self { named, credentials, pump, known, partitioning: None, owners }
    }

    fn learn(&mut self, directory: Directory) {
        self.note_owners(&directory.nodes);
        self.known = directory;
        self.known.nodes.retain(|node| is_remote(node));
        self.known.nodes.truncate(MAX_MEMBERS);
        self.known.nodes.iter().for_each(|node| prefetch(node));
    }

    fn note_owners(&self, members: &[String]) {
        let known = &self.known.nodes;
        let is_other_group = !known.is_empty() && members.iter().all(|node| !known.contains(node));
        if !members.is_empty() && (is_other_group || !self.owners.borrow().is_empty()) {
            self.owners.send_replace(members.into());
        }
    }

    /// Takes up what the file of the credentials holds now, and returns whether that is new and sound.
    pub(super) async fn renew_credentials(&mut self) -> bool {
        let Some((credentials, _)) = self.credentials.clone() else { return false };
        let read = timeout(REREAD_TIMEOUT, spawn_blocking(move || reread(&credentials))).await;
        let Ok(Ok(Ok(Some(credentials)))) = read else { return false };
        let Ok(config) = client_config(&credentials) else { return false };
        self.credentials = Some((credentials, config));
        true
    }

    /// As [`try_all`](Self::try_all), with the credentials that their file holds now.
    pub(super) async fn run(
        &mut self,
        hello: Hello,
        each: Duration,
        last: &mut Error,
    ) -> Result<(Link, Welcome)> {
        let earlier = self.credentials.clone();
        let is_renewed = self.renew_credentials().await;
        let found = self.try_all(hello.clone(), each, last).await;
        match found {
            // A file that is wrong, or has another name in it, must not cost the session.
            Err(Error::Denied(_) | Error::LeaseLost) if is_renewed && hello.resume => {
                self.credentials = earlier;
                self.try_all(hello, each, last).await.or(found)
            }
            Err(Error::Denied(_)) if self.renew_credentials().await => {
                self.try_all(hello, each, last).await
            }
            _ => found,
        }
    }

    /// Tries every node again and again, for `each` at a time, until one accepts the hello or refuses
    /// it for good. Keeps in `last` why the latest attempt failed.
    ///
    /// A certificate that does not fit may be one node's fault, and ends the search only if it is so with all
    /// that answer.
    ///
    /// Only one is greeted at a time, since two addresses may be those of one node.
    async fn try_all(
        &mut self,
        mut hello: Hello,
        each: Duration,
        last: &mut Error,
    ) -> Result<(Link, Welcome)> {
        let (mut attempts, mut trying) = (Attempts::new(), BTreeSet::new());
        let mut news = [&self.named[..], &self.known.nodes].concat();
        let (mut cluster, mut denying) = (self.known.cluster, BTreeSet::new());
        // Whether a member of the cluster has accepted the credentials, now or before.
        let (began, mut may_fit) = (Instant::now(), !self.known.nodes.is_empty());
        loop {
            for node in news.drain(..).filter(|node| trying.insert(node.clone())) {
                self.attempt(&mut attempts, node, Duration::ZERO, each);
            }
            let Some(Ok((node, pause, reached))) = attempts.join_next().await else {
                return Err(last.clone());
            };
            // A session lives in one cluster, and an address that a node gave may since have passed
            // to another. Only the caller's own word can lead elsewhere.
            let is_named = self.named.contains(&node);
            hello.cluster = cluster.filter(|_| hello.resume || !is_named);
            let greeted = match reached {
                // It notices a dead node by itself, and a slow disk takes two commits to answer.
                Some(Ok(connection)) => {
                    timeout(each.saturating_mul(2), link::greet(connection, &hello)).await.ok()
                }
                other => other.and_then(Result::err).map(Err),
            };
            denying.remove(&node);
            let refusal = match greeted {
                Some(Ok(Greeting::Welcome(link, welcome, directory))) => {
                    self.learn(directory);
                    return Ok((*link, welcome));
                }
                Some(Ok(Greeting::Partitioned(partitioning, directory))) => {
                    self.learn(directory);
                    self.partitioning = Some(partitioning);
                    return Err(Error::Invalid(
                        "the space has been partitioned: connect again".into(),
                    ));
                }
                Some(Ok(Greeting::Refusal(Error::Unavailable(reason), directory))) => {
                    may_fit = true;
                    if is_named && !hello.resume && directory.cluster.is_some() {
                        cluster = directory.cluster;
                    }
                    if directory.cluster == cluster && trying.len() < 4 * MAX_MEMBERS {
                        self.note_owners(&directory.nodes);
                        let members = directory.nodes.into_iter().filter(|node| is_remote(node));
                        news.extend(members.take(MAX_MEMBERS));
                    }
                    Some(Error::Unavailable(format!("{node}: {reason}")))
                }
                Some(Ok(Greeting::Refusal(fatal, _))) => return Err(fatal),
                Some(Err(Error::Denied(reason))) => {
                    denying.insert(node.clone());
                    let is_alone = is_named && !may_fit && began.elapsed() > SECOND_OPINION;
                    if is_alone || denying.len() == trying.len() {
                        return Err(Error::Denied(reason));
                    }
                    let error = if may_fit { Error::Unavailable } else { Error::Denied };
                    is_named.then(|| error(reason))
                }
                Some(Err(error @ Error::Unavailable(_))) => Some(error),
                Some(Err(fatal)) => return Err(fatal),
                None => None,
            };
            if let Some(refusal) = refusal {
                *last = refusal;
            }
            let longest = if began.elapsed() < ELECTION { PAUSES.1 / 2 } else { PAUSES.1 };
            self.attempt(&mut attempts, node, (pause * 2).clamp(PAUSES.0, longest), each);
        }
    }

    fn attempt(&self, attempts: &mut Attempts, node: String, pause: Duration, each: Duration) {
        let config = self.credentials.as_ref().map(|(_, config)| config.clone());
        let (pump, mut owners) = (Some(Arc::clone(&self.pump)), self.owners.subscribe());
        attempts.spawn(async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let may_have_space = |owners: &Vec<String>| owners.is_empty() || owners.contains(&node);
            _ = timeout(OUTSIDER_PAUSE, owners.wait_for(may_have_space)).await;
            let reached = timeout(each, reach(&node, config, pump)).await.ok();
            (node, pause, reached)
        });
    }
}
