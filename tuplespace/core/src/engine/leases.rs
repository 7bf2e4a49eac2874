//! Leases, and the tuples that vanish with them.

use std::collections::{BTreeMap, BTreeSet};

use super::bucket::Tag;
use super::memory::Holding;
use super::store::Entry;
use super::{ClientId, Engine, Held, LeaseId, Seq, Time};

/// A claimed tuple is not listed: it finds its lease gone when it returns.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Owned {
    Visible(Seq, Tag),
    Delayed(Time, u64),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Leases {
    open: BTreeMap<LeaseId, BTreeSet<Owned>>,
    owned: usize,
}

impl Leases {
    /// How many tuples they have between them.
    pub(super) fn owned(&self) -> usize {
        self.owned
    }

    pub(super) fn is_open(&self, lease: LeaseId) -> bool {
        self.open.contains_key(&lease)
    }

    pub(super) fn ids(&self) -> impl ExactSizeIterator<Item = LeaseId> {
        self.open.keys().copied()
    }

    pub(super) fn of(&self, client: ClientId) -> Vec<LeaseId> {
        self.open.range(LeaseId::all_of(client)).map(|(lease, _)| *lease).collect()
    }

    /// Where the visible tuples of the client's leases are.
    pub(super) fn visible_of(&self, client: ClientId) -> impl Iterator<Item = (Seq, &Tag)> {
        let owned = self.open.range(LeaseId::all_of(client)).flat_map(|(_, owned)| owned);
        owned.filter_map(|owned| match owned {
            Owned::Visible(seq, tag) => Some((*seq, tag)),
            Owned::Delayed(..) => None,
        })
    }

    pub(super) fn attach(&mut self, entry: &Entry, owned: impl FnOnce() -> Owned) {
        self.owned += usize::from(self.owner_of(entry).is_some_and(|lease| lease.insert(owned())));
    }

    pub(super) fn detach(&mut self, entry: &Entry, owned: impl FnOnce() -> Owned) {
        self.owned -= usize::from(self.owner_of(entry).is_some_and(|lease| lease.remove(&owned())));
    }

    fn owner_of(&mut self, entry: &Entry) -> Option<&mut BTreeSet<Owned>> {
        self.open.get_mut(&entry.terms.as_ref()?.lease?)
    }
}

impl Engine {
    pub(super) fn open_lease(&mut self, lease: LeaseId) {
        if !self.leases.is_open(lease) {
            self.leases.open.insert(lease, BTreeSet::new());
            self.hold(lease.client, Holding::Lease);
        }
    }

    pub(super) fn end_lease(&mut self, lease: LeaseId) {
        self.fail_dependents(Held::Lease(lease));
        let Some(all) = self.leases.open.remove(&lease) else { return };
        self.leases.owned -= all.len();
        self.unhold(lease.client, Holding::Lease);
        for owned in all {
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
