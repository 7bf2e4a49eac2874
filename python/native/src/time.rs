//! Lengths of time, given as seconds or as a `timedelta`.

use std::time::{Duration, Instant};

use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyDelta};

use crate::errors::{invalid, unfit};

/// A length of time that is not negative.
#[derive(Clone, Copy)]
pub struct Seconds(pub Duration);

/// When a timeout that starts now ends. One that is negative has passed, and `None` never does.
#[derive(Clone, Copy)]
pub struct Deadline(pub Option<Instant>);

fn number(time: &Bound<'_, PyAny>) -> PyResult<f64> {
    let no_time = || unfit(time, "is no time: give seconds or a timedelta");
    let seconds: f64 = if time.is_instance_of::<PyDelta>() {
        time.call_method0(intern!(time.py(), "total_seconds"))?.extract()?
    } else if time.is_instance_of::<PyBool>() {
        return Err(no_time());
    } else {
        time.extract().map_err(|_| no_time())?
    };
    if seconds.is_nan() { Err(invalid("a time cannot be nan")) } else { Ok(seconds) }
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)
}

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(time: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        match number(&time)? {
            seconds if seconds < 0.0 => Err(invalid(format!("a time cannot be {seconds} seconds"))),
            seconds => Ok(Self(duration(seconds))),
        }
    }
}

impl FromPyObject<'_, '_> for Deadline {
    type Error = PyErr;

    fn extract(timeout: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if timeout.is_none() {
            return Ok(Self(None));
        }
        Ok(Self(Instant::now().checked_add(duration(number(&timeout)?))))
    }
}

/// Checks a length of time, and gives it in seconds.
#[pyfunction]
pub fn seconds(time: Seconds) -> f64 {
    time.0.as_secs_f64()
}

/// The seconds in a text such as `10s`, as the `linda` command reads it.
#[pyfunction]
pub fn parse_duration(text: &str) -> PyResult<f64> {
    let parsed = humantime::parse_duration(text);
    parsed.map(|time| time.as_secs_f64()).map_err(|error| invalid(format!("{text:?}: {error}")))
}
