//! Following the changes to a template's matches.

use std::collections::VecDeque;

use tuplespace_core::engine::{Command, Patience, Reply, WatchId};

use super::{Op, Space, Timed, reply};
use crate::{Event, Result, Template};

/// The existing matches of a template, then every change to them, in order, with no gap or repeat.
///
/// A tuple that goes straight to a waiting taker shows as a put and a take. A watcher never slows
/// anybody: one that falls [too far behind](crate::Limits::watch_backlog_bytes) gets the events up
/// to that point and then [`Error::Lagged`](crate::Error::Lagged), and must start a new watch.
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
}

impl Space {
    /// Starts a [`Watch`].
    pub fn watch(&self, template: impl Into<Template>) -> Op<'_, Watch> {
        self.op(Command::Watch(template.into()), |space, reply| {
            let id = reply::opened(reply)?;
            Ok(Watch { space: space.clone(), id, fetched: 0, unread: VecDeque::new() })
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
        let Self { ref space, id, ref mut fetched, ref mut unread } = *self;
        Timed::new(space, move |deadline| async move {
            if unread.is_empty() {
                let next =
                    Command::NextEvents { watch: id, seen: *fetched, patience: Patience::Forever };
                *unread = space.op(next, events).blocking().deadline(deadline).await?.into();
                *fetched += unread.len() as u64;
            }
            unread.pop_front().ok_or_else(reply::unexpected)
        })
    }
}

fn events(_: &Space, reply: Reply) -> Result<Vec<Event>> {
    let Reply::Events(events) = reply else { return Err(reply::unexpected()) };
    Ok(events)
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.space.post(Command::Unwatch(self.id));
    }
}
