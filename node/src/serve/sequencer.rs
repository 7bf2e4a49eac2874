//! Giving submissions an order and a time.
//!
//! One batch is on its way at a time, and all that arrives meanwhile makes the next. So one sync
//! serves many requests, and none can be committed after an earlier one was lost.

use std::convert::Infallible;
use std::pin::pin;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use tuplespace::{BoxError, Limits};
use tuplespace_core::engine::Time;

use super::batch::{Availability, Batcher};
use super::linger::Linger;
use crate::machine::{Input, Submission};

/// The most that time moves on between two looks at the clock. What takes longer was a stall, in
/// which no client could renew its lease.
const MAX_STEP: Duration = Duration::from_millis(250);

/// How often the clock is looked at while anything is due.
const GLANCE: Duration = Duration::from_millis(100);

/// The most time that is left out of the log, and so is lost with a leader.
const MAX_UNLOGGED: Duration = Duration::from_secs(5);

/// What makes a batch last. After an error, the batch may or may not be applied.
pub(super) trait Log {
    /// What the machine wants at the head of the next batch.
    fn chores(&mut self) -> Vec<Input>;

    /// Returns the machine's time.
    async fn commit(&mut self, now: Time, batch: Vec<Submission>) -> Result<Time, BoxError>;

    /// Answers a batch of nothing but probes, and stores nothing.
    async fn read(&mut self, batch: Vec<Submission>) -> Result<(), BoxError>;
}

/// Goes on from the latest time in the log, and never faster than the monotonic clock.
struct Clock {
    time: Time,
    read_at: Instant,
}

impl Clock {
    fn now(&mut self) -> Time {
        let before = std::mem::replace(&mut self.read_at, Instant::now());
        self.time = self.time.plus((self.read_at - before).min(MAX_STEP));
        self.time
    }
}

/// The input with which a leader begins.
pub(super) fn settings(limits: Limits) -> Input {
    // With the wall clock's microseconds as a floor, fences go on rising even where the latest ones
    // are forgotten: in memory, or after a restore.
    let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
    Input::Settings { limits, fence_floor: micros as u64 }
}

/// Commits the `opening` inputs, and then serves clients through `log` until that fails. `deadline`
/// says when the machine next needs a batch.
pub(super) async fn run(
    mut log: impl Log,
    opening: Vec<Input>,
    mut deadline: watch::Receiver<Time>,
    availability: &watch::Sender<Availability>,
) -> Result<Infallible, BoxError> {
    // Once this is applied, so is all that any earlier leader has committed.
    let began =
        log.commit(Time::default(), opening.into_iter().map(Submission::Input).collect()).await?;
    let (mut logged, open) = (began, Batcher::open(availability));
    let mut clock = Clock { time: began, read_at: Instant::now() };
    let mut alarm = pin!(sleep_until(clock.read_at));
    let (mut linger, mut last_commit) = (Linger::default(), [clock.read_at; 2]);
    loop {
        let due = *deadline.borrow_and_update();
        let wake_at = clock.read_at + due.since(clock.time).min(GLANCE);
        if alarm.is_elapsed() || wake_at < alarm.deadline() {
            alarm.as_mut().reset(wake_at);
        }
        tokio::select! {
            biased;
            () = open.batcher.filled() => {}
            () = &mut alarm, if due != Time::NEVER => {}
            Ok(()) = deadline.changed() => continue,
        }
        if !open.batcher.expected.is_empty() {
            linger.wait(last_commit, open.batcher.expected.until_empty()).await;
        }
        let (mut batch, now, due) = (open.batcher.take(), clock.now(), *deadline.borrow());
        // Even a leader that lasts a second gets most of it into the log, so leases do run out.
        let may_go_unlogged = (now.since(began) / 4).clamp(GLANCE, MAX_UNLOGGED);
        let is_due = due != Time::NEVER && now >= due.min(logged.plus(may_go_unlogged));
        if is_due || batch.iter().any(|submission| !submission.input().only_probes()) {
            batch.splice(..0, log.chores().into_iter().map(Submission::Input));
            logged = log.commit(now, batch).await?;
            last_commit = [clock.read_at, Instant::now()];
        } else if !batch.is_empty() {
            log.read(batch).await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use tokio::time::{sleep, timeout};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// A log whose every commit takes `stall`.
    struct Stub<'a> {
        time: &'a Cell<Time>,
        stall: Duration,
    }

    impl Log for Stub<'_> {
        fn chores(&mut self) -> Vec<Input> {
            Vec::new()
        }

        async fn commit(&mut self, now: Time, _: Vec<Submission>) -> Result<Time, BoxError> {
            sleep(self.stall).await;
            self.time.set(self.time.get().max(now));
            Ok(self.time.get())
        }

        async fn read(&mut self, _: Vec<Submission>) -> Result<(), BoxError> {
            Err("nobody reads".into())
        }
    }

    /// The time in the log after a minute of leaders who each last `term`.
    async fn after_a_minute(term: Duration, stall: Duration) -> Duration {
        let (time, availability) = (Cell::default(), watch::Sender::default());
        let deadline = watch::Sender::new(Time::default().plus(3600 * SECOND));
        for _ in 0..60 / term.as_secs() {
            let leading =
                run(Stub { time: &time, stall }, Vec::new(), deadline.subscribe(), &availability);
            assert!(timeout(term, leading).await.is_err());
        }
        time.get().since(Time::default())
    }

    #[tokio::test(start_paused = true)]
    async fn l5_time_goes_on_however_often_the_leader_changes_and_never_runs_fast() {
        for term in [SECOND, 3 * SECOND, 60 * SECOND] {
            let passed = after_a_minute(term, Duration::ZERO).await;
            assert!((40 * SECOND..=60 * SECOND).contains(&passed), "{passed:?} with {term:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn l4_a_stall_counts_as_a_moment() {
        assert!(after_a_minute(60 * SECOND, 14 * SECOND).await <= 3 * MAX_STEP);
    }
}
