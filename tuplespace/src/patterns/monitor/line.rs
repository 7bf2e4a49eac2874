//! The one line in which everybody waits for the key, and how a signal puts a waiter in it.

use std::time::Instant;

use super::{Inside, KEY, LINE, Monitor, SIGNAL, TICKETS, WAITER};
use crate::patterns::instance::sole_claim;
use crate::{
    Claim, Lease, Matcher, Outcome, PutField, Result, Step, Template, Tuple, Value, matched, put,
    template,
};

/// A part of the line. A place is a ticket plus one of these, so each part is first come, first served.
#[derive(Clone, Copy)]
#[repr(i64)]
pub(super) enum Section {
    Front = -2 << 60,
    Urgent = -1 << 60,
    Back = 0,
}

/// A party's place in the line.
pub(super) struct Place {
    number: i64,
    lease: Lease,
    is_signalled: bool,
}

impl Monitor {
    pub(super) fn signals(&self, place: impl Into<Matcher>) -> Template {
        template![SIGNAL, &self.0.id, place.into(), ?str]
    }

    pub(super) fn waiters(&self, condition: &str) -> Template {
        template![WAITER, &self.0.id, condition, _, _]
    }

    fn parties(&self, place: impl Into<Matcher>) -> Template {
        template![LINE, &self.0.id, place.into(), _]
    }

    /// A step whose first match has a new ticket in field 2, and a new waiter's number in field 3.
    fn draw(&self, tickets: i64, numbers: i64) -> Step {
        let next = put![TICKETS, &self.0.id, matched(0, 2) + tickets, matched(0, 3) + numbers];
        Step::new().take(template![TICKETS, &self.0.id, ?i64, ?i64]).put(next)
    }

    /// Enters if nobody is inside or in line, and otherwise times out.
    pub(super) async fn walk_in(&self) -> Result<Inside> {
        self.claim_key(i64::MAX, Step::new(), Some(self.0.space.now())).await
    }

    pub(super) async fn line_up(&self, section: Section) -> Result<Place> {
        let lease = self.0.space.lease().await?;
        let party = put![LINE, &self.0.id, matched(0, 2) + section as i64, Value::Null];
        let drawn = self.0.select([self.draw(1, 0).put(party.leased(&lease))], None).await?;
        let number = drawn.tuples()[0].get::<i64>(2)?.saturating_add(section as i64);
        Ok(Place { number, lease, is_signalled: false })
    }

    /// Moves the first waiter on `condition` into the line, and returns whether there was one.
    pub(super) async fn wake(&self, key: &Claim, condition: &str, to: Section) -> Result<bool> {
        let place = matched(0, 2) + to as i64;
        let wake = self.call_up(self.draw(1, 0).holding(key), condition, place);
        let wake = wake.put(put![SIGNAL, &self.0.id, place, condition]);
        Ok(self.0.space.try_step(wake).await?.is_some())
    }

    /// Makes `step`, which has one match, move the first waiter on `condition` to `place` in the line.
    fn call_up(&self, step: Step, condition: &str, place: impl Into<PutField>) -> Step {
        let party = put![LINE, &self.0.id, place.into(), matched(1, 4)];
        step.take(self.waiters(condition).least(3)).put(party.inherit(1))
    }

    /// Gives up the key, and waits until a signal has put the party in the line.
    pub(super) async fn sleep(
        &self,
        key: Claim,
        condition: &str,
        rank: i64,
        deadline: Option<Instant>,
    ) -> Result<Place> {
        let (id, lease) = (&self.0.id, self.0.space.lease().await?);
        let waiter = put![WAITER, id, condition, rank, matched(0, 3)].leased(&lease);
        let drawn = self.0.select([self.draw(0, 1).holding(&key).put(waiter)], None).await?;
        drop(key);
        let who: i64 = drawn.tuples()[0].get(3)?;
        let in_line = Step::new().holding(&lease).read(template![LINE, id, _, who]);
        // One waiter is enough to watch for lost signals, and each that does makes every signal dearer.
        let is_watcher = Step::new().absent(template![WAITER, id, _, _, who.saturating_sub(1)]);
        let found = self.once_clear(in_line, self.orphan(i64::MAX, is_watcher), deadline).await?;
        Ok(Place { number: found.tuples()[0].get(2)?, lease, is_signalled: true })
    }

    /// Waits at `place` until it is inside.
    pub(super) async fn admit(&self, place: Place, deadline: Option<Instant>) -> Result<Inside> {
        let mut leave_line = Step::new().holding(&place.lease).take(self.parties(place.number));
        if place.is_signalled {
            leave_line = leave_line.take(self.signals(place.number));
        }
        self.claim_key(place.number, leave_line, deadline).await
    }

    async fn claim_key(&self, place: i64, step: Step, deadline: Option<Instant>) -> Result<Inside> {
        let enter = self.first(place, step).absent(self.signals(..place)).claim(self.0.token(KEY));
        let key =
            sole_claim(self.once_clear(enter, self.orphan(place, Step::new()), deadline).await?);
        Ok(Inside { monitor: self.clone(), key })
    }

    /// Makes `step` wait until nobody is ahead of `place`.
    fn first(&self, place: i64, step: Step) -> Step {
        // A step sleeps on its first guard that fails, so a party that leaves wakes only its neighbour.
        step.absent(self.parties(place.saturating_sub(1))).absent(self.parties(..place))
    }

    /// Makes `step` find a signal ahead of `place` whose waiter has vanished.
    fn orphan(&self, place: i64, step: Step) -> Step {
        self.first(place, step).read(self.signals(..place).least(2))
    }

    /// Runs `step`, and meanwhile passes on whatever signal `orphan` finds.
    async fn once_clear(
        &self,
        step: Step,
        orphan: Step,
        deadline: Option<Instant>,
    ) -> Result<Outcome> {
        loop {
            let outcome = self.0.select([step.clone(), orphan.clone()], deadline).await?;
            if outcome.index() == 0 {
                return Ok(outcome);
            }
            self.pass_on(&outcome.tuples()[0]).await?;
        }
    }

    /// Gives `signal` to the next waiter or discards it, unless somebody else has by now.
    async fn pass_on(&self, signal: &Tuple) -> Result<()> {
        let (_, _, place, condition): (&str, &str, i64, &str) = signal.unpack()?;
        let orphan = Step::new().read(signal).absent(self.parties(place));
        let next = self.call_up(orphan.clone(), condition, place);
        self.0.space.try_select([next, orphan.clear(signal)]).await.map(drop)
    }
}
