//! Waking an asyncio loop from any thread, through a socket and without the GIL.

use std::io::{Read, Write};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use pyo3::prelude::*;

use crate::lock;

/// The states of a task.
const AWAKE: u8 = 0;
const WOKEN: u8 = 1;
const ASLEEP: u8 = 2;

/// A descriptor that is readable while some task of one loop has been woken.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct Doorbell(Arc<Bell>);

struct Bell {
    reader: UnixStream,
    writer: UnixStream,
    woken: Mutex<Vec<usize>>,
}

/// Wakes one asyncio task.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct TaskWaker {
    task: Arc<Task>,
    waker: Waker,
}

struct Task {
    id: usize,
    state: AtomicU8,
    bell: Arc<Bell>,
}

#[pymethods]
impl Doorbell {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Self(Arc::new(Bell { reader, writer, woken: Mutex::default() })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    /// A waker that rings with `id`.
    fn waker(&self, id: usize) -> TaskWaker {
        let task = Arc::new(Task { id, state: AWAKE.into(), bell: Arc::clone(&self.0) });
        TaskWaker { waker: Arc::clone(&task).into(), task }
    }

    /// The ids of the tasks that have been woken.
    fn answer(&self) -> Vec<usize> {
        // First, or it could swallow the byte of a later ring.
        _ = (&self.0.reader).read(&mut [0; 64]);
        mem::take(&mut lock(&self.0.woken))
    }
}

impl TaskWaker {
    /// For a poll.
    pub fn awake(&self) -> &Waker {
        self.task.state.store(AWAKE, SeqCst);
        &self.waker
    }
}

#[pymethods]
impl TaskWaker {
    /// Has the next waking ring the bell, and returns true, unless there has been one since the last poll.
    fn fall_asleep(&self) -> bool {
        self.task.state.compare_exchange(AWAKE, ASLEEP, SeqCst, SeqCst).is_ok()
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) != ASLEEP {
            return;
        }
        let mut woken = lock(&self.bell.woken);
        woken.push(self.id);
        if woken.len() == 1 {
            _ = (&self.bell.writer).write(&[0]);
        }
    }
}
