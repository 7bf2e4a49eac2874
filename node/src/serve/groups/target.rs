//! Being the target of a move: judging whether the space fits, and logging its chunks.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::sleep;
use tuplespace::BoxError;
use tuplespace_core::Text;
use tuplespace_core::engine::ClientId;
use tuplespace_quic::random;

use super::Leader;
use crate::cluster::messages::Refusal;
use crate::groups::Needs;
use crate::machine::{Change, Chunk, Input, Migration, Part, Payload, Step, Submission, Verdict};
use crate::serve::batch::{PART_BYTES, room_for};
use crate::threads::unblock;

/// A copy that gets no further for so long has lost its source, and only takes memory.
const IDLE_ARRIVAL: Duration = Duration::from_secs(60);

fn mebibytes(bytes: u64) -> u64 {
    bytes.div_ceil(1 << 20)
}

impl Leader {
    pub(super) fn objection_to(&self, needs: &Needs) -> Option<String> {
        let machine = &self.host.machine;
        let (format, memory, most) =
            (machine.format(), &machine.memory, machine.limits().space_bytes);
        if format < needs.format {
            Some(format!(
                "it uses format {format}, and the space {}: upgrade it first",
                needs.format
            ))
        } else if needs.bytes > most {
            Some(format!(
                "the space has {} bytes, and that group allows a space {most}",
                needs.bytes
            ))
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

    /// Logs a step that has a chunk, unless there is no room for that.
    pub(super) async fn receive(
        &self,
        space: Text,
        epoch: u64,
        mut step: Step,
    ) -> Result<Verdict, BoxError> {
        let machine = Arc::clone(&self.host.machine);
        step.chunk().into_iter().for_each(|chunk| chunk.turn = None);
        let decode = move || step.decode(&[], &machine.regexes).map(|()| step);
        let mut step = unblock(decode).await?;
        // So the space's lane is never more than one chunk behind.
        self.host.machine.visit_space(&space, |_| ()).await;
        let migration =
            self.host.machine.ownership(|ownership| ownership.migrations.get(&space).copied());
        if let Some(chunk) = step.chunk()
            && let Some(Migration::Arriving { stand_in, loaded, epoch: own, .. }) = migration
            && (own, loaded) == (epoch, chunk.nth)
        {
            let memory = chunk.payload.as_ref().map_or(0, Payload::footprint);
            if memory > 0 && !self.host.machine.memory.has_room_for_tuples(memory, false) {
                return Ok(
                    match self.commit(Change::Move { space, epoch, step: Step::Refuse }).await? {
                        Verdict::Refused(_) => Verdict::Refused("it has run out of memory".into()),
                        other => other,
                    },
                );
            }
            self.stage(chunk, stand_in).await?;
        } else if let Some(chunk) = step.chunk() {
            // A repeat, or too late. Its verdict does not depend on what it holds.
            *chunk = Chunk { turn: Some(0), ..Chunk::new(chunk.nth, Arc::default()) };
        }
        Ok(self.commit(Change::Move { space, epoch, step }).await?)
    }

    /// Logs all but the end of a large chunk in parts, and makes room in the batch for that end.
    async fn stage(&self, chunk: &mut Chunk, client: ClientId) -> Result<(), BoxError> {
        let (bytes, turn) = (Arc::clone(&chunk.bytes), random()? as u64);
        let mut parts = bytes.chunks(PART_BYTES as usize).enumerate().peekable();
        while let Some((nth, bytes)) = parts.next() {
            if let Some(cluster) = &self.host.cluster {
                cluster.keep_pace().await;
            }
            self.batcher.make_room(room_for(0, bytes.len() as u64)).await;
            if parts.peek().is_none() {
                (chunk.bytes, chunk.turn) = (bytes.into(), (nth > 0).then_some(turn));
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
            let migrations = machine.ownership(|ownership| ownership.migrations.clone());
            for (space, migration) in &migrations {
                if let Migration::Arriving { epoch, .. } = *migration
                    && before.get(space) == Some(migration)
                {
                    _ = self
                        .commit(Change::Move { space: space.clone(), epoch, step: Step::Refuse })
                        .await;
                }
            }
            before = migrations;
            sleep(IDLE_ARRIVAL).await;
        }
    }
}
