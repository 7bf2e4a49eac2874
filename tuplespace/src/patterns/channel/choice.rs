//! Doing exactly one of several sends and receives. A plain send or receive is a choice of one.

use std::time::Instant;

use itertools::Itertools;

use super::arm::Action;
use super::{Arm, Line, MESSAGE, OPEN, TURN, UNDECIDED};
use crate::patterns::instance::in_doubt;
use crate::{Error, Lease, Matcher, Outcome, Put, Result, Space, Step, Timed, Tuple, Value, tuple};

/// Waits until one of the enabled `arms` can happen, and does that one alone.
///
/// Of several that can, it picks the first, except that a receiver may take up a synchronous send
/// at any time. Sends and receives mix freely, on both sides of a synchronous channel. The channels
/// must be in `space`.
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
/// - [`Error::Invalid`] if no arm is enabled, or two are on one synchronous channel.
/// - [`Error::OutcomeUnknown`] if the lease is lost while an offer is out.
///
/// # Cancel safety
/// If dropped, it has received nothing, but may have done one send.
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
    NoReceiver,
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
        if wishes.is_empty() {
            return Err(Error::Invalid("no arm of the choice is enabled".into()));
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
        let puts = offers.chain([tuple![UNDECIDED, &who]]).map(|it| Put::from(it).leased(&lease));
        space.step(Step::new().put_all(puts)).await?;
        Ok(Self { space, wishes, offers: Some(Offers { who, lease }) })
    }

    async fn decide(&mut self, deadline: Option<Instant>) -> Result<Decision> {
        let only_tries = self.wishes[0].line.instance.only_tries(deadline);
        loop {
            let mut steps = Vec::from_iter((0..self.wishes.len()).flat_map(|arm| self.steps(arm)));
            let mut deadline = deadline;
            if only_tries && self.offers.is_some() {
                // A receiver that was waiting has the turn by now, and must be let finish.
                let offered = self.wishes.iter().filter(|wish| wish.offer().is_some());
                let idle = offered.fold(Step::new(), |step, wish| step.read(wish.token(TURN)));
                steps.push((idle, Event::NoReceiver));
                deadline = None;
            }
            let describe = |choice: &Self, arm: usize| choice.wishes[arm].line.instance.describe();
            match self.select(steps, deadline).await? {
                (Event::Done(arm), _) => return Ok((arm, None)),
                (Event::HasTurn(arm), turn) => {
                    if let Some(message) = self.receive(arm, turn).await? {
                        return Ok((arm, Some(message)));
                    }
                }
                (Event::LookAgain(arm), _) => self.wishes[arm].spoken_for = None,
                (Event::Closed(arm), _) => {
                    return Err(Error::Conflict(format!("{} is closed", describe(self, arm))));
                }
                (Event::Removed(arm), _) => return Err(Error::Removed(describe(self, arm))),
                (Event::NoReceiver, _) => return Err(Error::Timeout),
            }
        }
    }

    /// All that can happen next to one arm.
    fn steps(&self, arm: usize) -> Vec<(Step, Event)> {
        let wish @ Wish { line, action, spoken_for } = &self.wishes[arm];
        let (open, turn, all) = (wish.token(OPEN), wish.token(TURN), line.messages(Matcher::any()));
        let mut steps = self.arrivals(arm);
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
                let (look, end) = match line.is_synchronous() {
                    true => (look.read(open), end),
                    false => (look, end.absent(all)),
                };
                steps.extend([(look, Event::HasTurn(arm)), (end, Event::Done(arm))]);
            }
        }
        steps
    }

    /// The steps which show that this arm's offer, if it has one, was taken for good.
    fn arrivals(&self, arm: usize) -> Vec<(Step, Event)> {
        let wish = &self.wishes[arm];
        let (Some(offers), Some(_)) = (&self.offers, wish.offer()) else { return Vec::new() };
        let taken = Step::new().holding(&offers.lease).absent(wish.line.messages(&offers.who));
        let steps =
            [taken.clone().read(wish.token(TURN)), taken.absent(&wish.line.instance.header)];
        steps.map(|step| (step, Event::Done(arm))).into()
    }

    /// Takes the message that `turn` has read, unless either party has decided otherwise since.
    async fn receive(&mut self, arm: usize, turn: Outcome) -> Result<Option<Value>> {
        let (_, _, sender, message): (&str, &str, Option<Value>, Value) =
            turn.tuples()[0].unpack()?;
        let (turn, Wish { line, action, .. }) = (turn.into_claims(), &self.wishes[arm]);
        if let Action::Receive(fits) = action {
            fits(&message)?;
        }
        // It only takes, so it is undone if dropped, and that happens before the turn goes back.
        let take =
            turn.iter().fold(self.deciding(), Step::holding).take(line.messages(sender.clone()));
        let take = sender.iter().fold(take, |take, sender| take.take(tuple![UNDECIDED, sender]));
        let taken = self.space.try_step(take).await?;
        self.wishes[arm].spoken_for = sender;
        Ok(taken.map(|_| message))
    }

    /// Takes back the offers, or returns the arm whose offer was taken first.
    async fn withdraw(&self) -> Result<Option<usize>> {
        if self.offers.is_none() {
            return Ok(None);
        }
        let mut steps = Vec::from_iter((0..self.wishes.len()).flat_map(|arm| self.arrivals(arm)));
        steps.push((self.deciding(), Event::NoReceiver));
        match self.select(steps, None).await.map_err(in_doubt)? {
            (Event::Done(arm), _) => Ok(Some(arm)),
            _ => Ok(None),
        }
    }

    fn undecided(&self) -> impl Iterator<Item = Tuple> {
        self.offers.iter().map(|offers| tuple![UNDECIDED, &offers.who])
    }

    /// A step that runs only if no offer has been taken, and after which none can be.
    fn deciding(&self) -> Step {
        self.undecided().fold(Step::new(), Step::take)
    }

    async fn select(
        &self,
        steps: Vec<(Step, Event)>,
        deadline: Option<Instant>,
    ) -> Result<(Event, Outcome)> {
        let (steps, events): (Vec<_>, Vec<_>) = steps.into_iter().unzip();
        let outcome = self.space.select(steps).deadline(deadline).await?;
        Ok((events[outcome.index()], outcome))
    }
}
