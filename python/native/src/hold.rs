//! What a program holds: a claim, a job, a lease or a lock.

use std::mem;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};
use pyo3::intern;
use pyo3::prelude::*;
use tokio::sync::RwLock;
use tuplespace::patterns::keyed::KeyedGuard;
use tuplespace::patterns::named::Guard;
use tuplespace::patterns::queue::Job;
use tuplespace::patterns::rwlock::WriteGuard;
use tuplespace::{Claim, Error, Held, Lease, Put, Result, Step, Tuple};
use tuplespace_quic::Owned;

use crate::call::{Call, nothing};
use crate::errors::{inherited, invalid, raise, unfit};
use crate::place::Place;
use crate::step::with_options;
use crate::time::{Deadline, Seconds};
use crate::values::Fields;

pub enum Holding {
    Claim(Claim),
    Job(Job<Tuple>),
    Lease(Lease),
    Lock(Guard),
    Write(WriteGuard),
    Keyed(KeyedGuard),
}

/// Empty once it has been ended. A call that only borrows it holds off one that ends it.
type Cell = Arc<RwLock<Option<Holding>>>;

/// Dropping it lets go, as in Rust, unless it stays.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct Hold {
    place: Place,
    cell: Owned<Cell>,
    held: Held,
    is_lease: bool,
    stays: bool,
    tuple: Option<Tuple>,
    #[pyo3(get)]
    fence: Option<u64>,
    #[pyo3(get)]
    attempt: u32,
}

/// That of a `Claim`, `Job`, `Lease` or `Held` of the package.
pub fn hold_of<'py>(object: &Bound<'py, PyAny>) -> PyResult<Bound<'py, Hold>> {
    let native = object.getattr(intern!(object.py(), "_native")).ok();
    let hold = native.and_then(|native| native.cast_into().ok());
    hold.ok_or_else(|| unfit(object, "is not a claim, a job, a lease or a lock that is held"))
}

fn wrong_kind() -> Error {
    Error::Invalid("this is not the kind of thing that can do that".into())
}

fn puts(results: Vec<Fields>, ttl: Option<Seconds>) -> PyResult<Vec<Put>> {
    results.into_iter().map(|result| with_options(result.0.into(), ttl, None, None)).collect()
}

impl Holding {
    async fn release(self) -> Result<()> {
        match self {
            Self::Claim(claim) => claim.release().await,
            Self::Lease(lease) => lease.end().await,
            Self::Lock(guard) => guard.unlock().await,
            Self::Write(guard) => guard.unlock().await,
            Self::Keyed(guard) => guard.unlock().await,
            Self::Job(_) => Err(wrong_kind()),
        }
    }
}

impl Hold {
    pub fn new(place: Place, holding: Holding) -> Self {
        let (held, fence) = match &holding {
            Holding::Claim(claim) => (claim.into(), Some(claim.fence())),
            Holding::Job(job) => (job.into(), Some(job.fence())),
            Holding::Lease(lease) => (lease.into(), None),
            Holding::Lock(guard) => (guard.into(), guard.fence()),
            Holding::Write(guard) => (guard.into(), Some(guard.fence())),
            Holding::Keyed(guard) => (guard.into(), Some(guard.fence())),
        };
        let (tuple, attempt) = match &holding {
            Holding::Claim(claim) => (Some(claim.tuple().clone()), claim.attempt()),
            Holding::Job(job) => (Some(job.tuple().clone()), job.attempt()),
            _ => (None, 0),
        };
        let is_lease = matches!(
            holding,
            Holding::Lease(_) | Holding::Keyed(_) | Holding::Lock(Guard::Shared(_))
        );
        let cell = Owned::new(Arc::new(RwLock::new(Some(holding))));
        Self { place, cell, held, is_lease, stays: false, tuple, fence, attempt }
    }

    /// If it stays, only a call ends it.
    pub fn staying(mut self, stays: bool) -> Self {
        self.stays = stays;
        self
    }

    fn cell(&self) -> PyResult<&Cell> {
        self.cell.get().ok_or_else(|| inherited("a claim, lease or lock"))
    }

    fn loss(&self) -> Error {
        if self.is_lease { Error::LeaseLost } else { Error::ClaimLost }
    }

    pub fn held(&self) -> PyResult<Held> {
        self.cell().map(|_| self.held)
    }

    fn borrow<T>(&self, with: impl FnOnce(&Holding) -> PyResult<T>) -> PyResult<T> {
        let holding = self.cell()?.try_read().ok();
        with(holding.as_deref().and_then(Option::as_ref).ok_or_else(|| raise(self.loss()))?)
    }

    /// Puts `put` under this lease.
    pub fn own(&self, put: Put) -> PyResult<Put> {
        self.borrow(|holding| match holding {
            Holding::Lease(lease) => Ok(put.leased(lease)),
            _ => Err(invalid("a tuple can only be put under what Space.lease returns")),
        })
    }

