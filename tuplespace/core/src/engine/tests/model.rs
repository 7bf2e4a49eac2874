//! The specification: one list of tuples and one of waiters, searched by brute force.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use itertools::Itertools;

use crate::engine::bucket::weight;
use crate::engine::*;
use crate::{Error, Limit, Limits, Result, Template, Tuple, Value};

#[derive(Clone)]
struct Item {
    seq: Seq,
    tuple: Tuple,
    terms: Terms,
}

#[derive(Clone, Copy)]
struct Wait {
    due: Time,
    ticket: u64,
    ttl: Option<Duration>,
    is_rest: bool,
}

struct Waiter {
    call: CallId,
    steps: Vec<Step>,
    watch: Option<WatchId>,
    deadline: Option<Time>,
}

struct Watch {
    template: Template,
    events: Vec<Event>,
    seen: usize,
    sent: usize,
    lagged: bool,
}

#[derive(Default)]
pub struct Model {
    pub limits: Limits,
    /// A planted bug, which the comparison must catch.
    pub serves_newest_waiter_first: bool,
    pub answers: Vec<(CallId, Result<Reply>)>,
    now: Time,
    next_seq: Seq,
    last_fence: u64,
    visible: Vec<Item>,
    /// In the order of their tickets.
    delayed: Vec<(Wait, Item)>,
    claims: BTreeMap<ClaimId, (Item, Option<Time>)>,
    /// The claims on tuples that were delayed or resting, each with its wait.
    origins: BTreeMap<ClaimId, Wait>,
    last_ticket: u64,
    leases: BTreeSet<LeaseId>,
    watches: BTreeMap<WatchId, Watch>,
    waiters: Vec<Waiter>,
}

impl Model {
    pub fn apply(&mut self, call: CallId, command: Command) -> Option<Result<Reply>> {
        self.pass(Duration::ZERO);
        let reply = self.execute(call, command).transpose();
        self.settle();
        reply
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = self.now.plus(time);
        loop {
            let deadlines = (self.visible.iter().filter_map(|item| item.terms.expires))
                .chain(self.claims.values().filter_map(|claim| claim.1))
                .chain(self.delayed.iter().map(|delayed| delayed.0.due))
                .chain(self.waiters.iter().filter_map(|waiter| waiter.deadline));
            let Some(due) = deadlines.min().filter(|due| *due <= self.now) else { return };
            self.remove_where(|item| item.terms.expires == Some(due), Event::Expired);
            for id in self
                .claims
                .keys()
                .copied()
                .filter(|id| self.claims[id].1 == Some(due))
                .collect_vec()
            {
                self.release(id, 1);
            }
            let over = self.delayed.extract_if(.., |delayed| delayed.0.due == due).collect_vec();
            for (wait, item) in over.into_iter().sorted_by_key(|(wait, _)| !wait.is_rest) {
                self.end_wait(wait, item);
            }
            self.settle();
            self.fail_where(|waiter| waiter.deadline == Some(due), &Error::Timeout);
        }
    }

