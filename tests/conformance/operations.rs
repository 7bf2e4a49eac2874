//! `out`, `in`, `rd`, `inp` and `rdp`, and their promises.

use std::time::Duration;

use tuplespace::{Error, Space, Template, Tuple, Wait, template, tuple};

use crate::harness::{MOMENT, Outcome, contents, fewer, on_threads, out_each, park, until};

on_every_space! {
    the_six_operations_work_under_tokio,
    an_operation_does_nothing_until_it_is_polled,
    t7_equal_tuples_count_separately_and_lengths_must_agree,
    the_oldest_match_is_chosen,
    priority_takes_the_least_or_greatest_and_the_oldest_on_a_tie,
    t7_a_put_goes_to_every_reader_and_then_the_longest_waiting_taker,
    a_template_need_not_fix_the_tag,
    t1_a_dropped_take_passes_its_match_to_the_next_waiter,
    t1_a_dropped_take_returns_its_match_to_its_old_place,
    t1_takes_cancelled_at_random_lose_and_double_nothing,
    each_producers_tuples_arrive_once_and_in_order,
    closing_ends_every_waiter,
    inspection_shows_tags_waiters_and_claims,
}

fn the_six_operations_work_under_tokio(space: &Space) -> Outcome {
    let space = space.clone();
    let tour = async move {
        space.out(tuple!["job", 1, 2.5]).await?;
        let seen: Tuple = space.rd(template!["job", ?i64, _]).await?;
        let id: i64 = seen.get(1)?;
        let job: Tuple =
            space.in_(template!["job", id, ?f64]).timeout(Duration::from_secs(1)).await?;
        let none: Option<Tuple> = space.inp(template!["job", _, _]).await?;
        space.eval(|_space| Ok(tuple!["answer", 6 * 7])).await?;
        let parsed: Template = r#"("job", 1..10, ?)"#.parse()?;
        assert!(parsed.matches(&job) && none.is_none());
        assert_eq!(space.in_(template!["answer", _]).await?, tuple!["answer", 42]);
        Ok::<_, Error>(())
    };
    let runtime = tokio::runtime::Runtime::new()?;
    Ok(runtime.block_on(runtime.spawn(tour))??)
}

fn an_operation_does_nothing_until_it_is_polled(space: &Space) -> Outcome {
    space.out(tuple!["kept"]).wait()?;
    drop(space.out(tuple!["never"]).into_future());
    drop(space.in_(template!["kept"]).into_future());
    assert_eq!(contents(space), [tuple!["kept"]]);
    Ok(())
}

fn t7_equal_tuples_count_separately_and_lengths_must_agree(space: &Space) -> Outcome {
    space.out_all([("t", 1), ("t", 1)]).wait()?;
    assert_eq!(space.rdp(template!["t"]).wait()?, None);
    assert_eq!(space.rdp(template!["t", _, _]).wait()?, None);
    for expected in [Some(tuple!["t", 1]), Some(tuple!["t", 1]), None] {
        assert_eq!(space.rdp(template!["t", 1]).wait()?, expected);
        assert_eq!(space.inp(template!["t", 1]).wait()?, expected);
    }
    Ok(())
}

fn the_oldest_match_is_chosen(space: &Space) -> Outcome {
    out_each(space, (0..300).rev().flat_map(|i| [tuple!["t", i % 100, i], tuple![i % 100, i]]))?;
    for i in [207, 107, 7] {
        assert_eq!(space.in_(template!["t", 7, _]).wait()?, tuple!["t", 7, i]);
        assert_eq!(
            space.in_(template![5..8, _]).wait()?,
            tuple![7 - (207 - i) / 100, 207 - (207 - i) / 100]
        );
    }
    Ok(())
}

fn priority_takes_the_least_or_greatest_and_the_oldest_on_a_tie(space: &Space) -> Outcome {
    space.out_all((0..100).map(|i| ("job", i % 10, i))).wait()?;
    let jobs = || template!["job", _, _];
    assert_eq!(space.in_(jobs().greatest(1)).wait()?, tuple!["job", 9, 9]);
    assert_eq!(space.in_(jobs().greatest(1)).wait()?, tuple!["job", 9, 19]);
    assert_eq!(space.in_(template!["job", 4.., _].least(1)).wait()?, tuple!["job", 4, 4]);
    assert!(matches!(space.in_(jobs().least(3)).wait(), Err(Error::Invalid(_))));
    Ok(())
}

fn t7_a_put_goes_to_every_reader_and_then_the_longest_waiting_taker(space: &Space) -> Outcome {
    let first = park(space, space.in_(template![_, 0..10]));
    let second = park(space, space.in_(template!["t", _]));
    let readers =
        [template!["t", 1], template![?str, _]].map(|wanted| park(space, space.rd(wanted)));
    space.out(tuple!["t", 1]).wait()?;
    assert_eq!(space.inp(template!["t", _]).wait()?, None);
    space.out(tuple!["t", 2]).wait()?;
    assert_eq!(readers.map(Wait::wait), [Ok(tuple!["t", 1]), Ok(tuple!["t", 1])]);
    assert_eq!((first.wait()?, second.wait()?), (tuple!["t", 1], tuple!["t", 2]));
    Ok(())
}

