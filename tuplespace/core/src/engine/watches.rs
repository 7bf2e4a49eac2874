//! Watches: for each, the events that its reader has not yet acknowledged.

use std::collections::VecDeque;
use std::mem;

use super::bucket::weight;
use super::guards::Conditions;
use super::listeners::{Change, Listener};
use super::waiters::Wants;
use super::{CallId, Caller, Engine, Patience, Reply, WatchId};
use crate::{Error, Limit, Result, Template, Tuple};

/// The most events in one reply.
pub(super) const PAGE: usize = if cfg!(test) { 4 } else { 1024 };

/// What a `Watch` reports.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Event {
    /// The tuple was there when the watch began. These come first.
    Existing(Tuple),
    /// The tuple became visible: it was put, its delay passed, or it came back from a claim.
    Put(Tuple),
    /// The tuple was taken, claimed or cleared.
    Taken(Tuple),
    /// The tuple's time to live or lease ended.
    Expired(Tuple),
}

impl Event {
    /// The tuple that the event is about.
    pub fn tuple(&self) -> &Tuple {
        let (Self::Existing(tuple) | Self::Put(tuple) | Self::Taken(tuple) | Self::Expired(tuple)) =
            self;
        tuple
    }

    /// What it counts for in a backlog. Existing tuples are free, or a large space would lag at once.
    fn weight(&self) -> u64 {
        if let Self::Existing(_) = self { 0 } else { weight(self.tuple()) }
    }
}

#[derive(Clone, Debug, Hash)]
pub struct Watch {
    pub template: Template,
    pub backlog: VecDeque<Event>,
    /// How many at the front of the backlog the reader has been sent.
    pub sent: usize,
    /// The weight of the rest.
    pub backlog_bytes: u64,
    /// How many events came before the backlog.
    pub forgotten: u64,
    /// Whether an event after the backlog was dropped.
    pub lagged: bool,
    /// The latest call that waited for events, which may have ended since.
    pub reader: Option<CallId>,
}

impl Watch {
    fn page(&mut self) -> Reply {
        let page: Vec<_> = self.backlog.iter().take(PAGE).cloned().collect();
        self.backlog_bytes -= page[self.sent..].iter().map(Event::weight).sum::<u64>();
        self.sent = page.len();
        Reply::Events(page)
    }
}

impl Engine {
    pub(super) fn watch(&mut self, id: WatchId, template: Template) -> Result<()> {
        if self.watches.range(CallId::all_of(id.client)).count() >= self.limits.watches {
            return Err(Limit::Watches.into());
        }
        let existing = self.tuples.find(&(&template).into(), 0, usize::MAX);
        let backlog = existing.into_iter().map(|hit| Event::Existing(hit.tuple)).collect();

        let watch = Watch {
            template,
            backlog,
            sent: 0,
            backlog_bytes: 0,
            forgotten: 0,
            lagged: false,
            reader: None,
        };
        self.open_watch(id, watch);
        Ok(())
    }

    pub(super) fn open_watch(&mut self, id: WatchId, watch: Watch) {
        for change in [Change::Added, Change::Removed].into_iter().filter(|_| !watch.lagged) {
            self.tuples.listen(change, Listener::Watch(id), &watch.template);
        }
        self.watches.insert(id, watch);
    }

    pub(super) fn unwatch(&mut self, id: WatchId) {
        let Some(watch) = self.watches.remove(&id) else { return };
        self.stop_listening(id, &watch.template);
        if let Some(reader) = watch.reader {
            self.answer(reader, Err(Error::Closed));
        }
    }

    pub(super) fn next_events(
        &mut self,
        caller: Caller,
        id: WatchId,
        seen: u64,
        patience: Patience,
    ) -> Result<Option<Reply>> {
        // A reader outlives its watch only by losing its session, and then it has missed events.
        let watch = self.watches.get_mut(&id).ok_or(Error::Lagged)?;
        let done = usize::try_from(seen.saturating_sub(watch.forgotten))
            .map_or(watch.sent, |done| done.min(watch.sent));
        watch.backlog.drain(..done);
        watch.forgotten += done as u64;
        watch.sent -= done;
        if !watch.backlog.is_empty() {
            return Ok(Some(watch.page()));
        }
        watch.backlog.shrink_to(PAGE);
        if watch.lagged {
            return Err(Error::Lagged);
        }
        if let Some(earlier) = watch.reader.replace(caller.id) {
            self.answer(earlier, Err(Error::Invalid("a watch has one reader at a time".into())));
        }
        self.park(caller, Wants::Events(id), Conditions::new(), patience)
    }

    pub(super) fn record(&mut self, id: WatchId, event: Event) {
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let bytes = watch.backlog_bytes + event.weight();
        // One event always fits, however large.
        if bytes > self.limits.watch_backlog_bytes && watch.backlog_bytes > 0 {
            watch.lagged = true;
            let template = watch.template.clone();
            return self.stop_listening(id, &template);
        }
        watch.backlog_bytes = bytes;
        watch.backlog.push_back(event);
        self.readers.extend(watch.reader.take().map(|reader| (reader, id)));
    }

    /// Answers the readers that have had news. Left until now, they get all of it in one reply.
    pub(super) fn serve_watchers(&mut self) {
        for (reader, id) in mem::take(&mut self.readers) {
            if self.unpark(reader).is_some() {
                let page = self.watches.get_mut(&id).map(Watch::page);
                self.answers.push((reader, page.ok_or(Error::Closed)));
            }
        }
    }

    fn stop_listening(&mut self, id: WatchId, template: &Template) {
        for change in [Change::Added, Change::Removed] {
            self.tuples.unlisten(change, Listener::Watch(id), template);
        }
    }
}
