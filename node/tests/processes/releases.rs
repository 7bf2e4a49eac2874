//! Today's programs together with those of the release, which `.ci/released/mixed` builds.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use rustix::process::Signal;
use tuplespace::{Wait, template, tuple};

use crate::cluster::workload::{Pace, Workload};
use crate::deployment::Deployment;
use crate::fleet::{FOUNDERS, Fleet};
use crate::site::{self, Build, Process, Run, Site, seed};
use crate::walkthrough;

fn released(path: &str) -> PathBuf {
    PathBuf::from(env::var_os("RELEASED").expect("run `.ci/long releases`")).join(path)
}

fn release() -> Build {
    Build(released("programs/debug"))
}

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let Run { status, out, err } = site::run(command, b"");
    assert_eq!(status, 0, "{command:?}: {err}");
    out
}

/// Between them, the release's manual and examples use every operation and pattern.
fn serve(clients: &Build, node: &Build) {
    let site = Site::of(node, tempfile::tempdir().unwrap(), &["--listen", "127.0.0.1:0"]);
    let address = site.address.to_string();
    let linda = |arguments: &[&str]| {
        let mut command = clients.linda(&site.home);
        command.env("LINDA_NODES", &address).args(arguments);
        command
    };
    walkthrough::follow(&released("tree/docs/shell.md"), clients, &site);

    let sources = fs::read_dir(released("tree/examples")).unwrap();
    let names = sources.map(|source| source.unwrap().path().file_stem().unwrap().to_owned());
    let examples = names.map(|name| clients.0.join("examples").join(name));
    let examples = Vec::from_iter(examples.filter(|it| it.is_file() && !it.ends_with("explore")));
    assert_eq!(examples.len(), 19);
    for example in examples {
        site.renew_deadline();
        let size: &[&str] = if example.ends_with("matmul") { &["--size", "200"] } else { &[] };
        output_of(clients.command(example, &site.home).args(["--nodes", &address]).args(size));
    }

    let every_kind = r#"("v", null, true, -300, 0.5, "é", x"ff", (), {"k": 1}, f64[2.0])"#;
    let matcher = r#"(/^v/, ?null, ?bool, ..0, 0.0..1.0, "e" | "é", ?bytes, (), {"k": ?}, ?)"#;
    output_of(&mut linda(&["out", every_kind, "--ttl", "1h"]));
    let watch = Process::start(&mut linda(&["watch", matcher]));
    assert_eq!(watch.line_after("(\"existing\", "), format!("{every_kind})"));
    output_of(&mut linda(&["backup", "backup"]));
    assert!(output_of(&mut linda(&["status"])).contains(r#"("tag", "v", 1)"#));
    assert_eq!(output_of(&mut linda(&["in", matcher])), format!("{every_kind}\n"));
    assert_eq!(watch.line_after("(\"taken\", "), format!("{every_kind})"));

    for (build, folder) in [(Build::today(), "new"), (release(), "old")] {
        output_of(build.linda(&site.home).args(["restore", "backup", "--data", folder]));
    }
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn old_clients_use_a_new_node() {
    serve(&release(), &Build::today());
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn new_clients_use_an_old_node() {
    serve(&Build::today(), &release());
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn an_old_client_hears_of_a_full_node_as_of_a_full_space() {
    let site = Site::with(
        tempfile::tempdir().unwrap(),
        &["--listen", "127.0.0.1:0", "--max-memory", "16MiB"],
    );
    let space = site.space();
    while space.out(tuple![vec![0u8; 20_000]]).wait().is_ok() {}
    let mut put = release().linda(&site.home);
    put.args([
        "out",
        &format!("(\"{}\")", "x".repeat(100_000)),
        "--nodes",
        &site.address.to_string(),
    ]);
    let Run { status, err, .. } = site::run(&mut put, b"");
    assert!(status == 3 && err.contains("the space is full"), "{status}: {err}");
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn old_and_new_workers_drain_one_queue_together_on_either_node() {
    for node in [Build::today(), release()] {
        let site = Site::of(&node, tempfile::tempdir().unwrap(), &["--listen", "127.0.0.1:0"]);
        let space = site.space();
        space.out_all((0..200).map(|n| ("job", n))).wait().unwrap();
        // Every job fails once, and every tenth each time.
        let script = r#"[ $LINDA_ATTEMPT -gt 1 ] && grep -v '0]' | sed s/job/done/ | grep ."#;
        let workers = [release(), Build::today()].map(|build| {
            let mut worker = build.linda(&site.home);
            worker.args([
                "work",
                r#"("job", ?)"#,
                "--nodes",
                &site.address.to_string(),
                "--backoff",
                "200ms",
            ]);
            Process::start(worker.args(["--jobs", "2", "--idle-exit", "--", "sh", "-c", script]))
        });
        for mut worker in workers {
            // The old one ends first only if it takes the other's resting jobs for done.
            assert!(worker.wait().success());
            let count = |template| space.count(template).wait().unwrap();
            assert_eq!(
                [template!["done", _], template!["dead", _, "exit status 1"]].map(count),
                [180, 20]
            );
        }
    }
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn an_old_client_frees_a_key_restores_a_resting_job_and_can_be_released() {
    let site = Site::serving(tempfile::tempdir().unwrap(), &["--listen", "127.0.0.1:0"]);
    let old = |arguments: &[&str]| {
        let mut command = release().linda(&site.home);
        command.env("LINDA_NODES", site.address.to_string()).args(arguments);
        command
    };
    let space = site.space();
    let add = || space.put_unique("k", tuple!["job"]).wait().unwrap();
    assert!(add() && !add());
    output_of(&mut old(&["work", r#"("job")"#, "--idle-exit", "--", "true"]));
    assert!(add());
    space.claim(template!["job"]).wait().unwrap().release_after(site::deadline()).wait().unwrap();
    assert!(output_of(&mut old(&["waiters"])).starts_with(r#"("claim", "resting""#));
    output_of(&mut old(&["backup", "backup"]));
    assert!(
        site::run(&mut old(&["restore", "backup", "--data", "old"]), b"").err.contains("1 tuple")
    );

    let mut holder = Process::start(&mut old(&[
        "lock",
        "l",
        "--lease",
        "1h",
        "--",
        "sh",
        "-c",
        "echo holding; sleep 600",
    ]));
    holder.line_after("holding");
    site.ok(&["release", "l"]);
    assert_eq!(holder.wait().code(), Some(4));
    site.ok(&["lock", "l", "--timeout", "1m", "--", "true"]);
}

fn format_of(fleet: &Fleet, id: u32) -> char {
    let label = fs::read_to_string(fleet.data(id).join("label")).unwrap();
    label.lines().next().unwrap().chars().last().unwrap()
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn a_member_can_go_back_until_all_are_upgraded_and_no_old_one_gets_in_after_that() {
    let mut fleet = Fleet::compacting_on(release());
    let workload = Workload::start(&fleet, seed(), Pace::Patient);
    let restart = |fleet: &mut Fleet, id: u32, build| {
        fleet.stop(id, Signal::TERM);
        fleet.build = build;
        fleet.boot(id);
        fleet.order(&["cluster", "transfer", &id.to_string()]);
        workload.await_progress(1000);
        fleet.settled();
    };
    for (id, build) in
        [(1, Build::today()), (2, Build::today()), (1, release()), (3, Build::today())]
    {
        restart(&mut fleet, id, build);
        assert_eq!(FOUNDERS.map(|id| format_of(&fleet, id)), ['1'; 3]);
    }
    restart(&mut fleet, 1, Build::today());
    site::eventually(|| FOUNDERS.map(|id| format_of(&fleet, id)) == ['4'; 3]);

    fleet.build = release();
    fleet.boot_to_join(4);
    let refused = fleet.run(&["cluster", "add", "4", &fleet.address(4)]);
    assert!(refused.status == 2 && refused.err.contains("upgrade it first"), "{refused:?}");
    fleet.kill(4);
    fleet.stop(3, Signal::TERM);
    let refused = site::run(&mut fleet.serve(3), b"");
    assert!(refused.status == 2 && refused.err.contains("it has format 4"), "{refused:?}");
    fleet.build = Build::today();
    fleet.boot(3);
    println!("{}", workload.finish(&fleet).unwrap());
}

/// A worker and a lock's holder of the release, in a space of their own.
struct OldClients {
    worker: Process,
    holder: Process,
}

impl OldClients {
    fn linda(fleet: &Fleet, arguments: &[&str]) -> Command {
        let mut command = release().linda(&fleet.home);
        command.env("LINDA_NODES", fleet.nodes()).env("LINDA_SPACE", "old");
        command.env("LINDA_LEASE", "40s").args(arguments);
        command
    }

    fn start(fleet: &Fleet) -> Self {
        let work = ["work", r#"("job", ?)"#, "--", "sed", "s/job/done/"];
        let hold = ["lock", "kept", "--", "sh", "-c", "echo holding; read cue"];
        let worker = Process::start(&mut Self::linda(fleet, &work));
        let holder = Process::start(Self::linda(fleet, &hold).stdin(Stdio::piped()));
        holder.line_after("holding");
        Self { worker, holder }
    }

    /// Has the worker do some jobs while `meanwhile` runs, each of which must give one result.
    fn work_during(&self, fleet: &mut Fleet, meanwhile: impl FnOnce(&mut Fleet)) {
        let lines = |tag| Vec::from_iter((0..20).map(|n| format!("(\"{tag}\", {n})\n")));
        let mut load = Self::linda(fleet, &["out", "--file", "-"]);
        assert_eq!(site::run(&mut load, lines("job").concat().as_bytes()).status, 0);
        meanwhile(fleet);
        let take = |_| output_of(&mut Self::linda(fleet, &["in", r#"("done", ?)"#]));
        assert_eq!(BTreeSet::from_iter((0..20).map(take)), BTreeSet::from_iter(lines("done")));
    }

    fn finish(mut self, fleet: &Fleet) {
        let rival = ["lock", "kept", "--space", "old", "--timeout", "0s", "--", "true"];
        assert_eq!(fleet.run(&rival).status, 1);
        self.holder.give_cue();
        self.worker.signal(Signal::TERM);
        assert!(self.holder.wait().success() && self.worker.wait().success());
        output_of(&mut fleet.command(&["remove", "kept", "--space", "old"]));
    }
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn a_cluster_is_upgraded_one_node_at_a_time_under_load() {
    let mut fleet = Fleet::compacting_on(release());
    let (workload, old) =
        (Workload::start(&fleet, seed(), Pace::Patient), OldClients::start(&fleet));
    workload.await_progress(1000);
    fleet.build = Build::today();
    for id in FOUNDERS {
        assert!(fleet.data(id).join("snapshot").exists());
        old.work_during(&mut fleet, |fleet| {
            fleet.stop(id, Signal::TERM);
            // Long enough that it will need a snapshot from a node of either release.
            workload.await_progress(1000);
            fleet.boot(id);
            fleet.settled();
        });
        // Old nodes follow a new leader, and new ones an old leader.
        for leader in FOUNDERS {
            old.work_during(&mut fleet, |fleet| {
                fleet.order(&["cluster", "transfer", &leader.to_string()]);
                workload.await_progress(100);
                fleet.settled();
            });
        }
    }
    old.finish(&fleet);
    println!("{}", workload.finish(&fleet).unwrap());
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn old_clients_follow_a_space_from_group_to_group_and_are_refused_what_they_cannot_do() {
    let mut fleet = Fleet::start();
    let (east, old) = (fleet.with_group("east"), OldClients::start(&fleet));
    for group in ["east", "home", "east"] {
        old.work_during(&mut fleet, |fleet| fleet.order(&["space", "move", "old", group]));
    }
    fleet.order(&["space", "create", "wide", "--partitions", "2"]);
    for (arguments, cause) in [
        (&["out", "(1)", "--space", "wide"][..], "is partitioned, and needs a newer client"),
        (&["backup", "partial"], "newer"),
    ] {
        let Run { status, err, .. } = site::run(&mut OldClients::linda(&fleet, arguments), b"");
        assert!(status == 2 && err.contains(cause), "{arguments:?} gave {status}: {err}");
    }
    assert!(!fleet.home.path().join("partial").exists());
    old.finish(&fleet);
    east.settled();
}

#[test]
#[ignore = "needs the release's programs: run `.ci/long releases`"]
fn a_cluster_of_the_release_becomes_no_group_until_it_is_upgraded() {
    let mut groups = Deployment::start(&["home"], &[]);
    groups.build = release();
    groups.boot("old");
    let Run { status, err, .. } = groups.run(&["group", "add", "old", &groups.address("old")]);
    assert!(status == 3 && err.contains("upgrade it"), "{status}: {err}");
    groups.kill("old");
    groups.build = Build::today();
    groups.add("old");
}