fn a_template_need_not_fix_the_tag(space: &Space) -> Outcome {
    for round in 0..3 {
        out_each(space, (0..2000).map(|i| tuple![format!("key{i}"), round, i]))?;
        assert_eq!(space.inp(template![_, round, 77]).wait()?, Some(tuple!["key77", round, 77]));
        assert_eq!(space.count(template!["key1" | "key77", round, _]).wait()?, 1);
    }
    assert_eq!(space.count(template![?str, _, _]).wait()?, 3 * 1999);
    Ok(())
}

fn t1_a_dropped_take_passes_its_match_to_the_next_waiter(space: &Space) -> Outcome {
    let [before_match, after_match, next] =
        [(); 3].map(|()| park(space, space.in_(template!["t"])));
    drop(before_match);
    space.out(tuple!["t"]).wait()?;
    drop(after_match);
    assert_eq!((next.wait()?, contents(space)), (tuple!["t"], vec![]));
    Ok(())
}

fn t1_a_dropped_take_returns_its_match_to_its_old_place(space: &Space) -> Outcome {
    let take = park(space, space.in_(template!["t", _]));
    space.out(tuple!["t", 2]).wait()?;
    space.out(tuple!["t", 1]).wait()?;
    drop(take);
    assert_eq!(space.read_all(template!["t", _]).wait()?, [tuple!["t", 2], tuple!["t", 1]]);
    Ok(())
}

fn t1_takes_cancelled_at_random_lose_and_double_nothing(space: &Space) -> Outcome {
    let tuples: i64 = fewer(2000);
    let seed = crate::support::seed();
    let taken = on_threads(4, |number| {
        let (mut random, mut taken) = (fastrand::Rng::with_seed(seed + number as u64), Vec::new());
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        for i in (number..tuples).step_by(4) {
            let patience = Duration::from_micros(random.u64(0..200));
            let put_then_give_up = async {
                tokio::task::yield_now().await;
                space.out(tuple!["t", i]).await.unwrap();
            };
            let mut put = Box::pin(put_then_give_up);
            runtime.block_on(async {
                let take = space.in_(template!["t", _]).timeout(patience);
                tokio::select! {
                    biased;
                    () = &mut put => {}
                    outcome = take => {
                        taken.extend(outcome.ok());
                        put.await;
                    }
                }
            });
        }
        Ok(taken)
    });
    let mut all = [taken.concat(), contents(space)].concat();
    all.sort();
    assert_eq!(all, Vec::from_iter((0..tuples).map(|i| tuple!["t", i])));
    Ok(())
}

fn each_producers_tuples_arrive_once_and_in_order(space: &Space) -> Outcome {
    let each = fewer(2000);
    let received = on_threads(6, |number| {
        let mut received: Vec<(i64, i64)> = Vec::new();
        for i in 0..each {
            if number < 3 {
                space.out(tuple!["t", (number, i)]).wait()?;
            } else {
                received.push(space.in_(template!["t", _]).wait()?.get(1)?);
            }
        }
        let from = |producer| received.iter().filter(move |item| item.0 == producer);
        assert!((0..3).all(|producer| from(producer).is_sorted()));
        Ok(received)
    });
    let mut all = received.concat();
    all.sort_unstable();
    assert!(all.into_iter().eq((0..3 * each).map(|n| (n / each, n % each))));
    Ok(())
}

fn closing_ends_every_waiter(space: &Space) -> Outcome {
    space.out(tuple!["there"]).wait()?;
    let (lease, mut watch) = (space.lease().wait()?, space.watch(template!["t"]).wait()?);
    let waiters = [park(space, space.in_(template!["t"])), park(space, space.rd(template!["t"]))];
    let (event, lost) = (park(space, watch.recv()), park(space, lease.lost()));
    space.close();
    assert_eq!(waiters.map(Wait::wait), [Err(Error::Closed), Err(Error::Closed)]);
    assert_eq!((event.wait(), lost.wait()), (Err(Error::Closed), Error::Closed));
    assert_eq!(space.out(tuple!["there"]).wait(), Err(Error::Closed));
    assert_eq!(space.rdp(template!["there"]).wait(), Err(Error::Closed));
    assert_eq!(space.eval(|_| Ok(tuple![])).wait(), Err(Error::Closed));
    Ok(())
}

fn inspection_shows_tags_waiters_and_claims(space: &Space) -> Outcome {
    space.out_all([tuple!["job", 1], tuple!["job", 2], tuple!["job", 3], tuple![0]]).wait()?;
    let claim = space.labelled("holder").claim(template!["job", _]).wait()?;
    let idle = space.labelled("idle");
    let _waiter = park(space, idle.in_(template!["mail", ?i64]));
    until(space, |report| report.waiters[0].waited >= MOMENT);

    let report = space.inspect().wait()?;
    assert_eq!(report.tags, [(None, 1), (Some("job".into()), 2)].into());
    let ([waiter], [held]) = (&report.waiters[..], &report.claims[..]) else {
        panic!("{report:?}")
    };
    assert_eq!(
        (waiter.label.as_deref(), &waiter.description[..]),
        (Some("idle"), r#"take ("mail", ?int)"#)
    );
    assert_eq!(waiter.templates, [template!["mail", ?i64]]);
    assert_eq!((held.label.as_deref(), &held.tuple), (Some("holder"), claim.tuple()));
    assert!(held.fence == claim.fence() && held.attempt == 1 && held.held >= MOMENT);
    Ok(())
}
