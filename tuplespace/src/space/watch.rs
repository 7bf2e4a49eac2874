//! Following the changes to a template's matches.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use tuplespace_core::engine::{Command, Patience, Reply, WatchId};

use super::fetch::Fetch;
use super::{Blocking, Op, Space, Timed, reply};
use crate::{Event, Result, Template};

/// The existing matches of a template, then every change to them, in order, with no gap or repeat.
///
/// A tuple that goes straight to a waiting taker shows as a put and a take. A watcher never slows
/// anybody: one that falls [too far behind](crate::Limits::watch_backlog_bytes) gets the events up
/// to some point and then [`Error::Lagged`](crate::Error::Lagged), and must start a new watch.
/// A node that is short of memory may cut it off sooner.
///
/// It is also a [`Stream`] of what [`recv`](Self::recv) returns, which ends after its first error.
///
/// ```
/// use tuplespace::{Event, Space, Wait, template, tuple};
///
/// let space = Space::new();
/// space.out(tuple!["job", 1]).wait()?;
/// let mut watch = space.watch(template!["job", _]).wait()?;
/// space.in_(template!["job", 1]).wait()?;
/// assert_eq!(watch.recv().wait()?, Event::Existing(tuple!["job", 1]));
/// assert_eq!(watch.recv().wait()?, Event::Taken(tuple!["job", 1]));
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping a watch ends it"]
pub struct Watch {
    space: Space,
    id: WatchId,
    fetched: u64,
    unread: VecDeque<Event>,
    fetch: Fetch<Vec<Event>>,
}

impl Space {
    /// Starts a [`Watch`].
    pub fn watch(&self, template: impl Into<Template>) -> Op<'_, Watch> {
        self.op(Command::Watch(template.into()), |space, reply| {
            let id = reply::opened(reply)?;
            Ok(Watch {
                space: space.clone(),
                id,
                fetched: 0,
                unread: VecDeque::new(),
                fetch: Fetch::new(),
            })
        })
    }
}

impl Watch {
    /// The next event, waiting until there is one. Cancel safe.
    ///
    /// # Errors
    /// [`Lagged`](crate::Error::Lagged), [`Timeout`](crate::Error::Timeout) and
    /// [`Closed`](crate::Error::Closed).
    pub fn recv(&mut self) -> Timed<'_, Event> {
        self.fetch.cancel();
        let Self { ref space, id, ref mut fetched, ref mut unread, .. } = *self;
        Timed::new(space, move |deadline| async move {
            if unread.is_empty() {
                *unread = next_events(space, id, *fetched).deadline(deadline).await?.into();
                *fetched += unread.len() as u64;
            }
            unread.pop_front().ok_or_else(reply::unexpected)
        })
    }
}

impl Stream for Watch {
    type Item = Result<Event>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { ref space, id, ref mut fetched, ref mut unread, ref mut fetch } =
            *self.get_mut();
        if unread.is_empty() {
            let (space, seen) = (space.clone(), *fetched);
            let start = || async move { next_events(&space, id, seen).await };
            let Some(events) = ready!(fetch.poll(cx, start)?) else { return Poll::Ready(None) };
            *unread = events.into();
            *fetched += unread.len() as u64;
        }
        Poll::Ready(Some(unread.pop_front().ok_or_else(reply::unexpected)))
    }

    /// At least the events that have been fetched, and so need no wait.
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.unread.len(), None)
    }
}

fn next_events(space: &Space, watch: WatchId, seen: u64) -> Blocking<'_, Vec<Event>> {
    let events = |_: &Space, reply| match reply {
        Reply::Events(events) => Ok(events),
        _ => Err(reply::unexpected()),
    };
    space.op(Command::NextEvents { watch, seen, patience: Patience::Forever }, events).blocking()
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.space.post(Command::Unwatch(self.id));
    }
}
