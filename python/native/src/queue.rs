//! The queue of jobs.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use tuplespace::patterns::queue::{self, Job};
use tuplespace::{Error, Space, Tuple, Value};

use crate::call::{Call, nothing};
use crate::hold::{Hold, Holding};
use crate::place::{Place, Reopened};
use crate::space::Handle;
use crate::template::template_of;
use crate::time::{Deadline, Seconds};
use crate::values::{Field, Fields};

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Queue {
    place: Place,
    /// Empty if its jobs are the matches of a template. Those are put as any tuple is.
    name: Arc<str>,
    jobs: Arc<Reopened<queue::Queue<Tuple>>>,
    time_limit: Option<Duration>,
}

/// The attempts, the back-off and the time limit.
type Settings = (u32, Seconds, Option<Seconds>);

impl Queue {
    fn with(
        handle: &Handle,
        name: Arc<str>,
        (attempts, backoff, time_limit): Settings,
        open: impl Fn(&Space) -> tuplespace::Result<queue::Queue<Tuple>> + Clone + Send + Sync + 'static,
    ) -> Self {
        let (place, time_limit) = (handle.place(), time_limit.map(|limit| limit.0));
        let jobs = Reopened::within(&place, async move |space| {
            let jobs = open(&space)?.attempts(attempts).backoff(backoff.0);
            Ok(match time_limit {
                Some(limit) => jobs.time_limit(limit),
                None => jobs,
            })
        });
        Self { place, name, jobs, time_limit }
    }

    fn holder(&self) -> impl FnOnce(Job<Tuple>) -> Hold + use<> {
        let place = Arc::clone(&self.place);
        |job| Hold::new(place, Holding::Job(job))
    }
}

#[pymethods]
impl Queue {
    #[staticmethod]
    fn named(handle: &Handle, name: String, settings: Settings) -> Self {
        Self::with(handle, name.as_str().into(), settings, move |space| {
            Ok(queue::Queue::new(space, &name))
        })
    }

    #[staticmethod]
    fn matching(
        handle: &Handle,
        template: &Bound<'_, PyTuple>,
        settings: Settings,
    ) -> PyResult<Self> {
        let template = template_of(template)?;
        let open = move |space: &Space| queue::Queue::matching(space, template.clone());
        Ok(Self::with(handle, "".into(), settings, open))
    }

    fn add(&self, job: Field, priority: i64, delay: Seconds, unique: Option<String>) -> Call {
        let name = Arc::clone(&self.name);
        self.place.call(async move |space| {
            let jobs = queue::Queue::<Value>::new(&space, &name);
            let add = jobs.add(job.0).priority(priority).delay(delay.0);
            match unique {
                Some(key) => add.unique(&key).await,
                None => add.await,
            }
        })
    }

    fn add_all(&self, jobs: Vec<Field>) -> Call {
        let (name, jobs) =
            (Arc::clone(&self.name), Vec::from_iter(jobs.into_iter().map(|job| job.0)));
        self.place.call(async move |space| {
            queue::Queue::new(&space, &name).add_all(jobs).await.map(nothing)
        })
    }

    fn next_job(&self, deadline: Deadline) -> Call {
        let hold = self.holder();
        self.jobs.call(async move |jobs| jobs.next_job().deadline(deadline.0).await.map(hold))
    }

    fn next_unless_idle(&self) -> Call {
        let hold = self.holder();
        self.jobs.call(async |jobs| Ok(jobs.next_unless_idle().await?.map(hold)))
    }

    /// Makes a job of a claim, for a worker that claims for several queues at once. `None` if it was buried.
    fn admit(&self, claim: &Hold) -> PyResult<Call> {
        let (jobs, hold, time_limit) = (Arc::clone(&self.jobs), self.holder(), self.time_limit);
        claim.consume(async move |holding| {
            let Holding::Claim(claim) = holding else { return Err(Error::ClaimLost) };
            if let Some(limit) = time_limit {
                claim.extend(limit).await?;
            }
            Ok(jobs.get().await?.admit(claim).await?.map(hold))
        })
    }

    fn is_idle(&self) -> Call {
        self.jobs.call(async |jobs| jobs.is_idle().await)
    }

    /// Each one's job and reason.
    fn dead_letters(&self) -> Call {
        self.jobs.call(async |jobs| {
            let letters = jobs.dead_letters().list().await?;
            let parts = |letter: &queue::DeadLetter| {
                (Fields(letter.job().clone()), letter.reason().to_owned())
            };
            Ok(Vec::from_iter(letters.iter().map(parts)))
        })
    }

    fn revive(&self) -> Call {
        self.jobs.call(async |jobs| jobs.dead_letters().revive().await)
    }
}
