//! Opening, feeding and reading watches, and cutting off those that keep too much.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;

use super::backlog::Watch;
use super::guards::Conditions;
use super::listeners::{Change, Listener};
use super::memory::Holding;
use super::tuples::Tuples;
use super::waiters::Wants;
use super::{CallId, Caller, Engine, Event, Patience, Reply, Seq, WatchId, refuse_unless};
use crate::{Error, Limit, Result, Template};

/// The most events in one reply.
pub(super) const PAGE: usize = if cfg!(test) { 4 } else { 1024 };

const CHANGES: [Change; 2] = [Change::Added, Change::Removed];

impl Engine {
    pub(super) fn watch(&mut self, id: WatchId, template: Template) -> Result<()> {
        if self.watches.range(CallId::all_of(id.client)).count() >= self.limits.watches {
            return Err(Limit::Watches.into());
        }
        refuse_unless(self.room.holdings)?;
        let mut watch = Watch::new(template, self.tuples.buckets.peek_seq());
        watch.list(if self.rules.format > 1 { PAGE } else { usize::MAX }, &mut self.tuples);
        self.open_watch(id, watch);
        self.limit_events();
        Ok(())
    }

    pub(super) fn open_watch(&mut self, id: WatchId, watch: Watch) {
        for change in CHANGES.into_iter().filter(|_| !watch.lagged) {
            self.tuples.listen(change, Listener::Watch(id), &watch.template);
        }
        self.hold(id.client, Holding::Watch(&watch.template));
        self.watch_events += watch.len();
        self.watches.insert(id, watch);
    }

    pub(super) fn unwatch(&mut self, id: WatchId) {
        self.edit_watch(id, |watch, _| watch.cut_off());
        let Some(watch) = self.watches.remove(&id) else { return };
        self.unhold(id.client, Holding::Watch(&watch.template));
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
        let page = self.edit_watch(id, |watch, tuples| {
            watch.forget(seen);
            watch.list(PAGE, tuples);
            watch.page()
        });
        if let Some(page) = page.flatten() {
            self.limit_events();
            return Ok(Some(page));
        }
        // A reader outlives its watch only by losing its session, and then it has missed events.
        let watch = self.watches.get_mut(&id).filter(|watch| !watch.lagged).ok_or(Error::Lagged)?;
        if let Some(earlier) = watch.reader.replace(caller.id) {
            self.answer(earlier, Err(Error::Invalid("a watch has one reader at a time".into())));
        }
        self.park(caller, Wants::Events(id), Conditions::new(), patience)
    }

    /// Tells a watch of a change at the place `seq`.
    pub(super) fn record(&mut self, id: WatchId, seq: Seq, event: Event) {
        let limit = self.limits.watch_backlog_bytes;
        let reader = self.edit_watch(id, |watch, _| {
            if !watch.lagged {
                watch.push(seq, event, limit);
            }
            watch.reader.take_if(|_| !watch.lagged)
        });
        self.readers.extend(reader.flatten().map(|reader| (reader, id)));
        self.limit_events();
    }

    /// Answers the readers that have had news. Left until now, they get all of it in one reply.
    pub(super) fn serve_watchers(&mut self) {
        for (reader, id) in mem::take(&mut self.readers) {
            if self.unpark(reader).is_some() {
                let watch = self.watches.get_mut(&id).ok_or(Error::Closed);
                self.answers
                    .push((reader, watch.and_then(|watch| watch.page().ok_or(Error::Lagged))));
            }
        }
    }

    /// Cuts off watches until the tuples that the rest keep weigh no more than `keep`.
    pub fn shed_watches(&mut self, keep: u64) {
        self.shed(keep, Watch::weight);
    }

    fn limit_events(&mut self) {
        if self.watch_events > self.rules.watch_events {
            self.shed(self.rules.watch_events as u64 / 2, |watch| watch.len() as u64);
        }
    }

    /// The client whose watches have the most loses them first, and the largest of them first.
    fn shed(&mut self, keep: u64, size_of: fn(&Watch) -> u64) {
        let mut sizes =
            Vec::from_iter(self.watches.iter().map(|(id, watch)| (*id, size_of(watch))));
        sizes.retain(|(_, size)| *size > 0);
        let mut clients = BTreeMap::<_, u64>::new();
        sizes.iter().for_each(|(id, size)| *clients.entry(id.client).or_default() += size);
        sizes.sort_by_key(|(id, size)| Reverse((clients[&id.client], id.client, *size)));
        let mut left: u64 = clients.values().sum();
        for (id, size) in sizes {
            if left <= keep {
                break;
            }
            self.edit_watch(id, |watch, _| watch.cut_off());
            left -= size;
        }
    }

    /// Keeps the count of events, and stops the listening of a watch that has lagged.
    fn edit_watch<T>(
        &mut self,
        id: WatchId,
        edit: impl FnOnce(&mut Watch, &mut Tuples) -> T,
    ) -> Option<T> {
        let watch = self.watches.get_mut(&id)?;
        let (others, had_lagged) = (self.watch_events - watch.len(), watch.lagged);
        let result = edit(watch, &mut self.tuples);
        self.watch_events = others + watch.len();
        for change in CHANGES.into_iter().filter(|_| watch.lagged && !had_lagged) {
            self.tuples.unlisten(change, Listener::Watch(id), &watch.template);
        }
        Some(result)
    }
}
