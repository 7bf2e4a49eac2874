//! Where there are no Unix sockets, no such connection is ever made.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use quinn::ConnectionError;
use tuplespace_core::{Error, Result};

use crate::{CloseCode, Pump};

/// Has no values.
#[derive(Clone, Debug)]
pub enum Connection {}

pub use self::{Connection as RecvStream, Connection as SendStream};

impl Connection {
    pub(crate) async fn to(_: &Path, _: Option<Arc<Pump>>) -> Result<Self> {
        Err(Error::Invalid("a local socket needs Unix".into()))
    }

    pub(crate) async fn open_bi(&self) -> io::Result<(Self, Self)> {
        match *self {}
    }

    pub(crate) async fn accept_bi(&self) -> io::Result<(Self, Self)> {
        match *self {}
    }

    pub(crate) fn close(&self, _: CloseCode, _: &str) {}

    pub(crate) async fn closed(&self) {}

    pub(crate) fn close_reason(&self) -> Option<ConnectionError> {
        match *self {}
    }

    pub(crate) async fn write_all(&self, _: &[u8]) -> io::Result<()> {
        match *self {}
    }

    pub(crate) async fn read_into(&self, _: &mut Vec<u8>) -> io::Result<bool> {
        match *self {}
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {}
    }
}
