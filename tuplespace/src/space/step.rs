//! Steps and select: several guards and effects as one atomic operation.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use smallvec::SmallVec;
use tuplespace_core::engine::{
    self, Body, Command, Count, Fired, Grip, Guard, Mode, Patience, Reply,
};

use super::op::Request;
use super::{Blocking, Claim, Op, Put, Space, matched, reply};
use crate::{Limits, Query, Template, Tuple};

/// `await guards then effects`, all or nothing. Run it with [`Space::step`] or [`Space::select`].
///
/// The guards all see the space as it was before the step. Two guards that take or claim never get
/// the same tuple, and if there is any way to give each its own, the step finds it. A step that
/// waits holds nothing.
///
/// ```
/// use tuplespace::{Space, Step, Wait, template, tuple};
///
/// let space = Space::new();
/// space.out_all([("fork", 1), ("fork", 2)]).wait()?;
/// let both = Step::new().take(template!["fork", _]).take(template!["fork", 1]);
/// let outcome = space.step(both).wait()?;
/// assert_eq!(outcome.tuples(), [tuple!["fork", 2], tuple!["fork", 1]]);
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use = "a step does nothing until a space runs it"]
pub struct Step(pub(super) engine::Step);

/// A claim or lease that a step can depend on: see [`Step::holding`].
#[derive(Clone, Copy, Debug)]
pub struct Held(pub(super) engine::Held);

impl Step {
    /// A step with no guards and no effects.
    pub fn new() -> Self {
        Self::default()
    }

    pub(super) fn guard(mut self, guard: Guard) -> Self {
        self.0.guards.push(guard);
        self
    }

    /// Guard: takes a match.
    pub fn take(self, query: impl Into<Query>) -> Self {
        self.guard(Guard::Match(query.into(), Mode::Take))
    }

    /// Guard: reads a match.
    pub fn read(self, query: impl Into<Query>) -> Self {
        self.guard(Guard::Match(query.into(), Mode::Read))
    }

    /// Guard: [claims](Space::claim) a match.
    pub fn claim(self, query: impl Into<Query>) -> Self {
        self.guard(Guard::Match(query.into(), Mode::Claim { hold_for: None }))
    }

    /// Guard: claims a match [with a deadline](Space::claim_for).
    pub fn claim_for(self, query: impl Into<Query>, hold_for: Duration) -> Self {
        self.guard(Guard::Match(query.into(), Mode::Claim { hold_for: Some(hold_for) }))
    }

    /// Guard: nothing matches. Claimed and delayed tuples match nothing.
    pub fn absent(self, template: impl Into<Template>) -> Self {
        self.count(template, 0..1)
    }

    /// Guard: the number of matches is in `range`.
    pub fn count(self, template: impl Into<Template>, range: impl RangeBounds<usize>) -> Self {
        let min = match range.start_bound() {
            Bound::Included(min) => *min,
            Bound::Excluded(above) => above.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let below = match range.end_bound() {
            Bound::Included(max) => max.checked_add(1),
            Bound::Excluded(below) => Some(*below),
            Bound::Unbounded => None,
        };
        self.guard(Guard::Count(Count { template: template.into(), min, below }))
    }

    /// Guard: completes `claim`, so that its tuple is gone for good.
    ///
    /// The call fails with [`Error::ClaimLost`](crate::Error::ClaimLost) if the claim is no longer
    /// held, or ends while the call waits.
    pub fn complete(self, claim: &Claim) -> Self {
        self.guard(Guard::Complete(claim.id))
    }

    /// Guard: a [`Claim`] or [`Lease`](crate::Lease) is still held.
    ///
    /// The call fails with [`Error::ClaimLost`](crate::Error::ClaimLost) or
    /// [`Error::LeaseLost`](crate::Error::LeaseLost) if it is not, or ends while the call waits.
    pub fn holding(self, held: impl Into<Held>) -> Self {
        self.guard(Guard::Holds(held.into().0))
    }

    /// Effect: puts a tuple.
    pub fn put(mut self, put: impl Into<Put>) -> Self {
        self.0.puts.push(put.into().0);
        self
    }

    /// Effect: puts each of these tuples.
    pub fn put_all(self, puts: impl IntoIterator<Item = impl Into<Put>>) -> Self {
        puts.into_iter().fold(self, Self::put)
    }

    /// Effect: discards every match that no guard of this step takes or claims, before any put.
    pub fn clear(mut self, template: impl Into<Template>) -> Self {
        self.0.clears.push(template.into());
        self
    }
}

/// A step that takes one match, for [`Space::select`].
impl<Q: Into<Query>> From<Q> for Step {
    fn from(query: Q) -> Self {
        Self::new().take(query)
    }
}

impl fmt::Debug for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Step({})", self.0)
    }
}

/// What a step matched. Dropping this releases the claims in it.
#[derive(Debug)]
pub struct Outcome {
    index: usize,
    tuples: SmallVec<[Tuple; 2]>,
    claims: Vec<Claim>,
}

impl Outcome {
    pub(super) fn new(space: &Space, fired: Fired) -> Self {
        let (mut tuples, mut claims) = (SmallVec::with_capacity(fired.matches.len()), Vec::new());
        for each in fired.matches {
            if let Grip::Claimed { .. } = each.grip {
                tuples.push(each.tuple.clone());
                claims.extend(Claim::new(space, each));
            } else {
                tuples.push(each.tuple);
            }
        }
        Self { index: fired.step, tuples, claims }
    }

