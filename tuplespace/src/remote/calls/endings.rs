//! Calls that end without their replies: overdue, dropped, closed, or lost with the session.

use std::collections::BTreeMap;
use std::mem;
use std::task::{Poll, Waker};
use std::time::Instant;

use tuplespace_core::engine::Effect;
use tuplespace_core::wire::Action;

use super::{Call, Calls, Purpose, Stage};
use crate::Error;

impl Calls {
    /// Returns whether it is the earliest.
    pub(in crate::remote) fn set_deadline(&mut self, number: u64, at: Instant) -> bool {
        if let Some(Call { purpose: Purpose::Caller { deadline, .. }, .. }) =
            self.open.get_mut(&number)
        {
            *deadline = Some(at);
            self.deadlines.insert((at, number));
        }
        self.deadlines.first() == Some(&(at, number))
    }

    /// Gives up on the calls that are overdue, and returns when the next will be.
    pub(in crate::remote) fn expire(&mut self, now: Instant) -> Option<Instant> {
        while self.deadlines.first()?.0 <= now {
            let (_, number) = self.deadlines.pop_first()?;
            if self.open.get(&number).is_some_and(Call::awaits_answer) {
                self.give_up(number, Error::Timeout, "no reply came in time");
            }
        }
        self.deadlines.first().map(|first| first.0)
    }

    /// Ends a call with `error`, or with an unknown outcome for that `reason` if it may have happened.
    fn give_up(&mut self, number: u64, error: Error, reason: &str) {
        let Purpose::Caller { slot, effect, stage, .. } = &self.open[&number].purpose else {
            return;
        };
        let is_in_doubt = self.may_have_happened(number, *effect, *stage);
        let error = if is_in_doubt { Error::OutcomeUnknown(reason.into()) } else { error };
        self.wakers.extend(slot.fill(Err(error)));
        self.abandon(number);
    }

    /// Whether the call may have put or taken tuples for good.
    fn may_have_happened(&self, number: u64, effect: Effect, stage: Stage) -> bool {
        number <= self.ever_written
            && (effect == Effect::Lasting || effect == Effect::Takes && stage != Stage::Parked)
    }

    pub(in crate::remote) fn abandon(&mut self, number: u64) {
        let Some(Call { purpose: purpose @ Purpose::Caller { .. }, .. }) =
            self.open.get_mut(&number)
        else {
            return;
        };
        let is_parked = matches!(purpose, Purpose::Caller { stage: Stage::Parked, .. });
        let takes = matches!(purpose, Purpose::Caller { effect: Effect::Takes, .. }) && !is_parked;
        *purpose = Purpose::Abandoned { takes };
        self.parked -= usize::from(is_parked);
        if number > self.ever_written {
            self.forget(number);
            while self.unwritten.pop_back_if(|last| !self.open.contains_key(last)).is_some() {}
        } else {
            self.push(&Action::Abandon(number), Purpose::Abandon(number));
        }
    }

    /// Ends every call, gives back what they had won, and says goodbye.
    pub(in crate::remote) fn close(&mut self) {
        if self.closed {
            return;
        }
        for number in self.open_after(0) {
            let Purpose::Caller { slot, effect, stage, .. } = &self.open[&number].purpose else {
                continue;
            };
            // An answer stays for its caller to collect, unless dropping it would lose tuples.
            if *stage == Stage::Answered && (*effect != Effect::Takes || slot.take().is_none()) {
                continue;
            }
            self.give_up(number, Error::Closed, "the handle was closed");
        }
        mem::take(&mut self.deferred).into_values().for_each(|command| self.post(command));
        self.confirm_late();
        self.closed = true;
        self.push(&Action::Goodbye, Purpose::Silent);
    }

    pub(in crate::remote) fn poll_session_end(&mut self, waker: &Waker) -> Poll<()> {
        if !self.has_session() {
            return Poll::Ready(());
        }
        if !self.closers.iter().any(|closer| closer.will_wake(waker)) {
            self.closers.push(waker.clone());
        }
        Poll::Pending
    }

    /// The session is over. Calls that never left, and need nothing of it, wait for the next.
    pub(in crate::remote) fn session_ended(&mut self, cause: &Error) {
        (self.lease_end, self.lost, self.parked) = (None, self.ever_written, 0);
        self.acks.clear();
        self.unconfirmed.clear();
        self.wakers.append(&mut self.closers);
        // An unavailable node is the cause here, but it may well have applied the call.
        let reason =
            if let Error::Unavailable(reason) = cause { reason.clone() } else { cause.to_string() };
        for (number, call) in BTreeMap::from_iter(mem::take(&mut self.open)) {
            let Purpose::Caller { slot, effect, needs_lease, stage, .. } = &call.purpose else {
                continue;
            };
            let error = match cause {
                _ if *stage == Stage::Answered => continue,
                _ if number > self.ever_written && !needs_lease => {
                    self.open.insert(number, call);
                    continue;
                }
                _ if self.may_have_happened(number, *effect, *stage) => Error::OutcomeUnknown(
                    format!("the session ended before the reply came ({reason})"),
                ),
                Error::Denied(_) => cause.clone(),
                _ => Error::LeaseLost,
            };
            self.wakers.extend(slot.fill(Err(error)));
        }
        self.unwritten = self.open_after(0);
    }

    /// No new session could be had for the calls that wait for one.
    pub(in crate::remote) fn refuse_all(&mut self, error: &Error) {
        self.unwritten.clear();
        for call in mem::take(&mut self.open).into_values() {
            if let Purpose::Caller { slot, .. } = call.purpose {
                self.wakers.extend(slot.fill(Err(error.clone())));
            }
        }
    }
}
