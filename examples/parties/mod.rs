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
