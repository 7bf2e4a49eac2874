//! The primitives that the hand-off between threads is made of. The crate's unit tests swap them
//! for shuttle's, so that the model checker runs the very code that ships.

#[cfg(not(test))]
pub(super) use std::{
    sync::atomic::{AtomicBool, AtomicU64},
    sync::{Condvar, Mutex, MutexGuard},
    thread,
};

#[cfg(test)]
pub(super) use shuttle::{
    sync::atomic::{AtomicBool, AtomicU64},
    sync::{Condvar, Mutex, MutexGuard},
    thread,
};

#[cfg(test)]
pub(super) use super::races::now;

#[cfg(not(test))]
pub(super) fn now() -> std::time::Instant {
    std::time::Instant::now()
}

/// No caller's code runs under these locks, so poison says nothing about the data.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Lets shuttle switch threads before a lock that it cannot see.
#[inline]
pub(super) fn switch_point() {
    #[cfg(test)]
    thread::sleep(std::time::Duration::ZERO);
}
