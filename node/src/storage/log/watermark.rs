//! How much of the log is known to have been synced, so that damage there cannot pass for a torn write.
//!
//! It is written after each sync of the log, and is never synced itself. After a power failure it may
//! be too low or unreadable, but never too high.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use xxhash_rust::xxh3::xxh3_64;

use crate::storage::in_file;

pub(super) struct Watermark {
    path: PathBuf,
    /// Opened by the first write, so that a folder that is refused stays as it was.
    file: Option<File>,
}

/// Always of one length, so that each overwrites the last.
fn text(offset: u64) -> String {
    let text = format!("linda watermark, format 1\n{offset:020}\n");
    format!("{text}checksum {:016x}\n", xxh3_64(text.as_bytes()))
}

impl Watermark {
    pub(super) fn at(path: PathBuf) -> Self {
        Self { path, file: None }
    }

    /// An offset in the log, counted from its very first chunk.
    pub(super) fn read(&self) -> Option<u64> {
        let stored = fs::read_to_string(&self.path).ok()?;
        stored.lines().nth(1)?.parse().ok().filter(|offset| text(*offset) == stored)
    }

    pub(super) fn raise(&mut self, offset: u64) -> io::Result<()> {
        let mut write = || {
            let file = self.file.take().map_or_else(|| File::create(&self.path), Ok)?;
            self.file.insert(file).write_all_at(text(offset).as_bytes(), 0)
        };
        write().map_err(in_file(&self.path))
    }
}
