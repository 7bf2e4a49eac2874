//! Dijkstra's plain semaphore, for signalling: `V` raises it and `P` lowers it, and nobody owns it.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("signal", name, id, {"initial": n})` | It exists. |
//! | `("signal.token", id)` | One unit of its value. `V` puts one and `P` takes one. |
//!
//! **Invariant.** The number of tokens is `n`, plus the completed `V`s, less the completed `P`s.
//!
//! **A crash** undoes neither: a signal stays sent, or received. To guard a resource, use a
//! [`Semaphore`](super::semaphore::Semaphore), whose permits come back.
//!
//! ```
//! use tuplespace::patterns::signal::Signal;
//! use tuplespace::{Space, Wait};
//!
//! let ready = Signal::open(&Space::new(), "ready", 0).wait()?;
//! let sender = ready.clone();
//! std::thread::spawn(move || sender.v().wait());
//! ready.p().wait()?;
//! # Ok::<(), tuplespace::Error>(())
//! ```

use super::instance::{Instance, count};
use crate::{Map, Result, Space, Step, Text, Timed, tuple};

const TOKEN: &str = "signal.token";

/// A handle on a plain semaphore. Clones reach the same one.
#[derive(Clone, Debug)]
pub struct Signal(Instance);

impl Signal {
    /// Finds the signal of this name, or makes it with the value `initial`.
    ///
    /// # Errors
    /// [`Conflict`](crate::Error::Conflict) if it began with another value, and
    /// [`Invalid`](crate::Error::Invalid) for one above 2²⁰.
    pub async fn open(space: &Space, name: &str, initial: usize) -> Result<Self> {
        let settings = Map::from_iter([("initial", count("the initial value", initial, 0)?)]);
        let tokens = |id: &Text| vec![tuple![TOKEN, id]; initial];
        Instance::open(space, "signal", name, settings, tokens).await.map(Self)
    }

    /// Waits until the value is positive, and lowers it. First come, first served.
    ///
    /// # Errors
    /// [`Timeout`](crate::Error::Timeout) and [`Removed`](crate::Error::Removed).
    ///
    /// # Cancel safety
    /// Dropping it loses no signal.
    pub fn p(&self) -> Timed<'_, ()> {
        Timed::new(&self.0.space, move |deadline| async move {
            self.0.select([self.0.while_open().take(self.0.token(TOKEN))], deadline).await.map(drop)
        })
    }

    /// Lowers the value if it is positive now, and returns whether it was.
    ///
    /// # Errors
    /// [`Removed`](crate::Error::Removed).
    pub async fn try_p(&self) -> Result<bool> {
        Ok(self.p().try_now().await?.is_some())
    }

    /// Raises the value.
    ///
    /// # Errors
    /// [`Removed`](crate::Error::Removed).
    ///
    /// # Cancel safety
    /// If dropped, it may have happened.
    pub async fn v(&self) -> Result<()> {
        self.0.select([self.0.while_open().put(self.0.token(TOKEN))], None).await.map(drop)
    }

    /// Removes all the signal's tuples, and fails whoever waits in [`p`](Self::p).
    ///
    /// # Errors
    /// [`Removed`](crate::Error::Removed) if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub async fn remove(&self) -> Result<()> {
        let remove = Step::new().take(&self.0.header).clear(self.0.token(TOKEN));
        self.0.select([remove], None).await.map(drop)
    }
}
