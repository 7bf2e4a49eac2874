//! Growing and shrinking a cluster, and keeping strangers out of it.

use std::fs;

use rustix::process::Signal;
use tuplespace::{Step, Value, Wait, template, tuple};

use crate::fleet::{FOUNDERS, Fleet};
use crate::site::{self, Outcome, Process, Run, drain, eventually, linda, start, waiters};

#[track_caller]
fn assert_refused(Run { status, err, .. }: Run, expected: i32, cause: &str) {
    assert!(status == expected && err.contains(cause), "{status}: {err}");
}

fn trouble(fleet: &Fleet, id: u32) -> String {
    let status = fleet.status();
    status.members.get(&id).and_then(|it| it.get("trouble")).map_or(String::new(), Value::to_string)
}

#[test]
fn every_member_can_be_replaced_under_a_client_that_knew_only_the_first() -> Outcome {
    let mut fleet = Fleet::compacting();
    let space = fleet.connect_to(&fleet.address(1)).wait()?;
    let take = start(space.in_(template!["last"]));
    // Enough to compact the log, so that newcomers need a snapshot.
    (0..100).try_for_each(|n| space.out(tuple!["t", n, vec![0u8; 1000]]).wait())?;
    for (new, old) in [(4, 1), (5, 2)] {
        fleet.enlist(new);
        fleet.process(new).line_after("caught up by a snapshot");
        fleet.order(&["cluster", "transfer", &old.to_string()]);
        fleet.dismiss(old);
        fleet.kill(old);
    }
    fleet.dismiss(3);
    fleet.kill(3);
    assert_eq!(Vec::from_iter(fleet.settled().members.into_keys()), [4, 5]);
    space.out(tuple!["last"]).wait()?;
    assert_eq!((take.wait()?, drain(&space).len()), (tuple!["last"], 100));
    drop(space);
    fleet.assert_nothing_is_left();
    Ok(())
}

#[test]
fn a_leader_that_is_told_to_stop_hands_over() {
    let fleet = Fleet::start();
    let leader = fleet.process(fleet.leader());
    leader.signal(Signal::TERM);
    let heir: u32 = leader.line_after("handed over to node ").parse().unwrap();
    assert_eq!(fleet.leader(), heir);
}

#[test]
fn a_change_that_makes_no_sense_or_would_cost_the_majority_is_refused() {
    let mut fleet = Fleet::start();
    let (leader, down) = (fleet.leader(), fleet.follower());
    let up = (6 - leader - down).to_string();
    assert_refused(fleet.run(&["cluster", "remove", "9"]), 2, "there is no node 9");
    assert_refused(fleet.run(&["cluster", "transfer", "9"]), 2, "there is no node 9");
    assert_refused(fleet.run(&["cluster", "add", "9", &fleet.address(down)]), 2, "not 9");
    assert_refused(
        fleet.run(&["cluster", "add", "4", &fleet.address(4)]),
        3,
        "cannot reach node 4",
    );
    fleet.kill(down);
    assert_refused(fleet.run(&["cluster", "remove", &up]), 3, "no majority");
    assert_refused(
        fleet.run(&["cluster", "transfer", &down.to_string()]),
        3,
        "no node can take over",
    );

    let creds = site::creds(&fleet.home).to_str().unwrap().to_owned();
    for (name, role) in [("writer", &["write"][..]), ("partial", &["admin", "--space", "default"])]
    {
        fleet.run(&[&["creds", "issue", &creds, name, "--role"], role].concat());
        let own = format!("{creds}/{name}.pem");
        for order in [&["cluster", "remove", "1"][..], &["cluster", "transfer"], &["backup", "b"]] {
            assert_refused(
                fleet.run(&[order, &["--creds", &own]].concat()),
                3,
                "needs the role admin",
            );
        }
    }
    assert_eq!(fleet.status().members.len(), 3);
}

#[test]
fn r3_snapshots_and_restarts_keep_members_leases_and_replies() -> Outcome {
    let mut fleet = Fleet::compacting();
    fleet.enlist(4);
    let (space, filler) = (fleet.space(), fleet.space());
    let lease = space.lease().wait()?;
    space.out_all([("old", 1), ("old", 2)]).wait()?;
    // The offer stays unconfirmed, and so in the table of replies, for as long as its taker is paused.
    let taker = Process::start(&mut fleet.command(&["in", "(\"offered\")", "--lease", "1m"]));
    waiters(&space, 1);
    taker.signal(Signal::STOP);
    space.out(tuple!["offered"]).wait()?;
    let undone = start(space.in_(template!["old", _]));
    let mut term = 0;
    for _ in 0..2 {
        (0..100).try_for_each(|_| {
            filler
                .step(Step::new().clear(template![_, _, _]).put((0, 0, vec![0u8; 1000])))
                .wait()
                .map(drop)
        })?;
        fleet.restart_all();
        let status = fleet.settled();
        assert!(status.members.len() == 4 && status.number("term") > Some(term));
        term = status.number("term").unwrap();
    }
    space.step(Step::new().holding(&lease).clear(template![_, _, _])).wait()?;
    taker.signal(Signal::CONT);
    taker.line_after("(\"offered\")");
    drop((undone, lease));
    assert_eq!(drain(&space), [tuple!["old", 1], tuple!["old", 2]]);
    drop((space, filler));
    fleet.assert_nothing_is_left();
    Ok(())
}

