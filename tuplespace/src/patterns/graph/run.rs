//! Starting a graph, and waiting for its results.

use std::sync::Arc;

use super::{DONE, Graph, HEADER, NODE, Task, Worker};
use crate::patterns::threads::spawn;
use crate::{
    BoxError, Error, FromValue, IntoValue, Lease, Put, Result, Space, Step, Timed, Tuple, Wait,
    template, tuple,
};

/// A graph under way, as seen by whoever started it. Dropping it removes all its tuples.
#[derive(Debug)]
#[must_use = "dropping a run abandons it"]
pub struct Run {
    worker: Worker,
    lease: Lease,
}

impl Graph {
    /// Runs `body` for each node, on a thread of its own, so nodes that may run at once do.
    ///
    /// # Errors
    /// As for [`start`](Self::start) and [`Run::results`]. [`Error::Unavailable`] if a thread cannot
    /// be started.
    ///
    /// # Cancel safety
    /// If it is dropped, fails or times out, no more nodes start. Those that are running go on to their end.
    pub fn run<'a, R, F>(&'a self, space: &'a Space, body: F) -> Timed<'a, Vec<(String, R)>>
    where
        R: IntoValue + for<'v> FromValue<'v> + 'a,
        F: Fn(&Task) -> Result<R, BoxError> + Send + Sync + 'static,
    {
        let body = Arc::new(body);
        Timed::new(space, move |deadline| async move {
            let run = self.start(space, &space.unique_id()).await?;
            while let Some(node) = run.worker.next_task().deadline(deadline).await? {
                let body = Arc::clone(&body);
                // A node that cannot end goes back, and this loop then meets the same error.
                spawn("graph-node", move || _ = node.run(&*body).wait())?;
            }
            run.results().deadline(deadline).await
        })
    }

    /// Puts the graph in the space, for [workers](Worker::join) in any process to run.
    ///
    /// # Errors
    /// [`Error::Invalid`] if it has a cycle, which is named. [`Error::Conflict`] if a run has this name.
    ///
    /// # Cancel safety
    /// If dropped, it leaves nothing in the space, though a worker may have begun a node.
    pub async fn start(&self, space: &Space, name: &str) -> Result<Run> {
        space.check_unpartitioned("a graph of tasks")?;
        let awaited = self.awaited()?;
        let (lease, id) = (space.lease().await?, format!("{name}#{}", space.unique_id()));
        let header = tuple![HEADER, name, &id, self.successors.len() as i64];
        let nodes = awaited.into_iter().map(|(node, awaited)| {
            tuple![NODE, &id, node, awaited as i64, Tuple::from_iter(&self.successors[node])]
        });
        let tuples = nodes.chain([header.clone()]).map(|tuple| Put::from(tuple).leased(&lease));
        let start = Step::new().absent(template![HEADER, name, _, _]).put_all(tuples);
        match space.try_step(start).await? {
            Some(_) => Ok(Run { worker: Worker::of_header(space, &header)?, lease }),
            None => Err(Error::Conflict(format!("graph {name:?} is running already"))),
        }
    }
}

impl Run {
    /// Waits until every node has finished, and returns their names and results, first finished first.
    ///
    /// # Errors
    /// [`Error::Broken`] with the node and the reason, if one has failed. [`Error::Convert`] if a
    /// result is no `R`, and [`Error::Timeout`].
    ///
    /// # Cancel safety
    /// It changes nothing.
    pub fn results<'a, R: for<'v> FromValue<'v> + 'a>(&'a self) -> Timed<'a, Vec<(String, R)>> {
        let Worker { space, id, .. } = &self.worker;
        let held = || Step::new().holding(&self.lease);
        Timed::new(space, move |deadline| async move {
            let ends = [held().read(self.worker.failures()), held().read(self.worker.header(0))];
            let end = space.select(ends).deadline(deadline).await?;
            if end.index() == 0 {
                let (_, _, node, reason): (&str, &str, &str, &str) = end.tuples()[0].unpack()?;
                return Err(Error::Broken(format!("node {node:?} failed: {reason:?}")));
            }
            let done = space.read_all(template![DONE, id, _, _]).await?;
            // Had the lease ended meanwhile, that would have found nothing.
            space.step(held()).await?;
            done.iter().map(|done| Ok((done.get(2)?, done.get(3)?))).collect()
        })
    }
}
