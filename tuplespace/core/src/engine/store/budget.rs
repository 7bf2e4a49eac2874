//! How long a search may go on, and how much memory its caches may take.

use super::index::Index;
use super::views;
use crate::tuple::Effort;
use crate::{Template, Tuple};

/// How much effort goes by between two looks at the clock.
const GLANCE: u64 = if cfg!(test) { 1 } else { 2 << 10 };

/// How much effort a search may spend before it goes on in a view: a fraction of a millisecond.
pub(in crate::engine) const BRIEF: u64 = if cfg!(test) { 16 } else { 32 << 10 };

/// What it takes to enter one tuple in a cache.
pub(in crate::engine) const FILING: u64 = 32;

/// For the search of one template. By default there is no limit, and no view is made.
pub(in crate::engine) struct Budget<'a> {
    /// Only a rehearsal has one. Once that is over, what a search returns means nothing.
    is_over: Option<&'a dyn Fn() -> bool>,
    is_spent: bool,
    since_glance: u64,
    /// How many tuples have gone into caches, or been tested for one.
    pub visited: u64,
    pub keeps_views: bool,
    pub(super) view_key: Option<views::Key>,
    /// For all the caches of the store that is being searched.
    pub cache_limit: u64,
    /// The size of an index that there was no room for.
    pub wanted: u64,
    pub discarded: Discarded,
}

/// Displaced indexes. A large one takes long to free, which a node does once the space is free again.
#[derive(Default)]
pub(in crate::engine) struct Discarded(pub(super) Vec<Index>);

impl Discarded {
    pub(in crate::engine) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Default for Budget<'_> {
    fn default() -> Self {
        Self {
            is_over: None,
            is_spent: false,
            since_glance: 0,
            visited: 0,
            keeps_views: false,
            view_key: None,
            cache_limit: u64::MAX,
            wanted: 0,
            discarded: Discarded::default(),
        }
    }
}

impl<'a> Budget<'a> {
    pub(in crate::engine) fn until(is_over: &'a dyn Fn() -> bool) -> Self {
        Self { is_over: Some(is_over), ..Self::default() }
    }

    pub(in crate::engine) fn is_rehearsal(&self) -> bool {
        self.is_over.is_some()
    }

    pub(in crate::engine) fn is_spent(&self) -> bool {
        self.is_spent
    }

    /// Notes work on one tuple that has gone into a cache, and so is not lost if the search stops.
    /// Returns whether to go on.
    #[inline]
    pub(in crate::engine) fn spend(&mut self, effort: u64) -> bool {
        self.visited += 1;
        self.since_glance = self.since_glance.saturating_add(effort);
        if self.since_glance >= GLANCE {
            self.since_glance = 0;
            self.is_spent |= self.is_over.is_some_and(|is_over| is_over());
        }
        !self.is_spent
    }

    /// Ends a rehearsal's slice.
    pub(super) fn give_way(&mut self) {
        self.is_spent = true;
    }

    /// For work that no cache keeps.
    pub(super) fn allowance(&self, template: &Template) -> Allowance {
        let effort = if self.keeps_views { template.effort() } else { Effort::default() };
        Allowance { effort, spent: 0 }
    }
}

/// What is left to a search before it must go on in a view.
pub(super) struct Allowance {
    effort: Effort,
    spent: u64,
}

impl Allowance {
    /// Returns whether it covers testing `tuple`.
    #[inline]
    pub(super) fn covers(&mut self, tuple: &Tuple) -> bool {
        self.spent = self.spent.saturating_add(self.effort.on(tuple));
        self.spent <= BRIEF
    }
}
