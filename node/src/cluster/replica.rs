//! This node's copy of the machine: applying entries to it, and taking and installing snapshots.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use tokio::sync::{Notify, OwnedRwLockReadGuard, RwLock, oneshot};
use tuplespace_core::engine::Time;
use tuplespace_core::wire::Reader;

use crate::machine::{Freezing, Input, Machine, Ownership, SharedMachine, Snapshot, Submission};
use crate::memory::Use;
use crate::raft_types::{
    Applied, Entry, LogId, Payload, Progress, Proposal, StoredMembership, Types, size_of_payload,
};
use crate::storage::{Folder, chunk_bytes, damaged, in_file, sealed, snapshots};
use crate::threads::{lock, unblock};

/// About the most that is decoded at a stretch on the thread that runs the network.
const QUICK_BYTES: u64 = 64 << 10;

/// Each chunk of the log has a file open. With so many since the last snapshot, the next is due.
const MAX_CHUNKS: u64 = 100;

type Stored = openraft::type_config::alias::SnapshotOf<Types, File>;

#[derive(Clone)]
pub(crate) struct Replica(Arc<Shared>);

struct Shared {
    folder: Arc<Folder>,
    machine: Arc<SharedMachine>,
    /// Held while an entry is applied, so that a snapshot is of the instant between two.
    state: tokio::sync::Mutex<State>,
    /// A copy holds it for reading, so that no other machine is installed under it.
    copying: Arc<RwLock<()>>,
    /// The leader's batch in flight, by its nonce.
    proposed: Mutex<Option<(u64, Vec<Submission>)>>,
    audits: Mutex<HashMap<u64, oneshot::Sender<Frozen>>>,
    snapshot_after: u64,
    snapshot_is_due: Notify,
}

#[derive(Default)]
struct State {
    progress: Progress,
    /// The sizes of the last snapshot, and of the entries since.
    snapshot_bytes: u64,
    log_bytes: u64,
}

pub(super) struct Sizes {
    /// The index of the last entry that has been applied.
    pub applied: Option<u64>,
    /// In bytes: the last snapshot, the entries since, and the memory that the spaces' tuples take.
    pub snapshot: u64,
    pub log: u64,
    pub spaces: u64,
}

/// The replica at one entry, while it moves on.
pub(crate) struct Frozen {
    pub progress: Progress,
    freezing: Freezing,
    copying: OwnedRwLockReadGuard<()>,
}

impl Frozen {
    /// With the fence floor.
    pub(super) fn ownership(&self) -> (Ownership, u64) {
        self.freezing.ownership()
    }

    /// Gives `work` the snapshot, on a thread where it may block.
    pub(crate) async fn with<T: Send + 'static>(
        self,
        work: impl FnOnce(&Progress, Snapshot) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let Self { progress, freezing, copying } = self;
        let copied = freezing.copied().await.ok_or(io::Error::other("the node is stopping"))?;
        drop(copying);
        unblock(move || work(&progress, copied.finish())).await
    }
}

impl Replica {
    /// Starts `machine` from the folder's snapshot, if it has one.
    pub(crate) fn open(
        folder: Arc<Folder>,
        machine: Arc<SharedMachine>,
        snapshot_after: u64,
    ) -> io::Result<Self> {
        let path = folder.snapshot_path();
        let state = match snapshots::open(&path)? {
            Some(file) => load(&machine, &folder, &file).map_err(in_file(&path))?,
            None => State::default(),
        };
        Ok(Self(Arc::new(Shared {
            folder,
            machine,
            state: state.into(),
            copying: Arc::default(),
            proposed: Mutex::default(),
            audits: Mutex::default(),
            snapshot_after,
            snapshot_is_due: Notify::new(),
        })))
    }

    pub(super) fn machine(&self) -> &SharedMachine {
        &self.0.machine
    }

    /// When the entry with this nonce is applied, these will stand in for its inputs. They change
    /// the machine alike, and answer the leader's clients too.
    pub(super) fn expect_batch(&self, batch: Option<(u64, Vec<Submission>)>) {
        *lock(&self.0.proposed) = batch;
    }

    /// The replica at the audit with this number, if that is yet to be applied.
    pub(super) fn expect_audit(&self, number: u64) -> oneshot::Receiver<Frozen> {
        let ((sender, receiver), mut audits) = (oneshot::channel(), lock(&self.0.audits));
        audits.retain(|_, sender| !sender.is_closed());
        audits.insert(number, sender);
        receiver
    }

    pub(crate) async fn freeze(&self) -> Frozen {
        let copying = Arc::clone(&self.0.copying).read_owned().await;
        self.freeze_now(&*self.0.state.lock().await, copying)
    }

    fn freeze_now(&self, state: &State, copying: OwnedRwLockReadGuard<()>) -> Frozen {
        Frozen { progress: state.progress.clone(), freezing: self.0.machine.freeze(), copying }
    }

    /// Waits until there is enough log to be worth a snapshot. Cancel safe.
    pub(super) async fn until_much_log(&self) {
        while !self.has_much_log(&*self.0.state.lock().await) {
            self.0.snapshot_is_due.notified().await;
        }
    }

    fn has_much_log(&self, state: &State) -> bool {
        let after = self.0.snapshot_after;
        state.log_bytes > after.max((state.snapshot_bytes / 2).min(MAX_CHUNKS * chunk_bytes(after)))
    }

