//! Estimates of the memory that a node's engine takes, and that a command could add.
//!
//! No reply depends on them: a node reads them to decide on a command's [`Room`](super::Room).

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::bucket::{Bucket, tag_of, tags_of, weight};
use super::store::Entry;
use super::{
    Body, ClientId, Command, Effect, Engine, Extent, Guard, Owner, Part, Patience, Plain, Put,
    Step, Update, subtract,
};
use crate::limits::MAX_GUARDS;
use crate::tuple::Rule;
use crate::{Template, Text, Tuple, Value};

/// A tuple's place in its store, and what it takes on top while it is copied to a snapshot or a reply.
/// So a full node has the room for one of those.
const PLACE_BYTES: u64 = 64 + 88;

/// A timer, an entry under a lease, or a delayed tuple's ticket.
const NOTE_BYTES: u64 = 160;

const TAG_BYTES: u64 = size_of::<Bucket>() as u64 + 128;
const CLAIM_BYTES: u64 = 300;
const LEASE_BYTES: u64 = 100;

/// A waiter or a watch, beside its templates.
const PARTY_BYTES: u64 = 800;

/// Each value under which a template listens.
const FILING_BYTES: u64 = 800;

/// An event in a backlog, which grows by doubling.
const EVENT_BYTES: u64 = 48;

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footprint {
    /// Tuples, with their tags and timers.
    pub tuples: u64,
    /// Tuples that have left the space, and that a watch, a reply or a snapshot still has.
    pub lingering: u64,
    /// The backlogs of watches, without their tuples.
    pub events: u64,
    /// Blocked calls, claims, leases and watches.
    pub holdings: u64,
    pub caches: u64,
}

/// The most that a command can add to a [`Footprint`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    pub tuples: u64,
    pub holdings: u64,
}

#[derive(Clone, Default)]
pub(super) struct Meter {
    /// How many tuples there are, visible or not, and their own memory.
    tuples: u64,
    contents: u64,
    lingering: Vec<(Weak<[Value]>, u64)>,
    lingering_bytes: u64,
    /// How many were left by the last sweep.
    swept_to: usize,
    holdings: BTreeMap<ClientId, u64>,
    all_holdings: u64,
    /// How many templates of a client have the regex at this address. It pays for each once.
    regexes: BTreeMap<(ClientId, usize), usize>,
}

/// What a client has in an engine.
#[derive(Clone, Copy)]
pub(super) enum Holding<'a> {
    Waiter(&'a [Step]),
    Watch(&'a Template),
    Claim,
    Lease,
}

impl Holding<'_> {
    fn bytes(self) -> u64 {
        let of_step = |step: &Step| {
            let guards: u64 = step.templates().map(listening).sum();
            let clears: u64 = step.clears.iter().map(Template::footprint).sum();
            let puts: u64 =
                step.puts.iter().map(|put| size_of::<Put>() as u64 + contents(put)).sum();
            (size_of::<Step>() + size_of_val(&step.guards[..])) as u64 + guards + clears + puts
        };
        match self {
            Self::Waiter(steps) => PARTY_BYTES + steps.iter().map(of_step).sum::<u64>(),
            Self::Watch(template) => PARTY_BYTES + 2 * listening(template),
            Self::Claim => CLAIM_BYTES,
            Self::Lease => LEASE_BYTES,
        }
    }

    fn each_template(self, mut visit: impl FnMut(&Template)) {
        match self {
            Self::Waiter(steps) => {
                steps.iter().flat_map(|step| step.templates().chain(&step.clears)).for_each(visit);
            }
            Self::Watch(template) => visit(template),
            Self::Claim | Self::Lease => {}
        }
    }
}

/// A template is filed under each of its tags, and there under each option of one choice.
fn listening(template: &Template) -> u64 {
    let (tags, mut choices) = (tags_of(template).map(|tags| tags.len()), Vec::new());
    template.each_rule(&mut |rule| {
        if let Rule::Choice(options) = rule {
            choices.push(options.len());
        }
    });
    let beside_tags = choices.into_iter().skip(usize::from(tags > Some(1)));
    let (tags, options) = (tags.unwrap_or(1) as u64, beside_tags.max().unwrap_or(1) as u64);
    template.footprint() + tags.saturating_sub(1) * TAG_BYTES + tags * options * FILING_BYTES
}

