//! Running a future on the calling thread.

use std::cell::Cell;
use std::hint;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Wake, Waker};

use super::sync::{AtomicBool, thread, thread_local};

/// A few microseconds: far less than it costs to sleep and be woken.
const SPINS: usize = if cfg!(test) { 1 } else { 200 };

/// Gives every operation, and any other future, a blocking form.
pub trait Wait: IntoFuture + Sized {
    /// Blocks this thread until the operation is done. Needs no async runtime.
    ///
    /// In async code use `.await`: this would hold up the other tasks on the thread.
    #[inline]
    fn wait(self) -> Self::Output {
        let future = pin!(self.into_future());
        // Taken and not borrowed, so that a `wait` inside the future gets a signal of its own.
        let parker = PARKER.try_with(Cell::take).ok().flatten().unwrap_or_else(Parker::new);
        let output = parker.run(future);
        _ = PARKER.try_with(|cell| cell.set(Some(parker)));
        output
    }
}

impl<F: IntoFuture> Wait for F {}

thread_local! {
    static PARKER: Cell<Option<Box<Parker>>> = const { Cell::new(None) };
}

struct Parker {
    signal: Arc<Signal>,
    waker: Waker,
}

struct Signal {
    woken: AtomicBool,
    thread: thread::Thread,
}

impl Parker {
    #[cold]
    fn new() -> Box<Self> {
        let signal = Arc::new(Signal { woken: AtomicBool::new(false), thread: thread::current() });
        Box::new(Self { waker: Arc::clone(&signal).into(), signal })
    }

    #[inline]
    fn run<F: Future>(&self, mut future: Pin<&mut F>) -> F::Output {
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&self.waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => self.park(),
            }
        }
    }

    fn park(&self) {
        let woken = &self.signal.woken;
        for _ in 0..SPINS {
            if woken.load(Ordering::Relaxed) {
                break;
            }
            hint::spin_loop();
        }
        while !woken.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}
