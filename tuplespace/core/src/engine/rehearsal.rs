//! Rehearsing commands: making their searches ahead of time, a slice at a time.
//!
//! A command must happen at one instant, so nothing else can while it searches. A rehearsal changes
//! only caches, so it can stop at any point and let other commands by. When it is through, the real
//! searches find their indexes and views ready.

use std::fmt;

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::report::MAX_HOLDERS;
use super::store::Budget;
use super::store::budget::{BRIEF, Discarded};
use super::watches::PAGE;
use super::{Command, Engine, Guard, Mode, Plain, Query, Seq, Step};
use crate::Template;

/// After this many passes over the space, others must be undoing a search's progress. It is then
/// left to the command, which is better than never answering that.
const MAX_PASSES: u64 = 32;

/// How far the rehearsal of a series of commands has got.
#[derive(Default)]
pub struct Rehearsal {
    /// How many of the present command's searches are through.
    done: usize,
    /// How many tuples the present search has looked at.
    visited: u64,
    /// How many tuples the earlier commands may take, which later ones must look beyond.
    taken: usize,
    /// How many matches of each query are known to be at hand.
    depths: HashMap<Query, usize>,
    discarded: Vec<Discarded>,
}

enum Search<'a> {
    Find { query: Query, from: Seq, limit: usize },
    Count(&'a Template, usize),
}

fn oldest(template: &Template, from: Seq, limit: usize) -> Search<'_> {
    Search::Find { query: template.into(), from, limit }
}

/// All its guards, even those that the first would spare it, since a waiter comes to them later.
fn searches_of(step: &Step) -> impl Iterator<Item = Search<'_>> {
    let guards = step.guards.iter().filter_map(|guard| match guard {
        Guard::Match(query, _) => {
            Some(Search::Find { query: query.clone(), from: 0, limit: step.takers().max(1) })
        }
        Guard::Count(count) => Some(Search::Count(&count.template, count.enough())),
        Guard::Holds(_) | Guard::Complete(_) | Guard::Never => None,
    });
    guards.chain(step.clears.iter().map(|template| oldest(template, 0, usize::MAX)))
}

/// How large a space is, as far as the cost of searching it goes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    pub tuples: u64,
    pub bytes: u64,
}

impl Command {
    /// Whether the searches of all `commands` are brief even if each looks at every tuple. If not,
    /// they need a rehearsal.
    pub fn are_brief<'a>(commands: impl Iterator<Item = &'a Self>, space: Extent) -> bool {
        let (mean, mut effort) = (space.bytes / space.tuples.max(1), 0u64);
        for command in commands.take_while(|_| space.tuples > 0) {
            command.each_template(|template| {
                effort = effort.saturating_add(template.effort().on_bytes(mean))
            });
            // Its template is the watch's.
            if matches!(command, Self::NextEvents { .. }) && space.tuples > PAGE as u64 {
                return false;
            }
        }
        effort.saturating_mul(space.tuples) <= 8 * BRIEF
    }

    /// The most tuples that it can take, but for those that it clears.
    fn takes(&self) -> usize {
        match self {
            Self::TakeMany { limit, .. } => *limit,
            Self::Plain(Plain::Match(_, mode, _)) => usize::from(*mode != Mode::Read),
            _ => self.steps().iter().map(Step::takers).max().unwrap_or(0),
        }
    }
}

impl Rehearsal {
    /// The indexes that it has displaced, to be dropped where that holds nobody up.
    pub fn take_discarded(&mut self) -> Option<impl Send + use<>> {
        Some(std::mem::take(&mut self.discarded)).filter(|discarded| !discarded.is_empty())
    }
}

impl Engine {
    /// Goes on with the searches of `command` until they are through, and then returns true, or until
    /// `is_over`. After true, pass the next command of the series.
    pub fn rehearse(
        &mut self,
        command: &Command,
        rehearsal: &mut Rehearsal,
        is_over: &dyn Fn() -> bool,
    ) -> bool {
        let is_valid = command.check(&self.limits).is_ok();
        let searches = if is_valid { self.searches(command) } else { SmallVec::new() };
        let (begun_at, patience) = (rehearsal.done, MAX_PASSES * (self.extent().tuples + 1));
        for search in searches.into_iter().skip(begun_at) {
            if rehearsal.done > begun_at && is_over() {
                return false;
            }
            let mut budget = Budget::until(is_over);
            self.search(search, rehearsal, &mut budget);
            let is_spent = budget.is_spent();
            rehearsal.visited += budget.visited;
            rehearsal.discarded.extend(Some(budget.discarded).filter(|all| !all.is_empty()));
            if is_spent && rehearsal.visited <= patience {
                return false;
            }
            (rehearsal.done, rehearsal.visited) = (rehearsal.done + 1, 0);
        }
        rehearsal.done = 0;
        rehearsal.taken = rehearsal.taken.saturating_add(command.takes());
        true
    }

    fn search(&mut self, search: Search, rehearsal: &mut Rehearsal, budget: &mut Budget) {
        let taken = rehearsal.taken;
        match search {
            Search::Count(template, enough) => {
                self.tuples.count_within(template, enough.saturating_add(taken), budget);
            }
            Search::Find { query, from, limit } if taken == 0 || from > 0 => {
                self.tuples.find_within(&query, from, limit.saturating_add(taken), budget);
            }
            // Looking twice as far spares a series of takes from one queue most of its searches.
            Search::Find { query, limit, .. } => {
                let needed = limit.saturating_add(taken);
                if rehearsal.depths.get(&query).is_none_or(|depth| *depth < needed) {
                    let depth = needed.saturating_add(taken);
                    self.tuples.find_within(&query, 0, depth, budget);
                    rehearsal.depths.extend((!budget.is_spent()).then_some((query, depth)));
                }
            }
        }
    }

    fn searches<'a>(&self, command: &'a Command) -> SmallVec<[Search<'a>; 1]> {
        match command {
            Command::TakeMany { query, limit } => {
                smallvec![Search::Find { query: query.clone(), from: 0, limit: *limit }]
            }
            Command::ReadPage { template, from, limit } => {
                smallvec![oldest(template, *from, *limit)]
            }
            Command::Plain(Plain::Match(template, ..)) => smallvec![oldest(template, 0, 1)],
            Command::Count(template) => smallvec![Search::Count(template, usize::MAX)],
            Command::CountUnfinished { template, enough } => {
                smallvec![Search::Count(template, *enough)]
            }
            Command::Holders { template, session: None } => {
                smallvec![oldest(template, 0, MAX_HOLDERS)]
            }
            Command::Watch(template) => smallvec![oldest(template, 0, PAGE)],
            Command::NextEvents { watch, .. } => {
                let next_page = self.watches.get(watch).and_then(|watch| {
                    let (query, from) =
                        (Query::from(&watch.template), watch.unlisted.as_ref()?.from);
                    Some(Search::Find { query, from, limit: PAGE })
                });
                next_page.into_iter().collect()
            }
            _ => command.steps().iter().flat_map(searches_of).collect(),
        }
    }
}

impl fmt::Debug for Rehearsal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rehearsal").finish_non_exhaustive()
    }
}
