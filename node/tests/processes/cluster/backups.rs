//! `linda backup` and `linda restore`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use tuplespace::{Step, Wait, matched, put, template, tuple};

use super::folders::{serve, used_home};
use crate::fleet::{FOUNDERS, Fleet, files};
use crate::site::{self, Outcome, Process, Run, Site, linda};

#[test]
fn a_backup_under_load_is_of_one_instant_and_starts_a_cluster_that_can_grow() -> Outcome {
    const TUPLES: i64 = 40_000;
    let fleet = Fleet::start();
    let (space, done) = (fleet.space(), AtomicBool::new(false));
    space.out_all((0..TUPLES).map(|n| ("ring", n))).wait()?;
    let claim = space.claim(template!["ring", _]).wait()?;
    thread::scope(|scope| {
        scope.spawn(|| {
            let turn = Step::new().take(template!["ring", _]).put(put!["ring", matched(0, 1)]);
            while !done.load(Ordering::Relaxed) {
                space.step(turn.clone()).wait().unwrap();
            }
        });
        fleet.order(&["backup", "saved"]);
        done.store(true, Ordering::Relaxed);
    });
    claim.release().wait()?;
    let later_fence = space.claim(template!["ring", _]).wait()?.fence();
    assert!(
        fleet
            .run(&["restore", "saved", "--data", "new", "--id", "7"])
            .err
            .contains("restored 40000 tuples")
    );

    let start = |options: &[&str]| {
        let node = Process::start(
            linda(&fleet.home).args(["serve", "--listen", "127.0.0.1:0"]).args(options),
        );
        (node.line_after("listening on "), node)
    };
    let (first, second) = (start(&["--data", "new"]), start(&["--id", "8", "--join"]));
    fleet.order(&["cluster", "add", "8", &second.0, "--nodes", &first.0]);
    fleet.order(&["cluster", "transfer", "8", "--nodes", &first.0]);
    let restored = fleet.connect_to(&second.0).wait()?;
    let mut ring = restored.read_all(template!["ring", _]).wait()?;
    ring.sort();
    assert!(ring.into_iter().eq((0..TUPLES).map(|n| tuple!["ring", n])));
    assert!(restored.claim(template!["ring", _]).wait()?.fence() > later_fence);
    Ok(())
}

#[test]
fn the_folder_of_the_only_survivor_gives_a_backup() -> Outcome {
    let mut fleet = Fleet::compacting();
    let (space, survivor) = (fleet.space(), fleet.leader());
    (0..50).try_for_each(|n| space.out(tuple!["t", n, vec![0u8; 500]]).wait())?;
    drop(space);
    let data = fleet.data(survivor).to_str().unwrap().to_owned();
    assert_eq!(fleet.run(&["backup", "saved", "--data", &data]).status, 3);
    FOUNDERS.into_iter().for_each(|id| fleet.kill(id));
    assert_eq!(fleet.run(&["backup", "saved", "--data", &data]).status, 0);
    assert!(fleet.run(&["restore", "saved"]).err.contains("restored 50 tuples"));
    Ok(())
}

#[test]
fn a_bad_backup_or_a_place_that_is_taken_is_refused_and_nothing_changes() -> Outcome {
    let site = serve(used_home(), &[]);
    assert_eq!(site.run(&["backup", "good"]).status, 0);
    let home = site.stop();
    let good = fs::read(home.path().join("good"))?;
    let with = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    let (flipped, newer) = (with(good.len() / 2, !good[good.len() / 2]), with(8, 5));
    for (name, bytes) in
        [("flipped", &flipped[..]), ("short", &good[..100]), ("newer", &newer), ("text", b"(1)\n")]
    {
        fs::write(home.path().join(name), bytes)?;
    }
    let before = files(home.path());
    for (arguments, cause) in [
        (&["restore", "flipped", "--data", "new"][..], "damaged or cut short"),
        (&["restore", "short", "--data", "new"], "damaged or cut short"),
        (&["restore", "newer", "--data", "new"], "it has format 5"),
        (&["restore", "text", "--data", "new"], "not a linda backup"),
        (&["restore", "missing", "--data", "new"], "\"missing\""),
        (&["restore", "good"], "is not empty"),
        (&["backup", "text"], "exists, and is not a backup"),
        (&["backup", "b", "--data", "missing"], "\"missing\""),
    ] {
        let Run { status, err, .. } = site::run(linda(&home).args(arguments), b"");
        assert!(status == 2 && err.contains(cause), "{arguments:?} gave {status}: {err}");
    }
    assert!(files(home.path()) == before && !home.path().join("new").exists());
    assert!(Site::start().run(&["backup", "b"]).err.contains("in memory"));
    Ok(())
}
