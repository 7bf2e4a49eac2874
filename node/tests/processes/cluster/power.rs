//! Power failures, which unlike `kill -9` lose what was written and not synced.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tuplespace::{Wait, tuple};

use super::hosts::compile;
use super::workload::{Pace, Workload};
use crate::fleet::{FOUNDERS, Fleet, scale};
use crate::site::seed;

fn records_of(data: &Path) -> PathBuf {
    data.with_extension("syncs")
}

/// Replaces a folder by what its first `share` of syncs had made sure of.
fn keep_only_synced(data: &Path, share: f64) {
    fn rebuild(folder: &Path, inode: &str, synced: &HashMap<(&str, &str), &str>, records: &Path) {
        fs::create_dir(folder).unwrap();
        let entries = synced.get(&("folder", inode)).unwrap_or(&"").split(' ');
        for (name, inode) in entries.filter_map(|entry| entry.split_once('=')) {
            let len = synced.get(&("file", inode)).map_or(0, |len| len.parse().unwrap());
            match fs::read(records.join(inode)) {
                Ok(bytes) => fs::write(folder.join(name), &bytes[..bytes.len().min(len)]).unwrap(),
                Err(_) if name == "log" => rebuild(&folder.join(name), inode, synced, records),
                // It was being removed as the folder was listed.
                Err(_) => {}
            }
        }
    }
    let (records, root) = (records_of(data), data.metadata().unwrap().ino().to_string());
    let journal = fs::read_to_string(records.join("journal")).unwrap();
    let lines = journal.lines().take((journal.lines().count() as f64 * share) as usize);
    let synced = lines.map(|line| {
        let mut words = line.splitn(3, ' ').chain([""]);
        ((words.next().unwrap(), words.next().unwrap()), words.next().unwrap())
    });
    fs::remove_dir_all(data).unwrap();
    rebuild(data, &root, &synced.collect(), &records);
}

/// Cuts the power to every node at once, under load, and judges what the clients saw.
fn blackout(seed: u64, share: f64) -> Result<String, String> {
    let tools = tempfile::tempdir().unwrap();
    let library = compile(include_str!("syncs.c"), tools.path());
    let mut fleet = Fleet::with(move |serve, data| {
        serve.args(["--snapshot-after", "8KiB"]);
        if fs::create_dir(records_of(data)).is_ok() {
            serve.env("LD_PRELOAD", &library).env("SYNCS", records_of(data));
        }
    });
    let workload = Workload::start(&fleet, seed, Pace::Patient);
    let (mut random, filler) = (fastrand::Rng::with_seed(seed), fleet.space());
    // So that the log begins new chunks, and drops old ones.
    for _ in 0..random.u8(10..20) {
        workload.await_progress(30);
        filler.out(tuple![vec![1u8; 200_000]]).ttl(Duration::ZERO).wait().unwrap();
    }
    drop(filler);
    FOUNDERS.into_iter().for_each(|id| fleet.process(id).signal(rustix::process::Signal::STOP));
    FOUNDERS.into_iter().for_each(|id| fleet.kill(id));
    FOUNDERS.into_iter().for_each(|id| keep_only_synced(&fleet.data(id), share));
    FOUNDERS.into_iter().for_each(|id| fleet.boot(id));
    workload.finish(&fleet)
}

#[test]
fn r4_nothing_acknowledged_is_lost_and_nothing_taken_returns_when_unsynced_writes_vanish() {
    for round in 0..scale(1, 30) {
        println!("{}", blackout(seed() + round, 1.0).unwrap());
    }
}

#[test]
fn disks_that_lie_about_syncs_are_caught() {
    println!("{}", blackout(seed(), 0.6).unwrap_err());
}
