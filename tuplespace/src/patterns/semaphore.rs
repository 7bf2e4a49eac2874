//! A counting semaphore: first come, first served, and no permit is ever leaked.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("semaphore", name, id, {"permits": n})` | It exists. |
//! | `("semaphore.permit", id)`, `n` times | A permit. To hold one is to have claimed it. |
//! | `("semaphore.door", id)` | Claimed by the first in line, so that nobody overtakes it. |
//!
//! **Invariant.** There are always exactly `n` permit tuples, each either free or claimed. Nobody
//! ever takes or puts one.
//!
//! **A crash** ends the holder's claims, so its permits, or the door, return exactly once.
//!
//! For a semaphore that one party raises and another lowers, see [`signal`](super::signal).
//!
//! ```
//! use tuplespace::patterns::semaphore::Semaphore;
//! use tuplespace::{Space, Wait};
//!
//! let connections = Semaphore::open(&Space::new(), "connections", 3).wait()?;
//! let two = connections.acquire_many(2).wait()?;
//! assert!(connections.try_acquire_many(2).wait()?.is_none());
//! drop(two);
//! assert_eq!(connections.available().wait()?, 3);
//! # Ok::<(), tuplespace::Error>(())
//! ```

use super::instance::{Instance, count, sole_claim};
use crate::{Claim, Error, Held, Map, Result, Space, Step, Text, Timed, tuple};

const PERMIT: &str = "semaphore.permit";
const DOOR: &str = "semaphore.door";

/// The most permits claimed in one step, which has room for 64 guards.
const BATCH: usize = 60;

/// A handle on a semaphore. Clones reach the same one.
#[derive(Clone, Debug)]
pub struct Semaphore {
    instance: Instance,
    permits: usize,
}

/// One or more permits, which return when this is dropped.
#[derive(Debug)]
#[must_use = "dropping a permit returns it"]
pub struct Permit {
    /// Never empty.
    claims: Vec<Claim>,
}

impl Semaphore {
    /// Finds the semaphore of this name, or makes it with `permits` free permits.
    ///
    /// # Errors
    /// [`Error::Conflict`] if it has another number of permits, and [`Error::Invalid`] unless that
    /// is from 1 to 2²⁰.
    pub async fn open(space: &Space, name: &str, permits: usize) -> Result<Self> {
        let settings = Map::from_iter([("permits", count("permits", permits, 1)?)]);
        let initial =
            |id: &Text| [vec![tuple![PERMIT, id]; permits], vec![tuple![DOOR, id]]].concat();
        Ok(Self {
            instance: Instance::open(space, "semaphore", name, settings, initial).await?,
            permits,
        })
    }

    /// Acquires one permit, as [`acquire_many`](Self::acquire_many) does.
    pub fn acquire(&self) -> Timed<'_, Permit> {
        self.acquire_many(1)
    }

    /// Acquires `count` permits or none. While it waits, everybody who came later waits too.
    ///
    /// # Errors
    /// [`Error::Invalid`] if `count` is zero or more than there are, [`Error::Timeout`] and
    /// [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it loses only the place in line.
    pub fn acquire_many(&self, count: usize) -> Timed<'_, Permit> {
        let Self { instance, permits } = self;
        let claim =
            |step, count| (0..count).fold(step, |step: Step, _| step.claim(instance.token(PERMIT)));
        Timed::new(&instance.space, move |deadline| async move {
            if !(1..=*permits).contains(&count) {
                let semaphore = instance.describe();
                return Err(Error::Invalid(format!(
                    "cannot acquire {count} of the {permits} permits of {semaphore}"
                )));
            }
            if count <= BATCH {
                let outcome = instance.in_turn(DOOR, |step| claim(step, count), deadline).await?;
                return Ok(Permit { claims: outcome.into_claims() });
            }
            // Only whoever has the door gathers permits, so two cannot each get half.
            let at_once = if instance.only_tries(deadline) { count } else { 0 };
            let door =
                Step::new().claim(instance.token(DOOR)).count(instance.token(PERMIT), at_once..);
            let door = sole_claim(instance.select([door], deadline).await?);
            let mut claims = Vec::with_capacity(count);
            while claims.len() < count {
                let batch = claim(Step::new().holding(&door), BATCH.min(count - claims.len()));
                claims.extend(instance.select([batch], deadline).await?.into_claims());
            }
            Ok(Permit { claims })
        })
    }

    /// Acquires one permit if that needs no waiting.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_acquire(&self) -> Result<Option<Permit>> {
        self.try_acquire_many(1).await
    }

    /// Acquires `count` permits if that needs no waiting.
    ///
    /// # Errors
    /// As for [`acquire_many`](Self::acquire_many).
    pub async fn try_acquire_many(&self, count: usize) -> Result<Option<Permit>> {
        self.acquire_many(count).try_now().await
    }

    /// How many permits are free now; none once it is removed.
    ///
    /// # Errors
    /// Only those of the space.
    pub async fn available(&self) -> Result<usize> {
        self.instance.space.count(self.instance.token(PERMIT)).await
    }

    /// Gets in line, waits until every permit is back, and removes all the semaphore's tuples.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub fn remove(&self) -> Timed<'_, ()> {
        let Self { instance, permits } = self;
        Timed::new(&instance.space, move |deadline| async move {
            let (door, permit) = (instance.claim(DOOR, deadline).await?, instance.token(PERMIT));
            let all_back = Step::new().complete(&door).count(&permit, *permits..);
            instance
                .select([all_back.take(&instance.header).clear(permit)], deadline)
                .await
                .map(drop)
        })
    }
}

impl Permit {
    /// How many permits this is.
    pub fn count(&self) -> usize {
        self.claims.len()
    }

    /// A number above that of every permit granted earlier: see [`Claim::fence`].
    pub fn fence(&self) -> u64 {
        self.claims[0].fence()
    }

    /// Waits until the permits can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.claims[0].lost().await
    }

    /// Returns the permits, as dropping does, and tells whether they were still held.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if they were not.
    pub async fn release(self) -> Result<()> {
        for claim in self.claims {
            claim.release().await?;
        }
        Ok(())
    }
}

/// For [`Step::holding`].
impl From<&Permit> for Held {
    fn from(permit: &Permit) -> Self {
        Self::from(&permit.claims[0])
    }
}
