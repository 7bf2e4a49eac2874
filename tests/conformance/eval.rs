//! Closure and named evals.

use tuplespace::{BoxError, Error, Limit, Space, Step, Tuple, Value, Wait, template, tuple};

use crate::harness::{Outcome, contents, die_holding, fewer, until};

on_every_space! {
    a_result_matches_nothing_until_it_is_there,
    a_thousand_evals_that_each_wait_for_the_next_finish,
    a_failure_becomes_a_tuple,
    a_failure_is_reported_even_in_a_full_space with tuplespace::Limits::default().space_bytes(0),
    running_evals_are_limited with tuplespace::Limits::default().evals(1),
    each_named_call_has_exactly_one_result,
    named_calls_may_wait_for_each_other,
    a_named_call_outlives_whoever_died_running_it,
    a_dropped_registration_serves_no_more_calls,
    a_bounded_registration_leaves_calls_for_another,
}

fn failure(space: &Space) -> Result<(Value, Value, String), Error> {
    let (_, name, arguments, reason): (Value, _, _, _) =
        space.in_(template!["eval.failed", _, _, _]).wait()?.unpack()?;
    Ok((name, arguments, reason))
}

fn a_result_matches_nothing_until_it_is_there(space: &Space) -> Outcome {
    space.eval(|space| Ok(tuple!["echo", space.in_(template!["go"]).wait()?])).wait()?;
    assert_eq!(contents(space), []);
    space.out(tuple!["go"]).wait()?;
    assert_eq!(space.in_(template!["echo", _]).wait()?, tuple!["echo", tuple!["go"]]);
    Ok(())
}

fn a_thousand_evals_that_each_wait_for_the_next_finish(space: &Space) -> Outcome {
    let count = fewer(1000);
    for i in 0..count {
        let link = move |space: Space| {
            let links: i64 = space.in_(template!["link", i + 1, _]).wait()?.get(2)?;
            Ok(tuple!["link", i, links + 1])
        };
        space.eval(link).wait()?;
    }
    space.out(tuple!["link", count, 0]).wait()?;
    assert_eq!(space.in_(template!["link", 0, _]).wait()?, tuple!["link", 0, count]);
    Ok(())
}

fn a_failure_becomes_a_tuple(space: &Space) -> Outcome {
    space.eval(|_| Err("no luck".into())).wait()?;
    assert_eq!(failure(space)?, (Value::Null, Value::Null, "no luck".into()));
    space.labelled("dice").eval(|_| Err("no luck".into())).wait()?;
    assert_eq!(failure(space)?.0, "dice".into());
    space.eval(|_| panic!("on purpose, {}", 7)).wait()?;
    assert_eq!(failure(space)?.2, "panicked: on purpose, 7");
    space.eval(|_| Ok(tuple![vec![0u8; 9 << 20]])).wait()?;
    assert!(failure(space)?.2.contains("tuple_bytes"));

    let _failing = space.register("f", |_, _| Err("é".repeat(9999).into())).wait()?;
    space.eval_named("f", (1,)).wait()?;
    assert_eq!(failure(space)?, ("f".into(), (1,).into(), "é".repeat(2048)));
    Ok(())
}

fn a_failure_is_reported_even_in_a_full_space(space: &Space) -> Outcome {
    space.eval(|_| Ok(tuple!["result"])).wait()?;
    assert!(failure(space)?.2.contains("space_bytes"));
    Ok(())
}

fn running_evals_are_limited(space: &Space) -> Outcome {
    space.eval(|space| Ok(tuple!["done", space.in_(template!["go"]).wait()?])).wait()?;
    assert_eq!(space.eval(|_| Ok(tuple![])).wait(), Err(Error::Limit(Limit::Evals)));
    space.out(tuple!["go"]).wait()?;
    space.in_(template!["done", _]).wait()?;

    let _square = space.register("square", square).wait()?;
    (0..5).try_for_each(|n| space.eval_named("square", (n,)).wait())?;
    assert_eq!(space.in_(template!["square", 4, _]).wait()?, tuple!["square", 4, 16]);
    Ok(())
}

fn square(_: Space, arguments: Tuple) -> Result<Tuple, BoxError> {
    let n: i64 = arguments.get(0)?;
    Ok(tuple!["square", n, n * n])
}

fn each_named_call_has_exactly_one_result(space: &Space) -> Outcome {
    let half = fewer(100);
    (0..half).try_for_each(|n| space.eval_named("square", (n,)).wait())?;
    let _servers =
        [space.register("square", square).wait()?, space.register("square", square).wait()?];
    (half..2 * half).try_for_each(|n| space.eval_named("square", (n,)).wait())?;
    until(space, |report| {
        report.claims.is_empty() && !report.tags.contains_key(&Some("eval.call".into()))
    });
    assert_eq!(contents(space), Vec::from_iter((0..2 * half).map(|n| tuple!["square", n, n * n])));
    Ok(())
}

fn named_calls_may_wait_for_each_other(space: &Space) -> Outcome {
    let factorial = |space: Space, arguments: Tuple| {
        let n: i64 = arguments.get(0)?;
        if n == 0 {
            return Ok(tuple!["factorial", 0, 1]);
        }
        space.eval_named("factorial", (n - 1,)).wait()?;
        let below: i64 = space.in_(template!["factorial", n - 1, _]).wait()?.get(2)?;
        Ok(tuple!["factorial", n, n * below])
    };
    let _server = space.register("factorial", factorial).wait()?;
    space.eval_named("factorial", (10,)).wait()?;
    assert_eq!(space.in_(template!["factorial", 10, _]).wait()?.get(2), Ok(3_628_800));
    Ok(())
}

fn a_named_call_outlives_whoever_died_running_it(space: &Space) -> Outcome {
    space.eval_named("square", (3,)).wait()?;
    let doomed = space.claim(template!["eval.call", "square", _]).wait()?;
    let _server = space.register("square", square).wait()?;
    die_holding(|| doomed);
    assert_eq!(space.in_(template!["square", _, _]).wait()?, tuple!["square", 3, 9]);
    assert_eq!(contents(space), []);
    Ok(())
}

fn a_dropped_registration_serves_no_more_calls(space: &Space) -> Outcome {
    drop(space.register("square", square).wait()?);
    space.eval_named("square", (3,)).wait()?;
    assert_eq!(contents(space), [tuple!["eval.call", "square", (3,)]]);
    Ok(())
}

fn a_bounded_registration_leaves_calls_for_another(space: &Space) -> Outcome {
    assert!(matches!(space.register_up_to("f", 0, square).wait(), Err(Error::Invalid(_))));
    (0..20).try_for_each(|n| space.eval_named("f", (n,)).wait())?;
    let slow = |space: Space, _| Ok(tuple!["slow", space.rd(template!["go"]).wait()?]);
    let _first = space.register_up_to("f", 3, slow).wait()?;
    until(space, |report| report.waiters.len() == 3);
    let _second = space.register_up_to("f", 1, square).wait()?;
    space.step(Step::new().count(template!["square", _, _], 17..)).wait()?;
    space.out(tuple!["go"]).wait()?;
    space.step(Step::new().count(template!["slow", _], 3..)).wait()?;
    assert_eq!(contents(space).len(), 17 + 1 + 3);
    Ok(())
}
