//! Making a busy task yield, so that its runtime gets to other tasks and to its timers.
//!
//! In one process an operation is mostly done on its first poll, so a loop of them would never give
//! way. As in tokio, one that is over the budget yields before it has done anything. So do all that
//! follow it until it is polled again, so operations that are polled in order start in order.

use std::cell::Cell;
use std::task::Waker;

const OPERATIONS: u32 = 128;

thread_local! {
    /// The latest task on this thread, known by its waker, and what it has spent.
    static SPENT: Cell<(usize, u32)> = const { Cell::new((0, 0)) };
}

/// Pays for one operation, or returns false if the task should yield first.
pub(super) fn spend(waker: &Waker) -> bool {
    let task = waker.data().addr();
    // A waker without data wakes nobody, and whoever polls with one wants an answer now.
    // shuttle needs every run to be alike, and keeps no thread's state between them.
    if task == 0 || cfg!(test) {
        return true;
    }
    let (last, spent) = SPENT.get();
    let spent = if last == task { spent } else { 0 };
    SPENT.set((task, OPERATIONS.min(spent + 1)));
    spent < OPERATIONS
}

/// The task has yielded.
pub(super) fn refill() {
    SPENT.take();
}
