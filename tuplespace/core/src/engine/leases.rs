//! Leases, and the tuples that vanish with them.

use std::collections::{BTreeMap, BTreeSet};

use super::bucket::Tag;
use super::store::Entry;
use super::{ClientId, Engine, Held, LeaseId, Seq, Time};

/// A claimed tuple is not listed: it finds its lease gone when it returns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owned {
    Visible(Seq, Tag),
    Delayed(Time, u64),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Leases(BTreeMap<LeaseId, BTreeSet<Owned>>);

impl Leases {
    pub(super) fn open(&mut self, lease: LeaseId) {
        self.0.entry(lease).or_default();
    }

    pub(super) fn is_open(&self, lease: LeaseId) -> bool {
        self.0.contains_key(&lease)
    }

    pub(super) fn ids(&self) -> impl ExactSizeIterator<Item = LeaseId> {
        self.0.keys().copied()
    }

    pub(super) fn of(&self, client: ClientId) -> Vec<LeaseId> {
        self.0.range(LeaseId::all_of(client)).map(|(lease, _)| *lease).collect()
    }

    pub(super) fn attach(&mut self, entry: &Entry, owned: impl FnOnce() -> Owned) {
        self.owner_of(entry).map(|lease| lease.insert(owned()));
    }

    pub(super) fn detach(&mut self, entry: &Entry, owned: impl FnOnce() -> Owned) {
        self.owner_of(entry).map(|lease| lease.remove(&owned()));
    }

    fn owner_of(&mut self, entry: &Entry) -> Option<&mut BTreeSet<Owned>> {
        self.0.get_mut(&entry.terms.as_ref()?.lease?)
    }
}

impl Engine {
    pub(super) fn end_lease(&mut self, lease: LeaseId) {
        self.fail_dependents(Held::Lease(lease));
        for owned in self.leases.0.remove(&lease).unwrap_or_default() {
            match owned {
                Owned::Visible(seq, tag) => self.expire(&tag, seq),
                Owned::Delayed(due, ticket) => {
                    let pending = self.end_delay(due, ticket);
                    self.discard(&pending.entry);
                }
            }
        }
    }
}
