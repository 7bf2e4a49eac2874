//! Making a backup, from a cluster or from a stopped node's folder, and a new folder from a backup.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs::File;
use std::future::ready;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{RaftLogReader, StoredMembership};
use tempfile::TempDir;
use tuplespace::{Error, Result, Wait};
use tuplespace_quic::random;

use super::{Admin, PATIENCE, in_memory};
use crate::cluster::messages::{Order, Receiver};
use crate::cluster::{Replica, check_snapshot, folder_error};
use crate::machine::{SharedMachine, Snapshot};
use crate::memory::Memory;
use crate::raft_types::{LogId, Member, Membership, Progress, Vote};
use crate::storage::sealed::{self, BACKUP, Draft};
use crate::storage::snapshots::{self, Origin};
use crate::storage::{Folder, Label, LogStore, damaged, in_file};

/// Only an earlier backup is replaced, so that a slip of the hand costs no other file.
fn check_replaceable(path: &Path) -> io::Result<()> {
    match path.metadata() {
        Ok(old) if !old.is_file() || old.len() > 0 && !BACKUP.is_marked(&File::open(path)?) => {
            Err(damaged(format!("{path:?} exists, and is not a backup")))
        }
        _ => Ok(()),
    }
}

/// Where a backup comes from, in words. Of two from one cluster, the later term and then the later
/// entry has more.
#[derive(Debug)]
pub struct Summary(pub String);

impl Summary {
    fn of(Origin { cluster, taken_at, last_entry, .. }: &Origin) -> Self {
        let (term, index) = last_entry.map_or((0, 0), |last| (last.leader_id.term, last.index));
        // Beyond the year 9999 a time cannot be printed.
        let time = UNIX_EPOCH + Duration::from_secs((*taken_at).min(250_000_000_000));
        let (time, cluster) = (humantime::format_rfc3339_seconds(time), cluster.unwrap_or(0));
        Self(format!("cluster {cluster:032x} at term {term}, entry {index}, taken {time}"))
    }

    fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::of(&Origin::read(&mut BACKUP.read(file)?)?))
    }
}

pub(super) fn cannot_write(path: &Path) -> impl Fn(io::Error) -> Error + Copy {
    move |error| Error::Unavailable(in_file(path)(error).to_string())
}

/// Writes the pieces of a backup to `file`, which is to become `path` or a part of it.
pub(super) async fn download(
    mut piece: Bytes,
    mut rest: Receiver,
    file: &mut impl Write,
    path: &Path,
) -> Result<()> {
    while !piece.is_empty() {
        file.write_all(&piece).map_err(cannot_write(path))?;
        piece = rest.answer().await.map_err(broke_off)?;
    }
    Ok(())
}

pub(super) fn broke_off(error: impl Display) -> Error {
    Error::Unavailable(format!("the backup broke off: {error}"))
}

/// As [`snapshots::read_backup`].
pub(super) fn read(path: &Path, wanted: impl Fn(&str) -> bool) -> Result<(Origin, Snapshot)> {
    let read = File::open(path).and_then(|file| snapshots::read_backup(&file, wanted));
    read.map_err(in_file(path)).map_err(folder_error)
}

impl Admin {
    /// Writes every space as it is at one instant of the call. Each group has an instant of its own.
    pub async fn backup(&self, path: &Path) -> Result<Summary> {
        let mut draft =
            check_replaceable(path).and_then(|()| Draft::of(path)).map_err(folder_error)?;
        match self.topology_of_many().await? {
            Some(topology) => self.back_up_groups(topology, path, draft.file.as_file()).await?,
            None => {
                let (first, rest) =
                    self.ask(Order::Backup, PATIENCE).await?.ok_or_else(in_memory)?;
                download(first, rest, &mut draft.file, path).await?;
            }
        }
        let cannot_write = cannot_write(path);
        let summary = Summary::of_file(draft.file.as_file()).map_err(cannot_write)?;
        draft.publish().map(|()| summary).map_err(cannot_write)
    }
}

/// Makes a backup of all that a stopped node had stored, committed or not. If its log is damaged, that
/// is all before the damage, which it describes.
pub async fn salvage(data: &Path, path: &Path) -> Result<(Summary, Option<String>)> {
    let machine = SharedMachine::new(Memory::unlimited());
    let work = async {
        check_replaceable(path)?;
        let folder = Arc::new(Folder::open(data, None, |_| Ok(()))?);
        let mut replica = Replica::open(Arc::clone(&folder), Arc::clone(&machine), u64::MAX)?;
        let damage = replay(&folder, &mut replica, &sealed::scratch_beside(path)?).await?;
        let (frozen, to) = (replica.freeze().await, path.to_owned());
        let origin = Origin::now(&folder, &frozen.progress);
        let summary = Summary::of(&origin);
        let write =
            move |_: &_, snapshot| sealed::replace(&to, |file| origin.write_backup(snapshot, file));
        frozen.with(write).await.map(|()| (summary, damage))
    };
    tokio::select! {
        done = work => done.map_err(folder_error),
        never = machine.run_jobs() => match never {},
    }
}

/// Applies the sound part of the folder's log, and describes its damage.
async fn replay(
    folder: &Folder,
    replica: &mut Replica,
    scratch: &TempDir,
) -> io::Result<Option<String>> {
    if !LogStore::exists_in(folder) {
        return Ok(Some(format!("{:?} is missing or empty", folder.log_path())));
    }
    let (applied, _) = replica.applied_state().await?;
    let first = applied.map_or(0, |last| last.index + 1);
    let (mut log, damage) = LogStore::salvage(folder, first, scratch.path())?;
    check_snapshot(folder, &mut log, replica).await?;
    let next = log.limited_get_log_entries(first, u64::MAX).await?.first().map(|next| next.log_id);
    if next.is_some_and(|next| next.index != first) {
        return Ok(Some(format!("the oldest chunks of {:?} are missing", folder.log_path())));
    }
    // The record that withdrew an earlier leader's last entries may be beyond the damage.
    let entries = log.entries_stream(first..).await;
    let entries = entries.try_take_while(|entry| ready(Ok(Some(entry.log_id) > applied)));
    replica.apply(entries.map_ok(|entry| (entry, None)).boxed()).await?;
    Ok(damage)
}

/// Makes `data` the folder of node `id` in a new cluster of one. Returns how many tuples it holds.
pub fn restore(path: &Path, data: &Path, id: u32) -> Result<(usize, Summary)> {
    let (origin, snapshot) = read(path, |_| true)?;
    let (tuples, cluster) = (snapshot.tuples(), Some(random()?));
    let write = || {
        let label = Label { cluster, format: snapshot.format(), ..Label::new(id)? };
        // The node fills in its address when it first leads.
        let (id, member) = (label.id, Member::default());
        let members = Membership::new(vec![BTreeSet::from([id])], BTreeMap::from([(id, member)]));
        let vote = Vote::new(1, id);
        let first = LogId::new(vote.leader_id, 0);
        let last_membership =
            StoredMembership::new(Some(first), members.map_err(io::Error::other)?);
        Folder::create_with(data, label, |folder| {
            let progress = Progress { last_log_id: Some(first), last_membership };
            snapshots::write(folder, &progress, snapshot)?;
            // With the first entry gone, any node that is added must be sent the snapshot.
            let mut log = LogStore::open(folder, u64::MAX)?;
            log.purge(first).wait()?;
            log.save_vote(&vote).wait()
        })
    };
    write().map(|()| (tuples, Summary::of(&origin))).map_err(folder_error)
}
