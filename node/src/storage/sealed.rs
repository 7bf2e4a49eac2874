//! Files that are whole or refused: a mark, a version, a body, and a checksum of all three.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;

use tempfile::{NamedTempFile, TempDir};
use xxhash_rust::xxh3::Xxh3;

use super::{check_format, damaged, in_file};

/// What the names of unfinished files start with.
pub(super) const UNFINISHED: &str = ".unfinished-";

const HEAD_BYTES: u64 = 12;
const CHECKSUM_BYTES: u64 = 8;
const BUFFER_BYTES: usize = 256 << 10;

/// A kind of file: its mark, and its name in words.
pub(crate) struct Kind(&'static [u8; 8], &'static str);

pub(crate) const SNAPSHOT: Kind = Kind(b"LNDASNAP", "snapshot");
pub(crate) const BACKUP: Kind = Kind(b"LNDABACK", "backup");

/// Hashes what passes through it.
pub(crate) struct Hashing<W>(pub W, pub Xxh3);

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.0.write(bytes)?;
        self.1.update(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Kind {
    pub(crate) fn write<W: Write>(
        &self,
        format: u32,
        out: W,
        body: impl FnOnce(&mut BufWriter<Hashing<W>>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, Hashing(out, Xxh3::new()));
        out.write_all(self.0)?;
        out.write_all(&format.to_le_bytes())?;
        body(&mut out)?;
        let Hashing(mut out, hash) = out.into_inner()?;
        out.write_all(&hash.digest().to_le_bytes())
    }

    /// The body, once the whole file has been checked.
    pub(crate) fn read<'a>(&self, mut file: &'a File) -> io::Result<impl BufRead + use<'a>> {
        self.read_unchecked(file)?;
        let len = file.metadata()?.len().saturating_sub(CHECKSUM_BYTES);
        let (mut hashing, mut checksum) = (Hashing(io::sink(), Xxh3::new()), [0; 8]);
        file.rewind()?;
        io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, file.take(len)), &mut hashing)?;
        file.read_exact(&mut checksum)?;
        if u64::from_le_bytes(checksum) != hashing.1.digest() {
            return Err(damaged(format!("the {} is damaged or cut short", self.1)));
        }
        file.seek(SeekFrom::Start(HEAD_BYTES))?;
        Ok(BufReader::with_capacity(BUFFER_BYTES, file.take(len.saturating_sub(HEAD_BYTES))))
    }

    /// Whether it starts as this kind does.
    pub(crate) fn is_marked(&self, mut file: &File) -> bool {
        let mut mark = [0; 8];
        file.read_exact(&mut mark).is_ok() && mark == *self.0
    }

    /// Checks only the mark and the version, and leaves the file at its body.
    pub(super) fn read_unchecked(&self, mut file: &File) -> io::Result<()> {
        let (mut mark, mut format) = ([0; 8], [0; 4]);
        file.rewind()?;
        match file.read_exact(&mut mark).and_then(|()| file.read_exact(&mut format)) {
            Ok(()) if mark == *self.0 => check_format(u32::from_le_bytes(format)),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => Err(damaged(format!("it is not a linda {}", self.1))),
        }
    }
}

/// A file that will be `path`, and that only its owner can read. It is removed if dropped.
pub(crate) struct Draft<'a> {
    pub file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    pub(crate) fn of(path: &'a Path) -> io::Result<Self> {
        let file = tempfile::Builder::new().prefix(UNFINISHED).tempfile_in(folder_of(path));
        Ok(Self { file: file.map_err(in_file(path))?, path })
    }

    /// Puts it in its place. Whenever the power fails, that holds the old file or all of the new.
    pub(crate) fn publish(self) -> io::Result<()> {
        let publish = || {
            self.file.as_file().sync_all()?;
            self.file.persist(self.path)?;
            sync_entry(self.path)
        };
        publish().map_err(in_file(self.path))
    }
}

/// Syncs as it goes. On many file systems the log's next sync would otherwise wait for all of it.
pub(crate) struct Trickle<'a> {
    file: &'a File,
    unsynced: usize,
}

impl Write for Trickle<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= 1 << 20 {
            self.file.sync_data()?;
            self.unsynced = 0;
        }
        self.file.write(bytes).inspect(|len| self.unsynced += len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Replaces the file at `path` by what `write` writes, or leaves it as it is.
pub(crate) fn replace(
    path: &Path,
    write: impl FnOnce(&mut Trickle) -> io::Result<()>,
) -> io::Result<()> {
    let draft = Draft::of(path)?;
    write(&mut Trickle { file: draft.file.as_file(), unsynced: 0 }).map_err(in_file(path))?;
    draft.publish()
}

/// A folder on the same disk as `path`, which is removed when it is dropped.
pub(crate) fn scratch_beside(path: &Path) -> io::Result<TempDir> {
    tempfile::Builder::new().prefix(".salvage-").tempdir_in(folder_of(path)).map_err(in_file(path))
}

/// Makes it last that there is something at `path`.
pub(super) fn sync_entry(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
