//! A client's I/O as a set of tasks that any thread can run.
//!
//! Waking a thread costs more than a call to a node nearby. So a caller that waits may run the tasks
//! itself, whatever runtime it is on. Whenever none does, a task of the I/O thread's runtime runs them.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::{fmt, future, mem};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

/// How often one run polls the tasks. What is left then goes to the I/O thread.
const ROUNDS: usize = 8;

/// The bits of a [`Signal`].
const RUNNING: u8 = 1;
const WOKEN: u8 = 2;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

thread_local! {
    static IS_PUMPING: Cell<bool> = const { Cell::new(false) };
}

/// It lasts for as long as it has tasks, or somebody could give it one.
pub struct Pump {
    runtime: Handle,
    tasks: Mutex<FuturesUnordered<Task>>,
    /// Apart, since a task may add another.
    new_tasks: Mutex<Vec<Task>>,
    signal: Arc<Signal>,
    /// Whether the callers look at the sockets, so that the I/O thread need not be woken for them.
    is_lent: AtomicBool,
    /// The task that reads each socket.
    readers: Mutex<Vec<Weak<AtomicWaker>>>,
}

/// The tasks' waker. It wakes the I/O thread, unless some thread is running them and will see it.
#[derive(Default)]
struct Signal {
    state: AtomicU8,
    io_thread: AtomicWaker,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) == 0 {
            self.io_thread.wake();
        }
    }
}

/// Ends a run when it is dropped, also by a panic in some caller's waker.
struct Running<'a> {
    signal: &'a Signal,
    was_pumping: bool,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        IS_PUMPING.set(self.was_pumping);
        if self.signal.state.fetch_and(!RUNNING, SeqCst) & WOKEN > 0 {
            self.signal.io_thread.wake();
        }
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Pump {
    /// A pump whose timers and sockets belong to `runtime`, which also runs it when no caller does.
    pub fn new(runtime: Handle) -> Arc<Self> {
        let (tasks, new_tasks, signal, is_lent, readers) = Default::default();
        let pump = Arc::new(Self { runtime, tasks, new_tasks, signal, is_lent, readers });
        let (weak, signal) = (Arc::downgrade(&pump), Arc::clone(&pump.signal));
        pump.runtime.spawn(future::poll_fn(move |cx| {
            signal.io_thread.register(cx.waker());
            let Some(pump) = weak.upgrade() else { return Poll::Ready(()) };
            pump.run(|| {});
            Poll::Pending
        }));
        pump
    }

    /// Adds a task, which keeps the pump alive until it ends.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let pump = Arc::clone(self);
        lock(&self.new_tasks).push(Box::pin(async move {
            task.await;
            drop(pump);
        }));
        self.signal.wake_by_ref();
    }

    /// Does `first`, and then runs the tasks that have been woken. If another thread is at that, it is
    /// left to that one.
    pub fn run(&self, first: impl FnOnce()) {
        // A thread that is ending has no runtime to enter.
        let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
        if is_ending || self.signal.state.fetch_or(RUNNING, SeqCst) & RUNNING > 0 {
            return first();
        }
        let _running = Running { signal: &self.signal, was_pumping: IS_PUMPING.replace(true) };
        first();
        let _entered = self.runtime.enter();
        let (waker, mut tasks) = (Waker::from(Arc::clone(&self.signal)), lock(&self.tasks));
        for _ in 0..ROUNDS {
            if self.signal.state.fetch_and(!WOKEN, SeqCst) & WOKEN == 0 {
                break;
            }
            tasks.extend(mem::take(&mut *lock(&self.new_tasks)));
            // Over its budget, tokio would put off a task's waking until the caller's thread yields.
            let all = unconstrained(async { while tasks.next().await.is_some() {} });
            _ = pin!(all).poll(&mut Context::from_waker(&waker));
        }
    }

    /// Whether this thread is running some pump's tasks, and so must not wait for them.
    pub fn is_running_here() -> bool {
        IS_PUMPING.get()
    }

    /// Says whether the sockets are the callers' from the next [`look`](Self::look) on, and returns what
    /// they were. While they are lent, nothing but a look reads them.
    pub fn lend(&self, is_lent: bool) -> bool {
        self.is_lent.swap(is_lent, SeqCst)
    }

    /// Has the sockets read in the next run.
    pub fn look(&self) {
        lock(&self.readers).retain(|reader| reader.upgrade().map(|task| task.wake()).is_some());
    }

    /// Whether the sockets are [lent](Self::lend).
    pub fn is_lent(&self) -> bool {
        self.is_lent.load(SeqCst)
    }

    /// Where the task that reads a new socket is to leave its waker.
    #[cfg(unix)]
    pub(crate) fn add_reader(&self) -> Arc<AtomicWaker> {
        let (reader, mut readers) = (Arc::default(), lock(&self.readers));
        readers.retain(|reader| reader.strong_count() > 0);
        readers.push(Arc::downgrade(&reader));
        reader
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.signal.io_thread.wake();
    }
}

impl fmt::Debug for Pump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pump").finish_non_exhaustive()
    }
}
