//! A rate limiter: at most so many turns in any stretch of a given length, between all who share it.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("rate.turn", name)`, expiring | Somebody has had a turn within the last period. |
//!
//! **Invariant.** A turn puts its tuple in the step that finds fewer than the limit. So turns may come
//! in a burst, but no period has too many. Only the space's clock counts.
//!
//! **A crash** costs at most the turn that was being taken. An idle limiter leaves nothing.
//!
//! ```
//! use std::time::Duration;
//! use tuplespace::patterns::rate::RateLimiter;
//! use tuplespace::{Space, Wait};
//!
//! let mail = RateLimiter::new(&Space::new(), "mail", 2, Duration::from_secs(3600))?;
//! mail.acquire().wait()?;
//! mail.acquire().wait()?;
//! assert!(mail.acquire().try_now().wait()?.is_none());
//! # Ok::<(), tuplespace::Error>(())
//! ```

use std::time::Duration;

use super::instance::count;
use crate::{Error, Put, Result, Space, Step, Timed, Tuple, tuple};

/// A handle on a rate limiter. Those of one name count each other's turns, so give them the same settings.
#[derive(Clone, Debug)]
pub struct RateLimiter {
    space: Space,
    turn: Tuple,
    turns: usize,
    period: Duration,
}

impl RateLimiter {
    /// The limiter of this name, which allows `turns` in any `period`. It needs no opening or removal.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless `turns` is from 1 to 1,048,576, and `period` is above zero, and
    /// in a partitioned space.
    pub fn new(space: &Space, name: &str, turns: usize, period: Duration) -> Result<Self> {
        space.check_unpartitioned("a rate limit")?;
        count("a rate's count", turns, 1)?;
        if period.is_zero() {
            return Err(Error::Invalid("a rate's period must be above zero".into()));
        }
        Ok(Self { space: space.clone(), turn: tuple!["rate.turn", name], turns, period })
    }

    /// Waits for a turn: first come, first served.
    ///
    /// # Errors
    /// [`Error::Timeout`], and those of the space.
    ///
    /// # Cancel safety
    /// If dropped, it may have used up a turn.
    pub fn acquire(&self) -> Timed<'_, ()> {
        Timed::new(&self.space, move |deadline| async move {
            self.space.step(self.throttle(Step::new())).deadline(deadline).await.map(drop)
        })
    }

    /// Makes `step` wait for a turn too, and use it up when it runs.
    pub fn throttle(&self, step: Step) -> Step {
        // Or else the workers of a full space could not empty it.
        let turn = Put::from(self.turn.clone()).ttl(self.period).overdraw();
        step.count(&self.turn, ..self.turns).put(turn)
    }
}
