//! This node's copy of the machine: applying entries to it, and taking and installing snapshots.
//!
//! Work on it is done on another thread unless it is sure to be brief, so that neither a long scan nor a mass expiry delays a heartbeat.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use tokio::sync::{Notify, OwnedRwLockReadGuard, RwLock, oneshot};
use tuplespace_core::engine::Time;

use crate::machine::{Freezing, Input, Machine, Snapshot, Stats};
use crate::raft_types::{
    Applied, Entry, LogId, Payload, Progress, Proposal, StoredMembership, Types, size_of_payload,
};
use crate::storage::{Folder, damaged, in_file, sealed, snapshots};
use crate::threads::{lock, unblock};

/// About the most that is applied before the machine is free for others.
const TURN_BYTES: u64 = 1 << 20;

/// On a small machine, requests of less than this weight take less time than changing threads.
const LIGHT: u64 = 64 << 10;

type Stored = openraft::type_config::alias::SnapshotOf<Types, File>;

/// What the leader does to its machine in place of decoding a batch, so that it can answer its clients.
pub(crate) type Work = Box<dyn FnOnce(&mut Machine) + Send>;

#[derive(Clone)]
pub(crate) struct Replica(Arc<Shared>);

struct Shared {
    folder: Arc<Folder>,
    /// Fair, so that a copy and the log take turns.
    state: Arc<tokio::sync::Mutex<State>>,
    /// A copy holds it for reading, so that no other machine is installed under it.
    copying: Arc<RwLock<()>>,
    /// The leader's batch in flight, by its nonce.
    proposed: Mutex<Option<(u64, Work)>>,
    audits: Mutex<HashMap<u64, oneshot::Sender<Frozen>>>,
    snapshot_after: u64,
    snapshot_is_due: Notify,
}

struct State {
    machine: Machine,
    progress: Progress,
    /// The sizes of the last snapshot, and of the entries since.
    snapshot_bytes: u64,
    log_bytes: u64,
}

/// The replica at one entry, while it moves on.
pub(crate) struct Frozen {
    pub progress: Progress,
    freezing: Freezing,
    replica: Replica,
    copying: OwnedRwLockReadGuard<()>,
}

impl Frozen {
    /// Gives `work` the snapshot. It blocks, and holds the replica up for a slice at a time.
    pub(crate) fn with<T>(mut self, work: impl FnOnce(&Progress, Snapshot) -> T) -> T {
        while !self.freezing.advance(&mut self.replica.0.state.blocking_lock().machine) {}
        drop(self.copying);
        work(&self.progress, self.freezing.finish())
    }
}

impl Replica {
    /// Starts from the folder's snapshot, if it has one.
    pub(crate) fn open(folder: Arc<Folder>, snapshot_after: u64) -> io::Result<Self> {
        let progress = Progress::default();
        let mut state =
            State { machine: Machine::default(), progress, snapshot_bytes: 0, log_bytes: 0 };
        let path = folder.snapshot_path();
        if let Some(file) = snapshots::open(&path)? {
            state.load(&folder, &file).map_err(in_file(&path))?;
        }
        Ok(Self(Arc::new(Shared {
            folder,
            state: Arc::new(state.into()),
            copying: Arc::default(),
            proposed: Mutex::default(),
            audits: Mutex::default(),
            snapshot_after,
            snapshot_is_due: Notify::new(),
        })))
    }

    async fn with<T: Send + 'static>(
        &self,
        weight: u64,
        work: impl FnOnce(&Self, &mut State) -> T + Send + 'static,
    ) -> T {
        let (this, mut state) = (self.clone(), Arc::clone(&self.0.state).lock_owned().await);
        if weight < LIGHT && state.machine.is_small() {
            return work(&this, &mut state);
        }
        unblock(move || work(&this, &mut state)).await
    }

    /// When the batch with this nonce is applied, the work will stand in for its inputs.
    pub(super) fn expect_batch(&self, batch: Option<(u64, Work)>) {
        *lock(&self.0.proposed) = batch;
    }

    /// The replica at the audit with this number, if that is yet to be applied.
    pub(super) fn expect_audit(&self, number: u64) -> oneshot::Receiver<Frozen> {
        let ((sender, receiver), mut audits) = (oneshot::channel(), lock(&self.0.audits));
        audits.retain(|_, sender| !sender.is_closed());
        audits.insert(number, sender);
        receiver
    }

    pub(super) async fn read(&self, weight: u64, answer: Work) {
        self.with(weight, |_, state| answer(&mut state.machine)).await;
    }

    pub(super) async fn stats(&self) -> Stats {
        self.with(0, |_, state| state.machine.stats()).await
    }

    pub(crate) async fn freeze(&self) -> Frozen {
        let copying = Arc::clone(&self.0.copying).read_owned().await;
        self.with(u64::MAX, |this, state| this.freeze_now(state, copying)).await
    }

    fn freeze_now(&self, state: &mut State, copying: OwnedRwLockReadGuard<()>) -> Frozen {
        let (progress, freezing) = (state.progress.clone(), state.machine.freeze());
        Frozen { progress, freezing, replica: self.clone(), copying }
    }

    /// Waits until there is enough log to be worth a snapshot, and returns the last entry's index.
    pub(super) async fn snapshot_is_due(&self) -> Option<u64> {
        loop {
            self.0.snapshot_is_due.notified().await;
            let state = self.0.state.lock().await;
            if self.has_much_log(&state) {
                return state.progress.last_log_id.map(|last| last.index);
            }
        }
    }

    fn has_much_log(&self, state: &State) -> bool {
        state.log_bytes > self.0.snapshot_after.max(state.snapshot_bytes / 2)
    }

    fn apply_entry(
        &self,
        state: &mut State,
        Entry { log_id, payload }: Entry,
    ) -> io::Result<Applied> {
        state.progress.last_log_id = Some(log_id);
        state.log_bytes += size_of_payload(&payload);
        if self.has_much_log(state) {
            self.0.snapshot_is_due.notify_one();
        }
        match payload {
            Payload::Blank => {}
            Payload::Membership(members) => {
                state.progress.last_membership = StoredMembership::new(Some(log_id), members);
            }
            Payload::Normal(Proposal::Audit(number)) => {
                let auditor = lock(&self.0.audits).remove(&number);
                if let (Some(auditor), Ok(copying)) =
                    (auditor, Arc::clone(&self.0.copying).try_read_owned())
                {
                    _ = auditor.send(self.freeze_now(state, copying));
                }
            }
            Payload::Normal(Proposal::Batch { nonce, time, inputs, .. }) => {
                let own = lock(&self.0.proposed).take_if(|(own, _)| *own == nonce);
                match own {
                    Some((_, apply)) => apply(&mut state.machine),
                    None => {
                        let inputs = Input::decode_all(&inputs).map_err(damaged)?;
                        state.machine.replay(Time(time), inputs);
                    }
                }
                let times = state.machine.times();
                return Ok(Applied(times.now.0, times.next_deadline.0));
            }
        }
        Ok(Applied::default())
    }
}

