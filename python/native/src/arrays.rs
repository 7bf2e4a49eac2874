//! numpy's arrays as fields.
//!
//! One dimension of `float64` is packed floats. Any other array of numbers is the map
//! `{"$array": 1, "dtype": "<i4", "shape": (2, 3), "data": ..}`, where 1 is the version of this form. Its data is in
//! row order: packed floats for `float64`, and otherwise bytes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::{PyException, PyKeyboardInterrupt};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyMemoryView, PyTuple};
use tuplespace::{Kind, Map, Matcher, Tuple, Value};

use crate::errors::unfit;
use crate::exit::unless_exiting;
use crate::values::Walk;

const MARK: &str = "$array";
const VERSION: i64 = 1;
const FLOAT64: &str = if cfg!(target_endian = "little") { "<f8" } else { ">f8" };

/// Lends a field's memory to numpy, which keeps this alive for as long as it uses that.
#[pyclass(frozen, module = "tuplespace._native")]
struct Memory {
    data: Value,
    dtype: String,
    shape: Vec<usize>,
}

#[pymethods]
impl Memory {
    #[getter]
    fn __array_interface__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (interface, is_read_only) = (PyDict::new(py), true);
        interface.set_item("version", 3)?;
        interface.set_item("typestr", &self.dtype)?;
        interface.set_item("shape", PyTuple::new(py, &self.shape)?)?;
        interface
            .set_item("data", (extent(&self.data).map(|(address, _)| address), is_read_only))?;
        Ok(interface)
    }
}

/// The address and the size of an array's data.
fn extent(data: &Value) -> Option<(usize, usize)> {
    match data {
        Value::Bytes(bytes) => Some((bytes.as_ptr().expose_provenance(), bytes.len())),
        Value::Floats(floats) => {
            Some((floats.as_ptr().expose_provenance(), size_of_val(&**floats)))
        }
        _ => None,
    }
}

/// `None` unless it is a type of plain numbers, in which any bits are valid.
fn item_size(dtype: &str) -> Option<usize> {
    match dtype.strip_prefix(['<', '>', '|'])? {
        "b1" | "i1" | "u1" => Some(1),
        "i2" | "u2" | "f2" => Some(2),
        "i4" | "u4" | "f4" => Some(4),
        "i8" | "u8" | "f8" | "c8" => Some(8),
        "c16" => Some(16),
        _ => None,
    }
}

/// A module that the program has imported.
fn loaded<'py>(py: Python<'py>, name: &str) -> Option<Bound<'py, PyAny>> {
    py.import("sys")
        .ok()?
        .getattr("modules")
        .ok()?
        .get_item(name)
        .ok()
        .filter(|module| !module.is_none())
}

fn class<'py>(py: Python<'py>, module: &str, name: &str) -> Option<Bound<'py, PyAny>> {
    loaded(py, module)?.getattr(name).ok()
}

/// Whether `object` is of that class, which needs no import.
pub fn is_a(object: &Bound<'_, PyAny>, module: &str, name: &str) -> bool {
    class(object.py(), module, name)
        .is_some_and(|class| object.is_instance(&class).unwrap_or(false))
}

/// `None` if it is no array, nor one of numpy's numbers.
pub fn from_python(object: &Bound<'_, PyAny>) -> PyResult<Option<Value>> {
    if is_a(object, "array", "array") && object.getattr("typecode")?.eq("d")? {
        return data_of(object, true).map(Some);
    }
    let is_array = is_a(object, "numpy", "ndarray");
    if !is_array && !is_a(object, "numpy", "generic") {
        return Ok(None);
    }
    let dtype: String = object.getattr("dtype")?.getattr("str")?.extract()?;
    if item_size(&dtype).is_none() || is_a(object, "numpy.ma", "MaskedArray") {
        return Err(unfit(object, "cannot be a field: an array must be of plain numbers"));
    }
    if !is_array {
        return Walk::default().value(&object.call_method0("item")?).map(Some);
    }
    let shape: Vec<i64> = object.getattr("shape")?.extract()?;
    let data = data_of(object, dtype == FLOAT64)?;
    if dtype == FLOAT64 && shape.len() == 1 {
        return Ok(Some(data));
    }
    let shape = Tuple::from_iter(shape);
    let entries =
        [(MARK, VERSION.into()), ("dtype", dtype.into()), ("shape", shape.into()), ("data", data)];
    Ok(Some(Map::from_iter(entries).into()))
}

