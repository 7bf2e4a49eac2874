//! Keeping the I/O thread awake between messages that come in quick succession.
//!
//! Waking a thread costs more than serving a call. So after a message that closely followed another,
//! the thread goes on looking for a moment, and gives way to any other that wants its core.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// About one round trip within a machine. Slower traffic gains little, and is not worth a spin.
const SPIN: Duration = Duration::from_micros(150);

thread_local! {
    static LAST_MESSAGE: Cell<Option<Instant>> = const { Cell::new(None) };
    static IS_SPINNING: Cell<bool> = const { Cell::new(false) };
}

/// Notes that a message has come or gone.
pub(super) fn note_message() {
    let now = Instant::now();
    let is_lively = LAST_MESSAGE.replace(Some(now)).is_some_and(|last| now - last < SPIN);
    if is_lively && !IS_SPINNING.replace(true) {
        tokio::spawn(async {
            while LAST_MESSAGE.get().is_some_and(|last| last.elapsed() < SPIN) {
                // The runtime looks at its sockets before it comes back here.
                tokio::task::yield_now().await;
                std::thread::yield_now();
            }
            IS_SPINNING.set(false);
        });
    }
}
