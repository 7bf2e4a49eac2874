//! One party's way through a round of a tree or butterfly barrier.

use std::time::Instant;

use super::staged::{PROGRESS, SEAT, Shape, TAKEN};
use super::{Passage, StagedBarrier};
use crate::{Error, Lease, Matcher, Result, Step, Template, Timed, template, tuple};

/// One party of a [`StagedBarrier`]. Dropping it breaks every round that nobody has passed yet.
#[derive(Debug)]
#[must_use = "dropping a party breaks the barrier"]
pub struct Party {
    barrier: StagedBarrier,
    me: i64,
    rounds_passed: i64,
    /// How many of the present round's moves it has made.
    moves_made: usize,
    /// `None` once this party has left.
    seat: Option<Lease>,
}

struct Round<'a> {
    barrier: &'a StagedBarrier,
    me: i64,
    /// Every party's level before the round, and after it.
    start: i64,
    end: i64,
}

enum Move {
    Reach(i64),
    Await { party: i64, level: i64 },
}

impl Party {
    pub(super) fn new(barrier: StagedBarrier, me: i64, seat: Lease) -> Self {
        Self { barrier, me, rounds_passed: 0, moves_made: 0, seat: Some(seat) }
    }

    /// Arrives, and waits until every party has.
    ///
    /// # Errors
    /// [`Error::Broken`] if a party has left, and then nobody passes this round. [`Error::Timeout`],
    /// which breaks it. After any error this party has left, but a timeout of zero only
    /// [tries](Self::try_arrive).
    ///
    /// # Cancel safety
    /// If dropped once started, this party has left.
    pub fn arrive(&mut self) -> Timed<'_, Passage> {
        let Self { ref barrier, me, ref mut rounds_passed, ref mut moves_made, ref mut seat } =
            *self;
        Timed::new(&barrier.instance.space, move |deadline| async move {
            let round = Round::new(barrier, me, *rounds_passed);
            // Held by this future, so that a drop or an error gives it up.
            let lease = seat.take().ok_or_else(|| round.broken())?;
            let only_tries = barrier.instance.only_tries(deadline);
            match round.walk(moves_made, deadline).await {
                Err(Error::Timeout) if only_tries => {
                    *seat = Some(lease);
                    return Err(Error::Timeout);
                }
                Err(Error::Timeout) => round.settle(Err(Error::Timeout)).await?,
                walked => round.settle(walked?.then_some(()).ok_or_else(|| round.broken())).await?,
            }
            let passage = Passage { round: rounds_passed.cast_unsigned(), is_leader: me == 0 };
            (*seat, *rounds_passed, *moves_made) = (Some(lease), *rounds_passed + 1, 0);
            Ok(passage)
        })
    }

    /// Arrives, and passes if that needs no waiting.
    ///
    /// After `None` this party has still arrived, and must call this or [`arrive`](Self::arrive)
    /// again to go on with the same round. Others may be waiting for it to.
    ///
    /// # Errors
    /// [`Error::Broken`].
    pub async fn try_arrive(&mut self) -> Result<Option<Passage>> {
        self.arrive().try_now().await
    }
}

impl<'a> Round<'a> {
    fn new(barrier: &'a StagedBarrier, me: i64, number: i64) -> Self {
        let stages = match barrier.shape {
            Shape::Tree => 1,
            Shape::Butterfly => barrier.parties.cast_unsigned().next_power_of_two().ilog2().into(),
        };
        Self { barrier, me, start: number * (stages + 1), end: (number + 1) * (stages + 1) }
    }

    /// After these, this party knows that all have arrived.
    fn moves(&self) -> Vec<Move> {
        let Self { me, start, end, .. } = *self;
        let parties = self.barrier.parties;
        match self.barrier.shape {
            Shape::Tree => {
                let children =
                    [2 * me + 1, 2 * me + 2].into_iter().filter(|child| *child < parties);
                let mut moves =
                    Vec::from_iter(children.map(|party| Move::Await { party, level: start + 1 }));
                if me != 0 {
                    moves.extend([Move::Reach(start + 1), Move::Await { party: 0, level: end }]);
                }
                moves
            }
            Shape::Butterfly => {
                let stage = |level| {
                    let stride = 1i64 << (level - start - 1);
                    let party = if parties.count_ones() == 1 {
                        me ^ stride
                    } else {
                        (me + stride) % parties
                    };
                    [Move::Reach(level), Move::Await { party, level }]
                };
                (start + 1..end).flat_map(stage).collect()
            }
        }
    }

    /// Passes the round if anybody has, or if this party `walked` it and nobody has left. Otherwise
    /// it leaves in the same step, so that nobody passes later.
    async fn settle(&self, walked: Result<()>) -> Result<()> {
        let instance = &self.barrier.instance;
        let mut steps = vec![
            self.reach(self.end).count(self.progress(Matcher::any(), self.end..), 1..),
            Step::new().clear(template![SEAT, &instance.id, self.me, TAKEN]),
        ];
        if walked.is_ok() {
            steps.insert(
                1,
                self.reach(self.end).count(self.seats(), self.barrier.parties as usize..),
            );
        }
        let leave = steps.len() - 1;
        if instance.space.select(steps).await?.index() < leave {
            return Ok(());
        }
        walked.and(Err(self.broken()))
    }

    /// Makes the remaining moves, and returns false if a party leaves first.
    async fn walk(&self, made: &mut usize, deadline: Option<Instant>) -> Result<bool> {
        let one_has_left = Step::new().count(self.seats(), ..self.barrier.parties as usize);
        for next in self.moves().into_iter().skip(*made) {
            let step = match next {
                Move::Reach(level) => self.reach(level),
                Move::Await { party, level } => {
                    Step::new().count(self.progress(party, level..), 1..)
                }
            };
            if self.barrier.instance.select([step, one_has_left.clone()], deadline).await?.index()
                == 1
            {
                return Ok(false);
            }
            *made += 1;
        }
        Ok(true)
    }

    fn reach(&self, level: i64) -> Step {
        let mine = tuple![PROGRESS, &self.barrier.instance.id, self.me, level];
        self.barrier.instance.while_open().clear(self.progress(self.me, Matcher::any())).put(mine)
    }

    fn progress(&self, party: impl Into<Matcher>, level: impl Into<Matcher>) -> Template {
        template![PROGRESS, &self.barrier.instance.id, party.into(), level.into()]
    }

    fn seats(&self) -> Template {
        template![SEAT, &self.barrier.instance.id, _, _]
    }

    fn broken(&self) -> Error {
        Error::Broken(format!("a party has left {}", self.barrier.instance.describe()))
    }
}
