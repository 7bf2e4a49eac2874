//! What the `linda` command and the Python package need of this crate. It is no part of the API, and changes with any release.

mod backup;
mod credentials;
pub mod folder;
mod status;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_ok;
use quinn::ClientConfig;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};
use tuplespace::{BoxError, Credentials, Error, Result};
use tuplespace_core::wire::with_port;
use tuplespace_quic::{addresses, client_config, reach, transport};

pub use self::backup::{Summary, restore, salvage};
pub use self::credentials::{describe, revocation_of};
pub use crate::auth::Revocation;
use crate::cluster::messages::{self, Envelope, Order, Receiver, Refusal};

/// How long to look for a leader: more than an election takes.
const PATIENCE: Duration = Duration::from_secs(5);

/// The limit on the memory of a node in this process, if it is `given` that one.
pub fn memory_limit(given: Option<u64>) -> u64 {
    crate::memory::Memory::new(given, false, false).limit()
}

/// Gives orders to a cluster through any of its nodes.
#[derive(Debug)]
pub struct Admin {
    nodes: Vec<String>,
    config: Option<ClientConfig>,
}

impl Admin {
    /// `nodes` are as for `Space::connect`. A local socket needs no `credentials`.
    pub fn new(nodes: &str, credentials: Option<&Credentials>) -> Result<Self> {
        let (mut config, mut transport) =
            (credentials.map(client_config).transpose()?, transport(0));
        transport.keep_alive_interval(Some(Duration::from_secs(1)));
        if let Some(config) = &mut config {
            config.transport_config(Arc::new(transport));
        }
        Ok(Self { nodes: addresses(nodes)?, config })
    }

    /// Adds a node, or notes a member's new address. Returns once it has caught up and votes.
    pub async fn add(&self, id: u32, address: &str) -> Result<()> {
        self.change(Order::Add { number: id, address: with_port(address)? }).await
    }

    /// Removes a member.
    pub async fn remove(&self, id: u32) -> Result<()> {
        self.change(Order::Remove(id)).await
    }

    /// Makes `to` the leader, or else any other member, and returns its id.
    pub async fn transfer(&self, to: Option<u32>) -> Result<u32> {
        self.change(Order::Transfer(to)).await
    }

    async fn change<T: DeserializeOwned>(&self, order: Order) -> Result<T> {
        let answer = self.ask(order, PATIENCE).await?;
        answer.map(|(answer, _)| answer).ok_or_else(in_memory)
    }

    /// The first answer and where the rest will come, or `None` from a node in memory.
    async fn ask<T: DeserializeOwned>(
        &self,
        order: Order,
        patience: Duration,
    ) -> Result<Option<(T, Receiver)>> {
        let named = self.nodes.join(", ");
        let mut last = Error::Unavailable(format!("no answer from {named} within {patience:?}"));
        let (began, mut leader, mut nodes) =
            (tokio::time::Instant::now(), None, self.nodes.clone());
        while let Some(left) = patience.checked_sub(began.elapsed()) {
            let is_one_of_many = leader.is_some() || nodes.len() < self.nodes.len();
            let candidates = leader.take().map_or_else(|| nodes.clone(), |leader| vec![leader]);
            let reaching = candidates.iter().map(|node| {
                Box::pin(async move { Ok((node, reach(node, self.config.clone(), None).await?)) })
            });
            let (node, connection) =
                match timeout(left.min(Duration::from_secs(1)), select_ok(reaching)).await {
                    Ok(Ok((reached, _))) => reached,
                    Ok(Err(Error::Denied(cause))) if is_one_of_many => {
                        // One node's certificate may have expired, and the others will do without it.
                        last = Error::Unavailable(cause);
                        nodes.clone_from(&self.nodes);
                        sleep(Duration::from_millis(100)).await;
                        continue;
                    }
                    Ok(Err(error @ Error::Unavailable(_))) => {
                        last = error;
                        sleep(Duration::from_millis(100)).await;
                        continue;
                    }
                    Ok(Err(refused)) => return Err(refused),
                    Err(_) => {
                        nodes.clone_from(&self.nodes);
                        continue;
                    }
                };
            let asking = async {
                let (_, mut receiver) =
                    messages::ask(&connection, &Envelope::Any(order.clone()), 0).await?;
                Ok::<_, BoxError>((receiver.answer().await?, receiver))
            };
            let refusal = match asking.await.map_err(|error| error.downcast::<Refusal>()) {
                Ok(answer) => return Ok(Some(answer)),
                Err(Ok(refusal)) => *refusal,
                Err(Err(error)) => return Err(lost(&order, connection.explain(&error))),
            };
            let reason = refusal.to_string();
            match refusal {
                Refusal::NotLeader(hint) => leader = hint.and_then(|hint| with_port(&hint).ok()),
                Refusal::InMemory => return Ok(None),
                Refusal::Denied(_) => return Err(Error::Denied(reason)),
                Refusal::Invalid(_) => return Err(Error::Invalid(reason)),
                Refusal::Unavailable(_) => return Err(Error::Unavailable(reason)),
                Refusal::Unfinished(_) => return Err(Error::OutcomeUnknown(reason)),
            }
            last = Error::Unavailable(format!("{node}: {reason}"));
            // The quickest to answer may be one that is cut off or has been removed.
            nodes.retain(|other| other != node);
            if nodes.is_empty() {
                nodes.clone_from(&self.nodes);
                sleep(Duration::from_millis(if leader.is_some() { 10 } else { 100 })).await;
            }
        }
        Err(last)
    }
}

fn in_memory() -> Error {
    Error::Invalid(Refusal::InMemory.to_string())
}

/// What it means that the connection was lost after `order` had gone out.
fn lost(order: &Order, cause: Error) -> Error {
    match (order, cause) {
        (
            Order::Add { .. } | Order::Remove(_) | Order::Transfer(_) | Order::Revoke(_),
            Error::Unavailable(cause),
        ) => Error::OutcomeUnknown(cause),
        (_, cause) => cause,
    }
}
