//! A readers-writers lock, with a choice of who goes first.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("rwlock", name, id, {"policy": p})` | It exists. |
//! | `("rwlock.key", id)` | Claimed by the writer. |
//! | `("rwlock.reader", id)`, leased | One for each reader. Under readers first, waiting ones too. |
//! | `("rwlock.writer", id)`, leased | Under writers first, one for each waiting writer. |
//! | `("rwlock.door", id)` | Under arrival order, claimed by the first in line. |
//!
//! **Invariant.** A writer claims the key only while there is no reader tuple. A reader enters only
//! once it has put its tuple and seen the key free. So a writer is never beside anybody.
//!
//! **A crash** ends the party's claims and leases, which is the same as its leaving.
//!
//! ```
//! use tuplespace::patterns::rwlock::RwLock;
//! use tuplespace::{Space, Wait};
//!
//! let index = RwLock::open(&Space::new(), "index").wait()?;
//! let writing = index.write().wait()?;
//! assert!(index.try_read().wait()?.is_none());
//! let _reading = writing.downgrade().wait()?;
//! assert!(index.try_read().wait()?.is_some() && index.try_write().wait()?.is_none());
//! # Ok::<(), tuplespace::Error>(())
//! ```

use std::time::Instant;

use super::instance::{Instance, sole_claim};
use crate::{Claim, Error, Held, Lease, Map, Put, Result, Space, Step, Text, Timed, tuple};

const KEY: &str = "rwlock.key";
const READER: &str = "rwlock.reader";
const WRITER: &str = "rwlock.writer";
const DOOR: &str = "rwlock.door";

/// Who goes first when both readers and writers want the lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Everybody in the order of arrival, with neighbouring readers together. Nobody starves.
    #[default]
    ArrivalOrder,
    /// A writer enters only when no reader holds or wants the lock. Writers can starve.
    ReadersFirst,
    /// A reader enters only when no writer holds or wants the lock. Readers can starve.
    WritersFirst,
}

/// A handle on a readers-writers lock. Clones reach the same one, and it is not re-entrant.
#[derive(Clone, Debug)]
pub struct RwLock {
    instance: Instance,
    policy: Policy,
}

/// Shared access, which ends when this is dropped.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct ReadGuard(Lease);

/// Exclusive access, which ends when this is dropped.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct WriteGuard {
    instance: Instance,
    key: Claim,
}

impl RwLock {
    /// As [`open_with`](Self::open_with), in [arrival order](Policy::ArrivalOrder).
    ///
    /// # Errors
    /// [`Error::Conflict`] if it has another policy.
    pub async fn open(space: &Space, name: &str) -> Result<Self> {
        Self::open_with(space, name, Policy::default()).await
    }

    /// Finds the lock of this name, or makes it.
    ///
    /// # Errors
    /// [`Error::Conflict`] if it has another policy.
    pub async fn open_with(space: &Space, name: &str, policy: Policy) -> Result<Self> {
        let policy_name = match policy {
            Policy::ArrivalOrder => "arrival order",
            Policy::ReadersFirst => "readers first",
            Policy::WritersFirst => "writers first",
        };
        let settings = Map::from_iter([("policy", policy_name)]);
        let initial = |id: &Text| vec![tuple![KEY, id], tuple![DOOR, id]];
        Ok(Self {
            instance: Instance::open(space, "rwlock", name, settings, initial).await?,
            policy,
        })
    }

