//! A handle on a space, and its operations. `_space.py` describes them.

use std::collections::BTreeMap;
use std::future::ready;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use tuplespace::patterns::queue::DeadLetter;
use tuplespace::{Claim, Credentials, Error, Outcome, Put, Query, Report, Result, Space, Template};
use tuplespace_quic::{addresses, need_credentials};

use crate::call::{Call, nothing};
use crate::errors::raise;
use crate::exit::close_at_exit;
use crate::hold::{Hold, Holding};
use crate::place::{Place, Reopened};
use crate::step::{Step, with_options};
use crate::streams::{Pages, Watch};
use crate::template::{query_of, template_of};
use crate::time::{Deadline, Seconds};
use crate::values::{Fields, listed, tuple_of};

#[pyclass(frozen, module = "tuplespace._native")]
pub struct Handle(Place);

/// A template's fields, and the fields by which a match is least or greatest.
struct Wanted(Query);

impl<'py> FromPyObject<'_, 'py> for Wanted {
    type Error = PyErr;

    fn extract(wanted: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (template, least, greatest): (Bound<'py, PyTuple>, _, _) = wanted.extract()?;
        query_of(&template, least, greatest).map(Self)
    }
}

#[derive(IntoPyObject)]
struct Summary {
    tags: BTreeMap<Option<String>, usize>,
    waiters: Vec<String>,
    claims: Vec<Fields>,
    delayed: usize,
    leases: usize,
    watches: usize,
    bytes: u64,
}

impl From<Report> for Summary {
    fn from(Report { tags, waiters, claims, delayed, leases, watches, bytes, .. }: Report) -> Self {
        let waiters = waiters.into_iter().map(|waiter| waiter.description).collect();
        let claims = listed(claims.into_iter().map(|claim| claim.tuple));
        Self { tags, waiters, claims, delayed, leases, watches, bytes }
    }
}

fn hold(place: &Place, claim: Claim) -> Hold {
    Hold::new(Arc::clone(place), Holding::Claim(claim))
}

/// Its index, tuples and claims.
fn parts(place: &Place, outcome: Outcome) -> (usize, Vec<Fields>, Vec<Hold>) {
    let (index, tuples) = (outcome.index(), listed(outcome.tuples().to_vec()));
    (index, tuples, outcome.into_claims().into_iter().map(|claim| hold(place, claim)).collect())
}

/// Whether a match is delayed, visible, claimed or resting.
async fn exists(space: &Space, template: &Template) -> Result<bool> {
    let mut from = 0;
    while space.count_unfinished(template, 1).await? == 0 {
        let (delayed, next) = space.read_delayed(template, from, 1).await?;
        if !delayed.is_empty() {
            break;
        }
        if next == 0 {
            // Its delay may have ended between the two looks.
            return Ok(space.count_unfinished(template, 1).await? > 0);
        }
        from = next;
    }
    Ok(true)
}

impl Handle {
    pub fn place(&self) -> Place {
        Arc::clone(&self.0)
    }

    /// One that has not been opened in this process gets a space of its own to close.
    fn to_close(&self) -> Space {
        self.0.here().get_or_init(Space::new).clone()
    }
}

#[pymethods]
impl Handle {
    /// A new space in this process.
    #[staticmethod]
    fn local() -> Self {
        let forked = "a Space() is one process's own: to share one, use serve() and connect()";
        let place = Reopened::new(move || ready(Err(Error::Denied(forked.into()))));
        place.here().get_or_init(Space::new);
        Self(place)
    }

    /// It connects on first use.
    #[staticmethod]
    fn remote(
        nodes: &str,
        space: &str,
        creds: Option<PathBuf>,
        lease: Seconds,
        timeout: Seconds,
        label: Option<String>,
    ) -> PyResult<Self> {
        let mut connect = Space::connect(nodes).space(space).lease(lease.0).timeout(timeout.0);
        if need_credentials(&addresses(nodes).map_err(raise)?)
            && let Some(path) = creds
        {
            connect = connect.credentials(Credentials::from_file(path).map_err(raise)?);
        }
        let place = Reopened::new(move || {
            let (connect, label) = (connect.clone(), label.clone());
            async move {
                let space = connect.await?;
                Ok(label.map_or(space.clone(), |label| space.labelled(&label)))
            }
        });
        close_at_exit(&place);
        Ok(Self(place))
    }

    /// The addresses in a form that holds in any folder.
    #[staticmethod]
    fn complete_addresses(nodes: &str) -> PyResult<String> {
        Ok(addresses(nodes).map_err(raise)?.join(","))
    }

    fn open(&self) -> Call {
        self.0.call(async |space| Ok(nothing(space)))
    }

    fn close(&self, py: Python<'_>) {
        let space = self.to_close();
        py.detach(|| space.close());
    }

    fn shutdown(&self) -> Call {
        let space = self.to_close();
        Call::new(async move {
            space.shutdown().await;
            Ok(nothing(()))
        })
    }

