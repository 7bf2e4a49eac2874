//! Credentials that expire, are renewed or revoked, and a change of authority.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;
use tuplespace::{Credentials, Error, Map, Space, Step, Tuple, Wait, template, tuple};

use super::hosts::YEAR;
use super::witness::Witness;
use crate::fleet::{FOUNDERS, Fleet};
use crate::monitoring::{get, metrics_address};
use crate::site::{self, Outcome, Run, Site, eventually, linda, start, waiters};

const SOON: Duration = Duration::from_secs(3);

fn issue(fleet: &Fleet, arguments: &[&str]) -> String {
    let dir = site::creds(&fleet.home).display().to_string();
    fleet.ok(&[&["creds", "issue", &dir], arguments].concat());
    format!("{dir}/{}.pem", arguments[0])
}

fn client(fleet: &Fleet, file: &str) -> tuplespace::Result<Space> {
    let founders = FOUNDERS.map(|id| fleet.address(id)).join(",");
    fleet.connect_to(&founders).credentials(Credentials::from_file(file)?).wait()
}

fn reload(fleet: &Fleet, id: u32) {
    fleet.process(id).signal(Signal::HUP);
    fleet.process(id).line_after("reloaded the credentials");
}

#[track_caller]
fn assert_denied<T: std::fmt::Debug>(outcome: tuplespace::Result<T>, cause: &str) {
    assert!(
        matches!(&outcome, Err(Error::Denied(reason)) if reason.contains(cause)),
        "{outcome:?}"
    );
}

#[test]
fn u7_a_member_whose_certificate_expires_is_passed_over_and_says_so() -> Outcome {
    let fleet = Fleet::on_hosts(&[]);
    let (expiring, mut witness) = (fleet.leader(), Witness::of(&fleet));
    let address = metrics_address(fleet.process(expiring));
    fleet.renew(expiring, SOON);
    reload(&fleet, expiring);
    eventually(|| get(&address, "/readyz") == (503, "its credentials have expired\n".into()));
    eventually(|| {
        fleet.status().members.get(&expiring).is_some_and(|facts| facts.get("trouble").is_some())
    });
    for _ in 0..3 {
        fleet.order(&["cluster", "transfer"]);
        assert_ne!(fleet.leader(), expiring);
        witness.check()?;
        fleet.ok(&["out", "(1)"]);
    }
    // The next member to dial it has it read the file.
    fleet.renew(expiring, YEAR);
    fleet.settled();
    Ok(witness.check()?)
}

#[test]
fn u7_a_lone_node_warns_of_its_expiry_and_is_not_ready_after_it() -> Outcome {
    let home = tempfile::tempdir()?;
    let creds = |home: &tempfile::TempDir, arguments: &[&str]| {
        site::run(linda(home).arg("creds").args(arguments), b"")
    };
    creds(&home, &["init", "c"]);
    creds(&home, &["issue", "c", "brief", "--role", "node", "--valid-for", "6s"]);
    let options = ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--creds", "c/brief.pem"];
    let site = Site::with(home, &options);
    let address = metrics_address(&site.node);
    let shown: Tuple = site.ok(&["creds", "show", "c/brief.pem"]).trim().parse()?;
    let expires = shown.get::<&Map>(2)?.get("expires").unwrap().to_string();
    let expires = expires.trim_matches('"');
    let timestamp =
        humantime::parse_rfc3339(expires)?.duration_since(std::time::UNIX_EPOCH)?.as_secs();
    let metric = format!("linda_credentials_expiry_timestamp_seconds {timestamp}\n");
    assert!(get(&address, "/metrics").1.contains(&metric));
    assert_eq!(site.node.line_after("the node's credentials expire at "), expires);
    site.node.line_after("the node's credentials have expired");
    assert_eq!(get(&address, "/readyz").0, 503);

    creds(&site.home, &["issue", "c", "brief", "--role", "node", "--renew"]);
    eventually(|| get(&address, "/readyz").0 == 200);
    site.ok(&["count", "--creds", "c/admin.pem"]);
    Ok(())
}

#[test]
fn u8_a_hang_up_reloads_the_credentials_and_a_bad_file_changes_nothing() -> Outcome {
    let site = Site::start();
    let (space, own) = (site.space(), site.creds().join("node.pem"));
    let lease = space.lease().wait()?;
    site.node.signal(Signal::HUP);
    site.node.line_after("the credentials have not changed");
    let (intact, admin) = (fs::read(&own)?, fs::read(site.creds().join("admin.pem"))?);
    for (bytes, cause) in [(&intact[..intact.len() / 2], "damaged"), (&admin, "the role node")] {
        fs::write(&own, bytes)?;
        site.node.signal(Signal::HUP);
        assert!(site.node.line_after("keeping the earlier credentials").contains(cause));
        site.ok(&["count"]);
    }
    site.run(&[
        "creds",
        "issue",
        site.creds().to_str().unwrap(),
        "node",
        "--role",
        "node",
        "--renew",
    ]);
    site.node.signal(Signal::HUP);
    site.node.line_after("reloaded the credentials");
    space.step(Step::new().holding(&lease)).wait()?;
    Ok(())
}

