//! A count of the engine's work, by which tests judge costs whatever the machine. Builds without
//! debug assertions count nothing.

use std::cell::Cell;

thread_local! {
    static DONE: Cell<usize> = const { Cell::new(0) };
}

/// Notes that one tuple, template or waiter was looked at.
#[inline]
pub(super) fn note() {
    if cfg!(debug_assertions) {
        DONE.set(DONE.get() + 1);
    }
}

/// How much the engines on this thread did during `action`.
pub fn of(action: impl FnOnce()) -> usize {
    let before = DONE.get();
    action();
    DONE.get() - before
}