    fn out(
        &self,
        fields: &Bound<'_, PyTuple>,
        ttl: Option<Seconds>,
        delay: Option<Seconds>,
        lease: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Call> {
        let tuple = tuple_of(fields)?;
        if ttl.is_some() || delay.is_some() || lease.is_some() {
            return self.out_all(vec![Fields(tuple)], ttl, delay, lease);
        }
        Ok(self.0.call(async |space| space.out(tuple).await.map(nothing)))
    }

    fn out_all(
        &self,
        tuples: Vec<Fields>,
        ttl: Option<Seconds>,
        delay: Option<Seconds>,
        lease: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Call> {
        let puts = tuples.into_iter().map(|tuple| with_options(tuple.0.into(), ttl, delay, lease));
        let step = tuplespace::Step::new().put_all(puts.collect::<PyResult<Vec<Put>>>()?);
        Ok(self.0.call(async |space| space.try_step(step).await.map(nothing)))
    }

    fn out_each(
        &self,
        tuples: Vec<Fields>,
        ttl: Option<Seconds>,
        delay: Option<Seconds>,
    ) -> PyResult<Call> {
        let puts = tuples.into_iter().map(|tuple| with_options(tuple.0.into(), ttl, delay, None));
        let puts = puts.collect::<PyResult<Vec<Put>>>()?;
        Ok(self.0.call(async |space| space.out_each(puts).await.map(nothing)))
    }

    fn partitions(&self) -> Call {
        self.0.call(async |space| Ok(space.partitions()))
    }

    /// As `out_each`, but it refuses a job that could never be given up, and so would never end.
    fn out_jobs(&self, jobs: Vec<Fields>, delay: Option<Seconds>) -> Call {
        let (jobs, delay) =
            (Vec::from_iter(jobs.into_iter().map(|job| job.0)), delay.map(|delay| delay.0));
        self.0.call(async move |space| {
            jobs.iter().try_for_each(|job| DeadLetter::check_fit(&space, job))?;
            let jobs = jobs.into_iter().map(|job| Put::from(job).delay(delay.unwrap_or_default()));
            space.out_each(jobs).await.map(nothing)
        })
    }

    fn put_unique(
        &self,
        key: String,
        fields: &Bound<'_, PyTuple>,
        ttl: Option<Seconds>,
        delay: Option<Seconds>,
    ) -> PyResult<Call> {
        let put = with_options(tuple_of(fields)?.into(), ttl, delay, None)?;
        Ok(self.0.call(async move |space| space.put_unique(&key, put).await))
    }

    /// Puts an eval's result, or reports its failure.
    fn end_eval(&self, py: Python<'_>, result: Fields, failure: Option<String>) -> PyResult<()> {
        let result = failure.map_or(Ok(result.0), Err);
        let space = self.0.here().get().ok_or_else(|| raise(Error::Closed))?;
        py.detach(|| space.end_eval(result, None));
        Ok(())
    }

    fn take(&self, wanted: Wanted, deadline: Deadline) -> Call {
        self.0.call(async move |space| space.in_(wanted.0).deadline(deadline.0).await.map(Fields))
    }

    fn read(&self, wanted: Wanted, deadline: Deadline) -> Call {
        self.0.call(async move |space| space.rd(wanted.0).deadline(deadline.0).await.map(Fields))
    }

    fn try_take(&self, wanted: Wanted) -> Call {
        self.0.call(async |space| Ok(space.inp(wanted.0).await?.map(Fields)))
    }

    fn try_read(&self, wanted: Wanted) -> Call {
        self.0.call(async |space| Ok(space.rdp(wanted.0).await?.map(Fields)))
    }

    fn claim(&self, wanted: Wanted, deadline: Deadline, hold_for: Option<Seconds>) -> Call {
        let place = self.place();
        self.0.call(async move |space| {
            let claim = match hold_for {
                Some(time) => space.claim_for(wanted.0, time.0),
                None => space.claim(wanted.0),
            };
            Ok(hold(&place, claim.deadline(deadline.0).await?))
        })
    }

    fn try_claim(&self, wanted: Wanted) -> Call {
        let place = self.place();
        self.0.call(async move |space| {
            Ok(space.try_claim(wanted.0).await?.map(|claim| hold(&place, claim)))
        })
    }

    fn lease(&self) -> Call {
        let place = self.place();
        self.0.call(async |space| Ok(Hold::new(place, Holding::Lease(space.lease().await?))))
    }

    fn select(&self, steps: Vec<Bound<'_, Step>>, deadline: Deadline) -> Call {
        let (place, steps) =
            (self.place(), Vec::from_iter(steps.iter().map(|step| step.get().0.clone())));
        self.0.call(async move |space| {
            Ok(parts(&place, space.select(steps).deadline(deadline.0).await?))
        })
    }

    fn try_select(&self, steps: Vec<Bound<'_, Step>>) -> Call {
        let (place, steps) =
            (self.place(), Vec::from_iter(steps.iter().map(|step| step.get().0.clone())));
        self.0.call(async move |space| {
            Ok(space.try_select(steps).await?.map(|fired| parts(&place, fired)))
        })
    }

    fn fetch_add(
        &self,
        template: &Bound<'_, PyTuple>,
        delta: i64,
        deadline: Deadline,
    ) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self
            .0
            .call(async move |space| space.fetch_add(template, delta).deadline(deadline.0).await))
    }

    fn take_up_to(&self, wanted: Wanted, limit: usize) -> Call {
        self.0.call(async move |space| space.take_up_to(wanted.0, limit).await.map(listed))
    }

    fn read_all(&self, template: &Bound<'_, PyTuple>) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self.0.call(async |space| space.read_all(template).await.map(listed)))
    }

    fn count(&self, template: &Bound<'_, PyTuple>) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self.0.call(async |space| space.count(template).await))
    }

    fn exists(&self, template: &Bound<'_, PyTuple>) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self.0.call(async move |space| exists(&space, &template).await))
    }

    fn pages(&self, template: &Bound<'_, PyTuple>, size: usize) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self.0.call(async move |space| Ok(Pages::new(space.pages(template, size)))))
    }

    fn watch(&self, template: &Bound<'_, PyTuple>) -> PyResult<Call> {
        let template = template_of(template)?;
        Ok(self.0.call(async |space| space.watch(template).await.map(Watch::new)))
    }

    fn inspect(&self) -> Call {
        self.0.call(async |space| space.inspect().await.map(Summary::from))
    }
}
