//! The errors that the crate returns.

use crate::Limit;

/// A result whose error is [`Error`] unless stated.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An error of any type, as the closures given to `Space::eval` return it.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why an operation failed.
///
/// An operation on a space that fails has changed nothing, unless the error is
/// [`OutcomeUnknown`](Self::OutcomeUnknown). One of a pattern is made of several,
/// and its docs say if a failure leaves anything behind.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The timeout passed before the operation could happen.
    #[error("timed out")]
    Timeout,
    /// The space was closed.
    #[error("the space is closed")]
    Closed,
    /// A lease that the operation depends on has ended.
    #[error("the lease has ended")]
    LeaseLost,
    /// A claim that the operation depends on was completed, released or ran past its deadline.
    #[error("the claim is no longer held")]
    ClaimLost,
    /// A watcher fell too far behind, and has missed events.
    #[error("the watch lagged behind and missed events")]
    Lagged,
    /// The operation would go past the named limit.
    #[error("limit reached: {0}")]
    Limit(Limit),
    /// The caller may not do this.
    #[error("denied: {0}")]
    Denied(String),
    /// The operation could not be started, and was certainly not applied.
    #[error("unavailable, and not applied: {0}")]
    Unavailable(String),
    /// The operation may or may not have been applied. An in-process space never returns this.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(String),
    /// A step's addition does not fit in an `i64`.
    #[error("integer overflow in a step")]
    Overflow,
    /// An argument makes no sense.
    #[error("invalid argument: {0}")]
    Invalid(String),
    /// A pattern's name is taken, or its state forbids the operation.
    #[error("conflict: {0}")]
    Conflict(String),
    /// A pattern was removed from the space.
    #[error("{0} was removed")]
    Removed(String),
    /// Another party has failed: it left a barrier that needs it, or failed a call or a graph's node.
    #[error("broken: {0}")]
    Broken(String),
    /// Text is not a tuple or template.
    #[error(transparent)]
    Parse(#[from] ParseError),
    /// A field does not convert to or from a Rust type.
    #[error("cannot convert: {0}")]
    Convert(String),
}

impl From<Limit> for Error {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

/// Where text stops being a tuple or template, and what should have stood there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("line {line}, column {column}: expected {expected}")]
pub struct ParseError {
    line: usize,
    column: usize,
    expected: Box<str>,
}

impl ParseError {
    /// An error at the end of `before`.
    pub(crate) fn after(before: &str, expected: &str) -> Self {
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        Self {
            line: before.matches('\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
            expected: expected.into(),
        }
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }

    /// The column in characters, counted from 1.
    pub fn column(&self) -> usize {
        self.column
    }

    /// What would have been valid there.
    pub fn expected(&self) -> &str {
        &self.expected
    }
}
