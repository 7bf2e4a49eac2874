//! shuttle runs the real driver, shelf, slots, `wait` and timer thread under many schedules.
//!
//! Each race is run twice: with the bucket in the engine, and with it lent to the fast path.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::thread::{self, JoinHandle};
use shuttle::{Config, FailurePersistence, Runner};

#[path = "../../../tests/support/mod.rs"]
mod support;

use self::support::seed;
use super::{OpFuture, Space, Step, Wait};
use crate::{Error, Template, Tuple, template, tuple};

const SCHEDULES: usize = 1000;
const SECOND: Duration = Duration::from_secs(1);

// shuttle runs all of a test's threads on one real thread.
std::thread_local! {
    static ELAPSED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

pub(in crate::space) fn now() -> Instant {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    *EPOCH + ELAPSED.get()
}

fn check(race: fn(&Space, &dyn Fn(Duration))) {
    for lent in [false, true] {
        let run = move || {
            let local = std::sync::Arc::new(super::local::Local::new(crate::Limits::default()));
            let space = Space::on(local.clone(), Some(local.shelf()), &crate::Limits::default());
            if lent {
                assert_eq!(space.rdp(job()).wait(), Ok(None));
                assert_eq!(local.shelf().len(), 1);
            }
            race(&space, &|time| {
                ELAPSED.set(ELAPSED.get() + time);
                local.time_has_passed();
            });
            assert!(space.inspect().wait().unwrap().is_empty());
            assert_eq!((local.shelf().len(), local.slots()), (0, 0));
        };
        let mut config = Config::new();
        (config.failure_persistence, config.silence_warnings) = (FailurePersistence::Print, true);
        Runner::new(RandomScheduler::new_from_seed(seed(), SCHEDULES), config.clone()).run(run);
        Runner::new(PctScheduler::new_from_seed(seed(), 3, SCHEDULES), config).run(run);
    }
}

fn spawn<T: Send + 'static>(space: &Space, body: fn(&Space) -> T) -> JoinHandle<T> {
    let space = space.clone();
    thread::spawn(move || body(&space))
}

fn job() -> Template {
    template!["job", _]
}

fn put_job(space: &Space) {
    space.out(tuple!["job", 1]).wait().unwrap();
}

fn take_job(space: &Space) -> Tuple {
    space.in_(job()).wait().unwrap()
}

fn drain(space: &Space) -> Vec<Tuple> {
    space.take_up_to(Template::any(), usize::MAX).wait().unwrap()
}

fn parked<'a, T>(operation: impl IntoFuture<IntoFuture = OpFuture<'a, T>>) -> OpFuture<'a, T> {
    let mut future = operation.into_future();
    assert!(Pin::new(&mut future).poll(&mut Context::from_waker(Waker::noop())).is_pending());
    future
}

#[test]
fn timeout_against_put() {
    check(|space, pass| {
        let take = parked(space.in_(job()).timeout(SECOND));
        let putter = spawn(space, put_job);
        pass(SECOND);
        let taken = take.wait();
        putter.join().unwrap();
        match taken {
            Ok(_) => assert_eq!(drain(space), []),
            Err(error) => {
                assert_eq!((error, drain(space)), (Error::Timeout, vec![tuple!["job", 1]]))
            }
        }
    });
}

#[test]
fn an_earlier_deadline_wakes_the_timer_thread() {
    check(|space, pass| {
        let _late = parked(space.in_(job()).timeout(10 * SECOND));
        let early = parked(space.in_(job()).timeout(SECOND));
        pass(SECOND);
        assert_eq!(early.wait(), Err(Error::Timeout));
    });
}

#[test]
fn drop_against_match() {
    check(|space, _| {
        let take = parked(space.in_(job()));
        let (putter, next) = (spawn(space, put_job), spawn(space, take_job));
        drop(take);
        putter.join().unwrap();
        assert_eq!(next.join().unwrap(), tuple!["job", 1]);
    });
}

#[test]
fn drop_against_a_match_that_time_brings() {
    check(|space, pass| {
        space.out(tuple!["job", 1]).delay(SECOND).wait().unwrap();
        let claim = parked(space.claim(job()));
        pass(SECOND);
        drop(claim);
        let claim = space.try_claim(job()).wait().unwrap().unwrap();
        assert_eq!(claim.attempt(), 1);
        claim.consume().wait().unwrap();
    });
}

#[test]
fn bucket_removal_against_put() {
    check(|space, _| {
        put_job(space);
        let putter = spawn(space, |space| space.out(tuple!["job", 2]).wait().unwrap());
        // Lending more buckets than are allowed recalls them all, and frees the empty ones.
        let sweeper =
            spawn(space, |space| ["a", "b", "c"].map(|tag| space.rdp(template![tag]).wait()));
        assert_eq!(
            space.try_step(job().into()).wait().unwrap().unwrap().tuples(),
            [tuple!["job", 1]]
        );
        putter.join().unwrap();
        assert_eq!(sweeper.join().unwrap(), [Ok(None), Ok(None), Ok(None)]);
        assert_eq!(drain(space), [tuple!["job", 2]]);
    });
}

#[test]
fn step_against_plain_take() {
    check(|space, _| {
        put_job(space);
        space.out(tuple!["tool"]).wait().unwrap();
        let plain = spawn(space, |space| space.inp(job()).wait().unwrap());
        let step = Step::new().take(template!["tool"]).take(job()).put(tuple!["done"]);
        let stepped = space.try_step(step).wait().unwrap().is_some();
        assert_ne!(stepped, plain.join().unwrap().is_some());
        assert_eq!(drain(space), [if stepped { tuple!["done"] } else { tuple!["tool"] }]);
    });
}

/// Once the job is seen to be gone, its result must be there.
fn watch_job_become_done(space: &Space, finish_job: fn(&Space)) {
    put_job(space);
    assert_eq!(space.rdp(template!["done"]).wait(), Ok(None));
    let worker = spawn(space, finish_job);
    if space.rdp(job()).wait().unwrap().is_none() {
        assert!(space.rdp(template!["done"]).wait().unwrap().is_some(), "seen half-way");
    }
    worker.join().unwrap();
    assert_eq!(drain(space), [tuple!["done"]]);
}

#[test]
fn plain_reads_never_see_half_a_step() {
    check(|space, _| {
        watch_job_become_done(space, |space| {
            space.step(Step::new().take(job()).put(tuple!["done"])).wait().unwrap();
        });
    });
}

#[test]
#[should_panic = "seen half-way"]
fn the_checker_sees_half_of_what_is_not_a_step() {
    check(|space, _| {
        watch_job_become_done(space, |space| {
            take_job(space);
            space.out(tuple!["done"]).wait().unwrap();
        });
    });
}

#[test]
fn a_newcomer_never_overtakes_a_waiter() {
    check(|space, _| {
        let waiter = parked(space.in_(job()));
        let putter = spawn(space, put_job);
        assert_eq!(space.inp(job()).wait(), Ok(None));
        assert_eq!(waiter.wait(), Ok(tuple!["job", 1]));
        putter.join().unwrap();
    });
}

#[test]
fn no_wake_up_is_lost_between_two_takers_and_two_putters() {
    check(|space, _| {
        let putters = [spawn(space, put_job), spawn(space, put_job)];
        let wide = spawn(space, |space| space.in_(template![_, 1]).wait().unwrap());
        assert_eq!(take_job(space), wide.join().unwrap());
        putters.into_iter().for_each(|putter| putter.join().unwrap());
    });
}
