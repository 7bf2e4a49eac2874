//! `linda lock` and `linda barrier`, beside programs that use the same patterns.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;
use tuplespace::patterns::barrier::Barrier;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rwlock::RwLock;
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::{Map, Tuple, Value, Wait};

use crate::fleet::{Fleet, scale};
use crate::relay::{Relay, Weather};
use crate::site::{Build, Outcome, Process, Site, eventually, until};
use crate::working::has_ended;

fn holding(site: &Site, options: &[&str], script: &str) -> Process {
    Process::start(&mut site.command(&[&["lock"], options, &["--", "sh", "-c", script]].concat()))
}

#[test]
fn eight_scripts_lose_no_update_although_the_leader_is_killed() -> Outcome {
    let turns = scale(3, 6);
    let mut fleet = Fleet::start();
    let (leader, counter) = (fleet.leader(), fleet.home.path().join("counter"));
    fs::write(&counter, "0\n")?;
    let increment =
        r#"n=$(cat counter); echo $LINDA_FENCE >> fences; echo $((n + 1)) > next; mv next counter"#;
    // Without a timeout, a command that starts during a slow election gives up after three seconds.
    let script = format!(
        "for turn in $(seq {turns}); do linda lock counter --timeout 1m -- sh -c '{increment}' || exit; done"
    );
    let scripts = [(); 8].map(|()| {
        Process::start(
            Build::today()
                .command("sh", &fleet.home)
                .env("LINDA_NODES", fleet.nodes())
                .args(["-c", &script]),
        )
    });
    let count = || fs::read_to_string(&counter).unwrap().trim().parse::<usize>().unwrap();
    eventually(|| count() >= 8);
    fleet.kill(leader);
    for mut script in scripts {
        assert!(script.wait().success(), "{:?}", Vec::from_iter(script.output()));
    }
    let fences = fs::read_to_string(fleet.home.path().join("fences"))?;
    assert!(fences.lines().map(|fence| fence.parse::<u64>().unwrap()).is_sorted_by(|a, b| a < b));
    assert_eq!(count(), 8 * turns);
    Ok(())
}

#[test]
fn a_locks_timeout_is_also_how_long_it_waits_for_a_node() {
    let site = Site::start();
    let relay = crate::relay::Relay::to(None);
    let nodes = relay.address.to_string();
    let lock = |timeout| ["lock", "l", "--nodes", &nodes, "--timeout", timeout, "--", "true"];
    let mut patient = Process::start(&mut site.command(&lock("1m")));
    let hasty = site.run(&lock("4s"));
    assert!(hasty.status == 3 && hasty.err.contains("within 4s"), "{hasty:?}");
    relay.point(Some(site.address), Default::default());
    assert!(patient.wait().success());
}

#[test]
fn scripts_and_programs_share_locks_and_barriers() -> Outcome {
    let site = Site::start();
    let space = site.space();
    let tries = |options: &[&str]| {
        site.run(&[&["lock", "l", "--timeout", "0s"], options, &["--", "true"]].concat()).status
    };
    let both = || [tries(&[]), tries(&["--shared"])];
    let guard = Mutex::open(&space, "l").wait()?.lock().wait()?;
    assert_eq!(tries(&[]), 1);
    guard.unlock().wait()?;
    let reading = RwLock::open(&space, "l").wait()?.read().wait()?;
    assert_eq!(both(), [1, 0]);
    reading.unlock().wait()?;
    let mut exclusive = holding(&site, &["l"], "echo inside; exec sleep 600");
    exclusive.line_after("inside");
    assert_eq!(both(), [1, 1]);
    exclusive.signal(Signal::TERM);
    assert_eq!((exclusive.wait().code(), both()), (Some(143), [0, 0]));

    let semaphore = Semaphore::open(&space, "l", 2).wait()?;
    let _first = semaphore.acquire().wait()?;
    assert_eq!([tries(&["--permits", "2"]), tries(&["--permits", "3"])], [0, 3]);
    let _second = semaphore.acquire().wait()?;
    assert_eq!(tries(&["--permits", "2"]), 1);

    assert_eq!(site.run(&["barrier", "b", "--parties", "2", "--timeout", "10ms"]).status, 1);
    let mut party = Process::start(&mut site.command(&["barrier", "b", "--parties", "2"]));
    assert_eq!(Barrier::open(&space, "b", 2).wait()?.arrive().wait()?.round(), 0);
    assert!(party.wait().success());
    Ok(())
}

