//! The handle that programs use, and the driver that runs a space inside one process.

mod admin;
mod budget;
mod bulk;
mod claim;
mod deferred;
pub(crate) mod driver;
mod eval;
mod fetch;
mod lease;
mod local;
mod op;
mod out;
mod put;
#[cfg(test)]
mod races;
mod reply;
mod step;
mod sync;
mod timed;
mod wait;
mod watch;

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tuplespace_core::engine::{Command, Mode, Patience, Reply};

pub use self::bulk::Pages;
pub use self::claim::Claim;
pub use self::deferred::Deferred;
#[cfg(feature = "remote")]
pub(crate) use self::deferred::matches_nothing;
use self::driver::Driver;
pub use self::eval::Registration;
pub use self::lease::Lease;
use self::op::Request;
pub use self::op::{Blocking, Op, OpFuture};
pub use self::out::Out;
pub use self::put::{Matched, Put, PutField, matched};
#[cfg(feature = "remote")]
pub(crate) use self::reply::unexpected;
pub use self::step::{Held, Outcome, Step};
pub use self::timed::Timed;
pub use self::wait::Wait;
pub(crate) use self::wait::blocks_its_thread;
#[cfg(feature = "remote")]
pub(crate) use self::wait::is_blocking;
pub use self::watch::Watch;
use crate::{Error, Limits, Query, Report, Result, Text, Tuple};

/// A handle on one shared multiset of tuples. Clones are cheap and reach the same space.
///
/// Every operation is linearizable, and is a lazy value: `.await` it or call [`wait`](Wait::wait).
///
/// # Errors
/// Any operation fails with [`Error::Closed`] once the space is closed, and with [`Error::Limit`]
/// if it would pass a [`Limit`](crate::Limit). A failed operation has changed nothing, unless the
/// error is [`Error::OutcomeUnknown`]. On a node it can also fail with that, or with
/// [`Error::Denied`], [`Error::Unavailable`] or [`Error::LeaseLost`].
///
/// # Cancel safety
/// Dropping an operation loses no tuple, except where its own docs say otherwise. If it had been
/// matched already, the tuple goes to the next waiter or back to its old place.
#[derive(Clone)]
pub struct Space(Arc<Handle>);

#[derive(Clone)]
struct Handle {
    driver: Arc<dyn Driver>,
    shelf: Option<Arc<local::Shelf>>,
    /// `None` where no thread may be started.
    evals: Option<Arc<eval::Seats>>,
    label: Option<Text>,
}

impl Space {
    /// A new, empty space in this process. It closes when its last handle is dropped.
    pub fn new() -> Self {
        Self::with_limits(Limits::default())
    }

    /// As [`new`](Self::new), with other limits than the defaults.
    pub fn with_limits(limits: Limits) -> Self {
        let local = Arc::new(local::Local::new(limits.clone()));
        Self::on(local.clone(), Some(local.shelf()), &limits)
    }

    pub(crate) fn on(
        driver: Arc<dyn Driver>,
        shelf: Option<Arc<local::Shelf>>,
        limits: &Limits,
    ) -> Self {
        let evals = Some(Arc::new(eval::Seats::new(limits.evals)));
        Self(Arc::new(Handle { driver, shelf, evals, label: None }))
    }

    pub(crate) fn without_threads(driver: Arc<dyn Driver>) -> Self {
        Self(Arc::new(Handle { driver, shelf: None, evals: None, label: None }))
    }

    /// A handle on the same space whose waits and claims show `label` in a [`Report`].
    #[must_use]
    pub fn labelled(&self, label: &str) -> Self {
        Self(Arc::new(Handle { label: Some(label.into()), ..Handle::clone(&self.0) }))
    }

