//! `--max-memory`: a node refuses what it has no room for, stays small, and serves again once drained.

use std::any::Any;
use std::time::Duration;
use std::{env, thread};

use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{
    Error, Limit, Map, Matcher, Result, Space, Step, Template, Tuple, Wait, template, tuple,
};

use crate::fleet::{FOUNDERS, Fleet};
use crate::relay::{Relay, Weather};
use crate::site::{Outcome, Process, Site, eventually, poll, start, until};

const FULL: Error = Error::Limit(Limit::NodeMemory);
const HOUR: Duration = Duration::from_secs(3600);

fn serve(limit: &str, options: &[&str]) -> Site {
    let own = ["--listen", "127.0.0.1:0", "--max-memory", limit];
    Site::serving(tempfile::tempdir().unwrap(), &[&own, options].concat())
}

fn open(site: &Site, space: &str) -> Result<Space> {
    site.connect_via(site.address).space(space).lease(Duration::from_secs(30)).wait()
}

/// Calls it with 0, 1 and on until the node refuses.
fn until_refused(mut call: impl FnMut(i64) -> Result<()>) {
    assert_eq!((0..).find_map(|nth| call(nth).err()), Some(FULL));
}

/// In batches, and then one by one.
fn fill(space: &Space, batch: i64, make: impl Fn(i64) -> Tuple) {
    until_refused(|nth| space.out_all((nth * batch..(nth + 1) * batch).map(&make)).wait());
    until_refused(|nth| space.out(make(-nth)).wait());
}

fn blob(bytes: usize) -> impl Fn(i64) -> Tuple {
    move |n| tuple!["blob", n, vec![1u8; bytes]]
}

fn small(n: i64) -> Tuple {
    tuple!["t", n, n / 2]
}

fn drain(space: &Space) {
    while !space.take_up_to(Template::any(), 100_000).wait().unwrap().is_empty() {}
}

fn memory_of(space: &Space) -> [i64; 2] {
    let node = space.status().wait().unwrap().swap_remove(0);
    let fact = |name| tuple![node.get::<&Map>(2).unwrap().get(name).unwrap()].get(0).unwrap();
    ["memory_bytes", "max_memory_bytes"].map(fact)
}

#[test]
fn n8_a_full_node_refuses_puts_in_every_space_serves_the_rest_and_recovers() -> Outcome {
    let site = serve("32MiB", &["--memory"]);
    let (first, second) = (open(&site, "first")?, open(&site, "second")?);
    let mutex = Mutex::open(&second, "mutex").wait()?;
    second.out_all([("job", 1), ("job", 2)]).wait()?;
    fill(&first, 1000, small);
    let [used, limit] = memory_of(&second);
    assert!(limit == 32 << 20 && (used - limit).abs() < limit / 16, "{used}");
    assert_eq!(second.out(blob(100_000)(0)).wait(), Err(FULL));
    let refused = site.run(&["out", &format!("(\"{}\")", "x".repeat(100_000))]);
    assert!(
        refused.status == 3 && refused.err.contains("the node's memory is full"),
        "{refused:?}"
    );

    second.claim(template!["job", 1]).wait()?.complete([blob(100_000)(0)]).wait()?;
    second.step(Step::new().take(template!["job", 2]).put(tuple!["job", 3])).wait()?;
    mutex.lock().wait()?.unlock().wait()?;
    drain(&open(&site, "first")?);
    second.out(blob(4 << 20)(0)).wait()?;
    Ok(())
}

#[test]
fn n8_a_folder_that_holds_more_than_the_limit_opens_and_can_be_drained() -> Outcome {
    let site = serve("1GiB", &[]);
    site.space().out_all((0..40).map(blob(1 << 20))).wait()?;
    let site = Site::serving(site.stop(), &["--listen", "127.0.0.1:0", "--max-memory", "16MiB"]);
    let space = site.space();
    assert_eq!(space.count(Template::any()).wait()?, 40);
    assert_eq!(space.out(small(0)).wait(), Err(FULL));
    drain(&space);
    eventually(|| space.out(small(0)).wait().is_ok());
    Ok(())
}

