//! `linda space move` and `balance`.

use std::process::Stdio;
use std::time::Duration;

use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Event, Wait, template, tuple};

use super::{ballast, begin_slow_move, jobs, sorted};
use crate::deployment::Deployment;
use crate::monitoring::{get, metrics_address};
use crate::relay::Weather;
use crate::site::{Outcome, Process, deadline, eventually, start, until, waiters};

#[test]
fn all_that_clients_hold_and_await_goes_with_a_space() -> Outcome {
    let groups = Deployment::start(&["home", "east", "west"], &[]);
    let (space, other) = (groups.space("s"), groups.space("s"));
    space.out_all(jobs(3)).wait()?;
    let (claim, lease) = (space.claim(template!["job", 0]).wait()?, space.lease().wait()?);
    space.out(tuple!["leased"]).leased(&lease).wait()?;
    space.out(tuple!["later"]).delay(100 * deadline()).wait()?;
    assert!(space.put_unique("key", tuple!["unique"]).wait()?);
    let guard = Mutex::open(&space, "m").wait()?.lock().wait()?;
    let (mutex, mut watch) =
        (Mutex::open(&other, "m").wait()?, other.watch(template!["seen", _]).wait()?);
    let (first, second) =
        (start(other.in_(template!["cue", _])), start(other.in_(template!["cue", _])));
    waiters(&space, 2);

    let mut fence = guard.fence();
    for (round, group) in (0..).zip(["east", "west", "home", "west"]) {
        space.out(tuple!["seen", round]).wait()?;
        space.out(tuple!["due", round]).delay(Duration::from_millis(300)).wait()?;
        assert!(groups.run(&["space", "move", "s", group]).err.contains(&format!("to {group}")));
        assert_eq!(watch.recv().wait()?, Event::Put(tuple!["seen", round]));
        let due = other.claim(template!["due", round]).wait()?;
        assert!(std::mem::replace(&mut fence, due.fence()) < due.fence());
        due.consume().wait()?;
    }

    space.out_all([("cue", 1), ("cue", 2)]).wait()?;
    assert_eq!((first.wait()?, second.wait()?), (tuple!["cue", 1], tuple!["cue", 2]));
    assert!(mutex.lock().try_now().wait()?.is_none() && !space.put_unique("key", tuple![]).wait()?);
    guard.unlock().wait()?;
    assert!(mutex.lock().wait()?.fence() > fence);
    claim.consume().wait()?;
    lease.end().wait()?;
    assert_eq!(
        (space.rdp(template!["leased"]).wait()?, space.inspect().wait()?.delayed),
        (None, 1)
    );
    for entry in ["home", "east", "west"] {
        assert_eq!(
            groups.connect_to(entry, "s").wait()?.read_all(template!["job", _]).wait()?,
            jobs(3)[1..]
        );
    }
    Ok(())
}

#[test]
fn a_dead_clients_lease_still_ends_after_a_move() -> Outcome {
    let groups = Deployment::start(&["home", "east"], &[]);
    let hold = ["lock", "l", "--lease", "2s", "--", "sh", "-c", "echo holding; read cue"];
    let holder = Process::start(groups.command(&hold).stdin(Stdio::piped()));
    holder.line_after("holding");
    drop(holder);
    groups.ok(&["space", "move", "default", "east"]);
    groups.ok(&["lock", "l", "--timeout", "1m", "--", "true"]);
    Ok(())
}

#[test]
fn a_move_survives_a_crash_of_either_side_or_of_the_command() -> Outcome {
    let mut groups = Deployment::start(&["home", "east"], &[]);
    let space = groups.space("s");
    space.out_all(ballast()).wait()?;
    let claim = space.claim(template!["ballast", 0, _]).wait()?;
    for (victim, from, to) in
        [("home", "home", "east"), ("home", "east", "home"), ("command", "home", "east")]
    {
        let command = begin_slow_move(&groups, "s", to);
        groups.assert_refused(&["space", "move", "s", from], 3, &format!("on its way to {to}"));
        if victim != "command" {
            groups.kill(victim);
            groups.boot(victim);
        }
        drop(command);
        groups.relays[to].set(Weather::CLEAR);
        eventually(|| groups.run(&["space", "move", "s", to]).status == 0);
        assert_eq!(groups.listed("group")["s"], to.into());
        assert!(sorted(&space) == ballast()[1..]);
    }
    Ok(claim.consume().wait()?)
}

#[test]
fn a_move_to_a_group_without_the_room_is_refused_and_changes_nothing() -> Outcome {
    let mut groups = Deployment::start(&["home"], &[]);
    groups.options = vec!["--max-memory", "16MiB"];
    groups.add("small");
    groups.options = vec!["--max-space-bytes", "1MiB"];
    groups.add("strict");
    let space = groups.space("s");
    (0..3).try_for_each(|_| space.out_all(ballast()).wait())?;
    let (lease, before) = (space.lease().wait()?, groups.ok(&["space", "list"]));
    groups.assert_refused(&["space", "move", "s", "small"], 3, "lacks the room");
    groups.assert_refused(&["space", "move", "s", "strict"], 3, "allows a space 1048576");
    groups.assert_refused(&["space", "move", "s", "nowhere"], 2, "there is no group");
    groups.assert_refused(&["space", "move", "s/1", "small"], 2, "has no partition 1");
    groups.assert_refused(&["space", "move", "a b", "small"], 2, "name");
    assert_eq!(groups.ok(&["space", "list"]), before);
    assert!(groups.run(&["space", "move", "typo", "small"]).err.contains("check its name"));
    groups.assert_refused(&["space", "move", "typo/1", "small"], 3, "has no partition 1");
    Ok(lease.end().wait()?)
}

