//! One state of an exploration, and the moves that lead on from it.

use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::rc::Rc;
use std::time::Instant;

use itertools::Itertools;
use siphasher::sip128::{Hasher128, SipHasher13};
use tuplespace_core::engine::{
    CallId, Caller, ClientId, Command, Engine, Grip, Order, Reply, Time,
};

use super::process::{Input, NodeId, Process, ROOT};
use super::program::{Invariant, Phase};
use super::recorder::Request;
use super::schedule::Move;
use super::{Cause, Ending, Program, State, trace};
use crate::{Limits, Result, Text, reason_if_failed};

/// How many faults may still happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Faults {
    pub crashes: usize,
    pub cancellations: usize,
    pub in_all: usize,
}

/// What all the worlds of one search share.
pub(super) struct Cast<'a> {
    program: &'a Program,
    processes: Vec<Process<'a>>,
    /// The most that any command so far could see of the tuples' order.
    pub order: Order,
    /// Where to tell the story, if anybody listens.
    pub trace: Option<Vec<String>>,
}

#[derive(Clone)]
pub(super) struct World {
    engine: Engine,
    now: Time,
    faults: Faults,
    actors: Vec<Actor>,
    failed: Option<Cause>,
}

/// Where one process stands.
#[derive(Clone, Default)]
struct Actor {
    node: NodeId,
    /// Requests that it has made, and that have yet to reach the space.
    outbox: VecDeque<Rc<Request>>,
    /// Its open calls, each with the answer that it has yet to see.
    calls: BTreeMap<CallId, Option<Result<Reply>>>,
    ending: Option<Ending>,
}

impl<'a> Cast<'a> {
    pub(super) fn new(program: &'a Program) -> Self {
        let epoch = Instant::now();
        let processes = (0..).zip(&program.processes);
        let processes =
            processes.map(|(who, source)| Process::new(source, ClientId(who), epoch)).collect();
        Self { program, processes, order: Order::WithinTags, trace: None }
    }

    fn tell(&mut self, who: usize, words: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{}{}", self.processes[who].source.name.escape_debug(), words()));
        }
    }

    fn phase(&self, who: usize) -> Phase {
        self.processes[who].source.phase
    }
}

impl Actor {
    fn is_done(&self) -> bool {
        self.ending.is_some() && self.outbox.is_empty()
    }

    fn answered(&self) -> impl Iterator<Item = (CallId, &Result<Reply>)> {
        self.calls.iter().filter_map(|(call, answer)| Some((*call, answer.as_ref()?)))
    }
}

impl World {
    pub(super) fn new(faults: Faults, cast: &mut Cast) -> Self {
        let actors = vec![Actor::default(); cast.processes.len()];
        let engine = Engine::new(Limits::default(), None);
        let mut world = Self { engine, now: Time::default(), faults, actors, failed: None };
        world.run_on(cast);
        world
    }

    /// The processes of the main phase that have not ended, or else the one whose turn it is.
    fn on_stage(&self, cast: &Cast) -> Vec<usize> {
        let remaining = (0..self.actors.len()).filter(|who| !self.actors[*who].is_done());
        match remaining.clone().min_by_key(|who| cast.phase(*who)) {
            Some(alone) if cast.phase(alone) != Phase::Main => vec![alone],
            _ => remaining.filter(|who| cast.phase(*who) == Phase::Main).collect(),
        }
    }

    pub(super) fn moves(&self, cast: &Cast) -> Vec<Move> {
        let mut moves = Vec::new();
        let on_stage = self.on_stage(cast);
        for &who in &on_stage {
            let actor = &self.actors[who];
            if actor.outbox.is_empty() {
                moves.extend(actor.answered().map(|(call, _)| Move::Resume(who, call.number)));
            } else {
                moves.push(Move::Send(who));
            }
            moves.extend(self.may_crash(who, cast).then_some(Move::Crash(who)));
            moves.extend(self.may_cancel(who, cast).then_some(Move::Cancel(who)));
        }
        // Time waits for the setup and the last checks, unless they wait for it.
        let may_tick =
            on_stage.first().is_none_or(|who| moves.is_empty() || cast.phase(*who) == Phase::Main);
        moves
            .extend((may_tick && self.engine.next_deadline() != Time::NEVER).then_some(Move::Tick));
        moves
    }

