//! The task that keeps a handle's session alive, and opens another when one is lost.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, sleep_until, timeout, timeout_at};
use tuplespace_core::wire::Hello;
use tuplespace_quic::{CloseCode, Connection, Frames, SendStream};

use super::Shared;
use super::calls::BATCH_BYTES;
use super::link::{self, Beats, Link};
use super::search::Search;
use crate::{BoxError, Error, Result};

/// How long a member of a cluster may be quite silent before the others are tried.
const MEMBER_SILENCE: Duration = Duration::from_millis(450);

/// How long a request may go without any response before a beat finds out whether the node is there.
const SUSPICION: Duration = Duration::from_millis(100);

/// Between an eager session's tries.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub search: Search,
    pub hello: Hello,
    /// How long to try for a new session.
    pub patience: Duration,
    /// Whether it opens one with no call waiting. Calls pass over a partition that has none.
    pub is_eager: bool,
}

/// Whether requests have gone out since the last response.
#[derive(Default)]
struct Expectation {
    is_open: AtomicBool,
    was_met: AtomicBool,
    opened: Notify,
}

impl Expectation {
    fn open(&self) {
        self.is_open.store(true, Relaxed);
        self.opened.notify_one();
    }

    fn meet(&self) {
        self.is_open.store(false, Relaxed);
        self.was_met.store(true, Relaxed);
    }

    /// Waits until it has been open for all of [`SUSPICION`].
    async fn is_overdue(&self) {
        loop {
            while !self.is_open.load(Relaxed) {
                self.opened.notified().await;
            }
            self.was_met.store(false, Relaxed);
            sleep(SUSPICION).await;
            if !self.was_met.load(Relaxed) {
                return self.is_open.store(false, Relaxed);
            }
        }
    }
}

/// Goes by the clock too. A caller that runs the session after a pause may be ahead of the timers.
async fn until(end: Instant) {
    let mut timer = pin!(sleep_until(end.into()));
    poll_fn(|cx| if Instant::now() < end { timer.as_mut().poll(cx) } else { Poll::Ready(()) })
        .await;
}

