//! Putting orders to a cluster's leader from outside: from the `linda` command, or from another group.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use quinn::{ClientConfig, VarInt};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};
use tuplespace::{BoxError, Error, Result};
use tuplespace_core::wire::with_port;
use tuplespace_quic::{Connection, reach, transport};

use super::messages::{self, Envelope, Order, Receiver, Refusal};
use crate::auth::{Certificate, Keyring};

const PAUSE: Duration = Duration::from_millis(100);

/// How long a node of another group may be silent. A frozen space may be waiting for it.
const NODE_SILENCE_MS: u32 = 2000;

pub(crate) struct Caller {
    nodes: Vec<String>,
    identity: Identity,
    /// The node that has answered last.
    leader: Option<(String, Connection)>,
}

enum Identity {
    /// A local socket needs no credentials.
    Command(Option<ClientConfig>),
    Node(Arc<Keyring>),
}

pub(crate) enum Failure {
    /// The node is in no cluster.
    InMemory,
    /// The connection broke after the order had gone out.
    Lost(Error),
    Other(Error),
}

impl Caller {
    pub(crate) fn new(nodes: Vec<String>, config: Option<ClientConfig>) -> Self {
        Self { nodes, identity: Identity::Command(config), leader: None }
    }

    /// For a node, which shuns those whose credentials it knows to be revoked.
    pub(crate) fn of_node(nodes: Vec<String>, keyring: Arc<Keyring>) -> Self {
        Self { nodes, identity: Identity::Node(keyring), leader: None }
    }

    pub(crate) fn set_nodes(&mut self, nodes: &[String]) {
        nodes.clone_into(&mut self.nodes);
    }

    /// The first answer, and where the rest will come. `body` follows the order in a frame of its own.
    /// Only the search for the leader is bound by `patience`.
    pub(crate) async fn ask<T: DeserializeOwned>(
        &mut self,
        order: &Order,
        body: Option<&Bytes>,
        patience: Duration,
    ) -> Result<(T, Receiver), Failure> {
        let named = self.nodes.join(", ");
        let mut last = Error::Unavailable(format!("no answer from {named} within {patience:?}"));
        let (began, mut hint, mut nodes) = (Instant::now(), None, self.nodes.clone());
        while let Some(left) = patience.checked_sub(began.elapsed()) {
            let is_one_of_many = hint.is_some() || nodes.len() < self.nodes.len();
            let candidates = hint.take().map_or_else(|| nodes.clone(), |leader| vec![leader]);
            let reached =
                timeout(left.min(Duration::from_secs(1)), self.reach_any(candidates)).await;
            let (node, connection) = match reached {
                Ok(Ok(reached)) => reached,
                Ok(Err(Error::Denied(cause))) if is_one_of_many => {
                    // One node's certificate may have expired, and the others will do without it.
                    last = Error::Unavailable(cause);
                    nodes.clone_from(&self.nodes);
                    sleep(PAUSE).await;
                    continue;
                }
                Ok(Err(error @ Error::Unavailable(_))) => {
                    last = error;
                    sleep(PAUSE).await;
                    continue;
                }
                Ok(Err(refused)) => return Err(Failure::Other(refused)),
                Err(_) => {
                    nodes.clone_from(&self.nodes);
                    continue;
                }
            };
            let answer = exchange(&connection, order, body).await;
            let refusal = match answer.map_err(|error| error.downcast::<Refusal>()) {
                Ok(answer) => {
                    self.leader = Some((node, connection));
                    return Ok(answer);
                }
                Err(Ok(refusal)) => *refusal,
                Err(Err(error)) => return Err(Failure::Lost(connection.explain(&error))),
            };
            last = Error::Unavailable(format!("{node}: {refusal}"));
            hint = leader_in(refusal)?;
            // The quickest to answer may be one that is cut off or has been removed.
            nodes.retain(|other| *other != node);
            if nodes.is_empty() {
                nodes.clone_from(&self.nodes);
                sleep(if hint.is_some() { PAUSE / 10 } else { PAUSE }).await;
            }
        }
        Err(Failure::Other(last))
    }

    async fn reach_any(&mut self, nodes: Vec<String>) -> Result<(String, Connection)> {
        if let Some(open) = self.leader.take().filter(|(_, to)| to.close_reason().is_none()) {
            return Ok(open);
        }
        if nodes.is_empty() {
            return Err(Error::Unavailable("none of its nodes has an address".into()));
        }
        let (this, config) = (&*self, self.config().await);
        let reaching = nodes.into_iter().map(|node| {
            let config = config.clone();
            Box::pin(async move {
                let connection = reach(&node, config, None).await?;
                this.vet(&connection).map(|()| (node, connection))
            })
        });
        select_ok(reaching).await.map(|(reached, _)| reached)
    }

    async fn config(&self) -> Option<ClientConfig> {
        let mut transport = transport(0);
        let mut config = match &self.identity {
            Identity::Command(config) => config.clone()?,
            Identity::Node(keyring) => {
                transport.max_idle_timeout(Some(VarInt::from_u32(NODE_SILENCE_MS).into()));
                keyring.fresh_keys().await.client.clone()
            }
        };
        transport.keep_alive_interval(Some(Duration::from_millis(500)));
        config.transport_config(Arc::new(transport));
        Some(config)
    }

    fn vet(&self, connection: &Connection) -> Result<()> {
        let (Identity::Node(keyring), Connection::Quic(quic)) = (&self.identity, connection) else {
            return Ok(());
        };
        let peer = Certificate::of_peer(quic).map_err(|error| Error::Denied(error.to_string()))?;
        match keyring.objection_to(&peer) {
            Some(objection) => {
                Err(Error::Denied(format!("{connection}: its credentials have {objection}")))
            }
            None => Ok(()),
        }
    }
}

async fn exchange<T: DeserializeOwned>(
    connection: &Connection,
    order: &Order,
    body: Option<&Bytes>,
) -> Result<(T, Receiver), BoxError> {
    let (mut sender, mut receiver) =
        messages::ask(connection, &Envelope::Any(order.clone()), 0).await?;
    if let Some(body) = body {
        // A node that refuses at once stops reading, and its answer says why.
        _ = sender.send(body).await;
    }
    Ok((receiver.receive_large::<Result<T, Refusal>>().await??, receiver))
}

/// Where to ask next, unless the refusal is final.
fn leader_in(refusal: Refusal) -> Result<Option<String>, Failure> {
    let reason = refusal.to_string();
    Err(Failure::Other(match refusal {
        Refusal::NotLeader(hint) => return Ok(hint.and_then(|hint| with_port(&hint).ok())),
        Refusal::InMemory => return Err(Failure::InMemory),
        Refusal::Denied(_) => Error::Denied(reason),
        Refusal::Invalid(_) => Error::Invalid(reason),
        Refusal::Unavailable(_) => Error::Unavailable(reason),
        Refusal::Unfinished(_) => Error::OutcomeUnknown(reason),
    }))
}
