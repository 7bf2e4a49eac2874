//! A socket that the runtime watches only as far as it must.
//!
//! tokio's own are always watched, for reading and writing. So its thread would wake for every packet,
//! even those that a caller sends and receives by itself.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use futures_util::task::AtomicWaker;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::pump::{Pump, lock};

/// One task may read it, and one may write.
#[derive(Debug)]
pub(crate) struct Socket<S: AsRawFd> {
    watch: Mutex<Watch<S>>,
    pub io: Arc<S>,
    /// The reading task, which must look again whenever the watch is replaced.
    reader: Arc<AtomicWaker>,
    pump: Option<Arc<Pump>>,
}

#[derive(Debug)]
enum Watch<S: AsRawFd> {
    None,
    Reading(AsyncFd<Fd<S>>),
    /// From a write that found it full, until there is room.
    Both(AsyncFd<Fd<S>>),
}

#[derive(Debug)]
struct Fd<S>(Arc<S>);

impl<S: AsRawFd> AsRawFd for Fd<S> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
        other => Poll::Ready(other),
    }
}

impl<S: AsRawFd> Socket<S> {
    /// `io` must not block. With a `pump`, it is read whenever that [looks](Pump::look).
    pub(crate) fn new(io: S, pump: Option<&Arc<Pump>>) -> Self {
        let reader = pump.map_or_else(Arc::default, |pump| pump.add_reader());
        Self { watch: Mutex::new(Watch::None), io: Arc::new(io), reader, pump: pump.cloned() }
    }

    #[allow(
        deprecated,
        reason = "that is for a descriptor that could close, and `Fd` keeps its own open"
    )]
    fn watch_for(&self, interest: Interest) -> io::Result<AsyncFd<Fd<S>>> {
        AsyncFd::with_interest(Fd(Arc::clone(&self.io)), interest)
    }

    pub(crate) fn poll_read<T>(
        &self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&S) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        let mut watch = lock(&self.watch);
        self.reader.register(cx.waker());
        if self.pump.as_ref().is_some_and(|pump| pump.is_lent()) {
            if let Watch::Reading(_) = *watch {
                *watch = Watch::None;
            }
            return unless_blocked(read(&self.io));
        }
        loop {
            let (Watch::Reading(watched) | Watch::Both(watched)) = &*watch else {
                *watch = Watch::Reading(self.watch_for(Interest::READABLE)?);
                continue;
            };
            let mut readiness = ready!(watched.poll_read_ready(cx))?;
            match unless_blocked(read(&self.io)) {
                Poll::Pending => readiness.clear_ready(),
                done => return done,
            }
        }
    }

    /// Ready unless a write has just found it full.
    pub(crate) fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut watch = lock(&self.watch);
        if let Watch::Both(watched) = &*watch {
            drop(ready!(watched.poll_write_ready(cx))?);
            *watch = Watch::None;
            self.reader.wake();
        }
        Poll::Ready(Ok(()))
    }

    /// After `WouldBlock`, wait for [`poll_writable`](Self::poll_writable).
    pub(crate) fn try_write<T>(&self, write: impl FnOnce(&S) -> io::Result<T>) -> io::Result<T> {
        let written = write(&self.io);
        if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            let mut watch = lock(&self.watch);
            // A descriptor can be watched only once at a time.
            *watch = Watch::None;
            *watch = Watch::Both(self.watch_for(Interest::READABLE | Interest::WRITABLE)?);
            self.reader.wake();
        }
        written
    }
}
