//! A snapshot as a backup: the spaces that its group owns, without their sessions.

use std::collections::BTreeMap;
use std::mem;

use tuplespace_core::Text;
use tuplespace_core::engine::image::Image;
use tuplespace_core::engine::{Reply, Rules, Time};
use tuplespace_core::wire::{Wire, check_space_or_partition};

use super::changes::CLIENT_BITS;
use super::clock::Clock;
use super::session::Call;
use super::{GROUPS, Migration, Ownership, Snapshot, Topology};
use crate::auth::Revocations;

/// Further than any counter gets in centuries, and far from overflowing.
const MAX_COUNTER: u64 = 1 << 62;

impl Snapshot {
    /// Without sessions, which a restore would end anyway. What is left fits format 1, and so every
    /// release, unless a space has been moved or partitioned.
    pub(crate) fn for_backup(mut self) -> Self {
        let ownership = mem::take(&mut self.ownership);
        // One that was given up for lost may still have spaces that it was home to.
        let is_own = |name: &Text| match ownership.topology.places.get(name) {
            Some(place) => Some(place.group) == ownership.own,
            None => !matches!(ownership.migrations.get(name), Some(Migration::Arriving { .. })),
        };
        self.spaces.retain(|name, _| is_own(name));
        self.clocks.retain(|name, _| is_own(name));
        for clock in self.clocks.values_mut() {
            *clock = Clock::reading(clock.at(self.now), self.now);
        }
        self.ownership.topology.partitionings = ownership.topology.partitionings;
        self.last_client &= (1 << CLIENT_BITS) - 1;
        let is_plain = self.clocks.is_empty()
            && self.ownership == Ownership::default()
            && self.spaces.keys().all(|name| !name.contains('/'));
        self.rules = if is_plain { Rules::FIRST } else { Rules { format: GROUPS, ..Rules::FIRST } };
        self.desert();
        self
    }

    /// What is left once every session has ended, or `None` if no machine could have made this.
    pub(crate) fn deserted(mut self) -> Option<Self> {
        self.desert();
        let is_sound = |(name, image): (&Text, &mut Image)| {
            image.is_sound() && check_space_or_partition(name).is_ok()
        };
        let partitionings = mem::take(&mut self.ownership).topology.partitionings;
        self.ownership.topology.partitionings = partitionings;
        let runs = |clock: &Clock| !clock.is_stopped() && clock.at(self.now).0 < MAX_COUNTER;
        let highest = self.now.0.max(self.fence_floor).max(self.last_client);
        let is_sound = highest < MAX_COUNTER
            && self.clocks.values().all(runs)
            && self.ownership.topology.check().is_ok()
            && self.spaces.iter_mut().all(is_sound);
        is_sound.then_some(self)
    }

    fn desert(&mut self) {
        self.staged.clear();
        let mut offers = BTreeMap::<_, Vec<_>>::new();
        for (lease, session) in mem::take(&mut self.clients).into_values() {
            let calls = session
                .into_iter()
                .flat_map(|session| BTreeMap::from_iter(session.calls).into_values());
            let offered = calls.filter_map(|(call, _)| match call {
                Call::Offered(Reply::Fired(fired)) => Some(fired),
                _ => None,
            });
            offers.entry(lease.space).or_default().extend(offered);
        }
        for (name, image) in &mut self.spaces {
            image.desert(offers.remove(name).into_iter().flatten());
        }
    }

    /// A backup of no space, to which [`write_merged`](Self::write_merged) adds those of several groups.
    pub(crate) fn for_deployment(
        topology: Topology,
        fence_floor: u64,
        revoked: Revocations,
    ) -> Self {
        let rules = Rules { format: GROUPS, ..Rules::FIRST };
        let mut head = Self { fence_floor, revoked, ..Self::empty(Default::default(), rules) };
        head.ownership.topology.partitionings = topology.partitionings;
        head
    }

    /// Its spaces, each with a clock for a machine whose time is 0.
    pub(super) fn into_spaces(self) -> impl Iterator<Item = (Text, Image, Clock)> {
        let Self { now, spaces, clocks, .. } = self;
        spaces.into_iter().map(move |(name, image)| {
            let own = clocks.get(&name).copied().unwrap_or_default().at(now);
            (name, image, Clock::reading(own, Time::default()))
        })
    }

    /// Takes a space out of a backup, as the chunks of a move: those of updates, each of about `most`
    /// bytes, and the remainder. A space that it lacks is empty.
    pub(crate) fn take_chunks(
        &mut self,
        space: &Text,
        most: usize,
    ) -> (impl Iterator<Item = Vec<u8>> + use<>, Vec<u8>) {
        let mut image = self.spaces.remove(space).unwrap_or_default();
        let mut updates = image.take_updates().peekable();
        let chunks = std::iter::from_fn(move || {
            let mut bytes = Vec::new();
            while let Some(update) = updates.next_if(|_| bytes.len() < most) {
                update.write(&mut bytes);
            }
            (!bytes.is_empty()).then_some(bytes)
        });
        let remainder = Self {
            now: self.clocks.get(space).copied().unwrap_or_default().at(self.now),
            fence_floor: self.fence_floor,
            spaces: BTreeMap::from([(space.clone(), image)]),
            ..Self::empty(self.limits.clone(), Rules::LATEST)
        };
        (chunks, remainder.into_bytes())
    }

    pub(crate) fn keep_only(&mut self, is_wanted: impl Fn(&Text) -> bool) {
        self.spaces.retain(|name, _| is_wanted(name));
    }

    pub(crate) fn space_names(&self) -> impl Iterator<Item = &Text> {
        self.spaces.keys()
    }
}
