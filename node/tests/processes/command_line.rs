//! The client commands: their output and exit statuses.

use std::fs::File;
use std::net::UdpSocket;
use std::process::Stdio;

use rustix::process::Signal;
use tuplespace::{Wait, template, tuple};

use crate::relay::{Relay, Weather};
use crate::site::{Outcome, Process, Run, Site, linda, run, until};

#[test]
fn tuples_go_in_and_out_as_text_and_json() {
    let site = Site::start();
    site.ok(&["out", r#"("job", 1, x"ff")"#]);
    site.ok(&["out", r#"["job", 2, {"$bytes": "00"}]"#]);
    site.ok(&["out", r#"("job", 3, "\u001b[2J")"#, "--ttl", "1h"]);
    site.ok(&["out", r#"("job", 4, null)"#, "--delay", "1h"]);
    assert_eq!(site.ok(&["count", r#"("job", ?, ?bytes)"#]), "2\n");
    assert_eq!(site.ok(&["rd", r#"("job", 2.., ?)"#]), "(\"job\", 2, x\"00\")\n");
    assert_eq!(site.ok(&["rdp", "(?, ?, ?)", "--json"]), "[\"job\",1,{\"$bytes\":\"ff\"}]\n");
    assert_eq!(site.ok(&["in", "(/^j/, 3, ?)"]), "(\"job\", 3, \"\\u001b[2J\")\n");
    assert_eq!(site.ok(&["inp", "(?, 2, ?)"]), "(\"job\", 2, x\"00\")\n");
    assert_eq!(
        (site.ok(&["list"]), site.ok(&["count", "--space", "other"])),
        ("(\"job\", 1, x\"ff\")\n".into(), "0\n".into())
    );
    assert!(site.ok(&["status"]).ends_with("(\"tag\", \"job\", 1)\n"));
}

#[test]
fn each_kind_of_failure_has_its_status() {
    let site = Site::with(
        tempfile::tempdir().unwrap(),
        &["--listen", "127.0.0.1:0", "--max-space-bytes", "100B"],
    );
    let cases: [(&[&str], i32, &str); 13] = [
        (&["out", "()", "--ttl", "\x1b[2J"], 2, r#""\u{1b}[2J""#),
        (&["inp", "(1)"], 1, ""),
        (&["rdp", "(1)"], 1, ""),
        (&["in", "(1)", "--timeout", "20ms"], 1, "timed out"),
        (&["rd", "(1)", "--timeout", "0s"], 1, "timed out"),
        (&["out", "(1, ?)"], 2, "bad tuple: line 1, column 5: expected a value"),
        (&["in", "(job)"], 2, "a string needs double quotes"),
        (&["in", "(1)", "--timeout", "soon"], 2, "--timeout"),
        (&["count", "--space", "a/b"], 2, "\"a/b\""),
        (&["count", "--nodes", "127.0.0.1:http"], 2, "is not a node's address"),
        (&["count", "--lease", "1ms"], 2, "from 100ms to 1h"),
        (&["out"], 2, "Usage"),
        (&["out", "(1, 2, 3)"], 3, "space_bytes"),
    ];
    for (arguments, status, message) in cases {
        let run = site.run(arguments);
        assert!(
            run.status == status && run.out.is_empty() && run.err.contains(message),
            "{arguments:?}: {run:?}"
        );
    }
    assert!(
        site.ok(&["--help"]).contains("Examples:")
            && site.ok(&["in", "--help"]).contains("Example:")
    );
}

#[test]
fn an_unreachable_node_is_named_and_another_is_tried() -> Outcome {
    let (site, silent) = (Site::start(), UdpSocket::bind("127.0.0.1:0")?);
    let silent = silent.local_addr()?.to_string();
    let Run { status, err, .. } = site.run(&["out", "(1)", "--nodes", &silent]);
    assert!(status == 3 && err.contains(&silent), "{err}");
    assert_eq!(
        site.ok(&["count", "--nodes", &format!("{silent}, localhost:{}", site.address.port())]),
        "0\n"
    );
    Ok(())
}

#[test]
fn a_node_can_be_on_ipv6() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return println!("this machine has no IPv6 loopback");
    }
    let site = Site::with(tempfile::tempdir().unwrap(), &["--listen", "[::1]:0"]);
    assert_eq!(site.ok(&["count"]), "0\n");
}

#[test]
fn a_tuple_that_was_printed_but_not_completed_is_an_unknown_outcome() -> Outcome {
    let site = Site::start();
    let (relay, space) = (Relay::to(site.address), site.space());
    // More than a pipe holds, so the command stays in its write until this test reads.
    space.out(tuple!["t".repeat(1 << 20)]).wait()?;
    let mut taker =
        site.command(&["in", "(?)", "--lease", "2s", "--nodes", &relay.address.to_string()]);
    let mut taker = taker.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    std::io::Read::read_exact(taker.stdout.as_mut().unwrap(), &mut [0])?;
    relay.set(Weather::BLACK_HOLE);
    assert_eq!(taker.wait_with_output()?.status.code(), Some(4));
    Ok(space.in_(template![_]).wait().map(drop)?)
}

#[test]
fn a_tuple_that_cannot_be_printed_is_not_lost() -> Outcome {
    let site = Site::start();
    site.space().out_all([(1,), (2,)]).wait()?;
    for command in ["in", "inp", "drain"] {
        let closed_pipe = Stdio::from(std::io::pipe()?.1);
        let full_disk = File::options().write(true).open("/dev/full").map(Stdio::from);
        let read_only = Stdio::from(File::open("/dev/null")?);
        for stdout in [closed_pipe, read_only].into_iter().chain(full_disk) {
            assert_eq!(
                site.command(&[command, "(?)"]).stdout(stdout).output()?.status.code(),
                Some(3)
            );
            assert_eq!(site.ok(&["list"]), "(1)\n(2)\n");
        }
    }
    Ok(())
}

#[test]
fn a_drain_that_is_stopped_has_printed_exactly_what_it_took() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out_all((0..300).map(|i| (i, "x".repeat(1000)))).wait()?;
    let mut drain = site.command(&["drain", "(?, ?)"]).stdout(Stdio::piped()).spawn()?;
    let mut first = [0];
    std::io::Read::read_exact(drain.stdout.as_mut().unwrap(), &mut first)?;
    rustix::process::kill_process(rustix::process::Pid::from_child(&drain), Signal::TERM)?;
    rustix::process::kill_process(rustix::process::Pid::from_child(&drain), Signal::INT)?;
    assert!(matches!(drain.wait()?.code(), Some(130 | 143)));
    let printed = String::from_utf8([&first[..], &drain.wait_with_output()?.stdout].concat())?;
    let rest = site.ok(&["drain", "(?, ?)"]);
    assert!(!rest.is_empty());
    assert!(
        (printed + &rest).lines().eq((0..300).map(|i| tuple![i, "x".repeat(1000)].to_string()))
    );
    Ok(())
}

#[test]
fn waiters_names_a_blocked_command_and_a_signal_withdraws_it_at_once() -> Outcome {
    let site = Site::start();
    let (space, mut blocked) =
        (site.space(), Process::start(&mut site.command(&["in", "(1)", "--lease", "1h"])));
    until(&space, |report| report.waiters.len() == 1);
    space.out(tuple![2]).wait()?;
    let _claim = space.labelled("me").claim(template![2]).wait()?;
    let lines = site.ok(&["waiters"]);
    let lines = Vec::from_iter(lines.lines().map(|line| line.parse().unwrap()));
    assert!(
        template![
            "waiter",
            format!("admin@127.0.0.1 pid {}", blocked.child.id()),
            ?map,
            "claim (1)"
        ]
        .matches(&lines[0])
    );
    assert!(template!["claim", "me", ?map, (2,)].matches(&lines[1]));
    blocked.signal(Signal::INT);
    assert_eq!((blocked.wait().code(), space.inspect().wait()?.waiters), (Some(130), vec![]));
    Ok(())
}

#[test]
fn watch_prints_each_change_and_the_node_stops_cleanly() {
    let mut site = Site::start();
    site.ok(&["out", "(1)"]);
    let mut watch = Process::start(&mut site.command(&["watch", "--lease", "2s"]));
    assert_eq!(watch.line_after("(\"existing\", "), "(1))");
    site.ok(&["in", "(1)"]);
    site.ok(&["out", "(2)", "--ttl", "1ms"]);
    assert_eq!(
        [(); 3].map(|()| watch.line_after("")),
        [r#"("taken", (1))"#, r#"("put", (2))"#, r#"("expired", (2))"#]
    );

    let taken = run(
        linda(&site.home).args(["serve", "--memory", "--listen", &site.address.to_string()]),
        b"",
    );
    assert!(taken.status == 3 && taken.err.contains(&site.address.to_string()), "{taken:?}");
    site.node.signal(Signal::TERM);
    assert_eq!(watch.line_after("lost contact with "), site.address.to_string());
    assert_eq!((site.node.wait().code(), watch.wait().code()), (Some(0), Some(3)));
}

#[test]
fn a_timeout_holds_although_the_node_falls_silent() {
    let site = Site::start();
    let mut blocked =
        Process::start(&mut site.command(&["in", "(1)", "--timeout", "3s", "--lease", "1h"]));
    until(&site.space(), |report| report.waiters.len() == 1);
    site.node.signal(Signal::STOP);
    blocked.line_after("lost contact with ");
    assert_eq!(blocked.wait().code(), Some(3));
}
