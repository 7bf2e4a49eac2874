//! Accepting and serving connections. Whatever goes wrong with one costs only that one.

use std::convert::Infallible;
use std::future;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::rustls::pki_types::CertificateDer;
use quinn::{
    Connecting, Connection, ConnectionError, Endpoint, RecvStream, SendStream, ServerConfig,
    TransportErrorCode,
};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tuplespace::{BoxError, Error};
use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{
    Features, Hello, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME, Welcome, check_preamble, greeting,
};
use tuplespace_quic::{CloseCode, Frames, WINDOW, narrowed};

use super::Host;
use super::batch::{Availability, Batcher};
use super::client::Client;
use super::closing::Closing;
use super::intake::Intake;
use super::outbox::Outbox;
use super::place::Place;
use crate::auth::Identity;
use crate::cluster;
use crate::machine::{Input, Submission};

/// How long a client has to say hello, and to read a refusal.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) async fn accept(
    endpoint: &Endpoint,
    config: ServerConfig,
    host: Arc<Host>,
) -> Infallible {
    while let Some(incoming) = endpoint.accept().await {
        let Some(place) = Place::beside(endpoint.open_connections(), &host) else {
            incoming.refuse();
            continue;
        };
        let peer = incoming.remote_address();
        let connecting = match u32::try_from(place.window) {
            Ok(window @ ..WINDOW) => incoming.accept_with(Arc::new(narrowed(&config, window))),
            _ => incoming.accept(),
        };
        tokio::spawn(serve(Arc::clone(&host), peer, connecting, place));
    }
    future::pending().await
}

async fn serve(
    host: Arc<Host>,
    peer: SocketAddr,
    connecting: Result<Connecting, ConnectionError>,
    place: Place,
) {
    let connection = match async { connecting?.await }.await {
        Ok(connection) => connection,
        // A client tries every node at once, and drops those that are slower.
        Err(ConnectionError::ConnectionClosed(close))
            if close.error_code == TransportErrorCode::APPLICATION_ERROR =>
        {
            return;
        }
        Err(ConnectionError::TimedOut | ConnectionError::LocallyClosed) => return,
        Err(error) => return tracing::info!(%peer, error = ?error.to_string(), "handshake failed"),
    };
    let Err(Closing(code, reason)) = dispatch(&host, &connection, &place).await;
    match connection.close_reason() {
        Some(cause) => tracing::debug!(%peer, cause = ?cause.to_string(), "connection closed"),
        None if matches!(code, CloseCode::Reconnect | CloseCode::SessionEnded) => {
            tracing::debug!(%peer, ?reason, "closing")
        }
        None => tracing::warn!(%peer, ?reason, "closing the connection"),
    }
    code.close(&connection, &reason);
}

async fn dispatch(
    host: &Host,
    connection: &Connection,
    place: &Place,
) -> Result<Infallible, Closing> {
    let identity =
        identify(connection).map_err(|error| Closing(CloseCode::Denied, error.to_string()))?;
    let late = |_| Closing(CloseCode::Reconnect, "no hello came".into());
    let opening = timeout(GREETING_TIMEOUT, read_preamble(connection));
    let (preamble, responses, requests) = opening.await.map_err(late)??;
    if preamble == cluster::PREAMBLE {
        let mut changes = host.availability.subscribe();
        return tokio::select! {
            ended = cluster::serve(host.cluster.clone(), identity, connection, (responses, requests)) => Ok(ended?),
            // The member will dial again, and get a wider window.
            _ = changes.wait_for(|now| now.batcher.is_none()), if !place.suits_a_follower() => Err(Closing::moved()),
        };
    }
    check_preamble(preamble)?;
    let mut requests = Frames::new(requests, MAX_CONTROL_FRAME);
    let hello = Hello::decode(timeout(GREETING_TIMEOUT, requests.next()).await.map_err(late)??)?;
    requests.max_len = MAX_REQUEST_FRAME;
    tracing::debug!(peer = %connection.remote_address(), name = identity.name, space = ?hello.space, hello.resume, "hello");

    let mut changes = host.availability.subscribe();
    let availability = changes.borrow_and_update().clone();
    if let Some(refusal) = place.refusal(hello.resume, availability.batcher.is_some()) {
        return Err(Closing(CloseCode::Reconnect, refusal.into()));
    }
    let outbox =
        Outbox::new(connection.clone(), hello.features, place.window, &host.machine.memory);
    let arrival = Arrival { identity, hello, outbox: Arc::new(outbox), window: place.window };
    tokio::select! {
        ended = greet(host, arrival, availability, (responses, requests)) => ended,
        // A request may have gone down with the batcher, and then no later one must get through.
        _ = changes.changed() => Err(Closing::moved()),
    }
}

