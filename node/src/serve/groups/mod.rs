//! A leader's work for its deployment: answering questions, sending and receiving spaces, and gossip.
//!
//! All of it goes through the clients' batches, so that each step has a time and a place among theirs.

mod gossip;
mod mover;
mod pacing;
mod responder;
mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tuplespace_core::Text;
use tuplespace_quic::prefetch;

use self::gossip::Digest;
use self::mover::Mover;
use super::batch::Batcher;
use super::{Host, sequencer};
use crate::cluster::Caller;
use crate::cluster::messages::Refusal;
use crate::groups::{Link, Report};
use crate::machine::{
    Change, GroupId, Input, Migration, SharedMachine, Stage, Submission, Verdict,
};

/// What a node keeps of that work, beside its log.
pub(super) struct GroupState {
    /// The latest attempt to move each space.
    reports: Mutex<BTreeMap<Text, Report>>,
    /// The spaces whose clients must wait, so that a move can catch up with them.
    pub braked: watch::Sender<BTreeSet<Text>>,
    digest: Mutex<Digest>,
}

impl GroupState {
    pub(super) fn new(machine: &SharedMachine) -> Self {
        let (reports, braked) = Default::default();
        Self { reports, braked, digest: Digest::new(machine).into() }
    }
}

/// A node for as long as it serves through one batcher.
#[derive(Clone)]
struct Leader {
    host: Arc<Host>,
    batcher: Arc<Batcher>,
}

impl Leader {
    fn of(host: &Arc<Host>) -> Option<Self> {
        let batcher = host.availability.borrow().batcher.clone()?;
        Some(Self { host: Arc::clone(host), batcher })
    }

    /// Its submissions may go unanswered from then on.
    async fn deposed(&self) {
        let is_own = |other: &Arc<Batcher>| Arc::ptr_eq(other, &self.batcher);
        let mut availability = self.host.availability.subscribe();
        _ = availability.wait_for(|now| !now.batcher.as_ref().is_some_and(is_own)).await;
    }

    async fn commit(&self, change: Change) -> Result<Verdict, Refusal> {
        let (judged, verdict) = oneshot::channel();
        self.batcher.submit(Submission::Change { input: Input::Change(Box::new(change)), judged });
        verdict.await.map_err(|_| Refusal::NotLeader(None))
    }

    /// Has all later fences pass those that a lost group has given out.
    fn raise_fences(&self) {
        self.batcher.submit(Submission::Input(sequencer::settings(self.host.machine.limits())));
    }

    fn link_to(&self, group: GroupId) -> Link {
        let caller = Caller::of_node(Vec::new(), Arc::clone(&self.host.keyring));
        self.host.machine.ownership(|ownership| Link::to(group, &ownership.topology, caller))
    }

    /// Gives each space that is leaving a mover.
    async fn keep_movers(&self) -> Infallible {
        let (mut changes, mut movers) = (self.host.machine.ownership_changes(), JoinSet::new());
        let (mut moving, mut is_first_look) = (BTreeSet::new(), true);
        loop {
            for (space, migration) in
                self.host.machine.ownership(|ownership| ownership.migrations.clone())
            {
                if let Migration::Leaving { epoch, to, is_frozen } = migration
                    && moving.insert(space.clone())
                {
                    let is_inherited = is_first_look || is_frozen;
                    let stage =
                        if is_inherited { Stage::inherited(is_frozen) } else { Stage::Announce };
                    movers.spawn(Mover::new(self.clone(), space, epoch, to).run(stage));
                }
            }
            is_first_look = false;
            tokio::select! {
                _ = changes.changed() => {}
                Some(Ok(space)) = movers.join_next() => {
                    moving.remove(&space);
                }
            }
        }
    }
}

impl Host {
    /// Looks up the other groups' nodes as soon as it hears of them. It may come to lead, with a space
    /// frozen for one of them, while the name service is down.
    pub(crate) async fn prefetch_groups(self: Arc<Self>) -> Infallible {
        let (mut changes, mut known) = (self.machine.ownership_changes(), BTreeSet::new());
        loop {
            let nodes = self.machine.ownership(|ownership| {
                let groups = ownership.topology.serving();
                BTreeSet::from_iter(groups.flat_map(|(_, group)| group.nodes.iter().cloned()))
            });
            nodes.difference(&known).for_each(|node| prefetch(node));
            known = nodes;
            _ = changes.changed().await;
        }
    }

    /// Does this work whenever the node leads. In a cluster without groups it only waits.
    pub(crate) async fn keep_group(self: Arc<Self>) -> Infallible {
        loop {
            self.until_serving().await;
            let Some(leader) = Leader::of(&self) else { continue };
            tokio::select! {
                () = leader.deposed() => {}
                never = leader.keep_movers() => match never {},
                never = leader.gossip() => match never {},
                never = leader.refuse_idle_arrivals() => match never {},
            }
        }
    }
}