impl State {
    fn load(&mut self, folder: &Folder, file: &File) -> io::Result<()> {
        // First, so that the two machines are never in memory together.
        self.machine = Machine::default();
        let (progress, snapshot) = snapshots::read(folder, file)?;
        (self.machine, self.progress) = (snapshot.thaw(), progress);
        (self.snapshot_bytes, self.log_bytes) = (file.metadata()?.len(), 0);
        Ok(())
    }
}

impl RaftStateMachine<Types> for Replica {
    type SnapshotData = File;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let Progress { last_log_id, last_membership } = self.0.state.lock().await.progress.clone();
        Ok((last_log_id, last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        loop {
            let (mut turn, mut bytes) = (Vec::new(), 0);
            while bytes < TURN_BYTES
                && let Some((entry, responder)) = entries.try_next().await?
            {
                bytes += size_of_payload(&entry.payload);
                turn.push((entry, responder));
            }
            let weights = turn.iter().map(|(entry, _)| match entry.payload {
                Payload::Normal(Proposal::Batch { weight, .. }) => weight,
                _ => LIGHT,
            });
            self.with(weights.fold(bytes, u64::saturating_add), |this, state| {
                turn.into_iter().try_for_each(|(entry, responder)| {
                    let applied = this.apply_entry(state, entry)?;
                    if let Some(responder) = responder {
                        responder.send(applied);
                    }
                    io::Result::Ok(())
                })
            })
            .await?;
            if bytes < TURN_BYTES {
                return Ok(());
            }
        }
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let frozen = self.freeze().await;
        self.0.state.lock().await.log_bytes = 0;
        Builder(Some((frozen, Arc::clone(&self.0.copying).read_owned().await)))
    }

    async fn install_snapshot(&mut self, _: &Progress, mut file: File) -> io::Result<()> {
        let _no_copies = Arc::clone(&self.0.copying).write_owned().await;
        self.with(u64::MAX, move |this, state| {
            state.load(&this.0.folder, &file)?;
            file.rewind()?;
            sealed::replace(&this.0.folder.snapshot_path(), |own| {
                io::copy(&mut file, own).map(drop)
            })?;
            tracing::info!(bytes = state.snapshot_bytes, "caught up by a snapshot");
            Ok(())
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Stored>> {
        let Some(file) = snapshots::open(&self.0.folder.snapshot_path())? else { return Ok(None) };
        Ok(Some(Stored { meta: snapshots::peek(&self.0.folder, &file)?, snapshot: file }))
    }
}

/// Its guard lasts until the file is in place, so that it cannot replace a later one.
pub(crate) struct Builder(Option<(Frozen, OwnedRwLockReadGuard<()>)>);

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = File;

    async fn build_snapshot(&mut self) -> io::Result<Stored> {
        let (frozen, _guard) = self.0.take().ok_or(io::Error::other("it has been built"))?;
        let (mut replica, began) = (frozen.replica.clone(), Instant::now());
        let folder = Arc::clone(&replica.0.folder);
        let write = move |progress: &Progress, snapshot: Snapshot| {
            io::Result::Ok((snapshot.tuples(), snapshots::write(&folder, progress, snapshot)?))
        };
        let (tuples, bytes) = unblock(|| frozen.with(write)).await?;
        tracing::info!(tuples, bytes, took = ?began.elapsed(), "wrote a snapshot");
        replica.0.state.lock().await.snapshot_bytes = bytes;
        replica.get_current_snapshot().await?.ok_or(io::Error::other("the snapshot has vanished"))
    }
}
