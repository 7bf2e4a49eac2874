//! The six operations beside the plain data structures that do part of their job.

use std::hint::black_box;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::thread;

use dashmap::DashMap;
use tuplespace::{Space, Template, Wait, template, tuple};

use crate::measure::{Target, compare, each};

const OPERATIONS: i64 = 300_000;
const RESIDENT: i64 = 1_000_000;

type Map = DashMap<(String, i64), i64>;

fn space_pairs(space: &Space, tag: &str) -> f64 {
    each(OPERATIONS, |i| {
        space.out(tuple![black_box(tag), i]).wait().unwrap();
        black_box(space.inp(template![black_box(tag), i]).wait().unwrap().unwrap());
    })
}

fn map_pairs(map: &Map, tag: &str) -> f64 {
    each(OPERATIONS, |i| {
        map.insert((black_box(tag).to_owned(), i), i);
        black_box(map.remove(&(black_box(tag).to_owned(), i)).unwrap());
    })
}

pub fn out_inp() {
    let (space, map) = (Space::new(), Map::new());
    let name = "out + inp / DashMap insert + remove";
    compare(
        name,
        "ns",
        Target::AtMost(2.0),
        || space_pairs(&space, "job"),
        || map_pairs(&map, "job"),
    );
    for i in 1..=1000 {
        space.out(tuple!["job", -i]).wait().unwrap();
        map.insert(("job".into(), -i), i);
    }
    let name = "the same among 1,000 others, through an index";
    compare(name, "ns", Target::None, || space_pairs(&space, "job"), || map_pairs(&map, "job"));
}

pub fn lookup() {
    let (space, map) = (Space::new(), Map::new());
    for i in 0..RESIDENT {
        space.out(tuple!["job", i, i % 2, format!("k{i}"), i as f64]).wait().unwrap();
        map.insert(("job".into(), i), i);
    }
    let random = || fastrand::i64(0..RESIDENT);
    let names: Vec<_> = (0..OPERATIONS).map(|_| format!("k{}", random())).collect();
    let get =
        || each(OPERATIONS, |_| _ = black_box(*map.get(&("job".to_owned(), random())).unwrap()));
    let measure = |by: &str, target, wanted: &dyn Fn(i64) -> Template| {
        let rdp =
            || each(OPERATIONS, |i| _ = black_box(space.rdp(wanted(i)).wait().unwrap().unwrap()));
        compare(&format!("rdp among 1M by {by} / DashMap get"), "ns", target, rdp, get);
    };
    let target = Target::AtMost(2.0);
    measure("an int in field 1", target, &|_| template!["job", random(), _, _, _]);
    measure("a string in field 3", target, &|i| template!["job", _, _, &names[i as usize], _]);
    measure("field 4, beside a common value", target, &|_| {
        let i = random();
        template!["job", _, i % 2, _, i as f64]
    });
    measure("a narrow range", Target::None, &|_| {
        let i = random();
        template!["job", i..i + 3, _, _, _]
    });
}

pub fn beside_waiters() {
    let (crowded, empty) = (Space::new(), Space::new());
    let mut waiters: Vec<_> =
        (1..=10_000).map(|key| crowded.in_(template!["job", -key]).into_future()).collect();
    for waiter in &mut waiters {
        assert!(Pin::new(waiter).poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    let name = "out + inp beside 10,000 waiters / beside none";
    compare(
        name,
        "ns",
        Target::AtMost(1.5),
        || space_pairs(&crowded, "job"),
        || space_pairs(&empty, "job"),
    );
}

pub fn round_trips(mut serve: impl FnMut() + Send, call: impl FnMut(i64)) -> f64 {
    const TRIPS: i64 = 20_000;
    thread::scope(|scope| {
        scope.spawn(move || (0..TRIPS).for_each(|_| serve()));
        each(TRIPS, call)
    })
}

pub fn ping_pong() {
    let space = Space::new();
    let through_space = || {
        let serve = || {
            let i: i64 = space.in_(template!["ping", ?i64]).wait().unwrap().get(1).unwrap();
            space.out(tuple!["pong", i]).wait().unwrap();
        };
        round_trips(serve, |i| {
            space.out(tuple!["ping", i]).wait().unwrap();
            assert_eq!(space.in_(template!["pong", ?i64]).wait().unwrap().get(1), Ok(i));
        })
    };
    let through_channels = || {
        let (ping, pong) = (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        let serve = || pong.0.send(ping.1.recv().unwrap()).unwrap();
        round_trips(serve, |i| {
            ping.0.send(i).unwrap();
            assert_eq!(pong.1.recv(), Ok(i));
        })
    };
    let name = "ping-pong between two threads / crossbeam-channel";
    compare(name, "ns", Target::AtMost(3.0), through_space, through_channels);
}

/// How much more two threads get done than one.
fn speedup(work: impl Fn(usize) -> f64 + Sync) -> f64 {
    let alone = work(0);
    let together = thread::scope(|scope| {
        let threads = [0, 1].map(|which| {
            let work = &work;
            scope.spawn(move || work(which))
        });
        threads.map(|thread| thread.join().unwrap())
    });
    2.0 * alone / together[0].max(together[1])
}

pub fn scaling() {
    const TAGS: [&str; 2] = ["left", "right"];
    let space = || {
        let space = Space::new();
        speedup(|which| space_pairs(&space, TAGS[which]))
    };
    let maps = || {
        let maps = [Map::new(), Map::new()];
        speedup(|which| map_pairs(&maps[which], TAGS[which]))
    };
    compare("two threads on two tags / on two DashMaps", "x", Target::AtLeast(0.85), space, maps);
}
