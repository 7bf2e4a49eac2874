//! What the patterns do when their own last step fails.

use std::time::{Duration, Instant};

use crate::{Error, Result, Space};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Makes the call again for as long as it is refused for reasons that are not its own, which must not
/// pass for a failure of the work. Gives up with [`Error::Timeout`] at the deadline.
pub(super) async fn patiently<T, F>(
    space: &Space,
    deadline: Option<Instant>,
    call: impl Fn() -> F,
) -> Result<T>
where
    F: IntoFuture<Output = Result<T>>,
{
    loop {
        match call().await {
            Err(Error::Limit(limit)) if limit.is_transient() => {}
            other => return other,
        }
        if deadline.is_some_and(|deadline| deadline <= space.now()) {
            return Err(Error::Timeout);
        }
        space.sleep(RETRY_PAUSE).await?;
    }
}

/// Reports a failure with its reason, or with an empty one if the space has no room for that.
///
/// The report is then smaller than the work that it replaces, so it fits.
pub(super) async fn with_reason<'a, T, F>(
    reason: &'a str,
    report: impl Fn(&'a str) -> F,
) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    match report(reason).await {
        Err(Error::Limit(_)) => report("").await,
        other => other,
    }
}

/// The error of a party that could not withdraw what it had put, which somebody may have taken.
pub(super) fn in_doubt(error: Error) -> Error {
    match error {
        Error::Closed | Error::OutcomeUnknown(_) => error,
        // "Not applied" is true of the withdrawal, and would be read as said of the whole.
        Error::Unavailable(cause) => {
            Error::OutcomeUnknown(format!("it could not be withdrawn ({cause})"))
        }
        other => Error::OutcomeUnknown(format!("it could not be withdrawn ({other})")),
    }
}