#[test]
fn u8_a_client_whose_file_is_renewed_keeps_its_session_past_the_old_expiry() -> Outcome {
    let fleet = Fleet::start();
    let file = issue(&fleet, &["worker", "--role", "write", "--valid-for", "4s"]);
    let space = client(&fleet, &file)?;
    let pinned = Credentials::from_pem(fs::read(&file)?)?;
    let pinned = fleet.connect_to(&fleet.nodes()).credentials(pinned).wait()?;
    let lease = space.lease().wait()?;
    issue(&fleet, &["worker", "--role", "write", "--renew"]);
    assert_denied(pinned.in_(template!["never"]).wait(), "expired");
    space.step(Step::new().holding(&lease).put((1,))).wait()?;
    Ok(())
}

#[test]
fn u8_a_wrong_file_costs_a_client_no_session_and_a_node_no_clients() -> Outcome {
    let fleet = Fleet::on_hosts(&[]);
    let file = issue(&fleet, &["worker", "--role", "write"]);
    let (space, renamed) = (client(&fleet, &file)?, issue(&fleet, &["other", "--role", "write"]));
    let lease = space.lease().wait()?;
    fleet.ok(&["creds", "init", "foreign"]);
    let foreign = fleet.home.path().join("foreign");
    for wrong in [foreign.join("admin.pem"), renamed.into()] {
        fs::copy(wrong, &file)?;
        fleet.order(&["cluster", "transfer"]);
        space.step(Step::new().holding(&lease).put((1,))).wait()?;
    }
    let leader = fleet.leader();
    fleet.host(leader).set("node.pem", &fs::read_to_string(foreign.join("node.pem"))?);
    eventually(|| {
        fleet.ok(&["count"]);
        fleet.process(leader).output().any(|line| line.contains("takes a SIGHUP"))
    });
    assert_eq!(fleet.settled().number("leader"), Some(leader));
    Ok(())
}

#[test]
fn u8_a_revoked_client_is_shut_out_of_every_member_and_of_what_is_restored() -> Outcome {
    let mut fleet = Fleet::compacting();
    let (file, other) =
        ["stolen", "honest"].map(|name| issue(&fleet, &[name, "--role", "admin"])).into();
    let (thief, honest, absent) =
        (client(&fleet, &file)?, client(&fleet, &other)?, fleet.follower());
    let blocked = start(thief.in_(template!["never"]));
    waiters(&honest, 1);
    fleet.kill(absent);
    fleet.ok(&["creds", "revoke", &file]);
    assert_denied(blocked.wait(), "have been revoked");

    // The member that was away hears of it through a snapshot, and the others read theirs.
    (0..100).try_for_each(|_| honest.out(tuple![vec![0u8; 1000]]).wait())?;
    fleet.boot(absent);
    fleet.process(absent).line_after("caught up by a snapshot");
    fleet.restart_all();
    for leader in FOUNDERS {
        fleet.order(&["cluster", "transfer", &leader.to_string()]);
        assert_denied(client(&fleet, &file), "have been revoked");
    }
    // The commands also name nodes that do not answer.
    for command in [&["status"][..], &["backup", "b"], &["cluster", "transfer"]] {
        let Run { status, err, .. } = fleet.run(&[command, &["--creds", &file]].concat());
        assert!(status == 3 && err.contains("have been revoked"), "{command:?}: {err}");
    }
    // Other credentials of the same name are good, until the name is revoked too.
    issue(&fleet, &["stolen", "--role", "admin", "--renew"]);
    client(&fleet, &file)?;
    fleet.ok(&["creds", "revoke", "--name", "stolen"]);
    assert_denied(client(&fleet, &file), "have been revoked");
    assert_eq!(fleet.ok(&["creds", "revoked"]).lines().count(), 2);

    fleet.ok(&["backup", "saved"]);
    fleet.ok(&["restore", "saved"]);
    let restored =
        site::Process::start(linda(&fleet.home).args(["serve", "--listen", "127.0.0.1:0"]));
    let address = restored.line_after("listening on ");
    let count = |file| fleet.run(&["count", "--nodes", &address, "--creds", file]);
    assert!(count(&file).err.contains("have been revoked") && count(&other).out == "100\n");
    Ok(())
}

