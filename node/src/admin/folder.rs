//! A folder of credentials: an authority, and a file for each party that it has signed for.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tuplespace::{Error, Result};
use tuplespace_quic::default_credentials_folder;

use crate::auth::{Authority, Identity, Role};

/// The name of the authority's own file.
pub const AUTHORITY: &str = "authority";

const FIRST_SET: [(&str, Role); 2] = [("node", Role::Node), ("admin", Role::Admin)];

/// The node's credentials in the user's config folder. Whatever is missing of the set is made.
///
/// # Errors
/// [`Error::Invalid`] if there is no such folder, and as for [`write`](fn@write).
pub fn for_this_user() -> Result<PathBuf> {
    let no_folder = || Error::Invalid("this user has no config folder, so give --creds".into());
    let dir = default_credentials_folder().ok_or_else(no_folder)?;
    // Two nodes may start at once. Whichever writes a file first wins, and the other uses that.
    let ensure = |name: &str, make: &dyn Fn() -> Result<String>| {
        if !file(&dir, name).exists() {
            match write(&dir, name, &make()?, false) {
                Ok(path) => tracing::info!("wrote {path:?}"),
                Err(error) if !file(&dir, name).exists() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    };
    // A new authority beside old credentials would sign ones that do not fit them.
    if !file(&dir, "node").exists() {
        ensure(AUTHORITY, &|| Ok(Authority::generate()?.to_pem()))?;
    }
    for (name, role) in FIRST_SET {
        ensure(name, &|| read_authority(&dir)?.issue_pem(&Identity::new(name, role)))?;
    }
    Ok(file(&dir, "node"))
}

/// Writes a new authority, with credentials for a node and an admin, and returns their files.
///
/// # Errors
/// [`Error::Invalid`] if one of them exists, and as for [`write`](fn@write).
pub fn init(dir: &Path) -> Result<Vec<PathBuf>> {
    let authority = Authority::generate()?;
    let mut files = vec![(AUTHORITY, authority.to_pem())];
    for (name, role) in FIRST_SET {
        files.push((name, authority.issue_pem(&Identity::new(name, role))?));
    }
    if let Some(taken) = files.iter().map(|(name, _)| file(dir, name)).find(|path| path.exists()) {
        return Err(Error::Invalid(format!("{taken:?} exists already")));
    }
    files.iter().map(|(name, pem)| write(dir, name, pem, false)).collect()
}

/// Where the credentials of `name` are kept.
pub fn file(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.pem"))
}

/// The folder's authority.
///
/// # Errors
/// [`Error::Invalid`], naming the file.
pub fn read_authority(dir: &Path) -> Result<Authority> {
    let path = file(dir, AUTHORITY);
    let pem = fs::read_to_string(&path).map_err(|error| format!("cannot read {path:?}: {error}"));
    pem.and_then(|pem| Authority::from_pem(&pem).map_err(|error| format!("{path:?}: {error}")))
        .map_err(Error::Invalid)
}

/// The file appears whole or not at all, and only its owner can read it.
///
/// # Errors
/// [`Error::Unavailable`] if the disk is full or read-only, and otherwise [`Error::Invalid`].
pub fn write(dir: &Path, name: &str, pem: &str, may_replace: bool) -> Result<PathBuf> {
    let path = file(dir, name);
    let write = || -> io::Result<()> {
        fs::create_dir_all(dir)?;
        let mut temporary = NamedTempFile::new_in(dir)?;
        temporary.write_all(pem.as_bytes())?;
        temporary.as_file().sync_all()?;
        let stored =
            if may_replace { temporary.persist(&path) } else { temporary.persist_noclobber(&path) };
        Ok(stored.map(drop)?)
    };
    write().map_err(|error| {
        let cause = format!("cannot write {path:?}: {error}");
        match error.kind() {
            io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::StorageFull => {
                Error::Unavailable(cause)
            }
            _ => Error::Invalid(cause),
        }
    })?;
    Ok(path)
}
