//! One watch, and the events that its reader has not yet acknowledged.
//!
//! The matches that existed when it began are listed a page at a time. Until its turn comes, such a
//! tuple costs the watch nothing, unless it leaves the space and must be kept for it.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use super::bucket::weight;
use super::tuples::Tuples;
use super::watches::PAGE;
use super::{CallId, Reply, Seq};
use crate::{Template, Tuple};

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

    fn is_existing(&self) -> bool {
        matches!(self, Self::Existing(_))
    }

    /// What it counts for in a backlog. Existing tuples are free, or a large space would lag at once.
    fn weight(&self) -> u64 {
        if self.is_existing() { 0 } else { weight(self.tuple()) }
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
    pub unlisted: Option<Box<Unlisted>>,
}

/// The existing matches that come after those in the backlog, and before its other events.
#[derive(Clone, Debug, Hash)]
pub struct Unlisted {
    /// Their places are from this one on, and before `bound`.
    pub from: Seq,
    pub bound: Seq,
    /// What those places held when the watch began, if they have changed since.
    pub changed: BTreeMap<Seq, Option<Tuple>>,
}

impl Unlisted {
    fn next_page(
        &mut self,
        template: &Template,
        tuples: &mut Tuples,
    ) -> impl Iterator<Item = Event> + use<> {
        let hits = tuples.find(&template.into(), self.from, PAGE);
        self.from = hits.get(PAGE - 1).map_or(self.bound, |last| self.bound.min(last.seq + 1));
        let later = self.changed.split_off(&self.from);
        let mut page = mem::replace(&mut self.changed, later);
        for hit in hits.into_iter().take_while(|hit| hit.seq < self.from) {
            page.entry(hit.seq).or_insert(Some(hit.tuple));
        }
        page.into_values().flatten().map(Event::Existing)
    }
}

impl Watch {
    /// Its existing matches are those before the place `bound`.
    pub(super) fn new(template: Template, bound: Seq) -> Self {
        Self {
            template,
            backlog: VecDeque::new(),
            sent: 0,
            backlog_bytes: 0,
            forgotten: 0,
            lagged: false,
            reader: None,
            unlisted: Some(Box::new(Unlisted { from: 0, bound, changed: BTreeMap::new() })),
        }
    }

    /// How many events it keeps.
    pub(super) fn len(&self) -> usize {
        self.backlog.len() + self.unlisted.as_ref().map_or(0, |unlisted| unlisted.changed.len())
    }

    /// The weight of all the tuples that it keeps.
    pub(super) fn weight(&self) -> u64 {
        let kept = self.unlisted.iter().flat_map(|unlisted| unlisted.changed.values().flatten());
        self.backlog.iter().map(Event::tuple).chain(kept).map(weight).sum()
    }

    /// Lists existing matches until the backlog starts with `enough`, or there are no more.
    pub(super) fn list(&mut self, enough: usize, tuples: &mut Tuples) {
        let Some(unlisted) = &mut self.unlisted else { return };
        let listed = self.backlog.iter().take_while(|event| event.is_existing()).count();
        let mut existing = Vec::from_iter(self.backlog.drain(..listed));
        while existing.len() < enough && unlisted.from < unlisted.bound {
            existing.extend(unlisted.next_page(&self.template, tuples));
        }
        self.unlisted.take_if(|unlisted| unlisted.from >= unlisted.bound);
        existing.into_iter().rev().for_each(|event| self.backlog.push_front(event));
    }

    /// Adds the change at the place `seq`, unless that takes the backlog past `limit`.
    pub(super) fn push(&mut self, seq: Seq, event: Event, limit: u64) {
        let bytes = self.backlog_bytes + event.weight();
        // One event always fits, however large.
        if bytes > limit && self.backlog_bytes > 0 {
            return self.lag();
        }
        if let Some(unlisted) = &mut self.unlisted
            && (unlisted.from..unlisted.bound).contains(&seq)
        {
            let was = (!matches!(event, Event::Put(_))).then(|| event.tuple().clone());
            unlisted.changed.entry(seq).or_insert(was);
        }
        self.backlog_bytes = bytes;
        self.backlog.push_back(event);
    }

    /// It can no longer list, so whatever would follow a gap goes too.
    fn lag(&mut self) {
        self.lagged = true;
        if self.unlisted.take().is_some() {
            self.backlog.retain(Event::is_existing);
            self.backlog.shrink_to_fit();
            self.backlog_bytes = 0;
        }
    }

    /// Lags at once, with no more events.
    pub(super) fn cut_off(&mut self) {
        (self.backlog, self.sent, self.backlog_bytes) = Default::default();
        self.lag();
    }

    /// Drops the events that the reader has, now that it has `seen` so many in all.
    pub(super) fn forget(&mut self, seen: u64) {
        let done = usize::try_from(seen.saturating_sub(self.forgotten))
            .map_or(self.sent, |done| done.min(self.sent));
        self.backlog.drain(..done);
        self.forgotten += done as u64;
        self.sent -= done;
        if self.backlog.capacity() > 16 + 4 * self.backlog.len() {
            self.backlog.shrink_to(2 * self.backlog.len());
        }
    }

    /// `None` if there is no event.
    pub(super) fn page(&mut self) -> Option<Reply> {
        let page: Vec<_> = self.backlog.iter().take(PAGE).cloned().collect();
        self.backlog_bytes -= page[self.sent..].iter().map(Event::weight).sum::<u64>();
        self.sent = page.len();
        (!page.is_empty()).then_some(Reply::Events(page))
    }
}