    /// Waits for shared access.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it loses only the place in line.
    pub fn read(&self) -> Timed<'_, ReadGuard> {
        let Self { instance, policy } = self;
        Timed::new(&instance.space, move |deadline| async move {
            if *policy == Policy::ReadersFirst && !instance.only_tries(deadline) {
                let lease = instance.announce(READER).await?;
                instance
                    .select([Step::new().holding(&lease).read(instance.token(KEY))], deadline)
                    .await?;
                return Ok(ReadGuard(lease));
            }
            let lease = instance.space.lease().await?;
            let me = Put::from(instance.token(READER)).leased(&lease);
            let enter = |step: Step| step.read(instance.token(KEY)).put(me.clone());
            match policy {
                Policy::ArrivalOrder => instance.in_turn(DOOR, enter, deadline).await?,
                _ => {
                    instance
                        .select([enter(Step::new().absent(instance.token(WRITER)))], deadline)
                        .await?
                }
            };
            Ok(ReadGuard(lease))
        })
    }

    /// Waits for exclusive access. Errors and cancel safety are as for [`read`](Self::read).
    pub fn write(&self) -> Timed<'_, WriteGuard> {
        let instance = &self.instance;
        let enter = |step: Step| step.claim(instance.token(KEY)).absent(instance.token(READER));
        Timed::new(&instance.space, move |deadline| async move {
            let _waiting = self.hold_back_readers(deadline).await?;
            let outcome = match self.policy {
                Policy::ArrivalOrder => instance.in_turn(DOOR, enter, deadline).await?,
                _ => instance.select([enter(Step::new())], deadline).await?,
            };
            Ok(WriteGuard { instance: instance.clone(), key: sole_claim(outcome) })
        })
    }

    async fn hold_back_readers(&self, deadline: Option<Instant>) -> Result<Option<Lease>> {
        if self.policy != Policy::WritersFirst || self.instance.only_tries(deadline) {
            return Ok(None);
        }
        self.instance.announce(WRITER).await.map(Some)
    }

    /// Gets shared access if that needs no waiting.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_read(&self) -> Result<Option<ReadGuard>> {
        self.read().try_now().await
    }

    /// Gets exclusive access if that needs no waiting.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_write(&self) -> Result<Option<WriteGuard>> {
        self.write().try_now().await
    }

    /// Waits like a writer, and then removes all the lock's tuples.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub fn remove(&self) -> Timed<'_, ()> {
        let instance = &self.instance;
        Timed::new(&instance.space, move |deadline| async move {
            let _waiting = self.hold_back_readers(deadline).await?;
            let door = instance.claim(DOOR, deadline).await?;
            let alone = Step::new()
                .complete(&door)
                .take(instance.token(KEY))
                .absent(instance.token(READER));
            let remove = alone.take(&instance.header).clear(instance.token(WRITER));
            instance.select([remove], deadline).await.map(drop)
        })
    }
}

impl ReadGuard {
    /// Waits until the access can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.0.lost().await
    }

    /// Releases the lock, as dropping does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::LeaseLost`] if it was not.
    pub async fn unlock(self) -> Result<()> {
        self.0.end().await
    }
}

impl WriteGuard {
    /// Becomes a reader, with no moment at which another writer could get in.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if the lock was lost. After any error it is released.
    ///
    /// # Cancel safety
    /// If dropped, the lock is released.
    pub async fn downgrade(self) -> Result<ReadGuard> {
        let Self { instance, key } = self;
        let lease = instance.space.lease().await?;
        let reader = Put::from(instance.token(READER)).leased(&lease);
        instance
            .space
            .step(Step::new().complete(&key).put(key.tuple().clone()).put(reader))
            .await?;
        Ok(ReadGuard(lease))
    }

    /// A number above that of every earlier writer: see [`Claim::fence`].
    pub fn fence(&self) -> u64 {
        self.key.fence()
    }

    /// Waits until the access can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.key.lost().await
    }

    /// Releases the lock, as dropping does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it was not.
    pub async fn unlock(self) -> Result<()> {
        self.key.release().await
    }
}

/// For [`Step::holding`].
impl From<&ReadGuard> for Held {
    fn from(guard: &ReadGuard) -> Self {
        Self::from(&guard.0)
    }
}

/// For [`Step::holding`].
impl From<&WriteGuard> for Held {
    fn from(guard: &WriteGuard) -> Self {
        Self::from(&guard.key)
    }
}
