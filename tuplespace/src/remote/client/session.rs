//! The task that keeps a handle's session alive, and opens another when one is lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::{ClientConfig, Connection, SendStream};
use tokio::time::{sleep, sleep_until, timeout};

use super::Shared;
use super::link::{self, Link};
use crate::remote::frames::Frames;
use crate::remote::transport::Farewell;
use crate::remote::wire::{Hello, MAX_CONTROL_FRAME};
use crate::{BoxError, Error, Result};

/// Between two attempts to connect, so that a node that refuses at once is not hammered.
const PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub nodes: Vec<String>,
    pub config: ClientConfig,
    pub hello: Hello,
    /// How long to try for a new session.
    pub patience: Duration,
}

impl Session {
    /// Opens a new session.
    pub(super) async fn open(&mut self) -> Result<Link> {
        (self.hello.token, self.hello.resume) = (super::connect::random()?, false);
        let no_answer =
            format!("no answer from {} within {:?}", self.nodes.join(", "), self.patience);
        let mut last = Error::Unavailable(no_answer);
        let link = timeout(self.patience, self.dial_until_answered(self.patience, &mut last)).await;
        self.hello.resume = true;
        link.unwrap_or(Err(last))
    }

    /// Runs until the handle is closed.
    pub(super) async fn run(mut self, mut link: Link) {
        loop {
            let cause = self.keep_alive(link).await;
            self.shared.update(|calls| calls.session_ended(&cause));
            self.shared.ended.notify_all();
            link = loop {
                while !self.shared.lock().has_work() {
                    self.shared.has_requests.notified().await;
                }
                if self.shared.lock().is_closed() {
                    return;
                }
                match self.open().await {
                    Ok(link) => break link,
                    Err(error) => self.shared.update(|calls| calls.refuse_all(&error)),
                }
            };
        }
    }

    /// Serves the session over one connection after another, and returns why it ended.
    async fn keep_alive(&self, mut link: Link) -> Error {
        let mut last = Error::Unavailable(format!("no answer from {}", self.nodes.join(", ")));
        let reconnect = async {
            loop {
                match self.serve(link).await {
                    Error::Unavailable(_) => {}
                    fatal => return fatal,
                }
                link = match self.dial_until_answered(self.silence(), &mut last).await {
                    Ok(link) => link,
                    Err(fatal) => return fatal,
                };
            }
        };
        let lease_runs_out = async {
            let lease_end = || self.shared.lock().lease_end().filter(|end| *end > Instant::now());
            while let Some(end) = lease_end() {
                sleep_until(end.into()).await;
            }
        };
        let fatal = tokio::select! {
            biased;
            () = lease_runs_out => None,
            fatal = reconnect => Some(fatal),
        };
        fatal.unwrap_or(last)
    }

    /// Keeps in `last` why the latest attempt failed.
    async fn dial_until_answered(&self, each: Duration, last: &mut Error) -> Result<Link> {
        loop {
            match timeout(each, link::dial(&self.nodes, &self.config, &self.hello)).await {
                Ok(Ok((link, welcome))) => {
                    self.shared
                        .update(|calls| calls.connected(welcome, self.lease_end(link.greeted_at)));
                    return Ok(link);
                }
                Ok(Err(error @ Error::Unavailable(_))) => *last = error,
                Ok(Err(fatal)) => return Err(fatal),
                Err(_) => {}
            }
            sleep(PAUSE).await;
        }
    }

    /// The node counts from when it got the beat, which is later. The tenth is for clocks that run
    /// at different speeds, and for the holder to hear of the loss before anybody succeeds it.
    fn lease_end(&self, beat_sent: Instant) -> Instant {
        beat_sent + self.hello.lease / 10 * 9
    }

    /// How long a node may be silent before another connection is worth a try.
    fn silence(&self) -> Duration {
        (self.hello.lease / 3).min(Duration::from_secs(3))
    }

    async fn serve(&self, Link { connection, requests, responses, .. }: Link) -> Error {
        let Err(error) = tokio::select! {
            ended = self.write(requests) => ended,
            ended = self.read(responses) => ended,
            ended = self.beat(&connection) => ended,
        };
        let error = link::explain(&connection, &error);
        Farewell::Reconnect.close(&connection, "");
        error
    }

    /// Whatever has gathered during one write goes out in the next.
    async fn write(&self, mut requests: SendStream) -> Result<Infallible, BoxError> {
        loop {
            let mut batch = Vec::new();
            self.shared.lock().write_requests(&mut batch);
            if batch.is_empty() {
                self.shared.has_requests.notified().await;
            } else {
                requests.write_chunk(batch.into()).await?;
            }
        }
    }

    async fn read(&self, mut responses: Frames) -> Result<Infallible, BoxError> {
        loop {
            responses.fill().await?;
            self.shared.update(|calls| {
                while let Some(frame) = responses.buffered()? {
                    calls.receive(frame)?;
                }
                Ok::<_, BoxError>(())
            })?;
            // A long reply must not keep the beats waiting.
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Beats have a stream of their own, which goes before any large request.
    async fn beat(&self, connection: &Connection) -> Result<Infallible, BoxError> {
        let (mut beats, echoes) = connection.open_bi().await?;
        beats.set_priority(1)?;
        let mut echoes = Frames::new(echoes, MAX_CONTROL_FRAME);
        let interval = (self.hello.lease / 5).min(Duration::from_secs(1));
        loop {
            _ = timeout(interval, self.shared.has_acks.notified()).await;
            let (sent, mut frame) = (Instant::now(), Vec::new());
            self.shared.update(|calls| calls.next_beat()).write_frame(&mut frame);
            beats.write_all(&frame).await?;
            timeout(self.silence(), echoes.next()).await??;
            self.shared.lock().renewed(self.lease_end(sent));
        }
    }
}
