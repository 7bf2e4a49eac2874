//! Snapshots and backups: where each comes from, and then the machine.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tuplespace_core::wire::Regexes;

use super::sealed::{self, BACKUP, Kind, SNAPSHOT};
use super::{Folder, codec, damaged, in_file};
use crate::machine::Snapshot;
use crate::raft_types::{LogId, Progress, StoredMembership};

#[derive(Serialize, Deserialize)]
pub(crate) struct Origin {
    pub cluster: Option<u128>,
    /// Seconds since 1970, by the wall clock.
    pub taken_at: u64,
    pub last_entry: Option<LogId>,
    members: StoredMembership,
}

impl Origin {
    pub(crate) fn now(folder: &Folder, progress: &Progress) -> Self {
        Self {
            cluster: folder.label().cluster,
            taken_at: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            last_entry: progress.last_log_id,
            members: progress.last_membership.clone(),
        }
    }

    pub(crate) fn read(body: &mut impl Read) -> io::Result<Self> {
        let (mut len, mut bytes) = ([0; 4], Vec::new());
        body.read_exact(&mut len)?;
        body.take(u32::from_le_bytes(len).into()).read_to_end(&mut bytes)?;
        codec::decode::<_, { codec::SMALL }>(&bytes)
    }

    pub(crate) fn write_backup(&self, snapshot: Snapshot, out: impl Write) -> io::Result<()> {
        self.write(&BACKUP, snapshot.for_backup(), out)
    }

    /// As [`Snapshot::write_merged`].
    pub(crate) fn write_merged_backup(
        &self,
        head: Snapshot,
        shares: impl Iterator<Item = io::Result<Snapshot>>,
        out: impl Write,
    ) -> io::Result<()> {
        BACKUP.write(head.format(), out, |body| {
            body.write_all(&codec::frame(self))?;
            head.write_merged(shares, body)
        })
    }

    fn write(&self, kind: &Kind, snapshot: Snapshot, out: impl Write) -> io::Result<()> {
        kind.write(snapshot.format(), out, |body| {
            body.write_all(&codec::frame(self))?;
            snapshot.write_to(body)
        })
    }

    fn progress_in(self, folder: &Folder) -> io::Result<Progress> {
        if self.cluster != folder.label().cluster {
            return Err(damaged("it is another cluster's"));
        }
        Ok(Progress { last_log_id: self.last_entry, last_membership: self.members })
    }
}

/// The `wanted` spaces of a backup, as a restore would make them.
pub(crate) fn read_backup(
    file: &File,
    wanted: impl Fn(&str) -> bool,
) -> io::Result<(Origin, Snapshot)> {
    let mut body = BACKUP.read(file)?;
    let origin = Origin::read(&mut body)?;
    let snapshot = Snapshot::read_some(&mut body, &Regexes::default(), wanted)?;
    Ok((origin, snapshot.deserted().ok_or_else(|| damaged("the backup contradicts itself"))?))
}

/// Replaces the folder's snapshot, and returns the size of the file.
pub(crate) fn write(folder: &Folder, progress: &Progress, snapshot: Snapshot) -> io::Result<u64> {
    let (path, origin) = (folder.snapshot_path(), Origin::now(folder, progress));
    sealed::replace(&path, |file| origin.write(&SNAPSHOT, snapshot, file))?;
    Ok(path.metadata()?.len())
}

/// The file, if there is one. It stays as it is when another takes its place.
pub(crate) fn open(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(in_file(path)),
    }
}

pub(crate) fn read(
    folder: &Folder,
    file: &File,
    regexes: &Regexes,
) -> io::Result<(Progress, Snapshot)> {
    let mut body = SNAPSHOT.read(file)?;
    Ok((Origin::read(&mut body)?.progress_in(folder)?, Snapshot::read_from(&mut body, regexes)?))
}

/// Checks the whole file, and reads only where it stands.
pub(crate) fn check(folder: &Folder, file: &File) -> io::Result<Progress> {
    Origin::read(&mut SNAPSHOT.read(file)?)?.progress_in(folder)
}

/// Where a file stands that has been checked before.
pub(crate) fn peek(folder: &Folder, mut file: &File) -> io::Result<Progress> {
    SNAPSHOT.read_unchecked(file)?;
    Origin::read(&mut file)?.progress_in(folder)
}
