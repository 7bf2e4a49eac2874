//! `linda work` and `linda revive`.

use std::fs;

use rustix::process::{Pid, Signal, test_kill_process};
use tuplespace::{Tuple, Wait, template, tuple};

use crate::site::{Outcome, Process, Run, Site, drain, eventually, until, waiters};

const JOBS: &str = r#"("job", ?)"#;

/// Turns `["job",N]` into `("done", N)`.
const DONE: &str = r#"sed 's/job/done/'"#;

fn worker(site: &Site, options: &[&str], script: &str) -> Process {
    Process::start(
        &mut site
            .command(&[&["work", "--lease", "2s"], options, &["--", "sh", "-c", script]].concat()),
    )
}

/// A killed process that nobody has waited for counts as ended.
pub fn has_ended(pid: &str) -> bool {
    let is_zombie =
        |stat: String| stat.rsplit(") ").next().is_some_and(|rest| rest.starts_with('Z'));
    test_kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap()).is_err()
        || fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(is_zombie)
}

#[test]
fn a_queue_gives_each_result_once_although_a_worker_is_killed_in_a_task() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out_all((0..40).map(|n| ("job", n))).wait()?;
    let doomed = worker(&site, &[JOBS], &format!("{DONE}; sleep 600 & echo child=$! >&2; wait"));
    let grandchild = doomed.line_after("child=");
    let others = [(); 2].map(|()| worker(&site, &[JOBS, "--jobs", "3", "--idle-exit"], DONE));
    until(&space, |report| report.tags.get(&Some("done".into())) == Some(&39));
    drop(doomed);
    assert!(others.into_iter().all(|mut other| other.wait().success()));
    eventually(|| has_ended(&grandchild));
    let mut results = drain(&space);
    results.sort();
    assert_eq!(results, Vec::from_iter((0..40).map(|n| tuple!["done", n])));
    drop(space);
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn a_job_that_keeps_failing_is_left_with_the_reason_and_can_be_put_back() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out_all(["crash", "garble", "flaky"].map(|kind| ("job", kind))).wait()?;
    let script = r#"read job; echo '("partial")'; case "$job" in
        *crash*) echo "no luck" >&2; exit 7;; *garble*) echo "(oops";; *) [ "$LINDA_ATTEMPT" = 2 ];; esac"#;
    let options = [JOBS, "--attempts", "2", "--backoff", "20ms", "--idle-exit"];
    assert!(worker(&site, &options, script).wait().success());
    let reason =
        |kind: &str| space.rd(template!["dead", ("job", kind), _]).wait()?.get::<String>(2);
    assert_eq!(reason("crash")?, "exit status 7: no luck");
    assert!(reason("garble")?.starts_with("bad output: line 2, column 2: expected"));
    assert_eq!(site.ok(&["count", r#"("partial")"#]), "1\n");
    assert_eq!(site.ok(&["revive", r#"("job", "crash")"#]), "1\n");
    let revived = space.claim(template!["job", _]).wait()?;
    assert_eq!((revived.attempt(), revived.release().wait()), (1, Ok(())));
    let Run { status, err, .. } = site.run(&["work", JOBS, "--", "./missing"]);
    assert!(status == 127 && err.contains("cannot run \"./missing\""), "{err}");
    assert_eq!(space.claim(template!["job", "crash"]).wait()?.attempt(), 2);
    Ok(())
}

#[test]
fn a_signal_lets_running_jobs_finish_and_starts_no_more() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out_all((0..2).map(|n| ("job", n))).wait()?;
    let mut worker =
        worker(&site, &[JOBS, "--jobs", "3"], &format!(r#"linda rd '("go")' >&2; {DONE}"#));
    let is_waiting_for =
        |what: &'static str| move |it: &&tuplespace::WaiterInfo| it.description.contains(what);
    let count = |report: &tuplespace::Report, what| {
        report.waiters.iter().filter(is_waiting_for(what)).count()
    };
    until(&space, |report| count(report, "go") == 2 && count(report, "job") == 1);
    worker.signal(Signal::TERM);
    until(&space, |report| count(report, "job") == 0);
    space.out_all([tuple!["job", 2], tuple!["go"]]).wait()?;
    assert!(worker.wait().success());
    assert_eq!(
        (space.count(template!["done", _]).wait()?, space.count(template!["job", 2]).wait()?),
        (2, 1)
    );
    Ok(())
}

#[test]
fn a_named_eval_has_exactly_one_result_and_its_text_meets_no_shell() -> Outcome {
    let site = Site::start();
    let (space, odd) = (site.space(), "$(touch made) `touch made`; \u{1b}[2J\n'\"");
    let _worker = Process::start(&mut site.command(&[
        "work",
        "--eval",
        "f",
        "--attempts",
        "1",
        "--",
        "grep",
        "touch",
    ]));
    waiters(&space, 1);
    space.eval_named("f", tuple!["echoed", odd]).wait()?;
    assert_eq!(space.in_(template!["echoed", _]).wait()?, tuple!["echoed", odd]);
    space.eval_named("f", tuple![1]).wait()?;
    let failure: Tuple = space.in_(template!["eval.failed", "f", _, _]).wait()?;
    assert_eq!(failure, tuple!["eval.failed", "f", (1,), "exit status 1"]);
    assert!(!site.home.path().join("made").exists());
    Ok(())
}

#[test]
fn a_job_too_deep_for_a_dead_letter_stays_and_stops_no_worker() -> Outcome {
    let site = Site::start();
    let (space, deep) = (site.space(), (0..62).fold(tuple![], |inner, _| tuple![inner]));
    space.out_all([tuple!["job", deep], tuple!["job", 1]]).wait()?;
    let mut worker = worker(&site, &[JOBS, "--attempts", "1"], "exit 1");
    worker.line_after("no dead letter can hold it");
    space.in_(template!["dead", ("job", 1), _]).wait()?;
    worker.signal(Signal::TERM);
    assert!(worker.wait().success());
    Ok(space.in_(template!["job", _]).wait().map(drop)?)
}
