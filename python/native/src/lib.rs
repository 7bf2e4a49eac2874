//! The module `tuplespace._native`, on which the Python package stands.
//!
//! Each operation converts its arguments, and returns a `Call` that has not begun. Python then blocks on
//! that or polls it from a coroutine. A call's future holds no Python object, and its waker needs none. So no thread
//! of the library's ever waits for the GIL, and leases are renewed whatever Python does.

#![allow(missing_debug_implementations, reason = "no Rust program can use this crate")]

mod arrays;
mod call;
mod doorbell;
mod errors;
mod exit;
mod hold;
mod node;
mod patterns;
mod place;
mod queue;
mod regex;
mod scope;
mod space;
mod step;
mod streams;
mod template;
mod time;
mod values;

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

#[pymodule(gil_used = true)]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::{
        call::Call,
        doorbell::{Doorbell, TaskWaker},
        exit::{prepare_exit, set_main_thread},
        hold::Hold,
        node::Node,
        patterns::{Barrier, Channel, Lock, Passage},
        queue::Queue,
        scope::{LockScope, Scope},
        space::Handle,
        step::{Matched, Step, matched},
        streams::{Pages, Watch},
        template::{Matcher, Template, between, one_of},
        time::{parse_duration, seconds},
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        module.add("ANY", Matcher(tuplespace::Matcher::any()))?;
        module.setattr("_exit", crate::exit::Exit)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
