//! The tuples that a step puts, which may be made from the tuples that it matched.

use std::ops::{Add, Sub};
use std::time::Duration;

use tuplespace_core::engine::{self, Body, Owner, Part, PutOptions};

use super::Lease;
use crate::{Tuple, Value};

/// A tuple for [`Step::put`](crate::Step::put). Convert a [`Tuple`], or use [`put!`](crate::put!).
#[derive(Clone, Debug)]
#[must_use]
pub struct Put(pub(super) engine::Put);

/// One field of a [`Put`]: anything that converts into a [`Value`], or a [`Matched`].
#[derive(Clone, Debug)]
pub struct PutField(Part);

/// A field of a tuple that the step matched, from [`matched`].
///
/// Adding or subtracting an `i64` works on an int field. If the sum overflows, the step fails with
/// [`Error::Overflow`](crate::Error::Overflow) and changes nothing.
#[derive(Clone, Copy, Debug)]
pub struct Matched {
    index: usize,
    field: usize,
    plus: Option<i128>,
}

/// Field `field` of the step's match number `index`. Both count from 0, and only the guards
/// `take`, `read` and `claim` make a match.
pub fn matched(index: usize, field: usize) -> Matched {
    Matched { index, field, plus: None }
}

/// Builds a [`Put`] from constants and [`matched`] fields.
///
/// ```
/// use tuplespace::{Space, Step, Wait, matched, put, template, tuple};
///
/// let space = Space::new();
/// space.out(tuple!["stock", "bolt", 10]).wait()?;
/// let sell = Step::new()
///     .take(template!["stock", _, 3..])
///     .put(put!["stock", matched(0, 1), matched(0, 2) - 3]);
/// space.step(sell).wait()?;
/// assert_eq!(space.rd(template!["stock", _, _]).wait()?, tuple!["stock", "bolt", 7]);
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[macro_export]
macro_rules! put {
    ($($field:expr),* $(,)?) => {
        <$crate::Put as ::core::iter::FromIterator<$crate::PutField>>::from_iter([
            $($crate::PutField::from($field)),*
        ])
    };
}

impl Put {
    /// As [`Out::ttl`](crate::Out::ttl).
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.0.options.ttl = Some(ttl);
        self
    }

    /// As [`Out::delay`](crate::Out::delay).
    pub fn delay(mut self, delay: Duration) -> Self {
        self.0.options.delay = delay;
        self
    }

    /// As [`Out::leased`](crate::Out::leased). Replaces [`inherit`](Self::inherit).
    pub fn leased(mut self, lease: &Lease) -> Self {
        self.0.options.owner = Some(Owner::Lease(lease.id));
        self
    }

    /// The tuple may take a full space up to 16 MiB past its limit, if every put of its step may. For a
    /// small note without which the space could not be emptied.
    pub fn overdraw(mut self) -> Self {
        self.0.options.overdraw = true;
        self
    }

    /// The tuple gets the lease and the expiry of the step's match number `index`, if it has any,
    /// even if the lease is somebody else's. Replaces [`leased`](Self::leased).
    pub fn inherit(mut self, index: usize) -> Self {
        self.0.options.owner = Some(Owner::LikeMatch(index));
        self
    }
}

impl<T: Into<Tuple>> From<T> for Put {
    fn from(tuple: T) -> Self {
        Self(tuple.into().into())
    }
}

impl<F: Into<PutField>> FromIterator<F> for Put {
    fn from_iter<I: IntoIterator<Item = F>>(fields: I) -> Self {
        let parts = fields.into_iter().map(|field| field.into().0).collect();
        Self(engine::Put { body: Body::Parts(parts), options: PutOptions::default() })
    }
}

impl<V: Into<Value>> From<V> for PutField {
    fn from(value: V) -> Self {
        Self(Part::Constant(value.into()))
    }
}

impl From<Matched> for PutField {
    fn from(Matched { index, field, plus }: Matched) -> Self {
        Self(Part::Matched { index, field, plus })
    }
}

impl Matched {
    fn plus(self, more: i128) -> Self {
        Self { plus: Some(self.plus.unwrap_or(0).saturating_add(more)), ..self }
    }
}

impl Add<i64> for Matched {
    type Output = Self;

    fn add(self, more: i64) -> Self {
        self.plus(more.into())
    }
}

impl Sub<i64> for Matched {
    type Output = Self;

    fn sub(self, less: i64) -> Self {
        self.plus(-i128::from(less))
    }
}
