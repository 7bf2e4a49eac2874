//! Doing exactly one of several sends and receives. A plain send or receive is a choice of one.

use std::time::Instant;

use itertools::Itertools;

use super::arm::Action;
use super::{Arm, Line, MESSAGE, OPEN, RECEIPT, TURN, UNDECIDED};
use crate::patterns::failures::in_doubt;
use crate::{Error, Lease, Outcome, Put, Result, Space, Step, Timed, Tuple, Value, tuple};

/// An arm has up to four steps, and a select room for 1,024.
const MAX_ARMS: usize = 256;

/// Waits until one of the enabled `arms` can happen, and does that one alone.
///
/// Of several that can, it picks the first. A synchronous send has no place in that order, since its
/// receiver takes it up. Sends and receives mix freely, on both sides of a synchronous channel. The
/// channels must be in `space`.
///
/// ```
/// use tuplespace::patterns::channel::{Channel, choose};
/// use tuplespace::{Space, Wait};
///
/// let space = Space::new();
/// let input: Channel<i64> = Channel::unbounded(&space, "input").wait()?;
/// let output: Channel<i64> = Channel::synchronous(&space, "output").wait()?;
/// input.send(7).wait()?;
///
/// let has_room = true;
/// let arms = [output.sending(1, None), input.receiving(|number| number).when(has_room)];
/// assert_eq!(choose(&space, arms).wait()?, Some(7));
/// # Ok::<(), tuplespace::Error>(())
/// ```
///
/// # Errors
/// - [`Error::Timeout`]. It is put off while a receiver has taken an offer but not yet seen it.
/// - [`Error::Conflict`] for a send on a closed channel, and [`Error::Removed`].
/// - [`Error::Convert`] if a message is unfit. One that has arrived stays in its channel, and can be
///   received as a [`Value`].
/// - [`Error::Invalid`] unless 1 to 256 arms are enabled, or if two are on one synchronous channel.
/// - [`Error::OutcomeUnknown`] if the lease is lost while an offer is out.
///
/// # Cancel safety
/// If dropped, it has received nothing, but may have done one send. Poll it or drop it: once it is
/// woken, others on its channels may have to wait for it.
pub fn choose<'a, R: Send + 'a>(
    space: &'a Space,
    arms: impl IntoIterator<Item = Arm<'a, R>>,
) -> Timed<'a, R> {
    let arms = arms.into_iter().filter(|arm| arm.is_enabled);
    let (wishes, mut thens): (Vec<Result<Wish>>, Vec<_>) = arms
        .map(|Arm { line, action, then, .. }| {
            (action.map(|action| Wish { line, action, spoken_for: None }), then)
        })
        .unzip();
    Timed::new(space, move |deadline| async move {
        let mut choice = Choice::new(space, wishes.into_iter().try_collect()?).await?;
        let (arm, message) = match choice.decide(deadline).await {
            Ok(decision) => decision,
            Err(error) => (choice.withdraw().await?.ok_or(error)?, None),
        };
        thens.swap_remove(arm)(message.as_ref())
    })
}

struct Choice<'a> {
    space: &'a Space,
    wishes: Vec<Wish<'a>>,
    /// Only a choice with a synchronous send has any.
    offers: Option<Offers>,
}

struct Wish<'a> {
    line: &'a Line,
    action: Action,
    /// The sender of the oldest offer, if its choice has just gone another way.
    spoken_for: Option<Value>,
}

struct Offers {
    who: Value,
    lease: Lease,
}

/// What it means that a step has run, for the arm of this number.
#[derive(Clone, Copy)]
enum Event {
    /// It has sent its message, or come to the end of the channel.
    Done(usize),
    HasTurn(usize),
    LookAgain(usize),
    Closed(usize),
    Removed(usize),
}

/// The number of an arm, and the message that it has received.
type Decision = (usize, Option<Value>);

impl Wish<'_> {
    fn offer(&self) -> Option<&Value> {
        match &self.action {
            Action::Send(message) if self.line.is_synchronous() => Some(message),
            _ => None,
        }
    }

    fn token(&self, tag: &str) -> Tuple {
        self.line.instance.token(tag)
    }
}

impl<'a> Choice<'a> {
    /// Puts the offers, if there are any to make.
    async fn new(space: &'a Space, wishes: Vec<Wish<'a>>) -> Result<Self> {
        if !(1..=MAX_ARMS).contains(&wishes.len()) {
            let count = wishes.len();
            return Err(Error::Invalid(format!(
                "a choice has 1 to {MAX_ARMS} enabled arms, not {count}"
            )));
        }
        let lines = wishes.iter().map(|wish| wish.line).filter(|line| line.is_synchronous());
        if let Some((_, line)) =
            lines.tuple_combinations().find(|(a, b)| a.instance.id == b.instance.id)
        {
            let channel = line.instance.describe();
            return Err(Error::Invalid(format!("two arms are on the synchronous {channel}")));
        }
        if wishes.iter().all(|wish| wish.offer().is_none()) {
            return Ok(Self { space, wishes, offers: None });
        }
        let (lease, who) = (space.lease().await?, Value::from(space.unique_id()));
        let offers = (wishes.iter())
            .filter_map(|wish| Some(tuple![MESSAGE, &wish.line.instance.id, &who, wish.offer()?]));
        let tuples = offers.chain([tuple![UNDECIDED, &who], tuple![RECEIPT, &who]]);
        let puts = tuples.map(|tuple| Put::from(tuple).leased(&lease));
        space.step(Step::new().put_all(puts)).await?;
        Ok(Self { space, wishes, offers: Some(Offers { who, lease }) })
    }