#[test]
fn n8_a_request_that_is_too_large_to_read_is_refused_and_the_next_is_served() -> Outcome {
    let site = serve("16MiB", &["--memory"]);
    let space = site.space();
    let (large, next) =
        (start(space.out_all((0..20).map(blob(1 << 20)))), start(space.out(small(0))));
    assert_eq!((large.wait(), next.wait()), (Err(Limit::RequestBytes.into()), Ok(())));
    let too_little =
        site.run(&["serve", "--memory", "--listen", "127.0.0.1:0", "--max-memory", "256"]);
    assert!(too_little.status == 2 && too_little.err.contains("at least 16 MiB"), "{too_little:?}");
    Ok(())
}

#[test]
fn n9_a_limit_passes_neither_for_a_loss_nor_for_a_tasks_failure() -> Outcome {
    let site = serve("32MiB", &["--memory"]);
    let (space, filler) = (site.space(), open(&site, "filler")?);
    let bag: Bag<i64, Vec<u8>> = Bag::create(&space, "bag").attempts(1).wait()?;
    bag.add_all([1]).wait()?;
    let (task, guard) =
        (bag.next_task().wait()?.unwrap(), Mutex::open(&space, "mutex").wait()?.lock().wait()?);
    fill(&filler, 10, blob(100_000));
    let takes = Vec::from_iter((0..8000).map(|n| start(space.in_(template!["absent", n]))));
    assert_eq!(space.in_(template!["absent"]).wait(), Err(FULL));

    let (mut lost, mut finish) = (start(guard.lost()), start(task.finish(vec![0; 3_000_000])));
    // Both have been refused by the time this is answered.
    space.count(Template::any()).wait()?;
    assert!(poll(&mut lost).is_pending() && poll(&mut finish).is_pending());
    // A client that holds little is still let in, and may wait.
    assert_eq!(
        site.space().in_(template!["absent"]).timeout(Duration::from_millis(1)).wait(),
        Err(Error::Timeout)
    );
    drop(takes);
    drain(&filler);
    finish.wait()?;
    assert_eq!(bag.next_result().wait()?.unwrap()?.len(), 3_000_000);
    Ok(())
}

#[test]
fn a_client_that_gives_up_far_more_calls_than_there_was_room_for_is_served_again() -> Outcome {
    let site = serve("32MiB", &["--memory"]);
    let space = site.space();
    let takes = Vec::from_iter((0..15_000).map(|n| start(space.in_(template!["absent", n]))));
    until(&site.space(), |report| report.waiters.len() > 1000);
    drop(takes);
    eventually(|| space.out(small(0)).wait().is_ok());
    Ok(())
}

#[test]
fn a_node_with_no_memory_for_another_client_says_so_and_lets_its_own_reconnect() -> Outcome {
    let site = serve("16MiB", &["--memory"]);
    let relay = Relay::to(site.address);
    let first = site.connect_via(relay.address).lease(Duration::from_secs(9)).wait()?;
    let lease = first.lease().wait()?;
    let mut others = Vec::new();
    let refusal = loop {
        match site.connect_via(site.address).wait() {
            Ok(other) => others.push(other),
            Err(refusal) => break refusal.to_string(),
        }
    };
    assert!(refusal.contains("no memory for another client"), "{refusal}");
    relay.set(Weather::BLACK_HOLE);
    relay.set_once_reconnecting(Weather::CLEAR);
    first.step(Step::new().holding(&lease)).wait()?;
    Ok(())
}

/// Takes the node as far as it will go, and returns what must stay open meanwhile.
type Mix = fn(Open, &Space) -> Box<dyn Any>;

/// Connects one more client to the space of that name.
type Open<'a> = &'a dyn Fn(&str) -> Result<Space>;

/// Starts `count` calls, of which some are refused, and withdraws them once all have arrived.
fn blocked(space: &Space, count: i64, template: impl Fn(i64) -> Template) -> Box<dyn Any> {
    let _takes = Vec::from_iter((0..count).map(|n| start(space.in_(template(n)))));
    assert_eq!(space.in_(template(count)).wait(), Err(FULL));
    fill(space, 100, blob(10_000));
    Box::new(())
}

