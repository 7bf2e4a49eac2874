//! A node's side of the local socket: its file, and the gathering of sockets into connections.

use std::collections::HashMap;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustix::process::{Resource, getrlimit};
use socket2::{Domain, SockAddr, Type};
use tokio::io::AsyncWriteExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Connection;
use super::handshake::{ACCEPTED, Header, OTHER_USER, is_own_users, notice};
use crate::CloseCode;
use crate::pump::lock;

/// How many streams may wait for their connection to accept them.
const WAITING_STREAMS: usize = 2;

/// A connection takes three, and one more may be on its way in. The rest are left for the node's files.
const DESCRIPTORS_FOR_EACH: u64 = 8;

/// A socket that listens. Dropping it removes its file.
#[derive(Debug)]
pub struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    /// The device and inode, in case another file has taken its place by then.
    identity: (u64, u64),
}

fn identity_of(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

fn new_socket() -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// A node that was killed leaves its file behind.
fn remove_if_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(file) if !file.file_type().is_socket() => {
            Err(io::Error::other("there is a file of that name, and it is no socket"))
        }
        Ok(_) => match new_socket()?.connect(address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Err(io::Error::other("another program listens there")),
        },
    }
}

impl SocketFile {
    /// Makes it with mode 0600, in place of one on which nobody listens.
    ///
    /// # Errors
    /// If the name is in use, or the file cannot be made.
    pub fn bind(path: &Path) -> io::Result<Self> {
        let (socket, address) = (new_socket()?, SockAddr::unix(path)?);
        remove_if_stale(path, &address)?;
        socket.bind(&address)?;
        // Nobody can connect before it listens.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        socket.listen(4096)?;
        Ok(Self { listener: socket.into(), path: path.into(), identity: identity_of(path)? })
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity_of(&self.path).is_ok_and(|identity| identity == self.identity) {
            _ = fs::remove_file(&self.path);
        }
    }
}

/// Accepts the sockets of a [`SocketFile`].
#[derive(Debug)]
pub struct Listener {
    listener: tokio::net::UnixListener,
    shared: Arc<Shared>,
    unsorted: Arc<Semaphore>,
    _file: SocketFile,
}

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    /// How many connections there may be.
    room: usize,
    connections: Mutex<HashMap<u128, mpsc::Sender<UnixStream>>>,
}

/// A socket that has yet to say what it is.
#[derive(Debug)]
pub struct Arrival {
    socket: tokio::net::UnixStream,
    shared: Arc<Shared>,
    _turn: OwnedSemaphorePermit,
}

impl Listener {
    /// Needs a runtime.
    ///
    /// # Errors
    /// If the runtime cannot watch the socket.
    pub fn new(file: SocketFile) -> io::Result<Self> {
        let listener = tokio::net::UnixListener::from_std(file.listener.try_clone()?)?;
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let room = (descriptors / DESCRIPTORS_FOR_EACH).clamp(1, 1 << 20) as usize;
        let shared =
            Arc::new(Shared { path: file.path.clone(), room, connections: Mutex::default() });
        let unsorted = Arc::new(Semaphore::new(room));
        Ok(Self { listener, shared, unsorted, _file: file })
    }

    /// Waits for the next socket. Cancel safe.
    ///
    /// # Errors
    /// The system's, as when the process has too many files open. It may be called again.
    pub async fn accept(&self) -> io::Result<Arrival> {
        let _turn = Arc::clone(&self.unsorted).acquire_owned().await.map_err(io::Error::other)?;
        Ok(Arrival {
            socket: self.listener.accept().await?.0,
            shared: Arc::clone(&self.shared),
            _turn,
        })
    }
}

impl Arrival {
    /// Returns the connection that it opens, or `None` if it is a stream and has gone to its own.
    ///
    /// # Errors
    /// If it fails or is refused, which its client is told.
    pub async fn sort(mut self) -> io::Result<Option<Connection>> {
        if !is_own_users(&self.socket)? {
            return self.refuse(CloseCode::Denied, OTHER_USER).await;
        }
        let Some(Header { id, is_stream }) = Header::read(&mut self.socket).await? else {
            let reason = "this is not version 1 of the tuplespace protocol";
            return self.refuse(CloseCode::Protocol, reason).await;
        };
        if is_stream {
            let known = lock(&self.shared.connections).get(&id).cloned();
            let Some(place) = known.and_then(|streams| streams.try_reserve_owned().ok()) else {
                return self.refuse(CloseCode::Reconnect, "the connection has closed").await;
            };
            self.socket.write_u8(ACCEPTED).await?;
            place.send(self.socket.into_std()?);
            return Ok(None);
        }
        let (streams, opened) = mpsc::channel(WAITING_STREAMS);
        if !self.shared.add(id, streams) {
            let reason = "the node has no file descriptors for another local client";
            return self.refuse(CloseCode::Reconnect, reason).await;
        }
        self.socket.write_u8(ACCEPTED).await?;
        Ok(Some(Connection::new(&self.shared.path, id, self.socket.into_std()?, Some(opened))))
    }

    async fn refuse<T>(mut self, code: CloseCode, reason: &str) -> io::Result<T> {
        _ = self.socket.write_all(&notice(code, reason)).await;
        Err(io::Error::other(reason))
    }
}

impl Shared {
    /// Returns whether there was room.
    fn add(&self, id: u128, streams: mpsc::Sender<UnixStream>) -> bool {
        let mut connections = lock(&self.connections);
        // Not each time, so that a connection mostly pays for a few looks.
        if connections.len() >= connections.capacity().min(self.room) {
            connections.retain(|_, streams| !streams.is_closed());
        }
        let has_room = connections.len() < self.room;
        if has_room {
            connections.insert(id, streams);
        }
        has_room
    }
}
