//! Giving back what the machine no longer needs, or has no room for.

use super::lanes::Job;
use super::{Input, Machine, Space};
use crate::memory::Use;

impl Machine {
    /// What the leader puts at the head of its next batch. Every earlier one must have been applied.
    pub(super) fn chores(&mut self) -> Vec<Input> {
        if self.rules.format == 1 {
            return Vec::new();
        }
        self.tidying().into_iter().chain(self.shedding()).collect()
    }

    /// Format 1 tidies at once, since its inputs wait for the lanes.
    pub(super) fn tidy_unlogged(&mut self) {
        if self.rules.format == 1
            && let Some(tidy) = self.tidying()
        {
            self.apply(tidy);
        }
    }

    /// The sessions that have ended in their lanes, and the spaces that are left with nothing.
    fn tidying(&mut self) -> Option<Input> {
        let summary = |name| self.lanes.settled(self.spaces.get(name)?.lane);
        let still =
            self.vacant.iter().filter(|name| !self.ownership.migrations.contains_key(*name));
        let vacant = still.filter_map(|name| Some((name, summary(name)?)));
        let vacant = vacant.filter(|(_, summary)| summary.is_vacant());
        let spaces =
            Vec::from_iter(vacant.map(|(name, summary)| (name.clone(), summary.last_fence)));
        // One that is busy will report again if it is still vacant.
        self.vacant = spaces.iter().map(|(name, _)| name.clone()).collect();
        let sessions = Vec::from_iter(self.ended.iter().copied());
        (sessions.len() + spaces.len() > 0).then_some(Input::Tidy { sessions, spaces })
    }

    /// Cuts the watches down to half their share, if they have more and the node needs it.
    fn shedding(&mut self) -> Vec<Input> {
        let (memory, share) = (&self.memory, self.memory.watches_share());
        let is_due =
            memory.is_nearly_full() && memory.of(Use::Events) + memory.of(Use::Lingering) > share;
        if !is_due || !std::mem::take(&mut self.may_shed) {
            return Vec::new();
        }
        let watched = self.spaces.iter().filter_map(|(name, named)| {
            let footprint = self.lanes.summary(named.lane)?.footprint;
            (footprint.events > 0).then_some((name, footprint.events + footprint.lingering))
        });
        let watched = Vec::from_iter(watched);
        let (total, keep) = (
            watched.iter().map(|(_, bytes)| bytes).sum::<u64>(),
            share / 2 / watched.len().max(1) as u64,
        );
        let over = watched.into_iter().filter(|(_, bytes)| total > share && *bytes > keep);
        over.map(|(name, _)| Input::Shed { space: name.clone(), keep }).collect()
    }

    /// For every node to call a few times a second. It changes no reply.
    pub(super) fn maintain(&mut self) {
        self.may_shed = true;
        let (share, mut wanted, mut largest) = (self.memory.caches_share(), 0, None);
        for lane in self.spaces.values().map(|named| named.lane) {
            let Some(summary) = self.lanes.settled(lane) else { continue };
            let footprint = summary.footprint;
            wanted =
                wanted.max(if summary.wanted_cache <= share { summary.wanted_cache } else { 0 });
            largest = largest.max(Some((footprint.caches, lane)));
            if footprint.lingering > 0 || summary.wanted_cache > 0 {
                self.lanes.push(lane, Job::Visit(Box::new(Space::sweep)));
            }
        }
        // A space that is idle must not keep the room that a busy one needs for an index.
        if let Some((_, lane)) = largest.filter(|_| self.memory.of(Use::Caches) + wanted > share) {
            self.lanes.push(lane, Job::Visit(Box::new(Space::drop_caches)));
        }
    }
}
