//! Telling a write that a power failure has torn from damage to what was synced.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use raft_log::chunked_wal::Config;
use raft_log::codeq::Decode;
use raft_log::{RaftLogAction, RaftLogRecord, WALRecord};

use super::records::Records;
use super::watermark::Watermark;
use crate::storage::{damaged, in_file, sealed};

/// A disk writes so much at once, or not at all.
const SECTOR_BYTES: usize = 512;

/// Fewer zeros at the end could come of a flipped bit.
const CHECKSUM_BYTES: usize = 8;

const REMEDY: &str = "`linda backup FILE --data DIR` saves all that came before";

/// One file of the log.
struct Chunk {
    path: PathBuf,
    /// Its offset in the log.
    start: u64,
    bytes: Vec<u8>,
    /// How many of them are whole records.
    sound: usize,
    /// The index of the first entry among those.
    first_entry: Option<u64>,
}

/// With their offsets, oldest first.
pub(super) fn chunks(log: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut chunks = Vec::new();
    for entry in fs::read_dir(log).map_err(in_file(log))? {
        let entry = entry?;
        let start = Config::parse_chunk_file_name(&entry.file_name().to_string_lossy());
        chunks.extend(start.map(|start| (start, entry.path())));
    }
    chunks.sort();
    Ok(chunks)
}

/// Returns its index, if it is an entry.
fn skip_record(bytes: &mut &[u8]) -> io::Result<Option<u64>> {
    Ok(match RaftLogRecord::<Records>::decode(bytes)? {
        WALRecord::Action(RaftLogAction::Append(id, _)) => Some(id.0.index),
        _ => None,
    })
}

impl Chunk {
    fn read((start, path): (u64, PathBuf)) -> io::Result<Self> {
        let bytes = fs::read(&path).map_err(in_file(&path))?;
        let (mut rest, mut sound, mut first_entry) = (&bytes[..], 0, None);
        while let Ok(entry) = skip_record(&mut rest) {
            (sound, first_entry) = (bytes.len() - rest.len(), first_entry.or(entry));
        }
        Ok(Self { path, start, bytes, sound, first_entry })
    }

    fn end(&self) -> u64 {
        self.start.saturating_add(self.sound as u64)
    }

    fn unsound(&self) -> &[u8] {
        &self.bytes[self.sound..]
    }

    /// Whether it ends within a record. Some file systems show what was never written as zeros.
    fn breaks_off(&self) -> bool {
        let rest = self.unsound();
        let zeros = rest.iter().rev().take_while(|byte| **byte == 0).count();
        let mut written = if zeros >= CHECKSUM_BYTES { &rest[..rest.len() - zeros] } else { rest };
        skip_record(&mut written).is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
    }

    /// The sectors of one write may reach the disk in any order.
    fn has_a_hole(&self) -> bool {
        let (first, others) = self
            .unsound()
            .split_at((SECTOR_BYTES - self.sound % SECTOR_BYTES).min(self.unsound().len()));
        let mut sectors = [first].into_iter().chain(others.chunks(SECTOR_BYTES));
        sectors.any(|bytes| bytes.len() >= CHECKSUM_BYTES && bytes.iter().all(|byte| *byte == 0))
    }

    fn damage(&self) -> String {
        format!("{:?} is damaged or cut short at byte {}", self.path, self.sound)
    }

    fn refusal(&self) -> io::Error {
        damaged(format!("{}; {REMEDY}", self.damage()))
    }

    fn cut(&self) -> io::Result<()> {
        let cut = || {
            if self.sound == 0 {
                fs::remove_file(&self.path)?;
                return sealed::sync_entry(&self.path);
            }
            let file = File::options().write(true).open(&self.path)?;
            file.set_len(self.sound as u64)?;
            file.sync_all()
        };
        cut().map_err(in_file(&self.path))?;
        if let bytes @ 1.. = self.unsound().len() {
            tracing::warn!(
                "dropped the last {bytes} bytes of {:?}, a write that was not finished",
                self.path
            );
        }
        Ok(())
    }
}

/// Cuts off a torn last write. If the end of the log has other damage, it changes nothing.
pub(super) fn heal(log: &Path, watermark: &Watermark) -> io::Result<()> {
    let (mut older, mut newest) = (chunks(log)?, Vec::<Chunk>::new());
    // A chunk is made before the one before it is synced, and written to only after.
    while newest.last().is_none_or(|chunk| chunk.sound == 0)
        && let Some(chunk) = older.pop()
    {
        newest.push(Chunk::read(chunk)?);
    }
    let synced = watermark.read();
    if let Some(last) = newest.last().filter(|last| Some(last.end()) < synced) {
        return Err(last.refusal());
    }
    newest.retain(|chunk| chunk.sound == 0 || !chunk.unsound().is_empty());
    let is_torn = |chunk: &Chunk| chunk.breaks_off() || synced.is_some() && chunk.has_a_hole();
    match newest.iter().find(|chunk| !is_torn(chunk)) {
        Some(chunk) => Err(chunk.refusal()),
        None => newest.iter().try_for_each(Chunk::cut),
    }
}

/// Gives `each` the chunks up to the first damage, and says what that is.
fn walk(
    chunks: Vec<(u64, PathBuf)>,
    mut each: impl FnMut(&Chunk) -> io::Result<()>,
) -> io::Result<Option<String>> {
    let mut end = None;
    for chunk in chunks {
        let chunk = Chunk::read(chunk)?;
        if end.replace(chunk.end()).is_some_and(|end| end != chunk.start) {
            return Ok(Some(format!("the log before {:?} is missing or cut short", chunk.path)));
        }
        each(&chunk)?;
        if !chunk.unsound().is_empty() {
            return Ok(Some(chunk.damage()));
        }
    }
    Ok(None)
}

/// Names the chunk for which raft-log has refused the log, if one is at fault.
pub(super) fn blame(log: &Path, error: io::Error) -> io::Error {
    match chunks(log).and_then(|chunks| walk(chunks, |_| Ok(()))) {
        Ok(Some(damage)) => damaged(format!("{damage}; {REMEDY}")),
        // This is how it reports records that contradict each other.
        _ if error.kind() == io::ErrorKind::Other => in_file(log)(damaged(error)),
        _ => in_file(log)(error),
    }
}

/// Copies the log from the entry `first` up to its next damage into `to`, and says what that is.
pub(super) fn copy_sound_part(
    log: &Path,
    first: u64,
    synced: Option<u64>,
    to: &Path,
) -> io::Result<Option<String>> {
    let (mut older, mut needed, mut end) = (chunks(log)?, Vec::new(), 0);
    while let Some(chunk) = older.pop() {
        needed.insert(0, chunk.clone());
        if Chunk::read(chunk)?.first_entry.is_some_and(|entry| entry <= first) {
            break;
        }
    }
    let damage = walk(needed, |chunk| {
        let copy = to.join(chunk.path.file_name().unwrap_or_default());
        end = chunk.end();
        fs::write(&copy, &chunk.bytes[..chunk.sound]).map_err(in_file(&copy))
    })?;
    let missing = synced.and_then(|synced| synced.checked_sub(end)).filter(|bytes| *bytes > 0);
    Ok(match (damage, missing) {
        (Some(damage), Some(bytes)) => Some(format!("{damage}, and {bytes} synced bytes follow")),
        (None, Some(bytes)) => {
            Some(format!("the last {bytes} synced bytes of {log:?} are missing"))
        }
        (damage, None) => damage,
    })
}
