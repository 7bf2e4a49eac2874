//! A node that serves [`tuplespace`]s over QUIC, for embedding in tests and applications. The
//! `linda` command runs the same one.
//!
//! ```
//! use tuplespace::{Space, Wait, template, tuple};
//! use tuplespace_node::{Authority, Identity, Node, Role};
//!
//! let authority = Authority::generate()?;
//! let node = Node::in_memory(authority.issue(&Identity::new("node", Role::Node))?)
//!     .listen(([127, 0, 0, 1], 0))
//!     .start()?;
//!
//! let worker = authority.issue(&Identity::new("worker", Role::Write))?;
//! let space = Space::connect(node.address()).credentials(worker).wait()?;
//! space.out(tuple!["hello", 1]).wait()?;
//! assert_eq!(space.in_(template!["hello", _]).wait()?, tuple!["hello", 1]);
//! # Ok::<(), tuplespace::Error>(())
//! ```

#[doc(hidden)]
pub mod admin;
mod authority;
mod builder;
mod cluster;
mod connection;
mod desk;
mod hub;
mod identity;
mod local;
mod machine;
mod metrics;
mod outbox;
mod sequencer;
mod server;
mod storage;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use self::authority::Authority;
pub use self::builder::NodeBuilder;
pub use self::identity::{Identity, Role};
pub use self::local::LocalCluster;
pub use self::server::Node;

/// A panic stops the node, so what it leaves under a lock is only ever seen on the way out.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` where it holds up no connection and no heartbeat.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