#[test]
fn removing_a_name_waits_for_its_holders_and_leaves_nothing() -> Outcome {
    let site = Site::start();
    site.ok(&["lock", "n", "--", "true"]);
    site.ok(&["lock", "n", "--permits", "2", "--", "true"]);
    site.ok(&["barrier", "n", "--parties", "1"]);
    let permit = Semaphore::open(&site.space(), "n", 2).wait()?.acquire().wait()?;
    assert_eq!(site.run(&["remove", "n", "--timeout", "10ms"]).status, 1);
    permit.release().wait()?;
    site.ok(&["remove", "n"]);
    assert_eq!((&site.ok(&["list"])[..], site.run(&["remove", "n"]).status), ("", 1));
    site.ok(&["lock", "n", "--permits", "3", "--", "true"]);
    Ok(())
}

#[test]
fn the_command_gets_the_signals_and_gives_the_status() {
    let site = Site::start();
    let mut lock =
        holding(&site, &["l"], "trap 'exit 42' INT; echo inside; while :; do sleep 1; done");
    lock.line_after("inside");
    lock.signal(Signal::INT);
    assert_eq!(lock.wait().code(), Some(42));
    // Suspended, it would pass nothing on. And a calling shell must see that Ctrl-C was the end of it.
    let mut lock = holding(&site, &["l"], "echo inside; exec sleep 600");
    lock.line_after("inside");
    [Signal::TSTP, Signal::TTIN, Signal::INT].into_iter().for_each(|signal| lock.signal(signal));
    assert_eq!(lock.wait().signal(), Some(2));
    assert_eq!(site.run(&["lock", "l", "--", "./missing"]).status, 127);
}

#[test]
fn the_whole_group_is_dead_before_the_lock_passes_on_however_its_holder_ends() -> Outcome {
    let site = Site::start();
    let (relay, mutex) = (Relay::to(site.address), Mutex::open(&site.space(), "l").wait()?);
    let options = ["l", "--lease", "3s", "--nodes", &relay.address.to_string()];
    for is_cut_off in [false, true] {
        // Where there is a `timeout`, it makes a group of its own.
        let script = r#"exec $(command -v timeout >/dev/null && echo timeout 600) \
            sh -c 'trap "" TERM; sleep 600 & echo child=$!; wait'"#;
        let mut holder = holding(&site, &options, script);
        let grandchild = holder.line_after("child=");
        assert!(!has_ended(&grandchild));
        if is_cut_off {
            relay.set(Weather::BLACK_HOLE)
        } else {
            holder.signal(Signal::KILL)
        }
        let _successor = mutex.lock().wait()?;
        assert!(has_ended(&grandchild));
        assert_eq!(holder.wait().code(), is_cut_off.then_some(4));
    }
    Ok(())
}

#[test]
fn a_deadlock_between_two_locks_is_shown_as_a_cycle() -> Outcome {
    let site = Site::start();
    let nest = |options: &[&str], inner| {
        holding(
            &site,
            options,
            &format!("linda barrier both --parties 2; linda lock {inner} -- true"),
        )
    };
    let (one, _other) = (nest(&["a"], "b"), nest(&["b", "--shared", "--label", "second"], "a"));
    until(&site.space(), |report| !report.cycles().is_empty());
    let lines = site.ok(&["waiters"]).lines().map(str::parse).collect::<Result<Vec<Tuple>, _>>()?;
    let of_kind = |kind| lines.iter().filter(move |line| line.get::<&str>(0) == Ok(kind));
    let (first, second): (String, String) =
        of_kind("cycle").next().unwrap().get::<Tuple>(1)?.try_into()?;
    assert!(first.starts_with("lock a ") && second == "second" && of_kind("cycle").count() == 1);
    let holder: Map =
        of_kind("claim").find(|claim| claim.get::<&str>(1) == Ok(&first)).unwrap().get(2)?;
    let expected = ["127.0.0.1".into(), format!("pid {}", one.child.id())].map(Value::from);
    assert_eq!(["host", "process"].map(|fact| holder.get(fact).unwrap().clone()), expected);
    Ok(())
}
