//! The two halves of one of a connection's streams.

use std::future::poll_fn;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::buffer::spare_capacity;

use super::Connection;
use crate::socket::Socket;

/// The least room that a read has.
const READ_BYTES: usize = 16 << 10;

/// As [`crate::SendStream`]. It ends only with its connection, so that the peer can always tell why.
#[derive(Debug)]
pub struct SendStream {
    socket: Arc<Socket<UnixStream>>,
    _kept_open: Connection,
}

/// As [`crate::RecvStream`].
#[derive(Debug)]
pub struct RecvStream {
    socket: Arc<Socket<UnixStream>>,
    _kept_open: Connection,
}

pub(super) fn halves(socket: Arc<Socket<UnixStream>>, of: &Connection) -> (SendStream, RecvStream) {
    let sending = SendStream { socket: Arc::clone(&socket), _kept_open: of.clone() };
    (sending, RecvStream { socket, _kept_open: of.clone() })
}

impl SendStream {
    pub(crate) async fn write_all(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            poll_fn(|cx| self.socket.poll_writable(cx)).await?;
            match self.socket.try_write(|mut io| io.write(bytes)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => bytes = &bytes[written?..],
            }
        }
        Ok(())
    }
}

impl RecvStream {
    pub(crate) async fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let mut read = |io: &UnixStream| {
            buffer.reserve(READ_BYTES);
            Ok(rustix::io::read(io, spare_capacity(buffer))? > 0)
        };
        poll_fn(|cx| self.socket.poll_read(cx, &mut read)).await
    }
}
