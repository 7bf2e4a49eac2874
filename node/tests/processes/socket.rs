//! The local socket: its file, who may use it, and the commands through it.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;

use rustix::process::{Signal, geteuid};
use tuplespace::{Error, Space, Step, Wait, template, tuple};

use crate::site::{Build, LEASE, Outcome, Process, Run, Site, linda, run, start, waiters};

const ANY_PORT: [&str; 2] = ["--listen", "127.0.0.1:0"];

fn durable(home: tempfile::TempDir) -> Site {
    Site::serving(home, &[ANY_PORT, ["--socket", "socket"]].concat())
}

#[track_caller]
fn assert_fails(Run { status, err, .. }: Run, wanted: i32, cause: &str) {
    assert!(status == wanted && err.contains(cause), "{status}: {err}");
}

#[test]
fn every_kind_of_command_works_without_credentials_and_from_any_folder() -> Outcome {
    let (site, elsewhere) = (durable(tempfile::tempdir()?), tempfile::tempdir()?);
    let ok = |arguments: &[&str]| {
        let mut command = linda(&elsewhere);
        command.current_dir(&site.home).env("LINDA_NODES", "unix:socket");
        let Run { status, out, err } = run(command.args(arguments), b"");
        assert_eq!(status, 0, "{arguments:?}: {err}");
        out
    };
    ok(&["lock", "name", "--", "linda", "out", "--tag", "job", "a"]);
    let elsewhere_too = "cd / && linda out '(1)'";
    ok(&["work", r#"("job", ?)"#, "--inherit", "--idle-exit", "--", "sh", "-c", elsewhere_too]);
    assert_eq!(ok(&["inp", "(?)"]), "(1)\n");
    assert!(ok(&["status"]).contains(r#""role": "leader""#));
    ok(&["backup", "copy"]);
    assert!(site.home.path().join("copy").metadata()?.len() > 0);
    assert!(fs::read_dir(&elsewhere)?.next().is_none());
    assert_fails(site.run(&["cluster", "add", "2", "127.0.0.1:1"]), 2, "without --socket");
    Ok(())
}

#[test]
fn the_file_is_private_replaces_only_a_dead_socket_and_goes_with_its_node() -> Outcome {
    let site = Site::local();
    let (path, notes) = (site.home.path().join("socket"), site.home.path().join("notes"));
    assert_eq!(path.metadata()?.mode() & 0o777, 0o600);
    fs::write(&notes, "mine")?;
    let serve = |more: &[&str]| run(linda(&site.home).arg("serve").args(ANY_PORT).args(more), b"");
    let long = "x".repeat(200);
    for (path, status, cause) in [
        ("socket", 3, "another program listens there"),
        ("notes", 3, "it is no socket"),
        ("missing/socket", 3, "No such file"),
        ("a,b", 2, "has a comma"),
        (&long, 2, "too long"),
    ] {
        assert_fails(serve(&["--memory", "--socket", path]), status, cause);
    }
    assert_fails(serve(&["--socket", "s", "--id", "1", "--join"]), 2, "for a lone node");
    assert_eq!(fs::read_to_string(notes)?, "mine");

    let site = site.restart();
    site.ok(&["count"]);
    let (nodes, home) = (site.nodes.clone(), site.stop());
    assert!(!path.exists());
    assert_fails(run(linda(&home).args(["count", "--nodes", &nodes]), b""), 3, "No such file");
    Ok(())
}

#[test]
fn another_user_is_refused_even_where_the_file_lets_it_in() -> Outcome {
    if !geteuid().is_root() {
        println!("skipped: only root can be another user");
        return Ok(());
    }
    let site = Site::local();
    let (home, binary) = (site.home.path(), site.home.path().join("linda"));
    fs::copy(Build::today().0.join("linda"), &binary)?;
    fs::set_permissions(home, fs::Permissions::from_mode(0o755))?;
    let as_nobody = |program: &str, arguments: &[&str]| {
        let mut command = Build(home.into()).command(program, &site.home);
        run(command.uid(65534).args(arguments), b"")
    };
    for mode in [0o600, 0o666] {
        fs::set_permissions(home.join("socket"), fs::Permissions::from_mode(mode))?;
        let count = as_nobody(binary.to_str().unwrap(), &["count", "--nodes", "unix:socket"]);
        assert_fails(count, 3, "only for the user who runs its node");
    }
    // That client has gone by its own check, and the node has made one too.
    site.node.line_after("only for the user who runs its node");
    Ok(())
}

#[test]
fn strange_bytes_are_refused_by_name_and_cost_nobody_else() -> Outcome {
    let site = Site::local();
    let space = site.space();
    let answer_to = |bytes: &[u8]| {
        let (mut socket, mut answer) =
            (UnixStream::connect(site.home.path().join("socket"))?, vec![0; 200]);
        socket.write_all(bytes)?;
        let len = socket.read(&mut answer)?;
        std::io::Result::Ok(answer[..len].to_vec())
    };
    let header = |is_stream| [&b"LNDS\x01\0\0\0"[..], &[7; 16], &[is_stream]].concat();
    assert_eq!(
        answer_to(b"GET / HTTP/1.1\r\n")?,
        b"\x02this is not version 1 of the tuplespace protocol"
    );
    assert_eq!(answer_to(&header(1))?, b"\x00the connection has closed");
    assert_eq!(answer_to(&header(0))?[0], 0xff);
    Ok(space.out(tuple!["still served"]).wait()?)
}

#[test]
fn t3_calls_and_claims_carry_on_through_a_restart_and_happen_once() -> Outcome {
    let site = durable(tempfile::tempdir()?);
    let space = site.connect().lease(30 * LEASE).wait()?;
    space.out(tuple!["job"]).wait()?;
    let (claim, take) =
        (space.claim(template!["job"]).wait()?, start(space.in_(template!["t", _])));
    waiters(&space, 1);
    site.node.signal(Signal::STOP);
    let puts = [1, 2].map(|n| start(space.out(tuple!["t", n])));
    let Site { node, home, .. } = site;
    drop(node);
    let _site = durable(home);
    puts.into_iter().try_for_each(Wait::wait)?;
    assert_eq!(take.wait()?, tuple!["t", 1]);
    assert_eq!(space.read_all(template!["t", _]).wait()?, [tuple!["t", 2]]);
    Ok(claim.consume().wait()?)
}

#[test]
fn l3_a_holder_whose_node_is_frozen_learns_that_it_has_lost() -> Outcome {
    let site = Site::local();
    let space = site.connect().lease(LEASE).wait()?;
    let lease = space.lease().wait()?;
    site.node.signal(Signal::STOP);
    assert_eq!(lease.lost().wait(), Error::LeaseLost);
    site.node.signal(Signal::CONT);
    assert_eq!(space.step(Step::new().holding(&lease)).wait().err(), Some(Error::LeaseLost));
    Ok(space.out(tuple!["a new session"]).wait()?)
}

#[test]
fn many_clients_leave_the_node_its_descriptors() -> Outcome {
    let home = tempfile::tempdir()?;
    let serve = "ulimit -n 128 && exec linda serve --listen 127.0.0.1:0 --socket socket --snapshot-after 8KiB";
    let node = Process::start(Build::today().command("sh", &home).args(["-c", serve]));
    let connect = Space::connect(node.line_after("the local socket is ")).timeout(LEASE);
    let mut clients = Vec::from_iter((0..16).map(|_| connect.clone().wait().unwrap()));
    let refusal = connect.clone().wait().unwrap_err().to_string();
    assert!(refusal.contains("no file descriptors"), "{refusal}");
    clients[0].out(tuple![vec![1u8; 100_000]]).wait()?;
    node.line_after("wrote a snapshot");
    clients.pop();
    Ok(connect.wait().map(drop)?)
}

#[test]
fn a_peer_that_finds_a_stream_ended_can_already_read_why() -> Outcome {
    let site = Site::local();
    let open = |is_stream: u8| {
        let mut socket = UnixStream::connect(site.home.path().join("socket"))?;
        socket.write_all(&[&b"LNDS\x01\0\0\0"[..], &[9; 16], &[is_stream]].concat())?;
        socket.read_exact(&mut [0]).map(|()| socket)
    };
    let (mut control, mut stream, mut notice) = (open(0)?, open(1)?, [0; 100]);
    stream.write_all(b"GET / HT")?;
    stream.read_to_end(&mut Vec::new())?;
    control.set_nonblocking(true)?;
    let len = control.read(&mut notice)?;
    assert_eq!(&notice[..len], b"\x02this is not the tuplespace protocol");
    Ok(())
}

#[test]
fn a_host_that_is_named_unix_stays_a_host() {
    assert_eq!(tuplespace_quic::addresses("unix:7401, unix").unwrap(), ["unix:7401"; 2]);
    assert!(
        matches!(Space::connect("unix:").wait(), Err(Error::Invalid(why)) if why.contains("empty"))
    );
}
