//! Answering the questions that other groups and the `linda` command put to a leader.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tuplespace::BoxError;
use tuplespace_core::Text;

use super::Leader;
use crate::auth::{Grant, Identity, Role};
use crate::cluster::Responder;
use crate::cluster::messages::Refusal;
use crate::groups::{GroupInfo, Progress, Question, decode, encode};
use crate::machine::{Change, GROUPS, Migration, Step, Verdict};
use crate::serve::Host;
use crate::threads::lock;

/// How long a node that has just been elected may take to serve.
const OPENING: Duration = Duration::from_millis(500);

impl Responder for Arc<Host> {
    fn answer<'a>(
        &'a self,
        question: Bytes,
        asker: &'a Identity,
    ) -> BoxFuture<'a, Result<Bytes, BoxError>> {
        Box::pin(async move {
            if !asker.is_at_least(Role::Admin) && question != encode(&Question::Info) {
                Err(Refusal::Denied("this needs the role admin, for all spaces".into()))?;
            }
            _ = tokio::time::timeout(OPENING, self.until_serving()).await;
            let leader = Leader::of(self).ok_or(Refusal::NotLeader(None))?;
            tokio::select! {
                answer = leader.answer(decode(&question)?, asker.grant()) => answer,
                () = leader.deposed() => Err(Refusal::NotLeader(None).into()),
            }
        })
    }
}

impl Leader {
    async fn answer(&self, question: Question, grant: Grant) -> Result<Bytes, BoxError> {
        Ok(match question {
            Question::Info => encode(&self.info(&grant)),
            Question::Compare(digest) => encode(&(digest != self.digest()).then(|| self.facts())),
            Question::Tell(facts) => encode(&self.learn(facts).await?),
            Question::Change(change) => encode(&self.judge(change).await?),
            Question::Fits(needs) => encode(&self.objection_to(&needs)),
            Question::Progress(space) => encode(&self.progress(&space)),
        })
    }

    fn info(&self, grant: &Grant) -> GroupInfo {
        let Host { machine, cluster, .. } = &*self.host;
        let (mut ownership, mut spaces) = (machine.ownership(Clone::clone), machine.usages());
        let may_see = |space: &Text| grant.may_administer && grant.covers(space);
        spaces.retain(|(space, _)| may_see(space));
        ownership.topology.places.retain(|space, _| may_see(space));
        ownership.topology.partitionings.retain(|space, _| may_see(space));
        ownership.migrations.retain(|space, _| may_see(space));
        ownership.seen.retain(|space, _| may_see(space));
        GroupInfo {
            cluster: cluster.as_ref().and_then(|cluster| cluster.id()),
            format: machine.format(),
            nodes: cluster.as_ref().map(|cluster| cluster.addresses()).unwrap_or_default(),
            objection: self.check_can_be_group().err().map(|refusal| refusal.to_string()),
            memory: machine.memory.used(),
            max_memory: machine.memory.limit(),
            space_bytes: machine.limits().space_bytes,
            operations: machine.stats().operations,
            ownership,
            spaces,
        }
    }

    fn progress(&self, space: &Text) -> Progress {
        let report = lock(&self.host.group.reports).get(space).cloned();
        self.host.machine.ownership(|ownership| Progress {
            owner: ownership.topology.owner_of(space),
            epoch: ownership.topology.epoch_of(space),
            is_leaving: matches!(ownership.migrations.get(space), Some(Migration::Leaving { .. })),
            report,
        })
    }

    fn check_format(&self) -> Result<(), Refusal> {
        match self.host.machine.format() {
            GROUPS.. => Ok(()),
            format => Err(Refusal::Unavailable(format!(
                "the cluster uses format {format}, since a member's release has neither groups nor \
                 partitions: upgrade them all"
            ))),
        }
    }

    fn check_can_be_group(&self) -> Result<(), Refusal> {
        self.check_format()?;
        self.host.cluster.as_ref().ok_or(Refusal::InMemory)?.check_reachable()
    }

    async fn judge(&self, change: Change) -> Result<Verdict, BoxError> {
        self.check_format()?;
        change.check().map_err(|error| Refusal::Invalid(error.to_string()))?;
        let cluster = self.host.cluster.as_ref().and_then(|cluster| cluster.id());
        match change {
            Change::Found { own, .. } | Change::Join { own, .. } if Some(own) != cluster => {
                Err(Refusal::Invalid("that is not this cluster's id".into()))?
            }
            Change::Found { .. } => self.check_can_be_group()?,
            Change::Join { .. } => {
                self.check_can_be_group()?;
                self.raise_fences();
            }
            Change::Move { space, epoch, step: step @ (Step::Load(_) | Step::Adopt(_)) } => {
                return self.receive(space, epoch, step).await;
            }
            // Only this group's own mover can know when these are safe.
            Change::Move { step: Step::Freeze | Step::Thaw | Step::Drop, .. } => {
                Err(Refusal::Denied("only the group itself takes that step".into()))?
            }
            _ => {}
        }
        Ok(self.commit(change).await?)
    }
}
