//! Channels: first in, first out; unbounded, bounded or synchronous; with guarded [choice](choose).
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("channel", name, id, {"capacity": n})` | It exists. `n` is null if unbounded, and 0 if synchronous. |
//! | `("channel.open", id)` | It has not been closed. |
//! | `("channel.turn", id)` | Claimed by a receiver from before it takes a message until it has seen it. |
//! | `("channel.message", id, null, message)` | A message in the buffer. |
//! | `("channel.message", id, who, message)`, leased | A synchronous sender's offer. |
//! | `("channel.undecided", who)`, leased | None of that sender's offers is taken. Whoever takes one takes this too. |
//! | `("channel.receipt", who)`, leased | Claimed along with that, until the receiver has seen the message. |
//!
//! **Invariant.** Only the holder of the turn takes a message, and it takes the oldest. So a message
//! that a cancelled receiver gives back is still the next, and a synchronous sender knows that its
//! message has arrived when the offer is gone and the receipt is back.
//!
//! **A crash** leaves the channel open, and withdraws the party's offers. On a node that takes until
//! its lease ends, and meanwhile a receiver that had the turn holds up the others, as does a sender
//! whose offer is the oldest though its choice has gone another way. A message that a dead receiver
//! had taken is lost with it: for work that must be done, use a [bag](super::bag).
//!
//! ```
//! use tuplespace::patterns::channel::Channel;
//! use tuplespace::{Space, Wait};
//!
//! let numbers: Channel<i64> = Channel::bounded(&Space::new(), "numbers", 2).wait()?;
//! let sender = numbers.clone();
//! std::thread::spawn(move || {
//!     (1..=100).try_for_each(|number| sender.send(number).wait())?;
//!     sender.close().wait()
//! });
//!
//! let mut sum = 0;
//! while let Some(number) = numbers.recv().wait()? {
//!     sum += number;
//! }
//! assert_eq!(sum, 5050);
//! # Ok::<(), tuplespace::Error>(())
//! ```

mod arm;
mod choice;

use std::fmt;
use std::marker::PhantomData;

use futures_core::Stream;

pub use self::arm::Arm;
pub use self::choice::choose;
use super::instance::{Instance, count};
use super::polling::stream;
use crate::{
    FromValue, IntoValue, Kind, Map, Matcher, Result, Space, Step, Template, Text, Timed, Value,
    template, tuple,
};

const OPEN: &str = "channel.open";
const TURN: &str = "channel.turn";
const MESSAGE: &str = "channel.message";
const RECEIPT: &str = "channel.receipt";
const UNDECIDED: &str = "channel.undecided";

/// A handle on both ends of a channel of `T`. Clones reach the same one.
///
/// `T` converts to and from a field; wrap a serde type in [`Serde`](crate::Serde).
pub struct Channel<T> {
    line: Line,
    message: PhantomData<fn() -> T>,
}

/// A channel, whatever the type of its messages.
#[derive(Clone)]
struct Line {
    instance: Instance,
    capacity: Option<usize>,
}

impl Line {
    fn is_synchronous(&self) -> bool {
        self.capacity == Some(0)
    }

    fn all_messages(&self) -> Template {
        self.messages(if self.is_synchronous() { Kind::Str } else { Kind::Null })
    }

    fn messages(&self, sender: impl Into<Matcher>) -> Template {
        template![MESSAGE, &self.instance.id, sender.into(), _]
    }
}

impl<T> Channel<T> {
    /// Finds or makes a channel on which a send never waits.
    ///
    /// # Errors
    /// [`Error::Conflict`](crate::Error::Conflict) if the name belongs to another kind of channel.
    pub async fn unbounded(space: &Space, name: &str) -> Result<Self> {
        Self::open(space, name, None).await
    }

    /// Finds or makes a channel that holds up to `capacity` messages.
    ///
    /// # Errors
    /// [`Error::Conflict`](crate::Error::Conflict) if it has another capacity, and
    /// [`Error::Invalid`](crate::Error::Invalid) unless that is from 1 to 2²⁰.
    pub async fn bounded(space: &Space, name: &str, capacity: usize) -> Result<Self> {
        Self::open(space, name, Some(count("the capacity", capacity, 1)?)).await
    }

