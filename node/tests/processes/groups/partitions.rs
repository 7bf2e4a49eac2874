//! Partitioned spaces, and the queue on top of them.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::queue::Queue;
use tuplespace::patterns::rate::RateLimiter;
use tuplespace::{
    Error, Event, Limit, Result, Space, Step, Template, Tuple, Wait, template, tuple,
};

use super::{jobs, sorted};
use crate::deployment::Deployment;
use crate::site::{self, Outcome, Site, deadline, eventually, start, until, waiters};

const PARTITIONS: usize = 4;

/// The space `wide` has its even partitions at home, and its odd ones in the east.
fn partitioned(options: &[&str]) -> (Deployment, Space) {
    let groups = Deployment::start(&["home", "east"], &[]);
    groups.ok(&[&["space", "create", "wide", "--partitions", "4"], options].concat());
    let space = groups.space("wide");
    // Until then, calls may pass over a partition that is slow to open.
    space.count(Template::any()).wait().unwrap();
    (groups, space)
}

fn part(groups: &Deployment, nth: usize) -> Space {
    groups.space(&format!("wide/{nth}"))
}

fn sizes(groups: &Deployment) -> Vec<usize> {
    (0..PARTITIONS).map(|nth| part(groups, nth).count(Template::any()).wait().unwrap()).collect()
}

#[test]
fn puts_go_in_rotation_and_reads_see_all_partitions() -> Outcome {
    let (groups, space) = partitioned(&[]);
    assert_eq!((space.partitions(), part(&groups, 1).partitions()), (Some(4), None));
    let mut watch = space.watch(template!["job", _]).wait()?;
    assert_eq!(watch.recv().try_now().wait()?, None);
    jobs(20).into_iter().try_for_each(|job| space.out(job).wait())?;
    space.out_each(jobs(40).split_off(20)).wait()?;
    assert_eq!((sizes(&groups), sorted(&space)), (vec![10; 4], jobs(40)));
    assert_eq!(space.inspect().wait()?.tags[&Some("job".into())], 40);

    let mut pages = space.pages(template!["job", _], 3);
    let paged: Vec<_> =
        std::iter::from_fn(|| pages.next_page().wait().unwrap()).flatten().collect();
    assert_eq!((paged.len(), BTreeSet::from_iter(paged)), (40, jobs(40).into_iter().collect()));
    let events = Vec::from_iter(std::iter::from_fn(|| watch.recv().try_now().wait().unwrap()));
    assert!(
        events.len() == 40 && jobs(40).into_iter().all(|job| events.contains(&Event::Put(job)))
    );

    assert!((0..40).all(|n| space.inp(template!["job", n]).wait() == Ok(Some(tuple!["job", n]))));
    assert_eq!(space.inp(template!["job", _]).wait()?, None);
    assert_eq!(
        space.in_(template!["job", _]).timeout(Duration::from_millis(20)).wait(),
        Err(Error::Timeout)
    );
    drop(watch);
    until(&space, |report| report.is_empty());
    Ok(())
}

#[test]
fn a_key_keeps_its_tuples_in_order_and_finds_results_that_lie_elsewhere() -> Outcome {
    let (groups, space) = partitioned(&["--key", "1"]);
    (0..5).try_for_each(|n| space.out(tuple!["order", "alice", n]).wait())?;
    assert_eq!(sizes(&groups), [0, 0, 0, 5]);
    let hers = template!["order", "alice", _];
    assert!(!space.put_if_absent(&hers, tuple!["order", "alice", 9]).wait()?);
    assert_eq!(space.in_(&hers).wait()?, tuple!["order", "alice", 0]);

    let awaited = start(space.in_(template!["job", 7]));
    space.claim(&hers).wait()?.complete(jobs(8)).wait()?;
    assert_eq!(awaited.wait()?, tuple!["job", 7]);
    assert_eq!(sizes(&groups), [0, 0, 0, 10]);
    assert!((0..7).all(|n| space.inp(template!["job", n]).wait() == Ok(Some(tuple!["job", n]))));

    let added = (0..8).filter(|n| space.put_unique("once", tuple!["job", *n]).wait().unwrap());
    assert_eq!(added.count(), 1);

    drop(space.defer(Step::new().take(&hers)));
    assert_eq!(space.in_(&hers).wait()?, tuple!["order", "alice", 3]);
    Ok(())
}

