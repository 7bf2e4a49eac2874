//! The worker's side of a bag.

use std::time::Instant;

use super::{Bag, DEAD, OPEN, RESULT, SEALED, TASK};
use crate::patterns::polling::yield_now;
use crate::patterns::queue::attempts::{Attempts, conclude};
use crate::{
    BoxError, Claim, Error, FromValue, IntoValue, Limit, Matcher, Put, Result, Step, Template,
    Timed, Tuple, Value, reason_if_failed, template,
};

/// The right to run one task. If it is dropped, the task goes back with this attempt counted.
#[derive(Debug)]
#[must_use = "dropping a task gives it back"]
pub struct Task<'a, T, R> {
    bag: &'a Bag<T, R>,
    claim: Claim,
}

/// A task that failed on every attempt.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("task {task} was given up: {reason:?}")]
pub struct DeadLetter {
    task: Value,
    reason: String,
}

impl DeadLetter {
    pub(super) fn read(dead: &Tuple) -> Result<Self> {
        let reason = dead.get(3).unwrap_or("there was no room for the reason");
        Ok(Self { task: dead.get(2)?, reason: reason.into() })
    }

    /// The task as it was added.
    ///
    /// # Errors
    /// [`Error::Convert`] if it is no `T`.
    pub fn task<'a, T: FromValue<'a>>(&'a self) -> Result<T> {
        T::from_value(&self.task)
    }

    /// Why the last attempt failed.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

impl<T, R> Bag<T, R>
where
    T: IntoValue + for<'a> FromValue<'a>,
    R: IntoValue,
{
    /// Runs tasks until the bag is done or gone, and returns how many this worker finished.
    ///
    /// `run` gets a task and a list to which it may add tasks. If it fails or panics, or its result
    /// is unfit, the attempt has failed and the worker goes on. It runs on the caller's thread,
    /// which it yields after each task. Where it needs to await or the worker should leave early,
    /// use [`next_task`](Self::next_task).
    ///
    /// # Errors
    /// [`Error::Convert`] if a task is no `T`, which gives it back, and as for [`Task::conclude`].
    ///
    /// # Cancel safety
    /// Dropping it loses nothing.
    pub async fn work(
        &self,
        mut run: impl FnMut(T, &mut Vec<T>) -> Result<R, BoxError>,
    ) -> Result<usize> {
        let mut finished = 0;
        while let Some(task) = self.next_task().await? {
            let (input, mut more) = (task.input()?, Vec::new());
            let outcome = reason_if_failed(|| run(input, &mut more));
            finished += usize::from(task.conclude(outcome, more).await?);
            yield_now().await;
        }
        Ok(finished)
    }

    /// Claims the oldest task, waiting until there is one. `None` once the bag is done or gone.
    ///
    /// # Errors
    /// Only those of the space.
    ///
    /// # Cancel safety
    /// Dropping it loses nothing, and costs no task an attempt.
    pub fn next_task(&self) -> Timed<'_, Option<Task<'_, T, R>>> {
        Timed::new(&self.space, move |deadline| self.next_task_preferring(None, deadline))
    }

    /// As [`next_task`](Self::next_task), but a task that is a tuple and matches `preferred` comes first.
    pub(in crate::patterns) async fn next_task_preferring(
        &self,
        preferred: Option<Template>,
        deadline: Option<Instant>,
    ) -> Result<Option<Task<'_, T, R>>> {
        let preferred = preferred.map(|task| template![TASK, &self.id, task]);
        loop {
            let live = self.header(Matcher::one_of([OPEN, SEALED]), Matcher::any());
            let claim = |tasks| Step::new().claim(tasks).read(&live);
            let ends = [Step::new().read(self.header(SEALED, 0)), self.doomed(), self.gone()];
            let steps = preferred.clone().into_iter().chain([self.tasks()]).map(claim).chain(ends);
            let outcome = self.space.select(steps).deadline(deadline).await?;
            let Some(claim) = outcome.into_claims().pop() else { return Ok(None) };
            let task = Task { bag: self, claim };
            if !Attempts::at_most(self.attempts).are_spent(&task.claim) {
                return Ok(Some(task));
            }
            match task.bury("its worker vanished").await {
                Ok(()) | Err(Error::Removed(_) | Error::ClaimLost) => {}
                Err(other) => return Err(other),
            }
        }
    }
}

