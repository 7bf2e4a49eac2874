//! The thread that writes the log.
//!
//! One sync is on its way at a time, and all that is submitted meanwhile shares the next. So a slow
//! disk delays each entry by two syncs at most, however many there are.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, iter};

use raft_log::RaftLog;
use raft_log::api::raft_log_writer::RaftLogWriter;
use raft_log::codeq::Span;
use tokio::sync::{Notify, watch};

use super::records::{Field, Records, Synced};
use super::tail::{Tail, first_bytes};
use super::watermark::Watermark;
use crate::planted::Bug;
use crate::raft_types::{Entry, LogId, Vote, size_of_payload};
use crate::storage::in_file;
use crate::threads::lock;

/// A leader can commit without its own disk, and must not leave that further behind than this.
const MAX_BACKLOG: u64 = 16 << 20;

pub(super) enum Change {
    Append(Vec<Entry>),
    Vote(Vote),
    TruncateFrom(u64),
    Purge(LogId),
    Nothing,
}

type Submitted = (Change, Box<dyn FnOnce() + Send>);

/// Dropping it waits for what has been submitted.
pub(super) struct Writer {
    pub disk: Arc<Disk>,
    pub health: Arc<DiskHealth>,
    thread: Option<(mpsc::Sender<Submitted>, JoinHandle<()>)>,
}

/// What only threads that may block can use.
pub(super) struct Disk {
    log: RwLock<RaftLog<Records>>,
    path: PathBuf,
}

/// How the log's disk is doing.
#[derive(Default)]
pub(crate) struct DiskHealth {
    /// When the write that is on its way began, and how long the one before took.
    writes: Mutex<(Option<Instant>, Duration)>,
    backlog: AtomicU64,
    has_written: Notify,
    failure: watch::Sender<Option<(io::ErrorKind, String)>>,
}

impl Change {
    fn entries(&self) -> &[Entry] {
        if let Self::Append(entries) = self { entries } else { &[] }
    }

    fn bytes(&self) -> u64 {
        self.entries().iter().map(|entry| size_of_payload(&entry.payload)).sum()
    }

    /// Returns where the log then ends, if it has changed.
    fn apply(self, log: &mut RaftLog<Records>) -> io::Result<Option<u64>> {
        let last_record = match self {
            Self::Append(entries) => log.append(
                entries.into_iter().map(|entry| (Field(entry.log_id), Field(entry.payload))),
            ),
            Self::Vote(vote) => log.save_vote(Field(vote)),
            Self::TruncateFrom(index) => log.truncate(index),
            Self::Purge(upto) => log.purge(Field(upto)),
            Self::Nothing => return Ok(None),
        };
        Ok(Some(last_record?.end().0))
    }
}

impl Writer {
    pub(super) fn start(
        log: RaftLog<Records>,
        path: &Path,
        watermark: Watermark,
        tail: Arc<Mutex<Tail>>,
    ) -> io::Result<Self> {
        let disk = Arc::new(Disk { log: RwLock::new(log), path: path.into() });
        let (health, (queue, queued)) = (Arc::<DiskHealth>::default(), mpsc::channel());
        let (own_disk, own_health) = (Arc::clone(&disk), Arc::clone(&health));
        let run = move || {
            if let Err(error) = own_disk.write_all(&queued, watermark, &tail, &own_health) {
                own_health.failure.send_replace(Some((error.kind(), error.to_string())));
            }
        };
        let thread = thread::Builder::new().name("tuplespace-log".into()).spawn(run)?;
        Ok(Self { disk, health, thread: Some((queue, thread)) })
    }

    /// Calls `then` once the change is on disk, or never if the disk [fails](DiskHealth::failed).
    pub(super) fn submit(&self, change: Change, then: impl FnOnce() + Send + 'static) {
        self.health.backlog.fetch_add(change.bytes(), SeqCst);
        if let Some((queue, _)) = &self.thread {
            _ = queue.send((change, Box::new(then)));
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Some((queue, thread)) = self.thread.take() {
            drop(queue);
            _ = thread.join();
        }
    }
}

impl Disk {
    fn log(&self) -> RwLockReadGuard<'_, RaftLog<Records>> {
        self.log.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn read(&self, range: Range<u64>, enough: u64) -> io::Result<Vec<Entry>> {
        let log = self.log();
        let entries = log
            .read(range.start, range.end)
            .map(|record| record.map(|(Field(log_id), Field(payload))| Entry { log_id, payload }));
        first_bytes(entries, enough).map_err(in_file(&self.path))
    }

    fn write_all(
        &self,
        queued: &mpsc::Receiver<Submitted>,
        mut watermark: Watermark,
        tail: &Mutex<Tail>,
        health: &DiskHealth,
    ) -> io::Result<()> {
        let more = if Bug::SyncsEachEntry.is_planted() { 0 } else { usize::MAX };
        while let Ok(first) = queued.recv() {
            let (changes, waiting): (Vec<_>, _) =
                iter::once(first).chain(queued.try_iter().take(more)).collect();
            let entries = changes.iter().map(|change| change.entries().len()).sum();
            let (bytes, began) = (changes.iter().map(Change::bytes).sum(), Instant::now());
            lock(&health.writes).0 = Some(began);
            let end = self.write(changes, Synced(waiting)).map_err(in_file(&self.path))?;
            end.map_or(Ok(()), |end| watermark.raise(end))?;
            *lock(&health.writes) = (None, began.elapsed());
            lock(tail).synced(entries);
            health.backlog.fetch_sub(bytes, SeqCst);
            health.has_written.notify_waiters();
        }
        Ok(())
    }

    /// Returns once the changes are on disk, with where the log then ends.
    fn write(&self, changes: Vec<Change>, synced: Synced) -> io::Result<Option<u64>> {
        let (mut log, mut end) = (self.log.write().unwrap_or_else(PoisonError::into_inner), None);
        let changed = changes.into_iter().try_for_each(|change| {
            end = change.apply(&mut log)?.or(end);
            Ok(())
        });
        let sent = changed.and_then(|()| log.flush(true, Some(synced)));
        drop(log);
        // If raft-log's own thread has failed, only this tells why.
        self.log().wait_worker_idle().and(sent).map(|()| end)
    }
}

impl DiskHealth {
    /// How long the write that is on its way has taken.
    pub(crate) fn stall(&self) -> Duration {
        lock(&self.writes).0.map_or(Duration::ZERO, |began| began.elapsed())
    }

    /// How long the last write took, with its sync.
    pub(crate) fn write_time(&self) -> Duration {
        lock(&self.writes).1
    }

    /// Whether so much is unwritten that a leader must wait.
    pub(crate) fn is_full(&self) -> bool {
        self.backlog.load(SeqCst) > MAX_BACKLOG
    }

    /// Waits while it [is full](Self::is_full). Cancel safe.
    pub(crate) async fn has_room(&self) {
        loop {
            let has_written = self.has_written.notified();
            if !self.is_full() {
                return;
            }
            has_written.await;
        }
    }

    /// Waits until a write has failed, after which there are no more. Cancel safe.
    pub(crate) async fn failed(&self) -> io::Error {
        let mut failure = self.failure.subscribe();
        let failure = failure.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        let (kind, cause) = failure.unwrap_or((io::ErrorKind::Other, "the log is closed".into()));
        io::Error::new(kind, cause)
    }
}