    fn execute(&mut self, call: CallId, command: Command) -> Result<Option<Reply>> {
        match command {
            Command::Run { steps, patience } => {
                steps.iter().try_for_each(|step| step.validate(&self.limits))?;
                steps.iter().flat_map(Step::needs).try_for_each(|held| self.check(held))?;
                return match self.ready(&steps) {
                    Some((index, items)) => self.fire(call, &steps[index], index, items).map(Some),
                    None => {
                        self.park(Waiter { call, steps, watch: None, deadline: None }, patience)
                    }
                };
            }
            Command::TakeMany { query, limit } => {
                query.validate(&self.limits)?;
                let items = self.candidates(&query).into_iter().take(limit).collect_vec();
                let guards = vec![Guard::Match(query, Mode::Take); items.len()];
                return self.fire(call, &Step { guards, ..Step::default() }, 0, items).map(Some);
            }
            Command::ReadPage { template, limit, .. } => {
                let tuples = self.matching(&template).take(limit).collect();
                return Ok(Some(Reply::Page { tuples, next: 0 }));
            }
            Command::Count(template) => {
                return Ok(Some(Reply::Count(self.matching(&template).count())));
            }
            Command::Cancel(call) => self.waiters.retain(|waiter| waiter.call != call),
            Command::Undo(unseen) => {
                let Reply::Fired(fired) = *unseen else { unimplemented!("only steps are undone") };
                for Match { tuple, grip } in fired.matches {
                    match grip {
                        Grip::Taken { seq, terms } if fired.reversible => {
                            self.restore(Item { seq, tuple, terms: *terms.unwrap_or_default() });
                        }
                        Grip::Claimed { id, .. } => self.release(id, 0),
                        _ => {}
                    }
                }
            }
            Command::Release(claim) => {
                self.check(Held::Claim(claim)).map(|()| self.release(claim, 1))?
            }
            Command::Unclaim(claim) => {
                self.check(Held::Claim(claim)).map(|()| self.release(claim, 0))?
            }
            Command::Rest(claim, delay) => {
                let (item, _) = self.claims.get(&claim).cloned().ok_or(Error::ClaimLost)?;
                if delay.is_zero() || self.lapsed(&item) || self.origins.contains_key(&claim) {
                    self.release(claim, 1);
                } else {
                    self.claims.remove(&claim);
                    self.fail_dependents(Held::Claim(claim));
                    let life = item.terms.expires.map_or(delay, |end| end.since(self.now));
                    self.begin_wait(item, delay.min(life), None, true);
                }
            }
            Command::PutUnique { key, step } => {
                step.validate(&self.limits)?;
                if self.items().any(|item| item.terms.key.as_ref() == Some(&key)) {
                    return Ok(Some(Reply::NoMatch));
                }
                self.fire(call, &step, 0, Vec::new())?;
                let put = match step.puts[0].options.delay {
                    Duration::ZERO => self.visible.last_mut(),
                    _ => self.delayed.last_mut().map(|delayed| &mut delayed.1),
                };
                put.unwrap().terms.key = Some(key);
            }
            Command::CountUnfinished { template, enough } => {
                let delayed = self
                    .delayed
                    .iter()
                    .filter(|(wait, item)| !wait.is_rest && template.matches(&item.tuple));
                let all = self.items().filter(|item| template.matches(&item.tuple)).count();
                return Ok(Some(Reply::Count(enough.min(all - delayed.count()))));
            }
            Command::ReadDelayed { template, limit, .. } => {
                let all = self.delayed.iter().map(|(_, item)| item.tuple.clone());
                let tuples = all.filter(|tuple| template.matches(tuple)).take(limit).collect();
                return Ok(Some(Reply::Page { tuples, next: 0 }));
            }
            Command::ClaimDelayed { template, .. } => {
                let found = self.delayed.extract_if(.., |(_, item)| template.matches(&item.tuple));
                let mut matches = Vec::new();
                for (index, (wait, item)) in found.enumerate() {
                    let id = ClaimId { call, index };
                    self.last_fence += 1;
                    let grip = Grip::Claimed {
                        id,
                        fence: self.last_fence,
                        attempt: item.terms.attempts + 1,
                    };
                    matches.push(Match { tuple: item.tuple.clone(), grip });
                    self.claims.insert(id, (item, None));
                    self.origins.insert(id, wait);
                }
                return Ok(Some(Reply::Fired(Fired {
                    step: 0,
                    matches: matches.into(),
                    reversible: true,
                })));
            }
            Command::Purge if !self.claims.is_empty() || !self.leases.is_empty() => {
                return Err(Error::Denied(String::new()));
            }
            Command::Purge => {
                let count = self.items().count();
                self.delayed.clear();
                self.remove_where(|_| true, Event::Taken);
                return Ok(Some(Reply::Count(count)));
            }
            Command::Extend(claim, time) => {
                self.claims.get_mut(&claim).ok_or(Error::ClaimLost)?.1 = Some(self.now.plus(time));
            }
            Command::OpenLease => {
                self.leases.insert(call);
                return Ok(Some(Reply::Opened(call)));
            }
            Command::EndLease(lease) => {
                self.check(Held::Lease(lease))?;
                self.leases.remove(&lease);
                self.fail_dependents(Held::Lease(lease));
                self.delayed.retain(|(wait, item)| wait.is_rest || item.terms.lease != Some(lease));
                self.remove_where(|item| item.terms.lease == Some(lease), Event::Expired);
            }
            Command::Watch(template) => {
                if self.watches.len() >= self.limits.watches {
                    return Err(Limit::Watches.into());
                }
                let events = self.matching(&template).map(Event::Existing).collect();
                self.watches
                    .insert(call, Watch { template, events, seen: 0, sent: 0, lagged: false });
                return Ok(Some(Reply::Opened(call)));
            }
            Command::NextEvents { watch: id, seen, patience } => {
                let watch = self.watches.get_mut(&id).ok_or(Error::Lagged)?;
                watch.seen = seen as usize;
                match (watch.page(), watch.lagged) {
                    (Some(page), _) => return Ok(Some(page)),
                    (None, true) => return Err(Error::Lagged),
                    (None, false) => {}
                }
                let replaced = Error::Invalid("a watch has one reader at a time".into());
                self.fail_where(|waiter| waiter.watch == Some(id), &replaced);
                return self.park(
                    Waiter { call, steps: vec![], watch: Some(id), deadline: None },
                    patience,
                );
            }
            Command::Unwatch(id) => {
                self.watches.remove(&id);
                self.fail_where(|waiter| waiter.watch == Some(id), &Error::Closed);
            }
            Command::Inspect => return Ok(Some(Reply::Count(self.bytes() as usize))),
            Command::Disconnect => {
                self.waiters.clear();
                self.watches.clear();
                for lease in self.leases.clone() {
                    self.execute(call, Command::EndLease(lease))?;
                }
                self.claims.clone().into_keys().for_each(|claim| self.release(claim, 1));
            }
            _ => unreachable!("not generated"),
        }
        Ok(Some(Reply::Done))
    }

