//! One connection to a node: reaching it, greeting it, and saying why that failed.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use quinn::{ClientConfig, Connection, ConnectionError, SendStream, TransportErrorCode};
use tokio::task::JoinSet;

use crate::remote::frames::Frames;
use crate::remote::transport::{Farewell, NODE_NAME, endpoint};
use crate::remote::wire::{
    Beat, Directory, Hello, MAX_CONTROL_FRAME, MAX_RESPONSE_FRAME, Malformed, PREAMBLE, Welcome,
    read_greeting,
};
use crate::tuple::Printable;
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
        Ok(self.stream.write_all(&frame).await?)
    }
}

pub(super) enum Greeting {
    Welcome(Box<Link>, Welcome, Directory),
    Refusal(Error, Directory),
}

/// Connects to whichever of a node's addresses answers first.
pub async fn reach(node: &str, config: ClientConfig) -> Result<Connection> {
    let addresses = (tokio::net::lookup_host(node).await)
        .map_err(|error| Error::Unavailable(format!("cannot look up {node:?}: {error}")))?;
    let mut connecting = JoinSet::from_iter(addresses.map(|it| connect(it, config.clone())));
    let mut failure = Error::Unavailable(format!("{node:?} has no address"));
    while let Some(Ok(connected)) = connecting.join_next().await {
        match connected {
            Err(error @ Error::Unavailable(_)) => failure = error,
            verdict => return verdict,
        }
    }
    Err(failure)
}

async fn connect(address: SocketAddr, config: ClientConfig) -> Result<Connection> {
    let local = match address {
        _ if address.ip().is_loopback() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let start = || -> Result<_, BoxError> {
        Ok(endpoint(UdpSocket::bind((local, 0))?, None)?
            .connect_with(config, address, NODE_NAME)?)
    };
    let connecting =
        start().map_err(|error| Error::Unavailable(format!("cannot reach {address}: {error}")))?;
    connecting.await.map_err(|error| closed(address, &error))
}

pub(super) async fn greet(connection: Connection, hello: &Hello) -> Result<Greeting> {
    exchange_greetings(&connection, hello).await.map_err(|error| explain(&connection, &error))
}

async fn exchange_greetings(connection: &Connection, hello: &Hello) -> Result<Greeting, BoxError> {
    let (mut requests, responses) = connection.open_bi().await?;
    let (greeted_at, mut opening) = (Instant::now(), PREAMBLE.to_vec());
    hello.write_frame(&mut opening);
    requests.write_all(&opening).await?;
    let mut responses = Frames::new(responses, MAX_CONTROL_FRAME);
    let mut beats = Beats::open(connection).await?;
    let (answer, directory) = loop {
        tokio::select! {
            biased;
            greeting = responses.next() => break read_greeting(greeting?)?,
            // A node may die after it has acknowledged the hello, so it is given more to acknowledge.
            is_silent = is_silent(connection, GREETING_SILENCE) => {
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
    Ok(match answer {
        Ok(welcome) => Greeting::Welcome(Box::new(link), welcome, directory),
        Err(refusal) => Greeting::Refusal(refusal, directory),
    })
}

/// Whether what has just been sent is not even acknowledged within `limit`. A node that is only busy
/// does that much, so a silent one is dead or cut off.
pub(super) async fn is_silent(connection: &Connection, limit: Duration) -> bool {
    let received = || connection.stats().udp_rx.datagrams;
    let before = received();
    tokio::time::sleep(limit.max(4 * connection.rtt())).await;
    // This thread may itself have been held up, with datagrams waiting for it.
    tokio::time::sleep(limit / 10).await;
    received() == before
}

/// Why a connection failed. Only [`Error::Unavailable`] is worth another try.
pub fn explain(connection: &Connection, error: &BoxError) -> Error {
    let address = connection.remote_address();
    match connection.close_reason() {
        Some(reason) => closed(address, &reason),
        // The node would only send the same again.
        None if error.is::<Malformed>() => {
            Error::Denied(format!("{address} breaks the protocol: {error}"))
        }
        None => Error::Unavailable(format!("{address}: {error}")),
    }
}

fn closed(address: SocketAddr, error: &ConnectionError) -> Error {
    // The numbers of TLS's alerts.
    let is = |code: TransportErrorCode, alerts: &[u8]| {
        alerts.iter().any(|alert| code == TransportErrorCode::crypto(*alert))
    };
    let (expired, foreign, unfit) = (&[45], &[48, 51], &[42, 43, 46, 116]);
    let denied = |reason: &str| Error::Denied(format!("{address}: {reason}"));
    match error {
        ConnectionError::ApplicationClosed(close) => {
            let reason = Printable(&String::from_utf8_lossy(&close.reason)).to_string();
            match close.error_code {
                code if code == Farewell::SessionEnded.code() => Error::LeaseLost,
                code if code == Farewell::Denied.code() || code == Farewell::Protocol.code() => {
                    denied(&reason)
                }
                _ => Error::Unavailable(format!("{address}: {reason}")),
            }
        }
        ConnectionError::ConnectionClosed(close) if is(close.error_code, expired) => {
            denied("these credentials have expired, or are not valid yet")
        }
        ConnectionError::ConnectionClosed(close) if is(close.error_code, foreign) => {
            denied("these credentials are from another authority than the node's")
        }
        ConnectionError::ConnectionClosed(close) if is(close.error_code, unfit) => {
            denied("the node refuses these credentials")
        }
        ConnectionError::TransportError(own) if is(own.code, expired) => {
            denied("the node's credentials have expired, or are not valid yet")
        }
        ConnectionError::TransportError(own) if is(own.code, foreign) => {
            denied("these credentials are from another authority than the node's")
        }
        ConnectionError::TransportError(own) if is(own.code, unfit) => {
            denied("its certificate is not that of a node")
        }
        other => Error::Unavailable(format!("{address}: {}", Printable(&other.to_string()))),
    }
}
