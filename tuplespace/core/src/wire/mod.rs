//! The protocol, which `docs/protocol.md` describes and `tests` pins byte by byte.

mod codec;
mod features;
mod image;
mod names;
mod outgoing;
mod partitioning;
mod plain;
mod regexes;
mod report;
mod request;
mod response;
#[cfg(test)]
mod tests;
mod tuples;

pub use self::codec::{Malformed, Read, Reader, Wire, wire_as, wire_enum, wire_struct};
pub use self::features::Features;
pub use self::names::{check_lease, check_space_name, with_port};
pub use self::outgoing::Outgoing;
pub use self::partitioning::{Partitioning, check_space_or_partition, split_partition, whole_of};
pub use self::regexes::Regexes;
pub use self::report::report_weight;
pub use self::request::{Action, Beat, Hello, Request};
pub use self::response::{Directory, Response, Welcome, greeting, read_greeting};
use crate::engine::ClientId;

/// What a client sends before its first frame: a mark, and the version as a little-endian `u32`.
pub const PREAMBLE: [u8; 8] = *b"LNDA\x01\0\0\0";

/// The longest request, both on the wire and in memory.
pub const MAX_REQUEST_FRAME: usize = crate::limits::MAX_REQUEST_BYTES;

/// What a tuple counts for in a request, beyond its size.
pub const PUT_OVERHEAD: u64 = size_of::<crate::engine::Put>() as u64;

/// The longest hello, greeting or beat.
pub const MAX_CONTROL_FRAME: usize = 64 << 10;

pub const MAX_RESPONSE_FRAME: usize = 1 << 30;

/// Says what is wrong with a client's first bytes, if anything.
pub fn check_preamble(preamble: [u8; 8]) -> Result<(), String> {
    let ([mark, version], _) = preamble.as_chunks::<4>() else { return Ok(()) };
    match u32::from_le_bytes(*version) {
        _ if preamble == PREAMBLE => Ok(()),
        _ if !PREAMBLE.starts_with(mark) => Err("this is not the tuplespace protocol".into()),
        other => Err(format!("the client speaks protocol version {other}, and the node version 1")),
    }
}

/// For fuzzing: reads `frame` as every kind of frame, and tells whether a request that is accepted
/// comes back the same from being encoded and decoded again.
pub fn decodes_alike(frame: &[u8]) -> bool {
    let _ = (
        Hello::decode(frame),
        Beat::decode(frame),
        read_greeting(frame),
        Partitioning::in_greeting(frame),
        Response::decode(frame, &Regexes::default()),
    );
    let Ok(Request { number, action: Ok(action), .. }) = Request::decode(frame, ClientId(1)) else {
        return true;
    };
    Request::decode(&action.to_frame(number)[4..], ClientId(1))
        .is_ok_and(|again| again.action == Ok(action))
}
