//! Where the batches go: to this node's machine alone, or through a cluster's log.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};
use tuplespace::{BoxError, Limits};
use tuplespace_core::engine::Time;
use tuplespace_core::wire::Directory;

use super::batch::Availability;
use super::groups::GroupState;
use super::sequencer::{self, Log};
use super::throttle::Throttle;
use crate::auth::Keyring;
use crate::cluster::{Cluster, Leadership};
use crate::machine::{FORMAT, Input, SharedMachine, Submission};

/// Before a leader that has stopped serving tries again.
const PAUSE: Duration = Duration::from_millis(50);

/// What a connection can reach.
pub(crate) struct Host {
    pub machine: Arc<SharedMachine>,
    /// `None` for a node in memory.
    pub cluster: Option<Arc<Cluster>>,
    pub keyring: Arc<Keyring>,
    pub(super) availability: watch::Sender<Availability>,
    pub(super) group: GroupState,
    pub(super) started: Instant,
    /// Long rehearsals take turns at this, so that any number of them delay others as one does.
    pub(super) stage: Semaphore,
    /// For peers that are refused, and try again and again.
    pub(super) complaints: Throttle,
    /// Each connection has a clone. The endpoint's own count includes those that are draining.
    pub(super) places: Arc<()>,
}

impl Host {
    pub(crate) fn new(
        machine: Arc<SharedMachine>,
        cluster: Option<Arc<Cluster>>,
        keyring: Arc<Keyring>,
    ) -> Arc<Self> {
        let (availability, started) = (watch::Sender::default(), Instant::now());
        Arc::new(Self {
            group: GroupState::new(&machine),
            machine,
            cluster,
            keyring,
            availability,
            started,
            stage: Semaphore::new(1),
            complaints: Throttle::new(),
            places: Arc::default(),
        })
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.availability.borrow().batcher.is_some()
    }

    /// Why it is of no use to new clients or to its cluster, if it is not.
    pub(crate) fn trouble(&self) -> Option<String> {
        let objection = self.keyring.objection_to(&self.keyring.keys().own);
        let of_disk = || Some(self.cluster.as_ref()?.trouble()?.into());
        objection.map(|objection| format!("its credentials have {objection}")).or_else(of_disk)
    }

    pub(super) fn has_followers(&self) -> bool {
        !self.availability.borrow().directory.nodes.is_empty()
    }

    pub(crate) async fn until_serving(&self) {
        _ = self.availability.subscribe().wait_for(|now| now.batcher.is_some()).await;
    }

    /// Commits the clients' batches whenever this node leads. Returns only if it cannot go on.
    pub(crate) async fn run(&self, limits: Limits) -> Result<Infallible, BoxError> {
        match &self.cluster {
            None => self.sequence(None, limits).await,
            Some(cluster) => {
                cluster.run(self.lead(cluster, limits), |directory| self.announce(directory)).await
            }
        }
    }

    async fn lead(&self, cluster: &Cluster, limits: Limits) -> Result<Infallible, BoxError> {
        loop {
            let leadership = cluster.elected().await?;
            let Err(cause) = tokio::select! {
                ended = self.sequence(Some(&leadership), limits.clone()) => ended,
                ended = leadership.keep() => ended,
            };
            drop(leadership);
            tracing::debug!(cause = ?cause.to_string(), "not serving");
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn sequence(
        &self,
        leadership: Option<&Leadership<'_>>,
        limits: Limits,
    ) -> Result<Infallible, BoxError> {
        if let Some(leadership) = leadership {
            leadership.begin().await?;
        }
        let (machine, in_doubt) =
            (&*self.machine, leadership.filter(|leadership| !leadership.has_own_format()));
        let rules = in_doubt.is_none().then(|| machine.own_rules());
        let opening = [sequencer::settings(limits)].into_iter().chain(rules).collect();
        let (log, deadline) = (Backend { machine, leadership }, machine.next_deadline());
        tokio::select! {
            ended = sequencer::run(log, opening, deadline, &self.availability) => ended,
            never = self.raise_format(in_doubt) => match never {},
        }
    }

    async fn raise_format(&self, leadership: Option<&Leadership<'_>>) -> Infallible {
        if let Some(leadership) = leadership {
            self.until_serving().await;
            let _no_new_member = leadership.all_have_own_format().await;
            let batcher = self.availability.borrow().batcher.clone();
            batcher.inspect(|batcher| batcher.submit(Submission::Input(self.machine.own_rules())));
            self.machine.has_format(FORMAT).await;
            // The clients connect again, and learn what they may now use.
            self.availability.send_modify(|_| {});
        }
        std::future::pending().await
    }

    fn announce(&self, directory: Directory) {
        self.availability.send_if_modified(|now| {
            let has_changed = now.directory != directory;
            now.directory = directory;
            has_changed
        });
    }
}

/// A node in memory has no log to lead, and applies a batch at once.
struct Backend<'a> {
    machine: &'a SharedMachine,
    leadership: Option<&'a Leadership<'a>>,
}

impl Log for Backend<'_> {
    fn chores(&mut self) -> Vec<Input> {
        self.machine.chores()
    }

    async fn commit(&mut self, now: Time, batch: Vec<Submission>) -> Result<Time, BoxError> {
        match self.leadership {
            Some(leadership) => leadership.commit(now, batch).await,
            None => Ok(self.machine.apply(Some(now), batch).await),
        }
    }

    async fn read(&mut self, batch: Vec<Submission>) -> Result<(), BoxError> {
        match self.leadership {
            Some(leadership) => leadership.read(batch).await?,
            None => _ = self.machine.apply(None, batch).await,
        }
        Ok(())
    }
}
