//! Serving a client that has been greeted: its requests, its responses and its beats.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use tuplespace_core::Text;
use tuplespace_core::engine::{ClientId, Command};
use tuplespace_core::wire::{Beat, Features, MAX_CONTROL_FRAME, Request};
use tuplespace_quic::{Frames, SendStream, random};

use super::Host;
use super::batch::{Batcher, PART_BYTES, room_for};
use super::closing::Closing;
use super::intake::{Intake, weight_of};
use super::linger::Linger;
use super::outbox::Outbox;
use super::turn::Turns;
use crate::auth::Grant;
use crate::machine::{
    Assembly, Input, PARTS_AND_REVOCATIONS, Part, Renewal, Requester, Submission, TurnEnd,
};
use crate::planted::Bug;

/// After a turn that took longer than this, a client leaves the space to others for a quarter as long,
/// up to this.
const LONG_TURN: Duration = Duration::from_millis(16);

/// A turn that takes more in memory waits for members that are falling behind.
const PACED_BYTES: u64 = 64 << 10;

/// The longest that a turn waits for a move, whose other side may have stalled.
const MAX_BRAKE: Duration = Duration::from_millis(400);

pub(super) struct Client<'a> {
    pub host: &'a Host,
    pub batcher: Arc<Batcher>,
    pub id: ClientId,
    pub space: Text,
    pub grant: Grant,
    pub outbox: Arc<Outbox>,
}

impl Client<'_> {
    pub(super) async fn serve(
        &self,
        requests: Intake,
        responses: SendStream,
    ) -> Result<Infallible, Closing> {
        tokio::select! {
            ended = self.read(requests) => ended,
            ended = self.outbox.write(responses) => ended,
            ended = self.echo_beats() => ended,
        }
    }

    /// Submits one turn at a time, and waits for that to be applied before it reads on. So clients
    /// are served in rotation.
    async fn read(&self, mut intake: Intake) -> Result<Infallible, Closing> {
        let (mut requests, mut turns) = (Vec::new(), Turns::new(self.host, self.id));
        let mut linger = Linger::default();
        loop {
            intake.wait(&requests).await?;
            self.outbox.has_room().await;
            self.let_a_move_catch_up().await;
            intake.top_up(&mut requests).await?;
            requests.iter_mut().for_each(|request| self.screen(request));
            let (turn, mut rest) = turns.begin(requests).await.ok_or_else(Closing::ended)?;
            let began = Instant::now();
            let TurnEnd { deferred, account } = self.submit(turn).await?;
            turns.end(account);
            rest.splice(..0, deferred);
            requests = rest;
            let ended = Instant::now();
            if !requests.is_empty() && ended - began > LONG_TURN {
                tokio::time::sleep(((ended - began) / 4).min(LONG_TURN)).await;
            } else if requests.is_empty() && self.host.cluster.is_some() && intake.has_a_few()? {
                // These came before the replies went out, whose callers may soon have more.
                linger.wait([began, ended], intake.more()).await;
            }
        }
    }

    async fn let_a_move_catch_up(&self) {
        let braked = &self.host.group.braked;
        if braked.borrow().contains(&self.space) {
            let mut changes = braked.subscribe();
            _ = timeout(MAX_BRAKE, changes.wait_for(|braked| !braked.contains(&self.space))).await;
        }
    }

    /// A command that some member does not know must not get into the log, whatever its client was told.
    fn screen(&self, request: &mut Request) {
        self.grant.screen(request);
        if let Some(command) = request.command().filter(|command| command.format() > 1)
            && let Err(refusal) = Features::of_format(self.host.machine.format()).check(command)
        {
            request.action = Err(refusal);
        }
    }

    async fn submit(&self, turn: Vec<Request>) -> Result<TurnEnd, Closing> {
        let Host { machine, started, .. } = self.host;
        let wants_status =
            turn.iter().any(|request| matches!(request.command(), Some(Command::Status)));
        let (input, room) = self.input_for(turn).await?;
        self.batcher.make_room(room).await;
        let overview =
            wants_status.then(|| machine.overview(self.id, &self.grant, started.elapsed()));
        let (done, end) = oneshot::channel();
        self.batcher
            .submit(Submission::Requests { input, requester: Requester { overview, done } });
        self.outbox.note_return();
        end.await.map_err(|_| Closing::moved())?.ok_or_else(Closing::ended)
    }

    /// What stands for `turn` in a batch, and the room that it needs. Logs the parts of a large one.
    async fn input_for(&self, turn: Vec<Request>) -> Result<(Input, u64), Closing> {
        let (weight, mut stored) = (weight_of(&turn), Vec::new());
        if !self.host.has_followers() || Bug::StarvesHeartbeats.is_planted() {
            return Ok((Input::Requests(self.id, turn), weight));
        }
        // It takes no more in the log than in memory.
        let mut len = turn.iter().map(Request::weight).sum();
        if len > PART_BYTES {
            Input::encode_requests(self.id, &turn, &mut stored);
            len = stored.len() as u64;
        }
        if len > PACED_BYTES {
            self.keep_pace().await;
        }
        if len <= PART_BYTES || self.host.machine.format() < PARTS_AND_REVOCATIONS {
            return Ok((Input::Requests(self.id, turn), room_for(weight, len)));
        }
        let (client, number) = (self.id, random()? as u64);
        for (nth, bytes) in stored.chunks(PART_BYTES as usize).enumerate() {
            if nth > 0 {
                self.keep_pace().await;
            }
            self.batcher.make_room(room_for(0, bytes.len() as u64)).await;
            let part = Part { client, turn: number, is_first: nth == 0, bytes: bytes.into() };
            let (staged, is_staged) = oneshot::channel();
            self.batcher.submit(Submission::Part { input: Input::Part(part), staged });
            is_staged.await.map_err(|_| Closing::moved())?;
        }
        Ok((Input::Assembly(Assembly { client, turn: number, requests: turn }), weight))
    }

    async fn keep_pace(&self) {
        if let Some(cluster) = &self.host.cluster {
            cluster.keep_pace().await;
        }
    }

    async fn echo_beats(&self) -> Result<Infallible, Closing> {
        let (mut echoes, beats) = self.outbox.connection.accept_bi().await?;
        echoes.set_priority(1)?;
        let mut beats = Frames::new(beats, MAX_CONTROL_FRAME);
        loop {
            // All that have come share a commit, or on a slow disk they would fall ever further behind.
            let (Beat(mut acks), mut count) = (Beat::decode(beats.next().await?)?, 1);
            while let Some(frame) = beats.buffered()? {
                acks.extend(Beat::decode(frame)?.0);
                count += 1;
            }
            let input = Input::Beat(self.id, Beat(acks));
            let (renewed, renewal) = oneshot::channel();
            self.batcher.submit(Submission::Beat { input, renewed });
            match renewal.await.map_err(|_| Closing::moved())? {
                Renewal::Granted => echoes.write(vec![0; 4 * count]).await?,
                Renewal::Withheld => {}
                Renewal::Ended => return Err(Closing::ended()),
            }
        }
    }
}