const MIXES: [(&str, Mix); 18] = [
    ("small tuples, read and taken at once", |_, space| {
        fill(space, 5000, small);
        _ = space.read_all(Template::any()).wait();
        Box::new(space.take_up_to(Template::any(), usize::MAX).wait().unwrap())
    }),
    ("unique tags, searched across", |_, space| {
        fill(space, 5000, |n| tuple![format!("a tag that is long {n}"), n]);
        Box::new((space.rdp(template![_, 0.5]).wait(), space.inspect().wait()))
    }),
    ("many small allocations", |_, space| {
        fill(space, 200, |_| {
            Tuple::from_iter((0..100).map(|_| tuplespace::Value::from(&[1u8][..])))
        });
        Box::new(())
    }),
    ("the largest tuples, for 40 readers", |open, space| {
        let readers = Vec::from_iter((0..40).map(|_| open("default").unwrap()));
        fill(space, 1, blob(8_000_000));
        let reads =
            Vec::from_iter(readers.iter().map(|reader| start(reader.rd(template!["blob", _, _]))));
        reads.into_iter().for_each(|read| _ = read.wait().unwrap());
        Box::new(())
    }),
    ("50 spaces, filled at once", |open, _| {
        let spaces = Vec::from_iter((0..50).map(|n| open(&format!("s{n}")).unwrap()));
        thread::scope(|scope| {
            spaces.iter().for_each(|space| _ = scope.spawn(|| fill(space, 4, blob(500_000))))
        });
        spaces.iter().for_each(drain);
        Box::new(())
    }),
    ("timers and leases", |_, space| {
        let lease = space.lease().wait().unwrap();
        until_refused(|n| {
            let put = space.out_all((0..2000).map(small)).ttl(HOUR).leased(&lease);
            put.delay(if n % 2 == 0 { HOUR } else { Duration::ZERO }).wait()
        });
        Box::new(lease)
    }),
    ("indexes before the tuples", |_, space| {
        let make = |n: i64| tuple!["t", n, n / 2, n / 3, n / 4];
        space.out_all((0..100).map(make)).wait().unwrap();
        search_by_every_shape(space, 4);
        fill(space, 5000, make);
        Box::new(())
    }),
    ("indexes and views after the tuples", |_, space| {
        fill(space, 5000, small);
        search_by_every_shape(space, 2);
        (0..10).for_each(|n| _ = space.count(template!["t", n.., _]).wait().unwrap());
        space.rdp(template!["t", _, _].greatest(2)).wait().unwrap();
        Box::new(space.take_up_to(Template::any(), usize::MAX).wait().unwrap())
    }),
    ("watches on a full node, drained", |_, space| {
        fill(space, 5000, small);
        let watches =
            Vec::from_iter((0..500).map(|_| space.watch(template!["t", _, _]).wait().unwrap()));
        drain(space);
        Box::new(watches)
    }),
    ("watches that keep what was taken", |_, space| {
        let watches =
            Vec::from_iter((0..100).map(|n| space.watch(template!["blob", n, _]).wait().unwrap()));
        for n in 0..700 {
            _ = space.out(blob(1 << 20)(n % 100)).ttl(Duration::ZERO).wait();
        }
        Box::new(watches)
    }),
    ("blocked calls", |_, space| blocked(space, 90_000, |n| template![format!("tag {n}"), n..])),
    ("blocked calls with wide choices", |_, space| {
        blocked(space, 200, |n| template!["t", Matcher::one_of(1000 * n..1000 * (n + 1))])
    }),
    ("blocked calls with large regexes", |_, space| {
        blocked(space, 60, |n| template![Matcher::regex(&format!("\\w{{15}}{n}")).unwrap()])
    }),
    ("claims", |_, space| {
        fill(space, 5000, small);
        let (mut claims, step) =
            (Vec::new(), (0..64).fold(Step::new(), |step, _| step.claim(template!["t", _, _])));
        until_refused(|_| {
            space.try_step(step.clone()).wait().map(|outcome| claims.push(outcome.unwrap()))
        });
        Box::new(claims)
    }),
    ("clients that all send at once", |open, space| {
        let mut clients = Vec::from_iter((0..).map_while(|n| open(&format!("s{}", n % 2)).ok()));
        assert!(clients.len() > 300, "{}", clients.len());
        let puts =
            clients.iter().flat_map(|client| (0..3).map(|n| start(client.out(blob(400_000)(n)))));
        Vec::from_iter(puts)
            .into_iter()
            .for_each(|put| assert_eq!(put.wait().err().unwrap_or(FULL), FULL));
        fill(space, 100, blob(10_000));
        clients.truncate(2);
        clients.iter().for_each(drain);
        Box::new(())
    }),
    ("requests of the largest size", |_, space| {
        // As large as the node can hold at all.
        let put = |count| space.out_all((0..count).map(blob(8_000_000))).wait();
        let count = (1..=8).rev().find(|count| put(*count).is_ok()).unwrap();
        until_refused(|_| put(count));
        drain(space);
        until_refused(|_| space.out_all((0..300_000).map(|n| tuple![n])).wait());
        Box::new(())
    }),
    ("all at once", |open, space| {
        let waiter = open("other").unwrap();
        fill(space, 5000, small);
        search_by_every_shape(space, 2);
        let _watches =
            Vec::from_iter((0..200).map(|_| space.watch(template!["t", _, _]).wait().unwrap()));
        let _takes =
            Vec::from_iter((0..30_000).map(|n| start(waiter.in_(template![format!("tag {n}")]))));
        let clients = Vec::from_iter((0..20).filter_map(|_| open("default").ok()));
        let puts =
            Vec::from_iter(clients.iter().map(|client| start(client.out(blob(2_000_000)(0)))));
        let reads =
            Vec::from_iter(clients.iter().map(|client| start(client.read_all(Template::any()))));
        space.take_up_to(Template::any(), usize::MAX).wait().unwrap();
        puts.into_iter().for_each(|put| _ = put.wait());
        reads.into_iter().for_each(|read| _ = read.wait());
        Box::new(())
    }),
    ("a few tuples left on every page", |_, space| {
        for bytes in [300, 700, 1500, 3000, 6000] {
            fill(space, 1000, |n| tuple!["blob", n % 16 == 0, vec![1u8; bytes]]);
            while !space.take_up_to(template!["blob", false, _], 10_000).wait().unwrap().is_empty()
            {
            }
        }
        Box::new(())
    }),
];

