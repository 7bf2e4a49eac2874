//! Sending entries and heartbeats to one member.

use std::convert::Infallible;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either, Fuse, select};
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::RPCError;
use openraft::network::{NetStreamAppend, RPCOption};
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep, timeout};
use tuplespace::BoxError;

use super::messages::{Message, PIECE_BYTES, Receiver, Refusal, Sender};
use super::network::{Peer, Priority};
use super::timing::HEARTBEAT;
use crate::planted::Bug;
use crate::raft_types::{LogId, Types, Vote};
use crate::storage::codec;
use crate::threads::lock;

/// Raft puts all that has gathered in the next request. So a slow member gets few and large ones, where
/// it would otherwise take each entry in a request of its own, and only 64 of those for each sync.
const MAX_UNANSWERED: usize = 8;

/// Word of a commit waits so long for the next entries. In one packet with those, it wakes no member.
const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(1);

/// How often a stream is checked for being stuck.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

type Request = AppendEntriesRequest<Types>;
type Appended = Result<StreamAppendResult<Types>, RPCError<Types>>;

/// What the two directions of a stream of entries share.
struct Pipeline {
    window: Semaphore,
    progress: Mutex<Progress>,
}

struct Progress {
    unanswered: usize,
    /// When an answer last came, or the member took more bytes.
    moved_at: Instant,
    /// The leader, and the last entry that the member has, if anything has been sent.
    position: Option<(Vote, Option<LogId>)>,
    /// Beside a snapshot, Raft sends only word of what is committed.
    has_entries: bool,
}

struct Replication<'a> {
    peer: &'a Peer,
    pipeline: Arc<Pipeline>,
    sending: Fuse<BoxFuture<'static, ()>>,
    receiver: Receiver,
    check: Pin<Box<Sleep>>,
}

impl NetStreamAppend<Types> for Peer {
    /// Raft's time limit is for a heartbeat, and it keeps that itself.
    fn stream_append<'s, S>(
        &'s mut self,
        mut requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = Request> + Send + Unpin + 'static,
    {
        let peer = &*self;
        Box::pin(async move {
            let Some(mut request) = requests.next().await else {
                return Ok(stream::empty().boxed());
            };
            if !peer.sends_heartbeats {
                return match peer.network.links.shorten(peer.id, &mut request) {
                    Some(known) => Ok(stream::iter([Ok(Ok(Some(known)))]).boxed()),
                    None => peer.replicate(stream::iter([request]).chain(requests)).await,
                };
            }
            let answer = tokio::select! {
                biased;
                answer = peer.heartbeat(&request) => answer,
                never = peer.repeat(&request) => match never {},
            };
            let answer = peer.noted(answer)?;
            peer.note_outcome(request.vote, &answer);
            Ok(stream::iter([Ok(answer)]).boxed())
        })
    }
}

impl Peer {
    async fn send_heartbeat(&self, request: &Request) -> Result<(Sender, Receiver), BoxError> {
        let (mut sender, receiver) = self.open(Message::Append, Priority::Control).await?;
        sender.send(request).await?;
        Ok((sender, receiver))
    }

    async fn heartbeat(&self, request: &Request) -> Result<StreamAppendResult<Types>, BoxError> {
        let (_, mut receiver) = self.send_heartbeat(request).await?;
        receiver.answer::<Option<_>>().await?.ok_or_else(|| "no answer".into())
    }

    /// A member answers only once its disk has caught up, and Raft sends no other heartbeat until then.
    /// That the member's QUIC acknowledges these shows that it hears its leader.
    async fn repeat(&self, request: &Request) -> Infallible {
        let send = async || {
            let (sender, _) = self.send_heartbeat(request).await?;
            sender.deliver().await?;
            self.network.links.note_life(self.id);
            Ok::<_, BoxError>(())
        };
        let mut sent = FuturesUnordered::new();
        loop {
            let mut pause = pin!(sleep(HEARTBEAT));
            while let Either::Right((Some(_), _)) = select(&mut pause, sent.next()).await {}
            pause.await;
            sent.push(send());
        }
    }

    fn note_outcome(&self, leader: Vote, outcome: &StreamAppendResult<Types>) {
        match outcome {
            Ok(Some(entry)) => self.network.links.note_stored(self.id, leader, *entry),
            Err(StreamAppendError::Conflict(entry)) => {
                self.network.links.note_missing(self.id, leader, *entry);
            }
            Ok(None) | Err(StreamAppendError::HigherVote(_)) => {}
        }
    }

