//! A monitor: a lock with condition variables, under any of the four signalling disciplines.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("monitor", name, id, {})` | It exists. |
//! | `("monitor.key", id)` | To be inside is to have claimed this. |
//! | `("monitor.tickets", id, place, who)` | The next place in the line, and the next waiter's number. |
//! | `("monitor.line", id, place, who)`, leased | A party that wants to be inside. |
//! | `("monitor.waiter", id, condition, rank, who)`, leased | A party that waits for a signal. |
//! | `("monitor.signal", id, place, condition)` | A signal whose waiter has this place, and is not yet back inside. |
//!
//! **Invariant.** Nobody claims the key while there is a party or a signal with a lesser place. The
//! disciplines differ only in where they put the two parties:
//!
//! | Method of [`Inside`] | The waiter goes | The signaller |
//! |---|---|---|
//! | [`signal`](Inside::signal) | to the back of the line | stays inside |
//! | [`signal_and_wait`](Inside::signal_and_wait) | to the front | goes to the back |
//! | [`signal_and_urgent_wait`](Inside::signal_and_urgent_wait) | to the front | goes ahead of all who want to enter |
//! | [`signal_and_exit`](Inside::signal_and_exit) | to the front | leaves |
//!
//! **A crash** inside gives back the key, and what was left half-done is not undone. A party that
//! dies or gives up anywhere else loses its place. If it had been signalled, the next waiter on that
//! condition gets the signal and the place, even one that began to wait after a plain `signal`.
//!
//! ```
//! use tuplespace::patterns::monitor::Monitor;
//! use tuplespace::{Space, Wait, template, tuple};
//!
//! let space = Space::new();
//! let monitor = Monitor::open(&space, "mailbox").wait()?;
//! let (other, postman) = (space.clone(), monitor.clone());
//! std::thread::spawn(move || {
//!     let inside = postman.enter().wait()?;
//!     other.out(tuple!["letter"]).wait()?;
//!     inside.signal_and_exit("has mail").wait()
//! });
//!
//! let mut inside = monitor.enter().wait()?;
//! while space.inp(template!["letter"]).wait()?.is_none() {
//!     inside = inside.wait_on("has mail").wait()?;
//! }
//! # Ok::<(), tuplespace::Error>(())
//! ```

mod inside;
mod line;

pub use self::inside::Inside;
use self::line::Section;
use super::instance::Instance;
use crate::{Error, Map, Matcher, Result, Space, Step, Text, Timed, template, tuple};

const KEY: &str = "monitor.key";
const TICKETS: &str = "monitor.tickets";
const LINE: &str = "monitor.line";
const WAITER: &str = "monitor.waiter";
const SIGNAL: &str = "monitor.signal";

/// A handle on a monitor. Clones reach the same one, and it is not re-entrant.
///
/// A condition is any string, and needs no declaring. Keep what the monitor protects in tuples.
#[derive(Clone, Debug)]
pub struct Monitor(Instance);

impl Monitor {
    /// Finds the monitor of this name, or makes it.
    ///
    /// # Errors
    /// Only those of the space.
    pub async fn open(space: &Space, name: &str) -> Result<Self> {
        let initial = |id: &Text| vec![tuple![KEY, id], tuple![TICKETS, id, 0, 0]];
        Instance::open(space, "monitor", name, Map::default(), initial).await.map(Self)
    }

    /// Waits at the back of the line until it is inside.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it loses only the place in line.
    pub fn enter(&self) -> Timed<'_, Inside> {
        Timed::new(&self.0.space, move |deadline| async move {
            match self.walk_in().await {
                Err(Error::Timeout) if !self.0.only_tries(deadline) => {
                    self.admit(self.line_up(Section::Back).await?, deadline).await
                }
                other => other,
            }
        })
    }

    /// Enters, and removes the monitor's tuples. Whoever waits fails, and takes its own along.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub fn remove(&self) -> Timed<'_, ()> {
        let Self(monitor) = self;
        Timed::new(&monitor.space, move |deadline| async move {
            let inside = self.enter().deadline(deadline).await?;
            let remove = Step::new().complete(&inside.key).take(&monitor.header);
            let remove = remove.clear(template![TICKETS, &monitor.id, _, _]);
            monitor.select([remove.clear(self.signals(Matcher::any()))], None).await.map(drop)
        })
    }
}
