//! Serving one connection. Whatever goes wrong here costs only that connection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use quinn::rustls::pki_types::CertificateDer;
use quinn::{Connection, Incoming, SendStream};
use tokio::time::timeout;
use tuplespace::BoxError;
use tuplespace::internal::{
    Beat, ClientId, Farewell, Frames, Grant, Hello, Input, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME,
    Request, check_preamble, greeting,
};

use crate::Identity;
use crate::hub::Hub;
use crate::outbox::Outbox;

/// How long a client has to say hello, and to read a refusal.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

/// The most requests that are applied before other connections get a turn.
const REQUESTS_PER_TURN: usize = 256;

/// Why the node closes a connection.
struct Closing(Farewell, String);

impl<E: Into<BoxError>> From<E> for Closing {
    fn from(error: E) -> Self {
        Self(Farewell::Protocol, error.into().to_string())
    }
}

struct Client<'a> {
    hub: &'a Hub,
    id: ClientId,
    identity: Identity,
    grant: Arc<Grant>,
    outbox: Arc<Outbox>,
}

pub(crate) async fn serve(hub: Arc<Hub>, incoming: Incoming) {
    let peer = incoming.remote_address();
    let connection = match incoming.await {
        Ok(connection) => connection,
        Err(error) => return tracing::info!(%peer, error = ?error.to_string(), "handshake failed"),
    };
    let Err(Closing(farewell, reason)) = converse(&hub, &connection).await;
    match connection.close_reason() {
        Some(cause) => tracing::debug!(%peer, cause = ?cause.to_string(), "connection closed"),
        None => tracing::warn!(%peer, ?reason, "closing the connection"),
    }
    farewell.close(&connection, &reason);
}

async fn converse(hub: &Hub, connection: &Connection) -> Result<Infallible, Closing> {
    let identity =
        identify(connection).map_err(|error| Closing(Farewell::Denied, error.to_string()))?;
    let opening = timeout(GREETING_TIMEOUT, read_hello(connection)).await;
    let (hello, mut responses, requests) =
        opening.map_err(|_| Closing(Farewell::Reconnect, "no hello came".into()))??;
    tracing::debug!(peer = %connection.remote_address(), name = identity.name, space = ?hello.space, hello.resume, "hello");

    let (grant, outbox) = (Arc::new(identity.grant()), Arc::new(Outbox::new(connection.clone())));
    let origin = connection.remote_address().ip().to_canonical().to_string();
    let answer =
        hub.submit(Input::Hello { hello, grant: Arc::clone(&grant), origin }, Some(&outbox));
    match answer.ok_or("a hello went unanswered")? {
        Ok((id, welcome)) => {
            let client = Client { hub, id, identity, grant, outbox };
            responses.write_all(&greeting(&Ok(welcome))).await?;
            tokio::select! {
                ended = client.read(requests) => ended,
                ended = client.write(responses) => ended,
                ended = client.echo_beats() => ended,
            }
        }
        Err(refusal) => {
            responses.write_all(&greeting(&Err(refusal.clone()))).await?;
            tracing::info!(name = identity.name, %refusal, "hello refused");
            // Closing at once would discard the refusal on its way.
            _ = timeout(GREETING_TIMEOUT, connection.closed()).await;
            Err(Closing(Farewell::Denied, refusal.to_string()))
        }
    }
}

fn identify(connection: &Connection) -> Result<Identity, BoxError> {
    let chain =
        connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
    Identity::of_certificate(
        chain.as_ref().and_then(|chain| chain.first()).ok_or("there is no certificate")?,
    )
}

async fn read_hello(connection: &Connection) -> Result<(Hello, SendStream, Frames), Closing> {
    let (responses, mut requests) = connection.accept_bi().await?;
    let mut preamble = [0; 8];
    requests.read_exact(&mut preamble).await?;
    check_preamble(preamble)?;
    let mut requests = Frames::new(requests, MAX_CONTROL_FRAME);
    let hello = Hello::decode(requests.next().await?)?;
    requests.max_len = MAX_REQUEST_FRAME;
    Ok((hello, responses, requests))
}

impl Client<'_> {
    fn submit(&self, input: Input) -> Result<(), Closing> {
        if self.identity.has_expired() {
            return Err(Closing(Farewell::Denied, "these credentials have expired".into()));
        }
        self.hub.submit(input, None);
        Ok(())
    }

    async fn read(&self, mut frames: Frames) -> Result<Infallible, Closing> {
        loop {
            frames.fill().await?;
            for _ in 0..REQUESTS_PER_TURN {
                let Some(frame) = frames.buffered()? else { break };
                let request = self.decode(frame).await?;
                self.outbox.has_room().await;
                self.submit(Input::Request(self.id, Arc::clone(&self.grant), request))?;
            }
            take_turns().await;
        }
    }

    /// Long frames and regexes are decoded on another thread, so that they hold up no beat.
    async fn decode(&self, frame: &[u8]) -> Result<Request, Closing> {
        if let Some(request) = Request::decode_if_quick(frame, self.id) {
            return Ok(request?);
        }
        let (frame, id) = (frame.to_vec(), self.id);
        Ok(tokio::task::spawn_blocking(move || Request::decode(&frame, id)).await??)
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
            self.submit(Input::Beat(self.id, Beat::decode(beats.next().await?)?))?;
            // If the session had ended, that has closed the connection, and no echo goes out.
            echoes.write_all(&[0; 4]).await?;
            take_turns().await;
        }
    }
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        self.hub.disconnect(self.id, &self.outbox);
    }
}

/// A client that always has more to say must not keep the others' beats waiting.
async fn take_turns() {
    tokio::task::yield_now().await;
}
