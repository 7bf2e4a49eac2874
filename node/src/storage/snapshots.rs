//! A data folder's snapshot: where in the log it stands, and then the machine.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use tuplespace::internal::Snapshot;

use super::sealed::{self, SNAPSHOT};
use super::{codec, in_file};
use crate::cluster::Progress;

/// Returns the size of the file.
pub(crate) fn write(path: &Path, progress: &Progress, snapshot: Snapshot) -> io::Result<u64> {
    sealed::replace(path, |file| {
        SNAPSHOT.write(file, |body| {
            body.write_all(&codec::frame(&(&progress.last_log_id, &progress.last_membership)))?;
            snapshot.write_to(body)
        })
    })?;
    Ok(path.metadata()?.len())
}

/// The file, if there is one. It stays as it is when another takes its place.
pub(crate) fn open(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).map_err(in_file(path)),
    }
}

pub(crate) fn read(file: &File) -> io::Result<(Progress, Snapshot)> {
    let mut body = SNAPSHOT.read(file)?;
    Ok((read_progress(&mut body)?, Snapshot::read_from(&mut body)?))
}

/// Checks the whole file, and reads only where it stands.
pub(crate) fn check(file: &File) -> io::Result<Progress> {
    read_progress(&mut SNAPSHOT.read(file)?)
}

/// Where a file stands that has been checked before.
pub(crate) fn peek(mut file: &File) -> io::Result<Progress> {
    SNAPSHOT.read_unchecked(file)?;
    read_progress(&mut file)
}

fn read_progress(body: &mut impl Read) -> io::Result<Progress> {
    let (mut len, mut bytes) = ([0; 4], Vec::new());
    body.read_exact(&mut len)?;
    body.take(u32::from_le_bytes(len).into()).read_to_end(&mut bytes)?;
    let (last_log_id, last_membership) = codec::decode::<_, { codec::SMALL }>(&bytes)?;
    Ok(Progress { last_log_id, last_membership })
}