    fn may_crash(&self, who: usize, cast: &Cast) -> bool {
        self.faults.crashes.min(self.faults.in_all) > 0 && cast.phase(who) == Phase::Main
    }

    fn may_cancel(&self, who: usize, cast: &Cast) -> bool {
        self.faults.cancellations.min(self.faults.in_all) > 0
            && cast.phase(who) == Phase::Main
            && self.actors[who].ending.is_none()
    }

    /// Makes one of the [`moves`](Self::moves).
    pub(super) fn make(&mut self, next: Move, cast: &mut Cast) {
        self.faults.in_all -= usize::from(next.is_fault());
        match next {
            Move::Send(who) => self.send(who, cast),
            Move::Resume(who, number) => {
                self.resume(CallId { client: ClientId(who as u64), number }, cast)
            }
            Move::Crash(who) => {
                cast.tell(who, || " crashes".into());
                self.faults.crashes -= 1;
                self.actors[who] = Actor { ending: Some(Ending::Crashed), ..Actor::default() };
                self.post(who, Command::Disconnect);
            }
            Move::Cancel(who) => {
                cast.tell(who, || " is cancelled".into());
                self.faults.cancellations -= 1;
                // A call that has not reached the space never will.
                self.actors[who]
                    .outbox
                    .retain(|request| !matches!(**request, Request::Call { .. }));
                self.feed(who, Input::Cancel, cast);
            }
            Move::Tick => {
                self.now = self.engine.next_deadline();
                let elapsed = self.now.since(Time::default());
                cast.trace
                    .iter_mut()
                    .for_each(|trace| trace.push(format!("the time is {elapsed:?}")));
                self.engine.advance(self.now);
            }
        }
        self.run_on(cast);
    }

    /// Does all that involves no choice, or a choice that makes no difference.
    fn run_on(&mut self, cast: &mut Cast) {
        for (call, answer) in self.engine.answers().collect_vec() {
            let who = call.client.0 as usize;
            cast.tell(who, || format!(" is answered{}", trace::answer(&answer)));
            self.actors[who].calls.insert(call, Some(answer));
        }
        while self.failed.is_none()
            && self.on_stage(cast).into_iter().any(|who| self.nudge(who, cast))
        {}
    }

    /// Returns whether the process had something to do that needs no choice.
    fn nudge(&mut self, who: usize, cast: &mut Cast) -> bool {
        let actor = &self.actors[who];
        let is_idle = |request: &Request| match request {
            Request::Abandon(call) => !actor.calls.contains_key(call),
            Request::Post(Command::Release(claim)) => !self.engine.is_claimed(*claim),
            _ => false,
        };
        // Until a process sees an answer, only a cancellation, another answer or the clock can tell.
        let is_undisturbed =
            actor.calls.len() == 1 && actor.outbox.is_empty() && !self.may_cancel(who, cast);
        let sole_answer =
            actor.answered().next().filter(|_| is_undisturbed).filter(|(call, answer)| {
                let input = Input::Answer(self.now, *call, as_seen(answer, cast.order));
                !cast.processes[who].react(actor.node, input).1.reads_clock
            });
        match (actor.outbox.front(), sole_answer) {
            _ if actor.node == ROOT => self.feed(who, Input::Start(self.now), cast),
            (Some(request), _) if is_idle(request) => _ = self.actors[who].outbox.pop_front(),
            (None, Some((call, _))) => self.resume(call, cast),
            _ => return false,
        }
        true
    }

    fn send(&mut self, who: usize, cast: &mut Cast) {
        let Some(request) = self.actors[who].outbox.pop_front() else { return };
        let command = match Rc::unwrap_or_clone(request) {
            Request::Call { id, label, command } => return self.call(id, label, command, cast),
            Request::Post(command) => command,
            Request::Abandon(call) => match self.actors[who].calls.remove(&call).flatten() {
                Some(answer) => Command::Undo(answer.unwrap_or(Reply::Done).into()),
                None => Command::Cancel(call),
            },
        };
        cast.tell(who, || format!(": {}", trace::command(&command)));
        self.post(who, command);
    }

