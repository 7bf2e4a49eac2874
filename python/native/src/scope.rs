//! The two ends of a blocking `with` block.
//!
//! In Python, a `KeyboardInterrupt` could come between any two of their lines, and leave a lock held.

use std::sync::Mutex;
use std::thread::{self, ThreadId};

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::errors::invalid;
use crate::hold::hold_of;
use crate::lock;
use crate::patterns::Lock;

/// The base of what is held already, such as a `Claim`.
#[pyclass(frozen, subclass, module = "tuplespace._native")]
pub struct Scope;

/// The base of `Lock`, with the `Held` of each block that is open.
#[pyclass(frozen, subclass, module = "tuplespace._native")]
pub struct LockScope(Mutex<Vec<(ThreadId, Py<PyAny>)>>);

/// `exit` is the arguments of `__exit__`.
fn leave(held: &Bound<'_, PyAny>, exit: &Bound<'_, PyTuple>) -> PyResult<()> {
    let leaving = hold_of(held)?.get().leave(!exit.get_item(0)?.is_none())?;
    leaving.map_or(Ok(()), |call| call.run(held.py()))
}

#[pymethods]
impl Scope {
    #[new]
    fn new() -> Self {
        Self
    }

    fn __enter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    #[pyo3(signature = (*exit))]
    fn __exit__(this: &Bound<'_, Self>, exit: &Bound<'_, PyTuple>) -> PyResult<()> {
        leave(this, exit)
    }
}

#[pymethods]
impl LockScope {
    #[new]
    #[pyo3(signature = (*_arguments))]
    fn new(_arguments: &Bound<'_, PyTuple>) -> Self {
        Self(Mutex::default())
    }

    fn __enter__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyAny>> {
        let py = this.py();
        let native = this.getattr(intern!(py, "_native"))?.cast_into::<Lock>()?;
        let call =
            native.get().acquire(this.getattr(intern!(py, "_timeout"))?.extract()?, false, false);
        call.wrap_in(this.getattr(intern!(py, "_held"))?.extract()?);
        let held = call.outcome(py)?;
        lock(&this.get().0).push((thread::current().id(), held.clone().unbind()));
        Ok(held)
    }

    #[pyo3(signature = (*exit))]
    fn __exit__(&self, exit: &Bound<'_, PyTuple>) -> PyResult<()> {
        let mut blocks = lock(&self.0);
        let own = blocks.iter().rposition(|(thread, _)| *thread == thread::current().id());
        // A framework may enter on one thread, and leave on another.
        let place = own.or(blocks.len().checked_sub(1));
        let (_, held) =
            blocks.remove(place.ok_or_else(|| invalid("the lock has not been entered"))?);
        drop(blocks);
        leave(held.bind(exit.py()), exit)
    }
}
