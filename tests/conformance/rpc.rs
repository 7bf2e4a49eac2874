//! Call and reply.

use tuplespace::patterns::rpc::{Call, Service};
use tuplespace::{Error, Result, Space, Template, Tuple, Wait, matched, put, template, tuple};

use crate::harness::{MOMENT, Outcome, assert_empty, beside, die_holding, on_threads, park};

on_every_space! {
    each_caller_gets_its_own_reply,
    a_server_picks_by_guard_then_priority_then_age,
    a_dead_servers_call_is_served_once_by_the_next,
    a_caller_that_gave_up_gets_no_reply_and_causes_no_effect,
    a_timed_call_is_withdrawn_only_until_it_is_accepted,
    a_conditional_call_needs_a_waiting_server,
    a_call_that_fails_or_whose_reply_is_refused_ends_with_the_reason with tuplespace::Limits::default().tuple_bytes(1000),
    any_call_can_be_accepted_and_handed_to_another_thread,
    nonsense_is_refused,
    removal_fails_callers_and_servers,
}

fn echo(call: Result<Call>) -> Result<Tuple> {
    let call = call?;
    let arguments = call.arguments().clone();
    assert!(call.reply(arguments.clone()).wait()?);
    Ok(arguments)
}

fn each_caller_gets_its_own_reply(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    on_threads(6, |me| {
        for n in 0..5 {
            match me {
                0..3 => assert_eq!(service.call((me, n)).wait()?, tuple![me, n]),
                _ => drop(echo(service.accept(template![_, _]).wait())?),
            }
        }
        Ok(())
    });
    service.remove().wait()?;
    assert_empty(space)
}

fn a_server_picks_by_guard_then_priority_then_age(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    let calls = [("job", 5, 0), ("job", 3, 1), ("job", 3, 2), ("job", 1, 3), ("stop", 0, 4)];
    let callers = calls.map(|call| park(space, service.call(call)));
    let guards = [template!["job", 2.., _].least(1), template!["stop", _, _].into()];
    let order = [(); 4].map(|()| echo(service.accept_any(guards.clone()).wait())?.get(2));
    assert_eq!(order, [1, 2, 0, 4].map(Ok));
    assert!(service.accept_any(guards).try_now().wait()?.is_none());
    echo(service.accept(template![_, _, _]).wait())?;
    assert_eq!(callers.map(Wait::wait), calls.map(|call| Ok(call.into())));
    Ok(())
}

fn pay(call: Call) -> Result<bool> {
    let paid = put!["balance", matched(1, 1) - 1];
    call.reply_with(("paid",), |step| step.take(template!["balance", _]).put(paid)).wait()
}

fn a_dead_servers_call_is_served_once_by_the_next(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    space.out(("balance", 10)).wait()?;
    let caller = park(space, service.call(("pay",)));
    die_holding(|| service.accept(template!["pay"]).wait().unwrap());
    let call = service.accept(template!["pay"]).wait()?;
    assert_eq!((call.attempt(), pay(call)?, caller.wait()?), (2, true, tuple!["paid"]));
    assert_eq!(space.in_(template!["balance", _]).wait()?, tuple!["balance", 9]);
    Ok(())
}

fn a_caller_that_gave_up_gets_no_reply_and_causes_no_effect(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    space.out(("balance", 10)).wait()?;
    let caller = park(space, service.call(("pay",)));
    let call = service.accept(template!["pay"]).wait()?;
    drop(caller);
    assert!(!pay(call)?);

    let server = park(space, service.accept(template!["pay"]));
    // On a slow machine the time may be up before the call is sent, which is not the case in hand.
    let mut patience = MOMENT;
    while space.inspect().wait()?.claims.is_empty() {
        assert_eq!(service.call(("pay",)).timeout(patience).wait(), Err(Error::Timeout));
        patience *= 2;
    }
    assert!(!pay(server.wait()?)?);
    assert_eq!(space.in_(template!["balance", _]).wait()?, tuple!["balance", 10]);
    service.remove().wait()?;
    assert_empty(space)
}

fn a_timed_call_is_withdrawn_only_until_it_is_accepted(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    assert_eq!(service.call_within((1,), MOMENT).wait()?, None);
    let server = park(space, service.accept(template![_]));
    let slowly = async {
        let call = server.await;
        space.sleep(2 * MOMENT).await?;
        echo(call)
    };
    let both = beside(service.call_within((2,), MOMENT), slowly);
    assert_eq!(both, (Ok(Some(tuple![2])), Ok(tuple![2])));
    Ok(())
}

fn a_conditional_call_needs_a_waiting_server(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    let server = park(space, service.accept(template![2]));
    assert_eq!(service.try_call((1,)).wait()?, None);
    assert_eq!(service.call((2,)).try_now().wait()?, None);
    let both = beside(service.try_call((2,)), async { echo(server.await) });
    assert_eq!(both, (Ok(Some(tuple![2])), Ok(tuple![2])));
    Ok(())
}

fn a_call_that_fails_or_whose_reply_is_refused_ends_with_the_reason(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    let callers = [1, 2, 3].map(|n| park(space, service.call((n,))));
    let next = || service.accept(template![_]).wait();
    assert!(next()?.fail("no luck").wait()? && next()?.fail(&"long".repeat(1000)).wait()?);
    assert!(matches!(next()?.reply((vec![0_u8; 1000],)).wait(), Err(Error::Limit(_))));
    for (caller, reason) in callers.into_iter().zip(["no luck", r#"failed: """#, "tuple_bytes"]) {
        assert!(matches!(caller.wait(), Err(Error::Broken(why)) if why.contains(reason)));
    }
    Ok(())
}

fn any_call_can_be_accepted_and_handed_to_another_thread(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    for arguments in [0, 1, 16].map(|len| Tuple::from_iter(0..len)) {
        let caller = park(space, service.call(arguments.clone()));
        let call = service.accept(Template::any()).wait();
        std::thread::spawn(|| echo(call)).join().unwrap()?;
        assert_eq!(caller.wait()?, arguments);
    }
    Ok(())
}

fn nonsense_is_refused(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    for guards in [vec![Template::any().least(0)], vec![template![_].least(usize::MAX)], vec![]] {
        assert!(matches!(service.accept_any(guards).wait(), Err(Error::Invalid(_))));
    }
    assert!(matches!(service.call(Tuple::from_iter(0..17)).wait(), Err(Error::Invalid(_))));
    Ok(())
}

fn removal_fails_callers_and_servers(space: &Space) -> Outcome {
    let service = Service::open(space, "s").wait()?;
    let callers = [1, 2].map(|n| park(space, service.call((n,))));
    let (call, server) =
        (service.accept(template![1]).wait()?, park(space, service.accept(template![3])));
    service.remove().wait()?;
    let removed = Error::Removed(r#"rpc "s""#.into());
    assert_eq!(call.reply(()).wait(), Err(removed.clone()));
    assert_eq!(server.wait().err(), Some(removed.clone()));
    assert_eq!(callers.map(Wait::wait), [Err(removed.clone()), Err(removed)]);
    assert_empty(space)
}
