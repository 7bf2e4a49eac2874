//! Metrics, checks of health, and what helps in a terminal.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tuplespace::{Wait, template, tuple};

use crate::fleet::{FOUNDERS, Fleet};
use crate::site::{self, Outcome, Process, Site, eventually, start, waiters};

const ODD: &str = "\u{1b}]0;title\u{7}\u{9b}2J\"} 1\nlinda_fake{a=\"";

pub fn metrics_address(node: &Process) -> String {
    node.line_after("metrics on http://").trim_end_matches("/metrics").into()
}

pub fn get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

#[test]
fn users_text_disturbs_neither_the_terminal_nor_the_metrics() -> Outcome {
    let site = Site::with(
        tempfile::tempdir()?,
        &["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0", "--max-memory", "1GiB"],
    );
    let (address, space) = (metrics_address(&site.node), site.space().labelled(ODD));
    space.out_all([tuple![ODD], tuple![ODD], tuple![ODD]]).wait()?;
    let _held = (space.claim(template![ODD]).wait()?, start(space.in_(template![ODD, _])));
    waiters(&space, 1);
    let work = site.run(&["work", "(?)", "--attempts", "1", "--", "./\u{1b}missing"]).err;
    for output in [site.ok(&["waiters"]), site.ok(&["status"]), site.ok(&["list"]), work] {
        assert!(
            !output.is_empty() && !output.contains(|c: char| c.is_control() && c != '\n'),
            "{output:?}"
        );
    }
    for number in 0..40 {
        site.connect_via(site.address).space(&format!("s{number}")).wait()?.out(tuple![]).wait()?;
    }
    TcpStream::connect(&address)?.write_all(b"\x00\xff not http\r\n\r\n")?;
    let (status, metrics) = get(&address, "/metrics");
    assert!(
        status == 200
            && !metrics.contains("fake")
            && metrics.matches("linda_tuples{").count() == 33
    );
    for line in [
        r#"linda_claims{space="default"} 1"#,
        r#"linda_tuples{space="(other)"} 9"#,
        "linda_serving 1",
        "linda_format 4",
        "linda_max_memory_bytes 1073741824",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
    let gauge =
        |name| metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok());
    let [all, tuples] =
        ["linda_memory_bytes", r#"linda_memory_use_bytes{use="tuples"}"#].map(gauge);
    assert!(all > tuples && tuples > Some(0), "{metrics}");
    assert_eq!(get(&address, "/other").0, 404);
    Ok(())
}

#[test]
fn every_member_is_ready_with_a_majority_and_only_alive_without() {
    let mut fleet = Fleet::with(|serve, _| _ = serve.args(["--metrics", "127.0.0.1:0"]));
    let addresses = FOUNDERS.map(|id| metrics_address(fleet.process(id)));
    eventually(|| addresses.iter().all(|address| get(address, "/readyz").0 == 200));
    FOUNDERS.into_iter().for_each(|id| fleet.isolate(id));
    eventually(|| addresses.iter().all(|address| get(address, "/readyz").0 == 503));
    assert!(addresses.iter().all(|address| get(address, "/healthz").0 == 200));
}

#[test]
fn u12_idle_connections_keep_no_probe_out() -> Outcome {
    let options = ["--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"];
    let site = Site::with(tempfile::tempdir()?, &options);
    let address = metrics_address(&site.node);
    let mut idle = (0..100).map(|_| TcpStream::connect(&address)).collect::<Result<Vec<_>, _>>()?;
    assert_eq!(get(&address, "/healthz").0, 200);
    // It did not have to wait until they had all had their time.
    let last_but_few = &mut idle[90];
    write!(last_but_few, "GET /healthz HTTP/1.1\r\nHost: {address}\r\n\r\n")?;
    assert!(last_but_few.read(&mut [0; 16])? > 0);
    Ok(())
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus package"]
fn promtool_accepts_the_metrics() -> Outcome {
    let fleet = Fleet::with(|serve, _| _ = serve.args(["--metrics", "127.0.0.1:0"]));
    fleet.space().out(tuple![ODD]).wait()?;
    let metrics = get(&metrics_address(fleet.process(fleet.leader())), "/metrics").1;
    let check = |text: &str| {
        site::run(Command::new("promtool").args(["check", "metrics"]), text.as_bytes())
    };
    assert!(metrics.contains("linda_raft_lag_entries{") && metrics.contains("linda_tuples{"));
    assert_eq!((check(&metrics).status, &check(&metrics).err[..]), (0, ""));
    assert_ne!(check(&format!("{metrics}linda_bad{{ 1\n")).status, 0);
    Ok(())
}

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/alerts.yml");

#[test]
#[ignore = "needs promtool, from Debian's prometheus package"]
fn promtool_accepts_the_alerts_and_sees_each_fire() {
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/processes/alerts.yml");
    let promtool = |arguments: [&str; 3]| site::run(Command::new("promtool").args(arguments), b"");
    for run in [["check", "rules", ALERTS], ["test", "rules", cases]].map(promtool) {
        assert_eq!(run.status, 0, "{run:?}");
    }
    assert_ne!(promtool(["check", "rules", cases]).status, 0);
}

#[test]
fn the_alerts_use_only_metrics_that_a_leader_has() -> Outcome {
    let fleet = Fleet::with(|serve, _| _ = serve.args(["--metrics", "127.0.0.1:0"]));
    let _east = fleet.with_group("east");
    let metrics = get(&metrics_address(fleet.process(fleet.leader())), "/metrics").1;
    let alerts = std::fs::read_to_string(ALERTS)?;
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = Vec::from_iter(words.filter(|word| word.starts_with("linda_")));
    assert!(names.len() >= 8);
    names.iter().for_each(|name| assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}"));
    Ok(())
}

#[test]
fn completions_and_manual_pages_cover_the_commands() {
    let site = Site::start();
    for shell in ["bash", "zsh", "fish"] {
        assert!(site.ok(&["completions", shell]).contains("idle-exit"));
    }
    assert!(site.ok(&["man"]).contains(".TH linda 1") && site.ok(&["man", "pages"]).is_empty());
    assert!(site.home.path().join("pages/linda-cluster-add.1").exists());
    assert!(site.run(&["top"]).err.contains("needs a terminal"));
}
