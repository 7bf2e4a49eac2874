//! Claims and leases.

use tuplespace::{Error, Put, Space, Step, Wait, template, tuple};

use crate::harness::{AGES, MOMENT, Outcome, contents, die_holding, park};

on_every_space! {
    w2_a_live_workers_slow_task_runs_once,
    a_claim_hides_its_tuple_until_completed_with_its_results,
    a_released_claim_returns_to_its_old_place_with_a_higher_attempt_and_fence,
    w1_a_dead_workers_task_reaches_a_worker_that_is_already_blocked,
    a_late_completion_fails_and_leaves_the_new_claim_alone,
    an_extended_claim_is_still_held,
    a_waiting_step_fails_when_its_claim_or_lease_is_lost,
    leased_tuples_vanish_when_their_owner_dies,
    a_leased_tuple_does_not_return_after_its_lease,
    a_put_can_inherit_a_lease,
    another_spaces_claim_or_lease_is_denied,
}

fn a_claim_hides_its_tuple_until_completed_with_its_results(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let claim = space.claim(template!["job"]).wait()?;
    assert!(space.try_claim(template!["job"]).wait()?.is_none() && contents(space).is_empty());
    claim.complete([("result", 1), ("result", 2)]).wait()?;
    assert_eq!(contents(space), [tuple!["result", 1], tuple!["result", 2]]);
    Ok(())
}

fn a_released_claim_returns_to_its_old_place_with_a_higher_attempt_and_fence(
    space: &Space,
) -> Outcome {
    space.out_all([("job", 1), ("job", 2)]).wait()?;
    let mut fence = 0;
    for attempt in 1..=4 {
        let claim = space.claim(template!["job", _]).wait()?;
        assert_eq!((claim.tuple(), claim.attempt()), (&tuple!["job", 1], attempt));
        assert!(claim.fence() > fence);
        fence = claim.fence();
        if attempt % 2 == 0 {
            claim.release().wait()?;
        }
    }
    Ok(())
}

fn w1_a_dead_workers_task_reaches_a_worker_that_is_already_blocked(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let first = space.claim(template!["job"]).wait()?;
    let second = park(space, space.claim(template!["job"]));
    die_holding(|| first);
    let second = second.wait()?;
    assert_eq!(second.attempt(), 2);
    second.consume().wait()?;
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn a_late_completion_fails_and_leaves_the_new_claim_alone(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let start = space.now();
    let slow = space.claim_for(template!["job"], MOMENT).wait()?;
    let successor = space.claim(template!["job"]).wait()?;
    assert!(space.now() - start >= MOMENT && successor.fence() > slow.fence());
    assert_eq!(
        (slow.lost().wait(), slow.extend(AGES).wait()),
        (Error::ClaimLost, Err(Error::ClaimLost))
    );
    assert_eq!(slow.complete([("stale",)]).wait(), Err(Error::ClaimLost));
    successor.complete([("fresh",)]).wait()?;
    assert_eq!(contents(space), [tuple!["fresh"]]);
    Ok(())
}

fn an_extended_claim_is_still_held(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let claim = space.claim_for(template!["job"], AGES).wait()?;
    claim.extend(2 * AGES).wait()?;
    assert!(space.try_step(Step::new().holding(&claim)).wait()?.is_some());
    claim.extend(MOMENT).wait()?;
    assert_eq!((claim.lost().wait(), contents(space)), (Error::ClaimLost, vec![tuple!["job"]]));
    Ok(())
}

fn a_waiting_step_fails_when_its_claim_or_lease_is_lost(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let (claim, lease) = (space.claim(template!["job"]).wait()?, space.lease().wait()?);
    let take_job = || Step::new().take(template!["job"]);
    let on_lease = park(space, space.step(take_job().put(Put::from(("mine",)).leased(&lease))));
    let on_claim = park(space, space.step(take_job().complete(&claim)));
    drop((lease, claim));
    assert_eq!(
        (on_lease.wait().err(), on_claim.wait().err()),
        (Some(Error::LeaseLost), Some(Error::ClaimLost))
    );
    assert_eq!(contents(space), [tuple!["job"]]);
    Ok(())
}

fn leased_tuples_vanish_when_their_owner_dies(space: &Space) -> Outcome {
    space.out(tuple!["online", "other"]).wait()?;
    let lease = space.lease().wait()?;
    space.out(tuple!["online", "me"]).leased(&lease).wait()?;
    space.out(tuple!["later"]).leased(&lease).delay(AGES).wait()?;
    let gone = park(space, space.step(Step::new().absent(template!["online", "me"])));
    die_holding(|| lease);
    gone.wait()?;
    assert_eq!(
        (contents(space), space.inspect().wait()?.delayed),
        (vec![tuple!["online", "other"]], 0)
    );
    Ok(())
}

fn a_leased_tuple_does_not_return_after_its_lease(space: &Space) -> Outcome {
    let (lease, take) = (space.lease().wait()?, park(space, space.in_(template!["t"])));
    space.out_all([("t",), ("t",)]).leased(&lease).wait()?;
    let claim = space.claim(template!["t"]).wait()?;
    lease.end().wait()?;
    drop((take, claim));
    assert!(space.inspect().wait()?.is_empty());
    Ok(())
}

fn a_put_can_inherit_a_lease(space: &Space) -> Outcome {
    let lease = space.lease().wait()?;
    space.out(tuple!["count", 0]).leased(&lease).wait()?;
    space.fetch_add(template!["count", _], 1).wait()?;
    let step =
        Step::new().read(template!["count", 1]).put(Put::from(("heir",)).inherit(0)).put(("free",));
    space.step(step).wait()?;
    lease.end().wait()?;
    assert_eq!(contents(space), [tuple!["free"]]);
    Ok(())
}

fn another_spaces_claim_or_lease_is_denied(space: &Space) -> Outcome {
    let other = Space::new();
    let held = [space, &other].map(|space| {
        space.out(tuple!["job"]).wait().unwrap();
        (space.claim(template!["job"]).wait().unwrap(), space.lease().wait().unwrap())
    });
    let (claim, lease) = &held[1];
    assert!(matches!(space.step(Step::new().complete(claim)).wait(), Err(Error::Denied(_))));
    assert!(matches!(space.out(tuple![]).leased(lease).wait(), Err(Error::Denied(_))));
    Ok(())
}

fn w2_a_live_workers_slow_task_runs_once(space: &Space) -> Outcome {
    space.out(tuple!["job"]).wait()?;
    let slow = space.claim(template!["job"]).wait()?;
    for _ in 0..3 {
        assert_eq!(
            space.claim(template!["job"]).timeout(MOMENT).wait().err(),
            Some(Error::Timeout)
        );
    }
    slow.complete([("result",)]).wait()?;
    assert_eq!(contents(space), [tuple!["result"]]);
    Ok(())
}