/// A field that comes from a match shares that one's memory.
fn contents(put: &Put) -> u64 {
    match &put.body {
        Body::Whole(tuple) => tuple.footprint(),
        Body::Parts(parts) => {
            let constant = |part: &Part| match part {
                Part::Constant(value) => value.clone(),
                Part::Matched { .. } => Value::Null,
            };
            parts.iter().map(constant).collect::<Tuple>().footprint()
        }
    }
}

fn key_bytes(key: &Text) -> u64 {
    NOTE_BYTES + key.len() as u64
}

/// Each put is taken to open a new tag, unless it has that of the one before.
fn growth(step: &Step) -> u64 {
    let mut last_tag = None;
    let each = step.puts.iter().map(|put @ Put { body, options }| {
        let tag = if let Body::Whole(tuple) = body { Some(tag_of(tuple)) } else { None };
        let is_new = tag.is_none() || std::mem::replace(&mut last_tag, tag) != tag;
        let notes = u64::from(options.ttl.is_some())
            + 2 * u64::from(!options.delay.is_zero())
            + options.owner.map_or(0, |owner| if let Owner::Lease(_) = owner { 1 } else { 2 });
        contents(put) + PLACE_BYTES + notes * NOTE_BYTES + u64::from(is_new) * TAG_BYTES
    });
    each.sum()
}

impl Plain {
    /// Those of its general form.
    fn needs_memory(&self) -> Needs {
        let waiter = PARTY_BYTES + (size_of::<Step>() + size_of::<Guard>()) as u64;
        let (tuples, holdings) = match self {
            Self::Put(tuple) => (tuple.footprint() + PLACE_BYTES + TAG_BYTES, 0),
            Self::Match(_, mode, Patience::None) if mode.effect() == Effect::Leased => {
                (0, CLAIM_BYTES)
            }
            Self::Match(_, _, Patience::None) => (0, 0),
            Self::Match(template, ..) => (0, waiter + listening(template)),
            Self::Complete(_) => (0, waiter),
        };
        Needs { tuples, holdings }
    }
}

impl Command {
    /// Beside its regexes.
    pub fn needs_memory(&self) -> Needs {
        if let Self::Plain(plain) = self {
            return plain.needs_memory();
        }
        let steps = self.steps();
        let claims = steps.iter().map(Step::claims).max().unwrap_or(0) as u64 * CLAIM_BYTES;
        let holdings = match self {
            Self::Run { patience: Patience::None, .. } => claims,
            Self::Run { .. } | Self::NextEvents { .. } => {
                claims.max(Holding::Waiter(steps).bytes())
            }
            Self::Watch(template) => Holding::Watch(template).bytes(),
            Self::OpenLease => LEASE_BYTES,
            Self::ClaimDelayed { .. } => MAX_GUARDS as u64 * CLAIM_BYTES,
            _ => 0,
        };
        let key = if let Self::PutUnique { key, .. } = self { key_bytes(key) } else { 0 };
        Needs { tuples: key + steps.iter().map(growth).max().unwrap_or(0), holdings }
    }
}

impl Update {
    /// About the memory that it adds.
    pub fn footprint(&self) -> u64 {
        match self {
            Self::Visible(_, entry) => entry.tuple.footprint() + PLACE_BYTES,
            Self::Delayed(.., pending) => {
                pending.entry.tuple.footprint() + PLACE_BYTES + 2 * NOTE_BYTES
            }
            Self::NotVisible(..) | Self::NotDelayed(_) => 0,
        }
    }
}

impl Meter {
    fn sweep(&mut self) {
        self.lingering.retain(|(tuple, _)| tuple.strong_count() > 0);
        self.lingering_bytes = self.lingering.iter().map(|(_, bytes)| bytes).sum();
        self.swept_to = self.lingering.len();
        self.lingering.shrink_to(2 * self.swept_to + 64);
    }
}

impl Engine {
    /// Counts a tuple that enters the space, visible or not.
    pub(super) fn charge(&mut self, entry: &Entry) {
        self.charge_weighed(entry, weight(&entry.tuple));
    }

    pub(super) fn charge_weighed(&mut self, entry @ Entry { tuple, .. }: &Entry, weight: u64) {
        self.tuples.buckets.charge(weight);
        if let Some(key) = entry.key() {
            *self.keys.entry(key.clone()).or_default() += 1;
        }
        if let Some(meter) = &mut self.meter {
            meter.tuples += 1;
            meter.contents += tuple.footprint() + entry.key().map_or(0, key_bytes);
        }
    }

