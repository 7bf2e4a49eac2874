//! The explorer's own promises.

use std::cell::Cell;
use std::collections::BTreeSet;

use tuplespace::explore::{Cause, Ending, Explorer, Program, Schedule, State};
use tuplespace::{Error, Step, Template, Tuple, Value, Wait, template, tuple};

use crate::checks::{HOUR, is_deadlock, read, refute, verify, write};

fn endings(explorer: Explorer, program: &Program, process: &str) -> BTreeSet<Ending> {
    let findings = explorer.explore(program);
    assert!(findings.is_verified(), "{findings}");
    findings.outcomes().map(|state| state.ending(process).unwrap().clone()).collect()
}

fn returned<const N: usize>(values: [impl Into<Value>; N]) -> BTreeSet<Ending> {
    values.map(|value| Ending::Returned(value.into())).into()
}

fn reason(program: &Program) -> String {
    match Explorer::new().explore(program).failure().map(|failure| failure.cause().clone()) {
        Some(Cause::Process { reason, .. }) => reason,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_search_that_reaches_a_bound_says_so() {
    let polling = Program::new().process("poller", async |space| {
        while space.rdp(template!["never"]).await?.is_none() {}
        Ok(())
    });
    let too_deep = Explorer::new().max_moves(50).explore(&polling);
    assert!(!too_deep.is_complete() && !too_deep.is_verified() && too_deep.failure().is_none());
    assert!(
        too_deep
            .to_string()
            .starts_with("INCOMPLETE: no failure found, but some executions go on past 50 moves")
    );
    assert!(
        Explorer::new()
            .max_states(10)
            .explore(&polling)
            .to_string()
            .contains("more than 10 states")
    );
    assert_eq!(
        Explorer::new().explore(&Program::new()).to_string(),
        "complete: no execution fails (states: 1, outcomes: 1)"
    );
}

#[test]
fn a_random_search_repeats_from_its_seed_and_its_failure_replays() {
    let program = Program::new().tuples([("lock",)]).processes("p", 8, async |space, _| {
        space.in_(template!["lock"]).await?;
        Ok(space.out(tuple!["lock"]).await?)
    });
    let seed = crate::support::seed();
    let sound = Explorer::new().sample(&program, seed, 50);
    assert!(!sound.is_complete() && sound.failure().is_none() && sound.histories() == 50);

    let [found, again] = [(); 2].map(|()| Explorer::new().crashes(1).sample(&program, seed, 1000));
    let failure = found.failure().unwrap();
    assert!(is_deadlock(failure.cause()) && found == again);
    assert_eq!(failure.schedule().replay(&program).unwrap().failure(), Some(failure));
    assert!(matches!(failure.schedule().replay(&Program::new()), Err(Error::Invalid(_))));
    for bad in ["", "v2 0/0/0", "v1 0/0", "v1 0/0/0 é", "v1 0/0/0 r1"] {
        assert!(matches!(bad.parse::<Schedule>(), Err(Error::Invalid(_))), "{bad}");
    }
}

#[test]
fn a_fault_strikes_at_every_operation_and_ends_the_victims_leases() {
    let program = Program::new().tuples([("a",)]).process("p", async |space| {
        let lease = space.lease().await?;
        space.in_(template!["a"]).await?;
        space.out(tuple!["leased"]).leased(&lease).await?;
        Ok(space.out(tuple!["b"]).await?)
    });
    for (explorer, ending) in [
        (Explorer::new().crashes(1), Ending::Crashed),
        (Explorer::new().cancellations(1), Ending::Cancelled),
    ] {
        let findings = explorer.explore(&program);
        let struck = findings.outcomes().filter(|state| state.ending("p") == Some(&ending));
        assert_eq!(
            Vec::from_iter(struck.map(State::tuples)),
            [&[][..], &[tuple!["a"]], &[tuple!["b"]]]
        );
    }
}

#[test]
fn a_timeout_races_with_everything_in_virtual_time() {
    let program = Program::new()
        .process("putter", async |space| Ok(space.out(tuple!["t"]).await?))
        .process("taker", async |space| {
            let start = space.now();
            let taken = space.in_(template!["t"]).timeout(HOUR).await.is_ok();
            Ok((taken, space.now() - start == HOUR))
        });
    assert_eq!(
        endings(Explorer::new(), &program, "taker"),
        returned([(true, false), (false, true)])
    );
}

#[test]
fn a_process_may_await_two_operations_at_once() {
    let program = Program::new()
        .process("putter", async |space| Ok(space.out_all([("a",), ("b",)]).await?))
        .process("taker", async |space| {
            tokio::select! {
                biased;
                a = space.in_(template!["a"]) => Ok(a?),
                b = space.in_(template!["b"]) => Ok(b?),
            }
        })
        .finally(async |space| {
            assert_eq!(space.count(Template::any()).await?, 1);
            Ok(())
        });
    assert_eq!(endings(Explorer::new(), &program, "taker"), returned([("a",), ("b",)]));
}

#[test]
fn the_order_between_tags_is_kept_for_a_program_that_can_see_it() {
    let program = Program::new()
        .processes("p", 2, async |space, me| Ok(space.out(tuple![["a", "b"][me]]).await?))
        .finally(async |space| {
            let oldest = space.in_(template![_]).await?;
            Ok(space.out(tuple!["oldest", oldest]).await?)
        });
    assert_eq!(Explorer::new().explore(&program).outcomes().len(), 2);
}

/// Programs of random operations, with faults, claims, leases and time.
#[test]
fn pruning_loses_no_outcome() {
    let mut random = fastrand::Rng::with_seed(crate::support::seed());
    for round in 0..60 {
        // Unpruned, a cancellation multiplies the executions, so it gets a shorter program.
        let cancels = round % 2 == 0;
        let scripts =
            [(); 2].map(|()| [(); 2].map(|()| (random.u8(..8), ["a", "b"][random.usize(..2)])));
        let program = Program::new().tuples([("a", 7), ("a", 8)]).processes(
            "p",
            2,
            async move |space, me| {
                let (mut seen, mut claims, lease) =
                    (Vec::<Option<Tuple>>::new(), Vec::new(), space.lease().await?);
                for (operation, tag) in scripts[me].into_iter().skip(usize::from(cancels)) {
                    let (mine, wanted) = (tuple![tag, me as i64], template![tag, _]);
                    match operation {
                        0 => space.out(mine).await?,
                        1 => space.out(mine).leased(&lease).await?,
                        2 => space.out(mine).delay(HOUR).await?,
                        3 => seen.push(space.inp(wanted).await?),
                        4 => seen.push(space.in_(wanted).timeout(HOUR).await.ok()),
                        5 => seen.push(space.rdp(template![_, ..7]).await?),
                        6 => seen.extend(space.read_all(wanted).await?.into_iter().map(Some)),
                        _ => claims.extend(space.try_claim(wanted).await?),
                    }
                }
                seen.extend(claims.iter().map(|claim| {
                    Some(tuple![claim.tuple(), claim.attempt(), claim.fence() as i64])
                }));
                Ok(Tuple::from_iter(seen))
            },
        );
        let [pruned, full] = [Explorer::new(), Explorer::new().without_pruning()]
            .map(|it| if cancels { it.cancellations(1) } else { it.crashes(1) }.explore(&program));
        assert!(pruned.is_verified() && full.is_verified() && pruned.states() < full.states());
        assert!(pruned.outcomes().eq(full.outcomes()), "{scripts:?}");
    }
}

#[test]
fn a_process_that_panics_or_breaks_the_rules_is_reported() {
    let panics = Program::new().tuples([("i", 0)]).processes("p", 2, async |space, _| {
        let seen = read(&space, "i").await?;
        assert_eq!(write(&space, "i", seen + 1).await?, seen, "lost update");
        Ok(())
    });
    assert!(
        matches!(refute(Explorer::new(), &panics), Cause::Process { reason, .. } if reason.contains("lost update"))
    );

    let one = |program: Program| reason(&program);
    assert!(
        one(Program::new().process("p", async |s| Ok(s.out(tuple![]).wait()?))).contains(".await")
    );
    assert!(
        one(Program::new().process("p", async |s| Ok(s.eval(|_| Ok(tuple![])).await?)))
            .contains("threads")
    );
    assert!(
        one(Program::new().process::<()>("p", async |_| std::future::pending().await))
            .contains("other than")
    );

    let runs = Cell::new(0);
    let remembers = Program::new().processes("p", 2, async move |space, _| {
        space.out(tuple![runs.replace(runs.get() + 1)]).await?;
        Ok(space.count(Template::any()).await?)
    });
    assert!(reason(&remembers).contains("two ways"));
}

#[test]
fn w2_a_task_whose_claim_may_lapse_at_any_moment_is_neither_lost_nor_done_twice() {
    let program = Program::new()
        .tuples([("task",)])
        .invariant("at most one result", |state| state.count(template!["result", _]) <= 1)
        .processes("worker", 2, async |space, me| {
            let done = Step::new().read(template!["result", _]);
            let steps = [Step::new().claim_for(template!["task"], HOUR), done];
            let Some(claim) = space.select(steps).await?.into_claims().pop() else { return Ok(()) };
            let extended = claim.extend(HOUR).await;
            let completed = claim.complete([("result", me as i64)]).await;
            assert!(extended.is_ok() || completed == Err(Error::ClaimLost));
            Ok(())
        })
        .finally(async |space| {
            assert_eq!(
                space.count(template!["task"]).await? + space.count(template!["result", _]).await?,
                1
            );
            Ok(())
        });
    verify(&program);
}

#[test]
fn time_goes_on_after_the_last_process_and_while_one_has_yet_to_look_at_the_clock() {
    let late = Program::new()
        .processes("p", 2, async |space, _| Ok(space.out(tuple!["x"]).delay(HOUR).await?))
        .invariant("never two", |state| state.count(template!["x"]) < 2);
    assert!(matches!(refute(Explorer::new(), &late), Cause::Invariant(_)));

    let paused = Program::new().tuples([("k",)]).process("p", async |space| {
        let start = space.now();
        let _claim = space.claim_for(template!["k"], HOUR).await?;
        Ok(space.now() - start >= HOUR)
    });
    assert_eq!(endings(Explorer::new(), &paused, "p"), returned([false, true]));
}

#[test]
fn a_panic_in_an_invariant_is_a_failure_with_a_schedule() {
    let program = Program::new().invariant("first", |state| state.tuples()[0].is_empty());
    assert!(
        matches!(refute(Explorer::new(), &program), Cause::Invariant(name) if name.starts_with("first: panicked"))
    );
}
