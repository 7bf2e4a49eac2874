//! Logs that are damaged at their end, and disks and descriptors that run out.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use tuplespace::{Template, Wait, template, tuple};

use super::folders::assert_refused;
use super::hosts::Host;
use crate::fleet::{files, scale};
use crate::site::{self, Build, Outcome, Process, Run, Site, bytes_in, eventually, linda};

const OPTIONS: [&str; 2] = ["--listen", "127.0.0.1:0"];

/// A node that was killed after it had acknowledged a tuple of each size. With the last chunk of its log.
fn killed_with(sizes: impl Iterator<Item = usize>) -> (TempDir, PathBuf) {
    let site = Site::serving(tempfile::tempdir().unwrap(), &OPTIONS);
    let space =
        site.connect_via(site.address).lease(std::time::Duration::from_secs(1)).wait().unwrap();
    sizes
        .enumerate()
        .for_each(|(n, size)| space.out(tuple![n as i64, vec![7u8; size]]).wait().unwrap());
    drop(space);
    let Site { node, home, .. } = site;
    drop(node);
    let chunks = files(&home.path().join("linda-data/log")).into_keys();
    let last = chunks.filter(|path| path.extension().is_some()).max().unwrap();
    (home, last)
}

fn zero(chunk: &PathBuf, from_end: std::ops::Range<usize>) {
    let mut bytes = fs::read(chunk).unwrap();
    let len = bytes.len();
    bytes[len - from_end.end..len - from_end.start].fill(0);
    fs::write(chunk, bytes).unwrap();
}

/// How many tuples a backup of the folder has, which must be the first ones, and what is said of the rest.
fn salvaged(home: TempDir) -> (usize, String) {
    let before = files(&home.path().join("linda-data"));
    let Run { status, err, .. } =
        site::run(linda(&home).args(["backup", "b", "--data", "linda-data"]), b"");
    assert_eq!(status, 0, "{err}");
    assert!(files(&home.path().join("linda-data")) == before);
    assert_eq!(site::run(linda(&home).args(["restore", "b", "--data", "new"]), b"").status, 0);
    let site = Site::serving(home, &[&OPTIONS[..], &["--data", "new"]].concat());
    let kept = site.space().read_all(Template::any()).wait().unwrap();
    assert!(kept.iter().map(|tuple| tuple.get::<usize>(0).unwrap()).eq(0..kept.len()));
    (
        kept.len(),
        err.split_once("The backup has only what came before").unwrap_or_default().0.into(),
    )
}

#[test]
fn u9_damage_to_what_was_synced_stops_the_start_and_all_before_it_is_salvaged() -> Outcome {
    let (home, chunk) = killed_with([200; 100].into_iter());
    zero(&chunk, 0..8 << 10);
    assert_refused(&home, &[], 2, "linda backup FILE --data");
    let (kept, complaint) = salvaged(home);
    assert!((60..80).contains(&kept) && complaint.contains("synced bytes follow"));

    let (home, chunk) = killed_with([200, 200, 100_000].into_iter());
    zero(&chunk, 8 << 10..12 << 10);
    assert_refused(&home, &[], 2, chunk.file_name().unwrap().to_str().unwrap());
    let (kept, complaint) = salvaged(home);
    assert!(kept == 2 && complaint.contains("is damaged"));

    let (home, chunk) = killed_with([5_000_000; 3].into_iter());
    fs::remove_file(chunk)?;
    assert_refused(&home, &[], 2, "cut short");
    let (kept, complaint) = salvaged(home);
    assert!(kept == 2 && complaint.contains("synced bytes of"));
    Ok(())
}

