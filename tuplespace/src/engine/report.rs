//! Inspection: what is in a space, and who waits for or holds what.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::Itertools;

use super::waiters::{Blocked, Wants};
use super::{Engine, Step};
use crate::{FromValue, Template, Text, Tuple};

/// A space at one instant, from [`Space::inspect`](crate::Space::inspect).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[derive(Hash)]
pub struct Report {
    /// How many visible tuples have each tag. Those without one are under `None`.
    pub tags: BTreeMap<Option<String>, usize>,
    /// The blocked calls, longest waiting first.
    pub waiters: Vec<WaiterInfo>,
    /// The claims, oldest first.
    pub claims: Vec<ClaimInfo>,
    /// How many tuples wait for their delay to pass.
    pub delayed: usize,
    /// How many leases are open.
    pub leases: usize,
    /// How many watches are open.
    pub watches: usize,
    /// What counts against [`Limits::space_bytes`](crate::Limits::space_bytes).
    pub bytes: u64,
}

impl Report {
    /// Whether the space holds no tuple, waiter, claim, lease or watch.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// One blocked call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[derive(Hash)]
pub struct WaiterInfo {
    /// The [label](crate::Space::labelled) of the handle that made the call.
    pub label: Option<String>,
    /// The call in words, such as `take ("job", ?int)`. The wording may change.
    pub description: String,
    /// The templates of its guards.
    pub templates: Vec<Template>,
    /// How long it has waited.
    pub waited: Duration,
}

/// One claim.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[derive(Hash)]
pub struct ClaimInfo {
    /// The [label](crate::Space::labelled) of the handle that holds it.
    pub label: Option<String>,
    /// The hidden tuple.
    pub tuple: Tuple,
    /// As [`Claim::fence`](crate::Claim::fence).
    pub fence: u64,
    /// As [`Claim::attempt`](crate::Claim::attempt).
    pub attempt: u32,
    /// How long it has been held.
    pub held: Duration,
}

impl Engine {
    pub(crate) fn tags(&mut self) -> BTreeMap<Option<String>, usize> {
        let occupied = self.tuples.buckets.all().filter(|(_, bucket)| bucket.store.len() > 0);
        occupied.map(|(tag, bucket)| (String::from_value(tag).ok(), bucket.store.len())).collect()
    }

    pub(crate) fn report(&mut self) -> Report {
        let tags = self.tags();
        let waiters = self.waiters.iter().sorted_by_key(|waiter| waiter.ticket);
        let claims =
            self.claims.values().sorted_by_key(|claim| claim.fence).map(|claim| ClaimInfo {
                label: claim.label.as_ref().map(Text::to_string),
                tuple: claim.entry.tuple.clone(),
                fence: claim.fence,
                attempt: claim.attempt(),
                held: self.now.since(claim.since),
            });
        Report {
            tags,
            waiters: waiters.map(|waiter| self.describe(waiter)).collect(),
            claims: claims.collect(),
            delayed: self.delayed.len(),
            leases: self.leases.ids().len(),
            watches: self.watches.len(),
            bytes: self.tuples.buckets.bytes(),
        }
    }

    /// A report's totals, without its lists.
    pub(crate) fn counts(&mut self) -> [(&'static str, u64); 5] {
        let tuples: usize = self.tuples.buckets.all().map(|(_, bucket)| bucket.store.len()).sum();
        [
            ("tuples", tuples as u64),
            ("delayed", self.delayed.len() as u64),
            ("claims", self.claims.len() as u64),
            ("waiters", self.waiters.iter().count() as u64),
            ("bytes", self.tuples.buckets.bytes()),
        ]
    }

    fn describe(&self, waiter: &Blocked) -> WaiterInfo {
        let (description, templates) = match &waiter.wants {
            Wants::Steps(steps) if steps.is_empty() => ("sleep".into(), Vec::new()),
            Wants::Steps(steps) => (
                steps.iter().join("; or "),
                steps.iter().flat_map(Step::templates).cloned().collect(),
            ),
            Wants::Events(watch) => {
                let template = &self.watches[watch].template;
                (format!("watch {template}"), vec![template.clone()])
            }
        };
        let label = waiter.caller.label.as_ref().map(Text::to_string);
        WaiterInfo { label, description, templates, waited: self.now.since(waiter.since) }
    }
}
