//! The bytes that must not change: groups and commands of two releases talk to each other.

use tuplespace_core::engine::{ClientId, Counts};
use tuplespace_core::wire::{Directory, Partitioning, Wire};

use super::*;
use crate::auth::Revocation;
use crate::machine::{
    Change, Chunk, Migration, Ownership, Place, Status, Step, Topology, Usage, Verdict,
};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Its bytes, which must also be read back whole, and refused if they are cut short.
fn line<T: Wire>(value: T) -> String {
    let bytes = encode(&value);
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes);
    assert!((0..bytes.len()).all(|len| decode::<T>(&bytes[..len]).is_err()));
    hex(&bytes)
}

#[test]
fn questions_and_their_answers_keep_their_bytes() {
    let (nodes, partitioning) =
        (vec![String::from("n:1")], Partitioning { count: 2, key: Some(1) });
    let mut topology = Topology { deployment: Some(1), ..Topology::default() };
    for (id, status) in [(1, Status::Serving), (2, Status::Lost), (3, Status::Gone)] {
        topology.admit(id, &format!("g{id}")[..].into(), &nodes).unwrap();
        topology.groups.entry(id).and_modify(|group| group.status = status);
    }
    topology.places.insert("s".into(), Place { epoch: 4, group: 2 });
    topology.partitionings.insert("p".into(), partitioning);
    let chunk = || Chunk::new(5, [6, 7].into());
    let steps = [
        Step::Depart { to: 2 },
        Step::Freeze,
        Step::Cancel,
        Step::Thaw,
        Step::Drop,
        Step::Arrive { from: 1 },
        Step::Load(chunk()),
        Step::Adopt(chunk()),
        Step::Refuse,
    ];
    let changes = [
        Change::Found { own: 1, nodes: nodes.clone() },
        Change::Admit { id: 2, name: "g".into(), nodes: nodes.clone() },
        Change::Join { own: 2, topology: topology.clone() },
        Change::Learn(Topology::default()),
        Change::Leave,
        Change::Partition("p".into(), partitioning),
    ];
    let changes = changes.into_iter().chain(steps.map(|step| Change::Move {
        space: "s".into(),
        epoch: 3,
        step,
    }));
    let questions = [
        Question::Info,
        Question::Compare(9),
        Question::Tell(Facts {
            topology: topology.clone(),
            revoked: vec![Revocation::Name("r".into())],
        }),
        Question::Fits(Needs { format: 4, memory: 5, bytes: 6 }),
        Question::Progress("s".into()),
    ];
    let migrations = [
        ("a".into(), Migration::Arriving { epoch: 1, from: 2, loaded: 3, stand_in: ClientId(4) }),
        ("l".into(), Migration::Leaving { epoch: 1, to: 2, is_frozen: true }),
    ];
    let counts = Counts { tuples: 1, delayed: 2, claims: 3, waiters: 4, bytes: 5 };
    let info = GroupInfo {
        cluster: Some(1),
        format: 4,
        nodes,
        objection: Some("o".into()),
        memory: 5,
        max_memory: 6,
        space_bytes: 7,
        operations: 8,
        ownership: Ownership {
            own: Some(1),
            topology,
            migrations: migrations.into(),
            seen: [("s".into(), 9)].into(),
        },
        spaces: vec![("s".into(), Usage { counts, sessions: 6, memory: 7, load: 8 })],
    };
    let report = Report { epoch: 1, sent: 2, total: 3, pause: Some(4), failure: Some("f".into()) };
    let lines = [
        line(Vec::from(questions)),
        line(Vec::from_iter(changes.map(Question::Change))),
        line(info),
        line(Progress { owner: Some(1), epoch: 2, is_leaving: true, report: Some(report) }),
        line(vec![Verdict::Done, Verdict::Adopted, Verdict::Refused("r".into())]),
        hex(&partitioning.greeting("p", &Directory::default())),
    ];
    assert_eq!(lines.join("\n") + "\n", include_str!("format-4.hex"));
}
