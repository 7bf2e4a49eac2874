//! The flags of `linda work` and `linda out`.

use std::fs;

use tuplespace::patterns::queue::Queue;
use tuplespace::{Wait, template, tuple};

use super::{DEAD, JOBS};
use crate::site::{Outcome, Process, Site, eventually, run, until};
use crate::working::has_ended;

#[test]
fn each_field_is_one_argument_and_one_variable() -> Outcome {
    let site = Site::start();
    site.ok(&["out", r#"("t", "a b \"$(c)\"\n", "", -1, [2.5, null], {"k": "é"})"#]);
    let show = r#"printf '<%s>' "$@" "$LINDA_1" "$LINDA_5" "${LINDA_6-unset}""#;
    let mut worker = site.command(&[
        "work",
        r#"("t", ?, ?, ?, ?, ?)"#,
        "--args",
        "--passthrough",
        "--idle-exit",
        "--",
    ]);
    let shown = run(worker.args(["sh", "-c", show, "sh", "own"]).env("LINDA_6", "stale"), b"").out;
    let (first, last) = ("<a b \"$(c)\"\n>", r#"<{"k":"é"}>"#);
    assert_eq!(shown, format!("<own>{first}<><-1><[2.5,null]>{last}{first}{last}<unset>"));

    let unfit = [tuple!["job", "a\0b"], tuple!["job", "x".repeat(3 << 20)]];
    site.space().out_all(unfit.clone()).wait()?;
    site.work(&[], r#"echo "(\"${LINDA_1-unset}\")""#);
    assert_eq!(site.ok(&["drain", "?tuple"]), "(\"unset\")\n".repeat(2));
    site.space().out_all(unfit).wait()?;
    let told = site.work(&["--args"], "true");
    assert!(
        told.contains("has a NUL") && told.contains("too long") && !told.contains("attempt 2"),
        "{told}"
    );
    assert_eq!(site.count(DEAD), 2);
    Ok(())
}

#[test]
fn results_go_in_a_file_that_no_other_job_sees_and_that_is_not_left_behind() -> Outcome {
    let site = Site::start();
    let scratch = site.home.path().join("scratch");
    fs::create_dir(&scratch)?;
    site.add_jobs(4);
    let script = r#"echo "at $LINDA_1"; [ $LINDA_1 = 2 ] || echo "($LINDA_1)" >> "$LINDA_RESULTS"; [ $LINDA_1 != 4 ] || sleep 600"#;
    let worker = Process::start(site.worker(&["--passthrough"], script).env("TMPDIR", &scratch));
    worker.line_after("at 4");
    assert_eq!(site.ok(&["list"]), "(1)\n(3)\n");
    eventually(|| {
        fs::read_dir(&scratch)
            .unwrap()
            .flatten()
            .any(|folder| folder.path().join("results").exists())
    });
    drop(worker);
    eventually(|| fs::read_dir(&scratch).unwrap().count() == 0);
    Ok(())
}

#[test]
fn a_job_that_takes_too_long_is_killed_and_has_failed() {
    let site = Site::start();
    site.add_jobs(1);
    let told = site.work(
        &["--timeout", "300ms", "--attempts", "2", "--backoff", "0s"],
        "sleep 600 & echo $! >> left; wait",
    );
    assert!(told.contains("attempt 2 of 2") && site.read("left").lines().all(has_ended));
    assert_eq!(
        site.ok(&["list"]),
        "(\"dead\", (\"job\", 1), \"it ran past its timeout of 300ms\")\n"
    );
}

#[test]
fn the_workers_of_a_template_share_one_rate_and_hold_no_job_while_they_wait() {
    let site = Site::start();
    site.add_jobs(10);
    let _workers = [(); 2]
        .map(|()| Process::start(&mut site.worker(&["--rate", "3/h", "--jobs", "2"], "true")));
    until(&site.space(), |report| report.claims.is_empty() && report.waiters.len() == 4);
    assert_eq!(site.count(JOBS), 7);
    site.refuses(&["work", JOBS, "--rate", "0/s", "--", "true"], 2, &["such as 10/s"]);
}

#[test]
fn the_least_or_the_greatest_goes_first() {
    let site = Site::start();
    for (flag, order) in [("--least", "1\n2\n3\n"), ("--greatest", "3\n2\n1\n")] {
        site.space().out_all([2, 3, 1].map(|n| ("job", n))).wait().unwrap();
        assert_eq!(
            site.ok(&[
                "work",
                JOBS,
                flag,
                "1",
                "--args",
                "--passthrough",
                "--idle-exit",
                "--",
                "echo"
            ]),
            order
        );
    }
    site.refuses(&["work", JOBS, "--least", "2", "--", "true"], 2, &["has no field 2"]);
}

#[test]
fn a_unique_job_keeps_others_out_until_it_is_gone_in_any_way() {
    let site = Site::start();
    let is_put = |options: &[&str]| {
        let run = site.run(&[&["out", "--tag", "job", "-1", "--unique", "k"], options].concat());
        assert_eq!(run.status, 0);
        !run.err.contains("nothing was put")
    };
    let endings: [&dyn Fn(); 4] = [
        &|| _ = site.work(&[], "true"),
        &|| _ = site.work(&["--attempts", "1"], "false"),
        &|| assert_eq!(site.ok(&["drain", JOBS]), "(\"job\", \"-1\")\n"),
        &|| _ = site.space().inp(template!["job", _]).wait(),
    ];
    for end in endings {
        assert!(is_put(&[]) && !is_put(&[]));
        end();
    }
    assert!(is_put(&["--ttl", "0s"]) && is_put(&[]));
    let worker = Process::start(
        &mut site.worker(&["--backoff", "1h"], r#"echo running >&2; linda in '("go")' >&2; false"#),
    );
    worker.line_after("running");
    assert!(!is_put(&[]));
    site.ok(&["out", "--tag", "go"]);
    eventually(|| site.ok(&["count", "--delayed"]) == "1\n");
    assert!(!is_put(&[]));
}

#[test]
fn shell_and_rust_workers_serve_the_same_jobs() -> Outcome {
    let site = Site::start();
    let queue = Queue::<String>::new(&site.space(), "job").attempts(2).backoff(Default::default());
    site.ok(&["out", "--tag", "job", "from a shell"]);
    let job = queue.next_job().wait()?;
    assert_eq!(job.input()?, "from a shell");
    job.fail("not here").wait()?;
    assert!(site.work(&["--attempts", "2"], "exit 9").contains("attempt 2 of 2"));
    assert_eq!(queue.dead_letters().list().wait()?[0].reason(), "exit status 9");
    queue.add("from Rust".into()).wait()?;
    assert_eq!(queue.dead_letters().revive().wait()?, 1);
    assert_eq!(
        site.ok(&["work", JOBS, "--args", "--passthrough", "--idle-exit", "--", "echo"]),
        "from Rust\nfrom a shell\n"
    );
    Ok(())
}
