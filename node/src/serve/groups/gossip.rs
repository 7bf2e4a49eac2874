//! Spreading the topology and the revocations. Each leader compares them with home's and with one other
//! group's, in rotation, so they spread with home down too.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tuplespace::BoxError;
use xxhash_rust::xxh3::xxh3_64;

use super::Leader;
use crate::auth::Revocations;
use crate::cluster::messages::Refusal;
use crate::groups::{Facts, Link, Question, encode};
use crate::machine::{
    Change, GroupId, HOME, Input, SharedMachine, Status, Submission, Topology, Verdict,
};
use crate::threads::lock;

const INTERVAL: Duration = Duration::from_secs(1);

/// For an exchange with a group that answers, but slowly.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The hash of a group's facts, worked out anew only after a change.
pub(super) struct Digest {
    ownership: watch::Receiver<()>,
    revoked: watch::Receiver<Revocations>,
    value: Option<u64>,
}

impl Digest {
    pub(super) fn new(machine: &SharedMachine) -> Self {
        Self { ownership: machine.ownership_changes(), revoked: machine.revoked(), value: None }
    }
}

impl Leader {
    pub(super) fn facts(&self) -> Facts {
        let machine = &self.host.machine;
        let revoked = machine.revoked().borrow().iter().cloned().collect();
        Facts { topology: machine.ownership(|ownership| ownership.topology.clone()), revoked }
    }

    pub(super) fn digest(&self) -> u64 {
        let mut digest = lock(&self.host.group.digest);
        let ownership_is_new = digest.ownership.borrow_and_update().has_changed();
        if digest.revoked.borrow_and_update().has_changed() || ownership_is_new {
            digest.value = None;
        }
        *digest.value.get_or_insert_with(|| xxh3_64(&encode(&self.facts())))
    }

    /// Commits what is news in `facts`, and returns whether there was any.
    pub(super) async fn learn(
        &self,
        Facts { topology, mut revoked }: Facts,
    ) -> Result<bool, BoxError> {
        let machine = &self.host.machine;
        topology.check()?;
        revoked.iter().try_for_each(|revocation| revocation.check())?;
        if !machine
            .ownership(|own| own.own.is_some() && own.topology.deployment == topology.deployment)
        {
            Err(Refusal::Invalid("the cluster is not in this deployment".into()))?;
        }
        let news = machine.ownership(|ownership| ownership.topology.news_in(topology));
        let known = machine.revoked();
        revoked.retain(|revocation| !known.borrow().contains(revocation));
        if !news.has_facts() && revoked.is_empty() {
            return Ok(false);
        }
        for revocation in revoked {
            tracing::info!("another group has revoked {revocation}");
            self.batcher.submit(Submission::Input(Input::Revoke(revocation)));
        }
        // A space that was frozen for such a group stays here, and may have served there meanwhile.
        if news.groups.values().any(|group| group.status == Status::Gone) {
            self.raise_fences();
        }
        match self.commit(Change::Learn(news)).await? {
            Verdict::Refused(reason) => Err(Refusal::Invalid(reason).into()),
            Verdict::Done | Verdict::Adopted => Ok(true),
        }
    }

    /// Afterwards each of the two groups knows what the other did.
    pub(super) async fn exchange(&self, link: &mut Link) -> Result<(), BoxError> {
        self.host.machine.ownership(|ownership| link.follow(&ownership.topology));
        let Some(theirs) = link.ask::<Option<Facts>>(&Question::Compare(self.digest())).await?
        else {
            return Ok(());
        };
        let Facts { topology, mut revoked } = self.facts();
        let (topology, known) =
            (theirs.topology.news_in(topology), Revocations::from_iter(theirs.revoked.clone()));
        revoked.retain(|revocation| !known.contains(revocation));
        self.learn(theirs).await?;
        // One that was given up for lost has nothing to teach.
        let is_retired = self.host.machine.ownership(|ownership| ownership.is_retired());
        if !is_retired && (topology.has_facts() || !revoked.is_empty()) {
            link.tell(Facts { topology, revoked }).await?;
        }
        Ok(())
    }

    pub(super) async fn gossip(&self) -> Infallible {
        let mut changes = self.host.machine.ownership_changes();
        while self.host.machine.ownership(|ownership| ownership.own.is_none()) {
            _ = changes.changed().await;
        }
        let home = |topology: &Topology, _| Some(topology.named(HOME)?.0);
        let next = |topology: &Topology, last: GroupId| {
            let ids = || topology.serving().map(|(id, _)| id);
            ids().find(|id| *id > last).or_else(|| ids().next())
        };
        tokio::select! {
            never = self.gossip_with(home) => never,
            never = self.gossip_with(next) => never,
            never = self.publish_addresses() => never,
        }
    }

    /// `choose` is given the last partner.
    async fn gossip_with(
        &self,
        choose: impl Fn(&Topology, GroupId) -> Option<GroupId>,
    ) -> Infallible {
        let machine = &self.host.machine;
        let own = machine.ownership(|ownership| ownership.own);
        let (mut partner, mut links) = (own.unwrap_or(0), BTreeMap::new());
        loop {
            let choose = |last| machine.ownership(|ownership| choose(&ownership.topology, last));
            let first = choose(partner);
            let chosen = if first == own { first.and_then(choose) } else { first };
            if let Some(chosen) = chosen.filter(|chosen| Some(*chosen) != own) {
                partner = chosen;
                // Only the last connection is kept.
                links.retain(|id, _| *id == partner);
                let link = links
                    .entry(partner)
                    .or_insert_with(|| self.link_to(partner).patience(INTERVAL));
                if let Ok(Err(error)) = timeout(TIMEOUT, self.exchange(link)).await {
                    tracing::debug!(cause = ?error.to_string(), "cannot compare topologies");
                }
            }
            sleep(INTERVAL).await;
        }
    }

    /// Keeps the group's own line in the topology true as its members change.
    async fn publish_addresses(&self) -> Infallible {
        loop {
            let nodes =
                self.host.cluster.as_ref().map(|cluster| cluster.addresses()).unwrap_or_default();
            let news = self.host.machine.ownership(|ownership| {
                let (own, topology) = (ownership.own?, &ownership.topology);
                let mut group =
                    topology.groups.get(&own).filter(|group| group.nodes != nodes)?.clone();
                (group.nodes, group.revision) = (nodes, group.revision + 1);
                Some(Topology {
                    deployment: topology.deployment,
                    groups: [(own, group)].into(),
                    ..Topology::default()
                })
            });
            if let Some(news) = news.filter(|news| news.check().is_ok()) {
                _ = self.commit(Change::Learn(news)).await;
            }
            sleep(INTERVAL).await;
        }
    }
}
