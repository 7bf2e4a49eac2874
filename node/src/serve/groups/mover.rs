//! Taking one attempt at a move through its [`Stage`]s, at the source.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tuplespace::BoxError;
use tuplespace_core::Text;
use tuplespace_core::engine::Shipping;

use super::Leader;
use super::pacing::{Advice, Pacing};
use crate::groups::{CHUNK_BYTES, Link, Needs, Question, Report};
use crate::machine::{Change, Chunk, GroupId, Migration, Packed, Space, Stage, Step, Verdict};
use crate::threads::{lock, unblock};

/// Before a step that got no answer is followed up.
const PAUSE: Duration = Duration::from_millis(100);

/// The longest that a move waits for clients to come back from an earlier one, or from a failover.
const RECONNECTING: Duration = Duration::from_secs(2);

const TOO_BUSY: &str = "the space changes faster than it can be copied";

pub(super) struct Mover {
    leader: Leader,
    space: Text,
    epoch: u64,
    to: GroupId,
    target: Link,
    shipping: Option<Shipping>,
    /// How many chunks the target has loaded.
    loaded: u64,
    frozen_at: Option<Instant>,
    report: Report,
}

impl Mover {
    pub(super) fn new(leader: Leader, space: Text, epoch: u64, to: GroupId) -> Self {
        let (target, report) = (leader.link_to(to), Report { epoch, ..Report::default() });
        Self {
            leader,
            space,
            epoch,
            to,
            target,
            shipping: None,
            loaded: 0,
            frozen_at: None,
            report,
        }
    }

    /// Returns the name of the space once the attempt is over.
    pub(super) async fn run(mut self, first: Stage) -> Text {
        let mut next = Some(first);
        while let Some(stage) = next.filter(|_| self.is_current()) {
            let outcome = self.take(stage).await;
            next = stage.after(outcome.as_ref().ok());
            self.note(stage, &outcome, first);
            if outcome.is_err() {
                sleep(PAUSE).await;
            }
        }
        self.finish(first).await;
        self.space.clone()
    }

    /// News from other groups can end an attempt too.
    fn is_current(&self) -> bool {
        let migration = self
            .leader
            .host
            .machine
            .ownership(|ownership| ownership.migrations.get(&self.space).copied());
        matches!(migration, Some(Migration::Leaving { epoch, .. }) if epoch == self.epoch)
    }

    async fn take(&mut self, stage: Stage) -> Result<Verdict, BoxError> {
        self.leader.host.machine.ownership(|ownership| self.target.follow(&ownership.topology));
        match stage {
            Stage::Announce => self.announce().await,
            Stage::Copy => self.copy().await,
            Stage::Freeze => {
                self.frozen_at = Some(Instant::now());
                self.own_step(self.epoch, Step::Freeze).await
            }
            Stage::HandOver => self.hand_over().await,
            Stage::Settle => self.target_step(Step::Refuse).await,
            Stage::Drop => self.own_step(self.epoch, Step::Drop).await,
            Stage::Thaw => self.own_step(self.epoch, Step::Thaw).await,
            Stage::Cancel => self.own_step(self.epoch, Step::Cancel).await,
        }
    }

    /// Keeps what the command is to say.
    fn note(&mut self, stage: Stage, outcome: &Result<Verdict, BoxError>, first: Stage) {
        let failure = match outcome {
            _ if first != Stage::Announce => None,
            Ok(Verdict::Adopted) => {
                self.report.pause = self.frozen_at.map(|at| at.elapsed().as_micros() as u64);
                None
            }
            Ok(Verdict::Done) => None,
            Ok(Verdict::Refused(reason)) => Some(reason.clone()),
            Err(error) => Some(error.to_string()),
        };
        if stage == Stage::Settle && outcome.is_err() && self.report.failure.is_none() {
            tracing::warn!(
                space = &*self.space,
                "the space stays frozen until the other group answers"
            );
        }
        self.report.failure = self.report.failure.take().or(failure);
        self.publish();
    }

    async fn finish(&mut self, first: Stage) {
        self.shipping = None;
        let machine = &self.leader.host.machine;
        let (has_stayed, to) = machine.ownership(|ownership| {
            (ownership.owns(&self.space), ownership.topology.name_of(self.to).to_owned())
        });
        if !has_stayed {
            return tracing::info!(space = &*self.space, "moved the space to the group {to}");
        }
        if first != Stage::Announce {
            // Only the change of leader was in its way.
            _ = self.own_step(self.epoch + 1, Step::Depart { to: self.to }).await;
            return;
        }
        let cause = self.report.failure.as_deref().unwrap_or_default();
        tracing::warn!(space = &*self.space, ?cause, "cannot move the space to the group {to}");
        // So the target frees its copy now, and not when gossip gets there.
        let (leader, mut target) = (self.leader.clone(), self.leader.link_to(self.to));
        tokio::spawn(tokio::time::timeout(10 * PAUSE, async move {
            leader.exchange(&mut target).await
        }));
    }

