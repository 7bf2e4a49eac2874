//! The classic attempts at mutual exclusion, whose verdicts are known. A spin is a blocking `rd`.

use tuplespace::explore::{Cause, Explorer, Program};
use tuplespace::{Result, Space, Step, template, tuple};

use crate::checks::{is_deadlock, read, refute, write};

const FLAG: [&str; 3] = ["flag0", "flag1", "flag2"];

/// Each process enters `entries(me)` times, through a protocol on variables that start at 0.
fn lock(
    variables: &[&str],
    entries: &'static [usize],
    enter: impl AsyncFn(&Space, usize) -> Result<()> + 'static,
    leave: impl AsyncFn(&Space, usize) -> Result<i64> + 'static,
) -> Program {
    Program::new()
        .tuples(variables.iter().chain(&FLAG).map(|name| (*name, 0)))
        .invariant("exclusion", |state| state.count(template!["inside"]) <= 1)
        .processes("p", entries.len(), async move |space, me| {
            for _ in 0..entries[me] {
                enter(&space, me).await?;
                space.out(tuple!["inside"]).await?;
                space.in_(template!["inside"]).await?;
                leave(&space, me).await?;
            }
            Ok(())
        })
}

async fn until(space: &Space, name: &str, value: usize) -> Result<()> {
    space.rd(template![name, value as i64]).await.map(drop)
}

async fn raise(space: &Space, me: usize) -> Result<()> {
    write(space, FLAG[me], 1).await.map(drop)
}

async fn lower(space: &Space, me: usize) -> Result<i64> {
    write(space, FLAG[me], 0).await
}

fn either(a: tuplespace::Template, b: tuplespace::Template) -> [Step; 2] {
    [a, b].map(|wanted| Step::new().read(wanted))
}

#[track_caller]
fn assert_exclusive_and_free_of_deadlock(program: &Program) {
    let findings = Explorer::new().explore(program);
    assert!(findings.is_verified(), "{findings}");
}

#[test]
fn waiting_before_raising_the_flag_fails_to_exclude() {
    let enter = async |space: &Space, me: usize| {
        until(space, FLAG[1 - me], 0).await?;
        raise(space, me).await
    };
    assert_eq!(
        refute(Explorer::new(), &lock(&[], &[1, 1], enter, lower)),
        Cause::Invariant("exclusion".into())
    );
}

