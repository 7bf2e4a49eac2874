//! A connection and its streams, over QUIC or the local socket.

use std::time::Duration;
use std::{fmt, future, io};

use bytes::Bytes;
use quinn::ConnectionError;
use tuplespace_core::wire::Malformed;
use tuplespace_core::{BoxError, Error};

use crate::{CloseCode, closed, local};

/// A clone is the same connection. It closes once none is left, and no stream.
#[derive(Clone, Debug)]
pub enum Connection {
    /// With credentials on both sides.
    Quic(quinn::Connection),
    /// Between processes of one user.
    Local(local::Connection),
}

/// Dropping it ends a QUIC stream cleanly, and leaves a local one to its connection.
#[derive(Debug)]
pub enum SendStream {
    /// Of [`Connection::Quic`].
    Quic(quinn::SendStream),
    /// Of [`Connection::Local`].
    Local(local::SendStream),
}

/// Read it through [`Frames`](crate::Frames).
#[derive(Debug)]
pub enum RecvStream {
    /// Of [`Connection::Quic`].
    Quic(quinn::RecvStream),
    /// Of [`Connection::Local`].
    Local(local::RecvStream),
}

type Streams = (SendStream, RecvStream);

fn quic_streams((sending, receiving): (quinn::SendStream, quinn::RecvStream)) -> Streams {
    (SendStream::Quic(sending), RecvStream::Quic(receiving))
}

fn local_streams((sending, receiving): (local::SendStream, local::RecvStream)) -> Streams {
    (SendStream::Local(sending), RecvStream::Local(receiving))
}

impl Connection {
    /// Opens the next stream.
    ///
    /// # Errors
    /// If the connection has closed.
    pub async fn open_bi(&self) -> io::Result<Streams> {
        match self {
            Self::Quic(quic) => Ok(quic_streams(quic.open_bi().await?)),
            Self::Local(local) => local.open_bi().await.map(local_streams),
        }
    }

    /// Waits for the next stream that the peer opens. Cancel safe.
    ///
    /// # Errors
    /// If the connection has closed.
    pub async fn accept_bi(&self) -> io::Result<Streams> {
        match self {
            Self::Quic(quic) => Ok(quic_streams(quic.accept_bi().await?)),
            Self::Local(local) => local.accept_bi().await.map(local_streams),
        }
    }

    /// Ends all its streams, and tells the peer why.
    pub fn close(&self, code: CloseCode, reason: &str) {
        match self {
            Self::Quic(quic) => quic.close(code.code(), reason.as_bytes()),
            Self::Local(local) => local.close(code, reason),
        }
    }

    /// Waits until either side has closed it. Cancel safe.
    pub async fn closed(&self) {
        match self {
            Self::Quic(quic) => _ = quic.closed().await,
            Self::Local(local) => local.closed().await,
        }
    }

    /// Why it has closed, if it has.
    pub fn close_reason(&self) -> Option<ConnectionError> {
        match self {
            Self::Quic(quic) => quic.close_reason(),
            Self::Local(local) => local.close_reason(),
        }
    }

    /// Why a client's work on it failed with `error`. Only [`Error::Unavailable`] is worth another try.
    pub fn explain(&self, error: &BoxError) -> Error {
        match self.close_reason() {
            Some(reason) => closed(self, &reason),
            // The node would only send the same again.
            None if error.is::<Malformed>() => {
                Error::Denied(format!("{self} breaks the protocol: {error}"))
            }
            None => Error::Unavailable(format!("{self}: {error}")),
        }
    }

    /// Whether what has just been sent is not even acknowledged within `limit`. A node that is only busy
    /// does that much, so a silent one is dead or cut off. On the local socket, a dead one closes.
    pub async fn is_silent(&self, limit: Duration) -> bool {
        let Self::Quic(quic) = self else { return future::pending().await };
        let received = || quic.stats().udp_rx.datagrams;
        let before = received();
        tokio::time::sleep(limit.max(4 * quic.rtt())).await;
        // This thread may itself have been held up, with datagrams waiting for it.
        tokio::time::sleep(limit / 10).await;
        received() == before
    }

    /// The peer's machine.
    pub fn host(&self) -> String {
        match self {
            Self::Quic(quic) => quic.remote_address().ip().to_canonical().to_string(),
            Self::Local(_) => "localhost".into(),
        }
    }
}

/// The peer's address.
impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Quic(quic) => quic.remote_address().fmt(f),
            Self::Local(local) => local.fmt(f),
        }
    }
}

impl SendStream {
    /// Writes all of `bytes`. If dropped, the stream is of no more use.
    ///
    /// # Errors
    /// If the stream or its connection has closed.
    pub async fn write(&mut self, bytes: impl Into<Bytes>) -> io::Result<()> {
        match self {
            Self::Quic(quic) => Ok(quic.write_chunk(bytes.into()).await?),
            Self::Local(local) => local.write_all(&bytes.into()).await,
        }
    }

    /// Puts it before the streams of a lower priority. Local ones never wait for each other.
    ///
    /// # Errors
    /// If the stream has closed.
    pub fn set_priority(&self, priority: i32) -> io::Result<()> {
        self.as_quic().map_or(Ok(()), |quic| Ok(quic.set_priority(priority)?))
    }

    /// For what only members need.
    pub fn as_quic(&self) -> Option<&quinn::SendStream> {
        if let Self::Quic(quic) = self { Some(quic) } else { None }
    }
}

impl RecvStream {
    /// Waits for some bytes, and appends them. Returns false at the end of the stream. Cancel safe.
    pub(crate) async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        match self {
            Self::Quic(quic) => {
                let mut chunks = [const { Bytes::new() }; 32];
                let Some(count) = quic.read_chunks(&mut chunks).await? else { return Ok(false) };
                chunks[..count].iter().for_each(|chunk| buffer.extend_from_slice(chunk));
                Ok(true)
            }
            Self::Local(local) => local.read_into(buffer).await,
        }
    }
}

impl From<quinn::RecvStream> for RecvStream {
    fn from(stream: quinn::RecvStream) -> Self {
        Self::Quic(stream)
    }
}

impl From<quinn::Connection> for Connection {
    fn from(connection: quinn::Connection) -> Self {
        Self::Quic(connection)
    }
}
