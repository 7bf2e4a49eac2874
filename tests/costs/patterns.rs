//! The rows for patterns.

use std::iter;
use std::time::Duration;

use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::barrier::Barrier;
use tuplespace::patterns::channel::Channel;
use tuplespace::patterns::graph::{Graph, Worker};
use tuplespace::patterns::keyed::KeyedLock;
use tuplespace::patterns::monitor::Monitor;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::queue::Queue;
use tuplespace::patterns::rate::RateLimiter;
use tuplespace::patterns::rpc::Service;
use tuplespace::patterns::rwlock::RwLock;
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::patterns::signal::Signal;
use tuplespace::{Result, Template, Timed, Tuple, Wait, template};

use crate::crowd::Crowd;
use crate::{Case, once, rounds};

const AGES: Duration = Duration::from_secs(3600);

fn hand_over<'a, G: 'a>(n: i64, acquire: impl Fn(i64) -> Timed<'a, G>) -> Result<usize> {
    let mut guard = Some(acquire(0).wait()?);
    let mut waiters = Crowd::waiting(n, acquire)?;
    rounds(|| {
        guard = None;
        guard = Some(waiters.next()?);
        Ok(())
    })
}

pub const CASES: &[Case] = &[
    ("A mutex's hand-over", "Waiters", |space, n| {
        let mutex = Mutex::open(space, "m").wait()?;
        hand_over(n, |_| mutex.lock())
    }),
    (
        "A queue's job, from `add` to its result",
        "Jobs with a priority, and as many without",
        |space, n| {
            let queue = Queue::new(space, "q");
            (1..n).try_for_each(|i| queue.add(i).priority(-i).wait().map(drop))?;
            queue.add_all(0..n).wait()?;
            rounds(|| {
                queue.add(0).priority(1).wait()?;
                (0..2).try_for_each(|_| queue.next_job().wait()?.finish(None::<Tuple>).wait())
            })
        },
    ),
    ("A queue's job, from `add` to its result", "Idle workers", |space, n| {
        let queue = Queue::new(space, "q");
        let mut workers = Crowd::waiting(n, |_| queue.next_job())?;
        rounds(|| queue.add(0).wait().and_then(|_| workers.next()?.finish(None::<Tuple>).wait()))
    }),
    ("Asking whether a queue is idle", "Resting jobs, of this queue and of another", |space, n| {
        let queues = ["other", "q"].map(|name| Queue::new(space, name).backoff(AGES));
        for queue in &queues {
            queue.add_all(0..n).wait()?;
            (0..n).try_for_each(|_| queue.next_job().wait()?.fail("no").wait())?;
        }
        rounds(|| queues[1].is_idle().wait().map(drop))
    }),
    ("A keyed lock's hand-over", "Waiters", |space, n| {
        let locks = KeyedLock::new(space, "l");
        hand_over(n, |_| locks.lock(1))
    }),
    ("A keyed lock and its release", "Keys that are held", |space, n| {
        let locks = KeyedLock::new(space, "l");
        let _held = (0..n).map(|key| locks.lock(key).wait()).collect::<Result<Vec<_>>>()?;
        rounds(|| locks.lock(n).wait()?.unlock().wait())
    }),
    ("A rate limiter's turn", "Turns within its period", |space, n| {
        let limiter = RateLimiter::new(space, "r", 2 * n as usize, AGES)?;
        (0..n).try_for_each(|_| limiter.acquire().wait())?;
        rounds(|| limiter.acquire().wait())
    }),
    ("A semaphore's hand-over", "Waiters", |space, n| {
        let semaphore = Semaphore::open(space, "s", 2).wait()?;
        hand_over(n, |_| semaphore.acquire_many(2))
    }),
    ("A semaphore's acquire and release", "Permits, half of them held", |space, n| {
        let semaphore = Semaphore::open(space, "s", n as usize).wait()?;
        let _held = (0..n / 2).map(|_| semaphore.acquire().wait()).collect::<Result<Vec<_>>>()?;
        rounds(|| semaphore.acquire().wait()?.release().wait())
    }),
    ("A signal's V and P", "Waiters", |space, n| {
        let signal = Signal::open(space, "s", 0).wait()?;
        let mut crowd = Crowd::waiting(n, |_| signal.p())?;
        rounds(|| signal.v().wait().and_then(|()| crowd.next()))
    }),
    ("A write lock's hand-over", "Waiting writers", |space, n| {
        let lock = RwLock::open(space, "l").wait()?;
        hand_over(n, |_| lock.write())
    }),
    ("A read lock and its release", "Readers", |space, n| {
        let lock = RwLock::open(space, "l").wait()?;
        let _held = (0..n).map(|_| lock.read().wait()).collect::<Result<Vec<_>>>()?;
        rounds(|| lock.read().wait()?.unlock().wait())
    }),
    ("A monitor's hand-over", "Entrants", |space, n| {
        let monitor = Monitor::open(space, "m").wait()?;
        hand_over(n, |_| monitor.enter())
    }),
    ("A monitor's signal", "Waiters on the condition", |space, n| {
        let monitor = &Monitor::open(space, "m").wait()?;
        let wait = |_| async move { monitor.enter().await?.wait_on("c").await.map(drop) };
        let mut crowd = Crowd::waiting(n, wait)?;
        rounds(|| monitor.enter().wait()?.signal_and_exit("c").wait().and_then(|_| crowd.next()))
    }),
    ("A whole round of a counter barrier", "Parties", |space, n| {
        let barrier = Barrier::open(space, "b", n as usize).wait()?;
        once(|| {
            let mut crowd = Crowd::waiting(n - 1, |_| barrier.arrive())?;
            barrier.arrive().wait()?;
            assert_eq!(crowd.finished()?.len(), n as usize - 1);
            Ok(())
        })
    }),
    ("A message", "Senders blocked on a full channel of as many", |space, n| {
        let channel = Channel::bounded(space, "c", n as usize).wait()?;
        (0..n).try_for_each(|i| channel.send(i).wait())?;
        let mut senders = Crowd::waiting(n, |i| channel.send(i))?;
        rounds(|| channel.recv().wait().and_then(|_| senders.next()))
    }),
    ("A message", "Senders blocked on a synchronous channel", |space, n| {
        let channel = Channel::synchronous(space, "c").wait()?;
        let mut senders = Crowd::waiting(n, |i| channel.send(i))?;
        rounds(|| channel.recv().wait().and_then(|_| senders.next()))
    }),
    ("A message", "Receivers blocked on an empty channel", |space, n| {
        let channel = Channel::unbounded(space, "c").wait()?;
        let mut receivers = Crowd::waiting(n, |_| channel.recv())?;
        rounds(|| channel.send(0).wait().and_then(|()| receivers.next().map(drop)))
    }),
    ("A call and its reply", "Callers", |space, n| {
        let service = Service::open(space, "s").wait()?;
        let mut callers = Crowd::waiting(n, |i| service.call((i,)))?;
        rounds(|| {
            service.accept(template![_]).wait()?.reply(()).wait()?;
            callers.next().map(drop)
        })
    }),
    ("A call and its reply", "Idle servers", |space, n| {
        let service = Service::open(space, "s").wait()?;
        let mut servers = Crowd::waiting(n, |_| service.accept(Template::any()))?;
        rounds(|| {
            let mut caller = Crowd::waiting(1, |_| service.call(()))?;
            servers.next()?.reply(()).wait()?;
            caller.next().map(drop)
        })
    }),
    ("A bag's task, from `add` to its result", "Tasks", |space, n| {
        let bag = Bag::<i64, i64>::create(space, "b").wait()?;
        bag.add_all(0..n).wait()?;
        rounds(|| {
            bag.add(0).wait()?;
            bag.next_task().wait()?.unwrap().finish(0).wait()?;
            bag.next_result().wait().map(drop)
        })
    }),
    ("A bag's task, from `add` to its result", "Idle workers and collectors", |space, n| {
        let bag = Bag::<i64, i64>::create(space, "b").wait()?;
        let mut workers = Crowd::waiting(n, |_| bag.next_task())?;
        let mut collectors = Crowd::waiting(n, |_| bag.next_result())?;
        rounds(|| {
            bag.add(0).wait()?;
            workers.next()?.unwrap().finish(0).wait()?;
            collectors.next().map(drop)
        })
    }),
    ("Removing a bag, in a few operations", "Tasks", |space, n| {
        let bag = Bag::<i64, i64>::create(space, "b").wait()?;
        bag.add_all(0..n).wait()?;
        let mut headers = space.watch(template!["bag", _, _, _, _, _, _]).wait()?;
        let work = once(|| bag.remove().wait());
        // It was there, was doomed, lost its tasks and went.
        let changes = iter::from_fn(|| headers.recv().try_now().wait().unwrap());
        assert_eq!(changes.count(), 1 + 2 + 2 + 1);
        work
    }),
    ("A graph's node", "Nodes that are ready, and as many that wait", |space, n| {
        let pair = |graph: Graph, i| graph.edge(&format!("first {i}"), &format!("then {i}"));
        let _run = (0..n).fold(Graph::new(), pair).start(space, "g").wait()?;
        let worker = Worker::join(space, "g").wait()?;
        rounds(|| worker.next_task().wait()?.unwrap().finish(0).wait())
    }),
];