impl<T, R> Task<'_, T, R>
where
    T: IntoValue + for<'a> FromValue<'a>,
    R: IntoValue,
{
    /// The task as it was added.
    ///
    /// # Errors
    /// [`Error::Convert`] if it is no `T`.
    pub fn input(&self) -> Result<T> {
        self.claim.tuple().get(2)
    }

    /// Which attempt this is, counted from 1.
    pub fn attempt(&self) -> u32 {
        self.claim.attempt()
    }

    /// Ends the task with its result. If a [transient](Limit::is_transient) limit refuses that, it
    /// keeps the task and waits for room.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if the task has gone to another worker, and [`Error::Removed`] if the
    /// bag is gone. [`Error::Limit`] or [`Error::Convert`] if the result is refused, which
    /// [fails](Self::fail) the attempt.
    ///
    /// # Cancel safety
    /// If dropped, it has either happened as a whole or the task goes back.
    pub async fn finish(self, result: R) -> Result<()> {
        self.finish_and_add(result, []).await
    }

    /// As [`finish`](Self::finish), and adds `more` tasks at the same instant.
    ///
    /// # Errors
    /// As for [`finish`](Self::finish).
    pub async fn finish_and_add(self, result: R, more: impl IntoIterator<Item = T>) -> Result<()> {
        let ended = match (result.into_value(), self.bag.new_tasks(more)) {
            (Ok(result), Ok(more)) => self.end(self.bag.member(RESULT, [result]), more).await,
            (Err(error), _) | (_, Err(error)) => Err(error),
        };
        if let Err(refused @ (Error::Limit(_) | Error::Convert(_))) = &ended {
            self.fail(&refused.to_string()).await?;
        }
        ended
    }

    /// Gives the task back for another attempt, or makes it a dead letter if this was the last.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] and [`Error::Removed`], as for [`finish`](Self::finish).
    ///
    /// # Cancel safety
    /// If dropped, the attempt has still failed, but the reason may be lost.
    pub async fn fail(self, reason: &str) -> Result<()> {
        let attempts = Attempts::at_most(self.bag.attempts);
        if attempts.is_last(&self.claim) {
            self.bury(reason).await
        } else {
            attempts.retry(self.claim).await
        }
    }

    /// [Finishes](Self::finish_and_add) or [fails](Self::fail) the task, as `outcome` has it, and
    /// returns whether a result was put. For a worker's loop, which should outlive a lost attempt.
    ///
    /// # Errors
    /// Only those of the space that concern more than this task, such as [`Error::Closed`],
    /// or [`Limit::SpaceBytes`] if the space is too full for the result, which fails the attempt.
    pub async fn conclude(
        self,
        outcome: Result<R, String>,
        more: impl IntoIterator<Item = T>,
    ) -> Result<bool> {
        let ended = match outcome {
            Ok(result) => self.finish_and_add(result, more).await.map(|()| true),
            Err(reason) => self.fail(&reason).await.map(|()| false),
        };
        match ended {
            // Going on would use up the attempts of every task in the bag.
            Err(Error::Limit(Limit::SpaceBytes)) => ended,
            Err(Error::Limit(_) | Error::Convert(_) | Error::ClaimLost | Error::Removed(_)) => {
                Ok(false)
            }
            other => other,
        }
    }

    async fn bury(self, reason: &str) -> Result<()> {
        let task: Value = self.claim.tuple().get(2)?;
        match self.end(self.bag.member(DEAD, [task.clone(), reason.into()]), Vec::new()).await {
            // Without the reason it is no larger than the task that it replaces, so it fits.
            Err(Error::Limit(_)) => self.end(self.bag.member(DEAD, [task]), Vec::new()).await,
            other => other,
        }
    }

    async fn end(&self, outcome: Put, more: Vec<Put>) -> Result<()> {
        let step = self
            .bag
            .recount(more.len() as i64 - 1, 1)
            .complete(&self.claim)
            .put(outcome)
            .put_all(more);
        if conclude(&self.bag.space, &step).await? { Ok(()) } else { Err(self.bag.removed()) }
    }
}
