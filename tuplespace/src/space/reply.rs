//! Turning replies into the types that operations return.

use tuplespace_core::engine::{CallId, Reply};

use super::{Claim, Outcome, Space};
use crate::{Error, Result, Tuple};

/// The engine answers each command in kind, so only a faulty peer could cause this.
pub(crate) fn unexpected() -> Error {
    Error::OutcomeUnknown("the reply does not fit the request".into())
}

pub(super) fn nothing(_: &Space, _: Reply) -> Result<()> {
    Ok(())
}

pub(super) fn sole_match(reply: Reply) -> Option<Tuple> {
    let Reply::Fired(mut fired) = reply else { return None };
    fired.matches.pop().map(|only| only.tuple)
}

pub(super) fn tuples(_: &Space, reply: Reply) -> Result<Vec<Tuple>> {
    match reply {
        Reply::Page { tuples, .. } => Ok(tuples),
        Reply::Fired(fired) => Ok(fired.matches.into_iter().map(|each| each.tuple).collect()),
        _ => Err(unexpected()),
    }
}

/// Some tuples, and where the next page starts.
pub(super) fn page(_: &Space, reply: Reply) -> Result<(Vec<Tuple>, u64)> {
    let Reply::Page { tuples, next } = reply else { return Err(unexpected()) };
    Ok((tuples, next))
}

pub(super) fn count(_: &Space, reply: Reply) -> Result<usize> {
    let Reply::Count(count) = reply else { return Err(unexpected()) };
    Ok(count)
}

pub(super) fn outcome(space: &Space, reply: Reply) -> Result<Outcome> {
    let Reply::Fired(fired) = reply else { return Err(unexpected()) };
    Ok(Outcome::new(space, fired))
}

pub(super) fn claim(space: &Space, reply: Reply) -> Result<Claim> {
    let Reply::Fired(mut fired) = reply else { return Err(unexpected()) };
    fired.matches.pop().and_then(|only| Claim::new(space, only)).ok_or_else(unexpected)
}

pub(super) fn opened(reply: Reply) -> Result<CallId> {
    let Reply::Opened(id) = reply else { return Err(unexpected()) };
    Ok(id)
}

pub(super) fn optional<T>(
    space: &Space,
    reply: Reply,
    finish: impl FnOnce(&Space, Reply) -> Result<T>,
) -> Result<Option<T>> {
    if matches!(reply, Reply::NoMatch) { Ok(None) } else { finish(space, reply).map(Some) }
}