    /// Sends each request as it comes, without waiting for the answers to those before.
    async fn replicate(
        &self,
        requests: impl Stream<Item = Request> + Send + Unpin + 'static,
    ) -> Result<BoxStream<'_, Appended>, RPCError<Types>> {
        let opening = self.open(Message::Append, Priority::Entries);
        let opened = timeout(self.stuck_after(), opening).await.unwrap_or(Err("no answer".into()));
        let (sender, receiver) = opened.map_err(|error| self.unreachable(error))?;
        let window = if Bug::SyncsEachEntry.is_planted() { 1 << 20 } else { MAX_UNANSWERED };
        let progress = Progress {
            unanswered: 0,
            moved_at: Instant::now(),
            position: None,
            has_entries: false,
        };
        let pipeline =
            Arc::new(Pipeline { window: Semaphore::new(window), progress: progress.into() });
        let sending = Arc::clone(&pipeline).send_all(requests, sender).boxed().fuse();
        let check = Box::pin(sleep(CHECK_INTERVAL));
        let replication = Replication { peer: self, pipeline, sending, receiver, check };
        let answers = stream::unfold(Some(replication), |replication| async move {
            let mut replication = replication?;
            let answer = replication.next_answer().await;
            let answer = replication.peer.noted(answer).transpose()?;
            let goes_on = matches!(answer, Ok(Ok(_)));
            Some((answer.map_err(RPCError::from), goes_on.then_some(replication)))
        });
        Ok(answers.boxed())
    }

    /// Long enough for a member whose disk has hung to say so first.
    fn stuck_after(&self) -> Duration {
        2 * self.network.timing.disk_patience()
    }
}

impl Pipeline {
    /// If sending fails, the answers say why.
    async fn send_all(self: Arc<Self>, requests: impl Stream<Item = Request>, sender: Sender) {
        let mut sender = sender.reset_if_dropped();
        let (mut requests, mut is_first) = (pin!(requests.fuse().peekable()), true);
        while let Ok(room) = self.window.acquire().await
            && let Some(request) = requests.next().await
        {
            if !mem::take(&mut is_first) && request.entries.is_empty() {
                _ = timeout(COMMIT_NOTICE_DELAY, requests.as_mut().peek()).await;
            }
            room.forget();
            self.note_request(&request);
            let mut frame = Bytes::from(codec::frame(&request));
            drop(request);
            while !frame.is_empty() {
                let piece = frame.split_to(frame.len().min(PIECE_BYTES));
                if sender.stream.write(piece).await.is_err() {
                    return;
                }
                lock(&self.progress).moved_at = Instant::now();
            }
        }
        sender.finish();
    }

    fn note_request(&self, request: &Request) {
        let mut progress = lock(&self.progress);
        progress.unanswered += 1;
        progress.has_entries |= !request.entries.is_empty();
        progress.moved_at = Instant::now();
        progress.position.get_or_insert((request.vote, request.prev_log_id));
    }
}

impl Replication<'_> {
    /// `None` once all requests have their answers.
    async fn next_answer(&mut self) -> Result<Option<StreamAppendResult<Types>>, BoxError> {
        loop {
            tokio::select! {
                biased;
                () = &mut self.check => self.check_progress()?,
                answer = self.receiver.answer() => return Ok(self.count(answer?)),
                () = &mut self.sending => {}
            }
        }
    }

    fn count(
        &self,
        answer: Option<StreamAppendResult<Types>>,
    ) -> Option<StreamAppendResult<Types>> {
        let (answer, mut progress) = (answer?, lock(&self.pipeline.progress));
        progress.unanswered = progress.unanswered.saturating_sub(1);
        progress.moved_at = Instant::now();
        self.pipeline.window.add_permits(1);
        if let Some((leader, last)) = &mut progress.position {
            self.peer.note_outcome(*leader, &answer);
            *last = *answer.as_ref().unwrap_or(last);
        }
        Some(answer)
    }

    /// Raft purges nothing that a stream has yet to deliver, so one that is stuck or slow must end.
    fn check_progress(&mut self) -> Result<(), Refusal> {
        self.check.set(sleep(CHECK_INTERVAL));
        let Progress { unanswered: 1.., moved_at, position: Some((_, last)), has_entries } =
            *lock(&self.pipeline.progress)
        else {
            return Ok(());
        };
        let needs = last.map_or(0, |last| last.index + 1);
        if moved_at.elapsed() > self.peer.stuck_after() {
            Err(Refusal::Unavailable("it has stopped storing entries".into()))
        } else if has_entries && needs < self.peer.network.kept_from.load(Relaxed) {
            Err(Refusal::Unavailable("it cannot keep up, and will get a snapshot".into()))
        } else {
            Ok(())
        }
    }
}
