//! QUIC, TLS and the local socket as the clients and nodes of `tuplespace` both use them.
//!
//! **Use the `tuplespace` crate, not this one.** This API is for that crate and the node, and changes
//! with any release. [`Credentials`] is stable under its path there.

mod address;
mod connection;
mod credentials;
mod dial;
mod frames;
#[cfg_attr(not(unix), path = "local/absent.rs")]
pub mod local;
mod names;
mod per_process;
mod pump;
mod runtime;
#[cfg(unix)]
mod socket;
mod transport;

pub use self::address::{addresses, need_credentials, socket_address, socket_path};
pub use self::connection::{Connection, RecvStream, SendStream};
pub use self::credentials::{
    BRIDGE_HEADER, Credentials, authorities, default_credentials, default_credentials_folder,
    reread, with_pem_file,
};
pub use self::dial::{closed, reach};
pub use self::frames::Frames;
pub use self::names::{look_up, prefetch};
pub use self::per_process::{Owned, PerProcess};
pub use self::pump::Pump;
pub use self::transport::{
    CloseCode, NODE_NAME, WINDOW, client_config, endpoint, narrowed, random, server_config,
    transport,
};
