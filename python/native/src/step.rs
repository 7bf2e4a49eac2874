//! Steps, and the puts in them.

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use tuplespace::{Put, PutField};

use crate::hold::{Hold, hold_of};
use crate::template::{query_of, template_of};
use crate::time::Seconds;
use crate::values::{Walk, spread};

/// Guards and effects that happen at one instant, or not at all. Run it with `Space.step` or `Space.select`.
///
/// Each method returns a new step. The guards all see the space as it was before.
#[pyclass(frozen, module = "tuplespace")]
pub struct Step(pub tuplespace::Step);

/// A field of a tuple that a step has matched. An int can be added to it or subtracted.
#[pyclass(frozen, module = "tuplespace")]
pub struct Matched(tuplespace::Matched);

/// For `Step.put`: the field `field` of the step's match number `index`. Both count from 0.
#[pyfunction]
pub fn matched(index: usize, field: usize) -> Matched {
    Matched(tuplespace::matched(index, field))
}

#[pymethods]
impl Matched {
    fn __add__(&self, more: i64) -> Self {
        Self(self.0 + more)
    }

    fn __sub__(&self, less: i64) -> Self {
        Self(self.0 - less)
    }
}

pub fn with_options(
    mut put: Put,
    ttl: Option<Seconds>,
    delay: Option<Seconds>,
    lease: Option<&Bound<'_, PyAny>>,
) -> PyResult<Put> {
    if let Some(ttl) = ttl {
        put = put.ttl(ttl.0);
    }
    if let Some(delay) = delay {
        put = put.delay(delay.0);
    }
    match lease {
        Some(lease) => hold_of(lease)?.get().own(put),
        None => Ok(put),
    }
}

impl Step {
    fn and(&self, add: impl FnOnce(tuplespace::Step) -> tuplespace::Step) -> Self {
        Self(add(self.0.clone()))
    }
}

#[pymethods]
impl Step {
    #[new]
    fn new() -> Self {
        Self(tuplespace::Step::new())
    }

    /// Guard: takes a match. Each `take` and `claim` gets a tuple of its own.
    #[pyo3(signature = (*template, least = None, greatest = None))]
    fn take(
        &self,
        template: &Bound<'_, PyTuple>,
        least: Option<usize>,
        greatest: Option<usize>,
    ) -> PyResult<Self> {
        query_of(template, least, greatest).map(|query| self.and(|step| step.take(query)))
    }

    /// Guard: reads a match.
    #[pyo3(signature = (*template, least = None, greatest = None))]
    fn read(
        &self,
        template: &Bound<'_, PyTuple>,
        least: Option<usize>,
        greatest: Option<usize>,
    ) -> PyResult<Self> {
        query_of(template, least, greatest).map(|query| self.and(|step| step.read(query)))
    }

    /// Guard: claims a match, which is then among the outcome's `claims`.
    #[pyo3(signature = (*template, least = None, greatest = None))]
    fn claim(
        &self,
        template: &Bound<'_, PyTuple>,
        least: Option<usize>,
        greatest: Option<usize>,
    ) -> PyResult<Self> {
        query_of(template, least, greatest).map(|query| self.and(|step| step.claim(query)))
    }

    /// Guard: nothing matches. Claimed and delayed tuples match nothing.
    #[pyo3(signature = (*template))]
    fn absent(&self, template: &Bound<'_, PyTuple>) -> PyResult<Self> {
        template_of(template).map(|template| self.and(|step| step.absent(template)))
    }

    /// Guard: the number of matches is within these bounds.
    #[pyo3(signature = (*template, at_least = 0, at_most = None))]
    fn count(
        &self,
        template: &Bound<'_, PyTuple>,
        at_least: usize,
        at_most: Option<usize>,
    ) -> PyResult<Self> {
        let range = at_least..=at_most.unwrap_or(usize::MAX);
        template_of(template).map(|template| self.and(|step| step.count(template, range)))
    }

    /// Guard: completes the claim, so that its tuple is gone for good. If it is lost, the call raises `ClaimLost`.
    fn complete(&self, claim: &Bound<'_, PyAny>) -> PyResult<Self> {
        hold_of(claim)?.get().complete_in(self.0.clone()).map(Self)
    }

    /// Guard: the claim, job, lease or lock is still held. If not, the call raises `ClaimLost` or `LeaseLost`.
    fn holding(&self, held: &Bound<'_, PyAny>) -> PyResult<Self> {
        Hold::held(hold_of(held)?.get()).map(|held| self.and(|step| step.holding(held)))
    }

    /// Effect: puts a tuple, as `Space.out` does. A field may be `matched`.
    #[pyo3(signature = (*fields, ttl = None, delay = None, lease = None))]
    fn put(
        &self,
        fields: &Bound<'_, PyTuple>,
        ttl: Option<Seconds>,
        delay: Option<Seconds>,
        lease: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let fields =
            Walk::default().each(spread(fields), |walk, field| match field.cast::<Matched>() {
                Ok(matched) => Ok(matched.get().0.into()),
                Err(_) => walk.value(&field).map(PutField::from),
            })?;
        with_options(Put::from_iter(fields), ttl, delay, lease)
            .map(|put| self.and(|step| step.put(put)))
    }

    /// Effect: discards every match that no guard takes or claims, before any put.
    #[pyo3(signature = (*template))]
    fn clear(&self, template: &Bound<'_, PyTuple>) -> PyResult<Self> {
        template_of(template).map(|template| self.and(|step| step.clear(template)))
    }

    fn __repr__(&self) -> String {
        format!("{:?}", self.0)
    }
}
