//! An operation as Python drives it: by blocking, or by polling from a coroutine.

use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::{PyNone, PyType};
use pyo3::{IntoPyObjectExt, intern};
use tuplespace::Result;
use tuplespace_quic::Owned;

use crate::doorbell::TaskWaker;
use crate::errors::{inherited, raise};
use crate::exit::is_main_thread;
use crate::lock;
use crate::time::Deadline;

/// The longest that a signal goes unnoticed.
const SLICE: Duration = Duration::from_millis(20);

/// Makes the Python object, once the caller has the GIL.
type Output = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

enum State {
    Pending(BoxFuture<'static, Result<Output>>),
    Done(Result<Output>),
    Over,
}

/// An operation. It begins when it is first waited for or polled, and is undone if it is cancelled or dropped.
#[pyclass(frozen, generic, module = "tuplespace._native")]
pub struct Call {
    state: Owned<Mutex<State>>,
    wrapper: OnceLock<Py<PyType>>,
}

/// Wakes a thread that blocks.
struct Alarm {
    has_rung: AtomicBool,
    thread: Thread,
}

thread_local! {
    static ALARM: Arc<Alarm> = Arc::new(Alarm { has_rung: false.into(), thread: thread::current() });
}

impl Alarm {
    fn sleep(&self, time: Duration) {
        let began = Instant::now();
        while let (false, Some(left)) =
            (self.has_rung.load(Ordering::Acquire), time.checked_sub(began.elapsed()))
        {
            thread::park_timeout(left);
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

impl State {
    /// Returns whether it has ended.
    fn poll(&mut self, waker: &Waker) -> bool {
        if let Self::Pending(future) = self {
            let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(waker)) else {
                return false;
            };
            *self = Self::Done(output);
        }
        true
    }

    /// Polls until it has ended, or else sleeps once. What comes after a sleep is left for the next
    /// poll, so that a signal which came first can still undo it.
    fn advance(&mut self, alarm: &Arc<Alarm>, sleep: Duration) -> bool {
        let (waker, began) = (Waker::from(Arc::clone(alarm)), Instant::now());
        while began.elapsed() < SLICE {
            alarm.has_rung.store(false, Ordering::Relaxed);
            if self.poll(&waker) {
                return true;
            }
            if !alarm.has_rung.load(Ordering::Acquire) {
                alarm.sleep(sleep);
                break;
            }
        }
        false
    }
}

impl Call {
    pub fn new<T>(future: impl Future<Output = Result<T>> + Send + 'static) -> Self
    where
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let future = Box::pin(async move {
            let value = future.await?;
            Ok(Box::new(move |py: Python<'_>| value.into_py_any(py)) as Output)
        });
        Self { state: Owned::new(Mutex::new(State::Pending(future))), wrapper: OnceLock::new() }
    }

    pub fn wrap_in(&self, wrapper: Py<PyType>) {
        _ = self.wrapper.set(wrapper);
    }

    fn state(&self) -> PyResult<&Mutex<State>> {
        self.state.get().ok_or_else(|| inherited("a call"))
    }

    fn block(&self, py: Python<'_>, deadline: Option<Instant>) -> PyResult<bool> {
        let mut slice = SLICE;
        // First with the GIL, which a busy neighbour would keep for milliseconds.
        while !self.begin()? {
            let left = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                return Ok(false);
            }
            let (state, sleep) = (self.state()?, left.map_or(slice, |left| left.min(slice)));
            if py.detach(|| ALARM.with(|alarm| lock(state).advance(alarm, sleep))) {
                break;
            }
            py.check_signals().inspect_err(|_| self.cancel())?;
            // Only that one handles signals, and thousands of others may wait.
            slice = if is_main_thread(py) { SLICE } else { Duration::MAX };
        }
        Ok(true)
    }
}

#[pymethods]
impl Call {
    /// Has the outcome, unless it is `None`, become the `_native` of a new `wrapper`.
    fn wrapped(this: Bound<'_, Self>, wrapper: Py<PyType>) -> Bound<'_, Self> {
        this.get().wrap_in(wrapper);
        this
    }

    /// Begins it for this thread, and returns whether it has ended already.
    fn begin(&self) -> PyResult<bool> {
        Ok(lock(self.state()?).poll(&ALARM.with(Arc::clone).into()))
    }

    /// Blocks for at most this long, and returns whether it has ended. Otherwise it goes on.
    fn wait(&self, py: Python<'_>, timeout: Deadline) -> PyResult<bool> {
        self.block(py, timeout.0)
    }

    /// As `outcome`, for a call that has no result to lose.
    pub fn run(&self, py: Python<'_>) -> PyResult<()> {
        self.outcome(py).map(drop)
    }

    /// Returns whether it has ended. Otherwise `waker` is woken when it may have.
    fn poll(&self, waker: &TaskWaker) -> PyResult<bool> {
        Ok(lock(self.state()?).poll(waker.awake()))
    }

    /// Blocks until it has ended, and gives its result once.
    ///
    /// It is an attribute because Python handles signals after each call into C, and would drop the result for a
    /// `KeyboardInterrupt`. This way none is handled until the user's code has the result.
    #[getter]
    pub fn outcome<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.block(py, None)?;
        let State::Done(output) = mem::replace(&mut *lock(self.state()?), State::Over) else {
            return Err(PyRuntimeError::new_err("the call is over"));
        };
        let outcome = output.map_err(raise)?(py)?.into_bound(py);
        match self.wrapper.get() {
            Some(wrapper) if !outcome.is_instance_of::<PyNone>() => {
                let wrapped = wrapper.bind(py).call_method1(intern!(py, "__new__"), (wrapper,))?;
                wrapped.setattr(intern!(py, "_native"), outcome)?;
                Ok(wrapped)
            }
            _ => Ok(outcome),
        }
    }

    /// Withdraws it now. A traceback could keep it from being dropped for long.
    fn cancel(&self) {
        if let Some(state) = self.state.get() {
            *lock(state) = State::Over;
        }
    }
}

/// The outcome of a call that has none. Python would get `()` as an empty tuple.
pub fn nothing<T>(_: T) -> Option<bool> {
    None
}
