//! Templates from Python's types, ranges, sets and regexes.

use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyBytes, PyDict, PyFloat, PyFrozenSet, PyInt, PyList, PyNone, PyRange, PySet, PyString,
    PyTuple, PyType,
};
use tuplespace::{Error, Kind, Query, Value};

use crate::errors::{invalid, raise, unfit};
use crate::values::{Field, Fields, Walk, int, items, spread};
use crate::{arrays, regex};

/// One field of a template: `ANY`, or the result of `between` or `one_of`.
#[pyclass(frozen, str = "{0}", module = "tuplespace")]
pub struct Matcher(pub tuplespace::Matcher);

/// A template that is built once. It stands for all the fields of any operation that takes a template.
///
/// It takes the same fields as they do, and with none it matches every tuple.
#[pyclass(frozen, eq, hash, str = "{0}", module = "tuplespace")]
#[derive(PartialEq, Hash)]
pub struct Template(tuplespace::Template);

#[pymethods]
impl Matcher {
    fn __repr__(&self) -> String {
        format!("<Matcher {}>", self.0)
    }
}

#[pymethods]
impl Template {
    #[new]
    #[pyo3(signature = (*fields))]
    fn new(fields: &Bound<'_, PyTuple>) -> PyResult<Self> {
        template_of(fields).map(Self)
    }

    /// Reads the text form that the `linda` command uses, such as `("job", ?int)`. Raises `Invalid`.
    #[staticmethod]
    fn parse(text: &str) -> PyResult<Self> {
        text.parse().map(Self).map_err(|error| raise(Error::Parse(error)))
    }

    /// Whether the tuple matches.
    fn matches(&self, fields: Fields) -> bool {
        self.0.matches(&fields.0)
    }

    fn __repr__(&self) -> String {
        format!("<Template {}>", self.0)
    }
}

/// Matches what any of the options matches. A set of values, or a union such as `int | None`, does too.
#[pyfunction]
#[pyo3(signature = (*options))]
pub fn one_of(options: &Bound<'_, PyTuple>) -> PyResult<Matcher> {
    choice(&mut Walk::default(), options).map(Matcher)
}

/// Matches the numbers from `low` up to `high`, and `high` itself if `inclusive`. `None` leaves an end open.
///
/// Bounds that are ints match only ints, and floats only floats.
#[pyfunction]
#[pyo3(signature = (low, high, *, inclusive = false))]
pub fn between(low: Field, high: Field, inclusive: bool) -> PyResult<Matcher> {
    use Value::{Float, Int, Null};
    Ok(Matcher(match (low.0, high.0) {
        (Int(low), Null) => (low..).into(),
        (Null, Int(high)) if inclusive => (..=high).into(),
        (Null, Int(high)) => (..high).into(),
        (Int(low), Int(high)) if inclusive => (low..=high).into(),
        (Int(low), Int(high)) => (low..high).into(),
        (Float(low), Null) => (low..).into(),
        (Null, Float(high)) if inclusive => (..=high).into(),
        (Null, Float(high)) => (..high).into(),
        (Float(low), Float(high)) if inclusive => (low..=high).into(),
        (Float(low), Float(high)) => (low..high).into(),
        (low, high) => {
            let cause =
                format!("the bounds must be both ints or both floats, not {low} and {high}");
            return Err(raise(Error::Convert(cause)));
        }
    }))
}

/// The template that a call's arguments make.
pub fn template_of(arguments: &Bound<'_, PyTuple>) -> PyResult<tuplespace::Template> {
    if arguments.is_empty() {
        return Ok(tuplespace::Template::any());
    }
    if let (1, Ok(whole)) = (arguments.len(), arguments.get_item(0)?.cast::<Template>()) {
        return Ok(whole.get().0.clone());
    }
    fields(&mut Walk::default(), spread(arguments))
}

/// As [`template_of`], with the field by which one match is preferred.
pub fn query_of(
    arguments: &Bound<'_, PyTuple>,
    least: Option<usize>,
    greatest: Option<usize>,
) -> PyResult<Query> {
    let template = template_of(arguments)?;
    match (least, greatest) {
        (None, None) => Ok(template.into()),
        (Some(field), None) => Ok(template.least(field)),
        (None, Some(field)) => Ok(template.greatest(field)),
        (Some(_), Some(_)) => Err(invalid("give either least or greatest, not both")),
    }
}

fn fields(walk: &mut Walk, items: Vec<Bound<'_, PyAny>>) -> PyResult<tuplespace::Template> {
    Ok(walk.each(items, |walk, item| matcher(walk, &item))?.into_iter().collect())
}

fn choice(walk: &mut Walk, options: &Bound<'_, PyAny>) -> PyResult<tuplespace::Matcher> {
    let options = options.try_iter()?.collect::<PyResult<_>>()?;
    walk.each(options, |walk, option| matcher(walk, &option)).map(tuplespace::Matcher::one_of)
}

fn matcher(walk: &mut Walk, field: &Bound<'_, PyAny>) -> PyResult<tuplespace::Matcher> {
    if field.is_exact_instance_of::<PyString>() || field.is_exact_instance_of::<PyInt>() {
        walk.value(field).map(Into::into)
    } else if field.is_instance_of::<PyType>() {
        formal(field)
    } else if let Ok(matcher) = field.cast::<Matcher>() {
        Ok(matcher.get().0.clone())
    } else if let Ok(template) = field.cast::<Template>() {
        Ok(template.get().0.clone().into())
    } else if let Some(items) = items(field) {
        fields(walk, items).map(Into::into)
    } else if let Ok(dict) = field.cast::<PyDict>() {
        walk.entries(dict, matcher).map(tuplespace::Matcher::map)
    } else if field.is_instance_of::<PyRange>() {
        range(field)
    } else if field.is_instance_of::<PySet>() || field.is_instance_of::<PyFrozenSet>() {
        choice(walk, field)
    } else if arrays::is_a(field, "re", "Pattern") {
        regex::matcher(field)
    } else if arrays::is_a(field, "types", "UnionType") {
        choice(walk, &field.getattr("__args__")?)
    } else {
        walk.value(field).map(Into::into)
    }
}

fn formal(class: &Bound<'_, PyAny>) -> PyResult<tuplespace::Matcher> {
    let py = class.py();
    let kinds = [
        (py.get_type::<PyInt>(), Kind::Int),
        (py.get_type::<PyString>(), Kind::Str),
        (py.get_type::<PyFloat>(), Kind::Float),
        (py.get_type::<PyBytes>(), Kind::Bytes),
        (py.get_type::<PyBool>(), Kind::Bool),
        (py.get_type::<PyTuple>(), Kind::Tuple),
        (py.get_type::<PyList>(), Kind::Tuple),
        (py.get_type::<PyDict>(), Kind::Map),
        (py.get_type::<PyNone>(), Kind::Null),
    ];
    match kinds.iter().find(|(known, _)| known.is(class)) {
        Some((_, kind)) => Ok((*kind).into()),
        None if py.get_type::<PyAny>().is(class) => Ok(tuplespace::Matcher::any()),
        None => arrays::matcher(class).ok_or_else(|| unfit(class, "is not the type of any field")),
    }
}

fn range(range: &Bound<'_, PyAny>) -> PyResult<tuplespace::Matcher> {
    let part = |name| int(&range.getattr(name)?);
    if part("step")? != 1 {
        return Err(unfit(range, "cannot be in a template: a range there has the step 1"));
    }
    Ok((part("start")?..part("stop")?).into())
}