#[test]
fn what_cannot_keep_its_promise_is_refused_and_changes_nothing() -> Outcome {
    let (groups, space) = partitioned(&["--key", "1"]);
    let any = || template!["job", _];
    let refusals: [Result<()>; 10] = [
        space.out_all(jobs(8)).wait(),
        space.put_if_absent(any(), tuple!["job", 1]).wait().map(drop),
        space.step(Step::new().take(any()).take(any())).wait().map(drop),
        space.try_step(Step::new().clear(any())).wait().map(drop),
        Mutex::open(&space, "m").wait().map(drop),
        Mutex::open(&part(&groups, 0), "m").wait().map(drop),
        KeyedLock::new(&space, "k").lock(1).wait().map(drop),
        Bag::<i64, i64>::create(&space, "b").wait().map(drop),
        RateLimiter::new(&space, "r", 1, Duration::from_secs(1)).map(drop),
        space.register("f", |_, arguments| Ok(arguments)).wait().map(drop),
    ];
    for refusal in refusals {
        assert!(
            matches!(&refusal, Err(Error::Invalid(why)) if why.contains("partitioned")),
            "{refusal:?}"
        );
    }
    assert!(space.inspect().wait()?.is_empty());

    groups.space("used").out(tuple![1]).wait()?;
    for (arguments, cause) in [
        (&["used", "--partitions", "2"][..], "only an empty one"),
        (&["wide", "--partitions", "2"], "has 4 partitions and the key 1 already"),
        (&["new", "--partitions", "0"], "1 to 256"),
        (&["wide/0", "--partitions", "2"], "name"),
    ] {
        groups.assert_refused(&[&["space", "create"], arguments].concat(), 2, cause);
    }
    groups.assert_refused(&["space", "move", "wide", "east"], 2, "one by one");
    groups.assert_refused(&["list", "--space", "wide/4"], 2, "no partition 4");
    Ok(())
}

#[test]
fn no_job_lies_beside_an_idle_worker_and_a_race_costs_no_attempt() -> Outcome {
    let (groups, space) = partitioned(&[]);
    let parts = Vec::from_iter((0..PARTITIONS).map(|nth| part(&groups, nth)));
    for _ in 0..5 {
        let mut claim = start(space.claim(template!["job", _]));
        eventually(|| {
            site::poll(&mut claim).is_pending()
                && space.inspect().wait().unwrap().waiters.len() == PARTITIONS
        });
        // It wins in every partition, before it looks.
        parts.iter().try_for_each(|part| part.out(tuple!["job", 0]).wait())?;
        claim.wait()?.consume().wait()?;
        for _ in 1..PARTITIONS {
            let next = space.claim(template!["job", _]).wait()?;
            assert_eq!(next.attempt(), 1);
            next.consume().wait()?;
        }
    }
    for part in &parts {
        thread::scope(|scope| {
            let taker = scope.spawn(|| space.in_(template!["job", _]).wait());
            waiters(&space, PARTITIONS);
            part.out(tuple!["job", 1]).wait().unwrap();
            assert_eq!(taker.join().unwrap(), Ok(tuple!["job", 1]));
        });
        until(&space, |report| report.is_empty());
    }
    Ok(())
}

#[test]
fn a_full_partition_starves_no_other() -> Outcome {
    let (groups, space) = partitioned(&[]);
    part(&groups, 0).out_all(jobs(1000)).wait()?;
    (1..PARTITIONS).try_for_each(|nth| part(&groups, nth).out(tuple!["job", -1]).wait())?;
    // To miss a partition so often has a chance of less than one in 10^24.
    (0..200).try_for_each(|_| space.in_(template!["job", _]).wait().map(drop))?;
    assert_eq!(sizes(&groups), [803, 0, 0, 0]);
    Ok(())
}

