//! Running a future on the calling thread.

use std::cell::Cell;
use std::hint;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};

use super::sync::{AtomicBool, thread};

/// A few microseconds: far less than it costs to sleep and be woken.
const SPINS: usize = if cfg!(test) { 1 } else { 200 };

/// Gives every operation, and any other future, a blocking form.
pub trait Wait: IntoFuture + Sized {
    /// Blocks this thread until the operation is done. Needs no async runtime.
    ///
    /// In async code use `.await`: this would hold up the other tasks on the thread.
    #[inline(always)]
    fn wait(self) -> Self::Output {
        let mut future = pin!(self.into_future());
        // Most operations are done at once, so a real waker is only made for a second poll.
        match future.as_mut().poll(&mut Context::from_waker(&FIRST_POLL)) {
            Poll::Ready(output) => output,
            Poll::Pending => block_on(future),
        }
    }
}

impl<F: IntoFuture> Wait for F {}

/// Wakes nobody. Unlike [`Waker::noop`], it has an address by which to know it.
static FIRST_POLL: LazyLock<Waker> = LazyLock::new(|| Arc::new(Nobody).into());

struct Nobody;

impl Wake for Nobody {
    fn wake(self: Arc<Self>) {}
}

/// Whether this is the first poll of a [`Wait::wait`], whose thread has nothing else to do.
#[inline]
pub(crate) fn blocks_its_thread(waker: &Waker) -> bool {
    waker.data() == FIRST_POLL.data()
}

thread_local! {
    static IS_BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is in a [`Wait::wait`], and so runs no task of a runtime that it may belong to.
#[cfg(feature = "remote")]
pub(crate) fn is_blocking() -> bool {
    IS_BLOCKING.get()
}

/// Puts [`IS_BLOCKING`] back to this.
struct WasBlocking(bool);

impl Drop for WasBlocking {
    fn drop(&mut self) {
        IS_BLOCKING.set(self.0);
    }
}

#[inline(never)]
fn block_on<F: Future>(mut future: Pin<&mut F>) -> F::Output {
    let _was_blocking = WasBlocking(IS_BLOCKING.replace(true));
    let signal = Arc::new(Signal { woken: AtomicBool::new(false), thread: thread::current() });
    let waker = Waker::from(Arc::clone(&signal));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => signal.park(),
        }
    }
}

struct Signal {
    woken: AtomicBool,
    thread: thread::Thread,
}

impl Signal {
    fn park(&self) {
        for _ in 0..SPINS {
            if self.woken.load(Ordering::Relaxed) {
                break;
            }
            hint::spin_loop();
        }
        while !self.woken.swap(false, Ordering::Acquire) {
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
