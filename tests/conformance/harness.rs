//! Running a test on each kind of space, and helpers that wait on events.

use std::any::Any;
use std::cell::Cell;
use std::ops::Div;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{panic, thread};

use itertools::Itertools;
use tuplespace::{BoxError, Credentials, Limits, Report, Space, Template, Tuple, Wait};
use tuplespace_node::{Authority, Identity, LocalCluster, Node, Role};

pub type Outcome = Result<(), BoxError>;

/// Long enough to be seen, short enough to wait out. No test counts on beating it.
pub const MOMENT: Duration = Duration::from_millis(20);
pub const AGES: Duration = Duration::from_secs(3600);
const DEADLINE: Duration = Duration::from_secs(120);

/// Declares the listed functions as tests, once for each kind of space.
macro_rules! on_every_space {
    (@$kind:ident: $($test:ident $(with $limits:expr)?,)*) => {
        mod $kind {
            $(#[test]
            fn $test() {
                let limits = [$($limits,)? tuplespace::Limits::default()][0].clone();
                crate::harness::run(crate::harness::$kind, limits, super::$test);
            })*
        }
    };
    ($($tests:tt)*) => {
        on_every_space!(@in_process: $($tests)*);
        on_every_space!(@over_quic: $($tests)*);
        on_every_space!(@by_socket: $($tests)*);
        on_every_space!(@on_a_cluster: $($tests)*);
        on_every_space!(@on_the_move: $($tests)*);
    };
}

/// A space, and whatever must live for as long as it is used.
type Opened = (Space, Box<dyn Any>);

pub fn in_process(limits: Limits) -> Opened {
    (Space::with_limits(limits), Box::new(()))
}

pub fn over_quic(limits: Limits) -> Opened {
    let authority = Authority::generate().unwrap();
    let issue = |role| authority.issue(&Identity::new("test", role)).unwrap();
    let node = Node::in_memory(issue(Role::Node))
        .listen(([127, 0, 0, 1], 0))
        .limits(limits)
        .start()
        .unwrap();
    (Space::connect(node.address()).credentials(issue(Role::Write)).wait().unwrap(), Box::new(node))
}

pub fn by_socket(limits: Limits) -> Opened {
    let (folder, identity) = (tempfile::tempdir().unwrap(), Identity::new("test", Role::Node));
    let path = folder.path().join("socket");
    let node = Node::in_memory(Authority::generate().unwrap().issue(&identity).unwrap());
    let node = node.listen(([127, 0, 0, 1], 0)).socket(&path).limits(limits).start().unwrap();
    (Space::connect(format!("unix:{}", path.display())).wait().unwrap(), Box::new((node, folder)))
}

/// The tests that run at one time with the same limits share a cluster, each in a space of its own.
/// The last of them to end stops it, which removes its folders.
pub fn on_a_cluster(limits: Limits) -> Opened {
    type Shared = (LocalCluster, Credentials);
    static RUNNING: Mutex<Vec<(Limits, Weak<Shared>)>> = Mutex::new(Vec::new());
    static SPACES: AtomicU32 = AtomicU32::new(0);

    let mut running = RUNNING.lock().unwrap();
    let fitting = running.iter().filter(|(its, _)| *its == limits);
    let shared = fitting.filter_map(|(_, shared)| shared.upgrade()).next().unwrap_or_else(|| {
        let authority = Authority::generate().unwrap();
        let issue = |role| authority.issue(&Identity::new("test", role)).unwrap();
        let cluster = LocalCluster::start(3, ([127, 0, 0, 1], 0), &issue(Role::Node), &limits);
        Arc::new((cluster.unwrap(), issue(Role::Write)))
    });
    running.push((limits, Arc::downgrade(&shared)));
    drop(running);

    DIVISOR.set(crate::long::scale(10, 1));
    let name = format!("test-{}", SPACES.fetch_add(1, Ordering::Relaxed));
    let connect = Space::connect(shared.0.nodes()).credentials(shared.1.clone()).space(&name);
    (connect.timeout(DEADLINE).wait().unwrap(), Box::new(shared))
}

/// A space that goes back and forth between two groups for as long as it is used.
pub fn on_the_move(limits: Limits) -> Opened {
    DIVISOR.set(crate::long::scale(10, 1));
    let (space, moving) = crate::moving::open(&limits, DEADLINE);
    (space, Box::new(moving))
}

