//! Putting failures into words.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{BoxError, Error};

const MAX_REASON_BYTES: usize = 4 << 10;

/// Runs `body`, and turns its error or panic into a reason of at most 4 KiB.
///
/// This is how evals and the [bag](crate::patterns::bag) word their failures.
///
/// # Errors
/// The error's text, or `panicked: ` and the panic's message.
pub fn reason_if_failed<T>(body: impl FnOnce() -> Result<T, BoxError>) -> Result<T, String> {
    let outcome = catch_unwind(AssertUnwindSafe(|| body().map_err(|error| error.to_string())));
    let outcome = outcome.unwrap_or_else(|panic| {
        let literal = panic.downcast_ref::<&str>().copied();
        let message = literal.or(panic.downcast_ref::<String>().map(String::as_str));
        Err(format!("panicked: {}", message.unwrap_or("no message")))
    });
    outcome.map_err(|mut reason| {
        reason.truncate(reason.floor_char_boundary(MAX_REASON_BYTES));
        reason
    })
}

pub(crate) fn no_thread(cause: std::io::Error) -> Error {
    Error::Unavailable(format!("cannot start a thread: {cause}"))
}
