//! Inspection: what is in a space, and who waits for or holds what.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashSet;
use itertools::Itertools;

use super::bucket::tag_of;
use super::waiters::{Blocked, Wants};
use super::{ClientId, Count, Engine, Guard, Held, LeaseId, Reply, Step};
use crate::{FromValue, Template, Text, Tuple, tuple};

/// A space at one instant, from `Space::inspect`.
///
/// A node lists at most 20,000 tags, 100,000 waiters and 100,000 claims, and counts the rest as omitted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[derive(Hash)]
pub struct Report {
    /// How many visible tuples have each tag. Those without one are under `None`.
    pub tags: BTreeMap<Option<String>, usize>,
    /// The blocked calls, longest waiting first.
    pub waiters: Vec<WaiterInfo>,
    /// The claims, oldest first, and then the tuples that [rest](ClaimInfo::is_resting).
    pub claims: Vec<ClaimInfo>,
    /// Leased tuples that some blocked call wants to be fewer, as a writer does a lock's readers.
    pub leased: Vec<LeasedInfo>,
    /// How many tuples wait for their delay to pass.
    pub delayed: usize,
    /// How many leases are open.
    pub leases: usize,
    /// How many watches are open.
    pub watches: usize,
    /// What counts against [`Limits::space_bytes`](crate::Limits::space_bytes).
    pub bytes: u64,
    /// How many tags are not listed. Those with 100 tuples or more are the last to be left out.
    pub omitted_tags: usize,
    /// How many blocked calls are not listed. They are the latest.
    pub omitted_waiters: usize,
    /// How many claims are not listed. They are the latest.
    pub omitted_claims: usize,
}

impl Report {
    /// Whether the space holds no tuple, waiter, claim, lease or watch.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds the report of another partition. Its lists go after these.
    #[doc(hidden)]
    pub fn absorb(&mut self, other: Self) {
        let add = |sum: &mut usize, more| *sum = sum.saturating_add(more);
        for (tag, count) in other.tags {
            add(self.tags.entry(tag).or_default(), count);
        }
        self.waiters.extend(other.waiters);
        self.claims.extend(other.claims);
        self.leased.extend(other.leased);
        self.bytes = self.bytes.saturating_add(other.bytes);
        add(&mut self.delayed, other.delayed);
        add(&mut self.leases, other.leases);
        add(&mut self.watches, other.watches);
        add(&mut self.omitted_tags, other.omitted_tags);
        add(&mut self.omitted_waiters, other.omitted_waiters);
        add(&mut self.omitted_claims, other.omitted_claims);
    }
}

/// One blocked call.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[derive(Hash)]
pub struct WaiterInfo {
    /// The label of the handle that made the call.
    pub label: Option<String>,
    /// On a node, the address from which its client connected.
    pub host: Option<String>,
    /// On a node, its client's process, such as `pid 4711`.
    pub process: Option<String>,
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
    /// The label of the handle that holds it.
    pub label: Option<String>,
    /// On a node, the address from which its client connected.
    pub host: Option<String>,
    /// On a node, its client's process, such as `pid 4711`.
    pub process: Option<String>,
    /// The hidden tuple.
    pub tuple: Tuple,
    /// As `Claim::fence`.
    pub fence: u64,
    /// As `Claim::attempt`.
    pub attempt: u32,
    /// How long it has been held.
    pub held: Duration,
}

impl ClaimInfo {
    /// Whether nobody holds the tuple, which only waits out the delay of a `Claim::release_after`. Its
    /// fence is then 0.
    pub fn is_resting(&self) -> bool {
        self.fence == 0
    }
}

/// One leased tuple.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct LeasedInfo {
    /// The label of a call that waits under its lease, such as `lost`. Failing that, its client's.
    pub label: Option<String>,
    /// On a node, the address from which its client connected.
    pub host: Option<String>,
    /// On a node, its client's process, such as `pid 4711`.
    pub process: Option<String>,
    /// The tuple.
    pub tuple: Tuple,
}

/// The most that a report lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Listed {
    pub tags: usize,
    pub waiters: usize,
    pub claims: usize,
}

impl Listed {
    pub const ALL: Self = Self { tags: usize::MAX, waiters: usize::MAX, claims: usize::MAX };
    /// What a node is asked for.
    pub const USUAL: Self = Self { tags: 20_000, waiters: 100_000, claims: 100_000 };
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub tuples: u64,
    pub delayed: u64,
    pub claims: u64,
    pub waiters: u64,
    pub bytes: u64,
}

/// The most leased tuples that are listed for one template.
const MAX_LEASED: usize = 64;

/// The most claimed tuples, and the most visible ones, that are listed with their holders.
pub(super) const MAX_HOLDERS: usize = 10_000;

/// Gives a client's own label, which on a node is `name@host process`.
pub type Labels<'a> = &'a dyn Fn(ClientId) -> Option<&'a str>;

fn host_and_process(labels: Labels, client: ClientId) -> (Option<String>, Option<String>) {
    let parts = labels(client).and_then(|label| label.split_once('@')?.1.split_once(' '));
    parts.map(|(host, process)| (host.into(), process.into())).unzip()
}

/// The `limit` least in order, and how many are left out.
fn least<T, K: Ord>(
    items: impl Iterator<Item = T>,
    limit: usize,
    key: impl Fn(&T) -> K,
) -> (impl Iterator<Item = T>, usize) {
    let mut items = Vec::from_iter(items);
    let omitted = items.len().saturating_sub(limit);
    if omitted > 0 {
        items.select_nth_unstable_by_key(limit, &key);
        items.truncate(limit);
    }
    items.sort_unstable_by_key(key);
    (items.into_iter(), omitted)
}

