//! A node that serves [`tuplespace`]s over QUIC, for embedding in tests and applications. The
//! `linda` command runs the same one. To embed it without the command's dependencies, turn off the
//! default feature `cli`. It needs Unix.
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
mod auth;
mod builder;
mod cluster;
mod groups;
mod local;
mod machine;
mod memory;
mod metrics;
mod node;
mod planted;
mod raft_types;
mod relief;
mod serve;
mod storage;
mod threads;

pub use self::auth::{Authority, Identity, Role};
pub use self::builder::NodeBuilder;
pub use self::local::LocalCluster;
pub use self::node::Node;
