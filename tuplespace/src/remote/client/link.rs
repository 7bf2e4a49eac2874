//! One connection to a node: reaching it, greeting it, and saying why that failed.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use quinn::{ClientConfig, Connection, ConnectionError, Endpoint, SendStream, TransportErrorCode};
use tokio::task::JoinSet;

use crate::remote::frames::Frames;
use crate::remote::transport::{Farewell, NODE_NAME};
use crate::remote::wire::{
    Hello, MAX_CONTROL_FRAME, MAX_RESPONSE_FRAME, Malformed, PREAMBLE, Welcome,
};
use crate::tuple::Printable;
use crate::{BoxError, Error, Result};

pub(super) struct Link {
    pub connection: Connection,
    pub requests: SendStream,
    pub responses: Frames,
    /// The node's lease began no earlier than this.
    pub greeted_at: Instant,
}

/// Tries every address of every node at once, and greets the first that answers.
pub(super) async fn dial(
    nodes: &[String],
    config: &ClientConfig,
    hello: &Hello,
) -> Result<(Link, Welcome)> {
    let mut resolving = JoinSet::new();
    for node in nodes {
        let node = node.clone();
        resolving.spawn(async move {
            let addresses = tokio::net::lookup_host(node.clone()).await.map(Vec::from_iter);
            addresses
                .map_err(|error| Error::Unavailable(format!("cannot look up {node:?}: {error}")))
        });
    }
    let (mut connecting, mut failure) =
        (JoinSet::new(), Error::Unavailable("no node has an address".into()));
    loop {
        tokio::select! {
            Some(Ok(resolved)) = resolving.join_next() => match resolved {
                Ok(addresses) => addresses.into_iter().for_each(|address| _ = connecting.spawn(connect(address, config.clone()))),
                Err(error) => failure = error,
            },
            Some(Ok(connected)) = connecting.join_next() => match connected {
                Ok(connection) => match greet(&connection, hello).await.unwrap_or_else(|error| Err(explain(&connection, &error))) {
                    Err(error @ Error::Unavailable(_)) => failure = error,
                    verdict => return verdict,
                },
                Err(error @ Error::Unavailable(_)) => failure = error,
                Err(refused) => return Err(refused),
            },
            else => return Err(failure),
        }
    }
}

async fn connect(address: SocketAddr, config: ClientConfig) -> Result<Connection> {
    let local = match address {
        _ if address.ip().is_loopback() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let start = || -> Result<_, BoxError> {
        Ok(Endpoint::client((local, 0).into())?.connect_with(config, address, NODE_NAME)?)
    };
    let connecting =
        start().map_err(|error| Error::Unavailable(format!("cannot reach {address}: {error}")))?;
    connecting.await.map_err(|error| closed(address, &error))
}

async fn greet(
    connection: &Connection,
    hello: &Hello,
) -> Result<Result<(Link, Welcome)>, BoxError> {
    let (mut requests, responses) = connection.open_bi().await?;
    let (greeted_at, mut opening) = (Instant::now(), PREAMBLE.to_vec());
    hello.write_frame(&mut opening);
    requests.write_all(&opening).await?;
    let mut responses = Frames::new(responses, MAX_CONTROL_FRAME);
    let welcome = Welcome::decode(responses.next().await?)?;
    responses.max_len = MAX_RESPONSE_FRAME;
    Ok(welcome.map(|welcome| {
        (Link { connection: connection.clone(), requests, responses, greeted_at }, welcome)
    }))
}

/// Why a connection failed. Only [`Error::Unavailable`] is worth another try.
pub(super) fn explain(connection: &Connection, error: &BoxError) -> Error {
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
