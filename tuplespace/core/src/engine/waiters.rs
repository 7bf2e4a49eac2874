//! Running a command's steps, parking it if none can run, and answering it later.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use smallvec::SmallVec;

use super::guards::{Conditions, at_least, first_ready};
use super::lines::{LineId, Lines, have_same_guards};
use super::memory::Holding;
use super::queues::{QueueId, Rank};
use super::store::Hits;
use super::{
    CallId, Caller, ClientId, Engine, Guard, Held, Mode, Patience, Query, Reply, Step, Time,
    WatchId, refuse_unless, subtract, work,
};
use crate::{Error, Limit, Result};

#[derive(Clone, Debug)]
pub struct Blocked {
    pub caller: Caller,
    pub wants: Wants,
    pub ticket: u64,
    pub since: Time,
    pub deadline: Option<Time>,
}

/// A blocked call, and where it stands.
#[derive(Clone, Debug)]
struct Waiter {
    blocked: Blocked,
    rank: Rank,
    line: Option<LineId>,
    /// Empty while somebody is ahead of it in its line.
    queues: SmallVec<[QueueId; 2]>,
}

#[derive(Clone, Debug, Hash)]
pub enum Wants {
    Steps(Vec<Step>),
    Events(WatchId),
}

impl Wants {
    pub(super) fn steps(&self) -> &[Step] {
        match self {
            Self::Steps(steps) => steps,
            Self::Events(_) => &[],
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Waiters {
    calls: BTreeMap<CallId, Waiter>,
    lines: Lines,
    per_client: BTreeMap<ClientId, usize>,
    /// Who fails when which claim or lease is lost.
    dependents: BTreeSet<(Held, CallId)>,
}

impl Waiters {
    pub(super) fn iter(&self) -> impl ExactSizeIterator<Item = &Blocked> {
        self.calls.values().map(|waiter| &waiter.blocked)
    }

    /// Any one call that depends on `held`.
    pub(super) fn under(&self, held: Held) -> Option<&Blocked> {
        let (_, call) = self.dependents.range((held, CallId::MIN)..=(held, CallId::MAX)).next()?;
        Some(&self.calls.get(call)?.blocked)
    }

    pub(super) fn of(&self, client: ClientId) -> Vec<CallId> {
        self.calls.range(CallId::all_of(client)).map(|(call, _)| *call).collect()
    }

    /// Puts a call in its line, if it has one, and tells whether somebody is ahead of it there.
    fn line_up(&mut self, steps: &[Step], rank: Rank) -> (Option<LineId>, bool) {
        let Some(id) = self.lines.id_for(steps, rank) else { return (None, false) };
        let first = self.lines.first(id).and_then(|first| self.calls.get(&first.call));
        // Hashes can collide.
        if first.is_some_and(|first| !have_same_guards(first.blocked.wants.steps(), steps)) {
            return (None, false);
        }
        self.lines.join(id, rank);
        (Some(id), first.is_some_and(|first| first.rank < rank))
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.calls.is_empty()
            && self.lines.is_empty()
            && self.per_client.is_empty()
            && self.dependents.is_empty()
    }
}

impl Engine {
    pub(super) fn run(
        &mut self,
        caller: Caller,
        steps: Vec<Step>,
        patience: Patience,
    ) -> Result<Option<Reply>> {
        match first_ready(&steps, &mut self.tuples) {
            Ok((index, hits)) => {
                Ok(Some(Reply::Fired(self.fire(&caller, &steps[index], index, hits)?)))
            }
            Err(conditions) => self.park(caller, Wants::Steps(steps), conditions, patience),
        }
    }

    /// Goes on with a plain command that has found no match.
    pub(super) fn await_match(
        &mut self,
        caller: Caller,
        query: Query,
        mode: Mode,
        patience: Patience,
    ) -> Result<Option<Reply>> {
        if patience == Patience::None {
            return Ok(Some(Reply::NoMatch));
        }
        let conditions = at_least(1, &query, &Hits::new());
        let wants = Wants::Steps(vec![Step::guard(Guard::Match(query, mode))]);
        self.park(caller, wants, conditions, patience)
    }

    pub(super) fn check_held(&self, held: Held) -> Result<()> {
        let still_held = match held {
            Held::Claim(claim) => self.is_claimed(claim),
            Held::Lease(lease) => self.leases.is_open(lease),
        };
        if still_held { Ok(()) } else { Err(held.lost()) }
    }

    /// Returns `None` if the call now waits.
    pub(super) fn park(
        &mut self,
        caller: Caller,
        wants: Wants,
        conditions: Conditions,
        patience: Patience,
    ) -> Result<Option<Reply>> {
        let deadline = match patience {
            Patience::None => return Ok(Some(Reply::NoMatch)),
            Patience::For(timeout) if timeout.is_zero() => return Err(Error::Timeout),
            Patience::For(timeout) => Some(self.now.plus(timeout)),
            Patience::Forever => None,
        };
        let call = caller.id;
        // A holder must be able to await its loss even when the client's other calls are refused.
        let allowed = match wants.steps() {
            [step] if step.awaits_loss() && self.rules.format > 1 => usize::MAX,
            steps if steps.iter().any(|step| step.guards.contains(&Guard::Never)) => {
                self.limits.waiters.saturating_mul(2)
            }
            _ => self.limits.waiters,
        };
        if self.waiters.per_client.get(&call.client).unwrap_or(&0) >= &allowed {
            return Err(Limit::Waiters.into());
        }
        refuse_unless(self.room.holdings)?;
        let ticket = self.next_ticket();
        self.enlist(Blocked { caller, wants, ticket, since: self.now, deadline }, conditions);
        Ok(None)
    }

    pub(super) fn enlist(&mut self, blocked: Blocked, conditions: Conditions) {
        let (call, steps) = (blocked.caller.id, blocked.wants.steps());
        self.hold(call.client, Holding::Waiter(steps));
        *self.waiters.per_client.entry(call.client).or_default() += 1;
        self.waiters.dependents.extend(steps.iter().flat_map(Step::needs).map(|held| (held, call)));
        self.timers.timeouts.extend(blocked.deadline.map(|deadline| (deadline, call)));
        let writes = !steps.iter().all(Step::only_reads);
        let rank = Rank { writes, ticket: blocked.ticket, call };
        let (line, is_behind) = self.waiters.line_up(steps, rank);
        let join = |condition| self.queues.join(condition, rank, &mut self.tuples);
        let queues =
            if is_behind { SmallVec::new() } else { conditions.into_iter().map(join).collect() };
        self.waiters.calls.insert(call, Waiter { blocked, rank, line, queues });
    }

    /// Removes every trace of a blocked call.
    pub(super) fn unpark(&mut self, call: CallId) -> Option<Blocked> {
        let Waiter { blocked, rank, line, queues } = self.waiters.calls.remove(&call)?;
        self.unhold(call.client, Holding::Waiter(blocked.wants.steps()));
        subtract(&mut self.waiters.per_client, call.client, 1);
        for held in blocked.wants.steps().iter().flat_map(Step::needs) {
            self.waiters.dependents.remove(&(held, call));
        }
        if let Some(deadline) = blocked.deadline {
            self.timers.timeouts.remove(&(deadline, call));
        }
        for queue in queues {
            self.queues.leave(queue, rank, &mut self.tuples);
        }
        if let Some(next) = line.and_then(|line| self.waiters.lines.leave(line, rank)) {
            self.queues.wake(next);
        }
        Some(blocked)
    }

    /// Ends a call, if it is still blocked.
    pub(super) fn answer(&mut self, call: CallId, answer: Result<Reply>) {
        if self.unpark(call).is_some() {
            self.answers.push((call, answer));
        }
    }

    pub(super) fn fail_dependents(&mut self, held: Held) {
        let range = (held, CallId::MIN)..=(held, CallId::MAX);
        while let Some(&(_, call)) = self.waiters.dependents.range(range.clone()).next() {
            self.answer(call, Err(held.lost()));
        }
    }

    /// Serves waiters until none can run. Every command ends with this, so a newcomer never finds
    /// a tuple that a waiter could have had.
    pub(super) fn settle(&mut self) {
        while let Some(call) = self.queues.next(&mut self.tuples) {
            self.retry(call);
        }
        self.serve_watchers();
    }

    fn retry(&mut self, call: CallId) {
        work::note();
        let Some(waiter) = self.waiters.calls.get_mut(&call) else { return };
        match first_ready(waiter.blocked.wants.steps(), &mut self.tuples) {
            Ok((index, hits)) => {
                let Some(Blocked { caller, wants, .. }) = self.unpark(call) else { return };
                let fired = self.fire(&caller, &wants.steps()[index], index, hits);
                self.answers.push((call, fired.map(Reply::Fired)));
            }
            Err(conditions) => {
                // Joining first keeps alive the queues that the waiter stays in.
                let join = |condition| self.queues.join(condition, waiter.rank, &mut self.tuples);
                let joined = conditions.into_iter().map(join).collect();
                for queue in mem::replace(&mut waiter.queues, joined) {
                    if !waiter.queues.contains(&queue) {
                        self.queues.leave(queue, waiter.rank, &mut self.tuples);
                    }
                }
            }
        }
    }
}
