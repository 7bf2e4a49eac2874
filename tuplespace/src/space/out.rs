//! Putting tuples.

use std::time::Duration;

use tuplespace_core::engine::{Body, Command, Owner, Patience, Put, PutOptions, Step};

use super::op::Request;
use super::{Lease, OpFuture, Space, reply};
use crate::{Error, Result, Tuple};

/// A put, from [`Space::out`] or [`Space::out_all`]. `.await` it or call [`wait`](crate::Wait::wait).
#[derive(Debug)]
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Out<'a> {
    space: &'a Space,
    tuples: Tuples,
    options: Option<PutOptions>,
    timeout: Option<Duration>,
}

#[derive(Debug)]
enum Tuples {
    One(Tuple),
    Many(Vec<Tuple>),
}

impl Space {
    /// Puts a tuple. It goes to every waiting reader that matches, then to the longest-waiting
    /// taker, and stays in the space if there is none.
    ///
    /// # Errors
    /// [`Error::Limit`](crate::Error::Limit) if the tuple is too large or deep, or the space is full.
    ///
    /// # Cancel safety
    /// A put that is dropped after it has started may have happened.
    #[inline]
    pub fn out(&self, tuple: impl Into<Tuple>) -> Out<'_> {
        Out { space: self, tuples: Tuples::One(tuple.into()), options: None, timeout: None }
    }

    /// As [`out`](Self::out), but puts all of `tuples` at one instant, in order, or none of them.
    ///
    /// In a [partitioned](Self::partitions) space they all go to one partition, and it refuses keys that
    /// point to several.
    pub fn out_all(&self, tuples: impl IntoIterator<Item = impl Into<Tuple>>) -> Out<'_> {
        let tuples = Tuples::Many(tuples.into_iter().map(Into::into).collect());
        Out { space: self, tuples, options: None, timeout: None }
    }

    /// As [`out_all`](Self::out_all), but in a [partitioned](Self::partitions) space each tuple goes where
    /// its key points, and the others are spread evenly. Each partition gets its share at an instant of its own.
    ///
    /// # Errors
    /// As for [`out`](Self::out), and [`Error::OutcomeUnknown`] if only some partitions have their share.
    ///
    /// # Cancel safety
    /// If dropped, any of the shares may have been put.
    pub fn out_each(
        &self,
        tuples: impl IntoIterator<Item = impl Into<super::Put>>,
    ) -> impl Future<Output = Result<()>> + Send + '_ {
        let puts = Vec::from_iter(tuples.into_iter().map(|tuple| tuple.into().0));
        let batches = self.0.driver.batches(puts).into_iter();
        let steps = batches.map(|puts| vec![Step { puts, ..Step::default() }]);
        self.put_shares(
            steps.map(|steps| Command::Run { steps, patience: Patience::None }).collect(),
        )
    }

    async fn put_shares(&self, shares: Vec<Command>) -> Result<()> {
        if shares.len() > 1 {
            let limits = self.limits();
            shares.iter().try_for_each(|share| share.check(&limits))?;
        }
        for (done, share) in shares.into_iter().enumerate() {
            match self.op(share, reply::nothing).await {
                Err(error) if done > 0 => {
                    let cause =
                        format!("only some partitions have their tuples, since one says: {error}");
                    return Err(Error::OutcomeUnknown(cause));
                }
                put => put?,
            }
        }
        Ok(())
    }
}

impl Out<'_> {
    /// The tuple vanishes this long after it became visible, and never sooner.
    ///
    /// If it is claimed at that time, it vanishes when the claim is released.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.get_or_insert_default().ttl = Some(ttl);
        self
    }

    /// Nothing matches the tuple until this long has passed. Its age counts from then.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.options.get_or_insert_default().delay = delay;
        self
    }

    /// The tuple vanishes when `lease` ends, or if it is claimed then, when the claim is released.
    ///
    /// The put fails with [`Error::LeaseLost`](crate::Error::LeaseLost) if the lease has ended.
    pub fn leased(mut self, lease: &Lease) -> Self {
        self.options.get_or_insert_default().owner = Some(Owner::Lease(lease.id));
        self
    }

    /// Gives up if a node has not answered after this long. A put waits for nothing else, not even
    /// for room, so in one process this changes nothing.
    ///
    /// The put then fails with [`Error::Timeout`](crate::Error::Timeout) if it had not been sent,
    /// and otherwise with [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown).
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

impl<'a> IntoFuture for Out<'a> {
    type Output = Result<()>;
    type IntoFuture = OpFuture<'a, ()>;

    #[inline]
    fn into_future(self) -> OpFuture<'a, ()> {
        let request = match (self.tuples, self.options, self.timeout) {
            (Tuples::One(tuple), None, None) => Request::Out(Some(tuple)),
            (Tuples::One(tuple), options, timeout) => put_all(vec![tuple], options, timeout),
            (Tuples::Many(tuples), options, timeout) => put_all(tuples, options, timeout),
        };
        self.space.plain_op(request, drop).into_future()
    }
}

fn put_all(tuples: Vec<Tuple>, options: Option<PutOptions>, timeout: Option<Duration>) -> Request {
    let options = options.unwrap_or_default();
    let put = |tuple| Put { body: Body::Whole(tuple), options: options.clone() };
    let step = Step { puts: tuples.into_iter().map(put).collect(), ..Step::default() };
    let command = Command::Run { steps: vec![step], patience: Patience::None };
    match timeout {
        Some(timeout) => Request::Within(Box::new((command, timeout))),
        None => command.into(),
    }
}
