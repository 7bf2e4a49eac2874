//! Logs that released nodes could have written, and what those nodes made of them.
//!
//! A log here is a list of times and batches. Its `.hashes` have a line for every 40 batches: the hash
//! of all that clients were sent, and that of the snapshot.

use std::collections::BTreeMap;
use std::{fs, mem};

use tuplespace_core::engine::{ClientId, Rules, Time};
use tuplespace_core::wire::{Reader, Regexes, Wire};
use xxhash_rust::xxh3::xxh3_64;

use super::moves;
use super::replica::{Replica, encode};
use super::workload::Workload;
use crate::machine::{FORMAT, Input};

pub type Log = Vec<(Time, Vec<u8>)>;

fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Those of every format, one more for the commands that format 3 adds, and those of two groups.
fn logs() -> impl Iterator<Item = String> {
    (1..=FORMAT)
        .map(|format| format.to_string())
        .chain(["3-jobs", "4-home", "4-group"].map(String::from))
}

fn read_log(format: &str) -> Log {
    let (bytes, regexes) =
        (fs::read(fixture(&format!("log-v{format}"))).unwrap(), Regexes::default());
    let mut input = Reader::stored(&bytes, &regexes);
    std::iter::from_fn(|| input.peek().map(|_| Wire::read(&mut input).unwrap())).collect()
}

/// What a leader of today's format logs for a random workload.
pub fn record(seed: u64, batches: usize) -> Log {
    let (mut leader, mut workload, mut log) = (Replica::new(), Workload::new(seed), Log::new());
    for nth in 0..batches {
        let (now, mut inputs) = workload.next_batch_with_parts();
        // Now and then a leader does not get to its chores.
        if nth % 3 > 0 {
            inputs.splice(..0, leader.machine.chores());
        }
        if nth == 0 {
            inputs.insert(0, Input::Rules(Rules { watch_events: 1500, ..Rules::LATEST }));
        }
        log.push((now, encode(&inputs)));
        leader.machine.decode_parts(&mut inputs).unwrap();
        leader.lead(now, inputs);
        leader.settle();
        leader.greetings.drain(..).flatten().for_each(|client| workload.greeted(client));
        leader.ended().into_iter().for_each(|client| workload.ended(client));
    }
    log
}

fn hashes(log: &[(Time, Vec<u8>)]) -> String {
    let (mut replica, mut lines) = (Replica::new(), String::new());
    for batches in log.chunks(40) {
        for (now, batch) in batches {
            replica.lead(*now, replica.decode(batch));
        }
        replica.settle();
        let mut sent = BTreeMap::<ClientId, Vec<u8>>::new();
        for greeting in mem::take(&mut replica.greetings) {
            greeting.write(sent.entry(ClientId(0)).or_default());
        }
        for (client, responses) in replica.responses() {
            for mut response in responses {
                while !response.write_frame(sent.entry(client).or_default()) {}
            }
        }
        let mut all = Vec::new();
        Vec::from_iter(sent).write(&mut all);
        lines += &format!("{:016x} {:016x}\n", xxh3_64(&all), xxh3_64(&replica.stored()));
    }
    lines
}

fn released_hashes(format: &str) -> String {
    fs::read_to_string(fixture(&format!("log-v{format}.hashes"))).unwrap()
}

#[test]
fn a_log_of_any_format_replays_to_the_same_replies_and_state() {
    for format in logs() {
        let (got, wanted) = (hashes(&read_log(&format)), released_hashes(&format));
        let differs = got.lines().zip(wanted.lines()).position(|(got, wanted)| got != wanted);
        assert_eq!((differs, got.len()), (None, wanted.len()), "format {format}");
    }
}

#[test]
fn a_log_of_format_1_gives_other_replies_under_newer_rules() {
    let mut log = read_log("1");
    log.truncate(1000);
    log[0].1.splice(..0, encode(&[Input::Rules(Rules::LATEST)]));
    let (got, wanted) = (hashes(&log), released_hashes("1"));
    assert!(got.lines().zip(wanted.lines()).any(|(got, wanted)| got[..16] != wanted[..16]));
}

#[test]
#[ignore = "writes the fixtures of a new format; those of older ones must stay as they are"]
fn write_fixtures() {
    let [home, group] = moves::record();
    for format in logs() {
        let (path, mut bytes) = (fixture(&format!("log-v{format}")), Vec::new());
        let log = match &format[..] {
            _ if fs::exists(&path).unwrap() => continue,
            "4-home" => &home,
            "4-group" => &group,
            _ => &record(2, 2000),
        };
        log.iter().for_each(|batch| batch.write(&mut bytes));
        fs::write(&path, &bytes).unwrap();
        fs::write(path + ".hashes", hashes(log)).unwrap();
    }
}
