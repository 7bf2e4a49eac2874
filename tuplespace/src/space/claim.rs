//! Claims: takes that are undone unless they are completed.

use std::time::Duration;

use tuplespace_core::engine::{self, ClaimId, Command, Grip, Guard, Match, Mode, Patience, Plain};

use super::op::Request;
use super::{Blocking, Held, Op, Put, Space, Step, reply};
use crate::{Error, Query, Result, Tuple};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// A tuple that is hidden while you work on it.
///
/// [`complete`](Self::complete) removes it for good. If the claim is dropped, also by a panic, or
/// its deadline passes, the tuple returns to its old place with its attempt count raised.
///
/// ```
/// use tuplespace::{Space, Wait, template, tuple};
///
/// let space = Space::new();
/// space.out(tuple!["job", 6]).wait()?;
/// drop(space.claim(template!["job", _]).wait()?); // a worker that failed
///
/// let job = space.claim(template!["job", _]).wait()?;
/// assert_eq!(job.attempt(), 2);
/// let n: i64 = job.tuple().get(1)?;
/// job.complete([tuple!["square", n * n]]).wait()?;
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping a claim returns its tuple"]
pub struct Claim {
    space: Space,
    pub(super) id: ClaimId,
    tuple: Tuple,
    fence: u64,
    attempt: u32,
    /// Whether it is known to have ended, so that dropping it need not say so.
    ended: bool,
}

impl Space {
    /// As [`in_`](Self::in_), but the take is undone unless the [`Claim`] is completed.
    pub fn claim(&self, query: impl Into<Query>) -> Blocking<'_, Claim> {
        let mode = Mode::Claim { hold_for: None };
        self.op(Request::find(query.into(), mode, Patience::Forever), reply::claim).blocking()
    }

    /// As [`claim`](Self::claim), but the claim is lost `hold_for` after it was granted, unless it
    /// is [extended](Claim::extend).
    pub fn claim_for(&self, query: impl Into<Query>, hold_for: Duration) -> Blocking<'_, Claim> {
        let mode = Mode::Claim { hold_for: Some(hold_for) };
        self.op(Request::find(query.into(), mode, Patience::Forever), reply::claim).blocking()
    }

    /// As [`claim`](Self::claim), but returns `None` if nothing matches now.
    pub fn try_claim(&self, query: impl Into<Query>) -> Op<'_, Option<Claim>> {
        let request = Request::find(query.into(), Mode::Claim { hold_for: None }, Patience::None);
        self.op(request, |space, reply| reply::optional(space, reply, reply::claim))
    }

    /// Waits until `held` is no longer held, and returns why.
    #[doc(hidden)]
    pub async fn loss_of(&self, held: Held) -> Error {
        loop {
            let never = Step::new().holding(held).guard(Guard::Never);
            match self.step(never).await {
                // That the node will not let it wait is no loss.
                Err(Error::Limit(_)) if self.pause(RETRY_PAUSE).await => {}
                ended => return ended.err().unwrap_or_else(reply::unexpected),
            }
        }
    }
}

impl Claim {
    pub(super) fn new(space: &Space, Match { tuple, grip }: Match) -> Option<Self> {
        let Grip::Claimed { id, fence, attempt } = grip else { return None };
        Some(Self { space: space.clone(), id, tuple, fence, attempt, ended: false })
    }

    /// The claimed tuple.
    pub fn tuple(&self) -> &Tuple {
        &self.tuple
    }

    /// A number above that of every earlier claim in the space.
    ///
    /// Pass it to whatever the claim protects, so that it can refuse a holder that was succeeded.
    pub fn fence(&self) -> u64 {
        self.fence
    }

    /// How many times the tuple has been claimed, this time included.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Removes the tuple for good and puts `results`, at one instant. See also [`Step::complete`].
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it is too late, and nothing is put. If a result is refused as by
    /// [`Space::out`], nothing is put and the claim is released.
    ///
    /// # Cancel safety
    /// If dropped, it has either happened as a whole or the claim is released.
    pub fn complete(
        self,
        results: impl IntoIterator<Item = impl Into<Put>>,
    ) -> impl Future<Output = Result<()>> + Send + 'static {
        let puts = Vec::from_iter(results.into_iter().map(|result| result.into().0));
        self.end_with(move |id| {
            if puts.is_empty() {
                return Command::Plain(Plain::Complete(id));
            }
            let step = engine::Step { puts, ..engine::Step::guard(Guard::Complete(id)) };
            Command::Run { steps: vec![step], patience: Patience::Forever }
        })
    }

    /// As [`complete`](Self::complete), with no results.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it is too late.
    pub async fn consume(self) -> Result<()> {
        self.complete(None::<Tuple>).await
    }

    /// Returns the tuple, as dropping the claim does, and tells whether it was still held.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it was not. Whoever holds the tuple now is not affected.
    pub async fn release(self) -> Result<()> {
        self.end_with(Command::Release).await
    }

    /// As [`release`](Self::release), but the tuple *rests* for `delay` first: it stays hidden, whatever
    /// becomes of this handle, and then returns to its old place.
    ///
    /// On a node that is older than format 3, the rest ends with this handle's session.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it is too late.
    ///
    /// # Cancel safety
    /// If dropped, the tuple either rests or returns at once.
    pub async fn release_after(self, delay: Duration) -> Result<()> {
        self.end_with(move |id| Command::Rest(id, delay)).await
    }

    /// As [`release`](Self::release), but this attempt is not counted. For a failure that is not the
    /// tuple's, such as a shutdown. A node that is older than format 3 counts it all the same.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it is too late.
    ///
    /// # Cancel safety
    /// If dropped, the tuple returns, and the attempt may be counted.
    pub async fn give_back(self) -> Result<()> {
        self.end_with(Command::Unclaim).await
    }

    async fn end_with(mut self, command: impl FnOnce(ClaimId) -> Command) -> Result<()> {
        self.space.op(command(self.id), reply::nothing).await?;
        self.ended = true;
        Ok(())
    }

    /// Sets the deadline to `hold_for` from now, whether or not there was one.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if it is too late.
    pub fn extend(&self, hold_for: Duration) -> Op<'_, ()> {
        self.space.op(Command::Extend(self.id, hold_for), reply::nothing)
    }

    /// Waits until the claim can no longer be relied on, and returns why. Cancel safe.
    pub async fn lost(&self) -> Error {
        self.space.loss_of(self.into()).await
    }
}

impl From<&Claim> for Held {
    fn from(claim: &Claim) -> Self {
        Self(engine::Held::Claim(claim.id))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if !self.ended {
            self.space.post(Command::Release(self.id));
        }
    }
}
