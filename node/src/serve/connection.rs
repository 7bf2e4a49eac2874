//! Serving one connection. Whatever goes wrong with it costs only that one.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tuplespace::{BoxError, Error};
use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{
    Features, Hello, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME, Welcome, check_preamble, greeting,
};
use tuplespace_quic::{CloseCode, Connection, Frames, SendStream};

use super::Host;
use super::batch::{Availability, Batcher};
use super::client::Client;
use super::closing::Closing;
use super::intake::Intake;
use super::outbox::Outbox;
use super::place::Place;
use super::routing::{self, Routing};
use crate::auth::{Certificate, Identity, Keys};
use crate::cluster::{self, Service};
use crate::machine::{Input, Route, Submission};

/// How long a client has for its handshake, to say hello, and to read a refusal.
pub(super) const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn serve(host: &Arc<Host>, keys: &Keys, connection: &Connection, place: &Place) {
    let peer = connection;
    let Err(Closing(code, reason)) = while_accepted(host, keys, connection, place).await;
    match connection.close_reason() {
        Some(cause) => tracing::debug!(%peer, cause = ?cause.to_string(), "connection closed"),
        None if matches!(code, CloseCode::Reconnect | CloseCode::SessionEnded)
            || !host.complaints.allows() =>
        {
            tracing::debug!(%peer, ?reason, "closing")
        }
        None => tracing::warn!(%peer, ?reason, "closing the connection"),
    }
    connection.close(code, &reason);
}

/// Serves the peer for as long as its credentials are good.
async fn while_accepted(
    host: &Arc<Host>,
    keys: &Keys,
    connection: &Connection,
    place: &Place,
) -> Result<Infallible, Closing> {
    let denied = |error: BoxError| Closing(CloseCode::Denied, error.to_string());
    let peer = match connection {
        Connection::Quic(connection) => Certificate::of_peer(connection).map_err(denied)?,
        Connection::Local(_) => Certificate::of_own_user(),
    };
    // Polled only when it is woken, and not for each request.
    let mut void = FuturesUnordered::from_iter([host.keyring.until_void(keys, &peer)]);
    tokio::select! {
        biased;
        Some((code, reason)) = void.next() => Err(Closing(code, reason)),
        ended = dispatch(host, &peer, connection, place) => ended,
    }
}

async fn dispatch(
    host: &Arc<Host>,
    peer: &Certificate,
    connection: &Connection,
    place: &Place,
) -> Result<Infallible, Closing> {
    let identity = peer.identity.clone();
    let late = |_| Closing(CloseCode::Reconnect, "no hello came".into());
    let opening = timeout(GREETING_TIMEOUT, read_preamble(connection));
    let (preamble, responses, mut requests) = opening.await.map_err(late)??;
    if preamble == cluster::PREAMBLE {
        let mut changes = host.availability.subscribe();
        let service = Service {
            cluster: host.cluster.clone(),
            machine: Arc::clone(&host.machine),
            keyring: Arc::clone(&host.keyring),
            responder: Arc::new(Arc::clone(host)),
            peer: peer.clone(),
        };
        return tokio::select! {
            ended = service.serve(connection, (responses, requests)) => Ok(ended?),
            // The member will dial again, and get a wider window.
            _ = changes.wait_for(|now| now.batcher.is_none()), if !place.suits_a_follower() => Err(Closing::moved()),
        };
    }
    check_preamble(preamble)?;
    let hello = Hello::decode(timeout(GREETING_TIMEOUT, requests.next()).await.map_err(late)??)?;
    requests.max_len = MAX_REQUEST_FRAME;
    tracing::debug!(peer = %connection, name = identity.name, space = ?hello.space, hello.resume, "hello");

    let mut changes = host.availability.subscribe();
    let availability = changes.borrow_and_update().clone();
    if let Some(refusal) = place.refusal(hello.resume, availability.batcher.is_some()) {
        return Err(Closing(CloseCode::Reconnect, refusal.into()));
    }
    let (memory, on_disk) = (&host.machine.memory, host.cluster.is_some());
    let expected_by = availability.batcher.clone().filter(|_| on_disk);
    let outbox = Outbox::new(connection.clone(), hello.features, place.window, memory, expected_by);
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
    host: &Arc<Host>,
    Arrival { identity, hello, outbox, window }: Arrival,
    Availability { batcher, directory }: Availability,
    (mut responses, requests): (SendStream, Frames),
) -> Result<Infallible, Closing> {
    let (grant, connection) = (identity.grant(), outbox.connection.clone());
    let (origin, space) = (connection.host(), hello.space[..].into());
    let unavailable = |reason: &str| Error::Unavailable(reason.into());
    if batcher.is_some() {
        routing::until_settled(&host.machine, &space).await;
    }
    let Routing { route, mut directory } = Routing::of(&host.machine, &space, directory);
    let refusal = match (Input::hello(&hello, &grant, &origin), route, batcher) {
        _ if hello.cluster.is_some_and(|wanted| Some(wanted) != directory.cluster) => {
            unavailable("it is not in this client's cluster")
        }
        (Err(refusal), ..) => refusal,
        (_, Route::Partitioned(partitioning), _) => {
            responses.write(partitioning.greeting(&space, &directory)).await?;
            _ = timeout(GREETING_TIMEOUT, connection.closed()).await;
            return Err(Closing(CloseCode::Reconnect, "the space is partitioned".into()));
        }
        (_, Route::Elsewhere(refusal @ Error::Unavailable(_), nodes), _) => {
            directory.nodes = nodes;
            refusal
        }
        (.., None) if directory.cluster.is_none() => unavailable("it has yet to join a cluster"),
        (.., None) => unavailable("it does not lead a majority of its cluster"),
        (_, Route::Elsewhere(refusal, _), _) => refusal,
        (Ok(input), _, Some(batcher)) => match submit_hello(&batcher, input, &outbox).await? {
            Ok((id, mut welcome)) => {
                if hello.features == Features::NONE {
                    welcome.features = Features::NONE;
                }
                responses.write(greeting(&Ok(welcome), &directory)).await?;
                let requests = Intake::new(requests, id, &host.machine, window);
                let client = Client { host, batcher, id, space, grant, outbox };
                return client.serve(requests, responses).await;
            }
            Err(refusal) => refusal,
        },
    };
    responses.write(greeting(&Err(refusal.clone()), &directory)).await?;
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

async fn read_preamble(connection: &Connection) -> Result<([u8; 8], SendStream, Frames), Closing> {
    let (responses, requests) = connection.accept_bi().await?;
    let mut requests = Frames::new(requests, MAX_CONTROL_FRAME);
    Ok((requests.preamble().await?, responses, requests))
}
