//! The thread that runs a node, and its relief.
//!
//! One thread runs the network, Raft and the machine's jobs in turn, so that a call changes no thread.
//! When a job takes long, a new thread takes over all the rest, and the old one ends with its job. So no
//! command, however long, delays a beat, a heartbeat or another space by more than two glances.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, Scope, Thread};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use crate::machine::SharedMachine;
use crate::threads::in_span;

pub(crate) const THREAD_NAME: &str = "tuplespace-node";

/// How often the watch looks whether the thread is still at the same jobs.
const GLANCE: Duration = Duration::from_millis(4);

/// How long the thread goes on to further jobs before it returns to the network.
const STINT: Duration = Duration::from_millis(1);

struct Crew<'a> {
    runtime: &'a Runtime,
    machine: &'a SharedMachine,
    /// Counts the changes between the runtime and a stint of jobs. It is odd during a stint, and
    /// whoever makes it even has the runtime.
    phase: AtomicU64,
    watch: Thread,
    /// Whether the watch waits for a stint, so that an idle node wakes nobody.
    is_asleep: AtomicBool,
}

/// Ends the work when it is dropped, also by a panic.
struct Closes<'a>(&'a Crew<'a>);

impl Drop for Closes<'_> {
    fn drop(&mut self) {
        self.0.machine.close();
        self.0.watch.unpark();
    }
}

/// Runs `runtime` and the jobs of `machine` until that is closed. The caller's thread keeps watch.
pub(crate) fn run(runtime: &Runtime, machine: &SharedMachine) -> io::Result<()> {
    let (phase, watch, is_asleep) = (AtomicU64::new(1), thread::current(), AtomicBool::new(false));
    let crew = Crew { runtime, machine, phase, watch, is_asleep };
    thread::scope(|scope| {
        crew.relieve(scope, 1)?;
        crew.keep_watch(scope);
        Ok(())
    })
}

impl<'a> Crew<'a> {
    fn keep_watch<'scope>(&'a self, scope: &'scope Scope<'scope, 'a>) {
        while !self.machine.is_closed() {
            let before = self.phase.load(SeqCst);
            thread::sleep(GLANCE);
            if before % 2 == 1 {
                // Without a new thread the old one goes on when its job is done.
                _ = (self.phase.load(SeqCst) == before).then(|| self.relieve(scope, before));
                continue;
            }
            self.is_asleep.store(true, SeqCst);
            if self.phase.load(SeqCst) == before && !self.machine.is_closed() {
                thread::park();
            }
            self.is_asleep.store(false, SeqCst);
        }
    }

    /// Starts a thread that takes over, unless the `stint` has ended by then.
    fn relieve<'scope>(&'a self, scope: &'scope Scope<'scope, 'a>, stint: u64) -> io::Result<()> {
        let relief = in_span(move || self.end(stint).then(|| self.work()));
        thread::Builder::new().name(THREAD_NAME.into()).spawn_scoped(scope, relief).map(drop)
    }

    /// Returns whether the caller is the first to end it, and so has the runtime.
    fn end(&self, stint: u64) -> bool {
        self.phase.compare_exchange(stint, stint + 1, SeqCst, SeqCst).is_ok()
    }

    fn work(&'a self) {
        let closes = Closes(self);
        while self.runtime.block_on(self.machine.has_job()) {
            let (stint, began) = (self.phase.fetch_add(1, SeqCst) + 1, Instant::now());
            if self.is_asleep.load(SeqCst) {
                self.watch.unpark();
            }
            while self.machine.run_job() && began.elapsed() < STINT {}
            if !self.end(stint) {
                return std::mem::forget(closes);
            }
        }
    }
}
