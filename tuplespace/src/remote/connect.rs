//! Opening a remote space.

use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{future, process, thread};

use tokio::runtime::{self, Handle};
use tokio::sync::{Notify, oneshot, watch};
use tuplespace_core::wire::{
    Features, Hello, check_lease, check_space_or_partition, split_partition,
};
use tuplespace_quic::{
    Credentials, PerProcess, Pump, addresses, default_credentials, need_credentials, random,
};

use super::calls::Calls;
use super::partitioned::Partitioned;
use super::search::Search;
use super::session::Session;
use super::{IO_THREAD, Remote, Shared};
use crate::failure::no_thread;
use crate::space::driver::{Driver, new_client_id};
use crate::{Error, Result, Space};

/// The opening of a remote space, from [`Space::connect`]. `.await` it or call [`wait`](crate::Wait::wait).
#[derive(Clone, Debug)]
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Connect {
    nodes: String,
    credentials: Option<Credentials>,
    space: String,
    lease: Duration,
    timeout: Duration,
}

impl Space {
    /// Opens a space on a node or cluster. `nodes` is one or more of `host:port`, with commas between,
    /// and the port is 7401 unless given. Any one member of a cluster leads to the others. `unix:PATH`
    /// names a node's local socket, which needs no credentials. It needs no async runtime, and works under any.
    ///
    /// The handle and its clones share one *session*, with a lease that is renewed in the
    /// background. Through a broken connection or a change of leader its calls carry on, and each happens once. If the
    /// lease runs out, its claims, leases and watches end, its open calls fail with
    /// [`Error::LeaseLost`] or [`Error::OutcomeUnknown`], and the next call starts a new session.
    ///
    /// [Closing](Self::close) the handle, or dropping its last clone, ends the session and leaves the
    /// space's tuples alone. That blocks until the node has heard of it: for up to a second, or
    /// while a cancelled take is still on its way, for up to the lease.
    ///
    /// ```no_run
    /// use tuplespace::{Space, Wait, tuple};
    ///
    /// let space = Space::connect("127.0.0.1:7401").space("jobs").wait()?;
    /// space.out(tuple!["hello", 1]).wait()?;
    /// # Ok::<(), tuplespace::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Unavailable`] if no node answers in time. [`Error::Denied`] if the credentials have
    /// expired, are another authority's, do not cover the space or do not exist. [`Error::Invalid`] for a
    /// bad setting.
    ///
    /// # Cancel safety
    /// If dropped, a session that it had opened is ended.
    pub fn connect(nodes: impl ToString) -> Connect {
        Connect {
            nodes: nodes.to_string(),
            credentials: None,
            space: "default".into(),
            lease: Duration::from_secs(10),
            timeout: Duration::from_secs(3),
        }
    }
}

impl Connect {
    /// Who this client is. By default the file that `LINDA_CREDS` names, or else the credentials
    /// that `linda serve` made for this user. A local socket uses none.
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self }
    }

    /// Which of the node's spaces to open; `default` by default. A space is made on first use.
    ///
    /// A name is 1 to 64 of the ASCII letters and digits, `.`, `_` and `-`. `NAME/0` and so on open one
    /// [partition](Space::partitions) by itself.
    pub fn space(self, name: &str) -> Self {
        Self { space: name.into(), ..self }
    }

    /// How long the session outlives silence: from 100 ms to an hour, and 10 s by default.
    ///
    /// A short lease frees a dead client's claims sooner, and a long one rides out longer outages.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// How long to try for a session, now and after one was lost; 3 s by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    async fn open(self) -> Result<Space> {
        check_space_or_partition(&self.space)?;
        check_lease(self.lease)?;
        let (named, pump) = (addresses(&self.nodes)?, Pump::new(io_thread()?));
        let credentials = match self.credentials.clone() {
            None if need_credentials(&named) => Some(default_credentials()?),
            given => given,
        };
        let search = Search::new(named, credentials, Arc::clone(&pump))?;
        let (remote, mut session) = self.prepare(self.space.clone(), search, &pump)?;
        let (opened, opening) = oneshot::channel();
        pump.spawn(async move {
            match (session.open().await, session.search.partitioning) {
                (Ok(link), _) => {
                    _ = opened.send(Ok(space_on(remote)));
                    session.run(Some(link)).await;
                }
                (Err(_), Some(partitioning)) => {
                    let partitions = self
                        .open_partitions(partitioning.names(&self.space), &session.search)
                        .await;
                    _ = opened.send(
                        partitions.map(|all| space_on(Partitioned::new(all, partitioning.key))),
                    );
                }
                (Err(error), None) => _ = opened.send(Err(error)),
            }
        });
        opening.await.map_err(|error| Error::Unavailable(error.to_string()))?
    }

    /// A handle on `space`, and the session that is to serve it.
    pub(super) fn prepare(
        &self,
        space: String,
        search: Search,
        pump: &Arc<Pump>,
    ) -> Result<(Remote, Session)> {
        let (client, is_partition) = (new_client_id(), split_partition(&space).is_some());
        // A partition takes calls before its group has answered, and only a recent cluster can have one.
        let features = if is_partition { Features::of_format(4) } else { Features::NONE };
        let shared = Arc::new(Shared {
            calls: Mutex::new(Calls::new(client, features)),
            pump: Arc::clone(pump),
            has_callers: Notify::new(),
            has_requests: Notify::new(),
            has_acks: Notify::new(),
            has_new_deadline: Notify::new(),
            unlinked_since: watch::Sender::new(Some(Instant::now())),
            ended: Condvar::new(),
        });
        let hello = Hello {
            token: 0,
            resume: false,
            space,
            lease: self.lease,
            process: format!("pid {}", process::id()),
            cluster: None,
            features: Features::ALL,
        };
        let (patience, id_prefix) = (self.timeout, random()? as u64);
        let session =
            Session { shared: Arc::clone(&shared), search, hello, patience, is_eager: false };
        let (last_id, was_shut_down) = (AtomicU64::new(0), false.into());
        let remote =
            Remote { shared, client, is_partition, patience, id_prefix, last_id, was_shut_down };
        Ok((remote, session))
    }
}

fn space_on(driver: impl Driver + 'static) -> Space {
    let limits = driver.limits();
    Space::on(Arc::new(driver), None, &limits)
}

impl IntoFuture for Connect {
    type Output = Result<Space>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<Space>> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.open())
    }
}

/// One thread serves every remote handle of a process. Being the library's own, it renews leases however busy
/// the caller's threads or runtime are.
pub(super) fn io_thread() -> Result<Handle> {
    static RUNTIME: PerProcess<Mutex<Option<Handle>>> = PerProcess::new();
    let mut started = RUNTIME.get().lock().unwrap_or_else(PoisonError::into_inner);
    let start = || -> std::io::Result<Handle> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        thread::Builder::new()
            .name(IO_THREAD.into())
            .spawn(move || runtime.block_on(future::pending::<()>()))?;
        Ok(handle)
    };
    let handle = started.clone().map_or_else(start, Ok);
    let handle = handle.map_err(no_thread)?;
    Ok(started.insert(handle).clone())
}
