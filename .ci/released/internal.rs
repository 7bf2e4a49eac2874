//! Where today's crates have the hidden functions that the release's tests use.

pub use tuplespace::internal::{NODE_NAME, client_config, endpoint, server_config, status};
