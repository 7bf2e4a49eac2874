//! Call and reply, in which the server picks its next call by a guard and a priority.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("rpc", name, id, {})` | The service exists. |
//! | `("rpc.call", id, who, arguments…)`, leased | A call. To have accepted it is to have claimed it. |
//! | `("rpc.caller", id, who)`, leased | Its caller still wants a reply. |
//! | `("rpc.reply", id, who, result)`, leased | The reply. |
//!
//! **Invariant.** Replying and giving up both take the caller's tuple, so exactly one of them happens.
//!
//! **A crash** of a server gives its call to the next. A call may thus be accepted more than once,
//! but has one reply, and what [`reply_with`](Call::reply_with) does happens once. All of a call's
//! tuples are leased to its caller, and vanish if that dies.
//!
//! ```
//! use tuplespace::patterns::rpc::Service;
//! use tuplespace::{Space, Wait, template, tuple};
//!
//! let service = Service::open(&Space::new(), "maths").wait()?;
//! let server = service.clone();
//! std::thread::spawn(move || {
//!     // Of the calls with a number that is not negative, the one with the least.
//!     let call = server.accept(template!["root", 0.0..].least(1)).wait()?;
//!     let x: f64 = call.arguments().get(1)?;
//!     call.reply(tuple![x.sqrt()]).wait()
//! });
//! assert_eq!(service.call(("root", 6.25)).wait()?, tuple![2.5]);
//! # Ok::<(), tuplespace::Error>(())
//! ```

use std::time::{Duration, Instant};

use super::instance::{Instance, in_doubt, sole_claim};
use crate::{
    Claim, Error, Map, Matcher, Put, Query, Result, Space, Step, Template, Timed, Tuple, Value,
    template, tuple,
};

const CALL: &str = "rpc.call";
const CALLER: &str = "rpc.caller";
const REPLY: &str = "rpc.reply";

/// How many fields of a call come before its arguments.
const HEAD: usize = 3;

/// A handle for the callers and servers of one service. Clones reach the same one.
#[derive(Clone, Debug)]
pub struct Service(Instance);

/// An accepted call. If it is dropped, it goes back to its place for the next server.
#[derive(Debug)]
#[must_use = "dropping a call gives it back"]
pub struct Call<'a> {
    service: &'a Instance,
    claim: Claim,
    arguments: Tuple,
}

impl Service {
    /// Finds the service of this name, or makes it. Calls may come before any server does.
    ///
    /// # Errors
    /// Only those of the space.
    pub async fn open(space: &Space, name: &str) -> Result<Self> {
        Instance::open(space, "rpc", name, Map::default(), |_| Vec::new()).await.map(Self)
    }

