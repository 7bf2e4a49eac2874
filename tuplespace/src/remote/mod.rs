//! Spaces on other machines: the protocol, its client, and the state machine behind a node.

pub(crate) mod client;
pub(crate) mod credentials;
pub(crate) mod frames;
pub(crate) mod machine;
pub(crate) mod names;
pub(crate) mod transport;
pub(crate) mod wire;

pub use self::client::Connect;
pub use self::credentials::Credentials;