impl Engine {
    /// Up to `limit` tags, and how many others there are.
    pub fn tags(&mut self, limit: usize) -> (BTreeMap<Option<String>, usize>, usize) {
        let (listed, omitted) = self.tuples.tags(limit);
        (
            listed.into_iter().map(|(tag, len)| (String::from_value(&tag).ok(), len)).collect(),
            omitted,
        )
    }

    pub fn report(&mut self) -> Report {
        self.report_with(&|_| None, Listed::ALL)
    }

    pub fn report_with(&mut self, labels: Labels, most: Listed) -> Report {
        let ((tags, omitted_tags), leased) = (self.tags(most.tags), self.leased_in_the_way(labels));
        let (waiters, omitted_waiters) =
            least(self.waiters.iter(), most.waiters, |waiter| waiter.ticket);
        let (claims, omitted_claims) = least(self.claims.iter(), most.claims, |(id, claim)| {
            (id.is_resting(), claim.fence, id.call.number)
        });
        let claims = claims.map(|(id, claim)| {
            let (host, process) = host_and_process(labels, id.call.client);
            ClaimInfo {
                label: claim.label.as_ref().map(Text::to_string),
                host,
                process,
                tuple: claim.entry.tuple.clone(),
                fence: claim.fence,
                attempt: claim.attempt(),
                held: self.now.since(claim.since),
            }
        });
        Report {
            tags,
            waiters: waiters.map(|waiter| self.describe(waiter, labels)).collect(),
            claims: claims.collect(),
            leased,
            delayed: self.delayed.len(),
            leases: self.leases.ids().len(),
            watches: self.watches.len(),
            bytes: self.tuples.buckets.bytes(),
            omitted_tags,
            omitted_waiters,
            omitted_claims,
        }
    }

    fn leased_in_the_way(&mut self, labels: Labels) -> Vec<LeasedInfo> {
        let guards = self
            .waiters
            .iter()
            .flat_map(|waiter| waiter.wants.steps())
            .flat_map(|step| &step.guards);
        let unwanted = guards.filter_map(|guard| match guard {
            Guard::Count(Count { template, below: Some(_), .. }) => Some(template),
            _ => None,
        });
        let mut found = BTreeMap::new();
        for template in HashSet::from_iter(unwanted) {
            for hit in self.tuples.find(&template.into(), 0, MAX_LEASED) {
                let lease =
                    self.tuples.get(&hit.tuple, hit.seq).and_then(|entry| entry.terms().lease);
                found.extend(lease.map(|lease| (hit.seq, (lease, hit.tuple))));
            }
        }
        let describe = |(lease, tuple): (LeaseId, Tuple)| {
            let (host, process) = host_and_process(labels, lease.client);
            LeasedInfo { label: self.label_of(lease, labels), host, process, tuple }
        };
        found.into_values().map(describe).collect()
    }

    fn label_of(&self, lease: LeaseId, labels: Labels) -> Option<String> {
        let waiter = self.waiters.under(Held::Lease(lease));
        let label = waiter.and_then(|waiter| waiter.caller.label.as_deref());
        label.or(labels(lease.client)).map(String::from)
    }

    /// `(session, label, host, process, tuple)` for each claimed or visible match, with nulls for one that
    /// is neither claimed nor leased. With a `session`, only what that holds.
    pub fn holders(&mut self, template: &Template, session: Option<u64>, labels: Labels) -> Reply {
        let row = |client: Option<ClientId>, label: Option<String>, tuple: &Tuple| {
            let (host, process) =
                client.map(|client| host_and_process(labels, client)).unwrap_or_default();
            tuple![client.map(|client| client.0.cast_signed()), label, host, process, tuple]
        };
        let claimed = self.held_claims().filter(|(id, claim)| {
            session.is_none_or(|only| only == id.call.client.0)
                && template.matches(&claim.entry.tuple)
        });
        let mut tuples = Vec::from_iter(claimed.take(MAX_HOLDERS).map(|(id, claim)| {
            row(Some(id.call.client), claim.label.as_ref().map(Text::to_string), &claim.entry.tuple)
        }));
        let places = match session {
            Some(only) => {
                let leased = self.leases.visible_of(ClientId(only)).take(MAX_HOLDERS);
                Vec::from_iter(leased.map(|(seq, tag)| (seq, tag.clone())))
            }
            None => {
                let hits = self.tuples.find(&template.into(), 0, MAX_HOLDERS);
                Vec::from_iter(hits.iter().map(|hit| (hit.seq, tag_of(&hit.tuple).clone())))
            }
        };
        for (seq, tag) in places {
            let entry =
                self.tuples.buckets.get(&tag).and_then(|bucket| bucket.store.get(seq)).cloned();
            let Some(entry) = entry.filter(|entry| template.matches(&entry.tuple)) else {
                continue;
            };
            let lease = entry.terms().lease;
            let label = lease.and_then(|lease| self.label_of(lease, labels));
            tuples.push(row(lease.map(|lease| lease.client), label, &entry.tuple));
        }
        Reply::Page { tuples, next: 0 }
    }

    /// A report's totals, without its lists. Only a [hosted](Self::hosted) engine counts its tuples.
    pub fn counts(&mut self) -> Counts {
        Counts {
            tuples: self.extent().tuples,
            delayed: (self.delayed.len() + self.resting.len()) as u64,
            claims: (self.claims.len() - self.resting.len()) as u64,
            waiters: self.waiters.iter().len() as u64,
            bytes: self.tuples.buckets.bytes(),
        }
    }

    fn describe(&self, waiter: &Blocked, labels: Labels) -> WaiterInfo {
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
        let (host, process) = host_and_process(labels, waiter.caller.id.client);
        WaiterInfo {
            label,
            host,
            process,
            description,
            templates,
            waited: self.now.since(waiter.since),
        }
    }
}