    /// Has `step` complete this claim.
    pub fn complete_in(&self, step: Step) -> PyResult<Step> {
        self.borrow(|holding| match holding {
            Holding::Claim(claim) => Ok(step.complete(claim)),
            _ => Err(invalid("a step can only complete a claim")),
        })
    }

    /// The call that takes it out of the cell, and gives it to `operation`.
    pub fn consume<F, R>(
        &self,
        operation: impl FnOnce(Holding) -> F + Send + 'static,
    ) -> PyResult<Call>
    where
        F: Future<Output = Result<R>> + Send,
        R: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let (cell, loss) = (Arc::clone(self.cell()?), self.loss());
        Ok(Call::new(async move {
            let holding = cell.write().await.take().ok_or(loss)?;
            operation(holding).await
        }))
    }

    fn end<F>(&self, operation: impl FnOnce(Holding) -> F + Send + 'static) -> PyResult<Call>
    where
        F: Future<Output = Result<()>> + Send,
    {
        self.consume(|holding| async { operation(holding).await.map(nothing) })
    }
}

#[pymethods]
impl Hold {
    #[getter]
    fn tuple(&self) -> Fields {
        Fields(self.tuple.clone().unwrap_or_default())
    }

    /// Whether it is this process's, and has not been ended here.
    #[getter]
    fn is_open(&self) -> bool {
        self.cell.get().is_some_and(|cell| cell.try_read().is_ok_and(|holding| holding.is_some()))
    }

    /// Lets go without waiting for the node.
    fn abandon(&self) {
        drop(self.cell.get().and_then(|cell| cell.try_write().ok()?.take()));
    }

    /// The call that ends a `with` block, if there is one to wait for.
    pub fn leave(&self, has_failed: bool) -> PyResult<Option<Call>> {
        if has_failed || !self.is_open() {
            // The node may be what has failed, and Ctrl-C must not wait for it.
            self.abandon();
            return Ok(None);
        }
        let leaving = self.end(async |holding| {
            let is_lock = !matches!(holding, Holding::Claim(_) | Holding::Lease(_));
            match holding.release().await {
                // Only with a lock is that news. A step may have completed a claim.
                Err(Error::ClaimLost | Error::LeaseLost | Error::Closed) if !is_lock => Ok(()),
                other => other,
            }
        });
        leaving.map(Some)
    }

    fn release(&self) -> PyResult<Call> {
        self.end(Holding::release)
    }

    fn release_after(&self, delay: Seconds) -> PyResult<Call> {
        self.end(async move |holding| match holding {
            Holding::Claim(claim) => claim.release_after(delay.0).await,
            _ => Err(wrong_kind()),
        })
    }

    fn give_back(&self) -> PyResult<Call> {
        self.end(async |holding| match holding {
            Holding::Claim(claim) => claim.give_back().await,
            Holding::Job(job) => job.give_back().await,
            _ => Err(wrong_kind()),
        })
    }

    fn complete(&self, results: Vec<Fields>, ttl: Option<Seconds>) -> PyResult<Call> {
        let results = puts(results, ttl)?;
        self.end(async |holding| match holding {
            Holding::Claim(claim) => claim.complete(results).await,
            Holding::Job(job) => job.finish(results).await,
            _ => Err(wrong_kind()),
        })
    }

    fn fail(&self, reason: String, is_final: bool) -> PyResult<Call> {
        self.end(async move |holding| match holding {
            Holding::Job(job) if is_final => job.bury(&reason).await,
            Holding::Job(job) => job.fail(&reason).await,
            _ => Err(wrong_kind()),
        })
    }

    fn extend(&self, hold_for: Seconds) -> PyResult<Call> {
        let cell = Arc::clone(self.cell()?);
        Ok(Call::new(async move {
            match &*cell.read().await {
                Some(Holding::Claim(claim)) => claim.extend(hold_for.0).await.map(nothing),
                _ => Err(Error::ClaimLost),
            }
        }))
    }

    fn is_held(&self) -> PyResult<Call> {
        let holds = Step::new().holding(self.held()?);
        Ok(self.place.call(async |space| match space.try_step(holds).await {
            Err(Error::ClaimLost | Error::LeaseLost | Error::Closed) => Ok(false),
            other => other.map(|_| true),
        }))
    }

    fn wait_until_lost(&self, deadline: Deadline) -> PyResult<Call> {
        let held = self.held()?;
        Ok(self.place.call(async move |space| {
            let overdue = pin!(space.select(None::<Step>).deadline(deadline.0).into_future());
            match select(pin!(space.loss_of(held)), overdue).await {
                Either::Left(_) => Ok(true),
                Either::Right((Err(Error::Timeout), _)) => Ok(false),
                Either::Right((Err(Error::LeaseLost | Error::Closed), _)) => Ok(true),
                Either::Right((other, _)) => other.map(|_| false),
            }
        }))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let (true, true, Some(cell)) = (self.stays, self.is_open(), self.cell.get()) {
            mem::forget((Arc::clone(cell), Arc::clone(&self.place)));
        }
    }
}
