//! Answering the questions about groups, which includes being the target of a move.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tuplespace::BoxError;
use tuplespace_core::Text;
use tuplespace_core::engine::ClientId;
use tuplespace_quic::random;

use super::Leader;
use crate::auth::{Grant, Identity, Role};
use crate::cluster::Desk;
use crate::cluster::messages::Refusal;
use crate::groups::{Chart, Needs, Progress, Question, decode, encode};
use crate::machine::{
    Cargo, Change, GROUPS, Goods, Input, Motion, Part, Step, Submission, Verdict,
};
use crate::serve::Host;
use crate::serve::batch::{PART_BYTES, room_for};
use crate::threads::{lock, unblock};

/// A copy that gets no further for so long has lost its source, and only takes memory.
const IDLE_ARRIVAL: Duration = Duration::from_secs(60);

/// How long a node that has just been elected may take to serve.
const OPENING: Duration = Duration::from_millis(500);

impl Desk for Arc<Host> {
    fn answer<'a>(
        &'a self,
        question: Bytes,
        asker: &'a Identity,
    ) -> BoxFuture<'a, Result<Bytes, BoxError>> {
        Box::pin(async move {
            if !asker.is_at_least(Role::Admin) && question != encode(&Question::Chart) {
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

fn mebibytes(bytes: u64) -> u64 {
    bytes.div_ceil(1 << 20)
}

impl Leader {
    async fn answer(&self, question: Question, grant: Grant) -> Result<Bytes, BoxError> {
        Ok(match question {
            Question::Chart => encode(&self.chart(&grant)),
            Question::Compare(digest) => encode(&(digest != self.digest()).then(|| self.facts())),
            Question::Tell(facts) => encode(&self.learn(facts).await?),
            Question::Change(change) => encode(&self.judge(change).await?),
            Question::Fits(needs) => encode(&self.objection_to(&needs)),
            Question::Progress(space) => encode(&self.progress(&space)),
        })
    }

    fn chart(&self, grant: &Grant) -> Chart {
        let Host { machine, cluster, .. } = &*self.host;
        let (mut standing, mut spaces) = (machine.standing(Clone::clone), machine.usages());
        let may_see = |space: &Text| grant.may_administer && grant.covers(space);
        spaces.retain(|(space, _)| may_see(space));
        standing.atlas.places.retain(|space, _| may_see(space));
        standing.atlas.partitionings.retain(|space, _| may_see(space));
        standing.motions.retain(|space, _| may_see(space));
        standing.seen.retain(|space, _| may_see(space));
        Chart {
            cluster: cluster.as_ref().and_then(|cluster| cluster.id()),
            format: machine.format(),
            nodes: cluster.as_ref().map(|cluster| cluster.addresses()).unwrap_or_default(),
            objection: self.check_can_be_group().err().map(|refusal| refusal.to_string()),
            memory: machine.memory.used(),
            max_memory: machine.memory.limit(),
            space_bytes: machine.limits().space_bytes,
            operations: machine.stats().operations,
            standing,
            spaces,
        }
    }

    fn progress(&self, space: &Text) -> Progress {
        let report = lock(&self.host.affairs.reports).get(space).cloned();
        self.host.machine.standing(|standing| Progress {
            owner: standing.atlas.owner_of(space),
            epoch: standing.atlas.epoch_of(space),
            is_leaving: matches!(standing.motions.get(space), Some(Motion::Leaving { .. })),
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

    fn objection_to(&self, needs: &Needs) -> Option<String> {
        let machine = &self.host.machine;
        let (format, memory, most) =
            (machine.format(), &machine.memory, machine.limits().space_bytes);
        if format < needs.format {
            Some(format!(
                "it uses format {format}, and the space {}: upgrade it first",
                needs.format
            ))
        } else if needs.bytes > most {
            Some(format!("the space has {} bytes, and its limit for one is {most}", needs.bytes))
        } else if needs.memory > 0 && !memory.has_room_for_tuples(needs.memory.min(1 << 60), false)
        {
            let (wanted, free) =
                (mebibytes(needs.memory), memory.limit().saturating_sub(memory.used()) >> 20);
            Some(format!(
                "it lacks the room: the space needs {wanted} MiB of memory, and {free} MiB are free"
            ))
        } else {
            None
        }
    }

    async fn judge(&self, change: Change) -> Result<Verdict, BoxError> {
        self.check_format()?;
        change.check().map_err(|error| Refusal::Invalid(error.to_string()))?;
        let cluster = self.host.cluster.as_ref().and_then(|cluster| cluster.id());
        match change {
            Change::Found { own, .. } | Change::Join { own, .. } if Some(own) != cluster => {
                Err(Refusal::Invalid("that is not this cluster's id".into()))?
            }
            Change::Found { .. } | Change::Join { .. } => self.check_can_be_group()?,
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

    /// Logs a step that has a cargo, unless there is no room for that.
    async fn receive(&self, space: Text, epoch: u64, mut step: Step) -> Result<Verdict, BoxError> {
        let machine = Arc::clone(&self.host.machine);
        step.cargo().into_iter().for_each(|cargo| cargo.turn = None);
        let decode = move || step.decode(&[], &machine.regexes).map(|()| step);
        let mut step = unblock(decode).await?;
        // So the space's lane is never more than one cargo behind.
        self.host.machine.visit_space(&space, |_| ()).await;
        let motion = self.host.machine.standing(|standing| standing.motions.get(&space).copied());
        if let Some(cargo) = step.cargo()
            && let Some(Motion::Arriving { porter, loaded, epoch: own, .. }) = motion
            && (own, loaded) == (epoch, cargo.nth)
        {
            let memory = cargo.goods.as_ref().map_or(0, Goods::footprint);
            if memory > 0 && !self.host.machine.memory.has_room_for_tuples(memory, false) {
                return Ok(
                    match self.commit(Change::Move { space, epoch, step: Step::Refuse }).await? {
                        Verdict::Refused(_) => Verdict::Refused("it has run out of memory".into()),
                        other => other,
                    },
                );
            }
            self.stage(cargo, porter).await?;
        } else if let Some(cargo) = step.cargo() {
            // A repeat, or too late. Its verdict does not depend on what it holds.
            *cargo = Cargo { turn: Some(0), ..Cargo::new(cargo.nth, Arc::default()) };
        }
        Ok(self.commit(Change::Move { space, epoch, step }).await?)
    }

    /// Logs all but the end of a large cargo in parts, and makes room in the batch for that end.
    async fn stage(&self, cargo: &mut Cargo, client: ClientId) -> Result<(), BoxError> {
        let (bytes, turn) = (Arc::clone(&cargo.bytes), random()? as u64);
        let mut parts = bytes.chunks(PART_BYTES as usize).enumerate().peekable();
        while let Some((nth, bytes)) = parts.next() {
            if let Some(cluster) = &self.host.cluster {
                cluster.keep_pace().await;
            }
            self.batcher.make_room(room_for(0, bytes.len() as u64)).await;
            if parts.peek().is_none() {
                (cargo.bytes, cargo.turn) = (bytes.into(), (nth > 0).then_some(turn));
                break;
            }
            let part = Part { client, turn, is_first: nth == 0, bytes: bytes.into() };
            let (staged, is_staged) = oneshot::channel();
            self.batcher.submit(Submission::Part { input: Input::Part(part), staged });
            is_staged.await.map_err(|_| Refusal::NotLeader(None))?;
        }
        Ok(())
    }

    /// A target may always refuse what it has not adopted.
    pub(super) async fn refuse_idle_arrivals(&self) -> Infallible {
        let (machine, mut before) = (&self.host.machine, BTreeMap::new());
        loop {
            let motions = machine.standing(|standing| standing.motions.clone());
            for (space, motion) in &motions {
                if let Motion::Arriving { epoch, .. } = *motion
                    && before.get(space) == Some(motion)
                {
                    _ = self
                        .commit(Change::Move { space: space.clone(), epoch, step: Step::Refuse })
                        .await;
                }
            }
            before = motions;
            sleep(IDLE_ARRIVAL).await;
        }
    }
}
