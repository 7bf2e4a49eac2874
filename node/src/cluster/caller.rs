//! Putting orders to a cluster's leader from outside: from the `linda` command, or from another group.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select_ok};
use quinn::ClientConfig;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};
use tuplespace::{BoxError, Error, Result};
use tuplespace_core::wire::with_port;
use tuplespace_quic::{Connection, reach, transport};

use super::messages::{self, Envelope, Order, Receiver, Refusal};
use crate::auth::{Certificate, Keyring};

const PAUSE: Duration = Duration::from_millis(100);

/// How long the node that another has named as the leader is dialled alone. It may just have died.
const HEAD_START: Duration = Duration::from_millis(150);

/// A frozen space may be waiting for a node of another group, so that is given up as soon as a client would.
const NODE_SILENCE: Duration = Duration::from_millis(450);

/// Between the packets that a node must acknowledge, which is twice in that time.
const KEEP_ALIVE: Duration = Duration::from_millis(200);

type Dial = BoxFuture<'static, Result<(String, Connection)>>;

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
            let reached =
                timeout(left.min(Duration::from_secs(1)), self.reach_any(&nodes, &mut hint)).await;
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
            let answer = tokio::select! {
                biased;
                answer = exchange(&connection, order, body) => answer,
                () = self.until_silent(&connection) => Err("it has fallen silent".into()),
            };
            let refusal = match answer.map_err(|error| error.downcast::<Refusal>()) {
                Ok(answer) => {
                    self.leader = Some((node, connection));
                    return Ok(answer);
                }
                Err(Ok(refusal)) => *refusal,
                Err(Err(error)) => return Err(Failure::Lost(connection.explain(&error))),
            };
            last = Error::Unavailable(format!("{node}: {refusal}"));
            let leader = leader_in(refusal)?;
            // A leader that is far away may need several head starts.
            if leader.as_ref() != hint.as_ref().map(|(dialled, _)| dialled) {
                let config = self.config().await;
                hint = leader.map(|leader| (leader.clone(), self.dial(leader, config)));
            }
            // The quickest to answer may be one that is cut off or has been removed.
            nodes.retain(|other| *other != node);
            if nodes.is_empty() {
                nodes.clone_from(&self.nodes);
                sleep(if hint.is_some() { PAUSE / 10 } else { PAUSE }).await;
            }
        }
        Err(Failure::Other(last))
    }

    async fn reach_any(
        &mut self,
        nodes: &[String],
        hint: &mut Option<(String, Dial)>,
    ) -> Result<(String, Connection)> {
        if let Some(open) = self.leader.take().filter(|(_, to)| to.close_reason().is_none()) {
            return Ok(open);
        }
        if nodes.is_empty() {
            return Err(Error::Unavailable("none of its nodes has an address".into()));
        }
        let any = async {
            let config = self.config().await;
            let dials = nodes.iter().map(|node| self.dial(node.clone(), config.clone()));
            select_ok(dials).await.map(|(reached, _)| reached)
        };
        let Some((_, leader)) = hint else { return any.await };
        tokio::select! {
            biased;
            reached = leader => {
                *hint = None;
                reached
            }
            reached = sleep(HEAD_START).then(|()| any) => reached,
        }
    }

    fn dial(&self, node: String, config: Option<ClientConfig>) -> Dial {
        let keyring = match &self.identity {
            Identity::Command(_) => None,
            Identity::Node(keyring) => Some(Arc::clone(keyring)),
        };
        Box::pin(async move {
            let connection = reach(&node, config, None).await?;
            keyring.iter().try_for_each(|keyring| vet(&connection, keyring))?;
            Ok((node, connection))
        })
    }

    async fn config(&self) -> Option<ClientConfig> {
        let mut config = match &self.identity {
            Identity::Command(config) => config.clone()?,
            Identity::Node(keyring) => keyring.fresh_keys().await.client.clone(),
        };
        let mut transport = transport(0);
        transport.keep_alive_interval(Some(KEEP_ALIVE));
        config.transport_config(Arc::new(transport));
        Some(config)
    }

    /// The command waits for longer, since not all its orders can be given twice.
    async fn until_silent(&self, connection: &Connection) {
        match self.identity {
            Identity::Command(_) => pending().await,
            Identity::Node(_) => while !connection.is_silent(NODE_SILENCE).await {},
        }
    }
}

fn vet(connection: &Connection, keyring: &Keyring) -> Result<()> {
    let Connection::Quic(quic) = connection else { return Ok(()) };
    let peer = Certificate::of_peer(quic).map_err(|error| Error::Denied(error.to_string()))?;
    match keyring.objection_to(&peer) {
        Some(objection) => {
            Err(Error::Denied(format!("{connection}: its credentials have {objection}")))
        }
        None => Ok(()),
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
