//! Making a bag, and finding one that somebody else made.

use std::marker::PhantomData;
use std::pin::Pin;

use super::{Bag, HEADER, OPEN};
use crate::patterns::queue::attempts::Attempts;
use crate::{Error, Lease, Put, Result, Space, Template, Timed, Tuple, template, tuple};

/// The making of a bag, from [`Bag::create`]. `.await` it or call [`wait`](crate::Wait::wait).
#[derive(Debug)]
#[must_use = "an operation does nothing until it is awaited or waited for"]
pub struct Create<'a, T, R> {
    space: &'a Space,
    name: &'a str,
    attempts: u32,
    lease: Option<&'a Lease>,
    types: PhantomData<Bag<T, R>>,
}

fn named(name: &str) -> Template {
    template![HEADER, name, _, _, _, _, _]
}

impl<T, R> Bag<T, R> {
    /// Makes an empty, open bag. The name is free again once the bag is finished or removed.
    ///
    /// # Errors
    /// [`Error::Conflict`] if a bag of this name exists, and [`Error::Invalid`] for zero attempts.
    ///
    /// # Cancel safety
    /// If dropped, the bag may have been made.
    pub fn create<'a>(space: &'a Space, name: &'a str) -> Create<'a, T, R> {
        Create { space, name, attempts: Attempts::USUAL.most, lease: None, types: PhantomData }
    }

    /// Finds the bag of this name, waiting until there is one. Cancel safe.
    ///
    /// A finished bag leaves no trace, so give this a timeout if you may be too late.
    pub fn join<'a>(space: &'a Space, name: &'a str) -> Timed<'a, Self>
    where
        Self: 'a,
    {
        Timed::new(space, move |deadline| async move {
            space.check_unpartitioned("a bag of tasks")?;
            Self::of_header(space, &space.rd(named(name)).deadline(deadline).await?)
        })
    }

    fn of_header(space: &Space, header: &Tuple) -> Result<Self> {
        let (name, id, attempts) = (header.get(1)?, header.get(2)?, header.get(3)?);
        Ok(Self {
            space: space.clone(),
            name,
            id,
            attempts,
            owes_none: Default::default(),
            types: PhantomData,
        })
    }
}

impl<'a, T, R> Create<'a, T, R> {
    /// How often a task is tried before it becomes a [dead letter](super::DeadLetter); 3 by default.
    pub fn attempts(self, attempts: u32) -> Self {
        Self { attempts, ..self }
    }

    /// The bag and all its tuples vanish when `lease` ends, and its workers stop.
    pub fn leased(self, lease: &'a Lease) -> Self {
        Self { lease: Some(lease), ..self }
    }
}

impl<'a, T: 'a, R: 'a> IntoFuture for Create<'a, T, R> {
    type Output = Result<Bag<T, R>>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send + 'a>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { space, name, attempts, lease, .. } = self;
        Box::pin(async move {
            space.check_unpartitioned("a bag of tasks")?;
            if attempts == 0 {
                return Err(Error::Invalid("a task needs at least one attempt".into()));
            }
            let id = format!("{name}#{}", space.unique_id());
            let header = tuple![HEADER, name, id, attempts, OPEN, 0, 0];
            let mut put = Put::from(header.clone());
            if let Some(lease) = lease {
                put = put.leased(lease);
            }
            if !space.put_if_absent(named(name), put).await? {
                return Err(Error::Conflict(format!("bag {name:?} exists already")));
            }
            Bag::of_header(space, &header)
        })
    }
}
