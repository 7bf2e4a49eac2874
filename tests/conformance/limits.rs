//! Each limit is refused at once, by its name.

use tuplespace::{
    Error, Limit, Matcher, Space, Step, Template, Tuple, Wait, matched, put, template, tuple,
};

use crate::harness::{Outcome, contents, park};

on_every_space! {
    a_tuple_is_at_most_8_mib_and_64_deep,
    a_step_has_at_most_64_guards_and_a_select_1024_steps,
    waiters_and_watches_are_limited with tuplespace::Limits::default().waiters(2).watches(1),
    a_full_space_refuses_puts_and_still_serves_takes with tuplespace::Limits::default().space_bytes(10 * 129),
}

fn refused<T>(outcome: Result<T, Error>) -> Option<Limit> {
    if let Err(Error::Limit(limit)) = outcome { Some(limit) } else { None }
}

fn a_tuple_is_at_most_8_mib_and_64_deep(space: &Space) -> Outcome {
    let sized = |size: usize| tuple![vec![0u8; size - 24]];
    let nested = |depth| (1..depth).fold(tuple![], |inner: Tuple, _| tuple![inner]);
    let huge_by_sharing = (0..60).fold(tuple![], |inner: Tuple, _| tuple![&inner, &inner]);
    space.out_all([sized(8 << 20), nested(64)]).wait()?;
    let too_much = [
        (sized((8 << 20) + 1), Limit::TupleBytes),
        (huge_by_sharing, Limit::TupleBytes),
        (nested(65), Limit::Nesting),
    ];
    for (tuple, limit) in too_much {
        assert_eq!(refused(space.rdp(&tuple).wait()), Some(limit));
        assert_eq!(refused(space.out_all([tuple![1], tuple.clone()]).wait()), Some(limit));
        assert_eq!(refused(space.out(tuple).wait()), Some(limit));
    }
    let doubled = Step::new().take(template![?bytes]).put(put![matched(0, 0), matched(0, 0)]);
    assert_eq!(refused(space.step(doubled).wait()), Some(Limit::TupleBytes));
    assert_eq!(contents(space).len(), 2);
    assert_eq!(refused(Matcher::regex(r"\w{9999}")), Some(Limit::RegexSize));
    assert!(Error::Limit(Limit::TupleBytes).to_string().contains("tuple_bytes"));
    Ok(())
}

fn a_step_has_at_most_64_guards_and_a_select_1024_steps(space: &Space) -> Outcome {
    let guarded = |guards| (0..guards).fold(Step::new(), |step, _| step.absent(Template::any()));
    space.select(vec![guarded(64); 1024]).wait()?;
    assert_eq!(refused(space.step(guarded(65)).wait()), Some(Limit::Guards));
    assert_eq!(refused(space.select(vec![Step::new(); 1025]).wait()), Some(Limit::SelectSteps));
    Ok(())
}

fn waiters_and_watches_are_limited(space: &Space) -> Outcome {
    let wanted = template!["t"];
    let [first, _second] = [(); 2].map(|()| park(space, space.in_(&wanted)));
    let watch = space.watch(&wanted).wait()?;
    assert_eq!(refused(space.rd(&wanted).wait()), Some(Limit::Waiters));
    assert_eq!(refused(space.watch(&wanted).wait()), Some(Limit::Watches));
    drop(park(space, space.lease().wait()?.lost()));
    drop((first, watch));
    drop((park(space, space.in_(&wanted)), space.watch(&wanted).wait()?));
    Ok(())
}

fn a_full_space_refuses_puts_and_still_serves_takes(space: &Space) -> Outcome {
    let put = |i: i64| space.out(tuple![if i % 2 == 0 { "a" } else { "b" }, i]).wait();
    (0..10).try_for_each(put)?;
    assert_eq!(refused(put(10)), Some(Limit::SpaceBytes));
    let claim = space.claim(template!["a", _]).wait()?;
    assert_eq!(refused(put(10)), Some(Limit::SpaceBytes));
    claim.complete([("c", 0)]).wait()?;
    space.in_(template!["b", _]).wait()?;
    put(10)?;
    assert_eq!((refused(put(11)), contents(space).len()), (Some(Limit::SpaceBytes), 10));
    Ok(())
}