    fn matching(&self, template: &Template) -> impl Iterator<Item = Tuple> {
        self.candidates(&template.into()).into_iter().map(|item| item.tuple)
    }

    fn candidates(&self, query: &Query) -> Vec<Item> {
        let mut items = self
            .visible
            .iter()
            .filter(|item| query.template.matches(&item.tuple))
            .cloned()
            .collect_vec();
        if let Some(priority) = query.priority {
            items.sort_by(|a, b| {
                let (a, b) = (&a.tuple.fields()[priority.field], &b.tuple.fields()[priority.field]);
                if priority.greatest { b.cmp(a) } else { a.cmp(b) }
            });
        }
        items
    }

    fn ready(&self, steps: &[Step]) -> Option<(usize, Vec<Item>)> {
        steps.iter().enumerate().find_map(|(index, step)| {
            let counts_hold = step.guards.iter().all(|guard| {
                let Guard::Count(Count { template, min, below }) = guard else { return true };
                (*min..below.unwrap_or(usize::MAX)).contains(&self.matching(template).count())
            });
            let mut ways =
                step.matches().map(|(query, _)| self.candidates(query)).multi_cartesian_product();
            let items = ways.find(|items| {
                let taken =
                    items.iter().zip(step.matches()).filter(|(_, guard)| guard.1 != Mode::Read);
                taken.map(|(item, _)| item.seq).sorted().tuple_windows().all(|(a, b)| a != b)
            });
            items.filter(|_| counts_hold).map(|items| (index, items))
        })
    }

