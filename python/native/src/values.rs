//! Python's values as fields, and back.

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{
    PyBool, PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple,
};
use tuplespace::{Limit, Map, Text, Tuple, Value};

use crate::arrays;
use crate::errors::{raise, unfit};

/// As the space counts them.
const MAX_NESTING: usize = 64;

/// More than any request can carry.
const MAX_FIELDS: usize = 4 << 20;

/// One field.
pub struct Field(pub Value);

/// A whole tuple. From Python it is a tuple or a list.
pub struct Fields(pub Tuple);

/// Ends the walk over a value that contains itself, or the same parts over and over.
#[derive(Default)]
pub struct Walk {
    depth: usize,
    fields: usize,
}

impl Walk {
    /// Converts each of `items`, one level further down.
    pub fn each<I, T>(
        &mut self,
        items: Vec<I>,
        mut convert: impl FnMut(&mut Self, I) -> PyResult<T>,
    ) -> PyResult<Vec<T>> {
        (self.depth, self.fields) = (self.depth + 1, self.fields + items.len());
        if self.depth > MAX_NESTING {
            return Err(raise(Limit::Nesting.into()));
        }
        if self.fields > MAX_FIELDS {
            return Err(raise(Limit::TupleBytes.into()));
        }
        let converted = items.into_iter().map(|item| convert(self, item)).collect();
        self.depth -= 1;
        converted
    }

    /// As [`each`](Self::each), for the values of a dict.
    pub fn entries<'py, T>(
        &mut self,
        dict: &Bound<'py, PyDict>,
        convert: impl Fn(&mut Self, &Bound<'py, PyAny>) -> PyResult<T>,
    ) -> PyResult<Vec<(Text, T)>> {
        self.each(dict.iter().collect(), |walk, (key, value)| {
            let not_text = |_| unfit(&key, "cannot be a key: only a str can");
            Ok((text(key.cast().map_err(not_text)?)?, convert(walk, &value)?))
        })
    }

    pub fn value(&mut self, object: &Bound<'_, PyAny>) -> PyResult<Value> {
        if let Ok(string) = object.cast::<PyString>() {
            text(string).map(Value::Str)
        } else if let Ok(flag) = object.cast::<PyBool>() {
            Ok(Value::Bool(flag.is_true()))
        } else if object.is_instance_of::<PyInt>() {
            int(object).map(Value::Int)
        } else if object.is_none() {
            Ok(Value::Null)
        } else if let Ok(float) = object.cast::<PyFloat>() {
            Ok(Value::Float(float.value()))
        } else if let Ok(bytes) = object.cast::<PyBytes>() {
            Ok(bytes.as_bytes().into())
        } else if let Some(items) = items(object) {
            self.tuple(items).map(Value::Tuple)
        } else if let Ok(dict) = object.cast::<PyDict>() {
            Ok(Map::from_iter(self.entries(dict, Self::value)?).into())
        } else if let Ok(bytes) = object.cast::<PyByteArray>() {
            Ok(bytes.to_vec().into())
        } else {
            arrays::from_python(object)?.ok_or_else(|| {
                let fit = "None, bool, int, float, str, bytes, tuple, list, dict and arrays";
                unfit(object, &format!("cannot be a field: only {fit} can"))
            })
        }
    }

    fn tuple(&mut self, items: Vec<Bound<'_, PyAny>>) -> PyResult<Tuple> {
        self.each(items, |walk, item| walk.value(&item)).map(Tuple::from)
    }
}

pub fn int(object: &Bound<'_, PyAny>) -> PyResult<i64> {
    object.extract().map_err(|_| unfit(object, "cannot be a field: an int has at most 64 bits"))
}

fn text(string: &Bound<'_, PyString>) -> PyResult<Text> {
    let flaw = "cannot be a field: it has a lone surrogate, so send it as bytes";
    string.to_str().map(Text::from).map_err(|_| unfit(string, flaw))
}

/// Those of a tuple or list.
pub fn items<'py>(object: &Bound<'py, PyAny>) -> Option<Vec<Bound<'py, PyAny>>> {
    match object.cast::<PyTuple>() {
        Ok(tuple) => Some(tuple.iter().collect()),
        Err(_) => object.cast::<PyList>().ok().map(|list| list.iter().collect()),
    }
}

/// The fields among a call's arguments. A lone tuple or list stands for all of them.
pub fn spread<'py>(arguments: &Bound<'py, PyTuple>) -> Vec<Bound<'py, PyAny>> {
    let arguments = Vec::from_iter(arguments);
    match &arguments[..] {
        [lone] => items(lone).unwrap_or(arguments),
        _ => arguments,
    }
}

/// The tuple that a call's arguments make.
pub fn tuple_of(arguments: &Bound<'_, PyTuple>) -> PyResult<Tuple> {
    Walk::default().tuple(spread(arguments))
}

impl FromPyObject<'_, '_> for Field {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Walk::default().value(&object).map(Self)
    }
}

impl FromPyObject<'_, '_> for Fields {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let no_tuple = || unfit(&object, "is not a tuple, such as (\"answer\", 42)");
        Walk::default().tuple(items(&object).ok_or_else(no_tuple)?).map(Self)
    }
}

fn to_python<'py>(py: Python<'py>, value: &Value) -> PyResult<Bound<'py, PyAny>> {
    match value {
        Value::Bool(flag) => flag.into_bound_py_any(py),
        Value::Int(int) => int.into_bound_py_any(py),
        Value::Float(float) => float.into_bound_py_any(py),
        Value::Str(text) => text.as_str().into_bound_py_any(py),
        Value::Bytes(bytes) => Ok(PyBytes::new(py, bytes).into_any()),
        Value::Tuple(tuple) => tuple_to_python(py, tuple).map(Bound::into_any),
        Value::Floats(floats) => arrays::floats_to_python(py, floats),
        Value::Map(map) => {
            if let Some(array) = arrays::map_to_python(py, map) {
                return Ok(array);
            }
            let dict = PyDict::new(py);
            map.iter().try_for_each(|(key, value)| dict.set_item(key, to_python(py, value)?))?;
            Ok(dict.into_any())
        }
        _ => Ok(py.None().into_bound(py)),
    }
}

fn tuple_to_python<'py>(py: Python<'py>, tuple: &Tuple) -> PyResult<Bound<'py, PyTuple>> {
    let fields = tuple.fields().iter().map(|field| to_python(py, field));
    PyTuple::new(py, fields.collect::<PyResult<Vec<_>>>()?)
}

impl<'py> IntoPyObject<'py> for Field {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        to_python(py, &self.0)
    }
}

impl<'py> IntoPyObject<'py> for Fields {
    type Target = PyTuple;
    type Output = Bound<'py, PyTuple>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> PyResult<Self::Output> {
        tuple_to_python(py, &self.0)
    }
}

/// For Python, as a list.
pub fn listed(tuples: impl IntoIterator<Item = Tuple>) -> Vec<Fields> {
    tuples.into_iter().map(Fields).collect()
}
