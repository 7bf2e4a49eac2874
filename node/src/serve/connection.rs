//! Accepting and serving connections. Whatever goes wrong with one costs only that one.

use std::convert::Infallible;
use std::future;
use std::sync::Arc;
use std::time::Duration;

use quinn::rustls::pki_types::CertificateDer;
use quinn::{
    Connection, ConnectionError, Endpoint, Incoming, RecvStream, SendStream, TransportErrorCode,
};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;
use tuplespace::{BoxError, Error};
use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{
    Beat, Hello, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME, Request, Welcome, check_preamble, greeting,
};
use tuplespace_quic::{CloseCode, Frames};

use super::Host;
use super::batch::{Availability, Batcher, Submission};
use super::outbox::Outbox;
use crate::auth::{Grant, Identity};
use crate::cluster;
use crate::machine::Input;
use crate::threads::unblock;

const MAX_CONNECTIONS: usize = 10_000;

/// How long a client has to say hello, and to read a refusal.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// About the most that a client gets into one batch.
const TURN_BYTES: u64 = 1 << 20;

/// What a request counts for beyond its contents, which bounds how many there are.
const REQUEST_BYTES: u64 = 256;

/// Why the node closes a connection.
struct Closing(CloseCode, String);

impl<E: Into<BoxError>> From<E> for Closing {
    fn from(error: E) -> Self {
        Self(CloseCode::Protocol, error.into().to_string())
    }
}

struct Client {
    batcher: Arc<Batcher>,
    id: ClientId,
    identity: Identity,
    grant: Arc<Grant>,
    outbox: Arc<Outbox>,
}

pub(crate) async fn accept(endpoint: &Endpoint, host: Host) -> Infallible {
    while let Some(incoming) = endpoint.accept().await {
        // Any node may be needed for a majority, so only clients are turned away at the limit.
        let limit = MAX_CONNECTIONS + if host.backend.cluster().is_some() { 1000 } else { 0 };
        if endpoint.open_connections() < limit {
            let has_room = endpoint.open_connections() < MAX_CONNECTIONS;
            tokio::spawn(serve(host.clone(), incoming, has_room));
        } else {
            incoming.refuse();
        }
    }
    future::pending().await
}

