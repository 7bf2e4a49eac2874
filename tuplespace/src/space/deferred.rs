//! A step that runs when its owner is dropped, which is when nothing can be awaited.

use tuplespace_core::engine::{Command, Guard, Mode, Patience};

use super::{Space, Step};
use crate::{Template, template};

/// A step that is tried once when this is dropped, or when the handle is closed if that comes first.
/// From [`Space::defer`].
///
/// With one, an operation made of several can give back what it holds if it is cancelled halfway.
///
/// ```
/// use tuplespace::{Space, Step, Wait, template, tuple};
///
/// let space = Space::new();
/// let farewell = space.defer(Step::new().put(tuple!["left", "worker 1"]));
/// assert_eq!(space.count(template!["left", _]).wait()?, 0);
/// drop(farewell);
/// assert_eq!(space.count(template!["left", _]).wait()?, 1);
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping it runs the step"]
pub struct Deferred<'a> {
    space: &'a Space,
    ticket: u64,
    /// `None` once it is cancelled.
    command: Option<Command>,
}

pub(crate) fn matches_nothing() -> Template {
    template!["", 0..0]
}

impl Space {
    /// Keeps `step` until the [`Deferred`] is dropped, and then tries it as
    /// [`try_step`](Self::try_step) does, in order with this handle's other operations.
    ///
    /// Nobody hears the outcome. So its `claim` guards only read, and its puts may take a full space
    /// up to 16 MiB past its limit. It does not run if it passes any other [`Limit`](crate::Limit), if
    /// the process dies, or if a remote handle has no session at the time.
    pub fn defer(&self, Step(mut step): Step) -> Deferred<'_> {
        for guard in &mut step.guards {
            if let Guard::Match(_, mode @ Mode::Claim { .. }) = guard {
                *mode = Mode::Read;
            }
        }
        step.puts.iter_mut().for_each(|put| put.options.overdraw = true);
        if step.puts.is_empty() {
            // A node may undo a step that only takes, unless its caller confirms it. This effect
            // makes the step stand.
            step.clears.push(matches_nothing());
        }
        let command = Command::Run { steps: vec![step], patience: Patience::None };
        Deferred { space: self, ticket: self.0.driver.defer(&command), command: Some(command) }
    }
}

impl Deferred<'_> {
    /// Forgets the step. Returns false if it is too late, because closing a remote handle has run it.
    pub fn cancel(mut self) -> bool {
        self.command = None;
        self.space.0.driver.cancel_deferred(self.ticket)
    }
}

impl Drop for Deferred<'_> {
    fn drop(&mut self) {
        if let Some(command) = self.command.take() {
            self.space.0.driver.post_deferred(self.ticket, command);
        }
    }
}
