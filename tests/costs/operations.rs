//! The rows for operations on a space.

use std::time::Duration;

use tuplespace::{Matcher, Query, Result, Space, Step, Template, Tuple, Wait, template, tuple};

use crate::crowd::Crowd;
use crate::{Case, once, rounds};

fn job(i: i64) -> Tuple {
    tuple!["job", i % 2, i, format!("k{i}")]
}

fn all() -> Template {
    template!["job", _, _, _]
}

fn jobs(space: &Space, n: i64) -> Result<()> {
    space.out_all((0..n).map(job)).wait()
}

fn tags(space: &Space, n: i64) -> Result<()> {
    space.out_all((0..n).map(|i| tuple![format!("tag {i}"), i])).wait()
}

fn read(space: &Space, n: i64, query: impl Into<Query>) -> Result<usize> {
    jobs(space, n)?;
    let query = query.into();
    rounds(|| space.rdp(query.clone()).wait().map(|found| assert!(found.is_some())))
}

/// Puts one tuple each round, for one of `n` takers.
fn serve(
    space: &Space,
    n: i64,
    wanted: impl Fn(i64) -> Template,
    tuple: impl Fn(i64) -> Tuple,
) -> Result<usize> {
    let (mut takers, mut round) = (Crowd::waiting(n, |i| space.in_(wanted(i)))?, 0);
    rounds(|| {
        space.out(tuple(round)).wait()?;
        round += 1;
        takers.next().map(drop)
    })
}

pub const CASES: &[Case] = &[
    ("A put and a take of the oldest", "Tuples", |space, n| {
        jobs(space, n)?;
        rounds(|| {
            space.out(job(0)).wait()?;
            space.in_(all()).wait().map(drop)
        })
    }),
    ("A read by fixed values, at any depth", "Tuples", |space, n| {
        read(space, n, template!["job", _, n - 1, _])
    }),
    ("A read by a choice of values", "Tuples", |space, n| {
        read(space, n, template!["job", _, (n - 1) | (n - 2), _])
    }),
    ("A read by a narrow range", "Tuples", |space, n| {
        read(space, n, template!["job", _, n - 3.., _])
    }),
    ("A read by a range that holds the newer half", "Tuples", |space, n| {
        read(space, n, template!["job", _, n / 2.., _])
    }),
    ("A read by a regex", "Tuples", |space, n| {
        read(space, n, template!["job", _, _, Matcher::regex(&format!("^k{}$", n - 1))?])
    }),
    ("A read by `least` or `greatest`", "Tuples", |space, n| read(space, n, all().greatest(2))),
    (
        "The same with a choice of values",
        "Tuples that are more urgent, and not among the choices",
        |space, n| {
            space.out_all((1..n).map(|i| tuple!["job", 2, -i, ""])).wait()?;
            read(space, n, template!["job", 0 | 1, _, _].least(2))
        },
    ),
    ("A read that names no tag", "Tags", |space, n| {
        tags(space, n)?;
        rounds(|| space.rd(template![?str, n - 1]).wait().map(drop))
    }),
    ("`count`, or a `count` guard, by fixed values and formals", "Matches", |space, n| {
        jobs(space, n)?;
        rounds(|| {
            assert_eq!(space.count(template!["job", _, ?int, ?str]).wait()?, n as usize);
            assert_eq!(space.count(template!["job", 1, ?int, _]).wait()?, n as usize / 2);
            space.step(Step::new().count(all(), n as usize..)).wait().map(drop)
        })
    }),
    ("Any other `count`", "Matches", |space, n| {
        jobs(space, n)?;
        rounds(|| space.count(template!["job", _, 0.., _]).wait().map(drop))
    }),
    ("One page, or `take_up_to` a few", "Matches", |space, n| {
        jobs(space, n)?;
        let mut pages = space.pages(all(), 2);
        rounds(|| {
            assert!(pages.next_page().wait()?.is_some());
            space.take_up_to(all(), 1).wait().map(drop)
        })
    }),
    ("`read_all`, `clear`, or a watch's existing matches", "Matches", |space, n| {
        jobs(space, n)?;
        once(|| {
            let mut watch = space.watch(all()).wait()?;
            for _ in space.read_all(all()).wait()? {
                watch.recv().wait()?;
            }
            space.step(Step::new().clear(all())).wait().map(drop)
        })
    }),
    ("A claim and its end", "Claims", |space, n| {
        jobs(space, n + 20)?;
        let _held = (0..n).map(|_| space.claim(all()).wait()).collect::<Result<Vec<_>>>()?;
        rounds(|| space.claim(all()).wait()?.consume().wait())
    }),
    ("A leased, expiring put, and the end of its lease", "Such tuples", |space, n| {
        let leased = |i| {
            let lease = space.lease().wait()?;
            space.out(job(i)).leased(&lease).ttl(Duration::from_secs(3600)).wait().map(|()| lease)
        };
        let _held = (0..n).map(leased).collect::<Result<Vec<_>>>()?;
        rounds(|| leased(0)?.end().wait())
    }),
    ("`inspect`", "Tags", |space, n| {
        tags(space, n)?;
        rounds(|| space.inspect().wait().map(drop))
    }),
    ("A put", "Takers of one template", |space, n| serve(space, n, |_| all(), job)),
    ("A put", "Takers, each of its own value", |space, n| {
        serve(space, n, |i| template!["job", _, i, _], job)
    }),
    ("A put", "Takers, each with its own choice, that all match", |space, n| {
        serve(space, n, |i| template!["job", _, 0 | -i, _], |_| job(0))
    }),
    ("A put", "Takers, each with its own range, that overlap", |space, n| {
        // The older half, which stays, has too little room.
        let room = |i: i64| if i < n / 2 { i } else { n + i * 7919 % n };
        serve(space, n, |i| template!["job", _, ..=room(i), _], |_| job(n))
    }),
    ("A put", "Takers, each with its own regex", |space, n| {
        let own = |i| template!["job", _, _, Matcher::regex(&format!("k{i}$")).unwrap()];
        serve(space, n, own, |round| job(n - 1 - round))
    }),
    ("A put", "Blocked steps with the same guards", |space, n| {
        let both = Step::new().take(template!["left"]).take(template!["right"]);
        let mut crowd = Crowd::waiting(n, |_| space.step(both.clone()))?;
        // The first put of each round is the one that they wait for, and does not let them run.
        let mut tags = ["left", "right"];
        rounds(|| {
            tags.iter().try_for_each(|tag| space.out(tuple![*tag]).wait())?;
            tags.reverse();
            crowd.next().map(drop)
        })
    }),
    ("A put", "Blocked steps that differ, and that it sends on to another guard", |space, n| {
        let both = |i| Step::new().take(template!["left"]).take(template!["right", i]);
        let _crowd = Crowd::waiting(n, |i| space.step(both(i)))?;
        once(|| space.out(tuple!["left"]).wait())
    }),
    ("A put", "Watches of other values", |space, n| {
        let watch = |i| space.watch(template!["job", _, i, _]).wait();
        let _watches = (0..n).map(watch).collect::<Result<Vec<_>>>()?;
        rounds(|| space.out(job(0)).wait())
    }),
];