    fn fire(&mut self, call: CallId, step: &Step, index: usize, items: Vec<Item>) -> Result<Reply> {
        let puts: Vec<Item> = step.puts.iter().map(|put| build(put, &items)).try_collect()?;
        let held = |item: &Item, wanted: fn(Mode) -> bool| {
            items
                .iter()
                .zip(step.matches())
                .any(|(it, guard)| it.seq == item.seq && wanted(guard.1))
        };
        let cleared = |item: &Item| {
            step.clears.iter().any(|template| template.matches(&item.tuple))
                && !held(item, |mode| mode != Mode::Read)
        };
        let gone = self
            .visible
            .iter()
            .filter(|item| cleared(item) || held(item, |mode| mode == Mode::Take));
        let freed = weigh(gone.chain(step.completes().map(|claim| &self.claims[&claim].0)));
        if weigh(&puts) > freed && self.bytes() + weigh(&puts) - freed > self.limits.space_bytes {
            return Err(Limit::SpaceBytes.into());
        }

        let mut matches = Vec::new();
        for (index, (item, (_, mode))) in items.iter().zip(step.matches()).enumerate() {
            self.remove_where(|it| it.seq == item.seq && mode != Mode::Read, Event::Taken);
            let grip = match mode {
                Mode::Read => Grip::Read,
                Mode::Take => {
                    Grip::Taken { seq: item.seq, terms: Some(Box::new(item.terms.clone())) }
                }
                Mode::Claim { hold_for } => {
                    let id = ClaimId { call, index };
                    self.claims
                        .insert(id, (item.clone(), hold_for.map(|time| self.now.plus(time))));
                    self.last_fence += 1;
                    Grip::Claimed { id, fence: self.last_fence, attempt: item.terms.attempts + 1 }
                }
            };
            matches.push(Match { tuple: item.tuple.clone(), grip });
        }
        for claim in step.completes() {
            self.claims.remove(&claim);
            self.fail_dependents(Held::Claim(claim));
        }
        self.remove_where(cleared, Event::Taken);
        for (item, Put { options, .. }) in puts.into_iter().zip(&step.puts) {
            match options.delay {
                Duration::ZERO => self.appear(item, options.ttl),
                delay => self.begin_wait(item, delay, options.ttl, false),
            }
        }
        Ok(Reply::Fired(Fired {
            step: index,
            matches: matches.into(),
            reversible: step.only_matches(),
        }))
    }

    fn park(&mut self, mut waiter: Waiter, patience: Patience) -> Result<Option<Reply>> {
        match patience {
            Patience::None => return Ok(Some(Reply::NoMatch)),
            Patience::For(Duration::ZERO) => return Err(Error::Timeout),
            Patience::For(time) => waiter.deadline = Some(self.now.plus(time)),
            Patience::Forever => {}
        }
        if self.waiters.len() >= self.limits.waiters {
            return Err(Limit::Waiters.into());
        }
        self.waiters.push(waiter);
        Ok(None)
    }

    fn settle(&mut self) {
        loop {
            let mut order = (0..self.waiters.len()).collect_vec();
            if self.serves_newest_waiter_first {
                order.reverse();
            }
            order.sort_by_key(|at| !self.waiters[*at].steps.iter().all(Step::only_reads));
            let next =
                order.into_iter().find_map(|at| Some((at, self.ready(&self.waiters[at].steps)?)));
            let Some((at, (index, items))) = next else { break };
            let Waiter { call, steps, .. } = self.waiters.remove(at);
            let answer = self.fire(call, &steps[index], index, items);
            self.answers.push((call, answer));
        }
        self.waiters.retain(|waiter| {
            let page = waiter.watch.and_then(|id| self.watches.get_mut(&id)?.page());
            page.map(|page| self.answers.push((waiter.call, Ok(page)))).is_none()
        });
    }

    fn check(&self, held: Held) -> Result<()> {
        match held {
            Held::Claim(claim) if !self.claims.contains_key(&claim) => Err(Error::ClaimLost),
            Held::Lease(lease) if !self.leases.contains(&lease) => Err(Error::LeaseLost),
            _ => Ok(()),
        }
    }

    fn fail_where(&mut self, doomed: impl Fn(&Waiter) -> bool, error: &Error) {
        let failed = self.waiters.extract_if(.., |waiter| doomed(waiter));
        self.answers.extend(failed.map(|waiter| (waiter.call, Err(error.clone()))));
    }

    fn fail_dependents(&mut self, held: Held) {
        self.fail_where(
            |waiter| waiter.steps.iter().flat_map(Step::needs).contains(&held),
            &held.lost(),
        );
    }

    fn release(&mut self, claim: ClaimId, attempts: u32) {
        let Some((mut item, _)) = self.claims.remove(&claim) else { return };
        self.fail_dependents(Held::Claim(claim));
        match self.origins.remove(&claim) {
            Some(wait) if wait.due <= self.now || !wait.is_rest && self.lapsed(&item) => {
                self.end_wait(wait, item)
            }
            Some(wait) => {
                self.delayed.push((wait, item));
                self.delayed.sort_by_key(|(wait, _)| wait.ticket);
            }
            None => {
                item.terms.attempts += attempts;
                self.restore(item);
            }
        }
    }

