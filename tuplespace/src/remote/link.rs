//! One connection to a node, and greeting it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tuplespace_core::wire::{
    Beat, Directory, Hello, MAX_CONTROL_FRAME, MAX_RESPONSE_FRAME, PREAMBLE, Partitioning, Welcome,
    read_greeting,
};
use tuplespace_quic::{Connection, Frames, SendStream};

use crate::{BoxError, Error, Result};

/// How long a node that has just answered may hold up the search for another.
const GREETING_SILENCE: Duration = Duration::from_millis(600);

pub(super) const SILENT: &str = "it has fallen silent";

pub(super) struct Link {
    pub connection: Connection,
    pub requests: SendStream,
    pub responses: Frames,
    pub beats: Beats,
    /// The node's lease began no earlier than this.
    pub greeted_at: Instant,
    /// Whether the node is old enough to want even a probe's reply acknowledged.
    pub keeps_probes: bool,
}

/// The stream of beats, and when each that is yet to be echoed was sent.
pub(super) struct Beats {
    stream: SendStream,
    pub echoes: Frames,
    pub unechoed: VecDeque<Instant>,
}

impl Beats {
    async fn open(connection: &Connection) -> Result<Self, BoxError> {
        let (stream, echoes) = connection.open_bi().await?;
        stream.set_priority(1)?;
        Ok(Self {
            stream,
            echoes: Frames::new(echoes, MAX_CONTROL_FRAME),
            unechoed: VecDeque::new(),
        })
    }

    pub(super) async fn send(&mut self, beat: Beat) -> Result<(), BoxError> {
        let mut frame = Vec::new();
        self.unechoed.push_back(Instant::now());
        beat.write_frame(&mut frame);
        Ok(self.stream.write(frame).await?)
    }
}

pub(super) enum Greeting {
    Welcome(Box<Link>, Welcome, Directory),
    Refusal(Error, Directory),
    Partitioned(Partitioning, Directory),
}

pub(super) async fn greet(connection: Connection, hello: &Hello) -> Result<Greeting> {
    exchange_greetings(&connection, hello).await.map_err(|error| connection.explain(&error))
}

async fn exchange_greetings(connection: &Connection, hello: &Hello) -> Result<Greeting, BoxError> {
    let (mut requests, responses) = connection.open_bi().await?;
    let (greeted_at, mut opening) = (Instant::now(), PREAMBLE.to_vec());
    hello.write_frame(&mut opening);
    requests.write(opening).await?;
    let mut responses = Frames::new(responses, MAX_CONTROL_FRAME);
    let mut beats = Beats::open(connection).await?;
    let read =
        |frame: &[u8]| read_greeting(frame).map(|read| (read, Partitioning::in_greeting(frame)));
    let ((answer, directory), partitioning) = loop {
        tokio::select! {
            biased;
            greeting = responses.next() => break read(greeting?)?,
            // A node may die after it has acknowledged the hello, so it is given more to acknowledge.
            is_silent = connection.is_silent(GREETING_SILENCE) => {
                if is_silent { Err(SILENT)? } else { beats.send(Beat(Vec::new())).await? }
            }
        }
    };
    responses.max_len = MAX_RESPONSE_FRAME;
    let (keeps_probes, directory) = (directory.is_none(), directory.unwrap_or_default());
    let link = Link {
        connection: connection.clone(),
        requests,
        responses,
        beats,
        greeted_at,
        keeps_probes,
    };
    Ok(match (answer, partitioning) {
        (Ok(welcome), _) => Greeting::Welcome(Box::new(link), welcome, directory),
        (Err(_), Some(partitioning)) => Greeting::Partitioned(partitioning, directory),
        (Err(refusal), None) => Greeting::Refusal(refusal, directory),
    })
}
