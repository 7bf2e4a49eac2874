//! Threads for the patterns that run work of their own.

use std::thread;

use crate::{Error, Result};

pub(super) fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let started = thread::Builder::new().name(name.into()).spawn(body);
    started.map(drop).map_err(|error| Error::Unavailable(format!("cannot start {name}: {error}")))
}
