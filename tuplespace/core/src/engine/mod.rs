//! The state machine behind every space: a command and the time go in, and replies come out.
//!
//! It has no I/O, clock or threads, and no reply depends on hash order. So engines given the same
//! commands stay alike, which is what replicas and a model checker need.
//!
//! Every operation on tuples is a [`Step`]. `guards` decides whether one can run and `effects`
//! runs it; `plain` is a short way through both for the commonest. If it cannot, `waiters` parks it in `lines` and `queues` until `listeners` reports a
//! change that may help. Tuples live in one `store` for each tag, and `lending` lets a driver use those in
//! parallel. For a node, `memory` estimates its footprint, `rehearsal` cuts long searches into slices,
//! and `shipping` copies the tuples to another engine.

mod assign;
mod backlog;
mod bucket;
mod claims;
mod command;
mod cycles;
mod effects;
mod fingerprint;
mod guards;
mod hidden;
mod ids;
pub mod image;
mod journal;
mod leases;
mod lending;
mod lifetime;
mod lines;
mod listeners;
mod memory;
mod mirror;
mod plain;
mod probe;
mod query;
mod queues;
mod rehearsal;
mod report;
mod shipping;
mod step;
mod store;
mod tally;
#[cfg(test)]
pub(crate) mod tests;
mod timers;
mod tuples;
mod waiters;
mod watches;
pub mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::hash::Hash;
use std::ops::SubAssign;
use std::sync::Arc;

pub use self::backlog::Event;
pub use self::bucket::{Bucket, NeedsEngine, Tag, sole_tag, tag_of, weight};
pub use self::command::{Command, Effect, Fired, Grip, Match, Patience, Reply, Room};
pub use self::fingerprint::Order;
pub use self::ids::{CallId, Caller, ClaimId, ClientId, LeaseId, Seq, Time, WatchId};
pub use self::lending::Shelf;
pub use self::memory::{Footprint, Needs, events_in};
pub use self::plain::Plain;
pub use self::query::{Priority, Query};
pub use self::rehearsal::{Extent, Rehearsal};
pub use self::report::{ClaimInfo, Counts, LeasedInfo, Listed, Report, WaiterInfo};
pub use self::shipping::{Shipping, Update};
pub use self::step::{Body, Count, Guard, Held, Mode, Needed, Owner, Part, Put, PutOptions, Step};
pub use self::store::Terms;
use crate::{Error, Limit, Limits, Result, Template, Text, Tuple};

/// What replies depend on beside the limits. A node takes them from its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// The format whose behaviour applies, as `docs/storage.md` lists them.
    pub format: u32,
    /// The most events that the watches of a space may keep between them.
    pub watch_events: usize,
}

impl Rules {
    pub const FIRST: Self = Self { format: 1, watch_events: usize::MAX };
    pub const LATEST: Self = Self { format: 4, ..Self::FIRST };
}

#[derive(Clone)]
pub struct Engine {
    limits: Limits,
    rules: Rules,
    /// For the command that is being applied, and not for the waiters that it serves.
    room: Room,
    meter: Option<Box<memory::Meter>>,
    now: Time,
    closed: bool,
    tuples: tuples::Tuples,
    /// By ticket, each with when it is due.
    delayed: BTreeMap<u64, (Time, lifetime::Pending)>,
    claims: BTreeMap<ClaimId, claims::Claim>,
    /// The tag and ticket of each tuple that rests.
    resting: BTreeSet<(Tag, u64)>,
    /// Resting tuples included.
    delayed_by_tag: BTreeMap<Tag, usize>,
    /// How many tuples have each key: more than one only after a take was undone.
    keys: BTreeMap<Text, usize>,
    leases: leases::Leases,
    watches: BTreeMap<WatchId, backlog::Watch>,
    /// How many events they keep.
    watch_events: usize,
    waiters: waiters::Waiters,
    queues: queues::Queues,
    timers: timers::Timers,
    journals: journal::Journals,
    tracker: shipping::Tracker,
    last_fence: u64,
    /// Numbers waiters, and delayed and resting tuples, in order of arrival.
    last_ticket: u64,
    /// Blocked readers of watches that this command has brought news.
    readers: Vec<(CallId, WatchId)>,
    answers: Vec<(CallId, Result<Reply>)>,
}

