//! Timeouts, delays and times to live on the real clock. The engine's own tests pin the instants.

use std::time::Duration;

use tuplespace::{Error, Space, Step, Wait, template, tuple};

use crate::harness::{AGES, MOMENT, Outcome, contents, park};

on_every_space! {
    a_timeout_is_never_early_and_takes_nothing,
    t6_a_timed_take_ends_while_other_tuples_keep_coming,
    a_delay_and_a_ttl_are_never_early,
    a_tuple_is_gone_as_soon_as_its_ttl_has_passed,
    t4_no_waiter_stays_parked_beside_a_match,
}

fn a_timeout_is_never_early_and_takes_nothing(space: &Space) -> Outcome {
    let (wanted, start) = (template!["t"], space.now());
    let _distant = park(space, space.rd(&wanted).timeout(Duration::MAX));
    assert_eq!(space.in_(&wanted).timeout(MOMENT).wait(), Err(Error::Timeout));
    assert_eq!(space.in_(&wanted).deadline(start + 2 * MOMENT).wait(), Err(Error::Timeout));
    assert!(space.now() - start >= 2 * MOMENT);
    space.out(tuple!["t"]).wait()?;
    assert_eq!(space.in_(&wanted).timeout(Duration::ZERO).wait(), Ok(tuple!["t"]));
    Ok(())
}

fn t6_a_timed_take_ends_while_other_tuples_keep_coming(space: &Space) -> Outcome {
    let both = Step::new().take(template!["a"]).take(template!["b"]);
    std::thread::scope(|scope| {
        let timed = scope.spawn(|| space.step(both).timeout(MOMENT).wait().err());
        while !timed.is_finished() {
            for tag in ["a", "b"] {
                space.out(tuple![tag]).wait()?;
                space.in_(template![tag]).wait()?;
            }
        }
        assert_eq!(timed.join().unwrap(), Some(Error::Timeout));
        Ok(())
    })
}

fn a_delay_and_a_ttl_are_never_early(space: &Space) -> Outcome {
    let (seen, start) = (park(space, space.rd(template!["t"])), space.now());
    space.out(tuple!["t"]).delay(MOMENT).ttl(MOMENT).wait()?;
    seen.wait()?;
    assert!(space.now() - start >= MOMENT);
    space.step(Step::new().absent(template!["t"])).wait()?;
    assert!(space.now() - start >= 2 * MOMENT);

    space.out(tuple!["lasting"]).ttl(AGES).wait()?;
    space.out(tuple!["distant"]).delay(AGES).wait()?;
    assert_eq!(contents(space), [tuple!["lasting"]]);
    Ok(())
}

fn a_tuple_is_gone_as_soon_as_its_ttl_has_passed(space: &Space) -> Outcome {
    let ttl = Duration::from_micros(20);
    for _ in 0..50 {
        space.out(tuple!["t"]).ttl(ttl).wait()?;
        let put = space.now();
        while space.now() < put + ttl {
            space.rdp(template!["t"]).wait()?;
        }
        assert_eq!(space.rdp(template!["t"]).wait()?, None);
    }
    Ok(())
}

fn t4_no_waiter_stays_parked_beside_a_match(space: &Space) -> Outcome {
    let take = || park(space, space.in_(template!["t"]));
    let put = || space.out(tuple!["t"]);

    let by_put = take();
    put().wait()?;
    by_put.wait()?;

    let by_delay = take();
    put().delay(MOMENT).wait()?;
    by_delay.wait()?;

    let (dropped, by_restore) = (take(), take());
    put().wait()?;
    drop(dropped);
    by_restore.wait()?;

    put().wait()?;
    let (claim, by_release) = (space.claim(template!["t"]).wait()?, take());
    claim.release().wait()?;
    by_release.wait()?;

    put().wait()?;
    let (claim, by_deadline) = (space.claim(template!["t"]).wait()?, take());
    claim.extend(MOMENT).wait()?;
    by_deadline.wait()?;

    let by_expiry =
        park(space, space.step(Step::new().read(template!["go"]).absent(template!["stop"])));
    space.out(tuple!["go"]).delay(MOMENT).wait()?;
    space.out(tuple!["stop"]).ttl(2 * MOMENT).wait()?;
    by_expiry.wait()?;
    assert_eq!(space.count(template!["t"]).wait()?, 0);
    Ok(())
}