    fn call(&mut self, id: CallId, label: Option<Text>, command: Command, cast: &mut Cast) {
        if command.sees_exact_order() {
            cast.order = Order::Exact;
        }
        let (who, asked) = (id.client.0 as usize, cast.trace.as_ref().map(|_| command.clone()));
        let answer = self.engine.apply(self.now, Caller { id, label }, command);
        if let Some(asked) = asked {
            cast.tell(who, || format!(": {}", trace::call(asked, answer.as_ref())));
        }
        self.actors[who].calls.insert(id, answer);
    }

    fn post(&mut self, who: usize, command: Command) {
        let id = CallId { client: ClientId(who as u64), number: 0 };
        self.engine.apply(self.now, Caller { id, label: None }, command);
    }

    fn resume(&mut self, call: CallId, cast: &mut Cast) {
        let who = call.client.0 as usize;
        if let Some(answer) = self.actors[who].calls.remove(&call).flatten() {
            self.feed(who, Input::Answer(self.now, call, as_seen(&answer, cast.order)), cast);
        }
    }

    fn feed(&mut self, who: usize, input: Input, cast: &mut Cast) {
        let (actor, process) = (&mut self.actors[who], &mut cast.processes[who]);
        let source = process.source;
        let (node, reaction) = process.react(actor.node, input);
        actor.node = node;
        actor.outbox.extend(reaction.requests.iter().cloned());
        match reaction.end.clone().transpose() {
            Ok(ending) => actor.ending = ending,
            Err(reason) => self.failed = Some(Cause::Process { name: source.name.clone(), reason }),
        }
    }

    /// The outcome, if every process has ended.
    pub(super) fn judge(&mut self, moves: &[Move], cast: &Cast) -> Result<Option<State>, Cause> {
        self.failed.clone().map_or(Ok(()), Err)?;
        let on_stage = self.on_stage(cast);
        let in_setup = on_stage.first().is_some_and(|who| cast.phase(*who) == Phase::Setup);
        let invariants = if in_setup { &[] } else { &cast.program.invariants[..] };
        let state = (on_stage.is_empty() || !invariants.is_empty()).then(|| self.state(cast));
        for Invariant { name, holds } in invariants {
            match reason_if_failed(|| Ok(state.as_ref().is_some_and(holds))) {
                Ok(true) => {}
                Ok(false) => return Err(Cause::Invariant(name.clone())),
                Err(panic) => return Err(Cause::Invariant(format!("{name}: {panic}"))),
            }
        }
        if !on_stage.is_empty() && moves.iter().all(|next| next.is_fault()) {
            return Err(Cause::Deadlock(self.engine.report().waiters));
        }
        Ok(state.filter(|_| on_stage.is_empty()))
    }

    fn state(&mut self, cast: &Cast) -> State {
        let sources = cast.program.processes.iter().zip(&self.actors);
        let ended =
            sources.filter(|(source, actor)| source.phase == Phase::Main && actor.is_done());
        let endings =
            ended.filter_map(|(source, actor)| Some((source.name.clone(), actor.ending.clone()?)));
        State { tuples: self.engine.visible().sorted().collect(), endings: endings.collect() }
    }

    pub(super) fn fingerprint(&mut self, order: Order) -> u128 {
        let mut state = SipHasher13::new();
        (self.faults, self.failed.is_some()).hash(&mut state);
        for Actor { node, outbox, calls, ending } in &self.actors {
            // How a process came to its end no longer matters.
            (ending.as_ref().ok_or(node), outbox, calls.len()).hash(&mut state);
            for (call, answer) in calls {
                (call, answer.as_ref().map(|answer| as_seen(answer, order))).hash(&mut state);
            }
        }
        let unseen =
            self.actors.iter().flat_map(Actor::answered).filter_map(
                |(call, answer)| match answer {
                    Ok(Reply::Fired(fired)) => Some((call, fired)),
                    _ => None,
                },
            );
        self.engine.fingerprint(unseen, order, &mut state);
        state.finish128().as_u128()
    }
}

/// An answer without the places in the order that no process can see, which would split its history.
fn as_seen(answer: &Result<Reply>, order: Order) -> Result<Reply> {
    let mut reply = answer.clone()?;
    match &mut reply {
        Reply::Fired(fired) => {
            let taken =
                fired.matches.iter_mut().filter(|each| matches!(each.grip, Grip::Taken { .. }));
            taken.for_each(|each| each.grip = Grip::Read);
        }
        Reply::Page { next, .. } if order == Order::WithinTags => *next = 0,
        _ => {}
    }
    Ok(reply)
}
