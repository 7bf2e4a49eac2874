//! The patterns beside their twins in shared memory.

use std::hint::black_box;
use std::sync::{self, Arc};
use std::time::Instant;

use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::barrier::{Barrier, Shape, StagedBarrier};
use tuplespace::patterns::channel::Channel;
use tuplespace::patterns::monitor::Monitor;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rpc::Service;
use tuplespace::patterns::rwlock::RwLock;
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::patterns::signal::Signal;
use tuplespace::{Space, Wait, template};

use crate::measure::{Target, compare, each};
use crate::operations::round_trips;

const OPERATIONS: i64 = 50_000;

fn alone<A, B>(name: &str, ours: impl Fn() -> A, twin: impl Fn() -> B) {
    alone_within(name, Target::None, ours, twin);
}

fn alone_within<A, B>(name: &str, target: Target, ours: impl Fn() -> A, twin: impl Fn() -> B) {
    let (ours, twin) = (|_| _ = black_box(ours()), |_| _ = black_box(twin()));
    compare(name, "ns", target, || each(OPERATIONS, ours), || each(OPERATIONS, twin));
}

pub fn beside_twins() {
    let space = Space::new();
    let (mutex, twin) = (Mutex::open(&space, "m").wait().unwrap(), tokio::sync::Mutex::new(()));
    let (ours, twin) = (|| mutex.lock().wait().unwrap(), || twin.lock().wait());
    alone_within("mutex, lock + unlock / tokio's", Target::AtMost(25.0), ours, twin);

    let (semaphore, twin) =
        (Semaphore::open(&space, "s", 8).wait().unwrap(), tokio::sync::Semaphore::new(8));
    alone(
        "semaphore, acquire + release / tokio's",
        || semaphore.acquire().wait().unwrap(),
        || twin.acquire().wait(),
    );

    let signal = Signal::open(&space, "s", 0).wait().unwrap();
    let v_then_p = || signal.v().wait().and_then(|()| signal.p().wait()).unwrap();
    alone("signal, V + P / tokio's semaphore", v_then_p, || {
        twin.add_permits(1);
        twin.acquire().wait().unwrap().forget();
    });

    let (lock, twin) = (RwLock::open(&space, "l").wait().unwrap(), tokio::sync::RwLock::new(()));
    alone("rwlock, read + unlock / tokio's", || lock.read().wait().unwrap(), || twin.read().wait());
    alone(
        "rwlock, write + unlock / tokio's",
        || lock.write().wait().unwrap(),
        || twin.write().wait(),
    );

    let bag = Bag::<i64, i64>::create(&space, "b").wait().unwrap();
    let (tasks, results) = (sync::mpsc::channel(), sync::mpsc::channel());
    let through_bag = || {
        bag.add(1).wait().unwrap();
        bag.next_task().wait().unwrap().unwrap().finish(1).wait().unwrap();
        bag.next_result().wait().unwrap()
    };
    alone("bag, add + run + collect / two std channels", through_bag, || {
        tasks.0.send(1).unwrap();
        results.0.send(tasks.1.recv().unwrap()).unwrap();
        results.1.recv().unwrap()
    });
    messages(&space);
    barriers(&space);
}

fn messages(space: &Space) {
    let (monitor, twin) = (Monitor::open(space, "m").wait().unwrap(), tokio::sync::Mutex::new(()));
    let enter = || monitor.enter().wait().unwrap();
    alone("monitor, enter + exit / tokio's mutex", enter, || twin.lock().wait());

    let (channel, twin) = (Channel::unbounded(space, "c").wait().unwrap(), sync::mpsc::channel());
    let through_channel = || (channel.send(1).wait().unwrap(), channel.recv().wait().unwrap());
    alone("channel, send + receive / std's", through_channel, || (twin.0.send(1), twin.1.recv()));

    let service = Service::open(space, "s").wait().unwrap();
    let serve = || _ = service.accept(template![_]).wait().unwrap().reply((1,)).wait().unwrap();
    let (calls, replies) = (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let serve_twin = || replies.0.send(calls.1.recv().unwrap()).unwrap();
    compare(
        "call + reply between 2 threads / crossbeam's channels",
        "ns",
        Target::None,
        || round_trips(serve, |i| _ = service.call((i,)).wait().unwrap()),
        || round_trips(serve_twin, |i| _ = (calls.0.send(i), replies.1.recv())),
    );
}

fn barriers(space: &Space) {
    let twin = sync::Barrier::new(2);
    let std_rounds = || round_trips(|| _ = twin.wait(), |_| _ = twin.wait());
    let counter = Barrier::open(space, "b", 2).wait().unwrap();
    let arrive = || _ = counter.arrive().wait().unwrap();
    compare(
        "counter barrier, a round of 2 threads / std's",
        "ns",
        Target::None,
        || round_trips(arrive, |_| arrive()),
        std_rounds,
    );
    for (name, shape) in [("tree", Shape::Tree), ("butterfly", Shape::Butterfly)] {
        let barrier = StagedBarrier::open(space, name, 2, shape).wait().unwrap();
        let [mut one, mut other] = [0, 1].map(|party| barrier.join(party).wait().unwrap());
        let rounds = || {
            round_trips(|| _ = one.arrive().wait().unwrap(), |_| _ = other.arrive().wait().unwrap())
        };
        compare(
            &format!("{name} barrier, a round of 2 threads / std's"),
            "ns",
            Target::None,
            rounds,
            std_rounds,
        );
    }
}

/// Nanoseconds for each hand-over among `tasks` that each queue up again as soon as they unlock.
fn hand_overs<F: Future + Send>(tasks: i64, hold: impl Fn() -> F + Clone + Send + 'static) -> f64 {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let turns = move || {
        let hold = hold.clone();
        async move {
            for _ in 0..OPERATIONS / tasks {
                hold().await;
            }
        }
    };
    let (start, tasks) =
        (Instant::now(), Vec::from_iter((0..tasks).map(|_| runtime.spawn(turns()))));
    tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    start.elapsed().as_nanos() as f64 / OPERATIONS as f64
}

pub fn hand_over() {
    let (mutex, twin) =
        (Mutex::open(&Space::new(), "m").wait().unwrap(), Arc::new(tokio::sync::Mutex::new(())));
    // Yielding while it holds the lock lets the last holder get back in line.
    let ours = move || {
        let mutex = mutex.clone();
        async move {
            let _guard = mutex.lock().await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    let tokios = move || {
        let twin = Arc::clone(&twin);
        async move {
            let _guard = twin.lock().await;
            tokio::task::yield_now().await;
        }
    };
    let among = |waiters: i64| hand_overs(waiters, ours.clone());
    compare(
        "mutex hand-over among 1,000 waiters / among 10",
        "ns",
        Target::AtMost(3.0),
        || among(1000),
        || among(10),
    );
    compare(
        "mutex hand-over among 1,000 waiters / tokio's",
        "ns",
        Target::None,
        || among(1000),
        || hand_overs(1000, tokios.clone()),
    );

    let monitor = Monitor::open(&Space::new(), "m").wait().unwrap();
    let visit = move || {
        let monitor = monitor.clone();
        async move {
            let _inside = monitor.enter().await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    compare(
        "monitor hand-over among 1,000 entrants / among 10",
        "ns",
        Target::None,
        || hand_overs(1000, visit.clone()),
        || hand_overs(10, visit.clone()),
    );
}
