//! openraft's own suite, damage to every byte, and the bytes that must not change.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::Arc;

use openraft::raft::*;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use tempfile::TempDir;

use super::*;
use crate::cluster::messages::*;
use crate::cluster::{
    Entry, LogId, Member, Membership, Payload, Proposal, Replica, Types, Vote, open_stores,
};

fn folder(path: &Path) -> Arc<Folder> {
    Arc::new(Folder::open(path, Some(Label::new(1).unwrap()), |_| Ok(())).unwrap())
}

struct Stores;

impl StoreBuilder<Types, LogStore, Replica, TempDir> for Stores {
    async fn build(&self) -> Result<(TempDir, LogStore, Replica), StorageError<Types>> {
        let home = tempfile::tempdir().unwrap();
        let (log, replica) = open_stores(&folder(home.path()), 1 << 20).await.unwrap();
        Ok((home, log, replica))
    }
}

#[tokio::test]
async fn the_stores_pass_openrafts_suite() {
    Suite::test_all(Stores).await.unwrap();
}

fn log_id(index: u64) -> LogId {
    LogId::new(Vote::new(2, 1.into()).leader_id, index)
}

fn batch(index: u64) -> Entry {
    let batch = Proposal::Batch { nonce: 7, time: 8, weight: 6, inputs: vec![9; 5].into() };
    Entry { log_id: log_id(index), payload: Payload::Normal(batch) }
}

/// Opens a log of three entries and a vote after `damage`, and counts what is left of those.
async fn survivors(damage: impl Fn(&mut Vec<u8>) -> Option<()>) -> Option<io::Result<usize>> {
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
        match survivors(flip).await {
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
            let Some(outcome) = survivors(tear).await else { break };
            kept.push(outcome.unwrap());
        }
        assert!(kept.is_sorted() && BTreeSet::from_iter(kept) == BTreeSet::from_iter(0..=4));
    }
}

#[test]
fn r5_any_flipped_bit_in_a_sealed_file_or_a_label_is_refused() {
    let home = tempfile::tempdir().unwrap();
    let known = BTreeSet::from([(2, "host:1".into())]);
    folder(home.path())
        .relabel(|label| (label.cluster, label.known) = (Some(0xab), known))
        .unwrap();
    let (label, backup) = (home.path().join("label"), home.path().join("backup"));
    sealed::replace(&backup, |file| {
        sealed::BACKUP.write(file, |body| io::Write::write_all(body, b"body"))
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

/// During an upgrade, nodes of two releases talk to each other.
#[test]
fn what_nodes_say_to_each_other_keeps_its_bytes() {
    fn hex(value: impl serde::Serialize) -> String {
        codec::frame(&value).iter().map(|byte| format!("{byte:02x}")).collect()
    }
    let (vote, last, text) =
        (Vote::new_committed(2, 1.into()), Some(log_id(3)), || String::from("t"));
    let member = Member { address: text() };
    let members =
        Membership::new(vec![BTreeSet::from([1.into()])], BTreeMap::from([(1.into(), member)]))
            .unwrap();
    let payloads =
        [Payload::Blank, Payload::Normal(Proposal::Audit(5)), Payload::Membership(members)];
    let entries = payloads.map(|payload| Entry { log_id: log_id(4), payload });
    let entries = entries.into_iter().chain([batch(5)]).collect();
    let about = About {
        id: 1.into(),
        cluster: Some(3),
        peers: [(4, text())].into(),
        version: text(),
        applied: 5,
        format: 1,
        leads: true,
    };
    let row = Row {
        number: 1,
        address: text(),
        votes: true,
        about: Ok((text(), 5)),
        lag: Some(2),
        hash: Some(3),
    };
    let messages = [
        Message::Append,
        Message::Vote(VoteRequest::new(vote, last)),
        Message::PreVote(VoteRequest::new(vote, last)),
        Message::Snapshot(vote),
        Message::TakeOver(TransferLeaderRequest::new(vote, 4.into(), last)),
        Message::Report { audit: Some(1) },
    ];
    let orders = [
        Order::Introduce,
        Order::Survey { needs_leader: true, hashes: false },
        Order::Add { number: 1, address: text() },
        Order::Remove(1),
        Order::Transfer(Some(1)),
        Order::Backup,
    ];
    let refusals = [Refusal::Denied, Refusal::Invalid, Refusal::Unavailable, Refusal::Unfinished];
    let appended: [StreamAppendResult<Types>; 3] = [
        Ok(last),
        Err(StreamAppendError::Conflict(log_id(3))),
        Err(StreamAppendError::HigherVote(vote)),
    ];
    let taken_over: [TransferLeaderResponse<Types>; 3] = [
        Ok(()),
        Err(TransferLeaderError::VoteChanged { expected: vote, actual: vote }),
        Err(TransferLeaderError::LogNotFlushed { expected: last, actual: None }),
    ];
    let to = Addressee { cluster: 7, id: 8.into() };
    let lines = [
        hex(messages.map(|message| Envelope::Member(to, message))),
        hex(orders.map(Envelope::Any)),
        hex(about),
        hex(AppendEntriesRequest::<Types> {
            vote,
            prev_log_id: last,
            entries,
            leader_commit: last,
        }),
        hex((appended, taken_over, VoteResponse::<Types>::new(vote, last, true))),
        hex(Survey {
            cluster: Some(1),
            leader: Some(2),
            term: 3,
            audited: Some(4),
            members: vec![row],
        }),
        hex((
            Refusal::NotLeader(Some(text())),
            refusals.map(|refusal| refusal(text())),
            Refusal::InMemory,
        )),
    ];
    let pinned =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/src/cluster/version-1.hex"));
    assert_eq!(lines.join("\n") + "\n", pinned.unwrap());
}
