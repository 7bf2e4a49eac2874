//! The locks that `linda lock` and the Python package take by name. They are no part of the API.

use std::time::Instant;

use super::mutex::{Mutex, MutexGuard};
use super::rwlock::{ReadGuard, RwLock, WriteGuard};
use super::semaphore::{Permit, Semaphore};
use crate::{Error, Held, Result, Space};

/// How a lock is to be held.
#[derive(Clone, Copy, Debug)]
pub enum Mode {
    /// By one at a time.
    Exclusive,
    /// Beside others who share it.
    Shared,
    /// By so many at a time.
    Permits(usize),
}

/// A lock that is held.
#[derive(Debug)]
pub enum Guard {
    /// The mutex shuts out programs that use one, and the write lock those who share.
    Exclusive(MutexGuard, WriteGuard),
    /// The read lock of that name.
    Shared(ReadGuard),
    /// One permit of the semaphore of that name.
    Permit(Permit),
}

impl Guard {
    /// Waits for the lock, which is made on first use. Cancel safe.
    ///
    /// # Errors
    /// Those of opening and taking the patterns that it is made of.
    pub async fn acquire(
        space: &Space,
        name: &str,
        mode: Mode,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        if let Mode::Permits(permits) = mode {
            let semaphore = Semaphore::open(space, name, permits).await?;
            return semaphore.acquire().deadline(deadline).await.map(Self::Permit);
        }
        let lock = RwLock::open(space, name).await?;
        if let Mode::Shared = mode {
            return lock.read().deadline(deadline).await.map(Self::Shared);
        }
        let mutex = Mutex::open(space, name).await?.lock().deadline(deadline).await?;
        Ok(Self::Exclusive(mutex, lock.write().deadline(deadline).await?))
    }

    /// Those who share have none.
    pub fn fence(&self) -> Option<u64> {
        match self {
            Self::Exclusive(_, guard) => Some(guard.fence()),
            Self::Shared(_) => None,
            Self::Permit(permit) => Some(permit.fence()),
        }
    }

    /// Waits until the lock can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        match self {
            Self::Exclusive(_, guard) => guard.lost().await,
            Self::Shared(guard) => guard.lost().await,
            Self::Permit(permit) => permit.lost().await,
        }
    }

    /// Releases the lock, as dropping does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] or [`Error::LeaseLost`] if it was not.
    pub async fn unlock(self) -> Result<()> {
        match self {
            Self::Exclusive(mutex, guard) => {
                // A drop goes out ahead of the next call, so both share a round trip.
                drop(mutex);
                guard.unlock().await
            }
            Self::Shared(guard) => guard.unlock().await,
            Self::Permit(permit) => permit.release().await,
        }
    }
}

impl From<&Guard> for Held {
    fn from(guard: &Guard) -> Self {
        match guard {
            Guard::Exclusive(_, guard) => guard.into(),
            Guard::Shared(guard) => guard.into(),
            Guard::Permit(permit) => permit.into(),
        }
    }
}
