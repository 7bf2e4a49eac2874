//! Races on shared variables, whose sets of outcomes are known.

use std::collections::BTreeSet;

use tuplespace::explore::{Explorer, Program};
use tuplespace::{Step, matched, put, template, tuple};

use crate::checks::{read, write};

/// The values that `names` can end with.
fn outcomes<const N: usize>(program: &Program, names: [&str; N]) -> BTreeSet<[i64; N]> {
    let findings = Explorer::new().explore(program);
    assert!(findings.is_verified(), "{findings}");
    let value = |tuples: &[tuplespace::Tuple], name| {
        tuples.iter().find(|tuple| tuple.tag() == Some(name)).unwrap().get(1).unwrap()
    };
    findings.outcomes().map(|state| names.map(|name| value(state.tuples(), name))).collect()
}

#[test]
fn n_processes_of_m_operations_have_the_multinomial_number_of_histories() {
    for (processes, operations, histories) in [(3, 2, 90), (2, 3, 20), (4, 2, 2520), (1, 5, 1)] {
        let program = Program::new().processes("p", processes, async move |space, _| {
            for _ in 0..operations {
                space.out(tuple![]).await?;
            }
            Ok(())
        });
        assert_eq!(Explorer::new().without_pruning().explore(&program).histories(), histories);
        assert_eq!(Explorer::new().explore(&program).histories(), 1);
    }
}

#[test]
fn crossed_increments() {
    const PAIRS: [(&str, &str); 2] = [("x", "y"), ("y", "x")];
    let start = || Program::new().tuples([("x", 0), ("y", 0)]);
    let apart = start().processes("p", 2, async |space, me| {
        let (to, from) = PAIRS[me];
        Ok(write(&space, to, read(&space, from).await? + 1).await?)
    });
    assert_eq!(outcomes(&apart, ["x", "y"]), [[1, 2], [2, 1], [1, 1]].into());

    let atomic = start().processes("p", 2, async |space, me| {
        let (to, from) = PAIRS[me];
        let assign = Step::new().read(template![from, _]).take(template![to, _]);
        Ok(space.step(assign.put(put![to, matched(0, 1) + 1])).await.map(drop)?)
    });
    assert_eq!(outcomes(&atomic, ["x", "y"]), [[1, 2], [2, 1]].into());
}

#[test]
fn a_sum_beside_two_writers() {
    let program = Program::new()
        .tuples([("x", 0), ("y", 4), ("z", 2)])
        .process("sum", async |s| {
            Ok(write(&s, "x", read(&s, "y").await? + read(&s, "z").await?).await?)
        })
        .process("y", async |space| Ok(write(&space, "y", 3).await?))
        .process("z", async |space| Ok(write(&space, "z", 4).await?));
    assert_eq!(outcomes(&program, ["x"]), [[5], [6], [7], [8]].into());
}

#[test]
fn a_sum_beside_one_writer_of_both() {
    let program = Program::new()
        .tuples([("x", 2), ("y", 2), ("z", 0)])
        .process("sum", async |s| {
            Ok(write(&s, "z", read(&s, "x").await? + read(&s, "y").await?).await?)
        })
        .process("writer", async |space| {
            write(&space, "x", 3).await?;
            Ok(write(&space, "y", 4).await?)
        });
    assert_eq!(outcomes(&program, ["z"]), [[4], [5], [6], [7]].into());
}

#[test]
fn two_unprotected_increments() {
    let program = Program::new().tuples([("i", 5)]).processes("p", 2, async |space, _| {
        Ok(write(&space, "i", read(&space, "i").await? + 1).await?)
    });
    assert_eq!(outcomes(&program, ["i"]), [[6], [7]].into());
}
