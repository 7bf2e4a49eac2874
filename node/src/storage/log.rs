//! The Raft log and vote, kept by raft-log.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::{Bound, RangeBounds};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures_util::{Stream, StreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use raft_log::api::raft_log_writer::RaftLogWriter;
use raft_log::{Config, Dump, DumpApi, RaftLog, codeq};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::{Folder, codec, damaged, in_file, sealed};
use crate::raft_types::{Entry, LogId, Payload, Types, Vote, size_of_payload};

/// About the most that is read, and so sent to a follower, at a time.
const READ_BYTES: u64 = 1 << 20;

/// Space is freed by whole chunks.
const CHUNK_BYTES: (u64, u64) = (16 << 10, 8 << 20);
const CHUNK_RECORDS: usize = 1 << 16;

#[derive(Clone)]
pub(crate) struct LogStore {
    log: Arc<Mutex<RaftLog<Records>>>,
    path: Arc<Path>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Records;

impl raft_log::Types for Records {
    type LogId = Field<LogId>;
    type LogPayload = Field<Payload>;
    type Vote = Field<Vote>;
    type Callback = Synced;
    type UserData = Field<()>;

    fn log_index(log_id: &Self::LogId) -> u64 {
        log_id.0.index
    }

    fn payload_size(payload: &Self::LogPayload) -> u64 {
        size_of_payload(&payload.0)
    }
}

/// A value after its length, and that length inverted. raft-log cuts off a record that runs past the
/// end of the file, so a damaged length would otherwise pass for a torn write.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Field<T>(T);

impl<T: Serialize> codeq::Encode for Field<T> {
    fn encode<W: Write>(&self, mut out: W) -> io::Result<usize> {
        let frame = codec::frame(&self.0);
        out.write_all(&[!frame[0], !frame[1], !frame[2], !frame[3]])?;
        out.write_all(&frame)?;
        Ok(4 + frame.len())
    }
}

impl<T: DeserializeOwned> codeq::Decode for Field<T> {
    fn decode<R: Read>(mut input: R) -> io::Result<Self> {
        let (mut lengths, mut bytes) = ([[0; 4]; 2], Vec::new());
        input.read_exact(lengths.as_flattened_mut())?;
        let [inverted, len] = lengths.map(u32::from_le_bytes);
        if inverted != !len {
            return Err(damaged("a bad length"));
        }
        if input.take(len.into()).read_to_end(&mut bytes)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        codec::decode::<_, { codec::LARGE }>(&bytes).map(Self)
    }
}

struct Synced(Box<dyn FnOnce(io::Result<()>) + Send>);

impl raft_log::Callback for Synced {
    fn send(self, result: io::Result<()>) {
        self.0(result);
    }
}

impl LogStore {
    /// Heals a torn last write, and refuses any other damage.
    pub(crate) fn open(folder: &Folder, snapshot_after: u64) -> io::Result<Self> {
        let path = folder.log_path();
        if !path.exists() {
            fs::create_dir(&path)
                .and_then(|()| sealed::sync_entry(&path))
                .map_err(in_file(&path))?;
        }
        let chunk_bytes = (snapshot_after / 2).clamp(CHUNK_BYTES.0, CHUNK_BYTES.1) as usize;
        let mut config = Config::new(path.to_string_lossy());
        config.wal.chunk_max_size = Some(chunk_bytes);
        config.wal.chunk_max_records = Some(CHUNK_RECORDS);
        config.wal.read_buffer_size = Some(256 << 10);
        // The sequencer has grouped the writes already.
        config.wal.flush_batch_wait = Some(Duration::ZERO);
        // A full queue would block the node's thread. Raft bounds what is on its way.
        config.wal.flush_queue_max_bytes = Some(codec::LARGE);
        // Only what is in a closed chunk can be read back, so the open one must fit.
        config.log_cache_capacity = Some(3 * CHUNK_BYTES.1 as usize + CHUNK_RECORDS * 128);
        config.log_cache_max_items = Some(2 * CHUNK_RECORDS);
        let config = Arc::new(config);
        let open = || RaftLog::open(Arc::clone(&config));
        let log = open().or_else(|error| if cut_zeros(&path)? { open() } else { Err(error) });
        let log =
            log.map_err(|error| in_file(&damaged_chunk(&config).unwrap_or(path.clone()))(error))?;
        Ok(Self { log: Arc::new(Mutex::new(log)), path: path.into() })
    }

    /// Whether the folder has a log with anything in it, if only the mark of an empty one.
    pub(crate) fn exists_in(folder: &Folder) -> bool {
        let chunks = chunks(&folder.log_path()).unwrap_or_default();
        chunks.iter().any(|chunk| chunk.metadata().is_ok_and(|chunk| chunk.len() > 0))
    }

