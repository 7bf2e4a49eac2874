//! How long a failover and a restart take, and whether a snapshot disturbs a cluster.

#![allow(dead_code, reason = "it borrows the tests' helpers, and needs only some")]

#[path = "../tests/processes/fleet.rs"]
mod fleet;
#[path = "../tests/processes/relay.rs"]
mod relay;
#[path = "../tests/processes/site.rs"]
mod site;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tuplespace::{Space, Template, Wait, template, tuple};

use self::fleet::Fleet;
use self::site::{Site, start};

const PAYLOAD: [u8; 32] = [7; 32];

/// One `out` for each tuple, which makes the longest log.
fn fill(space: &Space, tuples: i64) {
    for first in (0..tuples).step_by(2000) {
        let puts =
            (first..first + 2000).map(|n| start(space.out(tuple!["resident", n, &PAYLOAD[..]])));
        Vec::from_iter(puts).into_iter().for_each(|put| put.wait().unwrap());
    }
}

fn failover() {
    let mut fleet = Fleet::start();
    let (space, mut random) = (fleet.space(), fastrand::Rng::with_seed(1));
    let mut gaps = Vec::from_iter((0..20).map(|_| {
        let leader = fleet.leader();
        // The kill may come at any point between two of the client's beats.
        space.sleep(Duration::from_millis(random.u64(..1000))).wait().unwrap();
        let killed = Instant::now();
        fleet.kill(leader);
        space.out(tuple!["resumed"]).wait().unwrap();
        let gap = killed.elapsed();
        fleet.boot(leader);
        fleet.settled();
        gap
    }));
    gaps.sort();
    println!(
        "from killing the leader to the next put, 20 times: median {:.2?}, worst {:.2?}",
        gaps[10], gaps[19]
    );
}

fn restart(tuples: i64) {
    let options = ["--listen", "127.0.0.1:0"];
    let site = Site::serving(tempfile::tempdir().unwrap(), &options);
    fill(&site.space(), tuples);
    let Site { node, home, .. } = site;
    drop(node);
    let began = Instant::now();
    let site = Site::serving(home, &options);
    assert!(site.space().rdp(template!["resident", 0, _]).wait().unwrap().is_some());
    let (took, peak) = (began.elapsed(), site.node.peak_memory().unwrap_or(0) >> 20);
    assert_eq!(site.space().count(Template::any()).wait(), Ok(tuples as usize));
    println!("restart of a killed node with {tuples} tuples: {took:.2?}, peak memory {peak} MiB");
}

fn snapshots_under_load() {
    let fleet = Fleet::start();
    let (space, done) = (fleet.space(), AtomicBool::new(false));
    fill(&space, 1_000_000);
    let (term, leader) = (fleet.settled().number("term"), fleet.process(fleet.leader()));
    leader.output().count();
    let (mut slowest, mut written) = (Duration::ZERO, Vec::new());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let puts = Vec::from_iter(
                    (0..64).map(|n| start(space.out(tuple!["load", n, vec![0u8; 500]]))),
                );
                puts.into_iter().for_each(|put| put.wait().unwrap());
                space.take_up_to(template!["load", _, _], 64).wait().unwrap();
            }
        });
        let prober = fleet.space();
        while written.len() < 5 {
            let began = Instant::now();
            prober.out(tuple!["probe"]).ttl(Duration::ZERO).wait().unwrap();
            slowest = slowest.max(began.elapsed());
            written.extend(
                leader
                    .output()
                    .filter_map(|line| Some(line.split_once("wrote a snapshot ")?.1.to_owned())),
            );
        }
        done.store(true, Ordering::Relaxed);
    });
    let elections = fleet.settled().number("term").unwrap() - term.unwrap();
    println!(
        "5 snapshots on each of 3 nodes under load: {elections} elections, slowest put {slowest:.2?}"
    );
    println!("  the leader's last: {}", written[4]);
}

fn main() {
    failover();
    restart(1_000_000);
    restart(10_000_000);
    snapshots_under_load();
}
