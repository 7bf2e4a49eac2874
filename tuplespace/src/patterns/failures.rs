//! What the patterns do when their own last step fails.

use crate::{Error, Result};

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