fn data_of(array: &Bound<'_, PyAny>, is_float64: bool) -> PyResult<Value> {
    if is_float64 && let Ok(floats) = PyBuffer::<f64>::get(array) {
        return Ok(floats.to_vec(array.py())?.into());
    }
    // numpy's own `tobytes` gives up the GIL: see `exit::unless_exiting`.
    let bytes = PyMemoryView::from(array)?.call_method0("tobytes")?.cast_into::<PyBytes>()?;
    if !is_float64 {
        return Ok(bytes.as_bytes().into());
    }
    // One that is empty or not aligned lends no buffer of floats.
    let floats = bytes.as_bytes().as_chunks().0.iter().copied().map(f64::from_ne_bytes);
    Ok(Value::Floats(floats.collect()))
}

/// What matches the arrays of `formal`, if that is a class of arrays.
pub fn matcher(formal: &Bound<'_, PyAny>) -> Option<Matcher> {
    let is = |module, name| class(formal.py(), module, name).is_some_and(|class| class.is(formal));
    if is("array", "array") {
        return Some(Kind::Floats.into());
    }
    let entries: [(_, Matcher); 4] = [
        (MARK, VERSION.into()),
        ("dtype", Kind::Str.into()),
        ("shape", Kind::Tuple.into()),
        ("data", Matcher::one_of([Kind::Bytes, Kind::Floats])),
    ];
    is("numpy", "ndarray").then(|| Matcher::one_of([Kind::Floats.into(), Matcher::map(entries)]))
}

/// It is imported when the first array arrives. That has been taken by then, so this must not fail.
fn numpy(py: Python<'_>) -> Option<&Bound<'_, PyModule>> {
    static NUMPY: OnceLock<Py<PyModule>> = OnceLock::new();
    static IS_MISSING: AtomicBool = AtomicBool::new(false);
    if let Some(numpy) = NUMPY.get() {
        return Some(numpy.bind(py));
    }
    if IS_MISSING.load(Ordering::Relaxed) {
        return None;
    }
    let noted = |error: &PyErr| {
        IS_MISSING.store(error.is_instance_of::<PyException>(py), Ordering::Relaxed);
        if error.is_instance_of::<PyKeyboardInterrupt>(py) {
            // It is raised again once the program has its tuple.
            _ = py.import("_thread").and_then(|thread| thread.call_method0("interrupt_main"));
        }
    };
    let import = || py.import("numpy").inspect_err(noted).ok();
    let numpy = unless_exiting(py, import).flatten()?;
    Some(NUMPY.get_or_init(|| numpy.unbind()).bind(py))
}

fn view(py: Python<'_>, memory: Memory) -> Option<Bound<'_, PyAny>> {
    numpy(py)?.call_method1("asarray", (memory,)).ok()
}

/// Without numpy it is an `array.array`.
pub fn floats_to_python<'py>(py: Python<'py>, floats: &Arc<[f64]>) -> PyResult<Bound<'py, PyAny>> {
    let data = Value::Floats(Arc::clone(floats));
    match view(py, Memory { data, dtype: FLOAT64.into(), shape: vec![floats.len()] }) {
        Some(array) => Ok(array),
        None => py.import("array")?.call_method1("array", ("d", &floats[..])),
    }
}

/// `None` without numpy, and for any map that is not exactly an array's.
pub fn map_to_python<'py>(py: Python<'py>, map: &Map) -> Option<Bound<'py, PyAny>> {
    if map.len() != 4 || map.get(MARK) != Some(&VERSION.into()) {
        return None;
    }
    let (Value::Str(dtype), Value::Tuple(shape), data) =
        (map.get("dtype")?, map.get("shape")?, map.get("data")?)
    else {
        return None;
    };
    let shape: Vec<usize> =
        (0..shape.len()).map(|axis| shape.get(axis).ok()).collect::<Option<_>>()?;
    // Anybody may have put this map, and numpy believes what it is told.
    let size = shape.iter().try_fold(item_size(dtype)?, |size, side| size.checked_mul(*side))?;
    if size != extent(data)?.1 {
        return None;
    }
    view(py, Memory { data: data.clone(), dtype: dtype.to_string(), shape })
}
