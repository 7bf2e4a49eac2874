//! Accepting connections, over QUIC and on the local socket.

use std::convert::Infallible;
use std::future;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::{Connecting, ConnectionError, Endpoint, TransportErrorCode};
use tokio::time::{sleep, timeout};
use tuplespace_quic::local::{Arrival, Listener};
use tuplespace_quic::{CloseCode, Connection, WINDOW, narrowed};

use super::Host;
use super::connection::{GREETING_TIMEOUT, serve};
use super::lobby::{Lobby, Seat};
use super::place::Place;

/// After the system has refused to accept a socket.
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn accept(endpoint: &Endpoint, host: Arc<Host>) -> Infallible {
    let lobby = Lobby::new(Place::for_handshakes(&host));
    while let Some(incoming) = endpoint.accept().await {
        if lobby.is_busy() && !incoming.remote_address_validated() {
            _ = incoming.retry();
            continue;
        }
        let peer = incoming.remote_address();
        let is_member = host.cluster.as_ref().is_some_and(|cluster| cluster.is_member_at(peer));
        let place = Place::new(is_member, &host);
        let Some((place, seat)) =
            place.and_then(|place| Some((place, lobby.enter(peer.ip(), is_member)?)))
        else {
            incoming.refuse();
            continue;
        };
        let keys = host.keyring.fresh_keys().await;
        let config = match u32::try_from(place.window) {
            Ok(window @ ..WINDOW) => narrowed(&keys.server, window),
            _ => keys.server.clone(),
        };
        let connecting = incoming.accept_with(Arc::new(config));
        let host = Arc::clone(&host);
        tokio::spawn(async move {
            if let Some(connection) = shake_hands(&host, peer, connecting, seat).await {
                serve(&host, &keys, &connection, &place).await;
            }
        });
    }
    future::pending().await
}

async fn shake_hands(
    host: &Host,
    peer: SocketAddr,
    connecting: Result<Connecting, ConnectionError>,
    mut seat: Seat,
) -> Option<Connection> {
    let shaken = tokio::select! {
        biased;
        shaken = timeout(GREETING_TIMEOUT, async { connecting?.await }) => shaken.ok()?,
        () = seat.lost() => return None,
    };
    match &shaken {
        // A client tries every node at once, and drops those that are slower.
        Err(ConnectionError::ConnectionClosed(close))
            if close.error_code == TransportErrorCode::APPLICATION_ERROR => {}
        Ok(_) | Err(ConnectionError::TimedOut | ConnectionError::LocallyClosed) => {}
        Err(_) if !host.complaints.allows() => {}
        Err(error) => tracing::info!(%peer, error = ?error.to_string(), "handshake failed"),
    }
    shaken.ok().map(Connection::Quic)
}

pub(crate) async fn accept_local(listener: Option<Listener>, host: Arc<Host>) -> Infallible {
    let Some(listener) = listener else { return future::pending().await };
    loop {
        match listener.accept().await {
            Ok(arrival) => _ = tokio::spawn(serve_local(arrival, Arc::clone(&host))),
            Err(error) => {
                if host.complaints.allows() {
                    tracing::warn!(%error, "cannot accept on the local socket");
                }
                sleep(PAUSE).await;
            }
        }
    }
}

async fn serve_local(arrival: Arrival, host: Arc<Host>) {
    let connection = match timeout(GREETING_TIMEOUT, arrival.sort()).await {
        Ok(Ok(Some(connection))) => Connection::Local(connection),
        Ok(Err(error)) if host.complaints.allows() => {
            return tracing::info!(%error, "handshake failed on the local socket");
        }
        _ => return,
    };
    let Some(place) = Place::new(false, &host) else {
        return connection.close(CloseCode::Reconnect, "the node has too many connections");
    };
    let _ends = ClosesOnDrop(&connection);
    serve(&host, &host.keyring.keys(), &connection, &place).await;
}

/// Says why to the clients of a node that stops, as its endpoint does to the others.
struct ClosesOnDrop<'a>(&'a Connection);

impl Drop for ClosesOnDrop<'_> {
    fn drop(&mut self) {
        self.0.close(CloseCode::Reconnect, "the node is stopping");
    }
}
