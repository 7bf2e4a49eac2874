//! The alternatives of a choice.

use std::fmt;

use super::{Channel, Line};
use crate::{FromValue, IntoValue, Result, Value};

/// A send or receive that [`choose`](super::choose) may pick, and then returns an `R` for.
#[must_use = "an arm does nothing until it is chosen"]
pub struct Arm<'a, R> {
    pub(super) line: &'a Line,
    pub(super) is_enabled: bool,
    pub(super) action: Result<Action>,
    pub(super) then: Then<'a, R>,
}

/// Makes the result from the message that was received, if any.
pub(super) type Then<'a, R> = Box<dyn FnOnce(Option<&Value>) -> Result<R> + Send + 'a>;

pub(super) enum Action {
    Send(Value),
    /// With a test of whether a message is of the receiver's type.
    Receive(fn(&Value) -> Result<()>),
}

impl<T> Channel<T> {
    /// An arm that [sends](Self::send) `message`, and gives `sent`.
    pub fn sending<'a, R: Send + 'a>(&'a self, message: T, sent: R) -> Arm<'a, R>
    where
        T: IntoValue,
    {
        self.arm(message.into_value().map(Action::Send), Box::new(|_| Ok(sent)))
    }

    /// An arm that [receives](Self::recv), and gives what `received` makes of the outcome.
    ///
    /// On a channel that is closed and empty it is always ready, with `None`.
    pub fn receiving<'a, R>(
        &'a self,
        received: impl FnOnce(Option<T>) -> R + Send + 'a,
    ) -> Arm<'a, R>
    where
        T: for<'v> FromValue<'v>,
    {
        let fits = |message: &Value| T::from_value(message).map(drop);
        let then = |message: Option<&Value>| message.map(T::from_value).transpose().map(received);
        self.arm(Ok(Action::Receive(fits)), Box::new(then))
    }

    fn arm<'a, R>(&'a self, action: Result<Action>, then: Then<'a, R>) -> Arm<'a, R> {
        Arm { line: &self.line, is_enabled: true, action, then }
    }
}

impl<R> Arm<'_, R> {
    /// The guard: unless `condition` holds, the arm is left out of the choice.
    pub fn when(self, condition: bool) -> Self {
        Self { is_enabled: self.is_enabled && condition, ..self }
    }
}

impl<R> fmt::Debug for Arm<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arm").field("channel", &self.line.instance.id).finish_non_exhaustive()
    }
}