    /// Which of a select's steps happened, counted from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// One tuple for each `take`, `read` and `claim` guard, in order.
    pub fn tuples(&self) -> &[Tuple] {
        &self.tuples
    }

    /// One claim for each `claim` guard, in order.
    pub fn into_claims(self) -> Vec<Claim> {
        self.claims
    }
}

fn run(steps: impl IntoIterator<Item = impl Into<Step>>, patience: Patience) -> Request {
    Request::run(steps.into_iter().map(|step| step.into().0).collect(), patience)
}

impl Space {
    /// Runs `step`, waiting until its guards hold.
    ///
    /// # Errors
    /// [`Timeout`](crate::Error::Timeout); [`ClaimLost`](crate::Error::ClaimLost) or
    /// [`LeaseLost`](crate::Error::LeaseLost); [`Overflow`](crate::Error::Overflow);
    /// [`Invalid`](crate::Error::Invalid) if a put names a match or field that is not there, or
    /// adds to what is no int; [`Denied`](crate::Error::Denied) for another space's claim or lease.
    ///
    /// # Cancel safety
    /// A step that only takes, reads and claims is undone if it is dropped. One that also puts,
    /// clears or completes may have happened as a whole, and then stands, since others may have
    /// seen its effects: its claims are released, but the tuples that it took stay taken.
    pub fn step(&self, step: Step) -> Blocking<'_, Outcome> {
        self.select([step])
    }

    /// As [`step`](Self::step), but returns `None` if the guards do not hold now.
    pub fn try_step(&self, step: Step) -> Op<'_, Option<Outcome>> {
        self.try_select([step])
    }

    /// Waits until one of `steps` can run, and runs exactly that one; of several, the first.
    ///
    /// A template counts as a step that takes it. Errors and cancel safety are as for
    /// [`step`](Self::step), and a lost claim or lease in any of the steps fails the call.
    pub fn select(
        &self,
        steps: impl IntoIterator<Item = impl Into<Step>>,
    ) -> Blocking<'_, Outcome> {
        self.op(run(steps, Patience::Forever), reply::outcome).blocking()
    }

    /// As [`select`](Self::select), but returns `None` if no step can run now.
    pub fn try_select(
        &self,
        steps: impl IntoIterator<Item = impl Into<Step>>,
    ) -> Op<'_, Option<Outcome>> {
        self.op(run(steps, Patience::None), |space, reply| {
            reply::optional(space, reply, reply::outcome)
        })
    }

    /// Whether the step's puts would fit if the space were empty.
    #[doc(hidden)]
    pub fn could_hold(&self, step: &Step) -> bool {
        let weight = |put: &engine::Put| match &put.body {
            Body::Whole(tuple) => engine::weight(tuple),
            Body::Parts(_) => 0,
        };
        step.0.puts.iter().map(weight).sum::<u64>() <= self.limits().space_bytes
    }

    /// Those that the node last gave.
    #[doc(hidden)]
    pub fn limits(&self) -> Limits {
        self.0.driver.limits()
    }

    /// Puts `tuple` unless something matches `template`, and returns whether it did.
    pub fn put_if_absent(
        &self,
        template: impl Into<Template>,
        tuple: impl Into<Put>,
    ) -> Op<'_, bool> {
        let step = Step::new().absent(template).put(tuple);
        self.op(run([step], Patience::None), |_, reply| Ok(reply != Reply::NoMatch))
    }

    /// Puts `tuple` unless a tuple of this space has `key`, and returns whether it did.
    ///
    /// A tuple keeps its key while it is delayed, visible, claimed or resting. The key is free again once
    /// the tuple is gone in any way.
    ///
    /// # Errors
    /// As for [`out`](Self::out). [`Invalid`](crate::Error::Invalid) if the key has more than 4 KiB, and
    /// [`Denied`](crate::Error::Denied) on a node that is older than format 3.
    ///
    /// # Cancel safety
    /// If dropped, it may have happened.
    pub fn put_unique(&self, key: &str, tuple: impl Into<Put>) -> Op<'_, bool> {
        let step = Box::new(Step::new().put(tuple).0);
        self.op(
            Command::PutUnique { key: key.into(), step },
            |_, reply| Ok(reply != Reply::NoMatch),
        )
    }

    /// Adds `delta` to the last field of a match, waiting until there is one, and returns the value
    /// from before. The tuple keeps its lease and expiry. Otherwise as [`step`](Self::step).
    ///
    /// ```
    /// # use tuplespace::{Space, Wait, template};
    /// let space = Space::new();
    /// space.out(("hits", "/home", 41)).wait()?;
    /// assert_eq!(space.fetch_add(template!["hits", "/home", ?i64], 1).wait()?, 41);
    /// # Ok::<(), tuplespace::Error>(())
    /// ```
    pub fn fetch_add(&self, template: impl Into<Template>, delta: i64) -> Blocking<'_, i64> {
        let template = template.into();
        let last = template.fields().map_or(0, |fields| fields.len().saturating_sub(1));
        let fields = (0..last).map(|field| matched(0, field)).chain([matched(0, last) + delta]);
        let step = Step::new().take(template).put(Put::from_iter(fields).inherit(0));
        let last_field = |_: &Self, reply| {
            let before = reply::sole_match(reply).ok_or_else(reply::unexpected)?;
            before.get(before.len().saturating_sub(1))
        };
        self.op(run([step], Patience::Forever), last_field).blocking()
    }
}
