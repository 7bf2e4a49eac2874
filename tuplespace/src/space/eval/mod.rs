//! `eval`: computations whose results become tuples.

mod pool;

use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use self::pool::Seat;
pub(super) use self::pool::Seats;
use super::{Claim, Lease, Out, Put, Space, Step, Wait, reply};
use crate::{BoxError, Error, Result, Tuple, Value, reason_if_failed, template, tuple};

const CALL: &str = "eval.call";
const FAILED: &str = "eval.failed";

/// How long to stand back when a call cannot be started, or a result cannot be sent.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Keeps a function [registered](Space::register). Once it is dropped no new call starts here, and
/// those that are running finish.
#[derive(Debug)]
#[must_use = "dropping a registration ends it"]
pub struct Registration {
    /// Ending the lease wakes the thread that waits for calls, which then finds this gone.
    _lease: Arc<Mutex<Lease>>,
}

impl Space {
    /// Runs `body` on a thread of its own, and returns once it has started. What it returns becomes
    /// an ordinary tuple, which nothing matches until then. Evals may block on each other.
    ///
    /// If `body` fails or panics, or its result is refused, `("eval.failed", label, null, reason)`
    /// is put instead, even into a full space. `label` is [this handle's](Self::labelled), or null.
    ///
    /// # Errors
    /// [`Limit::Evals`](crate::Limit::Evals), or [`Error::Unavailable`] if no thread can be started.
    ///
    /// # Cancel safety
    /// If dropped, `body` never runs.
    pub async fn eval<F>(&self, body: F) -> Result<()>
    where
        F: FnOnce(Space) -> Result<Tuple, BoxError> + Send + 'static,
    {
        // Fails if the space is closed, or this client may not put the result.
        drop(self.lease().await?);
        let (space, seat) = (self.clone(), self.seats()?.try_take()?);
        pool::spawn(move || space.evaluate(body, seat, None))
    }

