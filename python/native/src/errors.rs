//! The library's errors as Python's exceptions, which `_errors.py` defines.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use tuplespace::Error;

use crate::exit::unless_exiting;

mod class {
    macro_rules! import {
        ($($name:ident)*) => {$(pyo3::import_exception!(tuplespace._errors, $name);)*};
    }
    import!(Error Timeout Closed LeaseLost ClaimLost Lagged LimitReached TransientLimit Denied);
    import!(Unavailable OutcomeUnknown Overflow Invalid Conflict Removed Broken);
}

/// The most of a value that a message quotes.
const QUOTED_CHARS: usize = 80;

pub fn raise(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Timeout => class::Timeout::new_err(message),
        Error::Closed => class::Closed::new_err(message),
        Error::LeaseLost => class::LeaseLost::new_err(message),
        Error::ClaimLost => class::ClaimLost::new_err(message),
        Error::Lagged => class::Lagged::new_err(message),
        Error::Limit(limit) if limit.is_transient() => class::TransientLimit::new_err(message),
        Error::Limit(_) => class::LimitReached::new_err(message),
        Error::Denied(_) => class::Denied::new_err(message),
        Error::Unavailable(_) => class::Unavailable::new_err(message),
        Error::OutcomeUnknown(_) => class::OutcomeUnknown::new_err(message),
        Error::Overflow => class::Overflow::new_err(message),
        Error::Invalid(cause) => class::Invalid::new_err(cause),
        Error::Parse(_) => class::Invalid::new_err(message),
        Error::Conflict(_) => class::Conflict::new_err(message),
        Error::Removed(_) => class::Removed::new_err(message),
        Error::Broken(_) => class::Broken::new_err(message),
        Error::Convert(_) => PyTypeError::new_err(message),
        _ => class::Error::new_err(message),
    }
}

pub fn invalid(cause: impl Into<String>) -> PyErr {
    raise(Error::Invalid(cause.into()))
}

/// For the use of `what` in a forked child.
pub fn inherited(what: &str) -> PyErr {
    raise(Error::Denied(format!("{what} belongs to the process that this one was forked from")))
}

/// A `TypeError` that names `value`, and goes on with `flaw`.
pub fn unfit(value: &Bound<'_, PyAny>, flaw: &str) -> PyErr {
    let kind = value.get_type().name().map_or_else(|_| "object".into(), |name| name.to_string());
    let quoted = unless_exiting(value.py(), || value.repr().ok()).flatten();
    let quoted = quoted.map_or_else(|| "a value".into(), |text| text.to_string());
    let mut start = String::from_iter(quoted.chars().take(QUOTED_CHARS));
    if start.len() < quoted.len() {
        start.push_str("...");
    }
    PyTypeError::new_err(format!("{start} (of type {kind}) {flaw}"))
}
