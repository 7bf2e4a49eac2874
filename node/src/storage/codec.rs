//! The node's one use of bincode: for Raft's types and its own, on disk and between nodes.
//!
//! The encoding is positional, and some of the types are openraft's. Tests pin their bytes, so an
//! upgrade that changes one fails there, and then needs a type of our own in its place.

use std::io;

use bincode::config::standard;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::damaged;

/// More than any batch of entries.
pub(crate) const LARGE: usize = 1 << 30;

/// More than anything without entries in it.
pub(crate) const SMALL: usize = 1 << 20;

/// Returns the number of bytes.
pub(crate) fn write(value: &impl Serialize, out: &mut impl io::Write) -> io::Result<usize> {
    bincode::serde::encode_into_std_write(value, out, standard()).map_err(io::Error::other)
}

/// Its length in four bytes, little-endian, and then the value.
pub(crate) fn frame(value: &impl Serialize) -> Vec<u8> {
    let mut frame = vec![0; 4];
    write(value, &mut frame).expect("these types have known lengths, and memory takes any write");
    let len = u32::try_from(frame.len() - 4).unwrap_or(u32::MAX);
    frame[..4].copy_from_slice(&len.to_le_bytes());
    frame
}

/// Takes no more memory than about `LIMIT`. None of the types is recursive.
///
/// It ignores bytes at the end, where a later release may add fields.
pub(crate) fn decode<T: DeserializeOwned, const LIMIT: usize>(bytes: &[u8]) -> io::Result<T> {
    let decoded = bincode::serde::decode_from_slice(bytes, standard().with_limit::<LIMIT>());
    decoded.map(|(value, _)| value).map_err(damaged)
}