async fn serve(host: Host, incoming: Incoming, has_room: bool) {
    let peer = incoming.remote_address();
    let connection = match incoming.await {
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
    let Err(Closing(code, reason)) = dispatch(host, &connection, has_room).await;
    match connection.close_reason() {
        Some(cause) => tracing::debug!(%peer, cause = ?cause.to_string(), "connection closed"),
        None if code == CloseCode::Reconnect => tracing::debug!(%peer, ?reason, "closing"),
        None => tracing::warn!(%peer, ?reason, "closing the connection"),
    }
    code.close(&connection, &reason);
}

async fn dispatch(
    host: Host,
    connection: &Connection,
    has_room: bool,
) -> Result<Infallible, Closing> {
    let identity =
        identify(connection).map_err(|error| Closing(CloseCode::Denied, error.to_string()))?;
    let late = |_| Closing(CloseCode::Reconnect, "no hello came".into());
    let opening = timeout(GREETING_TIMEOUT, read_preamble(connection));
    let (preamble, responses, requests) = opening.await.map_err(late)??;
    if preamble == cluster::PREAMBLE {
        return Ok(cluster::serve(
            host.backend.cluster(),
            identity,
            connection,
            (responses, requests),
        )
        .await?);
    }
    check_preamble(preamble)?;
    if !has_room {
        return Err(Closing(CloseCode::Reconnect, "the node has too many connections".into()));
    }
    let mut requests = Frames::new(requests, MAX_CONTROL_FRAME);
    let hello = Hello::decode(timeout(GREETING_TIMEOUT, requests.next()).await.map_err(late)??)?;
    requests.max_len = MAX_REQUEST_FRAME;
    tracing::debug!(peer = %connection.remote_address(), name = identity.name, space = ?hello.space, hello.resume, "hello");

    let mut changes = host.availability.subscribe();
    let availability = changes.borrow_and_update().clone();
    tokio::select! {
        ended = serve_client(connection, identity, hello, availability, (responses, requests)) => ended,
        // A request may have gone down with the batcher, and then no later one must get through.
        _ = changes.changed() => Err(moved()),
    }
}

fn moved() -> Closing {
    Closing(CloseCode::Reconnect, "the cluster's leader or members have changed".into())
}

async fn serve_client(
    connection: &Connection,
    identity: Identity,
    hello: Hello,
    Availability { batcher, directory }: Availability,
    (mut responses, requests): (SendStream, Frames),
) -> Result<Infallible, Closing> {
    let (grant, outbox) = (Arc::new(identity.grant()), Arc::new(Outbox::new(connection.clone())));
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
            Ok((id, welcome)) => {
                let client = Client { batcher, id, identity, grant, outbox };
                responses.write_all(&greeting(&Ok(welcome), &directory)).await?;
                return tokio::select! {
                    ended = client.read(requests) => ended,
                    ended = client.write(responses) => ended,
                    ended = client.echo_beats() => ended,
                };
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
    batcher.submit(Submission::Hello { input, outbox: Arc::downgrade(outbox), greeted });
    greeting.await.map_err(|_| moved())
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

impl Client {
    fn check_expiry(&self) -> Result<(), Closing> {
        if self.identity.has_expired() {
            return Err(Closing(CloseCode::Denied, "these credentials have expired".into()));
        }
        Ok(())
    }

    /// Submits what has arrived, and waits for that to be applied before it reads on.
    async fn read(&self, mut frames: Frames) -> Result<Infallible, Closing> {
        let mut requests = Vec::<Request>::new();
        loop {
            if requests.is_empty() {
                frames.fill().await?;
            }
            self.outbox.has_room().await;
            self.check_expiry()?;
            let mut weight = requests.iter().map(|request| request.weight() + REQUEST_BYTES).sum();
            while weight < TURN_BYTES
                && let Some(frame) = frames.buffered()?
            {
                let mut request = self.decode(frame).await?;
                self.grant.screen(&mut request);
                weight += request.weight() + REQUEST_BYTES;
                requests.push(request);
            }
            let (input, grant) = (Input::Requests(self.id, requests), Arc::clone(&self.grant));
            let (deferred, rest) = oneshot::channel();
            self.batcher.make_room(weight).await;
            self.batcher.submit(Submission::Requests { input, grant, deferred });
            requests = rest.await.map_err(|_| moved())?;
        }
    }

    /// Long frames and regexes are decoded on another thread, so that they hold up no beat.
    async fn decode(&self, frame: &[u8]) -> Result<Request, Closing> {
        if let Some(request) = Request::decode_if_quick(frame, self.id) {
            return Ok(request?);
        }
        // A few at a time, which leaves threads for the replica.
        static TURNS: Semaphore = Semaphore::const_new(4);
        let (frame, id, turn) = (frame.to_vec(), self.id, TURNS.acquire().await?);
        Ok(unblock(move || (Request::decode(&frame, id), turn).0).await?)
    }

    async fn write(&self, mut responses: SendStream) -> Result<Infallible, Closing> {
        loop {
            responses.write_chunk(self.outbox.next_batch().await.into()).await?;
        }
    }

    async fn echo_beats(&self) -> Result<Infallible, Closing> {
        let (mut echoes, beats) = self.outbox.connection.accept_bi().await?;
        echoes.set_priority(1)?;
        let mut beats = Frames::new(beats, MAX_CONTROL_FRAME);
        loop {
            let input = Input::Beat(self.id, Beat::decode(beats.next().await?)?);
            self.check_expiry()?;
            let (renewed, renewal) = oneshot::channel();
            self.batcher.submit(Submission::Beat { input, renewed });
            renewal.await.map_err(|_| moved())?;
            echoes.write_all(&[0; 4]).await?;
        }
    }
}