    /// Puts the call `("eval.call", name, arguments)`, for whoever has [registered](Self::register)
    /// `name`, now or later. No code travels.
    ///
    /// Exactly one tuple results: the function's, or `("eval.failed", name, arguments, reason)`.
    /// If whoever runs the call dies, another runs it again.
    pub fn eval_named(&self, name: &str, arguments: impl Into<Tuple>) -> Out<'_> {
        self.out(tuple![CALL, name, arguments.into()])
    }

    /// As [`register_up_to`](Self::register_up_to), bounded only by the
    /// [limit on evals](crate::Limits::evals). It claims every call that it can, and leaves none for
    /// a worker that comes later.
    ///
    /// # Errors
    /// As for [`eval`](Self::eval).
    ///
    /// # Cancel safety
    /// If dropped, nothing is registered.
    pub async fn register<F>(&self, name: &str, function: F) -> Result<Registration>
    where
        F: Fn(Space, Tuple) -> Result<Tuple, BoxError> + Send + Sync + 'static,
    {
        self.register_up_to(name, usize::MAX, function).await
    }

    /// Serves [named evals](Self::eval_named) with `function`, each call on a thread of its own,
    /// and no more than `at_once` at a time.
    ///
    /// At that bound, or at the [limit on evals](crate::Limits::evals), further calls stay in the
    /// space for any worker to take. So no more than that many may wait for each other.
    ///
    /// ```
    /// use tuplespace::{Space, Wait, template, tuple};
    ///
    /// let space = Space::new();
    /// let _square = space.register_up_to("square", 4, |_space, arguments| {
    ///     let n: i64 = arguments.get(0)?;
    ///     Ok(tuple!["square", n, n * n])
    /// }).wait()?;
    /// space.eval_named("square", tuple![12]).wait()?;
    /// assert_eq!(space.in_(template!["square", 12, _]).wait()?.get::<i64>(2)?, 144);
    /// # Ok::<(), tuplespace::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Invalid`] if `at_once` is zero, and as for [`eval`](Self::eval).
    ///
    /// # Cancel safety
    /// If dropped, nothing is registered.
    pub async fn register_up_to<F>(
        &self,
        name: &str,
        at_once: usize,
        function: F,
    ) -> Result<Registration>
    where
        F: Fn(Space, Tuple) -> Result<Tuple, BoxError> + Send + Sync + 'static,
    {
        if at_once == 0 {
            return Err(Error::Invalid("a registration must run at least one call at once".into()));
        }
        self.check_unpartitioned("a registered function")?;
        let calls = template![CALL, name, ?tuple];
        // Refuses a name so long that no failure could be reported under it.
        self.rdp(tuple![FAILED, name, Value::Null, ""]).await?;
        let lease = self.lease().await?;
        let mut next_call = Step::new().holding(&lease).claim(&calls);
        let lease = Arc::new(Mutex::new(lease));
        let (space, function, registered) =
            (self.clone(), Arc::new(function), Arc::downgrade(&lease));
        let (seats, own_seats) = (Arc::clone(self.seats()?), Arc::new(Seats::new(at_once)));
        let mut seat = Some(seats.try_take()?);
        pool::spawn(move || {
            loop {
                let seats = [own_seats.take(), seat.take().unwrap_or_else(|| seats.take())];
                let Err(error) = space.start_call(next_call.clone(), Arc::clone(&function), seats)
                else {
                    continue;
                };
                if error == Error::Closed || registered.strong_count() == 0 {
                    return;
                }
                // A remote handle has lost its session, and the registration moves to the next.
                let fresh = (error == Error::LeaseLost).then(|| space.lease().wait());
                if let (Some(Ok(fresh)), Some(lease)) = (fresh, registered.upgrade()) {
                    next_call = Step::new().holding(&fresh).claim(&calls);
                    *lease.lock().unwrap_or_else(PoisonError::into_inner) = fresh;
                } else {
                    thread::sleep(BACK_OFF);
                }
            }
        })?;
        Ok(Registration { _lease: lease })
    }

    fn seats(&self) -> Result<&Arc<Seats>> {
        self.0
            .evals
            .as_ref()
            .ok_or_else(|| Error::Invalid("an explored process cannot start threads".into()))
    }

    fn start_call<F>(
        &self,
        next_call: Step,
        function: Arc<F>,
        [own_seat, seat]: [Seat; 2],
    ) -> Result<()>
    where
        F: Fn(Space, Tuple) -> Result<Tuple, BoxError> + Send + Sync + 'static,
    {
        let call =
            self.step(next_call).wait()?.into_claims().pop().ok_or_else(reply::unexpected)?;
        let (space, arguments) = (self.clone(), call.tuple().get(2)?);
        pool::spawn(move || {
            space.evaluate(|space| function(space, arguments), seat, Some(&call));
            drop(own_seat);
        })
    }

    /// Runs `body`, then puts its result or failure and completes `call`, at one instant.
    fn evaluate(
        &self,
        body: impl FnOnce(Space) -> Result<Tuple, BoxError>,
        seat: Seat,
        call: Option<&Claim>,
    ) {
        let result = reason_if_failed(|| body(self.clone()));
        // Whoever sees the result may count on the seat being free.
        drop(seat);
        self.end_eval(result, call);
    }

    /// Puts an eval's result, or the report of its failure, and completes `call`. It blocks through an outage.
    #[doc(hidden)]
    pub fn end_eval(&self, result: Result<Tuple, String>, call: Option<&Claim>) {
        let finish = |put: Put| {
            let mut step = Step::new().put(put);
            if let Some(call) = call {
                step = step.complete(call);
            }
            loop {
                match self.step(step.clone()).wait() {
                    // Certainly not applied, and somebody may be waiting for it.
                    Err(Error::Unavailable(_)) => thread::sleep(BACK_OFF),
                    Err(Error::Limit(limit)) if limit.is_transient() => thread::sleep(BACK_OFF),
                    other => return other,
                }
            }
        };
        let reason = match result.map(|tuple| finish(tuple.into())) {
            Ok(Err(refused @ Error::Limit(_))) => refused.to_string(),
            Err(reason) => reason,
            // It is done, or else the space is closed or the call is somebody else's by now.
            Ok(_) => return,
        };
        let (name, arguments) = match call.map(|call| call.tuple().fields()) {
            Some([_, name, arguments]) => (name.clone(), arguments.clone()),
            _ => (self.0.label.clone().into(), Value::Null),
        };
        // The report must fit even where the arguments or the reason do not.
        let reports = [
            tuple![FAILED, &name, arguments, &reason],
            tuple![FAILED, &name, Value::Null, &reason],
            tuple![FAILED, name, Value::Null, ""],
        ];
        for report in reports {
            let mut put = Put::from(report);
            put.0.options.overdraw = true;
            if !matches!(finish(put), Err(Error::Limit(_))) {
                return;
            }
        }
    }
}
