//! What a node keeps on disk, as `docs/storage.md` describes it.

pub(crate) mod codec;
mod folder;
mod log;
pub(crate) mod sealed;
pub(crate) mod snapshots;
#[cfg(test)]
pub(crate) mod tests;

use std::io;
use std::path::Path;

pub(crate) use self::folder::{Folder, Label};
pub(crate) use self::log::{DiskHealth, LogStore, chunk_bytes};
use crate::machine::FORMAT;

pub(crate) fn damaged(cause: impl Into<tuplespace::BoxError>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Puts the name of a file before an error about it.
pub(crate) fn in_file(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

fn check_format(format: u32) -> io::Result<()> {
    if (1..=FORMAT).contains(&format) {
        return Ok(());
    }
    Err(damaged(format!("it has format {format}, and this release reads only up to {FORMAT}")))
}