    pub(super) fn refund(&mut self, entry @ Entry { tuple, .. }: &Entry) {
        self.tuples.buckets.refund(weight(tuple));
        if let Some(key) = entry.key() {
            subtract(&mut self.keys, key.clone(), 1);
        }
        if let Some(meter) = &mut self.meter {
            meter.tuples -= 1;
            meter.contents -= tuple.footprint() + entry.key().map_or(0, key_bytes);
        }
    }

    /// Notes that a tuple is gone for good. It counts as lingering for as long as it has clones.
    pub fn let_go(&mut self, tuple: &Tuple) {
        let Some(meter) = &mut self.meter else { return };
        let Some(holders) = tuple.other_holders() else { return };
        let bytes = tuple.footprint() + 2 * size_of::<(Weak<[Value]>, u64)>() as u64;
        meter.lingering.push((holders, bytes));
        meter.lingering_bytes += bytes;
        if meter.lingering.len() > 2 * meter.swept_to + 64 {
            meter.sweep();
        }
    }

    /// Finds out which lingering tuples have been freed.
    pub fn sweep(&mut self) {
        if let Some(meter) = &mut self.meter {
            meter.sweep();
        }
    }

    pub(super) fn hold(&mut self, client: ClientId, holding: Holding) {
        let Some(meter) = &mut self.meter else { return };
        let mut bytes = holding.bytes();
        holding.each_template(|template| {
            template.each_regex(|regex| {
                let users = meter.regexes.entry((client, Arc::as_ptr(regex).addr())).or_default();
                *users += 1;
                bytes += if *users == 1 { regex.footprint() } else { 0 };
            });
        });
        *meter.holdings.entry(client).or_default() += bytes;
        meter.all_holdings += bytes;
    }

    pub(super) fn unhold(&mut self, client: ClientId, holding: Holding) {
        let Some(meter) = &mut self.meter else { return };
        let mut bytes = holding.bytes();
        holding.each_template(|template| {
            template.each_regex(|regex| {
                let key = (client, Arc::as_ptr(regex).addr());
                bytes += if subtract(&mut meter.regexes, key, 1) { regex.footprint() } else { 0 };
            });
        });
        subtract(&mut meter.holdings, client, bytes);
        meter.all_holdings -= bytes;
    }

    /// One client's part of [`Footprint::holdings`].
    pub fn holdings_of(&self, client: ClientId) -> u64 {
        self.meter.as_ref().and_then(|meter| meter.holdings.get(&client)).copied().unwrap_or(0)
    }

    pub fn extent(&self) -> Extent {
        let tuples = self.tuples.tally.as_ref().map_or(0, |tally| tally.tuples as u64);
        Extent { tuples, bytes: self.meter.as_ref().map_or(0, |meter| meter.contents) }
    }

    /// Nothing, unless the engine is [hosted](Self::hosted).
    pub fn footprint(&self) -> Footprint {
        let (Some(meter), Some(tally)) = (&self.meter, &self.tuples.tally) else {
            return Footprint::default();
        };
        let notes = (self.timers.changes() + self.leases.owned() + self.delayed.len()) as u64;
        let places = meter.tuples * PLACE_BYTES + notes * NOTE_BYTES;
        Footprint {
            tuples: meter.contents + places + tally.tags as u64 * TAG_BYTES,
            lingering: meter.lingering_bytes,
            events: self.watch_events as u64 * EVENT_BYTES,
            holdings: meter.all_holdings,
            caches: self.tuples.cache_bytes(),
        }
    }

    /// Builds no index that would take the caches past `bytes`, and drops those that outgrow it.
    pub fn set_cache_limit(&mut self, bytes: u64) {
        self.tuples.set_cache_limit(bytes);
    }

    /// The size of the largest index that there has been no room for since the last call.
    pub fn take_wanted_cache(&mut self) -> u64 {
        self.tuples.tally.as_mut().map_or(0, |tally| std::mem::take(&mut tally.wanted))
    }

    pub fn drop_caches(&mut self) {
        self.tuples.drop_caches();
    }
}

/// How many events take `bytes`.
pub fn events_in(bytes: u64) -> usize {
    usize::try_from(bytes / EVENT_BYTES).unwrap_or(usize::MAX)
}
