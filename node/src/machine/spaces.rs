//! A node's named spaces. They share nothing, and each exists only while it is used.

use std::collections::{BTreeMap, BTreeSet};

use tuplespace_core::engine::{CallId, Caller, Command, Engine, Reply, Time};
use tuplespace_core::{Error, Limits, Map, Result, Text, Tuple, tuple};

const MAX_SPACES: usize = 10_000;

pub(super) struct Spaces {
    pub limits: Limits,
    spaces: BTreeMap<Text, Named>,
    deadlines: BTreeSet<(Time, Text)>,
    /// A new space's fences start above this, and so above those of any space that was dropped.
    pub fence_floor: u64,
    /// The answers to parked calls, from all spaces.
    pub answers: Vec<(CallId, Result<Reply>)>,
}

struct Named {
    engine: Engine,
    sessions: usize,
    deadline: Time,
}

impl Spaces {
    pub(super) fn new(limits: Limits, fence_floor: u64) -> Self {
        Self {
            limits,
            spaces: BTreeMap::new(),
            deadlines: BTreeSet::new(),
            fence_floor,
            answers: Vec::new(),
        }
    }

    pub(super) fn enter(&mut self, name: &Text) -> Result<()> {
        if self.spaces.len() >= MAX_SPACES && !self.spaces.contains_key(name) {
            return Err(Error::Unavailable(format!("the node has {MAX_SPACES} spaces already")));
        }
        let space = self.spaces.entry(name.clone()).or_insert_with(|| {
            let mut engine = Engine::new(self.limits.clone(), None);
            engine.configure(&self.limits, self.fence_floor);
            Named { engine, sessions: 0, deadline: Time::NEVER }
        });
        space.sessions += 1;
        Ok(())
    }

    pub(super) fn adopt(&mut self, name: &Text, engine: Engine, sessions: usize) {
        self.spaces.insert(name.clone(), Named { engine, sessions, deadline: Time::NEVER });
        self.with(name, |_| ());
    }

    pub(super) fn configure(&mut self, limits: Limits, fence_floor: u64) {
        self.engines().for_each(|(_, engine)| engine.configure(&limits, fence_floor));
        (self.limits, self.fence_floor) = (limits, self.fence_floor.max(fence_floor));
    }

    pub(super) fn engine(&mut self, name: &Text) -> Option<&mut Engine> {
        self.spaces.get_mut(name).map(|space| &mut space.engine)
    }

    pub(super) fn engines(&mut self) -> impl ExactSizeIterator<Item = (&Text, &mut Engine)> {
        self.spaces.iter_mut().map(|(name, space)| (name, &mut space.engine))
    }

    pub(super) fn leave(&mut self, name: &Text) {
        self.with(name, |space| space.sessions -= 1);
    }

    pub(super) fn apply(
        &mut self,
        name: &Text,
        now: Time,
        caller: Caller,
        command: Command,
    ) -> Option<Result<Reply>> {
        self.with(name, |space| space.engine.apply(now, caller, command))
    }

    pub(super) fn next_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |first| first.0)
    }

    pub(super) fn advance(&mut self, now: Time) {
        while let Some((_, name)) = self.deadlines.first().filter(|first| first.0 <= now).cloned() {
            self.with(&name, |space| space.engine.advance(now));
        }
    }

    /// `("space", name, counts)` for each space that `is_visible`.
    pub(super) fn status(
        &mut self,
        is_visible: impl Fn(&str) -> bool,
    ) -> impl Iterator<Item = Tuple> {
        self.spaces.iter_mut().filter(move |(name, _)| is_visible(name)).map(|(name, space)| {
            let counts =
                space.engine.counts().into_iter().chain([("sessions", space.sessions as u64)]);
            tuple![
                "space",
                name,
                Map::from_iter(counts.map(|(what, count)| (what, count.cast_signed())))
            ]
        })
    }

    /// `("tag", tag, count)` for each tag of one space.
    pub(super) fn tags(&mut self, name: &Text) -> Vec<Tuple> {
        let tags = self.with(name, |space| space.engine.tags());
        tags.into_iter().map(|(tag, count)| tuple!["tag", tag, count as i64]).collect()
    }

    fn with<T>(&mut self, name: &Text, change: impl FnOnce(&mut Named) -> T) -> T {
        let space = self.spaces.get_mut(name).expect("a session or a deadline keeps its space");
        let result = change(space);
        self.answers.extend(space.engine.answers());
        let deadline = space.engine.next_deadline();
        if deadline != space.deadline {
            self.deadlines.remove(&(space.deadline, name.clone()));
            self.deadlines.extend((deadline != Time::NEVER).then(|| (deadline, name.clone())));
            space.deadline = deadline;
        }
        if space.sessions == 0 && space.engine.bytes() == 0 {
            self.fence_floor = self.fence_floor.max(space.engine.last_fence());
            self.spaces.remove(name);
        }
        result
    }
}
