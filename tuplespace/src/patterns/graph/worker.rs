//! Running the nodes that are ready.

use super::{DONE, FAILED, HEADER, NODE, TOKEN};
use crate::patterns::failures::with_reason;
use crate::patterns::instance::sole_claim;
use crate::patterns::queue::attempts::{Attempts, conclude};
use crate::{
    BoxError, Claim, Error, FromValue, IntoValue, Matcher, Put, Result, Space, Step, Template,
    Text, Timed, Tuple, Value, matched, put, reason_if_failed, template, tuple,
};

/// Somebody who runs nodes of one [`Run`](super::Run).
#[derive(Clone, Debug)]
pub struct Worker {
    pub(super) space: Space,
    name: Text,
    pub(super) id: Text,
}

/// The right to run one node. If it is dropped, the node goes to another worker.
#[derive(Debug)]
#[must_use = "dropping a task gives it back"]
pub struct Task {
    worker: Worker,
    name: Text,
    claim: Claim,
}

impl Worker {
    /// Finds the run of this name, waiting until there is one. Cancel safe.
    ///
    /// A run that is over leaves no trace, so give this a timeout if you may be too late.
    pub fn join<'a>(space: &'a Space, name: &'a str) -> Timed<'a, Self> {
        Timed::new(space, move |deadline| async move {
            space.check_unpartitioned("a graph of tasks")?;
            Self::of_header(
                space,
                &space.rd(template![HEADER, name, _, _]).deadline(deadline).await?,
            )
        })
    }

    pub(super) fn of_header(space: &Space, header: &Tuple) -> Result<Self> {
        Ok(Self { space: space.clone(), name: header.get(1)?, id: header.get(2)? })
    }

    /// Runs `body` for one node after another until the run is over, and returns for how many.
    ///
    /// If `body` fails or panics, or its result is refused, the run fails. It runs on the caller's
    /// thread, so where it needs to await, use [`next_task`](Self::next_task).
    ///
    /// # Errors
    /// Only those of the space.
    ///
    /// # Cancel safety
    /// If dropped, its node goes to another worker.
    pub async fn work<R: IntoValue>(
        &self,
        mut body: impl FnMut(&Task) -> Result<R, BoxError>,
    ) -> Result<usize> {
        let mut count = 0;
        while let Some(node) = self.next_task().await? {
            node.run(&mut body).await?;
            count += 1;
        }
        Ok(count)
    }

    /// Claims a node that is ready, waiting until there is one. `None` once the run has finished,
    /// failed or been dropped.
    ///
    /// # Errors
    /// [`Error::Timeout`].
    ///
    /// # Cancel safety
    /// Dropping it loses nothing.
    pub fn next_task(&self) -> Timed<'_, Option<Task>> {
        let Self { space, id, .. } = self;
        Timed::new(space, move |deadline| async move {
            loop {
                let steps = [
                    Step::new().read(self.failures()),
                    Step::new().absent(self.header(1..)),
                    Step::new().claim(template![TOKEN, id, _]),
                    Step::new().claim(template![NODE, id, _, 0, _]),
                ];
                let found = space.select(steps).deadline(deadline).await?;
                match found.index() {
                    0 | 1 => return Ok(None),
                    2 => unless_too_late(self.count_off(sole_claim(found)).await)?,
                    _ => {
                        let claim = sole_claim(found);
                        let node =
                            Task { worker: self.clone(), name: claim.tuple().get(2)?, claim };
                        if !Attempts::USUAL.are_spent(&node.claim) {
                            return Ok(Some(node));
                        }
                        unless_too_late(node.fail("its workers vanished").await)?;
                    }
                }
            }
        })
    }

    async fn count_off(&self, token: Claim) -> Result<()> {
        let (id, node) = (&self.id, token.tuple().get::<&Value>(2)?);
        let fewer = put![NODE, id, node, matched(0, 3) - 1, matched(0, 4)].inherit(0);
        let step = Step::new().complete(&token).take(template![NODE, id, node, _, _]).put(fewer);
        // The node is not there if the run has been dropped, or somebody else made the token.
        self.space.try_select([step, Step::new().complete(&token)]).await.map(drop)
    }

    pub(super) fn header(&self, unfinished: impl Into<Matcher>) -> Template {
        template![HEADER, &self.name, &self.id, unfinished.into()]
    }

    pub(super) fn failures(&self) -> Template {
        template![FAILED, &self.id, _, _]
    }

    fn removed(&self) -> Error {
        Error::Removed(format!("graph {:?}", self.name))
    }
}

