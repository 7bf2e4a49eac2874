//! What the node needs of this crate. It is no part of the API, and changes with any release.

pub use crate::engine::{ClientId, Time};
pub use crate::remote::client::connect::{default_credentials, random};
pub use crate::remote::client::link::{explain, reach};
pub use crate::remote::credentials::default_credentials_folder;
pub use crate::remote::frames::Frames;
pub use crate::remote::machine::{
    Asker, Freezing, Grant, Input, Machine, Output, Snapshot, Vitals,
};
pub use crate::remote::names::{check_space_name, with_port};
pub use crate::remote::transport::{
    Farewell, NODE_NAME, client_config, endpoint, server_config, transport,
};
pub use crate::remote::wire::{
    Beat, Directory, Hello, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME, Malformed, Outgoing, PREAMBLE,
    Request, Welcome, check_preamble, decodes_alike, greeting,
};
use crate::{Limit, Result, Space, Tuple};

/// What a tuple counts for in a request, beyond its [size](measure).
pub const PUT_OVERHEAD: u64 = size_of::<crate::engine::Put>() as u64;

/// What a node says of itself and of the spaces that this client may see.
pub async fn status(space: &Space) -> Result<Vec<Tuple>> {
    space.status().await
}

/// The size of a tuple, or the limit that it is past.
pub fn measure(tuple: &Tuple, max_bytes: u64) -> Result<u64, Limit> {
    tuple.measure(max_bytes)
}
