//! openraft's own suite, and the bytes that must not change.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use openraft::StorageError;
use openraft::raft::*;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::messages::*;
use super::{Replica, open_stores};
use crate::auth::{Revocation, Revocations};
use crate::machine::SharedMachine;
use crate::memory::Memory;
use crate::raft_types::{Entry, Member, Membership, Payload, Proposal, Types, Vote};
use crate::storage::tests::{batch, folder, log_id};
use crate::storage::{LogStore, codec};

struct Stores;

impl StoreBuilder<Types, LogStore, Replica, TempDir> for Stores {
    async fn build(&self) -> Result<(TempDir, LogStore, Replica), StorageError<Types>> {
        let home = tempfile::tempdir().unwrap();
        let machine = SharedMachine::new(Memory::unlimited());
        let (log, replica) = open_stores(&folder(home.path()), machine, 1 << 20).await.unwrap();
        Ok((home, log, replica))
    }
}

#[tokio::test]
async fn the_stores_pass_openrafts_suite() {
    Suite::test_all(Stores).await.unwrap();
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
    let revocations = [Revocation::Serial(text()), Revocation::Name(text())];
    let orders = (revocations.clone().map(Order::Revoke), Order::ListRevoked);
    assert_eq!(
        hex((orders, Revocations::from(revocations))),
        "1000000006000174060101740702000174010174"
    );
    let orders =
        [Order::Groups(Some(7)), Order::Share(8), Order::MayRevoke(Revocation::Name(text()))];
    assert_eq!(hex(orders), "0900000008010709080a010174");
    let pinned =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/src/cluster/version-1.hex"));
    assert_eq!(lines.join("\n") + "\n", pinned.unwrap());
}
