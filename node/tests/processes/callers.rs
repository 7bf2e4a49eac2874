//! Callers that do a handle's I/O, and then turn to something else.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use rustix::process::Signal;
use tokio::runtime::Builder;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Error, Space, Step, Wait, template, tuple};

use crate::site::{LEASE, Outcome, Site, cue, eventually, played, poll, start, until, waiters};

on_both_transports! {
    a_program_that_turns_busy_in_the_middle_of_a_call_keeps_its_lease,
    a_blocked_call_is_answered_after_another_thread_has_stopped_calling,
    a_call_works_without_tokios_drivers_on_a_paused_clock_and_in_a_threads_destructor,
    calls_under_another_executor_that_blocks_tokio_are_not_left_to_it,
    a_lock_that_was_waited_for_is_had_without_a_word_to_the_node,
    a_claim_that_is_not_a_lock_counts_its_attempt_once_its_worker_has_it,
}

/// So many that the node counts as quick, and the caller has the socket.
async fn warm_up(space: &Space) -> tuplespace::Result<()> {
    for _ in 0..500 {
        space.rdp(template!["none"]).await?;
    }
    Ok(())
}

fn a_program_that_turns_busy_in_the_middle_of_a_call_keeps_its_lease(
    serve: fn() -> Site,
) -> Outcome {
    let site = serve();
    let (space, other) = (site.connect().lease(LEASE).wait()?, site.space());
    Builder::new_current_thread().build()?.block_on(async {
        let lease = space.lease().await?;
        for polls in [1, 2] {
            warm_up(&space).await?;
            // With none of tokio's budget left, and never polled again.
            let mut put = pin!(space.out(tuple!["sent", polls]).into_future());
            poll_fn(|cx| {
                while pin!(tokio::task::consume_budget()).poll(cx).is_ready() {}
                _ = (0..polls).any(|_| put.as_mut().poll(cx).is_ready());
                other.in_(template!["sent", polls]).wait().unwrap();
                Poll::Ready(other.sleep(LEASE * 3 / 2).wait())
            })
            .await?;
        }
        Ok(space.step(Step::new().holding(&lease)).await.map(drop)?)
    })
}

fn a_blocked_call_is_answered_after_another_thread_has_stopped_calling(
    serve: fn() -> Site,
) -> Outcome {
    let site = serve();
    let (space, other) = (site.space(), site.space());
    thread::scope(|scope| {
        let taker = scope.spawn(|| space.in_(template!["t"]).wait());
        waiters(&other, 1);
        warm_up(&space).wait()?;
        other.out(tuple!["t"]).wait()?;
        assert_eq!(taker.join().unwrap()?, tuple!["t"]);
        Ok(())
    })
}

fn a_call_works_without_tokios_drivers_on_a_paused_clock_and_in_a_threads_destructor(
    serve: fn() -> Site,
) -> Outcome {
    struct Farewell(Space);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.out(tuple!["farewell"]).wait().unwrap();
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<Farewell> = const { std::cell::OnceCell::new() });

    let site = serve();
    let (space, own) = (site.space(), site.space());
    let thread = thread::spawn(move || {
        // Before tokio's own, which is then destroyed first.
        LAST.with(|last| _ = last.set(Farewell(own.clone())));
        Builder::new_current_thread().build().unwrap().block_on(warm_up(&own))?;
        let paused = Builder::new_current_thread().enable_time().start_paused(true).build();
        paused.unwrap().block_on(warm_up(&own))
    });
    thread.join().unwrap()?;
    Ok(space.in_(template!["farewell"]).wait().map(drop)?)
}

