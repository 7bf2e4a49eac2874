//! Reaching a node, and saying why a connection failed.

use std::fmt::Display;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;

use quinn::{ClientConfig, ConnectionError, Runtime, TokioRuntime, TransportErrorCode};
use tokio::task::JoinSet;
use tuplespace_core::{BoxError, Error, Printable, Result};

use crate::names::known_and_fresh;
use crate::runtime::OnPump;
use crate::transport::{CloseCode, NODE_NAME, endpoint_on};
use crate::{Connection, Pump, local, socket_path};

/// Connects to a node, on `pump` if there is one. Only a local socket needs no `config`.
///
/// # Errors
/// [`Error::Unavailable`] if it does not answer, and [`Error::Denied`] if the credentials do not fit.
pub async fn reach(
    node: &str,
    config: Option<ClientConfig>,
    pump: Option<Arc<Pump>>,
) -> Result<Connection> {
    if let Some(path) = socket_path(node) {
        return local::Connection::to(path, pump).await.map(Connection::Local);
    }
    let config = config.ok_or_else(|| Error::Denied(format!("{node} needs credentials")))?;
    let runtime: Arc<dyn Runtime> = match pump {
        Some(pump) => Arc::new(OnPump(pump)),
        None => Arc::new(TokioRuntime),
    };
    reach_any_address(node, |to| connect(to, config.clone(), Arc::clone(&runtime))).await
}

/// Takes whichever of a node's addresses answers first. It tries the last known ones at once, and others
/// when a new lookup brings them.
async fn reach_any_address<F>(node: &str, connect: impl Fn(SocketAddr) -> F) -> Result<Connection>
where
    F: Future<Output = Result<Connection>> + Send + 'static,
{
    let (known, fresh) = known_and_fresh(node);
    let mut connecting = JoinSet::from_iter(known.iter().map(|to| connect(*to)));
    let (mut fresh, mut is_looking) = (pin!(fresh), true);
    let mut failure = Error::Unavailable(format!("{node:?} has no address"));
    loop {
        tokio::select! {
            found = &mut fresh, if is_looking => {
                is_looking = false;
                for to in found?.into_iter().filter(|to| !known.contains(to)) {
                    connecting.spawn(connect(to));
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

async fn connect(
    address: SocketAddr,
    config: ClientConfig,
    runtime: Arc<dyn Runtime>,
) -> Result<Connection> {
    let local = match address {
        _ if address.ip().is_loopback() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let start = || -> Result<_, BoxError> {
        Ok(endpoint_on(runtime, UdpSocket::bind((local, 0))?, None)?
            .connect_with(config, address, NODE_NAME)?)
    };
    let connecting =
        start().map_err(|error| Error::Unavailable(format!("cannot reach {address}: {error}")))?;
    connecting.await.map(Connection::Quic).map_err(|error| closed(address, &error))
}

/// Why a connection to `address` was closed, or could not be made.
pub fn closed(address: impl Display, error: &ConnectionError) -> Error {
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
