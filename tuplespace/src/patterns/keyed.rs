//! A lock for each of any number of keys, with a fencing number. A key that is not locked has no tuple.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("keyed.held", name, key)`, leased | The key is locked. |
//! | `("keyed.fence", name, key)`, leased | Its holder claims this once, for the claim's fence. |
//!
//! **Invariant.** The two are put in the step that finds no `"keyed.held"` of that key. The holder
//! draws its fence while its lease lasts, so each holder's is above the last one's.
//!
//! **A crash** ends the lease, and the key goes to the longest waiter.
//!
//! ```
//! use tuplespace::patterns::keyed::KeyedLock;
//! use tuplespace::{Space, Wait};
//!
//! let space = Space::new();
//! let orders = KeyedLock::new(&space, "orders");
//! let (first, second) = (orders.lock(1).wait()?, orders.lock(2).wait()?);
//! assert!(orders.lock(1).try_now().wait()?.is_none());
//! drop((first, second));
//! assert!(space.inspect().wait()?.is_empty());
//! # Ok::<(), tuplespace::Error>(())
//! ```

use super::instance::sole_claim;
use crate::{Error, Held, IntoValue, Lease, Put, Result, Space, Step, Text, Timed, tuple};

/// A handle on a family of locks. Those of one name are the same, and none is re-entrant.
#[derive(Clone, Debug)]
pub struct KeyedLock {
    space: Space,
    name: Text,
}

/// The lock on one key, which is released when this is dropped.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct KeyedGuard {
    lease: Lease,
    fence: u64,
}

impl KeyedLock {
    /// The family of this name. It needs no opening or removal.
    pub fn new(space: &Space, name: &str) -> Self {
        Self { space: space.clone(), name: name.into() }
    }

    /// Waits for the lock on `key`: first come, first served.
    ///
    /// # Errors
    /// [`Error::Timeout`], [`Error::Convert`] if the key cannot be a field, and those of the space.
    ///
    /// # Cancel safety
    /// Dropping it loses only the place in line.
    pub fn lock(&self, key: impl IntoValue) -> Timed<'_, KeyedGuard> {
        let (Self { space, name }, key) = (self, key.into_value());
        Timed::new(space, move |deadline| async move {
            space.check_unpartitioned("a keyed lock")?;
            let (key, lease) = (key?, space.lease().await?);
            let [held, fence] = ["keyed.held", "keyed.fence"].map(|tag| tuple![tag, name, &key]);
            let mine = [held.clone(), fence.clone()].map(|tuple| Put::from(tuple).leased(&lease));
            space.step(Step::new().absent(held).put_all(mine)).deadline(deadline).await?;
            let drawn = space.try_step(Step::new().holding(&lease).claim(fence)).await?;
            let fence = drawn
                .map(sole_claim)
                .ok_or_else(|| Error::Removed(format!("keyed lock {name:?}")))?
                .fence();
            Ok(KeyedGuard { lease, fence })
        })
    }
}

impl KeyedGuard {
    /// A number above that of every earlier holder: see [`Claim::fence`](crate::Claim::fence).
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// Waits until the lock can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.lease.lost().await
    }

    /// Releases the lock, as dropping does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::LeaseLost`] if it was not. The present holder is not affected.
    pub async fn unlock(self) -> Result<()> {
        self.lease.end().await
    }
}

/// For [`Step::holding`].
impl From<&KeyedGuard> for Held {
    fn from(guard: &KeyedGuard) -> Self {
        Self::from(&guard.lease)
    }
}
