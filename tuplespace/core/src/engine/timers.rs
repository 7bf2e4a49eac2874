//! What happens as time passes.

use std::collections::BTreeSet;

use super::bucket::Tag;
use super::{CallId, ClaimId, Engine, Seq, Time};
use crate::Error;

/// A change to the tuples. Those due at one instant happen together, in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Expire(Seq, Tag),
    Claim(ClaimId),
    Appear(u64),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Timers {
    changes: BTreeSet<(Time, Timer)>,
    pub timeouts: BTreeSet<(Time, CallId)>,
}

impl Timers {
    pub(super) fn set(&mut self, due: Time, timer: Timer) {
        self.changes.insert((due, timer));
    }

    pub(super) fn unset(&mut self, due: Time, timer: Timer) {
        self.changes.remove(&(due, timer));
    }

    pub(super) fn changes(&self) -> usize {
        self.changes.len()
    }

    /// When each delayed tuple appears, and its ticket.
    pub(super) fn delays(&self) -> impl Iterator<Item = (Time, u64)> {
        self.changes.iter().filter_map(|(due, timer)| match timer {
            Timer::Appear(ticket) => Some((*due, *ticket)),
            _ => None,
        })
    }

    fn take_changes(&mut self, due: Time) -> Vec<Timer> {
        let next = || {
            self.changes.first().filter(|first| first.0 == due)?;
            self.changes.pop_first().map(|first| first.1)
        };
        std::iter::from_fn(next).collect()
    }
}

impl Engine {
    /// When a tuple next appears, returns or expires by itself.
    pub fn next_change(&self) -> Time {
        self.timers.changes.first().map_or(Time::NEVER, |first| first.0)
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn next_deadline(&self) -> Time {
        let timeout = self.timers.timeouts.first().map_or(Time::NEVER, |first| first.0);
        timeout.min(self.next_change())
    }

    /// Does all that was due by `now`, in the order in which it fell due.
    ///
    /// Deadlines set on the way count from `now`, so that catching up makes none of them early.
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        loop {
            let due = self.next_deadline();
            if due > self.now || due == Time::NEVER {
                return;
            }
            // Taken beforehand, so that waiters see even a tuple that expires as it appears.
            for timer in self.timers.take_changes(due) {
                match timer {
                    Timer::Expire(seq, tag) => self.expire(&tag, seq),
                    Timer::Claim(claim) => self.release(claim),
                    Timer::Appear(ticket) => {
                        let pending = self.end_delay(due, ticket);
                        self.appear(pending);
                    }
                }
            }
            self.settle();
            while let Some(&(_, call)) = self.timers.timeouts.first().filter(|first| first.0 == due)
            {
                self.answer(call, Err(Error::Timeout));
            }
            // Those who stood behind them take their places.
            self.settle();
        }
    }
}