impl Engine {
    /// With a `shelf`, the driver may [borrow](Self::lend) buckets.
    pub fn new(limits: Limits, shelf: Option<Arc<dyn Shelf>>) -> Self {
        Self {
            limits: limits.clone(),
            rules: Rules::LATEST,
            room: Room::AMPLE,
            meter: None,
            now: Time::default(),
            closed: false,
            tuples: tuples::Tuples::new(limits, shelf),
            delayed: BTreeMap::new(),
            claims: BTreeMap::new(),
            resting: BTreeSet::new(),
            delayed_by_tag: BTreeMap::new(),
            keys: BTreeMap::new(),
            leases: leases::Leases::default(),
            watches: BTreeMap::new(),
            watch_events: 0,
            waiters: waiters::Waiters::default(),
            queues: queues::Queues::default(),
            timers: timers::Timers::default(),
            journals: journal::Journals::default(),
            tracker: shipping::Tracker::default(),
            last_fence: 0,
            last_ticket: 0,
            readers: Vec::new(),
            answers: Vec::new(),
        }
    }

    /// For a node. It keeps count of its [memory](Self::footprint), and can [rehearse](Self::rehearse).
    pub fn hosted(limits: Limits, rules: Rules) -> Self {
        let mut engine = Self { rules, meter: Some(Box::default()), ..Self::new(limits, None) };
        engine.tuples.tally = Some(tally::Tally { cache_limit: u64::MAX, ..Default::default() });
        engine
    }

    /// Advances to `now` and applies `command`. Returns `None` if the call now waits, in which case
    /// its answer will be among the [`answers`](Self::answers) after some later command.
    pub fn apply(&mut self, now: Time, caller: Caller, command: Command) -> Option<Result<Reply>> {
        self.apply_within(Room::AMPLE, now, caller, command)
    }

    /// As [`apply`](Self::apply), but refuses what there is no room for.
    pub fn apply_within(
        &mut self,
        room: Room,
        now: Time,
        caller: Caller,
        command: Command,
    ) -> Option<Result<Reply>> {
        self.advance(now);
        self.room = room;
        let reply = if self.closed { Err(Error::Closed) } else { self.execute(caller, command) };
        self.room = Room::AMPLE;
        self.settle();
        reply.transpose()
    }

    /// The answers to blocked calls that have not been collected yet.
    pub fn answers(&mut self) -> impl Iterator<Item = (CallId, Result<Reply>)> {
        self.answers.drain(..)
    }

    #[inline]
    pub fn has_answers(&self) -> bool {
        !self.answers.is_empty()
    }

