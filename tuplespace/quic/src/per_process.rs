//! State that a forked child does not inherit.
//!
//! A child has its parent's memory but none of its threads, which may have held locks in it. It also shares
//! its parent's sockets. So it never touches its parent's values, not even to drop them.

use std::{mem, process};

use once_cell::race::OnceBox;

/// One `T` for each process, made on first use. A child adds its own to the end of a list, under no lock.
#[derive(Debug, Default)]
pub struct PerProcess<T>(OnceBox<Entry<T>>);

#[derive(Debug)]
struct Entry<T> {
    value: Owned<T>,
    child: PerProcess<T>,
}

/// A value that only the process which made it can reach or drop.
#[derive(Debug)]
pub struct Owned<T> {
    process: u32,
    /// `None` only while it is being dropped.
    value: Option<T>,
}

impl<T> PerProcess<T> {
    /// It has no value yet.
    pub const fn new() -> Self {
        Self(OnceBox::new())
    }

    /// This process's value.
    pub fn get(&self) -> &T
    where
        T: Default,
    {
        let new = || Box::new(Entry { value: Owned::new(T::default()), child: Self::new() });
        let Entry { value, child } = self.0.get_or_init(new);
        // Only the last counts, since an ancestor that has ended may have had this process's id.
        value.get().filter(|_| child.0.get().is_none()).unwrap_or_else(|| child.get())
    }
}

impl<T> Owned<T> {
    /// Makes `value` this process's.
    pub fn new(value: T) -> Self {
        Self { process: process::id(), value: Some(value) }
    }

    /// `None` in a forked child.
    pub fn get(&self) -> Option<&T> {
        self.value.as_ref().filter(|_| self.process == process::id())
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if self.get().is_none() {
            mem::forget(self.value.take());
        }
    }
}
