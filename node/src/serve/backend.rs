//! Where the machine is: in this node's memory alone, or replicated in a cluster.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tuplespace::{BoxError, Limits};
use tuplespace_core::engine::Time;
use tuplespace_core::wire::Directory;

use super::batch::{Availability, Submission};
use super::router::Router;
use super::sequencer::{self, Log};
use crate::cluster::{Cluster, Leadership};
use crate::machine::{Machine, Times};
use crate::threads::lock;

/// Before a leader that has stopped serving tries again.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) enum Backend {
    Memory(Arc<Mutex<Machine>>),
    Cluster(Arc<Cluster>),
}

/// What a connection can reach.
#[derive(Clone)]
pub(crate) struct Host {
    pub backend: Backend,
    pub(super) availability: watch::Sender<Availability>,
}

impl Backend {
    pub(crate) fn cluster(&self) -> Option<Arc<Cluster>> {
        if let Self::Cluster(cluster) = self { Some(Arc::clone(cluster)) } else { None }
    }
}

impl Host {
    pub(crate) fn new(backend: Backend) -> Self {
        Self { backend, availability: watch::Sender::default() }
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.availability.borrow().batcher.is_some()
    }

    pub(crate) async fn until_serving(&self) {
        _ = self.availability.subscribe().wait_for(|now| now.batcher.is_some()).await;
    }

    /// Commits the clients' batches whenever this node leads. Returns only if it cannot go on.
    pub(crate) async fn run(&self, limits: Limits) -> Result<Infallible, BoxError> {
        let started = Instant::now();
        match &self.backend {
            Backend::Memory(machine) => {
                let log = InMemory { machine, router: Router::new(started) };
                sequencer::run(log, limits, &self.availability).await
            }
            Backend::Cluster(cluster) => {
                let lead = self.lead(cluster, limits, started);
                cluster.run(lead, |directory| self.announce(directory)).await
            }
        }
    }

    async fn lead(
        &self,
        cluster: &Cluster,
        limits: Limits,
        started: Instant,
    ) -> Result<Infallible, BoxError> {
        loop {
            let leadership = cluster.elected().await?;
            let log = Replicated {
                leadership: &leadership,
                router: Arc::new(Router::new(started).into()),
            };
            let Err(cause) = tokio::select! {
                ended = sequencer::run(log, limits.clone(), &self.availability) => ended,
                ended = leadership.keep() => ended,
            };
            drop(leadership);
            tracing::debug!(cause = ?cause.to_string(), "not serving");
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn announce(&self, directory: Directory) {
        self.availability.send_if_modified(|now| {
            let has_changed = now.directory != directory;
            now.directory = directory;
            has_changed
        });
    }
}

/// A node in memory has no log, and applies a batch at once.
struct InMemory<'a> {
    machine: &'a Mutex<Machine>,
    router: Router,
}

impl Log for InMemory<'_> {
    async fn commit(&mut self, now: Time, batch: Vec<Submission>) -> Result<Times, BoxError> {
        let mut machine = lock(self.machine);
        self.router.apply(&mut machine, Some(now), batch);
        Ok(machine.times())
    }

    async fn read(&mut self, batch: Vec<Submission>) -> Result<(), BoxError> {
        self.router.apply(&mut lock(self.machine), None, batch);
        Ok(())
    }
}

struct Replicated<'a> {
    leadership: &'a Leadership<'a>,
    /// The replica may apply a batch on another thread.
    router: Arc<Mutex<Router>>,
}

fn weight_of(batch: &[Submission]) -> u64 {
    batch.iter().map(|submission| submission.input().weight()).sum()
}

impl Log for Replicated<'_> {
    async fn commit(&mut self, now: Time, batch: Vec<Submission>) -> Result<Times, BoxError> {
        let (mut inputs, weight, router) =
            (Vec::new(), weight_of(&batch), Arc::clone(&self.router));
        for submission in &batch {
            submission.input().encode(&mut inputs);
        }
        let apply = move |machine: &mut Machine| lock(&router).apply(machine, Some(now), batch);
        self.leadership.commit(now, inputs, weight, Box::new(apply)).await
    }

    async fn read(&mut self, batch: Vec<Submission>) -> Result<(), BoxError> {
        let (weight, router) = (weight_of(&batch), Arc::clone(&self.router));
        let answer = move |machine: &mut Machine| lock(&router).apply(machine, None, batch);
        self.leadership.read(weight, Box::new(answer)).await
    }
}