    /// Finds or makes a channel on which a send waits until its message is received.
    ///
    /// # Errors
    /// As for [`unbounded`](Self::unbounded).
    pub async fn synchronous(space: &Space, name: &str) -> Result<Self> {
        Self::open(space, name, Some(0)).await
    }

    async fn open(space: &Space, name: &str, capacity: Option<i64>) -> Result<Self> {
        let settings = Map::from_iter([("capacity", capacity)]);
        let initial = |id: &Text| vec![tuple![OPEN, id], tuple![TURN, id]];
        let instance = Instance::open(space, "channel", name, settings, initial).await?;
        let line = Line { instance, capacity: capacity.map(|capacity| capacity as usize) };
        Ok(Self { line, message: PhantomData })
    }

    /// Sends `message`, waiting for room or for a receiver. First come, first served.
    ///
    /// A receiver needs a moment to take up a synchronous send, so give that a timeout rather than
    /// [try it once](Timed::try_now).
    ///
    /// # Errors
    /// As for [`choose`].
    ///
    /// # Cancel safety
    /// If dropped, it may have been sent. After a timeout it has not.
    pub fn send(&self, message: T) -> Timed<'_, ()>
    where
        T: IntoValue,
    {
        choose(&self.line.instance.space, [self.sending(message, ())])
    }

    /// Waits for the oldest message. `None` once the channel is closed and empty.
    ///
    /// [Tried once](Timed::try_now), it does not wait for a receiver that has the turn either.
    ///
    /// # Errors
    /// As for [`choose`].
    ///
    /// # Cancel safety
    /// Dropping it loses nothing, and keeps the messages in order. Poll it or drop it, though: once
    /// it is woken, the other receivers wait for it.
    pub fn recv(&self) -> Timed<'_, Option<T>>
    where
        T: for<'a> FromValue<'a> + Send,
    {
        choose(&self.line.instance.space, [self.receiving(|message| message)])
    }

    /// What [`recv`](Self::recv) returns, as a stream. It ends once the channel is closed and empty,
    /// or after its first error.
    ///
    /// # Cancel safety
    /// Dropping it loses nothing. Once it has been polled, go on polling it or drop it, as for `recv`.
    pub fn messages(&self) -> impl Stream<Item = Result<T>> + Send + Unpin + use<T>
    where
        T: for<'a> FromValue<'a> + Send,
    {
        let channel = self.clone();
        stream(move || {
            let channel = channel.clone();
            async move { channel.recv().await }
        })
    }

    /// Fails every waiting and later send. What is in the buffer can still be received.
    ///
    /// # Errors
    /// [`Error::Removed`](crate::Error::Removed). Closing twice does no harm.
    ///
    /// # Cancel safety
    /// If dropped, it may have happened.
    pub async fn close(&self) -> Result<()> {
        let instance = &self.line.instance;
        instance.select([instance.while_open().clear(instance.token(OPEN))], None).await.map(drop)
    }

    /// Waits for a receive that is under way, and removes all the tuples, unreceived messages too.
    ///
    /// # Errors
    /// [`Error::Timeout`](crate::Error::Timeout), and [`Error::Removed`](crate::Error::Removed) if
    /// somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub fn remove(&self) -> Timed<'_, ()> {
        let instance = &self.line.instance;
        let remove = Step::new().take(instance.token(TURN)).take(&instance.header);
        let remove = remove.clear(instance.token(OPEN)).clear(self.line.messages(Value::Null));
        Timed::new(&instance.space, move |deadline| async move {
            instance.select([remove], deadline).await.map(drop)
        })
    }
}

impl<T> Clone for Channel<T> {
    fn clone(&self) -> Self {
        Self { line: self.line.clone(), message: PhantomData }
    }
}

impl<T> fmt::Debug for Channel<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("id", &self.line.instance.id).finish_non_exhaustive()
    }
}