/// A worker goes on if its node has gone to another, or the run has been dropped.
fn unless_too_late(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(Error::ClaimLost | Error::Removed(_)) => Ok(()),
        other => other,
    }
}

impl Task {
    /// The node's name in the graph.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Which attempt this is, counted from 1.
    pub fn attempt(&self) -> u32 {
        self.claim.attempt()
    }

    /// The result of a node that has finished, as all before this one have. Cancel safe.
    ///
    /// # Errors
    /// [`Error::Invalid`] if it has not, [`Error::Convert`] if the result is no `R`, and
    /// [`Error::Removed`] if the run was dropped.
    pub async fn result_of<R: for<'v> FromValue<'v>>(&self, node: &str) -> Result<R> {
        let worker = &self.worker;
        let steps = [template![DONE, &worker.id, node, _], worker.header(Matcher::any())];
        match worker.space.try_select(steps.map(|wanted| Step::new().read(wanted))).await? {
            Some(found) if found.index() == 0 => found.tuples()[0].get(3),
            Some(_) => Err(Error::Invalid(format!("no node {node:?} has finished"))),
            None => Err(worker.removed()),
        }
    }

    /// Ends the node with its result, so that those after it may start.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] if the node has gone to another worker, and [`Error::Removed`] if the run
    /// was dropped. [`Error::Limit`] or [`Error::Convert`] if the result is refused, which
    /// [fails](Self::fail) the run.
    ///
    /// # Cancel safety
    /// If dropped, it has either happened as a whole or the node goes back.
    pub fn finish(self, result: impl IntoValue) -> impl Future<Output = Result<()>> + Send {
        let result = result.into_value();
        async move {
            let ended = async {
                let id = &self.worker.id;
                let successors = self.claim.tuple().get::<&Tuple>(4)?.fields();
                let tokens = successors.iter().map(|next| tuple![TOKEN, id, next]);
                self.end(1, tokens.chain([tuple![DONE, id, &self.name, result?]]).collect()).await
            };
            let ended = ended.await;
            if let Err(refused @ (Error::Limit(_) | Error::Convert(_))) = &ended {
                self.fail(&refused.to_string()).await?;
            }
            ended
        }
    }

    /// Fails the run. Dropping the task instead has it tried again, up to three times in all.
    ///
    /// # Errors
    /// [`Error::ClaimLost`] and [`Error::Removed`], as for [`finish`](Self::finish).
    ///
    /// # Cancel safety
    /// As for [`finish`](Self::finish).
    pub async fn fail(self, reason: &str) -> Result<()> {
        let failure = |reason: &str| vec![tuple![FAILED, &self.worker.id, &self.name, reason]];
        with_reason(reason, |reason| self.end(0, failure(reason))).await
    }

    pub(super) async fn run<R: IntoValue>(
        self,
        body: impl FnOnce(&Self) -> Result<R, BoxError>,
    ) -> Result<()> {
        let ended = match reason_if_failed(|| Ok(body(&self)?.into_value()?)) {
            Ok(result) => self.finish(result).await,
            Err(reason) => self.fail(&reason).await,
        };
        match ended {
            // The run has failed with it, which is how its owner hears.
            Err(Error::Limit(_)) => Ok(()),
            other => unless_too_late(other),
        }
    }

    async fn end(&self, finished: i64, tuples: Vec<Tuple>) -> Result<()> {
        let worker @ Worker { space, name, id } = &self.worker;
        let header = put![HEADER, name, id, matched(0, 3) - finished];
        let puts = tuples.into_iter().map(Put::from).chain([header]).map(|put| put.inherit(0));
        let step = Step::new().complete(&self.claim).take(worker.header(Matcher::any()));
        if conclude(space, &step.put_all(puts)).await? { Ok(()) } else { Err(worker.removed()) }
    }
}
