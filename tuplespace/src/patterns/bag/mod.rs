//! A bag of tasks: workers come and go, tasks may add tasks, and each task has exactly one outcome.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("bag", name, id, attempts, state, pending, uncollected)` | The header. `state` is `"opened"`, `"sealed"` or `"doomed"`. |
//! | `("bag.task", id, task)` | A task. A worker holds a claim on it while it runs. |
//! | `("bag.result", id, result)` | A result that nobody has collected yet. |
//! | `("bag.dead", id, task, reason)` | A task that was given up. It has no `reason` if there was no room for one. |
//! | `("bag.out", id, fence)`, leased | An outcome has left the bag, and comes back if its collector is dropped before seeing it. |
//!
//! **Invariant.** `pending` is the number of tasks, and `uncollected` that of results and dead
//! letters, claimed or not. A task ends in one step, which completes its claim, puts its outcome and
//! the tasks that it adds, and updates the header. So all work is done exactly when the bag is sealed
//! and `pending` is 0.
//!
//! **A crash** of a worker ends its claim, and the task goes to the next worker. A task may thus
//! run more than once, but only one run's result and added tasks count. Every tuple inherits the
//! header's lease, so a [leased](Create::leased) bag vanishes with its owner.
//!
//! ```
//! use tuplespace::patterns::bag::Bag;
//! use tuplespace::{Space, Wait};
//!
//! // Sums 1..=100 by splitting the range until the pieces are small.
//! let space = Space::new();
//! let bag: Bag<(i64, i64), i64> = Bag::create(&space, "sum").wait()?;
//! bag.add((1, 100)).wait()?;
//! bag.seal().wait()?;
//!
//! let worker = bag.clone();
//! std::thread::spawn(move || {
//!     worker.work(|(low, high), more| {
//!         if high - low < 10 {
//!             return Ok((low..=high).sum());
//!         }
//!         let middle = (low + high) / 2;
//!         more.extend([(low, middle), (middle + 1, high)]);
//!         Ok(0)
//!     }).wait()
//! });
//!
//! let mut sum = 0;
//! while let Some(outcome) = bag.next_result().wait()? {
//!     sum += outcome?;
//! }
//! assert_eq!(sum, 5050);
//! # Ok::<(), tuplespace::BoxError>(())
//! ```

mod collect;
mod create;
mod task;

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use self::create::Create;
pub use self::task::{DeadLetter, Task};
use crate::{
    Error, IntoValue, Matcher, Put, PutField, Result, Space, Step, Template, Text, Timed, Tuple,
    Value, matched, put, template,
};

const HEADER: &str = "bag";
const TASK: &str = "bag.task";
const RESULT: &str = "bag.result";
const DEAD: &str = "bag.dead";
/// No longer than the other tags, so that a full space can still be collected from.
const OUT: &str = "bag.out";

// All of one length, so that a bag in a full space can still change its state.
const OPEN: &str = "opened";
const SEALED: &str = "sealed";
const DOOMED: &str = "doomed";

/// A handle on a bag of tasks of type `T` with results of type `R`. Clones reach the same bag.
///
/// Both types convert to and from a field; wrap a serde type in [`Serde`](crate::Serde). Methods
/// also have the errors of any operation on a [`Space`].
pub struct Bag<T, R> {
    space: Space,
    name: Text,
    id: Text,
    attempts: u32,
    /// Whether a collector on this handle has set out to end the bag, and not yet said so.
    owes_none: Arc<AtomicBool>,
    types: PhantomData<fn() -> (T, R)>,
}

impl<T, R> Bag<T, R> {
    /// A name for this bag alone. An earlier or later bag of the same name has another.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Says that no more tasks will be [added](Self::add) from outside. Tasks may still add tasks.
    ///
    /// Until then an empty bag is not finished, and its workers wait. Sealing twice does no harm.
    ///
    /// # Errors
    /// Only those of the space. Cancel safe: it happens as a whole or not at all.
    pub async fn seal(&self) -> Result<()> {
        self.space.try_step(self.update(OPEN, SEALED, 0, 0)).await.map(drop)
    }