    /// Otherwise two pauses in a row could outlast a lease that survives each of them.
    async fn let_clients_renew(&self) {
        let (machine, began) = (&self.leader.host.machine, Instant::now());
        let lacks_a_client = || machine.visit_space(&self.space, |space| space.lacks_a_client());
        while lacks_a_client().await == Some(true) && began.elapsed() < RECONNECTING {
            sleep(PAUSE / 10).await;
        }
    }

    async fn announce(&mut self) -> Result<Verdict, BoxError> {
        self.let_clients_renew().await;
        self.leader.exchange(&mut self.target).await?;
        let machine = &self.leader.host.machine;
        let (usages, from) = (machine.usages(), machine.ownership(|ownership| ownership.own));
        if let Some((_, usage)) = usages.iter().find(|(name, _)| *name == self.space) {
            self.report.total = usage.counts.tuples + usage.counts.delayed;
        }
        let needs = Needs::of(&self.space, &usages, machine.format(), machine.limits().space_bytes);
        match self.target.ask(&Question::Fits(needs)).await? {
            Some(objection) => Ok(Verdict::Refused(objection)),
            None => self.target_step(Step::Arrive { from: from.ok_or("it is no group")? }).await,
        }
    }

    async fn copy(&mut self) -> Result<Verdict, BoxError> {
        let (began, mut pacing) = (Instant::now(), Pacing::default());
        let brake = Brake { leader: self.leader.clone(), space: self.space.clone() };
        loop {
            let Packed { bytes, updates, left } = self.pack().await?;
            match self.load(bytes, updates).await? {
                Verdict::Done => {}
                other => return Ok(other),
            }
            // More has changed while that was on its way.
            let left = left.and(self.shipping.as_ref().and_then(Shipping::left));
            match pacing.advise(began.elapsed(), updates, left) {
                Advice::GoOn => brake.set(false),
                Advice::Brake => brake.set(true),
                Advice::Freeze => return Ok(Verdict::Done),
                Advice::GiveUp => return Ok(Verdict::Refused(TOO_BUSY.into())),
            }
        }
    }

    async fn hand_over(&mut self) -> Result<Verdict, BoxError> {
        loop {
            let Packed { bytes, updates, left } = self.pack().await?;
            match self.load(bytes, updates).await? {
                Verdict::Done if left == Some(0) => break,
                Verdict::Done => {}
                other => return Ok(other),
            }
        }
        let remainder =
            self.leader.host.machine.remainder(&self.space).await.ok_or("the space is gone")?;
        let bytes = unblock(|| remainder.into_bytes()).await;
        self.target_step(Step::Adopt(Chunk::new(self.loaded, bytes.into()))).await
    }

    async fn pack(&mut self) -> Result<Packed, BoxError> {
        let shipping = self.shipping.take();
        let pack = move |space: &mut Space| {
            let mut shipping = shipping.unwrap_or_else(|| space.begin_shipping());
            (space.pack(&mut shipping, CHUNK_BYTES), shipping)
        };
        let packed = self.leader.host.machine.visit_space(&self.space, pack).await;
        let (packed, shipping) = packed.ok_or("the space is gone")?;
        self.shipping = Some(shipping);
        Ok(packed)
    }

    async fn load(&mut self, bytes: Vec<u8>, updates: u64) -> Result<Verdict, BoxError> {
        if updates == 0 {
            return Ok(Verdict::Done);
        }
        let verdict = self.target_step(Step::Load(Chunk::new(self.loaded, bytes.into()))).await?;
        self.loaded += 1;
        self.report.sent += updates;
        self.publish();
        Ok(verdict)
    }

    async fn target_step(&mut self, step: Step) -> Result<Verdict, BoxError> {
        Ok(self.target.step(&self.space, self.epoch, step).await?)
    }

    async fn own_step(&self, epoch: u64, step: Step) -> Result<Verdict, BoxError> {
        Ok(self.leader.commit(Change::Move { space: self.space.clone(), epoch, step }).await?)
    }

    fn publish(&self) {
        lock(&self.leader.host.group.reports).insert(self.space.clone(), self.report.clone());
    }
}

/// Has a space's clients wait while it is set, and no longer than it lives.
struct Brake {
    leader: Leader,
    space: Text,
}

impl Brake {
    fn set(&self, is_on: bool) {
        self.leader.host.group.braked.send_if_modified(|braked| {
            if is_on { braked.insert(self.space.clone()) } else { braked.remove(&self.space) }
        });
    }
}

impl Drop for Brake {
    fn drop(&mut self) {
        self.set(false);
    }
}