/// Yields if `bytes` are many, so that no long transfer keeps the beats waiting. tokio's own yield would
/// wait for the runtime of whichever caller runs this.
async fn give_way_after(bytes: &mut usize) {
    poll_fn(|cx| {
        if *bytes < BATCH_BYTES {
            return Poll::Ready(());
        }
        *bytes = 0;
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Session {
    /// Opens a new session.
    pub(super) async fn open(&mut self) -> Result<Link> {
        (self.hello.token, self.hello.resume) = (tuplespace_quic::random()?, false);
        let no_answer =
            format!("no answer from {} within {:?}", self.search.named.join(", "), self.patience);
        let mut last = Error::Unavailable(no_answer);
        let link = timeout(self.patience, self.dial_until_answered(self.patience, &mut last)).await;
        self.hello.resume = true;
        link.unwrap_or(Err(last))
    }

    /// Runs until the handle is closed.
    pub(super) async fn run(self, link: Option<Link>) {
        let shared = Arc::clone(&self.shared);
        tokio::select! {
            biased;
            never = shared.keep_deadlines() => match never {},
            never = shared.look_in() => match never {},
            () = self.hold_sessions(link) => {}
        }
    }

    async fn hold_sessions(mut self, mut link: Option<Link>) {
        loop {
            if let Some(link) = link.take() {
                let cause = self.keep_alive(link).await;
                self.shared.unlink();
                self.shared.update(|calls| calls.session_ended(&cause));
                self.shared.ended.notify_all();
            }
            if self.is_eager {
                _ = timeout(RETRY_PAUSE, self.until_wanted()).await;
            } else {
                self.until_wanted().await;
            }
            if self.shared.lock().is_closed() {
                return;
            }
            link = self.open_or_refuse().await.ok();
        }
    }

    async fn until_wanted(&self) {
        while !self.shared.lock().has_work() {
            self.shared.has_requests.notified().await;
        }
    }

    /// If it fails, so do the calls that wait for it.
    pub(super) async fn open_or_refuse(&mut self) -> Result<Link> {
        let link = self.open().await;
        link.inspect_err(|error| self.shared.update(|calls| calls.refuse_all(error)))
    }

    /// Serves the session over one connection after another, and returns why it ended.
    async fn keep_alive(&mut self, mut link: Link) -> Error {
        let shared = Arc::clone(&self.shared);
        let mut last =
            Error::Unavailable(format!("no answer from {}", self.search.named.join(", ")));
        let reconnect = async {
            loop {
                match self.serve(link).await {
                    Error::Unavailable(_) => {}
                    Error::Denied(_) if self.search.renew_credentials().await => {}
                    fatal => return fatal,
                }
                link = match self.dial_until_answered(self.silence(), &mut last).await {
                    Ok(link) => link,
                    Err(fatal) => return fatal,
                };
            }
        };
        let lease_runs_out = async {
            let lease_end = || shared.lock().lease_end().filter(|end| *end > Instant::now());
            while let Some(end) = lease_end() {
                until(end).await;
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
    async fn dial_until_answered(&mut self, each: Duration, last: &mut Error) -> Result<Link> {
        let (link, welcome) = self.search.run(self.hello.clone(), each, last).await?;
        let lease_end = self.lease_end(link.greeted_at);
        self.shared.update(|calls| calls.connected(welcome, link.keeps_probes, lease_end));
        self.shared.unlinked_since.send_replace(None);
        Ok(link)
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

    async fn serve(&self, Link { connection, requests, responses, beats, .. }: Link) -> Error {
        let expectation = Expectation::default();
        let Err(error) = tokio::select! {
            ended = self.write(requests, &expectation) => ended,
            ended = self.read(responses, &expectation) => ended,
            ended = self.beat(&connection, beats, &expectation) => ended,
        };
        let error = connection.explain(&error);
        self.shared.unlink();
        connection.close(CloseCode::Reconnect, "");
        error
    }

    /// Whatever has gathered during one write goes out in the next.
    async fn write(
        &self,
        mut requests: SendStream,
        expectation: &Expectation,
    ) -> Result<Infallible, BoxError> {
        let mut bytes = 0;
        loop {
            let batch = self.shared.lock().next_batch();
            if batch.is_empty() {
                self.shared.has_requests.notified().await;
            } else {
                bytes += batch.len();
                expectation.open();
                requests.write(batch).await?;
                give_way_after(&mut bytes).await;
            }
        }
    }

    async fn read(
        &self,
        mut responses: Frames,
        expectation: &Expectation,
    ) -> Result<Infallible, BoxError> {
        let mut bytes = 0;
        loop {
            responses.fill().await?;
            expectation.meet();
            self.shared.update(|calls| {
                calls.lead.spin.heard();
                while let Some(frame) = responses.buffered()? {
                    bytes += frame.len();
                    calls.receive(frame)?;
                }
                Ok::<_, BoxError>(())
            })?;
            give_way_after(&mut bytes).await;
        }
    }

    /// Beats have a stream of their own, which goes before any large request.
    async fn beat(
        &self,
        connection: &Connection,
        mut beats: Beats,
        expectation: &Expectation,
    ) -> Result<Infallible, BoxError> {
        let has_others = !self.search.known.nodes.is_empty();
        let interval = (self.hello.lease / 5).min(Duration::from_secs(1));
        let next_beat = || self.shared.update(|calls| calls.next_beat());
        let silence = if has_others { MEMBER_SILENCE } else { self.silence() };
        let mut sent = Instant::now();
        loop {
            tokio::select! {
                () = sleep_until((sent + interval).into()) => {}
                () = self.shared.has_acks.notified() => {}
                () = expectation.is_overdue(), if has_others => {}
            }
            sent = Instant::now();
            beats.send(next_beat()).await?;
            // A node that is not silent is slow, and a new connection would only be slower.
            let (mut awaited, deadline) = (beats.unechoed.len(), sent + 2 * self.silence());
            // It begins anew only with a beat, since nothing else need be acknowledged.
            let mut watch = pin!(connection.is_silent(silence));
            while awaited > 0 {
                tokio::select! {
                    biased;
                    echo = timeout_at(deadline.into(), beats.echoes.next()) => {
                        echo??;
                        awaited -= 1;
                        if let Some(sent) = beats.unechoed.pop_front() {
                            self.shared.lock().renewed(self.lease_end(sent));
                        }
                    }
                    // A further beat gives a node that is only busy something to acknowledge.
                    is_silent = &mut watch => {
                        if is_silent { Err(link::SILENT)? } else { beats.send(next_beat()).await? }
                        watch.set(connection.is_silent(silence));
                    }
                }
            }
        }
    }
}
