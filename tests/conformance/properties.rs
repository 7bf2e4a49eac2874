//! Random tuples and random operations, through the public API.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use tuplespace::{Matcher, Space, Step, Template, Tuple, Wait, template, tuple};

use crate::arbitrary::{matcher, seeded, tuple, value};
use crate::harness::{Outcome, fewer, park};

on_every_space! {
    any_tuple_comes_back_exactly,
    a_space_matches_as_the_template_does,
    random_operations_agree_with_a_list,
}

fn check<S: Strategy>(
    cases: u32,
    strategy: S,
    test: impl Fn(S::Value) -> Result<(), TestCaseError>,
) -> Outcome {
    Ok(TestRunner::new(seeded(fewer(cases)))
        .run(&strategy, test)
        .map_err(|failure| failure.to_string())?)
}

fn drain(space: &Space) -> Vec<Tuple> {
    space.take_up_to(Template::any(), usize::MAX).wait().unwrap()
}

fn any_tuple_comes_back_exactly(space: &Space) -> Outcome {
    check(300, tuple(), |tuple| {
        space.out(tuple.clone()).wait()?;
        prop_assert_eq!(space.in_(&tuple).wait()?.to_string(), tuple.to_string());
        Ok(())
    })
}

fn a_space_matches_as_the_template_does(space: &Space) -> Outcome {
    check(200, (vec(value(), 0..40), vec(matcher(), 4)), |(values, matchers)| {
        let tuples = Vec::from_iter(values.into_iter().map(|value| tuple!["t", value]));
        space.out_all(tuples.clone()).wait()?;
        for wanted in matchers.into_iter().map(|matcher| template!["t", matcher]) {
            let expected =
                Vec::from_iter(tuples.iter().filter(|tuple| wanted.matches(tuple)).cloned());
            prop_assert_eq!(space.read_all(wanted).wait()?, expected);
        }
        prop_assert_eq!(drain(space), tuples);
        Ok(())
    })
}

fn random_operations_agree_with_a_list(space: &Space) -> Outcome {
    check(60, vec((0..9, 0..4i64, 0..5i64), 0..80), |operations| {
        // The model: tuples with their ages, oldest first.
        let (mut list, mut claims, mut takers) =
            (Vec::<(usize, Tuple)>::new(), Vec::new(), Vec::new());
        for (age, (operation, a, b)) in operations.into_iter().enumerate() {
            let wanted = template!["t", if b == 4 { Matcher::any() } else { (b..=a).into() }, _];
            let first = list.iter().position(|(_, tuple)| wanted.matches(tuple));
            let new = (age, tuple!["t", a, age as i64]);
            match operation {
                0..=2 => {
                    space.out(new.1.clone()).wait()?;
                    list.push(new);
                }
                3 => prop_assert_eq!(space.rdp(wanted).wait()?, first.map(|at| list[at].1.clone())),
                4 if first.is_none() => takers.push((park(space, space.in_(&wanted)), wanted)),
                4 => prop_assert_eq!(space.inp(wanted).wait()?, first.map(|at| list.remove(at).1)),
                5 => {
                    let (claim, entry) =
                        (space.try_claim(wanted).wait()?, first.map(|at| list.remove(at)));
                    prop_assert_eq!(
                        claim.as_ref().map(|it| it.tuple()),
                        entry.as_ref().map(|it| &it.1)
                    );
                    claims.extend(claim.zip(entry));
                }
                6 => list.extend(claims.pop().map(|(_released, entry)| entry)),
                7 => drop(takers.pop()),
                _ => {
                    let swapped =
                        space.try_step(Step::new().take(wanted).put(new.1.clone())).wait()?;
                    prop_assert_eq!(
                        swapped.map(|it| it.tuples()[0].clone()),
                        first.map(|at| list.remove(at).1)
                    );
                    list.extend(first.map(|_| new));
                }
            }
            list.sort();
            let served = takers.iter().enumerate().find_map(|(taker, (_, wanted))| {
                Some((taker, list.iter().position(|(_, tuple)| wanted.matches(tuple))?))
            });
            if let Some((taker, at)) = served {
                prop_assert_eq!(takers.remove(taker).0.wait()?, list.remove(at).1);
            }
        }
        drop(takers);
        list.extend(claims.into_iter().map(|(_released, entry)| entry));
        list.sort();
        prop_assert_eq!(drain(space), Vec::from_iter(list.into_iter().map(|entry| entry.1)));
        Ok(())
    })
}
