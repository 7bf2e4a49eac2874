//! The local socket: connections between the processes of one user, with no credentials.
//!
//! A connection is several Unix sockets. The first carries only the reason for closing, and each further
//! one is a stream. So, as in QUIC, a stream that is not read holds up no other.

mod handshake;
mod listener;
mod stream;

use std::fmt;
use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;

use quinn::ConnectionError;
use tokio::sync::mpsc;
use tuplespace_core::{Error, Printable, Result};

use self::handshake::{Header, MAX_NOTICE_BYTES, notice, reason_in};
pub use self::listener::{Arrival, Listener, SocketFile};
pub use self::stream::{RecvStream, SendStream};
use crate::pump::lock;
use crate::socket::Socket;
use crate::{CloseCode, Pump, closed, random};

/// A client needs two, and each takes a descriptor until the connection is dropped.
const MAX_STREAMS: usize = 4;

/// As [`crate::Connection`].
#[derive(Clone, Debug)]
pub struct Connection(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    id: u128,
    control: Socket<UnixStream>,
    /// Held by the one task that waits on the control socket.
    watching: tokio::sync::Mutex<()>,
    /// The streams, which closing must end. Also held while the reason is found.
    streams: Mutex<Vec<Arc<Socket<UnixStream>>>>,
    reason: OnceLock<ConnectionError>,
    /// On a node, the streams that the client has opened.
    opened: Option<tokio::sync::Mutex<mpsc::Receiver<UnixStream>>>,
    /// For a client's first stream, which brings its replies.
    pump: Mutex<Option<Arc<Pump>>>,
}

fn has_closed() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the connection has closed")
}

impl Connection {
    fn new(
        path: &Path,
        id: u128,
        control: UnixStream,
        opened: Option<mpsc::Receiver<UnixStream>>,
    ) -> Self {
        let (watching, streams, reason, pump) = Default::default();
        let (control, opened) = (Socket::new(control, None), opened.map(Into::into));
        Self(Arc::new(Shared {
            path: path.into(),
            id,
            control,
            watching,
            streams,
            reason,
            opened,
            pump,
        }))
    }

    pub(crate) async fn to(path: &Path, pump: Option<Arc<Pump>>) -> Result<Self> {
        let (id, name) = (random()?, Name(path));
        let control = match handshake::connect(path, Header { id, is_stream: false }).await {
            Ok(Ok(control)) => control,
            Ok(Err(refusal)) => return Err(closed(name, &refusal)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(Error::Denied(format!("{name}: {}", handshake::OTHER_USER)));
            }
            Err(error) => return Err(Error::Unavailable(format!("{name}: {error}"))),
        };
        let connection = Self::new(path, id, control, None);
        *lock(&connection.0.pump) = pump;
        Ok(connection)
    }

    pub(crate) async fn open_bi(&self) -> io::Result<(SendStream, RecvStream)> {
        let header = Header { id: self.0.id, is_stream: true };
        self.adopt(handshake::connect(&self.0.path, header).await??)
    }

    pub(crate) async fn accept_bi(&self) -> io::Result<(SendStream, RecvStream)> {
        let mut opened = self.0.opened.as_ref().ok_or_else(has_closed)?.lock().await;
        tokio::select! {
            biased;
            Some(stream) = opened.recv() => self.adopt(stream),
            () = self.closed() => Err(has_closed()),
        }
    }

    fn adopt(&self, stream: UnixStream) -> io::Result<(SendStream, RecvStream)> {
        let socket = Arc::new(Socket::new(stream, lock(&self.0.pump).take().as_ref()));
        let mut streams = lock(&self.0.streams);
        if self.0.reason.get().is_some() {
            return Err(has_closed());
        }
        if streams.len() == MAX_STREAMS {
            return Err(io::Error::other("the connection has too many streams"));
        }
        streams.push(Arc::clone(&socket));
        Ok(stream::halves(socket, self))
    }

    pub(crate) fn close(&self, code: CloseCode, reason: &str) {
        let streams = lock(&self.0.streams);
        if self.0.reason.set(ConnectionError::LocallyClosed).is_ok() {
            // First, so that it is there when the peer finds a stream ended.
            _ = (&*self.0.control.io).write(&notice(code, reason));
        }
        _ = self.0.control.io.shutdown(Shutdown::Both);
        for stream in streams.iter() {
            _ = stream.io.shutdown(Shutdown::Both);
        }
    }

    pub(crate) async fn closed(&self) {
        let _watching = self.0.watching.lock().await;
        let look = |_: &UnixStream| self.close_reason().ok_or(io::ErrorKind::WouldBlock.into());
        poll_fn(|cx| match self.0.reason.get() {
            Some(_) => Poll::Ready(()),
            None => self.0.control.poll_read(cx, look).map(drop),
        })
        .await;
    }

    pub(crate) fn close_reason(&self) -> Option<ConnectionError> {
        let _alone = lock(&self.0.streams);
        if let Some(reason) = self.0.reason.get() {
            return Some(reason.clone());
        }
        // It was written in one piece, and is too short to be cut.
        let mut notice = [0; MAX_NOTICE_BYTES];
        let len = match (&*self.0.control.io).read(&mut notice) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
            other => other.unwrap_or(0),
        };
        Some(self.0.reason.get_or_init(|| reason_in(&notice[..len])).clone())
    }
}

struct Name<'a>(&'a Path);

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unix:{}", Printable(&self.0.to_string_lossy()))
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Name(&self.0.path).fmt(f)
    }
}
