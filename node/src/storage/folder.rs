//! A data folder: its lock, and the label that says whose it is.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use xxhash_rust::xxh3::xxh3_64;

use super::sealed::{self, UNFINISHED};
use super::{check_format, damaged, in_file};
use crate::raft_types::NodeId;
use crate::threads::{lock, unblock};

const LABEL: &str = "label";
const FIRST_LINE: &str = "linda data folder, format ";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Label {
    /// The newest that anything in the folder has. A release that lacks it must keep out.
    pub format: u32,
    pub id: NodeId,
    pub cluster: Option<u128>,
    /// Every address that a member has had.
    pub known: BTreeSet<(u32, String)>,
}

/// Locked for as long as it is open.
pub(crate) struct Folder {
    path: PathBuf,
    label: Mutex<Label>,
    /// Held while the label is written, which must not keep anybody from reading it.
    relabelling: Mutex<()>,
    _lock: File,
}

impl Label {
    pub(crate) fn new(number: u32) -> io::Result<Self> {
        let incarnation = tuplespace_quic::random().map_err(io::Error::other)? as u64;
        Ok(Self {
            format: 1,
            id: NodeId { number, incarnation },
            cluster: None,
            known: BTreeSet::new(),
        })
    }

    fn to_text(&self) -> String {
        let NodeId { number: id, incarnation } = self.id;
        let mut text =
            format!("{FIRST_LINE}{}\nnode {id}\nincarnation {incarnation:016x}\n", self.format);
        if let Some(cluster) = self.cluster {
            _ = writeln!(text, "cluster {cluster:032x}");
        }
        self.known.iter().for_each(|(id, address)| _ = writeln!(text, "known {id} {address}"));
        format!("{text}checksum {:016x}\n", xxh3_64(text.as_bytes()))
    }

    fn from_text(text: &str) -> io::Result<Self> {
        let values = |key| text.lines().filter_map(move |line: &str| line.strip_prefix(key));
        let format = text.lines().next().and_then(|line| line.strip_prefix(FIRST_LINE));
        let format = format.and_then(|format| format.parse().ok());
        format.map_or(Ok(()), check_format)?;
        let read = || {
            let known = values("known ").map(|line| {
                line.split_once(' ').and_then(|(id, at)| Some((id.parse().ok()?, at.into())))
            });
            Some(Self {
                format: format?,
                id: NodeId {
                    number: values("node ").next()?.parse().ok()?,
                    incarnation: u64::from_str_radix(values("incarnation ").next()?, 16).ok()?,
                },
                cluster: values("cluster ")
                    .next()
                    .and_then(|digits| u128::from_str_radix(digits, 16).ok()),
                known: known.collect::<Option<_>>()?,
            })
        };
        read().filter(|label| label.to_text() == text).ok_or_else(|| damaged("it is damaged"))
    }
}

impl Folder {
    /// Opens the folder if `fits` accepts its label, and otherwise changes nothing. One that is
    /// missing or empty gets the label `new`, if there is one.
    pub(crate) fn open(
        path: &Path,
        new: Option<Label>,
        fits: impl FnOnce(&Label) -> Result<(), String>,
    ) -> io::Result<Self> {
        let (guard, label_path) = (Self::lock(path, new.is_some())?, path.join(LABEL));
        let label = match fs::read(&label_path) {
            Ok(text) => Label::from_text(&String::from_utf8_lossy(&text)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let label = new.filter(|_| Self::is_empty(path).unwrap_or(false));
                let not_ours =
                    damaged(format!("{path:?} is not a data folder: it has no {LABEL:?}"));
                return Self::create(path, guard, label.ok_or(not_ours)?);
            }
            Err(error) => Err(error),
        };
        let label = label.map_err(in_file(&label_path))?;
        fits(&label).map_err(|cause| damaged(format!("{path:?} {cause}")))?;
        for entry in fs::read_dir(path)? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().starts_with(UNFINISHED) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(Self::new(path, guard, label))
    }

    fn new(path: &Path, guard: File, label: Label) -> Self {
        Self { path: path.into(), label: label.into(), relabelling: Mutex::new(()), _lock: guard }
    }

    /// Makes a folder with what `fill` puts in it. It is a data folder only once that is done.
    pub(crate) fn create_with(
        path: &Path,
        label: Label,
        fill: impl FnOnce(&Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let guard = Self::lock(path, true)?;
        if !Self::is_empty(path)? {
            return Err(damaged(format!("{path:?} is not empty")));
        }
        let folder = Self::new(path, guard, label.clone());
        fill(&folder)?;
        folder.write(&label)
    }

    fn create(path: &Path, guard: File, label: Label) -> io::Result<Self> {
        let folder = Self::new(path, guard, label.clone());
        folder.write(&label).map(|()| folder)
    }

    fn lock(path: &Path, may_create: bool) -> io::Result<File> {
        if path.to_str().is_none() {
            return Err(damaged(format!("the name {path:?} is not UTF-8")));
        }
        let missing = Vec::from_iter(path.ancestors().take_while(|folder| !folder.exists()));
        for folder in
            missing.into_iter().rev().filter(|folder| may_create && *folder != Path::new(""))
        {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
            made.and_then(|()| sealed::sync_entry(folder)).map_err(in_file(folder))?;
        }
        let folder = File::open(path).map_err(in_file(path))?;
        match folder.try_lock() {
            Ok(()) if path.is_dir() => Ok(folder),
            Ok(()) => Err(damaged(format!("{path:?} is not a folder"))),
            Err(TryLockError::WouldBlock) => Err(io::Error::new(
                io::ErrorKind::ResourceBusy,
                format!("{path:?} is in use by another process"),
            )),
            Err(TryLockError::Error(error)) => Err(in_file(path)(error)),
        }
    }

    /// A new file system has `lost+found` in it.
    fn is_empty(path: &Path) -> io::Result<bool> {
        let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        Ok(names
            .iter()
            .all(|name| name == "lost+found" || name.to_string_lossy().starts_with(UNFINISHED)))
    }

    fn write(&self, label: &Label) -> io::Result<()> {
        sealed::replace(&self.path.join(LABEL), |file| file.write_all(label.to_text().as_bytes()))
    }

    pub(crate) fn label(&self) -> Label {
        lock(&self.label).clone()
    }

    /// Changes the label, on disk first, and returns it. Blocks if that is a change.
    pub(crate) fn relabel_now(&self, change: impl FnOnce(&mut Label)) -> io::Result<Label> {
        let _alone = lock(&self.relabelling);
        let mut changed = self.label();
        change(&mut changed);
        if changed != self.label() {
            self.write(&changed)?;
            lock(&self.label).clone_from(&changed);
        }
        Ok(changed)
    }

    /// As [`relabel_now`](Self::relabel_now), for the node's thread.
    pub(crate) async fn relabel(
        self: &Arc<Self>,
        change: impl Fn(&mut Label) + Send + 'static,
    ) -> io::Result<Label> {
        let (label, folder) = (self.label(), Arc::clone(self));
        let mut changed = label.clone();
        change(&mut changed);
        if changed == label { Ok(label) } else { unblock(move || folder.relabel_now(change)).await }
    }

    pub(crate) fn cluster(&self) -> Option<u128> {
        lock(&self.label).cluster
    }

    pub(crate) fn format(&self) -> u32 {
        lock(&self.label).format
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn log_path(&self) -> PathBuf {
        self.path.join("log")
    }

    pub(super) fn watermark_path(&self) -> PathBuf {
        self.path.join("watermark")
    }

    pub(crate) fn snapshot_path(&self) -> PathBuf {
        self.path.join("snapshot")
    }
}
