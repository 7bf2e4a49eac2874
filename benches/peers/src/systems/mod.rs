//! Starting each system, and speaking to it through its usual client.

pub mod echo;
#[cfg(feature = "etcd")]
pub mod etcd;
pub mod linda;
pub mod nats;
pub mod python;
pub mod redis;
pub mod rinda;

use anyhow::Result;

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    Memory,
    /// Nothing is answered before it is synced.
    Synced,
}

/// Clients for `tasks` tasks, which share `connections` connections.
pub async fn several<C: Clone>(
    tasks: usize,
    connections: usize,
    mut connect: impl AsyncFnMut() -> Result<C>,
) -> Result<Vec<C>> {
    let mut clients = Vec::new();
    for _ in 0..connections {
        clients.push(connect().await?);
    }
    Ok(clients.iter().cycle().take(tasks).cloned().collect())
}