#[test]
fn r3_a_wiped_node_cannot_vote_as_its_old_self() -> Outcome {
    let mut fleet = Fleet::start();
    // Only nodes 1 and 2 get the tuple. With a wiped 2's vote, 3 would win without it.
    fleet.kill(3);
    let space = fleet.space();
    space.out(tuple!["precious"]).wait()?;
    drop(space);
    [1, 2].into_iter().for_each(|id| fleet.kill(id));
    fs::remove_dir_all(fleet.data(2))?;
    [2, 3].into_iter().for_each(|id| fleet.boot(id));
    fleet.process(3).line_after("it has lost its data");
    assert_eq!(fleet.run(&["count"]).status, 3);

    fleet.boot(1);
    fleet.process(2).line_after("the cluster has formed without this data folder");
    eventually(|| trouble(&fleet, 2).contains("lost its data"));
    fleet.leader();
    assert_refused(fleet.run(&["cluster", "add", "2", &fleet.address(2)]), 2, "remove that first");
    fleet.dismiss(2);
    fleet.order(&["cluster", "add", "2", &fleet.address(2)]);
    assert_eq!(drain(&fleet.space()), [tuple!["precious"]]);
    fleet.assert_nothing_is_left();
    Ok(())
}

#[test]
fn r3_a_node_of_another_cluster_neither_joins_nor_gets_its_clients() -> Outcome {
    let mut fleet = Fleet::start();
    let space = fleet.space();
    let lease = space.lease().wait()?;
    let stranger =
        Process::start(linda(&fleet.home).args(["serve", "--id", "7", "--listen", "127.0.0.1:0"]));
    let address = stranger.line_after("listening on ");
    assert_refused(fleet.run(&["cluster", "add", "7", &address]), 2, "in another cluster");
    // It takes over the address of a member, while the client has to look for a leader.
    FOUNDERS.into_iter().for_each(|id| fleet.kill(id));
    [1, 2].into_iter().for_each(|id| fleet.boot(id));
    fleet.relays[&3].point(Some(address.parse()?), Default::default());
    space.step(Step::new().holding(&lease)).wait()?;
    let members = format!("{},{}", fleet.address(1), fleet.address(2));
    eventually(|| {
        fleet.run(&["status", "--nodes", &members]).out.contains("node of another cluster")
    });
    Ok(())
}

#[test]
fn a_lone_node_grows_into_a_cluster_and_dev_is_one_in_a_command() -> Outcome {
    let home = tempfile::tempdir()?;
    let start = |arguments: &[&str]| {
        let node = Process::start(
            linda(&home)
                .args(arguments)
                .args(["--listen", "127.0.0.1:0"])
                .env("TMPDIR", home.path()),
        );
        let address = node.line_after("listening on ");
        (node, address)
    };
    let run = |nodes: &str, arguments: &[&str]| {
        site::run(linda(&home).args(arguments).args(["--nodes", nodes]), b"")
    };
    let (first, address) = start(&["serve"]);
    assert_eq!(run(&address, &["out", "(1)"]).status, 0);
    assert_refused(run(&address, &["cluster", "remove", "1"]), 2, "the last one");
    drop(first);
    // It comes back on another port, which the node that is added must be told.
    let ((_first, address), (_second, second)) =
        (start(&["serve"]), start(&["serve", "--id", "2", "--join", "--data", "2"]));
    assert_refused(run(&second, &["count"]), 3, "yet to join");
    assert_eq!(run(&address, &["cluster", "add", "2", &second]).status, 0);
    assert_eq!(run(&second, &["in", "(?)"]).out, "(1)\n");

    let folders = || fs::read_dir(home.path()).unwrap().count();
    let (before, (mut dev, nodes)) = (folders(), start(&["dev", "--nodes", "3"]));
    let one = nodes.split(',').next().unwrap();
    eventually(|| run(one, &["status"]).out.matches("(\"member\", ").count() == 3);
    dev.signal(Signal::INT);
    assert_eq!((dev.wait().code(), folders()), (Some(0), before));
    Ok(())
}

#[test]
fn r3_the_first_node_of_a_grown_cluster_does_not_take_itself_for_its_old_self() -> Outcome {
    let mut fleet = Fleet::start();
    let mut space = fleet.space();
    // Much log from when node 1 was the only voter, so that its successor spends a while in that past.
    for id in [2, 3] {
        fleet.dismiss(id);
        fleet.kill(id);
    }
    (0..12).try_for_each(|n| space.out(tuple![n, vec![0u8; 1 << 20]]).wait())?;
    [4, 5].into_iter().for_each(|id| fleet.enlist(id));
    drop(space);
    fleet.kill(1);
    fleet.leader();

    // Started alone on an empty folder, it must not go on serving at a member's address.
    let mut usurper = Process::start(linda(&fleet.home).args(["serve", "--listen", "127.0.0.1:0"]));
    fleet.relays[&1].point(Some(usurper.line_after("listening on ").parse()?), Default::default());
    usurper.line_after("another cluster has a member of its id");
    assert_eq!(usurper.wait().code(), Some(3));

    fleet.dismiss(1);
    let term = fleet.settled().number("term");
    fleet.enlist(1);
    assert_eq!(fleet.settled().number("term"), term);
    space = fleet.space();
    assert_eq!(drain(&space).len(), 12);
    Ok(())
}
