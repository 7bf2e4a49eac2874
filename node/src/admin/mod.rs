//! What the `linda` command and the Python package need of this crate. It is no part of the API, and changes with any release.

mod backup;
mod balance;
mod credentials;
mod deployment;
pub mod folder;
mod groups;
mod moves;
mod overview;
mod replace;
mod shares;
mod status;

use std::time::Duration;

use quinn::ClientConfig;
use serde::de::DeserializeOwned;
use tuplespace::{Credentials, Error, Result};
use tuplespace_core::wire::with_port;
use tuplespace_quic::{addresses, client_config};

pub use self::backup::{Summary, restore, salvage};
pub use self::balance::Planned;
pub use self::credentials::{describe, revocation_of};
pub use self::moves::{Event, Moved};
pub use self::replace::Replaced;
pub use crate::auth::Revocation;
use crate::cluster::messages::{Order, Receiver, Refusal};
use crate::cluster::{Caller, Failure};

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
        Ok(Self { config: credentials.map(client_config).transpose()?, nodes: addresses(nodes)? })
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
        match self.caller(self.nodes.clone()).ask(&order, None, patience).await {
            Ok(answer) => Ok(Some(answer)),
            Err(Failure::InMemory) => Ok(None),
            Err(Failure::Lost(cause)) => Err(lost(&order, cause)),
            Err(Failure::Other(error)) => Err(error),
        }
    }

    /// For the cluster at other `nodes`, with the same credentials.
    fn at(&self, nodes: &[String]) -> Self {
        Self { nodes: nodes.to_vec(), config: self.config.clone() }
    }

    fn caller(&self, nodes: Vec<String>) -> Caller {
        Caller::new(nodes, self.config.clone())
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
