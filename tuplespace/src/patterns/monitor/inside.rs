//! What a party can do inside a monitor.

use super::Monitor;
use super::line::Section;
use crate::{Claim, Error, Held, Result, Step, Timed};

/// Being inside a monitor. Dropping it leaves.
///
/// A method that consumes it gives it back once the party is inside again. If that fails, times out
/// or is dropped, the party is outside. Every method fails with [`Error::ClaimLost`] if the party
/// is no longer inside, as after losing its lease.
#[derive(Debug)]
#[must_use = "dropping it leaves the monitor"]
pub struct Inside {
    pub(super) monitor: Monitor,
    pub(super) key: Claim,
}

impl Inside {
    /// As [`wait_ranked`](Self::wait_ranked), with rank 0.
    pub fn wait_on(self, condition: &str) -> Timed<'static, Self> {
        self.wait_ranked(condition, 0)
    }

    /// Leaves, waits for a signal on `condition`, and comes back inside. A signal goes to the waiter
    /// of least `rank`, and to the longest waiter on a tie.
    ///
    /// After a plain [`signal`](Self::signal) others may have been inside first, so test again what
    /// you waited for. After the other kinds nobody has.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// If it is dropped or times out, a signal that it had been sent goes to the next waiter.
    pub fn wait_ranked(self, condition: &str, rank: i64) -> Timed<'static, Self> {
        let (Self { monitor, key }, condition) = (self, condition.to_owned());
        Timed::new(&monitor.0.space.clone(), move |deadline| async move {
            monitor.admit(monitor.sleep(key, &condition, rank, deadline).await?, deadline).await
        })
    }

    /// Whether nobody waits on `condition`. Cancel safe.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    pub async fn is_empty(&self, condition: &str) -> Result<bool> {
        let nobody = Step::new().holding(self).absent(self.monitor.waiters(condition));
        Ok(self.monitor.0.space.try_step(nobody).await?.is_some())
    }

    /// Signal and continue: sends the first waiter on `condition` to the back of the line, and
    /// returns whether there was one. A signal that finds nobody is not remembered.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    ///
    /// # Cancel safety
    /// If dropped, it may have happened. So too for the other signals.
    pub async fn signal(&self, condition: &str) -> Result<bool> {
        self.monitor.wake(&self.key, condition, Section::Back).await
    }

    /// [Signals](Self::signal) every waiter on `condition`, one by one, and returns how many.
    ///
    /// # Errors
    /// [`Error::ClaimLost`]. After that, a crash or a drop, only the first few may have been signalled.
    pub async fn signal_all(&self, condition: &str) -> Result<usize> {
        let mut woken = 0;
        while self.signal(condition).await? {
            woken += 1;
        }
        Ok(woken)
    }

    /// Lets the first waiter on `condition` in next, and enters anew from the back of the line.
    /// With no waiter it stays inside.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`], though the signal has been sent.
    pub fn signal_and_wait(self, condition: &str) -> Timed<'static, Self> {
        self.make_way(condition, Section::Back)
    }

    /// As [`signal_and_wait`](Self::signal_and_wait), but comes back before all who want to enter.
    pub fn signal_and_urgent_wait(self, condition: &str) -> Timed<'static, Self> {
        self.make_way(condition, Section::Urgent)
    }

    /// Lets the first waiter on `condition` in next, leaves, and returns whether there was one.
    ///
    /// # Errors
    /// [`Error::ClaimLost`].
    pub async fn signal_and_exit(self, condition: &str) -> Result<bool> {
        self.monitor.wake(&self.key, condition, Section::Front).await
    }

    fn make_way(self, condition: &str, to: Section) -> Timed<'static, Self> {
        let (Self { monitor, key }, condition) = (self, condition.to_owned());
        Timed::new(&monitor.0.space.clone(), move |deadline| async move {
            if !monitor.wake(&key, &condition, Section::Front).await? {
                return Ok(Self { monitor, key });
            }
            let place = monitor.line_up(to).await?;
            drop(key);
            monitor.admit(place, deadline).await
        })
    }

    /// A number above that of everybody who was inside earlier: see [`Claim::fence`].
    pub fn fence(&self) -> u64 {
        self.key.fence()
    }

    /// Waits until being inside can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.key.lost().await
    }

    /// Leaves, as dropping does, and tells whether the party was still inside.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it was not.
    pub async fn exit(self) -> Result<()> {
        self.key.release().await
    }
}

/// For [`Step::holding`].
impl From<&Inside> for Held {
    fn from(inside: &Inside) -> Self {
        Self::from(&inside.key)
    }
}