/// Fixes each choice of the fields after the tag.
fn search_by_every_shape(space: &Space, fields: usize) {
    for shape in 1..1 << fields {
        let field =
            |at| if shape >> at & 1 == 1 { Matcher::from(i64::MIN) } else { Matcher::any() };
        let template =
            Template::from_iter([Matcher::from("t")].into_iter().chain((0..fields).map(field)));
        assert_eq!(space.rdp(template).wait(), Ok(None));
    }
}

/// Puts the nodes through one mix after another. `MIX` chooses those that have its text.
fn endure(open: Open, nodes: &[&Process]) {
    let (only, mut too_large) = (env::var("MIX").unwrap_or_default(), Vec::new());
    for (name, mix) in MIXES.into_iter().filter(|(name, _)| name.contains(&only)) {
        let space = open("default").unwrap();
        let kept = mix(open, &space);
        // Ending the session gives back all that it holds in one go.
        space.close();
        drop(kept);
        let space = open("default").unwrap();
        let held = space.inspect().wait().map_or(0, |report| report.bytes >> 20);
        drain(&space);
        until(&space, |report| report.is_empty());
        eventually(|| space.out_all((0..10).map(blob(1 << 20))).wait().is_ok());
        drain(&space);
        let peaks =
            Vec::from_iter(nodes.iter().filter_map(|node| Some(node.take_peak_memory()? >> 20)));
        println!("{name}: {peaks:?} MiB resident, and {held} MiB left in the space");
        too_large.extend(peaks.into_iter().filter(|peak| *peak > 384).map(|peak| (name, peak)));
    }
    assert_eq!(too_large, []);
}

fn endure_alone(options: &[&str]) {
    let site = serve("256MiB", options);
    endure(&|space| open(&site, space), &[&site.node]);
}

#[test]
#[ignore = "long, and for a release build"]
fn n8_no_mix_takes_a_node_in_memory_past_one_and_a_half_times_its_limit() {
    endure_alone(&["--memory"]);
}

#[test]
#[ignore = "long, and for a release build"]
fn n8_no_mix_takes_a_node_on_disk_past_one_and_a_half_times_its_limit() {
    endure_alone(&[]);
}

#[test]
#[ignore = "long, and for a release build"]
fn n8_no_mix_takes_any_of_three_nodes_past_one_and_a_half_times_its_limit() {
    let fleet = Fleet::with(|serve, _| _ = serve.args(["--max-memory", "256MiB"]));
    let open = |space: &str| {
        fleet.connect_to(&fleet.nodes()).space(space).timeout(Duration::from_secs(5)).wait()
    };
    endure(&open, &FOUNDERS.map(|id| fleet.process(id)));
    fleet.settled();
}
