//! Call and reply, in which the server picks its next call by a guard and a priority.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("rpc", name, id, {})` | The service exists. |
//! | `("rpc.call", id, who, arguments…)`, leased | A call. To have accepted it is to have claimed it. |
//! | `("rpc.caller", id, who)`, leased | Its caller still wants a reply. |
//! | `("rpc.reply", id, who, result)`, leased | The reply: a tuple, or a string that says why there is none. |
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

use super::failures::{in_doubt, patiently, with_reason};
use super::instance::{Instance, sole_claim};
use crate::{
    Claim, Error, Map, Matcher, Put, Query, Result, Space, Step, Template, Timed, Tuple, Value,
    template, tuple,
};

const CALL: &str = "rpc.call";
const CALLER: &str = "rpc.caller";
const REPLY: &str = "rpc.reply";

/// How many fields of a call come before its arguments.
const HEAD: usize = 3;

/// A guard for any call must list every length that a call can have.
const MAX_ARGUMENTS: usize = 16;

/// A handle for the callers and servers of one service. Clones reach the same one.
#[derive(Clone, Debug)]
pub struct Service(Instance);

/// An accepted call. If it is dropped, it goes back to its place for the next server.
#[derive(Debug)]
#[must_use = "dropping a call gives it back"]
pub struct Call {
    service: Instance,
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
    /// - [`Error::Timeout`] and [`Error::Removed`], after which a server may be at work but cannot
    ///   reply. With no time at all, nothing is sent: see [`try_call`](Self::try_call).
    /// - [`Error::Broken`] with the reason, if the server [fails](Call::fail) the call.
    /// - [`Error::Invalid`] for more than 16 arguments. Nest them.
    /// - [`Error::OutcomeUnknown`] if the lease is lost meanwhile.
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
        if arguments.len() > MAX_ARGUMENTS {
            let count = arguments.len();
            return Err(Error::Invalid(format!(
                "a call has at most {MAX_ARGUMENTS} arguments, not {count}"
            )));
        }
        if service.only_tries(deadline) {
            return Err(Error::Timeout);
        }
        let (lease, who) = (space.lease().await?, space.unique_id());
        let (head, caller) = (tuple![CALL, id, &who], tuple![CALLER, id, &who]);
        let call: Tuple = head.fields().iter().chain(arguments.fields()).collect();
        let mine = [call, caller.clone()].map(|tuple| Put::from(tuple).leased(&lease));
        service.select([service.while_open().put_all(mine)], None).await?;

        let replied = Step::new().holding(&lease).read(template![REPLY, id, &who, ?tuple | ?str]);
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
        match (outcome.index(), outcome.tuples()[0].fields()) {
            (0, [.., Value::Tuple(result)]) => Ok(Some(result.clone())),
            (0, [.., reason]) => {
                Err(Error::Broken(format!("{} failed: {reason}", service.describe())))
            }
            _ => Ok(None),
        }
    }

    /// Waits for a call whose arguments match `guard`: the oldest, unless that has a
    /// [priority](crate::Template::least). Servers take turns in the order in which they came.
    ///
    /// [`Template::any`] accepts every call, those with the fewest arguments first.
    ///
    /// # Errors
    /// [`Error::Timeout`], [`Error::Removed`], and [`Error::Invalid`] for a priority in no field.
    ///
    /// # Cancel safety
    /// Dropping it loses nothing.
    pub fn accept(&self, guard: impl Into<Query>) -> Timed<'_, Call> {
        self.accept_any([guard])
    }

    /// As [`accept`](Self::accept), with the first of `guards` that has a call. There must be one or more.
    pub fn accept_any(
        &self,
        guards: impl IntoIterator<Item = impl Into<Query>>,
    ) -> Timed<'_, Call> {
        let Self(service) = self;
        let step = |guard: Query| {
            let calls = guard.prefixed([CALL.into(), (&service.id).into(), Matcher::any()])?;
            Ok(Step::new().claim(calls).read(&service.header))
        };
        let of_each_length = |guard: Query| {
            if guard == Template::any().into() {
                (0..=MAX_ARGUMENTS)
                    .map(|len| Template::from_iter(vec![Matcher::any(); len]).into())
                    .collect()
            } else {
                vec![guard]
            }
        };
        let steps: Result<Vec<_>> =
            guards.into_iter().map(Into::into).flat_map(of_each_length).map(step).collect();
        Timed::new(&service.space, move |deadline| async move {
            let steps = steps?;
            if steps.is_empty() {
                return Err(Error::Invalid("there is no guard to accept a call by".into()));
            }
            let claim = sole_claim(service.select_work(steps, deadline).await?);
            let arguments = claim.tuple().fields()[HEAD..].iter().collect();
            Ok(Call { service: service.clone(), claim, arguments })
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

impl Call {
    /// What the caller passed.
    pub fn arguments(&self) -> &Tuple {
        &self.arguments
    }

    /// How many times the call has been accepted, this time included. One that keeps killing its
    /// servers can be told by this, and [failed](Self::fail).
    pub fn attempt(&self) -> u32 {
        self.claim.attempt()
    }

    /// Ends the call with `result`, and returns whether the caller still wanted it.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if the call has gone to another server, and [`Error::Removed`].
    /// [`Error::Limit`] if the result is refused, which [fails](Self::fail) the call.
    ///
    /// # Cancel safety
    /// If dropped, it has either happened or the call goes back.
    pub fn reply(self, result: impl Into<Tuple>) -> Timed<'static, bool> {
        self.reply_with(result, |step| step)
    }

    /// As [`reply`](Self::reply), in one step with the guards and effects that `also` adds. It waits
    /// until those guards hold, and does none of it if the caller has left. After a timeout the
    /// call goes back, and a step that cannot be carried out fails it.
    ///
    /// The step has one match already, so yours are [numbered](crate::matched) from 1.
    pub fn reply_with(
        self,
        result: impl Into<Tuple>,
        also: impl FnOnce(Step) -> Step,
    ) -> Timed<'static, bool> {
        let reply = also(self.ending(result.into().into()));
        Timed::new(&self.service.space.clone(), move |deadline| async move {
            let ended = self.end(reply, deadline).await;
            if let Err(refused @ (Error::Limit(_) | Error::Overflow | Error::Invalid(_))) = &ended
                && !matches!(refused, Error::Limit(limit) if limit.is_transient())
            {
                self.fail(&refused.to_string()).await?;
            }
            ended
        })
    }

    /// Ends the call with an error for its caller, and returns whether that still waited.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] and [`Error::Removed`], as for [`reply`](Self::reply).
    ///
    /// # Cancel safety
    /// As for [`reply`](Self::reply).
    pub async fn fail(self, reason: &str) -> Result<bool> {
        with_reason(reason, |reason| self.end(self.ending(reason.into()), None)).await
    }

    fn who(&self) -> &Value {
        &self.claim.tuple().fields()[HEAD - 1]
    }

    fn caller(&self) -> Tuple {
        tuple![CALLER, &self.service.id, self.who()]
    }

    fn ending(&self, result: Value) -> Step {
        let reply = Put::from(tuple![REPLY, &self.service.id, self.who(), result]);
        let end = Step::new().complete(&self.claim).take(self.caller());
        end.count(&self.service.header, 1..).put(reply.inherit(0))
    }

    async fn end(&self, ending: Step, deadline: Option<Instant>) -> Result<bool> {
        let unwanted = Step::new().complete(&self.claim).absent(self.caller());
        let select = || self.service.select([ending.clone(), unwanted.clone()], deadline);
        Ok(patiently(&self.service.space, deadline, select).await?.index() == 0)
    }
}
