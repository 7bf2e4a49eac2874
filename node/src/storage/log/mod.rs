//! The Raft log and vote, kept by raft-log.
//!
//! raft-log blocks its caller whenever it begins a chunk or reads an old one, and a disk may hang. So
//! the node's thread touches only the `tail` in memory, and leaves the rest to the `writer`.

mod records;
mod recovery;
mod tail;
mod watermark;
mod writer;

use std::fmt::Debug;
use std::ops::{Bound, Range, RangeBounds};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{fs, io};

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use raft_log::{Config, RaftLog};
use tokio::sync::oneshot;

use self::tail::Tail;
use self::watermark::Watermark;
pub(crate) use self::writer::DiskHealth;
use self::writer::{Change, Writer};
use super::{Folder, damaged, in_file, sealed};
use crate::raft_types::{Entry, LogId, Types, Vote};
use crate::threads::{lock, unblock};

/// About the most that is read, and so sent to a follower, at a time.
const READ_BYTES: u64 = 1 << 20;

/// Space is freed by whole chunks, and each has a file open.
const CHUNK_BYTES: (u64, u64) = (1 << 20, 8 << 20);
const CHUNK_RECORDS: usize = 1 << 17;

#[derive(Clone)]
pub(crate) struct LogStore {
    tail: Arc<Mutex<Tail>>,
    writer: Arc<Writer>,
}

/// The size of a chunk, where a snapshot is due after so much log.
pub(crate) fn chunk_bytes(snapshot_after: u64) -> u64 {
    (snapshot_after / 2).clamp(CHUNK_BYTES.0, CHUNK_BYTES.1)
}

impl LogStore {
    /// Heals a torn last write, and refuses any other damage.
    pub(crate) fn open(folder: &Folder, snapshot_after: u64) -> io::Result<Self> {
        let (path, watermark) = (folder.log_path(), Watermark::at(folder.watermark_path()));
        if !path.exists() {
            fs::create_dir(&path)
                .and_then(|()| sealed::sync_entry(&path))
                .map_err(in_file(&path))?;
        }
        recovery::heal(&path, &watermark)?;
        let log = Self::start(&path, watermark, snapshot_after)?;
        // raft-log notices a gap between chunks, but not that the oldest are gone.
        let held = log.tail().indexes();
        if !held.is_empty() && log.writer.disk.read(held.start..held.start + 1, 0)?.is_empty() {
            return Err(in_file(&path)(damaged("its oldest chunks are missing")));
        }
        Ok(log)
    }

    /// Opens a copy, made in `scratch`, of the log from the entry `first` to its first damage after
    /// that. Also says what the damage is.
    pub(crate) fn salvage(
        folder: &Folder,
        first: u64,
        scratch: &Path,
    ) -> io::Result<(Self, Option<String>)> {
        let synced = Watermark::at(folder.watermark_path()).read();
        let damage = recovery::copy_sound_part(&folder.log_path(), first, synced, scratch)?;
        Ok((Self::start(scratch, Watermark::at(scratch.join("watermark")), u64::MAX)?, damage))
    }

    fn start(path: &Path, watermark: Watermark, snapshot_after: u64) -> io::Result<Self> {
        let mut config = Config::new(path.to_string_lossy());
        config.wal.chunk_max_size = Some(chunk_bytes(snapshot_after) as usize);
        config.wal.chunk_max_records = Some(CHUNK_RECORDS);
        config.wal.read_buffer_size = Some(256 << 10);
        // It would do so in silence, and whatever had been synced.
        config.wal.truncate_incomplete_record = Some(false);
        // The writer has grouped the writes already.
        config.wal.flush_batch_wait = Some(Duration::ZERO);
        // Whatever these say, it keeps the entries of the open chunk.
        config.log_cache_capacity = Some(2 * CHUNK_BYTES.1 as usize);
        config.log_cache_max_items = Some(CHUNK_RECORDS);
        let log = RaftLog::open(Arc::new(config)).map_err(|error| recovery::blame(path, error))?;
        let tail = Arc::new(Mutex::new(Tail::after(&log)));
        let writer = Writer::start(log, path, watermark, Arc::clone(&tail))?;
        Ok(Self { tail, writer: Arc::new(writer) })
    }

    /// Whether the folder has a log with anything in it, if only the mark of an empty one.
    pub(crate) fn exists_in(folder: &Folder) -> bool {
        let chunks = recovery::chunks(&folder.log_path()).unwrap_or_default();
        chunks.iter().any(|(_, chunk)| chunk.metadata().is_ok_and(|chunk| chunk.len() > 0))
    }

    pub(crate) fn health(&self) -> Arc<DiskHealth> {
        Arc::clone(&self.writer.health)
    }

    fn tail(&self) -> MutexGuard<'_, Tail> {
        lock(&self.tail)
    }

    /// Makes a change, and waits until it and all before it are on disk.
    async fn write(&self, change: Change) -> io::Result<()> {
        let (done, synced) = oneshot::channel();
        self.writer.submit(change, || _ = done.send(()));
        match synced.await {
            Ok(()) => Ok(()),
            Err(_) => Err(self.writer.health.failed().await),
        }
    }

    /// What a killed process wrote may be only in the system's memory, yet will be taken for stored.
    pub(crate) async fn sync(&self) -> io::Result<()> {
        self.write(Change::Nothing).await
    }

    /// The first entries in `range`: at least one if there is any, and about [`READ_BYTES`] at most.
    async fn read(&self, mut range: Range<u64>) -> io::Result<Vec<Entry>> {
        loop {
            let older = match self.tail().read(range.clone(), READ_BYTES) {
                Ok(entries) => return Ok(entries),
                Err(older) => older,
            };
            range.start = older.end;
            let disk = Arc::clone(&self.writer.disk);
            let entries = unblock(move || disk.read(older, READ_BYTES)).await?;
            if !entries.is_empty() {
                return Ok(entries);
            }
        }
    }

    /// A restart replays much of the log, which need not all be in memory.
    fn stream(&self, range: Range<u64>) -> impl Stream<Item = io::Result<Entry>> + Send {
        let pieces = stream::try_unfold(range, move |range| async move {
            let entries = self.read(range.clone()).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..range.end);
            io::Result::Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), rest)))
        });
        pieces.try_flatten()
    }
}

fn bounds(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(first) => *first,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.stream(bounds(&range)).try_collect().await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end).await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.stream(bounds(&range))
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.tail().vote)
    }
}

/// What is committed is not stored. A restarted node serves nothing until a leader's own entry has
/// been applied, and with it all before.
impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        Ok(self.tail().state())
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.tail().vote = Some(*vote);
        self.write(Change::Vote(*vote)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = Vec::from_iter(entries);
        self.tail().append(&entries);
        self.writer.submit(Change::Append(entries), || flushed.io_completed(Ok(())));
        Ok(())
    }

    /// Synced, or a later snapshot could reach the disk beside entries that contradict it.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = self.tail().truncate_after(last);
        self.write(from.map_or(Change::Nothing, Change::TruncateFrom)).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.tail().purge(upto);
        self.writer.submit(Change::Purge(upto), || {});
        Ok(())
    }
}