    fn begin_wait(&mut self, item: Item, delay: Duration, ttl: Option<Duration>, is_rest: bool) {
        self.last_ticket += 1;
        self.delayed.push((
            Wait { due: self.now.plus(delay), ticket: self.last_ticket, ttl, is_rest },
            item,
        ));
    }

    fn end_wait(&mut self, wait: Wait, mut item: Item) {
        item.terms.attempts += u32::from(wait.is_rest);
        if wait.is_rest { self.restore(item) } else { self.appear(item, wait.ttl) }
    }

    fn items(&self) -> impl Iterator<Item = &Item> {
        let delayed = self.delayed.iter().map(|delayed| &delayed.1);
        self.visible.iter().chain(delayed).chain(self.claims.values().map(|claim| &claim.0))
    }

    fn lapsed(&self, item: &Item) -> bool {
        item.terms.expires.is_some_and(|end| end <= self.now)
            || item.terms.lease.is_some_and(|lease| !self.leases.contains(&lease))
    }

    fn appear(&mut self, mut item: Item, ttl: Option<Duration>) {
        if !self.lapsed(&item) {
            item.terms.expires =
                item.terms.expires.into_iter().chain(ttl.map(|ttl| self.now.plus(ttl))).min();
            item.seq = self.next_seq;
            self.next_seq += 1;
            self.show(item);
        }
    }

    fn restore(&mut self, item: Item) {
        if !self.lapsed(&item) {
            self.show(item);
        }
    }

    fn show(&mut self, item: Item) {
        self.tell(Event::Put(item.tuple.clone()));
        self.visible.push(item);
        self.visible.sort_by_key(|item| item.seq);
    }

    fn remove_where(&mut self, doomed: impl Fn(&Item) -> bool, event: fn(Tuple) -> Event) {
        for item in self.visible.extract_if(.., |item| doomed(item)).collect_vec() {
            self.tell(event(item.tuple));
        }
    }

    fn tell(&mut self, event: Event) {
        for watch in self.watches.values_mut().filter(|watch| watch.template.matches(event.tuple()))
        {
            let unread = watch.events[watch.sent..]
                .iter()
                .filter(|event| !matches!(event, Event::Existing(_)));
            let backlog: u64 = unread.map(|event| weight(event.tuple())).sum();
            watch.lagged |=
                backlog > 0 && backlog + weight(event.tuple()) > self.limits.watch_backlog_bytes;
            watch.events.extend((!watch.lagged).then(|| event.clone()));
        }
    }

    fn bytes(&self) -> u64 {
        weigh(self.items())
    }
}

impl Watch {
    fn page(&mut self) -> Option<Reply> {
        let page = self.events[self.seen..].iter().take(watches::PAGE).cloned().collect_vec();
        self.sent = self.seen + page.len();
        (!page.is_empty()).then_some(Reply::Events(page))
    }
}

fn weigh<'a>(items: impl IntoIterator<Item = &'a Item>) -> u64 {
    items.into_iter().map(|item| weight(&item.tuple)).sum()
}

fn build(put: &Put, items: &[Item]) -> Result<Item> {
    let field = |part: &Part| match *part {
        Part::Constant(ref value) => Ok(value.clone()),
        Part::Matched { index, field, plus } => match (&items[index].tuple.fields()[field], plus) {
            (value, None) => Ok(value.clone()),
            (Value::Int(int), Some(plus)) => {
                int.checked_add(plus as i64).map(Value::Int).ok_or(Error::Overflow)
            }
            _ => Err(Error::Invalid(String::new())),
        },
    };
    let tuple = match &put.body {
        Body::Whole(tuple) => tuple.clone(),
        Body::Parts(parts) => parts.iter().map(field).try_collect()?,
    };
    let terms = match put.options.owner {
        None => Terms::default(),
        Some(Owner::Lease(lease)) => Terms { lease: Some(lease), ..Terms::default() },
        Some(Owner::LikeMatch(index)) => {
            Terms { attempts: 0, key: None, ..items[index].terms.clone() }
        }
    };
    Ok(Item { seq: 0, tuple, terms })
}
