//! Steps and select.

use tuplespace::{Error, Space, Step, Wait, matched, put, template, tuple};

use crate::harness::{MOMENT, Outcome, contents, fewer, on_threads, park};

on_every_space! {
    a_deferred_step_runs_in_order_and_holds_no_claim,
    a_waiting_step_holds_nothing,
    an_assignment_is_found_whenever_one_exists,
    absent_and_count_guards_wake_on_puts_and_takes,
    a_failed_effect_changes_nothing,
    clear_discards_what_the_guards_do_not_take,
    select_runs_exactly_one_step,
    a_dropped_select_loses_nothing,
    a_dropped_step_with_effects_stands_and_releases_its_claims,
    racing_put_if_absent_has_one_winner,
    racing_fetch_add_gives_each_number_once,
    transfers_across_tags_keep_the_total,
}

fn a_waiting_step_holds_nothing(space: &Space) -> Outcome {
    space.out(tuple!["left"]).wait()?;
    let both = Step::new().take(template!["left"]).take(template!["right"]);
    assert!(space.try_step(both.clone()).wait()?.is_none());
    assert_eq!(space.step(both.clone()).timeout(MOMENT).wait().err(), Some(Error::Timeout));
    let waiting = park(space, space.step(both));
    assert!(space.inp(template!["left"]).wait()?.is_some());
    space.out(tuple!["right"]).wait()?;
    space.out(tuple!["left"]).wait()?;
    assert_eq!(waiting.wait()?.tuples(), [tuple!["left"], tuple!["right"]]);
    assert_eq!(contents(space), []);
    Ok(())
}

fn an_assignment_is_found_whenever_one_exists(space: &Space) -> Outcome {
    // Each guard would rather have the tuple that a later one cannot do without.
    let chain = (0..64).rev().fold(Step::new(), |step, i| step.take(template!["n", ..=i]));
    space.out_all((0..63).map(|i| ("n", i))).wait()?;
    let waiting = park(space, space.step(chain));
    space.out(tuple!["n", 63]).wait()?;
    assert!(waiting.wait()?.tuples().iter().cloned().eq((0..64).rev().map(|i| tuple!["n", i])));
    Ok(())
}

fn absent_and_count_guards_wake_on_puts_and_takes(space: &Space) -> Outcome {
    let three =
        park(space, space.step(Step::new().count(template!["t"], 3..).put(tuple!["three"])));
    space.out_all([("t",), ("t",)]).wait()?;
    let none = park(space, space.step(Step::new().absent(template!["t"]).put(tuple!["none"])));
    space.out(tuple!["t"]).wait()?;
    three.wait()?;
    for _ in 0..3 {
        assert_eq!(space.rdp(template!["none"]).wait()?, None);
        space.in_(template!["t"]).wait()?;
    }
    none.wait()?;
    assert_eq!(contents(space), [tuple!["none"], tuple!["three"]]);
    Ok(())
}

fn a_failed_effect_changes_nothing(space: &Space) -> Outcome {
    let adding =
        |field| Step::new().take(template!["n", _]).put(tuple!["first"]).put(put!["n", field + 1]);
    let waiting = park(space, space.step(adding(matched(0, 1))));
    space.out(tuple!["n", i64::MAX]).wait()?;
    assert_eq!(waiting.wait().err(), Some(Error::Overflow));
    for wrong in [matched(0, 0), matched(0, 2), matched(1, 0)] {
        assert!(matches!(space.step(adding(wrong)).wait(), Err(Error::Invalid(_))));
    }
    assert_eq!(contents(space), [tuple!["n", i64::MAX]]);
    Ok(())
}

fn clear_discards_what_the_guards_do_not_take(space: &Space) -> Outcome {
    space.out_all((0..5).map(|i| ("t", i))).wait()?;
    let step = Step::new().claim(template!["t", 2]).clear(template!["t", 1..]).put(tuple!["t", 9]);
    drop(space.step(step).wait()?);
    assert_eq!(contents(space), [tuple!["t", 0], tuple!["t", 2], tuple!["t", 9]]);
    Ok(())
}