#[test]
fn u9_a_log_that_has_been_compacted_is_salvaged_wherever_it_is_damaged() -> Outcome {
    for nth in 0.. {
        let options = [&OPTIONS[..], &["--snapshot-after", "2MiB"]].concat();
        let site = Site::serving(tempfile::tempdir()?, &options);
        let space = site.space();
        (0..24).try_for_each(|n| space.out(tuple![n, vec![7u8; 500_000]]).wait())?;
        drop(space);
        let log = site.home.path().join("linda-data/log");
        eventually(|| bytes_in(&log) < 10_000_000);
        let home = site.stop();
        let chunks = files(&log).into_iter().filter(|(_, bytes)| bytes.len() > 1 << 20);
        let Some((chunk, _)) = chunks.step_by(2).nth(nth) else {
            assert!(nth > 1);
            break;
        };
        zero(&chunk, 1000..5000);
        let (kept, complaint) = salvaged(home);
        // What the snapshot has is not needed of the log.
        assert!(kept >= 12 && (kept == 24) == complaint.is_empty(), "{kept}: {complaint}");
        assert!(nth > 0 || kept == 24);
    }
    Ok(())
}

#[test]
fn u9_a_write_that_was_torn_anywhere_is_dropped_and_that_is_logged() -> Outcome {
    for hole in [0..8 << 10, 8 << 10..12 << 10] {
        let (home, chunk) = killed_with([200; 2].into_iter());
        let watermark = home.path().join("linda-data/watermark");
        let before = fs::read(&watermark)?;
        let site = Site::serving(home, &OPTIONS);
        site.space().out(tuple![2, vec![7u8; 100_000]]).wait()?;
        let home = site.stop();
        // As if the power had failed before the sync of that put.
        fs::write(watermark, before)?;
        zero(&chunk, hole);
        let node = Process::start(linda(&home).arg("serve").args(OPTIONS));
        assert!(node.line_after("dropped the last ").contains("a write that was not finished"));
        let address = node.line_after("listening on ");
        assert_eq!(site::run(linda(&home).args(["count", "--nodes", &address]), b"").out, "2\n");
    }
    Ok(())
}

#[test]
fn u10_a_large_space_with_frequent_snapshots_needs_few_descriptors() -> Outcome {
    let (descriptors, megabytes) = scale((100, 12), (1024, 80));
    let script = format!(
        "ulimit -n {descriptors}; exec linda serve --listen 127.0.0.1:0 --snapshot-after 64KiB"
    );
    let home = tempfile::tempdir()?;
    for round in 1..=2 {
        let mut shell: Command = Build::today().command("sh", &home);
        let node = Process::start(shell.args(["-c", &script]));
        let address = node.line_after("listening on ");
        let admin = tuplespace::Credentials::from_file(site::creds(&home).join("admin.pem"))?;
        let space = tuplespace::Space::connect(address).credentials(admin).wait()?;
        (0..megabytes * 25).try_for_each(|n| space.out(tuple![n, vec![1u8; 40_000]]).wait())?;
        assert_eq!(space.count(template![_, _]).wait()?, round * megabytes as usize * 25);
    }
    Ok(())
}

#[test]
fn u11_the_folder_shrinks_when_the_spaces_are_drained() -> Outcome {
    let site = Site::serving(tempfile::tempdir()?, &OPTIONS);
    let (space, data) = (site.space(), site.home.path().join("linda-data"));
    (0..scale(60, 150)).try_for_each(|n| space.out(tuple![n, vec![1u8; 1_000_000]]).wait())?;
    assert!(bytes_in(&data) > 50_000_000);
    while space.inp(template![_, _]).wait()?.is_some() {}
    eventually(|| bytes_in(&data) < 16 << 20);
    Ok(())
}

#[test]
fn u12_a_disk_that_cannot_be_written_is_worth_another_try() {
    let (used, _) = killed_with([1].into_iter());
    for home in [used, tempfile::tempdir().unwrap()] {
        let host = Host::at(home.path().join("host"));
        host.set("read-only", "");
        let Run { status, err, .. } =
            site::run(host.runs(&mut linda(&home)).arg("serve").args(OPTIONS), b"");
        assert!(status == 3 && err.contains("Read-only file system"), "{status}: {err}");
    }
}