    /// Waits until the bag is sealed and every task has ended. Cancel safe.
    ///
    /// # Errors
    /// [`Error::Removed`] as for [`next_result`](Self::next_result).
    pub fn done(&self) -> Timed<'_, ()> {
        Timed::new(&self.space, move |deadline| async move {
            let steps = [Step::new().read(self.header(SEALED, 0)), self.doomed(), self.gone()];
            let is_done = self.space.select(steps).deadline(deadline).await?.index() == 0;
            if is_done { Ok(()) } else { Err(self.removed()) }
        })
    }

    /// Discards the bag with its tasks and results, waiting for the tasks that are running to end.
    ///
    /// # Cancel safety
    /// If dropped or timed out part-way, the bag hands out no more tasks. A collector, or a second
    /// call, finishes the removal.
    pub fn remove(&self) -> Timed<'_, ()> {
        Timed::new(&self.space, move |deadline| async move {
            self.space.try_step(self.update(Matcher::any(), DOOMED, 0, 0)).await?;
            let [results, dead, bare_dead] = self.outcomes();
            let kinds = [(self.tasks(), 1, 0), (results, 0, 1), (dead, 0, 1), (bare_dead, 0, 1)];
            let any_left = kinds.iter().map(|(kind, ..)| Step::new().count(kind, 1..));
            let steps =
                Vec::from_iter([self.finish(DOOMED), self.gone()].into_iter().chain(any_left));
            // In rounds, since a worker or collector may yet give some back.
            loop {
                let found = self.space.select(steps.clone()).deadline(deadline).await?;
                let Some(kind) = found.index().checked_sub(2) else { return Ok(()) };
                let (kind, tasks, outcomes) = &kinds[kind];
                let count = self.space.count(kind).await?;
                let less = -(count as i64);
                let discard = self.update(DOOMED, DOOMED, less * tasks, less * outcomes);
                self.space.try_step(discard.count(kind, count..=count).clear(kind)).await?;
            }
        })
    }

    fn header(&self, state: impl Into<Matcher>, pending: impl Into<Matcher>) -> Template {
        template![HEADER, &self.name, &self.id, _, state.into(), pending.into(), _]
    }

    fn emptied(&self, state: &str) -> Template {
        template![HEADER, &self.name, &self.id, _, state, 0, 0]
    }

    /// A step that removes the header once nothing else is left.
    fn finish(&self, state: &str) -> Step {
        // A take could be undone, after somebody else has used the name.
        Step::new().read(self.emptied(state)).clear(self.emptied(state))
    }

    fn doomed(&self) -> Step {
        Step::new().read(self.header(DOOMED, Matcher::any()))
    }

    fn tasks(&self) -> Template {
        template![TASK, &self.id, _]
    }

    fn outcomes(&self) -> [Template; 3] {
        [
            template![RESULT, &self.id, _],
            template![DEAD, &self.id, _, _],
            template![DEAD, &self.id, _],
        ]
    }

    fn gone(&self) -> Step {
        Step::new().absent(self.header(Matcher::any(), Matcher::any()))
    }

    /// A step that moves the header `from` one state `to` another, and adds to its two counts.
    fn update(
        &self,
        from: impl Into<Matcher>,
        to: impl Into<PutField>,
        tasks: i64,
        outcomes: i64,
    ) -> Step {
        let (pending, uncollected) = (matched(0, 5) + tasks, matched(0, 6) + outcomes);
        let header =
            put![HEADER, &self.name, &self.id, self.attempts, to.into(), pending, uncollected];
        Step::new().take(self.header(from, Matcher::any())).put(header.inherit(0))
    }

    /// A step that adds to the two counts, in whatever state.
    fn recount(&self, tasks: i64, outcomes: i64) -> Step {
        self.update(Matcher::any(), matched(0, 4), tasks, outcomes)
    }

    /// A tuple of this bag, for a step whose first match is the header.
    fn member(&self, tag: &str, fields: impl IntoIterator<Item = Value>) -> Put {
        let tuple: Tuple = [tag.into(), Value::from(&self.id)].into_iter().chain(fields).collect();
        Put::from(tuple).inherit(0)
    }

    fn removed(&self) -> Error {
        Error::Removed(format!("bag {:?}", self.name))
    }
}

impl<T: IntoValue, R> Bag<T, R> {
    /// Adds a task.
    ///
    /// # Errors
    /// [`Error::Conflict`] if the bag is sealed, [`Error::Removed`] if it is gone, and
    /// [`Error::Convert`] if the task cannot be a field.
    ///
    /// # Cancel safety
    /// If dropped, the task may have been added.
    pub async fn add(&self, task: T) -> Result<()> {
        self.add_all([task]).await
    }

    /// As [`add`](Self::add), for all of `tasks` at one instant, or none of them.
    ///
    /// # Errors
    /// As for [`add`](Self::add).
    pub async fn add_all(&self, tasks: impl IntoIterator<Item = T>) -> Result<()> {
        let tasks = self.new_tasks(tasks)?;
        let add = self.update(OPEN, OPEN, tasks.len() as i64, 0).put_all(tasks);
        let sealed = Step::new().read(self.header(SEALED, Matcher::any()));
        match self.space.try_select([add, sealed]).await?.map(|outcome| outcome.index()) {
            Some(0) => Ok(()),
            Some(_) => Err(Error::Conflict(format!("bag {:?} is sealed", self.name))),
            None => Err(self.removed()),
        }
    }

    fn new_tasks(&self, tasks: impl IntoIterator<Item = T>) -> Result<Vec<Put>> {
        tasks.into_iter().map(|task| Ok(self.member(TASK, [task.into_value()?]))).collect()
    }
}

impl<T, R> Clone for Bag<T, R> {
    fn clone(&self) -> Self {
        Self {
            space: self.space.clone(),
            name: self.name.clone(),
            id: self.id.clone(),
            owes_none: Arc::clone(&self.owes_none),
            ..*self
        }
    }
}

impl<T, R> fmt::Debug for Bag<T, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bag").field("id", &self.id).finish_non_exhaustive()
    }
}