#[test]
fn raising_the_flag_before_waiting_deadlocks() {
    let enter = async |space: &Space, me: usize| {
        raise(space, me).await?;
        until(space, FLAG[1 - me], 0).await
    };
    let Cause::Deadlock(waiters) = refute(Explorer::new(), &lock(&[], &[1, 1], enter, lower))
    else {
        panic!("no deadlock");
    };
    let waits = Vec::from_iter(
        waiters.iter().map(|it| (it.label.as_deref().unwrap(), &it.description[..])),
    );
    assert_eq!(waits, [("p0", r#"read ("flag1", 0)"#), ("p1", r#"read ("flag0", 0)"#)]);
}

#[test]
fn strict_turns_exclude_but_stick_once_one_side_stops() {
    let turns = |entries| {
        let leave = async |space: &Space, me| write(space, "turn", 1 - me as i64).await;
        lock(&["turn"], entries, async |space, me| until(space, "turn", me).await, leave)
    };
    assert_exclusive_and_free_of_deadlock(&turns(&[3, 3]));
    assert!(is_deadlock(&refute(Explorer::new(), &turns(&[1, 2]))));
}

#[test]
fn dekker() {
    let enter = async |space: &Space, me: usize| {
        let other = 1 - me;
        raise(space, me).await?;
        while read(space, FLAG[other]).await? == 1 {
            if read(space, "turn").await? == other as i64 {
                lower(space, me).await?;
                until(space, "turn", me).await?;
                raise(space, me).await?;
            } else {
                // Going round again changes nothing until one of the two variables does.
                space
                    .select(either(template![FLAG[other], 0], template!["turn", other as i64]))
                    .await?;
            }
        }
        Ok(())
    };
    let leave = async |space: &Space, me| {
        write(space, "turn", 1 - me as i64).await?;
        lower(space, me).await
    };
    assert_exclusive_and_free_of_deadlock(&lock(&["turn"], &[2, 2], enter, leave));
}

#[test]
fn peterson() {
    let enter = async |space: &Space, me: usize| {
        raise(space, me).await?;
        write(space, "last", me as i64).await?;
        space
            .select(either(template![FLAG[1 - me], 0], template!["last", 1 - me as i64]))
            .await
            .map(drop)
    };
    assert_exclusive_and_free_of_deadlock(&lock(&["last"], &[2, 2], enter, lower));
}

#[test]
fn ticket() {
    let enter = async |space: &Space, _| {
        let ticket = space.fetch_add(template!["number", _], 1).await?;
        until(space, "next", ticket as usize).await
    };
    let leave = async |space: &Space, _| write(space, "next", read(space, "next").await? + 1).await;
    assert_exclusive_and_free_of_deadlock(&lock(&["number", "next"], &[2, 2, 1], enter, leave));
}

#[test]
fn bakery() {
    const CHOOSING: [&str; 3] = ["choosing0", "choosing1", "choosing2"];
    for entries in [&[2, 2][..], &[1, 1, 1]] {
        let enter = async move |space: &Space, me: usize| {
            let others = (0..entries.len()).filter(|other| *other != me);
            write(space, CHOOSING[me], 1).await?;
            let mut number = 1;
            for other in others.clone() {
                number = number.max(read(space, FLAG[other]).await? + 1);
            }
            write(space, FLAG[me], number).await?;
            write(space, CHOOSING[me], 0).await?;
            for other in others {
                until(space, CHOOSING[other], 0).await?;
                let behind_me = number + i64::from(other < me);
                space.rd(template![FLAG[other], 0 | behind_me..]).await?;
            }
            Ok(())
        };
        assert_exclusive_and_free_of_deadlock(&lock(&CHOOSING, entries, enter, lower));
    }
}

#[test]
fn test_and_set() {
    let enter = async |space: &Space, _| {
        while write(space, "lock", 1).await? == 1 {
            until(space, "lock", 0).await?;
        }
        Ok(())
    };
    let leave = async |space: &Space, _| write(space, "lock", 0).await;
    assert_exclusive_and_free_of_deadlock(&lock(&["lock"], &[2, 1, 1], enter, leave));
}

#[test]
fn swap() {
    /// Exchanges the process's own variable with the lock, and returns what the lock held.
    async fn exchange(space: &Space, me: usize) -> Result<i64> {
        let both = Step::new().take(template!["lock", _]).take(template![FLAG[me], _]);
        let [lock, mine] = [0, 1].map(|index| tuplespace::matched(index, 1));
        let swapped =
            both.put(tuplespace::put!["lock", mine]).put(tuplespace::put![FLAG[me], lock]);
        space.step(swapped).await?.tuples()[0].get(1)
    }
    let enter = async |space: &Space, me| {
        raise(space, me).await?;
        while exchange(space, me).await? == 1 {
            until(space, "lock", 0).await?;
        }
        Ok(())
    };
    assert_exclusive_and_free_of_deadlock(&lock(&["lock"], &[2, 1, 1], enter, exchange));
}

#[test]
fn passing_the_baton() {
    async fn add(space: &Space, name: &str, delta: i64) -> Result<i64> {
        write(space, name, read(space, name).await? + delta).await
    }
    /// Hands the baton to a delayed process that can now go on, or else frees the entry.
    async fn signal(space: &Space) -> Result<()> {
        if read(space, "busy").await? == 0 && read(space, "delayed").await? > 0 {
            add(space, "delayed", -1).await?;
            return space.out(tuple!["go", 0]).await;
        }
        space.out(tuple!["entry", 0]).await
    }
    let enter = async |space: &Space, _| {
        space.in_(template!["entry", 0]).await?;
        if read(space, "busy").await? == 1 {
            add(space, "delayed", 1).await?;
            space.out(tuple!["entry", 0]).await?;
            space.in_(template!["go", 0]).await?;
        }
        write(space, "busy", 1).await?;
        signal(space).await
    };
    let leave = async |space: &Space, _| {
        space.in_(template!["entry", 0]).await?;
        write(space, "busy", 0).await?;
        signal(space).await.map(|()| 0)
    };
    assert_exclusive_and_free_of_deadlock(&lock(
        &["entry", "busy", "delayed"],
        &[2, 1, 1],
        enter,
        leave,
    ));
}