    /// Calls, and waits for the reply. By custom the first argument names the operation.
    ///
    /// # Errors
    /// [`Error::Timeout`] and [`Error::Removed`], after which a server may be at work but cannot
    /// reply. [`Error::OutcomeUnknown`] if the lease is lost meanwhile.
    ///
    /// # Cancel safety
    /// Dropping it withdraws the call, which may have been served.
    pub fn call(&self, arguments: impl Into<Tuple>) -> Timed<'_, Tuple> {
        let arguments = arguments.into();
        Timed::new(&self.0.space, move |deadline| async move {
            self.exchange(arguments, None, deadline).await?.ok_or(Error::Timeout)
        })
    }

    /// The timed call: withdraws and returns `None` if no server has accepted it within `patience`.
    ///
    /// Once accepted, it waits for the reply as [`call`](Self::call) does. If the server gives the
    /// call back after that time, and no other is waiting, it is withdrawn then.
    pub fn call_within(
        &self,
        arguments: impl Into<Tuple>,
        patience: Duration,
    ) -> Timed<'_, Option<Tuple>> {
        let arguments = arguments.into();
        Timed::new(&self.0.space, move |deadline| {
            self.exchange(arguments, self.0.space.now().checked_add(patience), deadline)
        })
    }

    /// The conditional call: as [`call_within`](Self::call_within), if a server waits for it now.
    pub fn try_call(&self, arguments: impl Into<Tuple>) -> Timed<'_, Option<Tuple>> {
        self.call_within(arguments, Duration::ZERO)
    }

    async fn exchange(
        &self,
        arguments: Tuple,
        accept_by: Option<Instant>,
        deadline: Option<Instant>,
    ) -> Result<Option<Tuple>> {
        let Self(service @ Instance { space, id, .. }) = self;
        let (lease, who) = (space.lease().await?, space.unique_id());
        let (head, caller) = (tuple![CALL, id, &who], tuple![CALLER, id, &who]);
        let call: Tuple = head.fields().iter().chain(arguments.fields()).collect();
        let mine = [call, caller.clone()].map(|tuple| Put::from(tuple).leased(&lease));
        service.select([service.while_open().put_all(mine)], None).await?;

        let replied = Step::new().holding(&lease).read(template![REPLY, id, &who, ?tuple]);
        let give_up = Step::new().take(caller);
        let sooner = accept_by.into_iter().chain(deadline).min();
        let mut waited = service.select([replied.clone()], sooner).await;
        if sooner != deadline && matches!(waited, Err(Error::Timeout)) {
            let anything = arguments.fields().iter().map(|_| Matcher::any());
            let call = head.fields().iter().map(Matcher::from).chain(anything);
            let unaccepted = give_up.clone().take(Template::from_iter(call));
            waited = service.select([replied.clone(), unaccepted], deadline).await;
        }
        let outcome = match waited {
            Ok(outcome) => outcome,
            // The reply may come between the failure and the withdrawal, so one step decides.
            Err(error) => Some(space.select([replied, give_up]).await.map_err(in_doubt)?)
                .filter(|outcome| outcome.index() == 0)
                .ok_or(error)?,
        };
        (outcome.index() == 0).then(|| outcome.tuples()[0].get(HEAD)).transpose()
    }

    /// Waits for a call whose arguments match `guard`: the oldest, unless that has a
    /// [priority](crate::Template::least). Servers take turns in the order in which they came.
    ///
    /// # Errors
    /// [`Error::Timeout`], [`Error::Removed`], and as for [`Query::prefixed`].
    ///
    /// # Cancel safety
    /// Dropping it loses nothing.
    pub fn accept(&self, guard: impl Into<Query>) -> Timed<'_, Call<'_>> {
        self.accept_any([guard])
    }

    /// As [`accept`](Self::accept), with the first of `guards` that has a call. There must be one or more.
    pub fn accept_any(
        &self,
        guards: impl IntoIterator<Item = impl Into<Query>>,
    ) -> Timed<'_, Call<'_>> {
        let Self(service) = self;
        let step = |guard: Query| {
            let calls = guard.prefixed([CALL.into(), (&service.id).into(), Matcher::any()])?;
            Ok(Step::new().claim(calls).read(&service.header))
        };
        let steps: Result<Vec<_>> = guards.into_iter().map(Into::into).map(step).collect();
        Timed::new(&service.space, move |deadline| async move {
            let steps = steps?;
            if steps.is_empty() {
                return Err(Error::Invalid("there is no guard to accept a call by".into()));
            }
            let claim = sole_claim(service.select(steps, deadline).await?);
            let arguments = claim.tuple().fields()[HEAD..].iter().collect();
            Ok(Call { service, claim, arguments })
        })
    }

    /// Removes the service. Waiting servers and unanswered callers fail, and take their tuples along.
    ///
    /// # Errors
    /// [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub async fn remove(&self) -> Result<()> {
        self.0.select([self.0.while_open().clear(&self.0.header)], None).await.map(drop)
    }
}

impl<'a> Call<'a> {
    /// What the caller passed.
    pub fn arguments(&self) -> &Tuple {
        &self.arguments
    }

    /// How many times the call has been accepted, this time included. One that keeps killing its
    /// servers can be told by this, and answered with a refusal.
    pub fn attempt(&self) -> u32 {
        self.claim.attempt()
    }

    /// Ends the call with `result`, and returns whether the caller still wanted it.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if the call has gone to another server, and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// If dropped, it has either happened or the call goes back.
    pub fn reply(self, result: impl Into<Tuple>) -> Timed<'a, bool> {
        self.reply_with(result, |step| step)
    }

    /// As [`reply`](Self::reply), in one step with the guards and effects that `also` adds. It waits
    /// until those guards hold, and does none of it if the caller has left.
    ///
    /// The step has one match already, so yours are [numbered](crate::matched) from 1.
    pub fn reply_with(
        self,
        result: impl Into<Tuple>,
        also: impl FnOnce(Step) -> Step,
    ) -> Timed<'a, bool> {
        let Self { service, claim, .. } = self;
        let who: &Value = &claim.tuple().fields()[HEAD - 1];
        let (end, caller) = (Step::new().complete(&claim), tuple![CALLER, &service.id, who]);
        let reply = Put::from(tuple![REPLY, &service.id, who, result.into()]).inherit(0);
        let reply = also(end.clone().take(&caller).count(&service.header, 1..).put(reply));
        Timed::new(&service.space, move |deadline| async move {
            let _until_it_ends = claim;
            Ok(service.select([reply, end.absent(caller)], deadline).await?.index() == 0)
        })
    }
}
