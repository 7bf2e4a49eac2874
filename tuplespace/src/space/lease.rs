//! Leases: tuples that last only as long as their owner.

use tuplespace_core::engine::{self, Command, LeaseId};

use super::{Held, Op, Space, reply};
use crate::{Error, Result};

/// The owner of [leased](crate::Out::leased) tuples. They vanish when it is dropped, also by a panic.
///
/// ```
/// use tuplespace::{Space, Wait, template, tuple};
///
/// let space = Space::new();
/// let lease = space.lease().wait()?;
/// space.out(tuple!["online", "worker-1"]).leased(&lease).wait()?;
/// drop(lease);
/// assert_eq!(space.rdp(template!["online", _]).wait()?, None);
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping a lease ends it"]
pub struct Lease {
    space: Space,
    pub(super) id: LeaseId,
    ended: bool,
}

impl Space {
    /// Opens a [`Lease`].
    pub fn lease(&self) -> Op<'_, Lease> {
        self.op(Command::OpenLease, |space, reply| {
            Ok(Lease { space: space.clone(), id: reply::opened(reply)?, ended: false })
        })
    }
}

impl Lease {
    /// Ends the lease, as dropping it does, and returns once its tuples are gone.
    ///
    /// # Errors
    /// [`Error::LeaseLost`] if it had ended before, with its remote handle's session.
    pub async fn end(mut self) -> Result<()> {
        self.space.op(Command::EndLease(self.id), reply::nothing).await?;
        self.ended = true;
        Ok(())
    }

    /// Waits until the lease can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.space.loss_of(self.into()).await
    }
}

impl From<&Lease> for Held {
    fn from(lease: &Lease) -> Self {
        Self(engine::Held::Lease(lease.id))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.ended {
            self.space.post(Command::EndLease(self.id));
        }
    }
}
