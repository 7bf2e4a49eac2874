//! What scripts, supervisors and systems do to a worker.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tuplespace::{Wait, template, tuple};

use super::{DEAD, JOBS, site_with};
use crate::relay::{Relay, Weather};
use crate::site::{Build, Outcome, Process, Site, eventually, linda, run, until, waiters};
use crate::working::has_ended;

#[test]
fn files_with_any_names_are_each_compressed_although_a_worker_is_killed() -> Outcome {
    let site = Site::start();
    let odd = [
        "two words",
        "it's \"quoted\"",
        r"back\slash\n",
        "café ñ 日本",
        "-rf",
        "$(touch made); *",
        " edge ",
    ];
    let names = Vec::from_iter((0..5).flat_map(|n| odd.map(|name| format!("{name}{n}.log"))));
    names.iter().for_each(|name| site.write(name, name));
    site.typed("find . -name '*.log' | linda out --tag zip --file -");

    // The first worker's gzip stops for good once half are done.
    fs::create_dir(site.home.path().join("slow"))?;
    let gzip = site.typed("command -v gzip");
    site.write("slow/gzip", format!("#!/bin/sh\n[ $(ls . | grep -c gz$) -lt 17 ] || {{ echo stuck; exec sleep 600; }}\nexec {} \"$@\"", gzip.trim()));
    let work =
        r#"exec linda work '("zip", ?)' --args --passthrough --jobs 4 --idle-exit -- gzip -kf --"#;
    let doomed =
        Process::start(site.bash(&format!("PATH=$PWD/slow:$PATH {work}")).env("LINDA_LEASE", "2s"));
    (0..4).for_each(|_| _ = doomed.line_after("stuck"));
    drop(doomed);
    site.typed(work);

    for name in &names {
        let unpacked = run(
            Build::today().command("gzip", &site.home).args(["-dc", "--", &format!("{name}.gz")]),
            b"",
        );
        assert_eq!(&unpacked.out, name);
    }
    assert!(!site.home.path().join("made").exists());
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn j1_output_that_goes_through_tee_is_all_stored_and_all_shown() {
    let site = Site::start();
    site.add_jobs(100);
    site.work(&["--jobs", "4"], r#"read job; exec > >(tee -a log); echo "${job/job/done}""#);
    assert_eq!((site.count(r#"("done", ?)"#), site.read("log").lines().count()), (100, 100));

    // This filter has all the output until its command has gone.
    let late = r#"exec > >(while kill -0 $$ 2>/dev/null; do :; done; sort -n); seq 5000"#;
    assert_eq!(site.ok(&["lock", "l", "--", "bash", "-c", late]).lines().count(), 5000);
    site.add_jobs(1);
    assert_eq!(
        run(&mut site.worker(&["--passthrough", "--idle-exit"], late), b"").out.lines().count(),
        5000
    );
}

#[test]
fn j1_output_that_may_have_been_cut_completes_no_job() {
    let site = Site::start();
    site.add_jobs(2);
    let script = r#"echo '("result")'; read job; case $job in *1*) sleep 600;; *) exec sleep 600 >/dev/null;; esac & echo $! >> left"#;
    site.work(&["--jobs", "2"], script);
    let dead = site.ok(&["list", DEAD]);
    assert!(
        dead.starts_with(r#"("dead", ("job", 1), "it succeeded, but its output may be cut"#),
        "{dead}"
    );
    assert_eq!((dead.lines().count(), site.count(r#"("result")"#)), (1, 1));
    assert_eq!(site.read("left").lines().filter(|pid| has_ended(pid)).count(), 2);
}

#[test]
fn j1_shown_output_that_may_have_been_cut_completes_no_job_either() {
    let site = Site::start();
    site.add_jobs(2);
    let script = "if [ $1 = 1 ]; then sleep 600 & else sleep 600 >/dev/null 2>&1 & fi";
    let told = site.work(&["--jobs", "2", "--args", "--passthrough"], script);
    assert_eq!(told.matches("left running").count(), 2, "{told}");
    assert_eq!((site.count(r#"("dead", ("job", 1), /may be cut/)"#), site.count("?tuple")), (1, 1));
}

#[test]
fn j1_a_shutdown_that_ends_the_tee_loses_no_result() -> Outcome {
    let site = Site::start();
    site.add_jobs(1);
    let script = r#"trap 'kill $nap; exit 0' TERM; exec > >(echo group=$(cut -d' ' -f5 /proc/$$/stat) >&2; sleep 600; cat); echo '("result")'
        sleep 600 & nap=$!; wait $nap"#;
    if !cfg!(target_os = "linux") {
        return Ok(());
    }
    let mut worker = Process::start(&mut site.worker(&["--attempts", "1"], script));
    let group = Pid::from_raw(worker.line_after("group=").parse()?).unwrap();
    worker.signal(Signal::TERM);
    // A process that was being started may have missed one.
    eventually(|| kill_process_group(group, Signal::TERM).is_err());
    assert!(worker.wait().success());
    assert_eq!((site.count(JOBS), site.count("?tuple")), (1, 1));
    assert_eq!(attempt_of_next_job(&site), 1);
    Ok(())
}

#[test]
fn j2_a_success_that_prints_no_tuple_is_not_run_again() {
    let site = Site::start();
    site.add_jobs(1);
    let told = site.work(&["--backoff", "0s"], "echo ran >> runs; echo done");
    assert_eq!(site.read("runs"), "ran\n");
    let dead = site.ok(&["list", DEAD]);
    assert!(dead.contains("`done`") && dead.contains("--passthrough"), "{dead}");
    assert!(told.contains("is a dead letter"));
}

#[test]
fn j3_only_a_template_that_names_the_tag_gets_dead_letters_or_locks() {
    let site = Site::start();
    site.ok(&["lock", "l", "--", "true"]);
    let others = site.count("?tuple");
    for (jobs, dead) in [("'(?str, ?, ?)'", 2), ("'(/./, ?, ?)'", 4), ("'?tuple' --rate 100/s", 6)]
    {
        site.typed(r#"linda out '("a", 1, 2)'; linda out '("b", 1, 2)'"#);
        let work =
            format!("exec linda work {jobs} --attempts 2 --backoff 10ms --idle-exit -- false");
        let mut worker = Process::start(&mut site.bash(&work));
        (0..4).for_each(|_| assert!(!worker.line_after("linda: attempt").contains("dead")));
        eventually(|| {
            worker.child.try_wait().unwrap().is_some()
                || site.count(r#"("dead", ("dead", ?, ?), ?)"#) > 0
        });
        assert_eq!(site.count(r#"("dead", ("a" | "b", 1, 2), ?)"#), dead);
        assert!(worker.wait().success());
    }
    site.ok(&["work", DEAD, "--idle-exit", "--", "true"]);
    eventually(|| site.count("?tuple") == others);
}

#[test]
fn j4_a_result_waits_for_room_in_a_full_space() -> Outcome {
    let site = site_with(&["--max-space-bytes", "4KiB"]);
    let space = site.space();
    site.add_jobs(1);
    while space.out(tuple!["filler"]).wait().is_ok() {}
    let script = r#"echo ran >> runs; printf '("result", "%0900d")\n' 0"#;
    let mut worker = Process::start(&mut site.worker(&["--idle-exit", "--backoff", "0s"], script));
    worker.line_after("waiting for room");
    space.take_up_to(template!["filler"], 100).wait()?;
    assert!(worker.wait().success());
    assert_eq!(
        (site.count(r#"("result", ?)"#), site.count("?tuple"), &site.read("runs")[..]),
        (1, 1, "ran\n")
    );
    Ok(())
}

#[test]
fn j4_a_full_space_still_has_room_for_dead_letters_and_a_rate() {
    let site = site_with(&["--max-space-bytes", "4KiB"]);
    let space = site.space();
    let jobs = (0..).take_while(|n| space.out(tuple!["job", *n]).wait().is_ok()).count();
    site.work(&["--attempts", "1", "--rate", "1000/s"], "exit 1");
    assert_eq!(site.count(DEAD), jobs);
}

fn attempt_of_next_job(site: &Site) -> u32 {
    let claim = site.space().claim(template!["job", _]).wait().unwrap();
    let attempt = claim.attempt();
    claim.consume().wait().map(|()| attempt).unwrap()
}

#[test]
fn j5_a_command_that_cannot_start_costs_no_attempt() {
    let site = Site::start();
    for (start, status) in [
        ("#!/no/such/shell\n", 127),
        ("#!/usr/bin/env nosuch\n", 127),
        ("#!/bin/sh\r\n", 127),
        ("\0\0\0\0", 126),
    ] {
        site.add_jobs(1);
        site.write("script", start);
        (0..2).for_each(|_| {
            site.refuses(
                &["work", JOBS, "--idle-exit", "--backoff", "0s", "--", "./script"],
                status,
                &["cannot run"],
            )
        });
        assert_eq!(attempt_of_next_job(&site), 1, "{start:?}");
    }
}

#[test]
fn j5_a_shutdown_that_signals_every_process_costs_no_attempt() -> Outcome {
    let site = Site::start();
    let scripts = [
        "echo pid=$$ >&2; exec sleep 600",
        "trap 'kill $!; exit 1' TERM; sleep 600 & echo pid=$$ >&2; wait",
    ];
    for (script, signals_command) in [(scripts[0], true), (scripts[1], true), (scripts[0], false)] {
        site.add_jobs(1);
        let (space, mut worker) = (
            site.space(),
            Process::start(&mut site.worker(&["--attempts", "1", "--jobs", "2"], script)),
        );
        let command = Pid::from_raw(worker.line_after("pid=").parse()?).unwrap();
        let is_asking = |report: &tuplespace::Report| {
            report.waiters.iter().any(|waiter| !waiter.templates.is_empty())
        };
        until(&space, is_asking);
        worker.signal(Signal::TERM);
        until(&space, |report| !is_asking(report));
        if signals_command {
            kill_process(command, Signal::TERM)?
        } else {
            worker.signal(Signal::INT)
        }
        assert_eq!(worker.wait().code(), Some(if signals_command { 0 } else { 130 }));
        assert_eq!((site.count(DEAD), site.count(JOBS)), (0, 1));
        assert_eq!(attempt_of_next_job(&site), 1);
    }
    Ok(())
}

#[test]
fn j5_a_reader_that_has_gone_costs_no_attempt() -> Outcome {
    let site = Site::start();
    site.add_jobs(1);
    let mut worker =
        site.worker(&["--passthrough", "--attempts", "1", "--idle-exit"], "echo hello");
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    assert_eq!(worker.stdout(Stdio::from(writer)).status()?.code(), Some(3));
    assert_eq!(attempt_of_next_job(&site), 1);
    Ok(())
}

#[test]
fn j6_a_back_off_outlasts_its_worker_and_its_node() -> Outcome {
    let on_disk = |home, address: &str| Site::serving(home, &["--listen", address]);
    let site = on_disk(tempfile::tempdir()?, "127.0.0.1:0");
    site.add_jobs(1);
    let mut worker = Process::start(&mut site.worker(&["--backoff", "5m"], "exit 1"));
    worker.line_after("attempt 1 of 3");
    worker.signal(Signal::TERM);
    assert!(worker.wait().success());
    let site = on_disk(site.stop(), "127.0.0.1:0");
    assert_eq!(site.count(JOBS), 0);
    assert_eq!(site.ok(&["list", "--delayed"]), "(\"job\", 1)\n");

    let mut patient = Process::start(&mut site.worker(&["--idle-exit"], "echo ran >> runs"));
    waiters(&site.space(), 1);
    assert_eq!(site.ok(&["drain", JOBS, "--delayed"]), "(\"job\", 1)\n");
    assert!(patient.wait().success() && site.read("runs").is_empty());

    site.ok(&["out", r#"("job", 2)"#, "--delay", "1h"]);
    site.work(&[], "echo ran >> runs");
    Ok(())
}

#[test]
fn j8_a_command_that_is_started_before_the_node_waits_for_it() -> Outcome {
    let (home, relay) = (tempfile::tempdir()?, Relay::to(None));
    let start = |arguments: &[&str]| {
        Process::start(linda(&home).env("LINDA_NODES", relay.address.to_string()).args(arguments))
    };
    // There are no credentials yet either.
    let early = start(&["work", JOBS, "--", "sed", "s/job/done/"]);
    let patient = [
        start(&["lock", "l", "--timeout", "2m", "--", "true"]),
        start(&["rd", r#"("done", ?)"#, "--timeout", "2m"]),
        start(&["barrier", "b", "--parties", "1", "--timeout", "2m"]),
    ];
    early.line_after("waiting for a node");
    let site = Site::with(home, &["--listen", "127.0.0.1:0"]);
    let nodes = relay.address.to_string();
    let later = site.spawn(&["work", r#"("other")"#, "--nodes", &nodes, "--", "true"]);
    site.refuses(
        &["work", JOBS, "--idle-exit", "--nodes", &nodes, "--", "true"],
        3,
        &["no answer"],
    );
    later.line_after("waiting for a node");
    relay.point(Some(site.address), Default::default());
    site.add_jobs(1);
    site.ok(&["out", r#"("other")"#]);
    assert!(patient.into_iter().all(|mut command| command.wait().success()));
    eventually(|| site.count(r#"("other")"#) == 0);
    Ok(())
}

#[test]
fn j9_a_command_gets_the_workers_space_only_if_a_new_flag_asks_for_it() {
    let site = Site::start();
    let creds = site.creds().join("admin.pem");
    let creds = creds.strip_prefix(site.home.path()).unwrap().display();
    let place = format!("--space kid --nodes $LINDA_NODES --creds '{creds}'");
    let put = r#"sh -c 'cd /; HOME=/ linda out "(1)"'"#;
    for flag in ["--args", "--passthrough", "--inherit"] {
        site.typed(&format!("linda out --tag job x {place}; env -u LINDA_NODES linda work '{JOBS}' {place} {flag} --idle-exit -- {put}"));
    }
    site.typed(&format!("env -u LINDA_NODES linda lock l {place} --inherit -- {put}"));
    site.typed(&format!(
        "linda out --tag job x {place}; linda work '{JOBS}' {place} --idle-exit -- linda out '(2)'"
    ));
    assert_eq!(
        (&site.ok(&["list", "(?int)", "--space", "kid"])[..], &site.ok(&["list"])[..]),
        (&"(1)\n".repeat(4)[..], "(2)\n")
    );
}

#[test]
fn j11_a_parent_that_ignores_its_children_changes_no_result() {
    let site = Site::start();
    site.add_jobs(5);
    site.typed(&format!("trap '' CHLD; exec linda work '{JOBS}' --backoff 0s --idle-exit -- sh -c 'echo ran >> runs'"));
    assert_eq!((site.read("runs").lines().count(), site.count("?tuple")), (5, 0));
    assert_eq!(
        run(&mut site.bash("trap '' CHLD; exec linda lock l -- sh -c 'exit 7'"), b"").status,
        7
    );
}

#[test]
fn j11_a_worker_that_is_process_1_leaves_no_zombies() {
    let (site, namespace) =
        (Site::start(), "unshare --user --map-root-user --pid --fork --mount-proc");
    if run(&mut site.bash(&format!("{namespace} true")), b"").status != 0 {
        return println!("this machine allows no namespace of process ids");
    }
    site.add_jobs(10);
    site.write("job", "#!/bin/sh\necho \"(\\\"zombies\\\", $(cat /proc/[0-9]*/stat | grep -c ') Z 1 '))\"; (true &); true &");
    site.typed(&format!("{namespace} linda work '{JOBS}' --idle-exit -- ./job"));
    assert_eq!(site.count(r#"("zombies", ..3)"#), 10, "{}", site.ok(&["list"]));
}

#[test]
fn j11_a_command_that_cannot_be_killed_is_not_said_to_be() -> Outcome {
    let site = Site::start();
    // Root without the right to kill stands for a user whose command has become another's.
    let lock = "exec setpriv --bounding-set -kill linda lock l --lease 2s --nodes $0 -- setpriv --reuid 65534";
    if run(site.bash(&format!("{lock} true")).arg(site.address.to_string()), b"").status != 0 {
        println!("only root can change a command's user id");
        return Ok(());
    }
    let relay = Relay::to(site.address);
    let holder = Process::start(
        site.bash(&format!("{lock} sh -c 'echo pid=$$; exec sleep 60'"))
            .arg(relay.address.to_string()),
    );
    let command = holder.line_after("pid=");
    relay.set(Weather::BLACK_HOLE);
    let (message, has_survived) = (holder.line_after("the lock was lost"), !has_ended(&command));
    kill_process(Pid::from_raw(command.parse()?).unwrap(), Signal::KILL)?;
    assert!(has_survived && message.contains("could not be killed"), "{message}");
    Ok(())
}

#[test]
fn a_command_that_kills_its_own_group_fails_only_its_own_job() {
    let site = Site::start();
    site.add_jobs(3);
    site.work(&["--attempts", "1", "--args"], r#"[ $1 != 2 ] || kill -9 0; echo "($1)""#);
    assert_eq!(site.ok(&["list"]), "(1)\n(\"dead\", (\"job\", 2), \"exit status 137\")\n(3)\n");
}
