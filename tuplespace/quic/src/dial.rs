//! Reaching a node, and saying why a connection failed.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::pin::pin;

use quinn::{ClientConfig, Connection, ConnectionError, TransportErrorCode};
use tokio::task::JoinSet;
use tuplespace_core::wire::Malformed;
use tuplespace_core::{BoxError, Error, Printable, Result};

use crate::names::known_and_fresh;
use crate::transport::{CloseCode, NODE_NAME, endpoint};

/// Connects to whichever of a node's addresses answers first. It tries the last known ones at once,
/// and others when a new lookup brings them.
///
/// # Errors
/// [`Error::Unavailable`] if none does, and [`Error::Denied`] if the credentials do not fit.
pub async fn reach(node: &str, config: ClientConfig) -> Result<Connection> {
    let (known, fresh) = known_and_fresh(node);
    let mut connecting = JoinSet::from_iter(known.iter().map(|to| connect(*to, config.clone())));
    let (mut fresh, mut is_looking) = (pin!(fresh), true);
    let mut failure = Error::Unavailable(format!("{node:?} has no address"));
    loop {
        tokio::select! {
            found = &mut fresh, if is_looking => {
                is_looking = false;
                for to in found?.into_iter().filter(|to| !known.contains(to)) {
                    connecting.spawn(connect(to, config.clone()));
                }
            }
            Some(Ok(connected)) = connecting.join_next() => match connected {
                Err(error @ Error::Unavailable(_)) => failure = error,
                verdict => return verdict,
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
        Ok(endpoint(UdpSocket::bind((local, 0))?, None)?
            .connect_with(config, address, NODE_NAME)?)
    };
    let connecting =
        start().map_err(|error| Error::Unavailable(format!("cannot reach {address}: {error}")))?;
    connecting.await.map_err(|error| closed(address, &error))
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

/// Why a connection to `address` was closed, or could not be made.
pub fn closed(address: SocketAddr, error: &ConnectionError) -> Error {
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
                code if code == CloseCode::SessionEnded.code() => Error::LeaseLost,
                code if code == CloseCode::Denied.code() || code == CloseCode::Protocol.code() => {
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
