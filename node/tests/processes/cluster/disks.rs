//! Disks that are damaged or full, and disks and memory that must not fill.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Credentials, Error, Space, Step, Wait, template, tuple};

use super::folders::{assert_refused, serve, used_home};
use crate::fleet::{Fleet, files};
use crate::site::{self, LEASE, Outcome, Process, drain, start};

#[test]
fn r5_a_flipped_bit_or_a_missing_file_stops_the_start_and_is_named() -> Outcome {
    let home = used_home();
    let stored = files(&home.path().join("linda-data"));
    // A power failure may leave the watermark in any state, so a node does without it.
    let is_needed = |path: &Path| !path.ends_with("LOCK") && !path.ends_with("watermark");
    for (path, intact) in stored.iter().filter(|(path, _)| is_needed(path)) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let mut bytes = intact.clone();
        bytes[intact.len() / 2] ^= 4;
        fs::write(path, bytes)?;
        assert_refused(&home, &[], 2, name);
        fs::remove_file(path)?;
        assert_refused(&home, &[], 2, if name.ends_with("wal") { "log" } else { name });
        fs::write(path, intact)?;
    }
    let snapshot = |home: &TempDir| home.path().join("linda-data/snapshot");
    fs::copy(snapshot(&used_home()), snapshot(&home))?;
    assert_refused(&home, &[], 2, "another cluster's");
    fs::write(snapshot(&home), &stored[&snapshot(&home)])?;
    fs::write(home.path().join("linda-data/watermark"), "torn")?;
    assert_eq!((stored.len(), serve(home, &[]).ok(&["count"])), (5, "24\n".into()));
    Ok(())
}

/// A node for which a write that takes a file past 100 KiB or so fails part-way.
fn with_a_small_disk(home: &TempDir, options: &str) -> Process {
    let script =
        format!(r#"trap '' XFSZ; ulimit -f 200; exec "$0" serve --listen 127.0.0.1:0 {options}"#);
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_linda")]).env_clear().env("HOME", home.path());
    Process::start(shell.current_dir(home.path()))
}

#[test]
fn r5_a_new_node_with_no_room_for_the_snapshot_stops_and_can_be_removed() -> Outcome {
    let site = serve(used_home(), &[]);
    for size in [1 << 20, 1 << 21] {
        site.space().out(tuple![vec![1u8; size]]).wait()?;
        site.node.line_after("wrote a snapshot");
    }
    let newcomer = with_a_small_disk(&site.home, "--id 2 --join --data second");
    assert_eq!(site.run(&["cluster", "add", "2", &newcomer.line_after("listening on ")]).status, 4);
    newcomer.line_after("the node has stopped: cannot store a snapshot");
    assert_eq!(site.run(&["cluster", "remove", "2"]).status, 0);
    Ok(())
}

#[test]
fn r5_a_full_disk_acknowledges_nothing_and_its_torn_write_heals() -> Outcome {
    let home = used_home();
    let mut node = with_a_small_disk(&home, "");
    let admin = Credentials::from_file(site::creds(&home).join("admin.pem"))?;
    let space =
        Space::connect(node.line_after("listening on ")).credentials(admin).lease(LEASE).wait()?;
    let put = |n: i64| space.out(tuple!["more", n, vec![1u8; 9000]]).wait();
    let (acknowledged, error) = (0..1000).find_map(|n| Some((n, put(n).err()?))).unwrap();
    assert!(acknowledged > 3 && matches!(error, Error::OutcomeUnknown(_)), "{error}");
    assert!(node.line_after("the node has stopped: ").contains("linda-data"));
    assert_eq!(node.wait().code(), Some(3));
    let kept = serve(home, &[]).space().read_all(template!["more", _, _]).wait()?;
    assert_eq!(
        Vec::from_iter(kept.iter().flat_map(|it| it.get::<i64>(1))),
        Vec::from_iter(0..acknowledged)
    );
    Ok(())
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn r7_memory_and_disk_level_off_beside_an_old_tuple_and_a_held_lock() -> Outcome {
    const AT_ONCE: usize = 500;
    let mut fleet = Fleet::with(|serve, _| {
        // Huge pages, and freed ones that are kept a while, would move the peak by tens of MiB.
        serve.envs([("MIMALLOC_ALLOW_THP", "0"), ("MIMALLOC_PURGE_DELAY", "0")]);
        serve.args(["--snapshot-after", "256KiB"]);
    });
    let space = fleet.space();
    space.out(tuple!["old"]).wait()?;
    let mutex = Mutex::open(&space, "m").wait()?;
    let guard = mutex.lock().wait()?;
    // Nor may a member that is down keep the others from compacting.
    let down = fleet.follower();
    fleet.kill(down);
    let churn = |rounds: std::ops::Range<usize>| {
        let mut peaks = [0, 0];
        for round in rounds {
            let tags = Vec::from_iter((0..AT_ONCE).map(|n| format!("tag {round} {n}")));
            let waits =
                Vec::from_iter(tags.iter().map(|tag| start(space.in_(template![tag, "never"]))));
            space.out_all(tags.iter().map(|tag| tuple![tag])).wait().unwrap();
            let claims = Vec::from_iter(tags.iter().map(|tag| start(space.claim(template![tag]))));
            drop(waits);
            claims.into_iter().for_each(|claim| drop(claim.wait().unwrap()));
            let all = tags.iter().fold(Step::new(), |step, tag| step.clear(template![tag]));
            space.step(all).wait().unwrap();
            for id in fleet.up() {
                let disk = files(&fleet.data(id)).values().map(|bytes| bytes.len() as u64).sum();
                let memory = fleet.process(id).peak_memory().unwrap_or(0);
                peaks = [peaks[0].max(disk), peaks[1].max(memory)];
            }
        }
        peaks
    };
    let rounds = 1_000_000 / AT_ONCE;
    let (early, late) = (churn(0..rounds / 4), churn(rounds / 4..rounds));
    println!("disk and memory: {early:?} in the first quarter, {late:?} in the rest");
    assert!(late[0] < early[0] + (1 << 20) && late[1] < early[1] + (10 << 20));
    fleet.boot(down);
    guard.unlock().wait()?;
    mutex.remove().wait()?;
    assert_eq!(drain(&space), [tuple!["old"]]);

    space.close();
    fleet.assert_nothing_is_left();
    Ok(())
}
