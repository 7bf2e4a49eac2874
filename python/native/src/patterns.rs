//! Locks, barriers and channels.

use std::sync::Arc;

use pyo3::prelude::*;
use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::patterns::named::{Guard, Mode};
use tuplespace::patterns::rwlock::{Policy, RwLock};
use tuplespace::patterns::{barrier, channel};
use tuplespace::{Error, Result, Space, Value};

use crate::call::{Call, nothing};
use crate::errors::invalid;
use crate::hold::{Hold, Holding};
use crate::place::{Place, Reopened};
use crate::space::Handle;
use crate::time::Deadline;
use crate::values::Field;

/// One way to hold one lock.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct Lock {
    place: Place,
    name: Arc<str>,
    way: Way,
}

#[derive(Clone)]
enum Way {
    Named(Mode),
    Read(Policy),
    Write(Policy),
    Key(Value),
}

impl Way {
    async fn acquire(
        self,
        space: &Space,
        name: &str,
        Deadline(deadline): Deadline,
    ) -> Result<Holding> {
        match self {
            Self::Named(mode) => {
                Guard::acquire(space, name, mode, deadline).await.map(Holding::Lock)
            }
            Self::Read(policy) => {
                let lock = RwLock::open_with(space, name, policy).await?;
                lock.read().deadline(deadline).await.map(Guard::Shared).map(Holding::Lock)
            }
            Self::Write(policy) => {
                let lock = RwLock::open_with(space, name, policy).await?;
                lock.write().deadline(deadline).await.map(Holding::Write)
            }
            Self::Key(key) => {
                KeyedLock::new(space, name).lock(key).deadline(deadline).await.map(Holding::Keyed)
            }
        }
    }
}

impl Lock {
    fn new(handle: &Handle, name: &str, way: Way) -> Self {
        Self { place: handle.place(), name: name.into(), way }
    }
}

#[pymethods]
impl Lock {
    #[staticmethod]
    fn named(handle: &Handle, name: &str, is_shared: bool) -> Self {
        Self::new(handle, name, Way::Named(if is_shared { Mode::Shared } else { Mode::Exclusive }))
    }

    #[staticmethod]
    fn permit(handle: &Handle, name: &str, permits: usize) -> Self {
        Self::new(handle, name, Way::Named(Mode::Permits(permits)))
    }

    #[staticmethod]
    fn keyed(handle: &Handle, name: &str, key: Field) -> Self {
        Self::new(handle, name, Way::Key(key.0))
    }

    #[staticmethod]
    fn side(handle: &Handle, name: &str, policy: &str, writes: bool) -> PyResult<Self> {
        let policy = match policy {
            "arrival order" => Policy::ArrivalOrder,
            "readers first" => Policy::ReadersFirst,
            "writers first" => Policy::WritersFirst,
            other => {
                let known = r#""arrival order", "readers first" or "writers first""#;
                return Err(invalid(format!("a policy is {known}, not {other:?}")));
            }
        };
        Ok(Self::new(handle, name, if writes { Way::Write(policy) } else { Way::Read(policy) }))
    }

    /// If it `only_tries`, a timeout gives `None`.
    pub fn acquire(&self, deadline: Deadline, stays: bool, only_tries: bool) -> Call {
        let (place, name, way) =
            (Arc::clone(&self.place), Arc::clone(&self.name), self.way.clone());
        self.place.call(async move |space| match way.acquire(&space, &name, deadline).await {
            Err(Error::Timeout) if only_tries => Ok(None),
            other => Ok(Some(Hold::new(place, other?).staying(stays))),
        })
    }
}

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Barrier(Arc<Reopened<barrier::Barrier>>);

/// One party's way through one round of a barrier.
#[pyclass(frozen, get_all, module = "tuplespace")]
pub struct Passage {
    /// The round, counted from 0.
    round: u64,
    /// True for exactly one party of each round.
    is_leader: bool,
}

#[pymethods]
impl Passage {
    fn __repr__(&self) -> String {
        format!(
            "<Passage of round {}{}>",
            self.round,
            if self.is_leader { ", as its leader" } else { "" }
        )
    }
}

#[pymethods]
impl Barrier {
    #[new]
    fn new(handle: &Handle, name: String, parties: usize) -> Self {
        let open = async move |space| barrier::Barrier::open(&space, &name, parties).await;
        Self(Reopened::within(&handle.place(), open))
    }

    fn arrive(&self, deadline: Deadline) -> Call {
        self.0.call(async move |barrier| {
            let passage = barrier.arrive().deadline(deadline.0).await?;
            Ok(Passage { round: passage.round(), is_leader: passage.is_leader() })
        })
    }

    fn remove(&self) -> Call {
        self.0.call(async |barrier| barrier.remove().await.map(nothing))
    }
}

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Channel(Arc<Reopened<channel::Channel<Value>>>);

/// A message, or at the end of the channel an `EOFError`, since `None` may be a message.
struct Received(Option<Value>);

impl<'py> IntoPyObject<'py> for Received {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        let at_end = || pyo3::exceptions::PyEOFError::new_err("the channel is closed and empty");
        Field(self.0.ok_or_else(at_end)?).into_pyobject(py)
    }
}

#[pymethods]
impl Channel {
    #[new]
    fn new(handle: &Handle, name: String, capacity: Option<usize>) -> Self {
        Self(Reopened::within(&handle.place(), async move |space| match capacity {
            None => channel::Channel::unbounded(&space, &name).await,
            Some(0) => channel::Channel::synchronous(&space, &name).await,
            Some(capacity) => channel::Channel::bounded(&space, &name, capacity).await,
        }))
    }

    fn send(&self, message: Field, deadline: Deadline) -> Call {
        self.0.call(async move |channel| {
            channel.send(message.0).deadline(deadline.0).await.map(nothing)
        })
    }

    fn recv(&self, deadline: Deadline) -> Call {
        self.0.call(async move |channel| channel.recv().deadline(deadline.0).await.map(Received))
    }

    fn close(&self) -> Call {
        self.0.call(async |channel| channel.close().await.map(nothing))
    }

    fn remove(&self) -> Call {
        self.0.call(async |channel| channel.remove().await.map(nothing))
    }
}