thread_local! {
    static DIVISOR: Cell<u8> = const { Cell::new(1) };
}

/// How often to repeat something: `count`, but in the short form on a cluster a tenth of that, since
/// each call there waits for three disks. Call it on the test's own thread.
pub fn fewer<T: From<u8> + Div<Output = T>>(count: T) -> T {
    count / DIVISOR.get().into()
}

/// Fails the test if it hangs, or leaves a waiter, claim, lease or watch behind.
pub fn run(open: fn(Limits) -> Opened, limits: Limits, test: fn(&Space) -> Outcome) {
    let (finished, finish) = mpsc::channel::<()>();
    let runner = thread::spawn(move || {
        let (_finished, opened) = (finished, open(limits));
        let space = &opened.0;
        test(space).unwrap();
        if space.inspect().wait().is_ok() {
            until(space, |left| {
                left.waiters.is_empty() && left.claims.is_empty() && left.leases + left.watches == 0
            });
        }
    });
    assert_eq!(finish.recv_timeout(DEADLINE), Err(RecvTimeoutError::Disconnected), "it hangs");
    runner.join().unwrap_or_else(|panic| panic::resume_unwind(panic));
}

/// Returns once the space is in a state that `holds`.
pub fn until(space: &Space, holds: impl Fn(&Report) -> bool) {
    while !holds(&space.inspect().wait().unwrap()) {
        thread::yield_now();
    }
}

/// Starts an operation, and returns once it waits in the space.
pub fn park<F: IntoFuture>(space: &Space, operation: F) -> Pin<Box<F::IntoFuture>> {
    // By what they wait for and not by their number, since the operation may also end another's wait.
    let waiters = || space.inspect().wait().unwrap().waiters.into_iter().map(|it| it.description);
    let (before, mut future) = (Vec::from_iter(waiters()), Box::pin(operation.into_future()));
    let count = |all: &[String], one: &String| all.iter().filter(|it| *it == one).count();
    let has_new = |now: Vec<String>| now.iter().any(|it| count(&now, it) > count(&before, it));
    while !has_new(waiters().collect()) {
        let poll = future.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert!(poll.is_pending(), "the operation did not wait");
    }
    future
}

/// Puts each tuple by itself and in order, but starts 50 at a time, which a cluster commits together.
pub fn out_each(space: &Space, tuples: impl Iterator<Item = Tuple>) -> Outcome {
    for batch in &tuples.chunks(50) {
        let mut under_way = Vec::new();
        for mut put in batch.map(|tuple| space.out(tuple).into_future()) {
            match Pin::new(&mut put).poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(outcome) => outcome?,
                Poll::Pending => under_way.push(put),
            }
        }
        under_way.into_iter().try_for_each(Wait::wait)?;
    }
    Ok(())
}

/// Every visible tuple, sorted.
pub fn contents(space: &Space) -> Vec<Tuple> {
    let mut tuples = space.read_all(Template::any()).wait().unwrap();
    tuples.sort();
    tuples
}

/// Runs `body` on `count` threads at once, each given its number.
pub fn on_threads<T: Send>(count: i64, body: impl Fn(i64) -> Result<T, BoxError> + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let body = &body;
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || body(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap().unwrap()).collect()
    })
}

/// Runs two operations, each on a thread.
pub fn beside<A, B>(a: A, b: B) -> (A::Output, B::Output)
where
    A: IntoFuture<Output: Send> + Send,
    B: IntoFuture,
{
    thread::scope(|scope| {
        let (a, b) = (scope.spawn(|| a.wait()), b.wait());
        (a.join().unwrap(), b)
    })
}

pub fn assert_empty(space: &Space) -> Outcome {
    let report = space.inspect().wait()?;
    assert!(report.is_empty(), "{report:?} holds {:?}", contents(space));
    Ok(())
}

/// Panics on a thread of its own while holding what `acquire` returned.
pub fn die_holding<T>(acquire: impl FnOnce() -> T + Send) {
    let died = thread::scope(|scope| {
        let victim = scope.spawn(|| {
            let _held = acquire();
            panic::resume_unwind(Box::new(()));
        });
        victim.join()
    });
    assert!(died.is_err_and(|panic| panic.is::<()>()), "it died before it held anything");
}
