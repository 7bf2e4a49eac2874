//! What nodes and the `linda` command say to a node about its cluster.
//!
//! Each question has a stream: [`PREAMBLE`], a frame with an [`Envelope`], and frames with answers.
//! Every answer is a `Result<_, Refusal>`. A later release may add variants to an enum, and fields at
//! the very end of a frame.

use std::collections::BTreeMap;
use std::io;

use openraft::raft::{TransferLeaderRequest, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tuplespace::BoxError;
use tuplespace_quic::{Connection, Frames, SendStream};

use crate::auth::Revocation;
use crate::raft_types::{NodeId, Types, Vote};
use crate::storage::codec;

/// A mark, and the version as a little-endian `u32`.
pub(crate) const PREAMBLE: [u8; 8] = *b"LNDC\x01\0\0\0";

/// How much of a file goes in one frame. An empty piece ends it.
pub(crate) const PIECE_BYTES: usize = 256 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Envelope {
    /// From a node, and void unless it reaches just this member.
    Member(Addressee, Message),
    Any(Order),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Addressee {
    pub cluster: u128,
    pub id: NodeId,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Any number of `AppendEntriesRequest`s follow, and each gets its answer.
    Append,
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    /// The file follows in pieces.
    Snapshot(Vote),
    TakeOver(TransferLeaderRequest<Types>),
    /// Gets an [`About`], and then for an audit its index, and then the hash as of that.
    Report {
        audit: Option<u64>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Gets an [`About`].
    Introduce,
    /// Gets a [`Survey`].
    Survey {
        needs_leader: bool,
        hashes: bool,
    },
    Add {
        number: u32,
        address: String,
    },
    Remove(u32),
    /// Gets the new leader's number.
    Transfer(Option<u32>),
    /// Gets the file in pieces.
    Backup,
    /// This and the next came with format 3. A node in memory takes them too.
    Revoke(Revocation),
    /// Gets the set of revocations.
    ListRevoked,
    /// These came with format 4. A question about groups follows in a frame of its own, for the cluster
    /// with this id, or for any.
    Groups(Option<u128>),
    /// As `Backup`, of a group with this id. Its ownership, fence floor and revocations come first.
    Share(u128),
    /// Refuses what `Revoke` would refuse.
    MayRevoke(Revocation),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Refusal {
    /// Nothing was done. Ask the leader, which was last known at this address.
    NotLeader(Option<String>),
    Denied(String),
    Invalid(String),
    Unavailable(String),
    Unfinished(String),
    InMemory,
}

/// A node in its own words.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct About {
    pub id: NodeId,
    pub cluster: Option<u128>,
    /// Those with whom it would found a cluster.
    pub peers: BTreeMap<u32, String>,
    pub version: String,
    pub applied: u64,
    /// The newest format whose log entries it can apply.
    pub format: u32,
    /// Whether it is a leader whom a majority has lately answered.
    pub leads: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub cluster: Option<u128>,
    pub leader: Option<u32>,
    pub term: u64,
    /// The index of the entry at which the hashes were taken.
    pub audited: Option<u64>,
    pub members: Vec<Row>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Row {
    pub number: u32,
    pub address: String,
    pub votes: bool,
    /// Its version and the index that it has applied, or why there was no answer.
    pub about: Result<(String, u64), String>,
    /// How many of the leader's entries it is not known to have.
    pub lag: Option<u64>,
    pub hash: Option<u64>,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::NotLeader(_) => f.write_str("it does not lead a majority of its cluster"),
            Self::InMemory => f.write_str("the node is in memory, and in no cluster"),
            Self::Denied(reason)
            | Self::Invalid(reason)
            | Self::Unavailable(reason)
            | Self::Unfinished(reason) => reason.chars().try_for_each(|c| {
                if c.is_control() { write!(f, "{}", c.escape_default()) } else { write!(f, "{c}") }
            }),
        }
    }
}

impl std::error::Error for Refusal {}

pub(crate) struct Sender {
    pub stream: SendStream,
    resets_if_dropped: bool,
}

pub(crate) struct Receiver(Frames);

/// Opens a stream with a question.
pub(crate) async fn ask(
    connection: &Connection,
    envelope: &Envelope,
    priority: i32,
) -> Result<(Sender, Receiver), BoxError> {
    let (mut sending, receiving) = connection.open_bi().await?;
    // quinn reads it when the stream is queued, which a stream that always has data is only once.
    sending.set_priority(priority)?;
    sending.write([&PREAMBLE[..], &codec::frame(envelope)].concat()).await?;
    Ok((Sender::new(sending), Receiver::new(Frames::new(receiving, 0))))
}

impl Sender {
    pub(crate) fn new(stream: SendStream) -> Self {
        Self { stream, resets_if_dropped: false }
    }

    /// quinn would otherwise go on sending a whole window of what nobody wants.
    pub(crate) fn reset_if_dropped(mut self) -> Self {
        self.resets_if_dropped = true;
        self
    }

    pub(crate) fn finish(mut self) {
        self.resets_if_dropped = false;
    }

    /// Ends the stream, and waits until the member's QUIC has acknowledged all of it.
    pub(crate) async fn deliver(mut self) -> Result<(), BoxError> {
        let SendStream::Quic(stream) = &mut self.stream else {
            return Err("it is no member".into());
        };
        stream.finish()?;
        Ok(stream.stopped().await.map(drop)?)
    }

    /// Ready once the peer wants no more. On the local socket only a write tells that.
    pub(crate) fn unwanted(&self) -> impl Future<Output = ()> + use<> {
        let stopped = self.stream.as_quic().map(|stream| stream.stopped());
        async move {
            match stopped {
                Some(stopped) => _ = stopped.await,
                None => std::future::pending().await,
            }
        }
    }

    pub(crate) async fn send(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.stream.write(codec::frame(value)).await
    }

    pub(crate) async fn answer(&mut self, value: impl Serialize) -> io::Result<()> {
        self.send(&Ok::<_, Refusal>(value)).await
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if self.resets_if_dropped
            && let SendStream::Quic(stream) = &mut self.stream
        {
            _ = stream.reset(0u32.into());
        }
    }
}

impl Receiver {
    pub(crate) fn new(mut frames: Frames) -> Self {
        frames.max_len = codec::SMALL;
        Self(frames)
    }

    /// Cancel safe.
    pub(crate) async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        codec::decode::<_, { codec::SMALL }>(self.0.next().await?)
    }

    pub(crate) async fn receive_large<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        self.0.max_len = codec::LARGE;
        let len = self.0.next_len().await?;
        if len > codec::SMALL {
            self.0.expect(len);
        }
        codec::decode::<_, { codec::LARGE }>(self.0.next().await?)
    }

    /// The next answer, where a [`Refusal`] is one more error. Cancel safe.
    pub(crate) async fn answer<T: DeserializeOwned>(&mut self) -> Result<T, BoxError> {
        Ok(self.receive::<Result<T, Refusal>>().await??)
    }
}