    /// Puts the bucket of `tag` on the shelf, if that is safe.
    pub fn lend(&mut self, tag: &Tag) {
        self.tuples.lend(tag);
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Changes the limits, and makes all later fences higher than `fence_floor`.
    pub fn configure(&mut self, limits: &Limits, fence_floor: u64) {
        self.tuples.buckets.set_limits(limits.clone());
        (self.limits, self.last_fence) = (limits.clone(), self.last_fence.max(fence_floor));
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    pub fn set_rules(&mut self, rules: Rules) {
        self.rules = rules;
    }

    pub fn last_fence(&self) -> u64 {
        self.last_fence
    }

    /// The weight of all tuples, visible or not.
    pub fn bytes(&mut self) -> u64 {
        self.tuples.buckets.bytes()
    }

    pub fn is_claimed(&self, claim: ClaimId) -> bool {
        self.claims.contains_key(&claim)
    }

    /// Fails the client's blocked calls as if its session had ended. It keeps what it holds.
    pub fn interrupt(&mut self, client: ClientId) {
        for call in self.waiters.of(client) {
            self.answer(call, Err(Error::LeaseLost));
        }
        self.settle();
    }

    /// Every visible tuple, in no particular order.
    pub fn visible(&mut self) -> impl Iterator<Item = Tuple> {
        let entries = self.tuples.buckets.all().flat_map(|(_, bucket)| bucket.store.iter());
        entries.map(|(_, entry)| entry.tuple.clone())
    }

    fn execute(&mut self, caller: Caller, command: Command) -> Result<Option<Reply>> {
        if let Command::Plain(plain) = command {
            return self.execute_plain(caller, plain);
        }
        let id = caller.id;
        command.validate(&self.limits, id.client)?;
        command.needs().iter().try_for_each(|held| self.check_held(*held))?;
        let mut reply = Reply::Done;
        match command {
            Command::Run { steps, patience } => return self.run(caller, steps, patience),
            Command::Plain(_) => unreachable!("it has been dealt with"),
            Command::NextEvents { watch, seen, patience } => {
                return self.next_events(caller, watch, seen, patience);
            }
            Command::TakeMany { query, limit } => {
                reply = Reply::Fired(self.take_many(&query, limit))
            }
            Command::ReadPage { template, from, limit } => {
                reply = self.read_page(template, from, limit)
            }
            Command::Count(template) => {
                reply = Reply::Count(self.tuples.count(&template, usize::MAX))
            }
            Command::Cancel(call) => _ = self.unpark(call),
            Command::Undo(unseen) => match *unseen {
                Reply::Fired(fired) => self.undo(fired),
                Reply::Opened(opened) => {
                    self.end_lease(opened);
                    self.unwatch(opened);
                }
                _ => {}
            },
            Command::Release(claim) => self.release(claim),
            Command::Rest(claim, delay) => self.rest(claim, delay),
            Command::Unclaim(claim) => self.unclaim(claim),
            Command::PutUnique { key, step } => {
                if !self.put_unique(key, &step)? {
                    reply = Reply::NoMatch;
                }
            }
            Command::CountUnfinished { template, enough } => {
                reply = Reply::Count(self.count_unfinished(&template, enough))
            }
            Command::ReadDelayed { template, from, limit } => {
                reply = self.read_delayed(&template, from, limit)
            }
            Command::ClaimDelayed { template, from } => {
                reply = Reply::Fired(self.claim_delayed(&caller, &template, from)?)
            }
            Command::Tags => reply = self.count_by_tag(),
            Command::Holders { template, session } => {
                reply = self.holders(&template, session, &|_| None)
            }
            Command::Purge => reply = Reply::Count(self.purge()?),
            Command::Extend(claim, duration) => self.extend(claim, duration),
            Command::OpenLease => {
                refuse_unless(self.room.holdings)?;
                self.open_lease(id);
                reply = Reply::Opened(id);
            }
            Command::EndLease(lease) => self.end_lease(lease),
            Command::Watch(template) => {
                self.watch(id, template)?;
                reply = Reply::Opened(id);
            }
            Command::Unwatch(watch) => self.unwatch(watch),
            Command::Inspect => reply = Reply::Report(Box::new(self.report())),
            Command::InspectUpTo(most) => {
                reply = Reply::Report(Box::new(self.report_with(&|_| None, most)))
            }
            Command::Status | Command::Evict(_) => {
                return Err(Error::Invalid("the space is not on a node".into()));
            }
            Command::Disconnect => self.disconnect(id.client),
            Command::Close => self.close(),
        }
        Ok(Some(reply))
    }

    fn read_page(&mut self, template: Template, from: Seq, limit: usize) -> Reply {
        let hits = self.tuples.find(&template.into(), from, limit);
        let next = hits.last().map_or(from, |last| last.seq + 1);
        Reply::Page { tuples: hits.into_iter().map(|hit| hit.tuple).collect(), next }
    }

    /// The client's waiters go first, so that nothing which it held can be granted to it again.
    fn disconnect(&mut self, client: ClientId) {
        self.waiters.of(client).into_iter().for_each(|call| _ = self.unpark(call));
        let watches = Vec::from_iter(self.watches.range(CallId::all_of(client)).map(|(id, _)| *id));
        watches.into_iter().for_each(|watch| self.unwatch(watch));
        self.leases.of(client).into_iter().for_each(|lease| self.end_lease(lease));
        let claims = Vec::from_iter(self.claims.range(ClaimId::all_of(client)).map(|(id, _)| *id));
        claims.into_iter().for_each(|claim| self.release(claim));
    }

    /// Ends every waiter and forgets everything.
    fn close(&mut self) {
        self.tuples.buckets.recall_all();
        let mut answers = std::mem::take(&mut self.answers);
        answers.extend(self.waiters.iter().map(|waiter| (waiter.caller.id, Err(Error::Closed))));
        *self = Self { closed: true, answers, ..Self::new(self.limits.clone(), None) };
    }

    fn next_ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }
}

fn refuse_unless(has_room: bool) -> Result<()> {
    if has_room { Ok(()) } else { Err(Limit::NodeMemory.into()) }
}

/// Returns whether that was all, and then removes the key.
fn subtract<K: Ord, V: Ord + SubAssign>(map: &mut BTreeMap<K, V>, key: K, amount: V) -> bool {
    match map.get_mut(&key) {
        Some(total) if *total > amount => {
            *total -= amount;
            false
        }
        _ => map.remove(&key).is_some(),
    }
}

/// Gives back the memory of a table that has become mostly empty.
pub fn trim<K: Eq + Hash, V>(table: &mut foldhash::HashMap<K, V>) {
    if table.capacity() > 64 + 8 * table.len() {
        table.shrink_to(2 * table.len());
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}