/// A client that has said hello.
struct Arrival {
    identity: Identity,
    hello: Hello,
    outbox: Arc<Outbox>,
    window: u64,
}

/// Serves the client if its hello is accepted.
async fn greet(
    host: &Host,
    Arrival { identity, hello, outbox, window }: Arrival,
    Availability { batcher, directory }: Availability,
    (mut responses, requests): (SendStream, Frames),
) -> Result<Infallible, Closing> {
    let (grant, connection) = (identity.grant(), outbox.connection.clone());
    let origin = connection.remote_address().ip().to_canonical().to_string();
    let unavailable = |reason: &str| Error::Unavailable(reason.into());
    let refusal = match (Input::hello(&hello, &grant, &origin), batcher) {
        _ if hello.cluster.is_some_and(|wanted| Some(wanted) != directory.cluster) => {
            unavailable("it is not in this client's cluster")
        }
        (Err(refusal), _) => refusal,
        (_, None) if directory.cluster.is_none() => unavailable("it has yet to join a cluster"),
        (_, None) => unavailable("it does not lead a majority of its cluster"),
        (Ok(input), Some(batcher)) => match submit_hello(&batcher, input, &outbox).await? {
            Ok((id, mut welcome)) => {
                if hello.features == Features::NONE {
                    welcome.features = Features::NONE;
                }
                responses.write_all(&greeting(&Ok(welcome), &directory)).await?;
                let requests = Intake::new(requests, id, &host.machine, window);
                let client = Client { host, batcher, id, identity, grant, outbox };
                return client.serve(requests, responses).await;
            }
            Err(refusal) => refusal,
        },
    };
    responses.write_all(&greeting(&Err(refusal.clone()), &directory)).await?;
    let is_final = !matches!(refusal, Error::Unavailable(_));
    if is_final {
        tracing::info!(name = identity.name, %refusal, "hello refused");
    }
    // Closing at once would discard the refusal on its way.
    _ = timeout(GREETING_TIMEOUT, connection.closed()).await;
    Err(Closing(
        if is_final { CloseCode::Denied } else { CloseCode::Reconnect },
        refusal.to_string(),
    ))
}

async fn submit_hello(
    batcher: &Batcher,
    input: Input,
    outbox: &Arc<Outbox>,
) -> Result<tuplespace::Result<(ClientId, Welcome)>, Closing> {
    let (greeted, greeting) = oneshot::channel();
    let peer = Arc::downgrade(outbox);
    batcher.submit(Submission::Hello { input, peer, greeted });
    greeting.await.map_err(|_| Closing::moved())
}

fn identify(connection: &Connection) -> Result<Identity, BoxError> {
    let chain =
        connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
    Identity::of_certificate(
        chain.as_ref().and_then(|chain| chain.first()).ok_or("there is no certificate")?,
    )
}

async fn read_preamble(
    connection: &Connection,
) -> Result<([u8; 8], SendStream, RecvStream), Closing> {
    let (responses, mut requests) = connection.accept_bi().await?;
    let mut preamble = [0; 8];
    requests.read_exact(&mut preamble).await?;
    Ok((preamble, responses, requests))
}
