//! Dijkstra's plain semaphore, for signalling: `V` raises it and `P` lowers it, and nobody owns it.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("signal", name, id, {"initial": n})` | It exists. |
//! | `("signal.token", id)` | One unit of its value. `V` puts one and `P` takes one. |
//! | `("signal.waiter", id)`, leased | A `P` under way, which would give its token back if dropped. |
//! | `("signal.closing", id)` | Removal has begun, and waits for those to end. |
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
use crate::{Error, Map, Result, Space, Step, Text, Timed, tuple};

const TOKEN: &str = "signal.token";
const WAITER: &str = "signal.waiter";
const CLOSING: &str = "signal.closing";

/// A handle on a plain semaphore. Clones reach the same one.
#[derive(Clone, Debug)]
pub struct Signal(Instance);

impl Signal {
    /// Finds the signal of this name, or makes it with the value `initial`.
    ///
    /// # Errors
    /// [`Error::Conflict`] if it began with another value, and
    /// [`Error::Invalid`] for one above 2²⁰.
    pub async fn open(space: &Space, name: &str, initial: usize) -> Result<Self> {
        let settings = Map::from_iter([("initial", count("the initial value", initial, 0)?)]);
        let tokens = |id: &Text| vec![tuple![TOKEN, id]; initial];
        Instance::open(space, "signal", name, settings, tokens).await.map(Self)
    }

    /// Waits until the value is positive, and lowers it. First come, first served.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it loses no signal.
    pub fn p(&self) -> Timed<'_, ()> {
        let Self(signal) = self;
        Timed::new(&signal.space, move |deadline| async move {
            let _under_way = signal.announce(WAITER).await?;
            let steps =
                [Step::new().read(signal.token(CLOSING)), Step::new().take(signal.token(TOKEN))];
            match signal.select(steps, deadline).await?.index() {
                0 => Err(Error::Removed(signal.describe())),
                _ => Ok(()),
            }
        })
    }

    /// Lowers the value if it is positive now, and returns whether it was.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_p(&self) -> Result<bool> {
        Ok(self.p().try_now().await?.is_some())
    }

    /// Raises the value.
    ///
    /// # Errors
    /// [`Error::Removed`].
    ///
    /// # Cancel safety
    /// If dropped, it may have happened.
    pub async fn v(&self) -> Result<()> {
        self.0.select([self.0.while_open().put(self.0.token(TOKEN))], None).await.map(drop)
    }

    /// Fails whoever waits in [`p`](Self::p), and once they have left, removes all the tuples.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// If dropped or timed out, every `p` fails from then on. Call it again to finish.
    pub fn remove(&self) -> Timed<'_, ()> {
        let Self(signal) = self;
        Timed::new(&signal.space, move |deadline| async move {
            let closing = signal.token(CLOSING);
            signal.select([signal.while_open().clear(&closing).put(closing.clone())], None).await?;
            let all_left = Step::new().absent(signal.token(WAITER)).take(&signal.header);
            signal
                .select([all_left.clear(closing).clear(signal.token(TOKEN))], deadline)
                .await
                .map(drop)
        })
    }
}
