//! QUIC and TLS as the clients and nodes of `tuplespace` both use them.
//!
//! **Use the `tuplespace` crate, not this one.** This API is for that crate and the node, and changes
//! with any release. [`Credentials`] is stable under its path there.

mod credentials;
mod dial;
mod frames;
mod names;
mod transport;

pub use self::credentials::{
    BRIDGE_HEADER, Credentials, authorities, default_credentials, default_credentials_folder,
    reread, with_pem_file,
};
pub use self::dial::{closed, explain, reach};
pub use self::frames::Frames;
pub use self::names::{look_up, prefetch};
pub use self::transport::{
    CloseCode, NODE_NAME, WINDOW, client_config, endpoint, narrowed, random, server_config,
    transport,
};
