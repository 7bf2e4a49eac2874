//! Members that move, and names that are slow, wrong or missing.

use std::net::{SocketAddr, UdpSocket};

use rustix::process::Signal;
use tuplespace::{Value, Wait, tuple};

use super::hosts::{Host, Speed, equip};
use super::witness::Witness;
use crate::fleet::{FOUNDERS, Fleet};
use crate::site::{self, Outcome, Process, Site, drain, linda};

fn listed_addresses(fleet: &Fleet) -> Vec<Value> {
    fleet.settled().members.values().map(|facts| facts.get("address").unwrap().clone()).collect()
}

fn real_addresses(fleet: &Fleet) -> Vec<Value> {
    FOUNDERS.map(|id| fleet.address(id).into()).into()
}

#[test]
fn u5_a_member_moves_with_its_folder_under_the_same_leader() -> Outcome {
    let mut fleet = Fleet::start();
    let (moved, term, mut witness) = (fleet.follower(), fleet.term(), Witness::of(&fleet));
    fleet.stop(moved, Signal::TERM);
    fleet.relocate(moved);
    fleet.boot(moved);
    let added = fleet.run(&["cluster", "add", &moved.to_string(), &fleet.address(moved)]);
    assert_eq!(added.status, 0, "{}", added.err);
    assert_eq!((listed_addresses(&fleet), fleet.term()), (real_addresses(&fleet), term));
    fleet.kill(fleet.leader());
    Ok(witness.check()?)
}

#[test]
fn u5_all_members_move_at_once() -> Outcome {
    let mut fleet = Fleet::start();
    fleet.space().out(tuple!["kept"]).wait()?;
    FOUNDERS.into_iter().for_each(|id| fleet.kill(id));
    FOUNDERS.into_iter().for_each(|id| fleet.relocate(id));
    FOUNDERS.into_iter().for_each(|id| fleet.boot(id));
    fleet.process(fleet.leader()).line_after("has moved: run `linda cluster add");
    assert_eq!(drain(&fleet.space()), [tuple!["kept"]]);
    for id in FOUNDERS {
        fleet.order(&["cluster", "add", &id.to_string(), &fleet.address(id)]);
    }
    assert_eq!(listed_addresses(&fleet), real_addresses(&fleet));
    fleet.assert_nothing_is_left();
    Ok(())
}

#[test]
fn u6_members_find_each_other_through_slow_lookups_and_keep_the_addresses_when_those_fail()
-> Outcome {
    let mut fleet = Fleet::by_name(|serve, data| {
        equip(serve, data);
        Host::at(data.with_extension("host")).set_lookups(Speed::Millis(1200));
    });
    let (leader, mut witness) = (fleet.leader(), Witness::of(&fleet));
    FOUNDERS.into_iter().for_each(|id| fleet.host(id).set_lookups(Speed::Never));
    fleet.kill(leader);
    witness.check()?;

    // Nor is a slow lookup too slow for the command.
    let mut status = fleet.command(&["cluster", "transfer", &fleet.follower().to_string()]);
    let host = Host::at(fleet.home.path().join("client"));
    host.set_lookups(Speed::Millis(1200));
    assert_eq!(site::run(host.runs(&mut status), b"").status, 0);
    Ok(())
}

#[test]
fn u6_a_client_follows_a_name_to_its_new_address_however_slow_the_lookup() -> Outcome {
    let home = tempfile::tempdir()?;
    let (host, mut site) =
        (Host::at(home.path().join("host")), Site::serving(home, &["--listen", "127.0.0.1:0"]));
    let port = site.address.port();
    host.set("node", "127.0.0.1");
    let mut watch = site.command(&["watch", "--nodes", &format!("node:{port}"), "--lease", "30s"]);
    site.ok(&["out", "(1)"]);
    let watch = Process::start(host.runs(&mut watch));
    watch.line_after("existing");

    host.set("node", "127.0.0.2");
    host.set_lookups(Speed::Millis(300));
    site = Site::serving(site.stop(), &["--listen", &format!("127.0.0.2:{port}")]);
    site.ok(&["out", "(2)"]);
    assert_eq!(watch.line_after("put"), "\", (2))");
    Ok(())
}

#[test]
fn u6_a_founder_whose_own_name_is_unknown_or_local_listens_where_others_can_reach_it() -> Outcome {
    for (own_address, cause) in
        [(None, "cannot look up"), (Some("127.0.1.1"), "has no address here")]
    {
        let home = tempfile::tempdir()?;
        let host = Host::at(home.path().join("host"));
        // So that it listens on nothing but loopback.
        host.set("address", "127.0.0.1");
        own_address.inspect(|address| host.set("own", address));
        let (_node, port) = loop {
            let port = UdpSocket::bind("127.0.0.1:0")?.local_addr()?.port();
            let (mut serve, peers) = (linda(&home), format!("1=own:{port},2=unknown:1"));
            let node = Process::start(
                host.runs(&mut serve).args(["serve", "--id", "1", "--peers", &peers]),
            );
            let warning = node.line_after_any(&["WARN ", "listening on "]);
            assert!(
                warning.contains(cause) && warning.contains("all its addresses"),
                "it listens on {warning}"
            );
            // Another test may have taken the port meanwhile.
            let next = || node.line_after_any(&["listening on ", "node 2 at ", "cannot listen"]);
            let first = next();
            if first.starts_with(" on ") {
                continue;
            }
            // Two threads log these, in either order.
            let mut lines = [first, next()];
            lines.sort();
            assert_eq!(lines[0].parse::<SocketAddr>()?, ([127, 0, 0, 1], port).into());
            assert!(lines[1].starts_with(r#"unknown:1: "cannot look up"#), "{lines:?}");
            break (node, port);
        };
        let reached =
            site::run(linda(&home).args(["count", "--nodes", &format!("127.0.0.1:{port}")]), b"");
        assert!(reached.err.contains("yet to join"), "{reached:?}");
    }
    Ok(())
}

#[test]
fn a_new_leader_reaches_another_group_while_lookups_fail() {
    let mut home = Fleet::by_name(equip);
    let _east = home.with_group("east");
    home.settled();
    FOUNDERS.into_iter().for_each(|id| home.host(id).set_lookups(Speed::Never));
    home.kill(home.leader());
    home.order(&["space", "move", "default", "east"]);
}
