//! Steps as data: guards, effects, and the checks that need no state.

use std::fmt;
use std::time::Duration;

use itertools::Itertools;
use smallvec::SmallVec;

use super::{CallId, ClaimId, Effect, LeaseId, Query};
use crate::limits::MAX_GUARDS;
use crate::{Error, Limit, Limits, Result, Template, Tuple, Value};

/// Claims and leases without which something fails.
pub type Needed = SmallVec<[Held; 2]>;

/// `await guards then effects`. Every guard sees the space as it was before the step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Step {
    pub guards: Vec<Guard>,
    /// Every match that no guard takes is removed, before the puts.
    pub clears: Vec<Template>,
    pub puts: Vec<Put>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Guard {
    Match(Query, Mode),
    Count(Count),
    /// Fails the call, blocked or not, unless this is held.
    Holds(Held),
    Complete(ClaimId),
    /// Beside `Holds`, makes a call that waits for the loss.
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    Read,
    Take,
    Claim { hold_for: Option<Duration> },
}

/// The number of matches is at least `min`, and less than `below`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Count {
    pub template: Template,
    pub min: usize,
    pub below: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Held {
    Claim(ClaimId),
    Lease(LeaseId),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Put {
    pub body: Body,
    pub options: PutOptions,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PutOptions {
    pub ttl: Option<Duration>,
    pub delay: Duration,
    pub owner: Option<Owner>,
    /// May go a little past the limit of a full space. For what nobody could try again.
    pub overdraw: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Body {
    Whole(Tuple),
    Parts(Vec<Part>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Part {
    Constant(Value),
    /// A field of the step's `index`th match.
    Matched {
        index: usize,
        field: usize,
        plus: Option<i128>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Lease(LeaseId),
    /// The lease and expiry of the step's `n`th match.
    LikeMatch(usize),
}

impl Mode {
    pub(super) fn effect(self) -> Effect {
        match self {
            Self::Read => Effect::None,
            Self::Claim { .. } => Effect::Leased,
            Self::Take => Effect::Takes,
        }
    }

    pub(super) fn is_timed(self) -> bool {
        matches!(self, Self::Claim { hold_for: Some(_) })
    }
}

impl Held {
    /// The call that made it.
    pub fn call(self) -> CallId {
        let (Self::Claim(ClaimId { call, .. }) | Self::Lease(call)) = self;
        call
    }

    pub(super) fn lost(self) -> Error {
        match self {
            Self::Claim(_) => Error::ClaimLost,
            Self::Lease(_) => Error::LeaseLost,
        }
    }
}

impl Count {
    /// How far to count. Going past the limit, but not far, spares a recount for each tuple that goes.
    pub(super) fn enough(&self) -> usize {
        self.below.map_or(self.min, |below| below.saturating_mul(2).saturating_sub(1))
    }
}

impl From<Tuple> for Put {
    fn from(tuple: Tuple) -> Self {
        Self { body: Body::Whole(tuple), options: PutOptions::default() }
    }
}

impl Step {
    pub fn guard(guard: Guard) -> Self {
        Self { guards: vec![guard], ..Self::default() }
    }

    /// The guards that yield a tuple, in order.
    pub(super) fn matches(&self) -> impl Iterator<Item = (&Query, Mode)> {
        self.guards.iter().filter_map(|guard| match guard {
            Guard::Match(query, mode) => Some((query, *mode)),
            _ => None,
        })
    }

    pub(super) fn completes(&self) -> impl Iterator<Item = ClaimId> {
        self.guards.iter().filter_map(|guard| match guard {
            Guard::Complete(claim) => Some(*claim),
            _ => None,
        })
    }

    /// The templates of the guards.
    pub(super) fn templates(&self) -> impl Iterator<Item = &Template> {
        self.guards.iter().filter_map(|guard| match guard {
            Guard::Match(query, _) => Some(&query.template),
            Guard::Count(count) => Some(&count.template),
            _ => None,
        })
    }

    /// The claims and leases without which the step fails.
    pub(super) fn needs(&self) -> Needed {
        let mut needed = Needed::new();
        self.add_needs(&mut needed);
        needed
    }

    #[inline]
    pub(super) fn add_needs(&self, needed: &mut Needed) {
        for guard in &self.guards {
            match guard {
                Guard::Holds(held) => needed.push(*held),
                Guard::Complete(claim) => needed.push(Held::Claim(*claim)),
                _ => {}
            }
        }
        for put in &self.puts {
            if let Some(Owner::Lease(lease)) = put.options.owner {
                needed.push(Held::Lease(lease));
            }
        }
    }

    pub(super) fn is_timed(&self) -> bool {
        self.matches().any(|(_, mode)| mode.is_timed())
            || self.puts.iter().any(|put| put.options.ttl.is_some() || !put.options.delay.is_zero())
    }

    /// How many of its guards take or claim a tuple.
    pub(super) fn takers(&self) -> usize {
        self.matches().filter(|(_, mode)| *mode != Mode::Read).count()
    }

    pub(super) fn claims(&self) -> usize {
        self.matches().filter(|(_, mode)| matches!(mode, Mode::Claim { .. })).count()
    }

    /// Whether all that it does is to wait until a claim or lease is lost.
    pub(super) fn awaits_loss(&self) -> bool {
        matches!(self.guards[..], [Guard::Holds(_), Guard::Never]) && self.only_matches()
    }

    pub(super) fn may_overdraw(&self) -> bool {
        !self.puts.is_empty() && self.puts.iter().all(|put| put.options.overdraw)
    }

    pub(super) fn only_matches(&self) -> bool {
        self.puts.is_empty() && self.clears.is_empty() && self.completes().next().is_none()
    }

    pub(super) fn only_reads(&self) -> bool {
        self.only_matches() && self.matches().all(|(_, mode)| mode == Mode::Read)
    }

    /// Refuses a step that could never run, so that it fails at once and not after waiting.
    pub(super) fn validate(&self, limits: &Limits) -> Result<()> {
        if self.guards.len() > MAX_GUARDS {
            return Err(Limit::Guards.into());
        }
        for (index, guard) in self.guards.iter().enumerate() {
            match guard {
                Guard::Match(query, _) => query.validate(limits)?,
                Guard::Count(count) => count.template.check_size(limits.tuple_bytes)?,
                Guard::Complete(_) if self.guards[..index].contains(guard) => {
                    return Err(Error::Invalid("a step completes one claim twice".into()));
                }
                _ => {}
            }
        }
        self.clears.iter().try_for_each(|template| template.check_size(limits.tuple_bytes))?;
        self.puts.iter().try_for_each(|put| self.validate_put(put, limits))
    }

    fn validate_put(&self, put: &Put, limits: &Limits) -> Result<()> {
        let matched = |index| match self.matches().nth(index) {
            Some((query, _)) => Ok(&query.template),
            None => Err(Error::Invalid(format!("the step has no match {index}"))),
        };
        if let Some(Owner::LikeMatch(index)) = put.options.owner {
            matched(index)?;
        }
        let constants = match &put.body {
            Body::Whole(tuple) => tuple,
            Body::Parts(parts) => &(parts.iter())
                .map(|part| match *part {
                    Part::Constant(ref value) => Ok(value.clone()),
                    Part::Matched { index, field, .. } => {
                        matched(index)?.check_has_field(field).map(|()| Value::Null)
                    }
                })
                .collect::<Result<Tuple>>()?,
        };
        constants.measure(limits.tuple_bytes)?;
        Ok(())
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let guards = self.guards.iter().map(ToString::to_string);
        let clears = self.clears.iter().map(|template| format!("clear {template}"));
        let puts = self.puts.iter().map(|put| match &put.body {
            Body::Whole(tuple) => format!("put {tuple}"),
            Body::Parts(parts) => format!("put ({})", parts.iter().format(", ")),
        });
        write!(f, "{}", guards.chain(clears).chain(puts).format(", "))
    }
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Match(query, Mode::Read) => write!(f, "read {query}"),
            Self::Match(query, Mode::Take) => write!(f, "take {query}"),
            Self::Match(query, Mode::Claim { .. }) => write!(f, "claim {query}"),
            Self::Count(Count { template, min, below }) => match below {
                Some(1) if *min == 0 => write!(f, "absent {template}"),
                Some(below) => write!(f, "count {template} in {min}..{below}"),
                None => write!(f, "count {template} in {min}.."),
            },
            Self::Holds(Held::Claim(_)) => f.write_str("holding a claim"),
            Self::Holds(Held::Lease(_)) => f.write_str("holding a lease"),
            Self::Complete(_) => f.write_str("complete a claim"),
            Self::Never => f.write_str("until it is lost"),
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Constant(value) => value.fmt(f),
            Self::Matched { index, field, plus } => {
                write!(f, "matched({index}, {field})")?;
                plus.map_or(Ok(()), |plus| write!(f, "{plus:+}"))
            }
        }
    }
}
