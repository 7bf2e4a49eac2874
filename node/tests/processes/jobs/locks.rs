//! Locks beside drains, copies and operators.

use rustix::process::Signal;
use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::{Wait, template, tuple};

use crate::fleet::Fleet;
use crate::site::{Outcome, Process, Site, until};
use crate::working::has_ended;

const FORMS: [&[&str]; 3] = [&[], &["--shared"], &["--permits", "1"]];

impl Site {
    /// The holder, and its command's process id.
    fn hold(&self, options: &[&str]) -> (Process, String) {
        let holder = self.spawn(
            &[&["lock", "l"], options, &["--", "sh", "-c", "echo pid=$$; exec sleep 600"]].concat(),
        );
        let command = holder.line_after("pid=");
        (holder, command)
    }

    fn try_lock(&self, form: &[&str]) -> i32 {
        let rival = if form == ["--shared"] { &[] } else { form };
        self.run(&[&["lock", "l", "--timeout", "0s"], rival, &["--", "true"]].concat()).status
    }
}

#[test]
fn j7_a_drain_that_names_no_tag_spares_a_lock_in_use() -> Outcome {
    let site = Site::start();
    for form in FORMS {
        let (mut holder, _) = site.hold(form);
        for template in ["(?, ?)", "?tuple"] {
            site.add_jobs(100);
            site.ok(&["out", r#"("rwlock.reader", "of no lock")"#]);
            let drained = site.run(&["drain", template]);
            assert_eq!((drained.status, drained.out.matches("job").count()), (0, 100));
            assert_eq!(site.try_lock(form), 1, "{form:?} after {template}");
            assert!(drained.err.contains("spared") && drained.err.contains("\"l\""), "{drained:?}");
        }
        holder.signal(Signal::TERM);
        holder.wait();
        assert_eq!(site.try_lock(form), 0);
        assert!(site.ok(&["drain", "?tuple"]).contains(r#", "l", "#));
        assert_eq!(site.count("?tuple"), 0);
    }
    let orders = KeyedLock::new(&site.space(), "orders");
    let _held = orders.lock(7).wait()?;
    assert!(
        site.run(&["drain", "?tuple"]).out.is_empty() && orders.lock(7).try_now().wait()?.is_none()
    );
    Ok(())
}

#[test]
fn j7_a_lock_that_a_copy_has_broken_is_named_and_can_be_mended_or_removed() {
    let site = Site::start();
    for (form, (mend, copies)) in FORMS
        .into_iter()
        .flat_map(|form| [("remove", 1), ("remove", 2), ("release", 1)].map(|way| (form, way)))
    {
        let (mut holder, _) = site.hold(&[form, &["--space", "old"]].concat());
        (0..copies).for_each(|_| _ = site.typed("linda list --space old | linda out --file -"));
        holder.signal(Signal::TERM);
        holder.wait();
        site.ok(&["remove", "l", "--space", "old"]);
        if mend == "remove" {
            site.ok(&["remove", "l", "--timeout", "1m"]);
        } else {
            let rival = if form == ["--shared"] { &[] } else { form };
            let lock = [&["lock", "l", "--timeout", "0s"], rival, &["--", "true"]].concat();
            site.refuses(&lock, 1, &["is broken", "linda release"]);
            site.refuses(&["release", "l"], 0, &["is mended"]);
        }
        assert_eq!(site.try_lock(form), 0);
        site.ok(&["remove", "l"]);
        assert_eq!(site.ok(&["list"]), "");
    }
    assert!(!site.ok(&["out", "--help"]).contains("linda list"));
}

#[test]
fn j7_a_lock_that_a_copy_has_doubled_is_mended_although_it_is_held() {
    let site = Site::start();
    site.ok(&["lock", "l", "--permits", "1", "--", "true"]);
    site.typed(r#"linda list '("semaphore.permit", ?)' | linda out --file -"#);
    let _holders = [(); 2].map(|()| site.hold(&["--permits", "1"]));
    assert!(site.run(&["release", "l"]).err.contains("is mended"));
    let _holder = site.hold(&["--permits", "1"]);
    assert_eq!(site.try_lock(&["--permits", "1"]), 1);
}

#[test]
fn a_release_stops_the_holder_before_the_lock_passes_on() {
    let site = Site::start();
    for form in FORMS {
        let (mut holder, command) =
            site.hold(&[form, &["--lease", "1h", "--label", "stuck"]].concat());
        let waiters = site.ok(&["waiters"]);
        let holders =
            Vec::from_iter(waiters.lines().filter(|line| line.starts_with(r#"("holder", "#)));
        assert!(
            holders.len() == 1
                && holders[0].ends_with(r#", "l")"#)
                && !waiters.contains(r#"("waiter""#),
            "{waiters}"
        );
        let rival = if form == ["--shared"] { &[] } else { form };
        let is_gone = format!("! kill -0 {command} 2>/dev/null");
        let mut next = site.spawn(&[&["lock", "l"], rival, &["--", "sh", "-c", &is_gone]].concat());
        until(&site.space(), |report| {
            report.waiters.iter().any(|waiter| !waiter.templates.is_empty())
        });
        assert!(site.run(&["release", "l"]).out.contains(r#"("released", "#));
        holder.line_after("the command was killed");
        assert_eq!(holder.wait().code(), Some(4));
        assert!(next.wait().success());
    }
    site.refuses(&["release", "l"], 1, &["nobody holds"]);
}

#[test]
fn a_release_needs_an_admin_and_shows_what_else_the_session_holds() -> Outcome {
    let site = Site::start();
    let space = site.space();
    space.out(tuple!["job", 1]).wait()?;
    let (job, held) =
        (space.claim(template!["job", _]).wait()?, KeyedLock::new(&space, "l").lock(1).wait()?);
    let folder = site.creds();
    site.run(&["creds", "issue", folder.to_str().unwrap(), "writer", "--role", "write"]);
    site.refuses(
        &["release", "l", "--creds", folder.join("writer.pem").to_str().unwrap()],
        3,
        &["not an admin's"],
    );
    let released = site.run(&["release", "l"]);
    assert!(
        released
            .out
            .lines()
            .last()
            .is_some_and(|line| line.starts_with(r#"("also""#) && line.ends_with(r#"("job", 1))"#)),
        "{released:?}"
    );
    assert!(released.err.contains("yet to stop"));
    assert_eq!(
        [held.lost().wait(), job.lost().wait()],
        [const { tuplespace::Error::LeaseLost }; 2]
    );
    Ok(())
}

#[test]
fn a_released_holder_that_is_frozen_keeps_the_lock_through_a_failover_and_cannot_resume() {
    let mut fleet = Fleet::start();
    let hold = ["lock", "l", "--lease", "1h", "--", "sh", "-c", "echo pid=$$; exec sleep 600"];
    let mut holder = Process::start(&mut fleet.command(&hold));
    let command = holder.line_after("pid=");
    holder.signal(Signal::STOP);
    assert!(fleet.run(&["release", "l"]).err.contains("yet to stop"));
    fleet.kill(fleet.leader());
    fleet.leader();
    assert_eq!(fleet.run(&["lock", "l", "--timeout", "4s", "--", "true"]).status, 1);
    holder.signal(Signal::CONT);
    assert_eq!(holder.wait().code(), Some(4));
    assert!(has_ended(&command));
}

#[test]
fn a_busy_lock_has_a_status_of_its_own_and_a_success_counts_for_its_time() {
    let site = Site::start();
    let once =
        |script| site.run(&["lock", "l", "--once-per", "1h", "--", "sh", "-c", script]).status;
    assert_eq!(["echo a >> runs; exit 5", "echo b >> runs", "echo c >> runs"].map(once), [5, 0, 0]);
    site.ok(&["remove", "l"]);
    site.typed(
        "for n in 1 2 3 4; do linda lock l --once-per 1h -- sh -c 'echo d >> runs' & done; wait",
    );
    assert_eq!(site.read("runs"), "a\nb\nd\n");
    let _holder = site.hold(&[]);
    site.refuses(
        &["lock", "l", "--timeout", "0s", "--busy-status", "75", "--", "true"],
        75,
        &["timed out"],
    );
    site.ok(&["lock", "l", "--timeout", "0s", "--busy-status", "0", "--", "false"]);
}
