//! How each socket of a connection begins, and how the first one ends. `docs/protocol.md` has the bytes.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use quinn::{ApplicationClose, ConnectionError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::CloseCode;

/// A mark, and the version as a little-endian `u32`.
const PREAMBLE: [u8; 8] = *b"LNDS\x01\0\0\0";

/// The node's answer, unless that is a [`notice`].
pub(super) const ACCEPTED: u8 = 0xff;

pub(super) const MAX_NOTICE_BYTES: usize = 1024;

pub(super) const OTHER_USER: &str = "a local socket is only for the user who runs its node";

/// What a client says first on each socket.
pub(super) struct Header {
    /// Of the connection, drawn at random.
    pub id: u128,
    /// If not, this is the connection's first socket.
    pub is_stream: bool,
}

impl Header {
    /// `None` if it is another protocol's or version's.
    pub(super) async fn read(socket: &mut tokio::net::UnixStream) -> io::Result<Option<Self>> {
        if socket.read_u64_le().await?.to_le_bytes() != PREAMBLE {
            return Ok(None);
        }
        Ok(Some(Self { id: socket.read_u128_le().await?, is_stream: socket.read_u8().await? > 0 }))
    }
}

pub(super) fn is_own_users(socket: &tokio::net::UnixStream) -> io::Result<bool> {
    Ok(socket.peer_cred()?.uid() == rustix::process::geteuid().as_raw())
}

/// Opens one socket of a connection, or returns why the node has refused it.
pub(super) async fn connect(
    path: &Path,
    Header { id, is_stream }: Header,
) -> io::Result<Result<UnixStream, ConnectionError>> {
    let mut socket = tokio::net::UnixStream::connect(path).await?;
    // Anybody may have made a socket of this name in a shared folder.
    if !is_own_users(&socket)? {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    socket.write_all(&[&PREAMBLE[..], &id.to_le_bytes(), &[is_stream.into()]].concat()).await?;
    let mut answer = vec![socket.read_u8().await?];
    if answer == [ACCEPTED] {
        return socket.into_std().map(Ok);
    }
    socket.take(MAX_NOTICE_BYTES as u64).read_to_end(&mut answer).await?;
    Ok(Err(reason_in(&answer)))
}

/// What closes a connection.
pub(super) fn notice(code: CloseCode, reason: &str) -> Vec<u8> {
    let reason = &reason[..reason.floor_char_boundary(MAX_NOTICE_BYTES - 1)];
    [&[code as u8], reason.as_bytes()].concat()
}

/// A process that is killed leaves no notice.
pub(super) fn reason_in(notice: &[u8]) -> ConnectionError {
    let (code, reason) = notice.split_first().unwrap_or((&0, b"the other side has gone"));
    let (error_code, reason) = (u32::from(*code).into(), reason.to_vec().into());
    ConnectionError::ApplicationClosed(ApplicationClose { error_code, reason })
}
