//! Damage to every byte of what is stored.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use openraft::RaftLogReader;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};

use super::*;
use crate::raft_types::{Entry, LogId, Payload, Proposal, Vote};

pub(crate) fn folder(path: &Path) -> Arc<Folder> {
    Arc::new(Folder::open(path, Some(Label::new(1).unwrap()), |_| Ok(())).unwrap())
}

pub(crate) fn log_id(index: u64) -> LogId {
    LogId::new(Vote::new(2, 1.into()).leader_id, index)
}

pub(crate) fn batch(index: u64) -> Entry {
    let batch = Proposal::Batch { nonce: 7, time: 8, weight: 6, inputs: vec![9; 5].into() };
    Entry { log_id: log_id(index), payload: Payload::Normal(batch) }
}

/// Opens a log of three entries and a vote after `damage`, and counts what is left of those. Unless
/// they `were_synced`, the watermark is gone.
async fn survivors(
    were_synced: bool,
    damage: impl Fn(&mut Vec<u8>) -> Option<()>,
) -> Option<io::Result<usize>> {
    let home = tempfile::tempdir().unwrap();
    let folder = folder(home.path());
    let mut log = LogStore::open(&folder, 0).unwrap();
    log.blocking_append((0..3).map(batch)).await.unwrap();
    log.save_vote(&Vote::new(3, 2.into())).await.unwrap();
    drop(log);
    let mut files = fs::read_dir(folder.log_path()).unwrap().map(|entry| entry.unwrap().path());
    let chunk = files.find(|path| path.extension().is_some()).unwrap();
    let mut bytes = fs::read(&chunk).unwrap();
    damage(&mut bytes)?;
    fs::write(&chunk, &bytes).unwrap();
    if !were_synced {
        fs::remove_file(folder.watermark_path()).unwrap();
    }
    Some(match LogStore::open(&folder, 0) {
        Ok(mut log) => {
            let entries = log.try_get_log_entries(..).await.unwrap().len();
            log.blocking_append([batch(entries as u64)]).await.unwrap();
            Ok(entries + log.read_vote().await.unwrap().iter().count())
        }
        Err(error) => {
            assert!(error.to_string().contains(chunk.to_str().unwrap()), "{error}");
            assert_eq!(fs::read(&chunk).unwrap(), bytes);
            Err(error)
        }
    })
}

#[tokio::test]
async fn r5_any_flipped_bit_in_the_log_is_refused_by_name_and_never_taken_for_a_torn_write() {
    for bit in 0.. {
        let flip = |bytes: &mut Vec<u8>| bytes.get_mut(bit / 8).map(|byte| *byte ^= 1 << (bit % 8));
        match survivors(false, flip).await {
            Some(outcome) => assert!(outcome.is_err(), "bit {bit}: {outcome:?}"),
            None => return assert!(bit > 1000),
        }
    }
}

#[tokio::test]
async fn r5_a_write_torn_at_any_byte_heals_and_keeps_all_before_it() {
    for zeros in [0, 64] {
        let mut kept = Vec::new();
        for len in 0.. {
            let tear = |bytes: &mut Vec<u8>| {
                bytes.get(..len)?;
                bytes.truncate(len);
                bytes.resize(len + zeros, 0);
                Some(())
            };
            let Some(outcome) = survivors(false, tear).await else { break };
            kept.push(outcome.unwrap());
            // Only what has been synced is known to be missing.
            assert_eq!(survivors(true, tear).await.unwrap().is_ok(), kept.last() == Some(&4));
        }
        assert!(kept.is_sorted() && BTreeSet::from_iter(kept) == BTreeSet::from_iter(0..=4));
    }
}

#[test]
fn r5_any_flipped_bit_in_a_sealed_file_or_a_label_is_refused() {
    let home = tempfile::tempdir().unwrap();
    let known = BTreeSet::from([(2, "host:1".into())]);
    folder(home.path())
        .relabel_now(|label| (label.cluster, label.known) = (Some(0xab), known))
        .unwrap();
    let (label, backup) = (home.path().join("label"), home.path().join("backup"));
    sealed::replace(&backup, |file| {
        sealed::BACKUP.write(1, file, |body| io::Write::write_all(body, b"body"))
    })
    .unwrap();
    let opens = || {
        Folder::open(home.path(), None, |_| Ok(())).is_ok()
            && sealed::BACKUP.read(&fs::File::open(&backup).unwrap()).is_ok()
    };
    for path in [&label, &backup] {
        let intact = fs::read(path).unwrap();
        for bit in 0..8 * intact.len() {
            let mut bytes = intact.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            for damaged in [&bytes[..], &intact[..bit / 8]] {
                fs::write(path, damaged).unwrap();
                assert!(!opens(), "bit {bit} of {path:?}");
            }
        }
        fs::write(path, intact).unwrap();
        assert!(opens());
    }
}
