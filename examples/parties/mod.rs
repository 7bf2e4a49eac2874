//! The threads of an example.

use std::thread;

use tuplespace::{Error, Result, Space};

/// Runs `party` on `count` threads at once, each given its number, and returns what they return.
pub fn together<T: Send>(
    space: &Space,
    count: i64,
    party: impl Fn(i64) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let party = &|me| or_close(space, party(me));
    let mut outcomes: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|me| scope.spawn(move || party(me))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a party panicked")).collect()
    });
    outcomes.sort_by_key(|outcome| matches!(outcome, Err(Error::Closed)));
    outcomes.into_iter().collect()
}

/// Runs two parties at once.
#[allow(dead_code, reason = "not every example has two kinds of party")]
pub fn both<A: Send, B>(
    space: &Space,
    a: impl FnOnce() -> Result<A> + Send,
    b: impl FnOnce() -> Result<B>,
) -> Result<(A, B)> {
    thread::scope(|scope| {
        let a = scope.spawn(|| or_close(space, a()));
        let b = or_close(space, b());
        match (a.join().expect("a party panicked"), b) {
            (Err(Error::Closed), Err(cause)) => Err(cause),
            (a, b) => Ok((a?, b?)),
        }
    })
}

/// If one party fails, the others must not wait for it for ever.
fn or_close<T>(space: &Space, outcome: Result<T>) -> Result<T> {
    outcome.inspect_err(|_| space.close())
}
