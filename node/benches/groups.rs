//! What a move costs a space's clients, and what four groups hold and carry beside one.
//!
//! Arguments choose among the parts: `move`, `large`, `memory` and `links`. Set `LONG=1`, for the time it needs.

#![allow(dead_code, reason = "it borrows the tests' helpers, and needs only some")]

#[path = "../tests/processes/fleet.rs"]
mod fleet;
#[path = "../tests/processes/relay.rs"]
mod relay;
#[path = "../tests/processes/site.rs"]
mod site;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};
use std::{env, thread};

use tuplespace::patterns::queue::Queue;
use tuplespace::{Error, Space, Tuple, Wait, template, tuple};

use self::fleet::Fleet;
use self::relay::Weather;

const PAYLOAD: [u8; 32] = [7; 32];
const BATCH: i64 = 2000;

fn residents(first: i64) -> impl Iterator<Item = Tuple> {
    (first..first + BATCH).map(|n| tuple!["resident", n, &PAYLOAD[..]])
}

/// Puts, claims and completes jobs until `done`, and returns how many, and the time of the slowest call.
fn churn(space: &Space, done: &AtomicBool) -> (u64, Duration) {
    let (mut jobs, mut slowest, mut last) = (0, Duration::ZERO, Instant::now());
    let mut lap = || slowest = slowest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
    while !done.load(Relaxed) {
        space.out(tuple!["job", &PAYLOAD[..]]).wait().unwrap();
        lap();
        let claim = space.claim(template!["job", _]).wait().unwrap();
        lap();
        claim.consume().wait().unwrap();
        lap();
        jobs += 1;
    }
    (jobs, slowest)
}

/// Any error of a client's ends the run, so a result means that every lease was kept.
fn move_under_load(tuples: i64, moves: usize) {
    let home = Fleet::start();
    let (_east, filler) = (home.with_group("east"), home.space());
    (0..tuples)
        .step_by(BATCH as usize)
        .for_each(|first| filler.out_all(residents(first)).wait().unwrap());
    let connect = || home.connect_to(&home.nodes()).lease(Duration::from_secs(10)).wait().unwrap();
    let clients = [(); 8].map(|()| connect());
    let leases = clients.each_ref().map(|client| client.lease().wait().unwrap());
    for to in ["east", "home"].into_iter().cycle().take(moves) {
        let (done, began) = (AtomicBool::new(false), Instant::now());
        thread::scope(|scope| {
            let load = clients.each_ref().map(|client| scope.spawn(|| churn(client, &done)));
            let (said, took) = (home.run(&["space", "move", "default", to]).err, began.elapsed());
            // Dropping the old copy is a part of the cost.
            thread::sleep(Duration::from_secs(2));
            done.store(true, Relaxed);
            let load = load.map(|client| client.join().unwrap());
            let rate =
                load.iter().map(|each| each.0).sum::<u64>() as f64 / began.elapsed().as_secs_f64();
            let slowest = load.iter().map(|each| each.1).max().unwrap().as_millis();
            println!("{}", said.lines().last().unwrap());
            println!(
                "  in {took:.1?}, beside {rate:.0} jobs/s, and the slowest call took {slowest} ms"
            );
        });
    }
    leases.into_iter().for_each(|lease| lease.end().wait().unwrap());
    assert_eq!(filler.count(template!["resident", _, _]).wait(), Ok(tuples as usize));
}

/// One cluster with an ordinary space, or four with a partition each.
fn deployment(groups: usize, max_memory: &'static str) -> Vec<Fleet> {
    let mut fleets =
        vec![Fleet::with(move |serve, _| _ = serve.args(["--max-memory", max_memory]))];
    for name in ["g2", "g3", "g4"].into_iter().take(groups - 1) {
        fleets.push(fleets[0].with_group(name));
    }
    if groups > 1 {
        fleets[0].order(&["space", "create", "default", "--partitions", &groups.to_string()]);
    }
    fleets
}

/// Until the first put is refused.
fn tuples_held(groups: usize) -> f64 {
    let fleets = deployment(groups, "256MiB");
    let space = fleets[0].space();
    let refusal = (0..)
        .step_by(BATCH as usize)
        .find_map(|first| space.out_all(residents(first)).wait().err());
    assert!(matches!(refusal, Some(Error::Limit(_))), "{refusal:?}");
    space.count(template!["resident", _, _]).wait().unwrap() as f64
}

/// Each node may send 10 Mbit/s, to members and clients together. Each of 128 threads adds a job of 4 kB,
/// and then runs one, so that `backlog` jobs are always waiting.
fn jobs_carried(groups: usize, backlog: usize) -> f64 {
    const TIME: Duration = Duration::from_secs(20);
    let (mut fleets, capped) =
        (deployment(groups, "1GiB"), Weather { megabits: Some(10), ..Weather::CLEAR });
    let queues = [(); 4].map(|()| Queue::<Vec<u8>>::new(&fleets[0].space(), "job"));
    queues[0].add_all(vec![vec![7; 4000]; backlog]).wait().unwrap();
    fleets.iter().for_each(|fleet| _ = fleet.settled());
    fleets.iter_mut().for_each(|fleet| fleet.set_weather(capped, capped));
    let (done, jobs) = (AtomicBool::new(false), AtomicU64::new(0));
    let work = |queue: &Queue<Vec<u8>>| {
        while !done.load(Relaxed) {
            queue.add(vec![7; 4000]).wait().unwrap();
            queue.next_job().wait().unwrap().finish(None::<Tuple>).wait().unwrap();
            jobs.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        queues.iter().cycle().take(128).for_each(|queue| _ = scope.spawn(|| work(queue)));
        thread::sleep(TIME / 4);
        let before = jobs.load(Relaxed);
        thread::sleep(TIME);
        done.store(true, Relaxed);
        (jobs.load(Relaxed) - before) as f64 / TIME.as_secs_f64()
    })
}

fn compare(what: &str, measure: fn(usize) -> f64) {
    let [one, four] = [1, 4].map(measure);
    println!("{what}: {one:.0} in one group, {four:.0} in four, which is {:.2} times", four / one);
}

fn main() {
    let named = Vec::from_iter(env::args().skip(1).filter(|word| !word.starts_with('-')));
    let wants = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    if wants("move") {
        move_under_load(1_000_000, 6);
    }
    if wants("large") {
        move_under_load(10_000_000, 2);
    }
    if wants("memory") {
        compare("tuples at --max-memory 256MiB", tuples_held);
    }
    if wants("links") {
        compare("jobs/s over capped links, with 1,000 waiting", |groups| {
            jobs_carried(groups, 1000)
        });
        compare("jobs/s over capped links, with none waiting", |groups| jobs_carried(groups, 0));
    }
}