#[test]
fn a_target_that_fills_up_during_the_copy_refuses_and_frees_what_it_had() -> Outcome {
    let mut groups = Deployment::start(&["home"], &[]);
    groups.options = vec!["--max-memory", "96MiB", "--metrics", "127.0.0.1:0"];
    groups.add("small");
    let metrics = metrics_address(&groups.running["small"]);
    let space = groups.space("s");
    space.out_all(ballast()).wait()?;
    let mut command = begin_slow_move(&groups, "s", "small");
    (0..10).try_for_each(|_| space.out_all(ballast()).wait())?;
    groups.relays["small"].set(Weather::CLEAR);
    command.line_after("run out of memory");
    assert_eq!(command.wait().code(), Some(3));
    assert_eq!(space.count(template!["ballast", _, _]).wait()?, 11 * ballast().len());
    eventually(|| {
        get(&metrics, "/metrics").1.contains("linda_memory_use_bytes{use=\"tuples\"} 0\n")
    });
    Ok(())
}

#[test]
fn a_target_refuses_claims_that_it_has_no_room_for() -> Outcome {
    let mut groups = Deployment::start(&["home"], &[]);
    groups.options = vec!["--max-memory", "64MiB"];
    groups.add("small");
    let space = groups.space("s");
    space.out_all(ballast()).wait()?;
    let mut command = begin_slow_move(&groups, "s", "small");
    // Each is claimed as it is put, so they cross only with the last step.
    let claim = |n: i64| {
        let claim = start(space.claim(template!["large", n, _]));
        space.out(tuple!["large", n, vec![0u8; 4 << 20]]).wait().and_then(|()| claim.wait())
    };
    let claims: Vec<_> = (0..16).map(claim).collect::<Result<_, _>>()?;
    groups.relays["small"].set(Weather::CLEAR);
    command.line_after("run out of memory");
    assert_eq!(command.wait().code(), Some(3));
    Ok(claims.into_iter().try_for_each(|claim| claim.release().wait())?)
}

#[test]
fn a_group_that_is_down_stops_only_its_own_spaces() -> Outcome {
    let mut groups = Deployment::start(&["home", "east", "west"], &[]);
    for (space, group) in [("e", "east"), ("w", "west")] {
        groups.space(space).out(tuple![space]).wait()?;
        groups.ok(&["space", "move", space, group]);
    }
    groups.entry = "east";
    eventually(|| groups.listed("group").len() == 2 && groups.space("w").inspect().wait().is_ok());
    groups.kill("home");
    assert_eq!(groups.ok(&["list", "--space", "e"]), "(\"e\")\n");
    groups.ok(&["space", "move", "e", "west"]);
    assert_eq!(groups.ok(&["list", "--space", "e"]), "(\"e\")\n");
    groups.assert_refused(&["out", "(1)", "--space", "new"], 3, "needs the group home to answer");
    groups.assert_refused(&["backup", "saved"], 3, "home");
    assert!(
        groups
            .ok(&["group", "list"])
            .lines()
            .any(|line| line.contains("home") && line.contains("trouble"))
    );
    Ok(())
}

#[test]
fn balancing_evens_out_memory_and_a_dry_run_only_plans() -> Outcome {
    let groups = Deployment::start(&["home", "east"], &["--max-memory", "256MiB"]);
    for name in ["a", "b", "c", "d"] {
        groups.space(name).out_all(ballast()).wait()?;
    }
    let in_east =
        || groups.listed("group").values().filter(|group| **group == "east".into()).count();
    assert_eq!((groups.ok(&["space", "balance", "--dry-run"]).lines().count(), in_east()), (2, 0));
    groups.ok(&["space", "balance"]);
    assert_eq!((groups.ok(&["space", "balance", "--dry-run"]).lines().count(), in_east()), (0, 2));
    until(&groups.space("a"), |report| report.tags.values().sum::<usize>() == ballast().len());
    Ok(())
}

#[test]
fn balancing_goes_on_past_a_move_that_is_refused() -> Outcome {
    let mut groups = Deployment::start(&["home"], &[]);
    groups.options = vec!["--max-space-bytes", "5MiB"];
    groups.add("strict");
    groups.space("large").out_all(ballast()).wait()?;
    for name in ["a", "b", "c", "d", "e", "f"] {
        groups.space(name).out_all(ballast().split_off(250)).wait()?;
    }
    groups.assert_refused(&["space", "balance"], 4, "\"large\" stays where it is");
    assert!(groups.listed("group").values().any(|group| *group == "strict".into()));
    Ok(())
}
