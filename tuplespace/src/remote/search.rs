//! Finding the node that serves, among those that the caller named and those that they name.

use std::collections::BTreeSet;
use std::time::Duration;

use quinn::{ClientConfig, Connection};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tuplespace_core::wire::{Directory, Hello, Welcome};

use super::link::{self, Greeting, Link};
use crate::{Error, Result};

/// The least and the most time before a node is tried again. An election needs the nodes' time.
const PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));

/// More than any cluster has, so that a node cannot set its clients on many addresses.
const MAX_MEMBERS: usize = 64;

pub(super) struct Search {
    pub named: Vec<String>,
    pub config: ClientConfig,
    /// What the node that served last has said.
    pub known: Directory,
}

type Attempts = JoinSet<(String, Duration, Option<Result<Connection>>)>;

impl Search {
    /// Tries every node again and again, for `each` at a time, until one accepts or refuses for
    /// good. Keeps in `last` why the latest attempt failed.
    ///
    /// Only one is greeted at a time, since two addresses may be those of one node.
    pub(super) async fn run(
        &mut self,
        mut hello: Hello,
        each: Duration,
        last: &mut Error,
    ) -> Result<(Link, Welcome)> {
        let (mut attempts, mut trying) = (Attempts::new(), BTreeSet::new());
        let mut news = [&self.named[..], &self.known.nodes].concat();
        let mut cluster = self.known.cluster;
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
                Some(Ok(connection)) => timeout(each, link::greet(connection, &hello)).await.ok(),
                other => other.and_then(Result::err).map(Err),
            };
            let refusal = match greeted {
                Some(Ok(Greeting::Welcome(link, welcome, directory))) => {
                    self.known = directory;
                    self.known.nodes.truncate(MAX_MEMBERS);
                    return Ok((*link, welcome));
                }
                Some(Ok(Greeting::Refusal(Error::Unavailable(reason), directory))) => {
                    if is_named && !hello.resume && directory.cluster.is_some() {
                        cluster = directory.cluster;
                    }
                    if directory.cluster == cluster && trying.len() < 4 * MAX_MEMBERS {
                        news.extend(directory.nodes.into_iter().take(MAX_MEMBERS));
                    }
                    Some(Error::Unavailable(format!("{node}: {reason}")))
                }
                Some(Ok(Greeting::Refusal(fatal, _))) => return Err(fatal),
                Some(Err(Error::Denied(_))) if !is_named => None,
                Some(Err(error @ Error::Unavailable(_))) => Some(error),
                Some(Err(fatal)) => return Err(fatal),
                None => None,
            };
            if let Some(refusal) = refusal {
                *last = refusal;
            }
            self.attempt(&mut attempts, node, (pause * 2).clamp(PAUSES.0, PAUSES.1), each);
        }
    }

    fn attempt(&self, attempts: &mut Attempts, node: String, pause: Duration, each: Duration) {
        let config = self.config.clone();
        attempts.spawn(async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let reached = timeout(each, tuplespace_quic::reach(&node, config)).await.ok();
            (node, pause, reached)
        });
    }
}
