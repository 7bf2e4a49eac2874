//! Where today's crates have the hidden functions that the release's tests use.

use tuplespace::{Result, Space, Tuple};
pub use tuplespace_quic::{NODE_NAME, client_config, endpoint, server_config};

pub async fn status(space: &Space) -> Result<Vec<Tuple>> {
    space.status().await
}