    async fn decide(&mut self, deadline: Option<Instant>) -> Result<Decision> {
        loop {
            let steps = (0..self.wishes.len()).flat_map(|arm| self.steps(arm));
            let describe = |choice: &Self, arm: usize| choice.wishes[arm].line.instance.describe();
            let (steps, events): (Vec<_>, Vec<_>) = steps.unzip();
            let outcome = self.space.select(steps).deadline(deadline).await?;
            match events[outcome.index()] {
                Event::Done(arm) => return Ok((arm, None)),
                Event::HasTurn(arm) => {
                    if let Some(message) = self.receive(arm, outcome).await? {
                        return Ok((arm, Some(message)));
                    }
                }
                Event::LookAgain(arm) => self.wishes[arm].spoken_for = None,
                Event::Closed(arm) => {
                    return Err(Error::Conflict(format!("{} is closed", describe(self, arm))));
                }
                Event::Removed(arm) => return Err(Error::Removed(describe(self, arm))),
            }
        }
    }

    /// All that can happen next to one arm.
    fn steps(&self, arm: usize) -> Vec<(Step, Event)> {
        let wish @ Wish { line, action, spoken_for } = &self.wishes[arm];
        let (open, turn, all) = (wish.token(OPEN), wish.token(TURN), line.all_messages());
        let mut steps = Vec::from_iter(self.arrival(wish).map(|step| (step, Event::Done(arm))));
        steps.push((Step::new().absent(&line.instance.header), Event::Removed(arm)));
        match (action, spoken_for) {
            (Action::Send(message), _) => {
                steps.push((Step::new().absent(&open), Event::Closed(arm)));
                let message = tuple![MESSAGE, &line.instance.id, Value::Null, message];
                let send = self.deciding().read(open).put(message);
                let sends = match line.capacity {
                    None => vec![send],
                    Some(0) => vec![],
                    // While the turn is out, a message may yet come back and need its place.
                    Some(n) => {
                        vec![send.clone().read(turn).count(&all, ..n), send.count(all, ..n - 1)]
                    }
                };
                steps.extend(sends.into_iter().map(|send| (send, Event::Done(arm))));
            }
            (Action::Receive(_), Some(sender)) => steps.extend([
                (Step::new().absent(line.messages(sender)), Event::LookAgain(arm)),
                (Step::new().read(tuple![UNDECIDED, sender]), Event::LookAgain(arm)),
            ]),
            (Action::Receive(_), None) => {
                let look = self.undecided().fold(Step::new().read(&all).claim(&turn), Step::read);
                let end = self.deciding().absent(&open).read(turn);
                let (look, end) = if line.is_synchronous() {
                    (look.read(open), end)
                } else {
                    (look, end.absent(all))
                };
                steps.extend([(look, Event::HasTurn(arm)), (end, Event::Done(arm))]);
            }
        }
        steps
    }

    /// The step which shows that this offer, if it is one, has been taken for good.
    fn arrival(&self, wish: &Wish) -> Option<Step> {
        let (Offers { who, lease }, _) = self.offers.as_ref().zip(wish.offer())?;
        Some(Step::new().holding(lease).absent(wish.line.messages(who)).read(tuple![RECEIPT, who]))
    }

    /// Takes the message that `turn` has read, unless either party has decided otherwise since.
    async fn receive(&mut self, arm: usize, turn: Outcome) -> Result<Option<Value>> {
        let (_, _, sender, message): (&str, &str, Option<Value>, Value) =
            turn.tuples()[0].unpack()?;
        let (turn, Wish { line, action, .. }) = (turn.into_claims(), &self.wishes[arm]);
        if let Action::Receive(fits) = action {
            fits(&message)?;
        }
        // It only takes and claims, so it is undone if dropped, and that happens before the turn goes back.
        let mut take =
            turn.iter().fold(self.deciding(), Step::holding).take(line.messages(sender.clone()));
        if let Some(sender) = &sender {
            take = take.take(tuple![UNDECIDED, sender]).claim(tuple![RECEIPT, sender]);
        }
        let taken = self.space.try_step(take).await?;
        self.wishes[arm].spoken_for = sender;
        Ok(taken.map(|_| message))
    }

    /// Takes back the offers, or returns the arm whose offer was taken first.
    async fn withdraw(&self) -> Result<Option<usize>> {
        if self.offers.is_none() {
            return Ok(None);
        }
        let arrivals =
            (0..).zip(&self.wishes).filter_map(|(arm, wish)| Some((arm, self.arrival(wish)?)));
        let (arms, steps): (Vec<_>, Vec<_>) = arrivals.unzip();
        let select = self.space.select(steps.into_iter().chain([self.deciding()]));
        Ok(arms.get(select.await.map_err(in_doubt)?.index()).copied())
    }

    fn undecided(&self) -> impl Iterator<Item = Tuple> {
        self.offers.iter().map(|offers| tuple![UNDECIDED, &offers.who])
    }

    /// A step that runs only if no offer has been taken, and after which none can be.
    fn deciding(&self) -> Step {
        self.undecided().fold(Step::new(), Step::take)
    }
}