    /// Never from the middle of installing a snapshot.
    pub(super) async fn sizes(&self) -> Sizes {
        let (state, memory) = (self.0.state.lock().await, &self.0.machine.memory);
        Sizes {
            applied: state.progress.last_log_id.map(|last| last.index),
            snapshot: state.snapshot_bytes,
            log: state.log_bytes,
            spaces: [Use::Tuples, Use::Taken, Use::Lingering]
                .map(|what| memory.of(what))
                .iter()
                .sum(),
        }
    }

    async fn apply_entry(&self, Entry { log_id, payload }: Entry) -> io::Result<Applied> {
        let mut state = self.0.state.lock().await;
        state.progress.last_log_id = Some(log_id);
        state.log_bytes += size_of_payload(&payload);
        if self.has_much_log(&state) {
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
                    _ = auditor.send(self.freeze_now(&state, copying));
                }
            }
            Payload::Normal(Proposal::Batch { nonce, time, inputs, .. }) => {
                let own = lock(&self.0.proposed).take_if(|(own, _)| *own == nonce);
                let batch = match own {
                    Some((_, batch)) => batch,
                    None => self.decode(inputs).await?,
                };
                let now = self.0.machine.apply(Some(Time(time)), batch).await;
                if self.0.folder.format() < self.0.machine.format() {
                    let shared = Arc::clone(&self.0);
                    unblock(move || note_format(&shared.machine, &shared.folder)).await?;
                }
                return Ok(Applied(now.0));
            }
        }
        Ok(Applied::default())
    }

    /// Another leader's batch.
    async fn decode(&self, inputs: Bytes) -> io::Result<Vec<Submission>> {
        let machine = Arc::clone(&self.0.machine);
        machine.has_room().await;
        let is_short = inputs.len() as u64 <= QUICK_BYTES;
        let quick =
            is_short.then(|| Input::decode_all(Reader::stored(&inputs, &machine.regexes).quick()));
        let is_whole = |input: &Input| !matches!(input, Input::Assembly(_) | Input::Change(_));
        let decoded = match quick {
            Some(Ok(decoded)) if decoded.iter().all(is_whole) => Ok(decoded),
            _ => {
                let decode = move || {
                    let mut decoded = Input::decode_all(Reader::stored(&inputs, &machine.regexes))?;
                    machine.decode_parts(&mut decoded).map(|()| decoded)
                };
                unblock(decode).await
            }
        };
        Ok(decoded.map_err(damaged)?.into_iter().map(Submission::Input).collect())
    }
}

fn load(machine: &SharedMachine, folder: &Folder, file: &File) -> io::Result<State> {
    // First, so that the two machines are never in memory together.
    drop(machine.replace(Machine::new(Arc::clone(&machine.memory))));
    let (progress, snapshot) = snapshots::read(folder, file, &machine.regexes)?;
    machine.replace(snapshot.thaw(&machine.memory));
    note_format(machine, folder)?;
    Ok(State { progress, snapshot_bytes: file.metadata()?.len(), log_bytes: 0 })
}

/// From here on a release that lacks the machine's format refuses the folder.
fn note_format(machine: &SharedMachine, folder: &Folder) -> io::Result<()> {
    let format = machine.format();
    if folder.format() < format {
        folder.relabel_now(|label| label.format = format)?;
        tracing::info!("the cluster now uses format {format}");
    }
    Ok(())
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
        let mut bytes = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            if bytes > QUICK_BYTES {
                bytes = 0;
                tokio::task::yield_now().await;
            }
            bytes += size_of_payload(&entry.payload);
            let applied = self.apply_entry(entry).await?;
            if let Some(responder) = responder {
                responder.send(applied);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let frozen = self.freeze().await;
        self.0.state.lock().await.log_bytes = 0;
        Builder(self.clone(), Some((frozen, Arc::clone(&self.0.copying).read_owned().await)))
    }

    async fn install_snapshot(&mut self, _: &Progress, mut file: File) -> io::Result<()> {
        let _no_copies = Arc::clone(&self.0.copying).write_owned().await;
        let (mut state, shared) = (self.0.state.lock().await, Arc::clone(&self.0));
        let install = move || {
            let state = load(&shared.machine, &shared.folder, &file)?;
            file.rewind()?;
            sealed::replace(&shared.folder.snapshot_path(), |own| {
                io::copy(&mut file, own).map(drop)
            })?;
            io::Result::Ok(state)
        };
        *state = unblock(install).await?;
        tracing::info!(bytes = state.snapshot_bytes, "caught up by a snapshot");
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Stored>> {
        let folder = Arc::clone(&self.0.folder);
        let open = move || {
            let Some(file) = snapshots::open(&folder.snapshot_path())? else { return Ok(None) };
            Ok(Some(Stored { meta: snapshots::peek(&folder, &file)?, snapshot: file }))
        };
        unblock(open).await
    }
}

/// Its guard lasts until the file is in place, so that it cannot replace a later one.
pub(crate) struct Builder(Replica, Option<(Frozen, OwnedRwLockReadGuard<()>)>);

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = File;

    async fn build_snapshot(&mut self) -> io::Result<Stored> {
        let (frozen, _guard) = self.1.take().ok_or(io::Error::other("it has been built"))?;
        let (mut replica, began) = (self.0.clone(), Instant::now());
        let folder = Arc::clone(&replica.0.folder);
        let write = move |progress: &Progress, snapshot: Snapshot| {
            io::Result::Ok((snapshot.tuples(), snapshots::write(&folder, progress, snapshot)?))
        };
        let (tuples, bytes) = frozen.with(write).await?;
        tracing::info!(tuples, bytes, took = ?began.elapsed(), "wrote a snapshot");
        replica.0.state.lock().await.snapshot_bytes = bytes;
        replica.get_current_snapshot().await?.ok_or(io::Error::other("the snapshot has vanished"))
    }
}