fn select_runs_exactly_one_step(space: &Space) -> Outcome {
    let either = || [template!["a"], template!["b"]];
    let waiting = park(space, space.select(either()));
    space.out_all([("b",), ("a",)]).wait()?;
    assert_eq!((waiting.wait()?.index(), contents(space)), (0, vec![tuple!["b"]]));
    assert_eq!(space.select(either()).wait()?.index(), 1);
    assert!(space.try_select(either()).wait()?.is_none());
    Ok(())
}

fn a_dropped_select_loses_nothing(space: &Space) -> Outcome {
    let both = Step::new().take(template!["a"]).claim(template!["b"]);
    let waiting = park(space, space.select([template!["other"].into(), both]));
    space.out_all([("a",), ("b",)]).wait()?;
    drop(waiting);
    assert_eq!(contents(space), [tuple!["a"], tuple!["b"]]);
    assert_eq!(space.claim(template!["b"]).wait()?.attempt(), 1);
    Ok(())
}

fn a_dropped_step_with_effects_stands_and_releases_its_claims(space: &Space) -> Outcome {
    let step = Step::new().take(template!["a"]).claim(template!["b"]).put(tuple!["c"]);
    let waiting = park(space, space.step(step));
    space.out_all([("a",), ("b",)]).wait()?;
    drop(waiting);
    assert_eq!(contents(space), [tuple!["b"], tuple!["c"]]);
    Ok(())
}

fn racing_put_if_absent_has_one_winner(space: &Space) -> Outcome {
    let wins = on_threads(4, |me| {
        let won =
            |key: i64| space.put_if_absent(template!["owner", key, _], ("owner", key, me)).wait();
        Ok((0..200).map(won).filter(|won| *won == Ok(true)).count())
    });
    assert_eq!((wins.iter().sum::<usize>(), contents(space).len()), (200, 200));
    Ok(())
}

fn racing_fetch_add_gives_each_number_once(space: &Space) -> Outcome {
    space.out(tuple!["counter", "c", 0]).wait()?;
    let draw = |_| space.fetch_add(template!["counter", _, ?i64], 1).wait();
    let mut drawn =
        on_threads(4, |_| Ok((0..250).map(draw).collect::<Result<Vec<_>, _>>()?)).concat();
    drawn.sort_unstable();
    assert!(drawn.into_iter().eq(0..1000));
    assert_eq!(contents(space), [tuple!["counter", "c", 1000]]);
    Ok(())
}

fn transfers_across_tags_keep_the_total(space: &Space) -> Outcome {
    let transfers = fewer(300);
    space.out_all([("a", 5), ("b", 5)]).wait()?;
    on_threads(4, |number| {
        let (from, to) = if number % 2 == 0 { ("a", "b") } else { ("b", "a") };
        let transfer = Step::new().take(template![from, 1..]).take(template![to, _]);
        let transfer = transfer.put(put![from, matched(0, 1) - 1]).put(put![to, matched(1, 1) + 1]);
        for _ in 0..transfers {
            space.step(transfer.clone()).wait()?;
            assert!(space.rdp(template![to, 0..=10]).wait()?.is_some());
            let balances = contents(space).into_iter().map(|account| account.get::<i64>(1));
            assert_eq!(balances.sum::<Result<i64, _>>()?, 10);
        }
        Ok(())
    });
    Ok(())
}

fn a_deferred_step_runs_in_order_and_holds_no_claim(space: &Space) -> Outcome {
    space.out_all([("a",), ("b",)]).wait()?;
    let step = Step::new().take(template!["a"]).claim(template!["b"]).put(tuple!["c"]);
    drop(space.defer(step.clone()));
    // Its guards no longer hold, and it does not wait for them.
    drop(space.defer(step));
    drop(space.defer(Step::new().put(tuple![vec![0u8; 9 << 20]])));
    assert!(space.defer(Step::new().put(tuple!["never"])).cancel());
    space.out(("a",)).timeout(crate::harness::AGES).wait()?;
    assert_eq!(contents(space), [tuple!["a"], tuple!["b"], tuple!["c"]]);
    Ok(())
}
