//! The interpreter's exit, at which nothing may crash, and nobody should have to wait for a lease to run out.

use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};

use pyo3::intern;
use pyo3::prelude::*;
use tuplespace::Space;
use tuplespace_quic::PerProcess;

use crate::lock;
use crate::node::Running;
use crate::place::{Place, Reopened};

/// These are only locked with the GIL, and so never during a fork.
static PLACES: Mutex<Vec<Weak<Reopened<Space>>>> = Mutex::new(Vec::new());
static NODES: Mutex<Vec<Arc<Running>>> = Mutex::new(Vec::new());

/// What `threading.get_ident` gives on it.
static MAIN_THREAD: AtomicU64 = AtomicU64::new(0);

/// Whether the interpreter is about to stop its daemon threads.
static IS_EXITING: PerProcess<RwLock<bool>> = PerProcess::new();

/// Says goodbye when it is dropped with the module, which is after daemon threads have been stopped. An `atexit`
/// function could free a lock that one of them is still working under.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct Exit;

/// Runs what may give up the GIL, such as Python code, and holds off the exit meanwhile.
///
/// Python stops a daemon thread when it next asks for the GIL, by unwinding its stack. Under Rust's
/// frames that aborts the process, except in `Python::detach`.
pub fn unless_exiting<T>(py: Python<'_>, run: impl FnOnce() -> T) -> Option<T> {
    let is_exiting = IS_EXITING.get().try_read().ok();
    (is_exiting.as_deref() == Some(&false) || is_main_thread(py)).then(run)
}

/// For `atexit`.
#[pyfunction]
pub fn prepare_exit(py: Python<'_>) {
    py.detach(|| *IS_EXITING.get().write().unwrap_or_else(PoisonError::into_inner) = true);
}

/// Says which thread handles signals, and outlasts the others.
#[pyfunction]
pub fn set_main_thread(ident: u64) {
    MAIN_THREAD.store(ident, Ordering::Relaxed);
}

pub fn is_main_thread(py: Python<'_>) -> bool {
    let ident =
        || py.import(intern!(py, "_thread"))?.call_method0(intern!(py, "get_ident"))?.extract();
    ident().ok().is_none_or(|ident: u64| ident == MAIN_THREAD.load(Ordering::Relaxed))
}

pub fn close_at_exit(place: &Place) {
    let mut places = lock(&PLACES);
    if places.len() == places.capacity() {
        places.retain(|place| place.strong_count() > 0);
    }
    places.push(Arc::downgrade(place));
}

/// Until then it runs, whether or not the program keeps it.
pub fn stop_at_exit(node: &Arc<Running>) {
    lock(&NODES).push(Arc::clone(node));
}

impl Drop for Exit {
    fn drop(&mut self) {
        for place in mem::take(&mut *lock(&PLACES)).iter().filter_map(Weak::upgrade) {
            if let Some(space) = place.here().get() {
                space.close();
            }
        }
        mem::take(&mut *lock(&NODES)).iter().for_each(|node| node.stop());
    }
}
