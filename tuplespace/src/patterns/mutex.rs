//! A lock with a fencing number: first come, first served.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("mutex", name, id, {})` | It exists. |
//! | `("mutex.key", id)` | To hold the lock is to have claimed this. |
//!
//! **Invariant.** There is exactly one key, either free or claimed.
//!
//! **A crash** ends the holder's claim, and the key goes to the longest waiter with a higher
//! [fence](MutexGuard::fence). What the holder left half-done is not undone.
//!
//! ```
//! use tuplespace::patterns::mutex::Mutex;
//! use tuplespace::{Space, Step, Wait, tuple};
//!
//! let space = Space::new();
//! let printer = Mutex::open(&space, "printer").wait()?;
//! let guard = printer.lock().wait()?;
//! assert!(printer.try_lock().wait()?.is_none());
//!
//! // This put happens only if the lock is still ours.
//! space.step(Step::new().holding(&guard).put(tuple!["page", 1])).wait()?;
//! guard.unlock().wait()?;
//! # Ok::<(), tuplespace::Error>(())
//! ```

use super::instance::{Instance, sole_claim};
use crate::{Claim, Error, Held, Map, Result, Space, Step, Template, Text, Timed, tuple};

const KEY: &str = "mutex.key";

/// A handle on a mutex. Clones reach the same one, and it is not re-entrant.
#[derive(Clone, Debug)]
pub struct Mutex {
    instance: Instance,
    key: Template,
}

/// The lock, which is released when this is dropped.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct MutexGuard(Claim);

impl Mutex {
    /// Finds the mutex of this name, or makes it.
    ///
    /// # Errors
    /// Only those of the space.
    pub async fn open(space: &Space, name: &str) -> Result<Self> {
        let key = |id: &Text| vec![tuple![KEY, id]];
        let instance = Instance::open(space, "mutex", name, Map::default(), key).await?;
        Ok(Self { key: instance.token(KEY).into(), instance })
    }

    /// Waits for the lock.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it loses only the place in line.
    pub fn lock(&self) -> Timed<'_, MutexGuard> {
        Timed::new(&self.instance.space, move |deadline| async move {
            let claimed = self.instance.select([Step::new().claim(&self.key)], deadline).await?;
            Ok(MutexGuard(sole_claim(claimed)))
        })
    }

    /// Locks if that needs no waiting.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_lock(&self) -> Result<Option<MutexGuard>> {
        self.lock().try_now().await
    }

    /// Gets in line for the lock, and then removes all the mutex's tuples.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub fn remove(&self) -> Timed<'_, ()> {
        Timed::new(&self.instance.space, move |deadline| async move {
            // Clearing the header is an effect, so a drop cannot undo this and bring back half.
            let remove = Step::new().take(&self.key).clear(&self.instance.header);
            self.instance.select([remove], deadline).await.map(drop)
        })
    }
}

impl MutexGuard {
    /// A number above that of every earlier holder: see [`Claim::fence`].
    pub fn fence(&self) -> u64 {
        self.0.fence()
    }

    /// Waits until the lock can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.0.lost().await
    }

    /// Releases the lock, as dropping does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it was not. The present holder is not affected.
    pub async fn unlock(self) -> Result<()> {
        self.0.release().await
    }
}

/// For [`Step::holding`].
impl From<&MutexGuard> for Held {
    fn from(guard: &MutexGuard) -> Self {
        Self::from(&guard.0)
    }
}