#[test]
fn puts_without_a_key_pass_over_a_partition_that_is_full() -> Outcome {
    let mut groups = Deployment::start(&["home"], &["--max-space-bytes", "1MiB"]);
    groups.options = vec!["--max-space-bytes", "50KiB"];
    groups.add("small");
    groups.ok(&["space", "create", "wide", "--partitions", "2"]);
    let (space, large) = (groups.space("wide"), tuple!["job", vec![0u8; 20_000]]);
    space.count(Template::any()).wait()?;
    space.out_each(vec![large.clone(); 20]).wait()?;
    let puts = (0..).map(|_| space.out(large.clone()).timeout(deadline()).wait());
    let (stored, refusal) = puts.enumerate().find(|(_, put)| put.is_err()).unwrap();
    assert_eq!(refusal, Err(Error::Limit(Limit::SpaceBytes)));
    assert_eq!((20 + stored, space.count(Template::any()).wait()?), (54, 54));
    Ok(())
}

#[test]
fn what_needs_a_partition_that_is_down_is_refused_whole() -> Outcome {
    let (mut groups, _) = partitioned(&["--key", "1"]);
    assert!(groups.ok(&["space", "list"]).contains(r#"("home", "east", "home", "east")"#));
    part(&groups, 1).out(tuple!["kept"]).wait()?;
    groups.kill("east");
    let lines = String::from_iter((0..60).map(|n| format!("{n}\n")));
    let mut load = groups.command(&["out", "--space", "wide", "--tag", "job", "--file", "-"]);
    let refused = site::run(&mut load, lines.as_bytes());
    assert!(refused.status == 3 && refused.err.contains("east"), "{refused:?}");
    groups.assert_refused(&["space", "drop", "wide", "--yes"], 3, "unavailable");
    // The key 7 is in partition 1.
    groups.assert_refused(&["out", "--space", "wide", "--unique", "7", "(1)"], 3, "unavailable");
    groups.boot("east");
    assert_eq!(sorted(&groups.space("wide")), [tuple!["kept"]]);
    Ok(())
}

#[test]
fn a_partition_that_has_yet_to_answer_has_the_limits_of_the_others() -> Outcome {
    let mut groups = Deployment::start(&["home", "east"], &["--max-tuple-bytes", "16MiB"]);
    groups.ok(&["space", "create", "wide", "--partitions", "2", "--key", "1"]);
    groups.kill("east");
    let space = groups.space("wide");
    let put = start(space.out(tuple!["job", 7, vec![0u8; 9 << 20]]));
    groups.boot("east");
    put.wait()?;
    assert_eq!(part(&groups, 1).count(Template::any()).wait()?, 1);
    Ok(())
}

#[test]
fn a_queue_runs_each_job_once_while_its_partitions_move() -> Outcome {
    let (groups, space) = partitioned(&[]);
    let queue = |space: &Space| {
        Queue::<i64>::new(space, "job").attempts(2).backoff(Duration::from_millis(1))
    };
    queue(&space).add_all(0..300).wait()?;
    assert!(
        queue(&space).add(-1).unique("k").priority(1).wait()?
            && !queue(&space).add(-1).unique("k").wait()?
    );
    let workers = [(); 3].map(|()| queue(&groups.space("wide")));
    thread::scope(|scope| {
        for worker in &workers {
            let run = |n: i64, results: &mut Vec<Tuple>| {
                results.push(tuple!["done", u32::try_from(n)?]);
                Ok(())
            };
            scope.spawn(move || worker.work_until_idle(run).wait().unwrap());
        }
        for (partition, group) in [("wide/0", "east"), ("wide/1", "home"), ("wide/0", "home")] {
            groups.ok(&["space", "move", partition, group]);
        }
    });
    assert_eq!(queue(&space).dead_letters().revive().wait()?, 1);
    assert_eq!(space.inp(template!["job", -1, 1]).wait()?, Some(tuple!["job", -1, 1]));
    assert_eq!(sorted(&space), Vec::from_iter((0..300).map(|n| tuple!["done", n])));
    Ok(())
}

#[test]
fn work_goes_on_without_a_partition_that_is_down_and_takes_that_up_again() -> Outcome {
    let (mut groups, space) = partitioned(&[]);
    space.out_each(jobs(8)).wait()?;
    groups.kill("east");
    let brief = Duration::from_secs(2);
    let late = groups.connect_to("home", "wide").timeout(brief).wait()?;
    let claim = |space: &Space| {
        let claim = space.claim(template!["job", _]).wait().unwrap();
        let n: i64 = claim.tuple().get(1).unwrap();
        claim.consume().wait().map(|()| n).unwrap()
    };
    late.out_each(jobs(12).split_off(8)).wait()?;
    let mut done = BTreeSet::from_iter((0..4).flat_map(|_| [claim(&space), claim(&late)]));
    // Nobody can say that there is none.
    assert!(matches!(late.inp(template!["job", _]).wait(), Err(Error::Unavailable(_))));
    assert_eq!(
        late.claim(template!["job", _]).timeout(Duration::ZERO).wait().map(drop),
        Err(Error::Timeout)
    );
    let waited = late.claim(template!["job", _]).timeout(2 * brief).wait();
    assert_eq!(waited.map(drop), Err(Error::Timeout));
    groups.boot("east");
    done.extend((0..2).flat_map(|_| [claim(&space), claim(&late)]));
    assert_eq!(done, (0..12).collect());
    Ok(())
}

#[test]
fn the_command_needs_only_the_name_even_on_one_node_in_memory() {
    let site = Site::start();
    assert_eq!(
        site.run(&["space", "create", "default", "--partitions", "3", "--key", "1"]).status,
        0
    );
    let lines = String::from_iter((0..30).map(|n| format!("{n}\n")));
    assert_eq!(
        site::run(&mut site.command(&["out", "--tag", "job", "--file", "-"]), lines.as_bytes())
            .status,
        0
    );
    (0..6).for_each(|n| _ = site.ok(&["out", &format!("(\"later\", {n})"), "--delay", "1h"]));
    let script = r#"grep -v '0"]' | sed s/job/done/ | grep ."#;
    let work = [
        "work",
        r#"("job", ?)"#,
        "--jobs",
        "3",
        "--attempts",
        "1",
        "--idle-exit",
        "--",
        "sh",
        "-c",
        script,
    ];
    site.run(&work);
    let count = |arguments: &[&str]| site.ok(arguments).lines().count();
    assert_eq!(site.ok(&["count", r#"("done", ?)"#]), "27\n");
    assert!(site.ok(&["tags"]).contains(r#""job", {"claimed": 0, "dead": 3"#));
    assert_eq!([count(&["list", "--delayed"]), count(&["drain", "?tuple", "--delayed"])], [6, 6]);
    assert_eq!([count(&["drain", r#"("dead", ?, ?)"#]), count(&["drain", "?tuple"])], [3, 27]);
    site.ok(&["out", "(1)"]);
    site.ok(&["space", "drop", "default", "--yes"]);
    assert_eq!(site.ok(&["list"]), "");
}

#[test]
fn a_worker_of_any_tag_passes_over_a_partition_that_is_down() -> Outcome {
    let (mut groups, _) = partitioned(&[]);
    groups.ok(&["space", "move", "wide/0", "east"]);
    groups.kill("east");
    let work = ["work", "--space", "wide", "(?, ?int)", "--", "echo", r#"("done")"#];
    let _worker = site::Process::start(&mut groups.command(&work));
    for job in jobs(3) {
        part(&groups, 2).out(job).wait()?;
        part(&groups, 2).in_(template!["done"]).wait()?;
    }
    Ok(())
}