fn calls_under_another_executor_that_blocks_tokio_are_not_left_to_it(
    serve: fn() -> Site,
) -> Outcome {
    struct Flag(AtomicBool);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }

    let site = serve();
    let (space, flag) = (site.space(), Arc::new(Flag(false.into())));
    let waker = Waker::from(Arc::clone(&flag));
    // A session that is only just starting would send the first call by itself. This one never leads.
    let mut first = start(space.rdp(template!["none"]));
    eventually(|| poll(&mut first).is_ready());
    // With the node stopped, only the call itself can wake its caller at once.
    let is_woken_at_once = || {
        site.node.signal(Signal::STOP);
        let mut call = pin!(space.rdp(template!["none"]).into_future());
        flag.0.store(false, SeqCst);
        assert!(call.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        let at_once = flag.0.load(SeqCst);
        site.node.signal(Signal::CONT);
        eventually(|| flag.0.load(SeqCst));
        call.wait().map(|_| at_once)
    };
    let woken = Builder::new_current_thread()
        .build()?
        .block_on(async { [(); 2].map(|()| is_woken_at_once()) });
    assert_eq!(woken, [Ok(false), Ok(true)]);
    Ok(())
}

fn a_lock_that_was_waited_for_is_had_without_a_word_to_the_node(serve: fn() -> Site) -> Outcome {
    let queue = |_: &str, space: &Space| {
        // On a new connection the grant could wait behind a probe of the path's MTU, which a stopped
        // client does not acknowledge. These round trips outlast the probing.
        warm_up(space).wait()?;
        let guard = Mutex::open(space, "m").wait()?.lock().wait()?;
        println!("fence {}", guard.fence());
        cue();
        println!("unlocked {:?}", guard.unlock().wait());
        cue();
        Ok(())
    };
    if played(queue) {
        return Ok(());
    }
    let site = serve();
    let space = site.space();
    let mutex = Mutex::open(&space, "m").wait()?;
    let (guard, mut waiter) = (mutex.lock().wait()?, site.cast("waiter"));
    waiters(&space, 1);
    // The grant is on its way when the node stops, and so nothing can be confirmed.
    waiter.signal(Signal::STOP);
    let fence = guard.fence();
    guard.unlock().wait()?;
    assert!(mutex.try_lock().wait()?.is_none());
    site.node.signal(Signal::STOP);
    waiter.signal(Signal::CONT);
    assert!(waiter.line_after("fence ").parse::<u64>()? > fence);
    site.node.signal(Signal::CONT);
    waiter.give_cue();
    assert_eq!(waiter.line_after("unlocked "), "Ok(())");
    mutex.remove().wait()?;
    // The node forgets the offer while its client lives on.
    eventually(|| {
        let status = space.status().wait().unwrap();
        status[0].get::<&tuplespace::Map>(2).unwrap().get("open_calls") == Some(&0.into())
    });
    Ok(())
}

fn a_claim_that_is_not_a_lock_counts_its_attempt_once_its_worker_has_it(
    serve: fn() -> Site,
) -> Outcome {
    let work = |_: &str, space: &Space| {
        // It also takes, so the flag must count for nothing.
        let both = Step::new().claim(template!["job"]).take(template!["ticket"]);
        let _job = space.step(both).unconfirmed().wait()?;
        println!("working");
        cue();
        Ok(())
    };
    if played(work) {
        return Ok(());
    }
    let site = serve();
    let (space, worker) = (site.space(), site.cast("worker"));
    waiters(&space, 1);
    space.out_all([tuple!["job"], tuple!["ticket"]]).wait()?;
    worker.line_after("working");
    drop(worker);
    until(&space, |report| report.claims.is_empty());
    assert_eq!(space.claim(template!["job"]).wait()?.attempt(), 2);
    let ticket = space.in_(template!["ticket"]).timeout(std::time::Duration::ZERO).wait();
    assert_eq!(ticket, Err(Error::Timeout));
    Ok(())
}

/// An allocator may make all that is reserved resident, and a program may have a thousand handles.
#[test]
#[cfg(target_os = "linux")]
fn a_handle_reserves_little_memory() -> Outcome {
    let reserved_kib = || {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmData:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let open_many = |_: &str, _: &Space| {
        let (node, before) = (std::env::var("NODE")?, reserved_kib());
        let _handles = Vec::from_iter((0..50).map(|_| Space::connect(&node).wait().unwrap()));
        println!("each has {}", (reserved_kib() - before) / 50);
        Ok(())
    };
    if played(open_many) {
        return Ok(());
    }
    let site = Site::start();
    let each: u64 = site.cast("opener").line_after("each has ").parse()?;
    assert!(each < 3000, "{each} KiB");
    Ok(())
}
