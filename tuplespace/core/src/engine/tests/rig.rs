//! An engine with one client and a clock that the test moves.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::engine::*;
use crate::{Limits, Result, Template, Tuple};

#[derive(Default)]
struct Borrowed(Mutex<BTreeMap<Tag, Box<Bucket>>>);

impl Shelf for Borrowed {
    fn lend(&self, tag: Tag, bucket: Box<Bucket>) {
        assert!(self.0.lock().unwrap().insert(tag, bucket).is_none(), "lent twice");
    }

    fn recall(&self, tag: &Tag) -> Option<Box<Bucket>> {
        self.0.lock().unwrap().remove(tag)
    }

    fn capacity(&self) -> usize {
        2
    }
}

pub struct Rig {
    pub engine: Engine,
    shelf: Option<Arc<Borrowed>>,
    /// Whether it sends a command in its plain form, if that has one.
    pub shortens: bool,
    pub now: Time,
    pub last_call: CallId,
}

pub fn call(number: u64) -> CallId {
    CallId { client: ClientId(7), number }
}

pub fn run(step: Step, patience: Patience) -> Command {
    Command::Run { steps: vec![step], patience }
}

/// Its plain form, if it has one.
pub fn shortest(command: Command) -> Command {
    let Command::Run { steps, patience } = &command else { return command };
    let [Step { guards, clears, puts }] = &steps[..] else { return command };
    match (&guards[..], &clears[..], &puts[..]) {
        ([guard], [], []) => Command::of_guard(guard.clone(), *patience),
        ([], [], [put]) => Command::of_put(put.clone(), *patience),
        _ => command,
    }
}

pub fn matching(query: impl Into<Query>, mode: Mode) -> Step {
    Step::guard(Guard::Match(query.into(), mode))
}

pub fn putting(tuple: Tuple, options: PutOptions) -> Step {
    Step { puts: vec![Put { body: Body::Whole(tuple), options }], ..Step::default() }
}

pub fn tuples_of(reply: Result<Reply>) -> Vec<Tuple> {
    match reply {
        Ok(Reply::Fired(fired)) => fired.matches.into_iter().map(|each| each.tuple).collect(),
        Ok(Reply::NoMatch) => Vec::new(),
        other => panic!("unexpected {other:?}"),
    }
}

impl Rig {
    pub fn new() -> Self {
        Self::with(Limits::default(), false)
    }

    /// As a node has it.
    pub fn hosted(limits: Limits, rules: Rules) -> Self {
        Self { engine: Engine::hosted(limits, rules), shortens: true, ..Self::new() }
    }

    /// With `borrows`, plain commands run on lent buckets where they can, as in a real driver.
    pub fn with(limits: Limits, borrows: bool) -> Self {
        let shelf = borrows.then(Arc::<Borrowed>::default);
        let engine = Engine::new(limits, shelf.clone().map(|shelf| shelf as _));
        Self { engine, shelf, shortens: borrows, now: Time::default(), last_call: call(0) }
    }

    pub fn send(&mut self, command: Command) -> Option<Result<Reply>> {
        self.last_call.number += 1;
        let tag = shortest(command.clone()).plain_tag().cloned();
        if let Some(reply) = tag.as_ref().and_then(|tag| self.on_shelf(tag, &command)) {
            return Some(Ok(reply));
        }
        let command = if self.shortens { shortest(command) } else { command };
        let reply =
            self.engine.apply(self.now, Caller { id: self.last_call, label: None }, command);
        tag.iter().for_each(|tag| self.engine.lend(tag));
        reply
    }

    fn on_shelf(&self, tag: &Tag, command: &Command) -> Option<Reply> {
        let mut buckets = self.shelf.as_ref()?.0.lock().unwrap();
        let bucket = buckets.get_mut(tag).filter(|_| self.engine.next_change() > self.now)?;
        let Command::Run { steps, patience } = command else { return None };
        let found = match (steps[0].guards.first(), steps[0].puts.first()) {
            (Some(Guard::Match(query, Mode::Take)), _) => bucket.take(&query.template).ok()?,
            (Some(Guard::Match(query, _)), _) => bucket.read(&query.template).ok()?,
            (_, Some(Put { body: Body::Whole(tuple), .. })) => {
                bucket.put(tuple.clone()).ok()?;
                return Some(Reply::Fired(Fired {
                    step: 0,
                    matches: vec![].into(),
                    reversible: false,
                }));
            }
            _ => unreachable!("not a plain command"),
        };
        let Some(tuple) = found else {
            return (*patience == Patience::None).then_some(Reply::NoMatch);
        };
        let matches = [Match { tuple, grip: Grip::Read }].into();
        Some(Reply::Fired(Fired { step: 0, matches, reversible: false }))
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = self.now.plus(time);
        self.engine.advance(self.now);
    }

    pub fn answers(&mut self) -> Vec<(CallId, Result<Reply>)> {
        let mut answers: Vec<_> = self.engine.answers().collect();
        answers.sort_by_key(|answer| answer.0);
        answers
    }

    pub fn out(&mut self, tuple: Tuple) {
        self.now_or_never(putting(tuple, PutOptions::default()));
    }

    pub fn now_or_never(&mut self, step: Step) -> Vec<Tuple> {
        tuples_of(self.send(run(step, Patience::None)).unwrap())
    }

    pub fn park(&mut self, step: Step, patience: Patience) -> CallId {
        assert_eq!(self.send(run(step, patience)), None);
        self.last_call
    }

    /// All that future replies can depend on.
    pub fn state(&mut self) -> String {
        let engine = &mut self.engine;
        let entries = engine.tuples.buckets.all().flat_map(|(_, bucket)| bucket.store.iter());
        let entries = format!("{:?}", entries.collect::<BTreeMap<_, _>>());
        let Engine {
            now, delayed, claims, leases, watches, timers, last_fence, last_ticket, ..
        } = &*engine;
        let waiters = engine.waiters.iter().map(|it| (it.ticket, it.deadline, &it.wants));
        let rest = (now, delayed, claims, leases, watches, timers, last_fence, last_ticket);
        format!("{entries} {:?} {rest:?}", waiters.collect::<Vec<_>>())
    }

    /// Removes every visible tuple, and checks that nothing else is left.
    pub fn assert_nothing_leaked(&mut self) {
        self.now_or_never(Step { clears: vec![Template::any()], ..Step::default() });
        assert_eq!(self.engine.report(), Report::default());
        assert_eq!(self.engine.tuples.buckets.all().len(), 0, "buckets are left");
        assert!(self.engine.waiters.is_empty() && self.engine.queues.is_empty());
        assert_eq!(self.engine.next_deadline(), Time::NEVER);
        let Engine { keys, resting, delayed_by_tag, .. } = &self.engine;
        assert!(keys.is_empty() && resting.is_empty() && delayed_by_tag.is_empty());
        // The test itself keeps tuples lingering, and an empty mirror waits for its credit to run out.
        let footprint = self.engine.footprint();
        assert_eq!((footprint.tuples, footprint.events, footprint.holdings), (0, 0, 0));
        assert_eq!(self.engine.tuples.tally.as_ref().map_or(0, |tally| tally.cache_bytes), 0);
    }
}
