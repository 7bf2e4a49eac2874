//! Serving a client that has been greeted: its requests, its responses and its beats.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::SendStream;
use tokio::sync::oneshot;
use tuplespace_core::engine::{ClientId, Command};
use tuplespace_core::wire::{Beat, MAX_CONTROL_FRAME, Request};
use tuplespace_quic::{CloseCode, Frames};

use super::Host;
use super::batch::Batcher;
use super::closing::Closing;
use super::intake::{Intake, weight_of};
use super::outbox::Outbox;
use super::turn::Turns;
use crate::auth::{Grant, Identity};
use crate::machine::{Input, Requester, Submission, TurnEnd};

/// After a turn that took longer than this, a client leaves the space to others for a quarter as long,
/// up to this.
const LONG_TURN: Duration = Duration::from_millis(16);

pub(super) struct Client<'a> {
    pub host: &'a Host,
    pub batcher: Arc<Batcher>,
    pub id: ClientId,
    pub identity: Identity,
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

    fn check_expiry(&self) -> Result<(), Closing> {
        if self.identity.has_expired() {
            return Err(Closing(CloseCode::Denied, "these credentials have expired".into()));
        }
        Ok(())
    }

    /// Submits one turn at a time, and waits for that to be applied before it reads on. So clients
    /// are served in rotation.
    async fn read(&self, mut intake: Intake) -> Result<Infallible, Closing> {
        let (mut requests, mut turns) = (Vec::new(), Turns::new(self.host, self.id));
        loop {
            intake.wait(&requests).await?;
            self.outbox.has_room().await;
            self.check_expiry()?;
            intake.top_up(&mut requests).await?;
            requests.iter_mut().for_each(|request| self.grant.screen(request));
            let (turn, mut rest) = turns.begin(requests).await.ok_or_else(Closing::ended)?;
            let began = Instant::now();
            let TurnEnd { deferred, account } = self.submit(turn).await?;
            turns.end(account);
            rest.splice(..0, deferred);
            requests = rest;
            if !requests.is_empty() && began.elapsed() > LONG_TURN {
                tokio::time::sleep((began.elapsed() / 4).min(LONG_TURN)).await;
            }
        }
    }

    async fn submit(&self, turn: Vec<Request>) -> Result<TurnEnd, Closing> {
        let Host { machine, started, .. } = self.host;
        self.batcher.make_room(weight_of(&turn)).await;
        let wants_status =
            turn.iter().any(|request| matches!(request.command(), Some(Command::Status)));
        let overview =
            wants_status.then(|| machine.overview(self.id, &self.grant, started.elapsed()));
        let (input, (done, end)) = (Input::Requests(self.id, turn), oneshot::channel());
        self.batcher
            .submit(Submission::Requests { input, requester: Requester { overview, done } });
        end.await.map_err(|_| Closing::moved())?.ok_or_else(Closing::ended)
    }

    async fn echo_beats(&self) -> Result<Infallible, Closing> {
        let (mut echoes, beats) = self.outbox.connection.accept_bi().await?;
        echoes.set_priority(1)?;
        let mut beats = Frames::new(beats, MAX_CONTROL_FRAME);
        loop {
            let input = Input::Beat(self.id, Beat::decode(beats.next().await?)?);
            self.check_expiry()?;
            let (renewed, renewal) = oneshot::channel();
            self.batcher.submit(Submission::Beat { input, renewed });
            if !renewal.await.map_err(|_| Closing::moved())? {
                return Err(Closing::ended());
            }
            echoes.write_all(&[0; 4]).await?;
        }
    }
}