#[test]
fn u8_credentials_that_a_member_or_the_command_uses_cannot_be_revoked() -> Outcome {
    let fleet = Fleet::on_hosts(&[]);
    let (follower, dir) = (fleet.follower(), site::creds(&fleet.home));
    let old = fleet.home.path().join("old.pem");
    fs::copy(fleet.data(follower).with_extension("host").join("node.pem"), &old)?;
    let [old, admin, authority] = [old, dir.join("admin.pem"), dir.join("authority.pem")]
        .map(|path| path.display().to_string());
    for (what, cause) in [
        (&[&old[..]][..], &format!("node {follower} uses")[..]),
        (&["--name", "node"], "uses all credentials of the name"),
        (&[&admin], "this command uses"),
        (&[&authority], "cannot be revoked"),
        (&["--serial", "xyz"], "not a serial number"),
        (&["--name", "\u{1b}"], "name"),
        (&["missing.pem"], "missing.pem"),
        (&["/dev/zero"], "no certificate"),
    ] {
        let Run { status, err, .. } = fleet.run(&[&["creds", "revoke"], what].concat());
        assert!(status == 2 && err.contains(cause) && !err.contains('\u{1b}'), "{what:?}: {err}");
    }
    fleet.renew(follower, YEAR);
    reload(&fleet, follower);
    eventually(|| fleet.run(&["creds", "revoke", &old]).status == 0);
    fleet.settled();
    assert_denied(client(&fleet, &old), "have been revoked");
    Ok(())
}

#[test]
fn u8_a_node_in_memory_revokes_by_the_serial_number_that_show_prints() -> Outcome {
    let site = Site::start();
    let dir = site.creds().display().to_string();
    site.run(&["creds", "issue", &dir, "w", "--role", "write", "--space", "default"]);
    let file = format!("{dir}/w.pem");
    let shown: Tuple = site.ok(&["creds", "show", &file]).trim().parse()?;
    let facts: &Map = shown.get(2)?;
    assert_eq!((shown.get(1)?, facts.get("role")), ("w", Some(&"write".into())));
    assert_eq!(facts.get("spaces"), Some(&tuple!["default"].into()));
    let authority: Tuple =
        site.ok(&["creds", "show", &format!("{dir}/authority.pem")]).trim().parse()?;
    assert_eq!(facts.get("trusts"), Some(&tuple![authority.get::<&str>(1)?].into()));

    let denied = site.run(&["creds", "revoke", "--name", "other", "--creds", &file]);
    assert!(denied.err.contains("needs the role admin"));
    let serial =
        format!("00:{}", facts.get("serial").unwrap().to_string().trim_matches('"').to_uppercase());
    assert_eq!(site.run(&["creds", "revoke", "--serial", &serial]).status, 0);
    assert!(site.run(&["count", "--creds", &file]).err.contains("have been revoked"));
    Ok(())
}

#[test]
fn u8_the_authority_changes_under_clients_that_keep_their_sessions() -> Outcome {
    let fleet = Fleet::on_hosts(&[]);
    let (old, home) = (site::creds(&fleet.home).display().to_string(), fleet.home.path());
    let file = issue(&fleet, &["worker", "--role", "write"]);
    let founders = FOUNDERS.map(|id| fleet.address(id)).join(",");
    let (space, left_behind) = (client(&fleet, &file)?, fleet.connect_to(&founders).wait()?);
    let lease = space.lease().wait()?;
    let install = |name: &str, holds: &dyn Fn()| {
        for id in FOUNDERS {
            fleet.host(id).set("node.pem", &fs::read_to_string(home.join(name)).unwrap());
            reload(&fleet, id);
            space.step(Step::new().holding(&lease).put((id,))).wait().unwrap();
            holds();
        }
    };
    fleet.ok(&["creds", "init", "new"]);
    fleet.ok(&["creds", "issue", "new", "bridge", "--role", "node", "--bridge", &old]);
    install("new/bridge.pem", &|| _ = fleet.settled());

    fleet.ok(&["creds", "issue", "new", "worker", "--role", "write"]);
    fs::rename(home.join("new/worker.pem"), &file)?;
    let blocked = start(left_behind.in_(template!["never"]));
    install("new/node.pem", &|| _ = fleet.ok(&["count", "--creds", "new/admin.pem"]));
    assert_denied(blocked.wait(), "another authority");
    assert_eq!(space.count(template![_]).wait()?, 6);
    Ok(())
}
