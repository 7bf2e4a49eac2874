//! What a worker tells its user: each failure, and on a terminal its progress and a summary.

use std::convert::Infallible;
use std::io::{self, IsTerminal};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::unistd::{getpgrp, tcgetpgrp};
use tokio::time::{sleep, timeout};
use tuplespace::patterns::queue::{DeadLetters, Notice};
use tuplespace::{Error, Space, Template, Value};

use crate::client::Client;
use crate::output::{Outcome, brief, counted, progress, quoted, say};

const REFRESH: Duration = Duration::from_millis(250);

pub struct Tally {
    attempts: u32,
    template: Template,
    is_eval: bool,
    /// The flags that lead another command to this space.
    place: String,
    running: AtomicU64,
    done: AtomicU64,
    failed: AtomicU64,
    dead: AtomicU64,
}

/// Counts a job as running until it is dropped.
pub struct Running<'a>(&'a Tally);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Relaxed);
    }
}

impl Tally {
    pub fn new(attempts: u32, template: &Template, is_eval: bool, client: &Client) -> Self {
        let [running, done, failed, dead] = Default::default();
        Self {
            attempts,
            template: template.clone(),
            is_eval,
            place: client.flags(),
            running,
            done,
            failed,
            dead,
        }
    }

    pub fn start(&self) -> Running<'_> {
        self.running.fetch_add(1, Relaxed);
        Running(self)
    }

    pub fn done(&self) {
        self.done.fetch_add(1, Relaxed);
    }

    pub fn stopping(&self) {
        if let (running @ 1.., true) = (self.running.load(Relaxed), io::stderr().is_terminal()) {
            say(format_args!(
                "linda: finishing {}; press Ctrl-C again to kill them",
                counted(running, "job")
            ));
        }
    }

    pub fn note(&self, notice: Notice) {
        match notice {
            Notice::Failed { job, attempt, reason, .. } => {
                self.failed.fetch_add(1, Relaxed);
                let (job, attempts, reason) = (brief(job), self.attempts, Value::from(reason));
                say(format_args!(
                    "linda: attempt {attempt} of {attempts} at {job} failed: {reason}"
                ));
            }
            Notice::Buried { job, attempt, .. } => {
                self.dead.fetch_add(1, Relaxed);
                if attempt < self.attempts {
                    say(format_args!(
                        "linda: {} is a dead letter, since another attempt would not help",
                        brief(job)
                    ));
                }
            }
            Notice::Unburied(job, limit) => {
                say(format_args!(
                    "linda: {} stays, since no dead letter can hold it: {}",
                    brief(job),
                    Error::from(limit)
                ));
            }
            Notice::Stalled(_, limit) => {
                say(format_args!("linda: {}; waiting for room", Error::from(limit)))
            }
            _ => {}
        }
    }

    pub async fn show_during(&self, space: &Space, work: impl Future<Output = Outcome>) -> Outcome {
        if !io::stderr().is_terminal() {
            return work.await;
        }
        let began = Instant::now();
        // In the background it would draw over the prompt.
        let is_in_front = tcgetpgrp(io::stderr()).ok().is_none_or(|group| group == getpgrp());
        let outcome = tokio::select! {
            outcome = work => outcome,
            never = self.show_progress(space), if is_in_front => match never {},
        };
        progress::remove_footer();
        let seconds = began.elapsed().as_secs_f64();
        say(format_args!("linda: {} in {seconds:.1}s", self.totals()));
        self.tell_of_dead_jobs(space).await;
        if self.done.load(Relaxed) + self.failed.load(Relaxed) == 0 {
            say(format_args!(
                "A template needs a field for each of a job's. To see what there is: linda tags{}",
                self.place
            ));
        }
        outcome
    }

    fn totals(&self) -> String {
        let [done, failed, dead] =
            [&self.done, &self.failed, &self.dead].map(|count| count.load(Relaxed));
        format!("{done} done, {dead} dead, {}", counted(failed, "failed attempt"))
    }

    async fn show_progress(&self, space: &Space) -> Infallible {
        loop {
            let began = Instant::now();
            let waiting = match timeout(4 * REFRESH, space.count(&self.template)).await {
                Ok(Ok(count)) => format!("{count} waiting"),
                _ => "no answer from the node".into(),
            };
            progress::set_footer(format!(
                "{}; {} running, {waiting}",
                self.totals(),
                self.running.load(Relaxed)
            ));
            sleep(REFRESH.max(began.elapsed() * 4)).await;
        }
    }

    /// Those of other workers too, since they are the same queue's.
    async fn tell_of_dead_jobs(&self, space: &Space) {
        let (own, place) = (self.dead.load(Relaxed), &self.place);
        if self.is_eval {
            if own > 0 {
                say(format_args!(
                    "To see the failed calls: linda list '(\"eval.failed\", ?, ?, ?)'{place}"
                ));
            }
            return;
        }
        let letters = DeadLetters::of(space, self.template.clone());
        let all = timeout(4 * REFRESH, space.count(letters.template())).await;
        if let count @ 1.. = all.ok().and_then(Result::ok).map_or(own, |count| count as u64) {
            let [letters, jobs] = [letters.template(), &self.template].map(quoted);
            say(format_args!("The queue has {}.", counted(count, "dead job")));
            say(format_args!("  To see why:   linda list {letters}{place}"));
            say(format_args!("  To try again: linda revive {jobs}{place}"));
        }
    }
}
