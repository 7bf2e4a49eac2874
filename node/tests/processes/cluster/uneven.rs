//! Clusters on slow links, on slow or hung disks, and beside strangers.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use rustix::process::Signal;
use tuplespace::{Space, Step, Wait, template, tuple};

use super::hosts::{FAST, Speed};
use super::witness::Witness;
use crate::fleet::{Fleet, files, scale};
use crate::monitoring::{get, metrics_address};
use crate::relay::Weather;
use crate::site::{self, Outcome, Process, eventually, linda};

fn cap(fleet: &mut Fleet, megabits: u32) {
    fleet.set_weather(Weather { megabits: Some(megabits), ..Weather::CLEAR }, Weather::CLEAR);
}

/// Sends so many MiB through the log, and leaves nothing in the space.
fn churn(space: &Space, mebibytes: usize) {
    for _ in 0..2 * mebibytes {
        space.out(tuple!["churn", vec![1u8; 512 << 10]]).ttl(Duration::ZERO).wait().unwrap();
    }
}

#[test]
fn u1_the_largest_tuple_on_a_slow_link_causes_no_election_and_costs_no_lease() -> Outcome {
    let mut fleet = Fleet::start();
    let (term, mut witness, space) = (fleet.term(), Witness::of(&fleet), fleet.space());
    cap(&mut fleet, scale(20, 10));
    let large = tuple!["large", Vec::from_iter((0..8_000_000).map(|n| (n % 251) as u8))];
    let mut put = site::start(space.out(large.clone()));
    eventually(|| {
        witness.glance().map(|()| site::poll(&mut put).map(Result::unwrap).is_ready()).unwrap()
    });
    witness.check()?;
    assert_eq!(fleet.settled().number("term"), Some(term));
    // The followers have put it together from its parts.
    fleet.kill(fleet.leader());
    assert!(space.in_(template!["large", _]).wait()? == large);
    Ok(())
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn u1_the_largest_request_and_a_catch_up_by_log_or_snapshot_cause_no_election() -> Outcome {
    let mut fleet = Fleet::start();
    let (follower, space) = (fleet.follower(), fleet.space());
    let (term, mut witness) = (fleet.term(), Witness::of(&fleet));
    for (tuples, by_snapshot) in [(1, false), (5, true)] {
        fleet.heal();
        fleet.kill(follower);
        (0..tuples).try_for_each(|_| space.out(tuple![vec![1u8; 8_000_000]]).wait())?;
        if by_snapshot {
            churn(&space, 64);
        }
        cap(&mut fleet, 10);
        fleet.boot(follower);
        if by_snapshot {
            fleet.process(follower).line_after("caught up by a snapshot");
        }
        fleet.settled();
        witness.check()?;
    }
    space.out_all((0..8).map(|_| tuple![vec![2u8; 8_000_000]])).wait()?;
    witness.check()?;
    assert_eq!(fleet.settled().number("term"), Some(term));
    Ok(())
}

#[test]
fn u2_a_follower_with_a_slow_disk_keeps_up_and_can_take_the_others_place() -> Outcome {
    let mut fleet = Fleet::on_hosts(&[]);
    let (leader, slow, space) = (fleet.leader(), fleet.follower(), fleet.space());
    let mut witness = Witness::of(&fleet);
    fleet.host(slow).set_disk(Speed::Millis(10));
    (0..scale(2000, 50_000)).try_for_each(|n| space.out(tuple![n]).wait())?;
    fleet.kill(6 - leader - slow);
    Ok(witness.check()?)
}

#[test]
fn u2_large_puts_leave_a_slow_follower_near_enough_to_take_the_others_place() -> Outcome {
    let mut fleet = Fleet::on_hosts(&["--snapshot-after", "1MiB"]);
    let (leader, slow, space) = (fleet.leader(), fleet.follower(), fleet.space());
    let mut witness = Witness::of(&fleet);
    fleet.host(slow).set_disk(Speed::Millis(100));
    churn(&space, 24);
    fleet.kill(6 - leader - slow);
    Ok(witness.check()?)
}

#[test]
fn u3_a_hung_disk_is_named_by_both_nodes_and_leaves_the_leaders_log_bounded() -> Outcome {
    let fleet = Fleet::on_hosts(&["--snapshot-after", "1MiB"]);
    let (leader, hung, space) = (fleet.leader(), fleet.follower(), fleet.space());
    let (address, mut witness) = (metrics_address(fleet.process(hung)), Witness::of(&fleet));
    fleet.host(hung).set_disk(Speed::Never);
    churn(&space, 60);
    eventually(|| fleet.log_bytes(leader) < 30 << 20);
    eventually(|| get(&address, "/readyz") == (503, "its disk has hung\n".into()));
    fleet.process(hung).line_after("the disk has hung");
    fleet.process(leader).line_after("its disk has hung");
    assert!(fleet.run(&["status"]).out.contains(r#""trouble": "its disk has hung""#));

    fleet.host(hung).set_disk(FAST);
    eventually(|| get(&address, "/readyz").0 == 200);
    fleet.settled();
    Ok(witness.check()?)
}

#[test]
fn u3_a_follower_on_a_slow_link_leaves_the_leaders_log_bounded() {
    let mut fleet = Fleet::on_hosts(&["--snapshot-after", "1MiB"]);
    let (leader, slow, space) = (fleet.leader(), fleet.follower(), fleet.space());
    fleet.set_link(leader, slow, Weather { megabits: Some(1), ..Weather::CLEAR });
    churn(&space, 100);
    eventually(|| fleet.log_bytes(leader) < 30 << 20);
    fleet.heal();
    fleet.settled();
}

#[test]
fn u3_a_leader_whose_disk_hangs_makes_way() -> Outcome {
    let fleet = Fleet::on_hosts(&["--snapshot-after", "1MiB"]);
    let (hung, space, mut witness) = (fleet.leader(), fleet.space(), Witness::of(&fleet));
    fleet.host(hung).set_disk(Speed::Never);
    churn(&space, 30);
    fleet.process(hung).line_after("the disk is far behind");
    witness.check()?;
    fleet.host(hung).set_disk(FAST);
    assert_ne!(fleet.settled().number("leader"), Some(hung));
    Ok(())
}

#[test]
fn u4_slow_disks_cause_no_election_and_do_not_prevent_one() -> Outcome {
    for (millis, lease) in scale(&[(350, 10)][..], &[(350, 10), (1000, 30)]) {
        let mut fleet = Fleet::on_hosts(&[]);
        let (leader, term) = (fleet.leader(), fleet.term());
        let mut witness = Witness::with(&fleet, Duration::from_secs(*lease));
        fleet.set_disks(Speed::Millis(*millis));
        churn(&fleet.space(), scale(1, 10));
        assert_eq!(fleet.term(), term);
        fleet.kill(leader);
        witness.check()?;
    }
    Ok(())
}

#[test]
fn u4_members_in_distant_regions_serve_reads_and_fail_over() -> Outcome {
    let near = (150, &[][..], 10);
    let far = (600, &["--election-timeout", "3s"][..], 30);
    for &(round_trip, options, lease) in scale(&[near][..], &[near, far]) {
        let mut fleet = Fleet::on_hosts(options);
        let (leader, term, space) = (fleet.leader(), fleet.term(), fleet.space());
        let mut witness = Witness::with(&fleet, Duration::from_secs(lease));
        let latency = Duration::from_millis(round_trip / 2);
        fleet.set_weather(Weather { latency, ..Weather::CLEAR }, Weather::CLEAR);
        for count in 1..=scale(3, 20) {
            space.out(tuple![vec![0u8; 100_000]]).wait()?;
            assert_eq!(space.count(template![_]).wait()?, count);
        }
        assert_eq!(fleet.term(), term);
        fleet.kill(leader);
        witness.check()?;
    }
    Ok(())
}

#[test]
fn u4_a_new_leader_with_a_long_log_of_large_entries_serves_in_time_on_a_slow_link() -> Outcome {
    let mut fleet = Fleet::with(|serve, _| _ = serve.args(["--snapshot-after", "1GiB"]));
    churn(&fleet.space(), 40);
    let (leader, mut witness) = (fleet.settled().number("leader").unwrap(), Witness::of(&fleet));
    cap(&mut fleet, 3);
    fleet.kill(leader);
    Ok(witness.check()?)
}

#[test]
fn u4_a_leader_whom_only_a_minority_hears_does_not_keep_the_rest_from_choosing_another() -> Outcome
{
    let mut fleet = Fleet::start();
    [4, 5].into_iter().for_each(|id| fleet.enlist(id));
    let (leader, mut witness) = (fleet.leader(), Witness::of(&fleet));
    let others = Vec::from_iter(fleet.up().into_iter().filter(|id| *id != leader));
    fleet.kill(others[0]);
    others[1..3].iter().for_each(|other| fleet.cut(leader, *other));
    Ok(witness.check()?)
}

#[test]
fn u4_a_leader_that_is_deaf_or_mute_costs_no_lease() -> Outcome {
    let mut fleet = Fleet::start();
    let mut witness = Witness::of(&fleet);
    for is_deaf in [true, false] {
        let leader = fleet.settled().number("leader").unwrap();
        for other in fleet.up() {
            if is_deaf { fleet.cut(other, leader) } else { fleet.cut(leader, other) }
        }
        witness.check()?;
        fleet.heal();
    }
    Ok(())
}

/// The first datagram of a handshake, each of another.
fn handshake_openings(fleet: &Fleet, count: usize) -> Vec<Vec<u8>> {
    let (runtime, mut datagram) = (tokio::runtime::Runtime::new().unwrap(), [0; 2048]);
    let (trap, _entered) = (UdpSocket::bind("127.0.0.1:0").unwrap(), runtime.enter());
    let config = tuplespace_quic::client_config(&fleet.admin()).unwrap();
    let openings = (0..count).map(|_| {
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let to = trap.local_addr().unwrap();
        let _connecting = endpoint.connect_with(config.clone(), to, tuplespace_quic::NODE_NAME);
        loop {
            let (len, from) = trap.recv_from(&mut datagram).unwrap();
            if from == endpoint.local_addr().unwrap() && len >= 1200 {
                break datagram[..len].to_vec();
            }
        }
    });
    openings.collect()
}

#[test]
fn u13_handshakes_that_never_finish_keep_out_no_client_and_no_member() -> Outcome {
    // With so little memory, a few hundred connections are all that a node takes.
    let mut fleet = Fleet::with(|serve, _| _ = serve.args(["--max-memory", "64MiB"]));
    let (leader, mut witness) = (fleet.leader(), Witness::of(&fleet));
    let (stranger, mut answer) = (UdpSocket::bind("127.0.0.1:0")?, [0; 2048]);
    stranger.set_read_timeout(Some(site::deadline()))?;
    let mut retries = 0;
    for opening in handshake_openings(&fleet, 400) {
        for id in fleet.up() {
            stranger.send_to(&opening, fleet.listening(id))?;
            stranger.recv(&mut answer)?;
            retries += usize::from(answer[0] & 0xb0 == 0xb0);
        }
    }
    fleet.kill(leader);
    witness.check()?;
    assert_eq!(fleet.run(&["out", "(1)"]).status, 0);
    assert!(retries > 0, "nobody was asked to prove its address");
    Ok(())
}

#[test]
fn u14_a_follower_that_has_lost_entries_is_reported_and_gets_them_again() -> Outcome {
    let mut fleet = Fleet::on_hosts(&[]);
    let (leader, follower, space) = (fleet.leader(), fleet.follower(), fleet.space());
    let address = metrics_address(fleet.process(leader));
    fleet.stop(follower, Signal::TERM);
    let old_copy = files(&fleet.data(follower));
    fleet.boot(follower);
    space.step(Step::new().put(("later",))).wait()?;
    fleet.settled();
    assert!(get(&address, "/metrics").1.contains("linda_raft_log_reversions_total 0"));

    fleet.stop(follower, Signal::TERM);
    old_copy.iter().try_for_each(|(path, bytes)| fs::write(path, bytes))?;
    fleet.boot(follower);
    fleet.settled();
    assert!(get(&address, "/metrics").1.contains("linda_raft_log_reversions_total 1"));
    fleet.process(leader).line_after(&format!("node {follower} has lost entries"));
    Ok(())
}

#[test]
fn u15_each_line_of_a_dev_cluster_names_its_node_and_a_term_has_one_leader() -> Outcome {
    let home = tempfile::tempdir()?;
    for _ in 0..scale(3, 30) {
        let mut dev = linda(&home);
        let dev =
            Process::start(dev.args(["dev", "--listen", "127.0.0.1:0"]).env("TMPDIR", home.path()));
        let (mut speakers, mut leaders) =
            (std::collections::BTreeSet::new(), std::collections::BTreeMap::new());
        while speakers.len() < 3 {
            let line = dev.line_after("INFO ");
            let Some((start, term)) = line.split_once(" leads term=") else { continue };
            let (speaker, leader) = start.split_once(": ").expect("the line names no speaker");
            assert!(speaker.starts_with("node{id="), "{line}");
            speakers.insert(speaker.to_owned());
            assert_eq!(*leaders.entry(term.to_owned()).or_insert(leader.to_owned()), leader);
        }
    }
    Ok(())
}