    fn log(&self) -> MutexGuard<'_, RaftLog<Records>> {
        crate::threads::lock(&self.log)
    }

    /// Makes a change, and waits until it and all before it are on disk.
    async fn write<T>(
        &self,
        change: impl FnOnce(&mut RaftLog<Records>) -> io::Result<T>,
    ) -> io::Result<()> {
        let (done, synced) = oneshot::channel();
        self.start_writing(change, |result| _ = done.send(result))?;
        synced.await.map_err(io::Error::other)?
    }

    fn start_writing<T>(
        &self,
        change: impl FnOnce(&mut RaftLog<Records>) -> io::Result<T>,
        then: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let (mut log, path) = (self.log(), Arc::clone(&self.path));
        let synced = Synced(Box::new(move |result| then(result.map_err(in_file(&path)))));
        change(&mut log).and_then(|_| log.flush(true, Some(synced))).map_err(in_file(&self.path))
    }

    /// What a killed process wrote may be only in the system's memory, yet will be taken for stored.
    pub(crate) async fn sync(&self) -> io::Result<()> {
        self.write(|_| Ok(())).await
    }

    /// The entries in `range`, or as many of the first as come to `enough` bytes.
    fn read(&self, range: impl RangeBounds<u64>, enough: u64) -> io::Result<Vec<Entry>> {
        let ((start, end), mut bytes) = (bounds(&range), 0);
        let (log, mut entries) = (self.log(), Vec::new());
        for record in log.read(start, end) {
            let (Field(log_id), Field(payload)) = record.map_err(in_file(&self.path))?;
            bytes += size_of_payload(&payload);
            entries.push(Entry { log_id, payload });
            if bytes >= enough {
                break;
            }
        }
        Ok(entries)
    }
}

fn bounds(range: &impl RangeBounds<u64>) -> (u64, u64) {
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
    (start, end.max(start))
}

/// Oldest first.
fn chunks(log: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(log)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|ending| ending == "wal"));
    paths.sort();
    Ok(paths)
}

/// Some file systems show the unwritten end of a torn write as zeros. They are taken for that only
/// if they cover a whole checksum, which no flipped bit can bring about.
fn cut_zeros(log: &Path) -> io::Result<bool> {
    let Some(last) = chunks(log)?.pop() else { return Ok(false) };
    let bytes = fs::read(&last)?;
    let zeros = bytes.iter().rev().take_while(|byte| **byte == 0).count();
    if zeros >= 8 {
        File::options().write(true).open(last)?.set_len((bytes.len() - zeros) as u64)?;
    }
    Ok(zeros >= 8)
}

fn damaged_chunk(config: &Arc<Config>) -> Option<PathBuf> {
    let mut found = None;
    _ = Dump::<Records>::new(Arc::clone(config)).ok()?.write_with(|chunk, _, record| {
        record.map(drop).inspect_err(|_| found = Some(config.wal.chunk_path(chunk).into()))
    });
    found
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(range, u64::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, READ_BYTES)
    }

    /// A restart replays much of the log, which need not all be in memory.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (mut start, end) = bounds(&range);
        let pieces = std::iter::from_fn(move || match self.read(start..end, READ_BYTES) {
            Ok(entries) => {
                start = entries.last()?.log_id.index + 1;
                Some(Vec::from_iter(entries.into_iter().map(Ok)))
            }
            Err(error) => {
                start = end;
                Some(vec![Err(error)])
            }
        });
        stream::iter(pieces.flatten()).fuse()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.log().log_state().vote().map(|vote| vote.0))
    }
}

/// What is committed is not stored. A restarted node serves nothing until a leader's own entry has
/// been applied, and with it all before.
impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = self.log();
        let [purged, last] = [log.log_state().purged(), log.log_state().last()];
        Ok(LogState { last_purged_log_id: purged.map(|id| id.0), last_log_id: last.map(|id| id.0) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(|log| log.save_vote(Field(*vote))).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let records = entries.into_iter().map(|entry| (Field(entry.log_id), Field(entry.payload)));
        self.start_writing(|log| log.append(records), |result| flushed.io_completed(result))
    }

    /// Synced, or a later snapshot could reach the disk beside entries that contradict it.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.write(|log| {
            let state = log.log_state();
            let next = |id: Option<&Field<LogId>>| id.map_or(0, |id| id.0.index + 1);
            let from = next(last.map(Field).as_ref()).max(next(state.purged()));
            if from < next(state.last()) { log.truncate(from).map(drop) } else { Ok(()) }
        })
        .await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.start_writing(|log| log.purge(Field(upto)), |_| {})
    }
}