    /// Takes a match, waiting until there is one.
    ///
    /// Of the matches with one tag it takes the oldest, unless the query has a
    /// [priority](crate::Template::least). Takers are served in the order in which they came.
    ///
    /// # Errors
    /// [`Error::Timeout`] if a [timeout](Blocking::timeout) passes.
    ///
    /// # Cancel safety
    /// A take that is dropped or times out loses nothing. Once it has returned, the tuple is only
    /// in your hands, and a crash loses it: use [`claim`](Self::claim) for work that must be done.
    #[inline]
    pub fn in_(&self, query: impl Into<Query>) -> Blocking<'_, Tuple> {
        self.wait_for(query.into(), Mode::Take)
    }

    /// Reads a match and leaves it there, waiting until there is one.
    ///
    /// A new tuple is shown to every waiting reader before any taker gets it.
    ///
    /// # Errors
    /// [`Error::Timeout`] if a [timeout](Blocking::timeout) passes.
    #[inline]
    pub fn rd(&self, query: impl Into<Query>) -> Blocking<'_, Tuple> {
        self.wait_for(query.into(), Mode::Read)
    }

    /// As [`in_`](Self::in_), but returns `None` if nothing matches now.
    #[inline]
    pub fn inp(&self, query: impl Into<Query>) -> Op<'_, Option<Tuple>> {
        self.probe(query.into(), Mode::Take)
    }

    /// As [`rd`](Self::rd), but returns `None` if nothing matches now.
    #[inline]
    pub fn rdp(&self, query: impl Into<Query>) -> Op<'_, Option<Tuple>> {
        self.probe(query.into(), Mode::Read)
    }

    #[inline]
    fn probe(&self, query: Query, mode: Mode) -> Op<'_, Option<Tuple>> {
        self.plain_op(Request::find(query, mode, Patience::None), |found| found)
    }

    #[inline]
    fn wait_for(&self, query: Query, mode: Mode) -> Blocking<'_, Tuple> {
        // A call that waits ends with a match or an error, so the default is never used.
        self.plain_op(Request::find(query, mode, Patience::Forever), Option::unwrap_or_default)
            .blocking()
    }

    /// What is in the space, who waits for what, and who holds which claim.
    ///
    /// A node cuts very long lists short, and the [`Report`] says by how much.
    pub fn inspect(&self) -> Op<'_, Report> {
        self.op(Command::Inspect, |_, reply| match reply {
            Reply::Report(report) => Ok(*report),
            _ => Err(reply::unexpected()),
        })
    }

    /// Ends every blocked and later operation on this handle and its clones with [`Error::Closed`].
    /// An in-process space discards its tuples. On a node they stay, and only this client leaves.
    ///
    /// On a node this blocks the thread until the node has heard, as dropping the last handle does.
    /// A silent node makes that a second, or as long as the lease if a cancelled take has yet to be
    /// given back. In async code use [`shutdown`](Self::shutdown).
    pub fn close(&self) {
        self.post(Command::Close);
    }

    /// As [`close`](Self::close), but waits without blocking the thread: until the node has heard,
    /// or else the lease has run out. From its first poll on, dropping the handles costs no wait.
    ///
    /// # Cancel safety
    /// If dropped, the handle is still closed, and the node is told in the background for as long
    /// as the process lives.
    pub async fn shutdown(&self) {
        poll_fn(|cx| self.0.driver.poll_close(cx.waker())).await
    }

    /// How many partitions the space has, if `linda space create` has partitioned it.
    ///
    /// Order, priority, fences and atomic steps then hold within each partition only, and what needs more
    /// is refused with [`Error::Invalid`]. `docs/groups.md` has the rules.
    pub fn partitions(&self) -> Option<usize> {
        self.0.driver.partitions()
    }

    /// Refuses `what` in a partitioned space, and in its partitions, whose tuples its clients can take.
    #[doc(hidden)]
    pub fn check_unpartitioned(&self, what: &str) -> Result<()> {
        if self.0.driver.is_partitioned() {
            return Err(Error::Invalid(format!("{what} needs a space that is not partitioned")));
        }
        Ok(())
    }

    /// The time by the clock that deadlines on this handle use.
    pub fn now(&self) -> Instant {
        self.0.driver.now()
    }

    /// Waits for `duration` by the space's clock, with no need for a runtime.
    ///
    /// # Errors
    /// [`Error::Closed`] if the space closes first.
    pub async fn sleep(&self, duration: Duration) -> Result<()> {
        match self.op(Request::run(Vec::new(), Patience::For(duration)), reply::nothing).await {
            Err(Error::Timeout) => Ok(()),
            Err(Error::Limit(_)) if self.pause(duration).await => Ok(()),
            other => other,
        }
    }

    /// Waits without the node, which may have no room for one more call. False if it cannot.
    async fn pause(&self, duration: Duration) -> bool {
        let Some(timer) = self.0.driver.local_timer(duration) else { return false };
        timer.await;
        true
    }

    /// A string that no other call of this on the space returns, for naming tuples of your own.
    pub fn unique_id(&self) -> String {
        self.0.driver.unique_id()
    }

    fn post(&self, command: Command) {
        self.0.driver.post(command);
    }
}

impl Default for Space {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Space").field("label", &self.0.label).finish_non_exhaustive()
    }
}
