//! The threads of an example.

use std::thread;

use tuplespace::{Error, Result, Space};

/// Runs `party` on `count` threads at once, each given its number, and returns what they return.
pub fn together<T: Send>(
    space: &Space,
    count: i64,
    party: impl Fn(i64) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    // If one fails, the others must not wait for it for ever.
    let party = &|me| party(me).inspect_err(|_| space.close());
    let mut outcomes: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|me| scope.spawn(move || party(me))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a party panicked")).collect()
    });
    outcomes.sort_by_key(|outcome| matches!(outcome, Err(Error::Closed)));
    outcomes.into_iter().collect()
}

/// Runs two parties at once.
#[allow(dead_code, reason = "not every example has two kinds of party")]
pub fn both<A: Send, B: Send>(
    space: &Space,
    a: impl Fn() -> Result<A> + Sync,
    b: impl Fn() -> Result<B> + Sync,
) -> Result<(A, B)> {
    let run = |me| Ok(if me == 0 { (Some(a()?), None) } else { (None, Some(b()?)) });
    let (a, b): (Vec<_>, Vec<_>) = together(space, 2, run)?.into_iter().unzip();
    Ok(a.into_iter().flatten().zip(b.into_iter().flatten()).next().expect("each has returned"))
}
