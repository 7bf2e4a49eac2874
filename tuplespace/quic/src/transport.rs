//! QUIC and TLS as both ends set them up: always mutual, and never with replayable early data.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::rustls::client::Resumption;
use quinn::rustls::server::WebPkiClientVerifier;
use quinn::rustls::{self, RootCertStore};
use quinn::{
    AckFrequencyConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, Runtime, TokioRuntime,
    TransportConfig, VarInt,
};
use tuplespace_core::{BoxError, Error, Result};

use super::Credentials;

const ALPN: &[u8] = b"tuplespace";

/// The name in every node's certificate and in no other, so that a node may have any address.
pub const NODE_NAME: &str = "node.tuplespace.invalid";

/// A client beats at least once a second, so only a dead connection is quiet for this long.
const IDLE_TIMEOUT_MS: u32 = 5000;

/// Loopback and networks with jumbo frames carry this much. quinn sends ten in one system call,
/// which takes 64 KiB.
pub(crate) const MAX_DATAGRAM: u16 = 6400;

/// Enough for a stream's whole window. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;

/// How much of one stream may have arrived and not been read.
pub const WINDOW: u32 = 2 << 20;

/// Why a connection was closed: QUIC's application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseCode {
    /// The session may live on. Connect again.
    Reconnect = 0,
    /// The session has ended.
    SessionEnded = 1,
    /// The peer broke the protocol, or speaks another version.
    Protocol = 2,
    /// The credentials are not, or no longer, good.
    Denied = 3,
}

impl CloseCode {
    /// The code on the wire.
    pub fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }
}

/// QUIC's settings, for a side that accepts this many streams.
pub fn transport(streams_from_peer: u32) -> TransportConfig {
    let (mut mtu, mut acks) = (MtuDiscoveryConfig::default(), AckFrequencyConfig::default());
    mtu.upper_bound(MAX_DATAGRAM);
    // An acknowledgement that waits for the answer saves a packet, and the waking of a thread.
    acks.ack_eliciting_threshold(8u32.into()).max_ack_delay(Some(Duration::from_millis(5)));
    let mut config = TransportConfig::default();
    config
        .mtu_discovery_config(Some(mtu))
        .ack_frequency_config(Some(acks))
        .max_concurrent_bidi_streams(streams_from_peer.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .initial_rtt(Duration::from_millis(30))
        // Each window has room beyond what one stream can fill, so that a beat always gets through.
        .stream_receive_window(WINDOW.into())
        .receive_window((4 * WINDOW).into())
        .send_window((4 * WINDOW).into());
    config
}

/// A node's settings with `window` in place of [`WINDOW`], for a connection that must take less memory.
pub fn narrowed(config: &quinn::ServerConfig, window: u32) -> quinn::ServerConfig {
    let (mut config, mut transport) = (config.clone(), transport(2));
    transport.stream_receive_window(window.into()).receive_window((4 * window).into());
    transport.send_window((2 * window).into());
    config.transport_config(Arc::new(transport));
    config
}

/// An endpoint on `socket`, which accepts connections if it has a `server`'s settings.
///
/// # Errors
/// The socket's.
pub fn endpoint(socket: UdpSocket, server: Option<quinn::ServerConfig>) -> io::Result<Endpoint> {
    endpoint_on(Arc::new(TokioRuntime), socket, server)
}

pub(crate) fn endpoint_on(
    runtime: Arc<dyn Runtime>,
    socket: UdpSocket,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    let (options, mut config) = (socket2::SockRef::from(&socket), EndpointConfig::default());
    _ = (options.set_recv_buffer_size(SOCKET_BUFFER), options.set_send_buffer_size(SOCKET_BUFFER));
    config.max_udp_payload_size(MAX_DATAGRAM).map_err(io::Error::other)?;
    Endpoint::new(config, server, socket, runtime)
}

/// Named, so that it does not matter which provider the program has made its default.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, and is what quinn ships with")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A number from the system's source of randomness.
///
/// # Errors
/// [`Error::Unavailable`] if it has none.
pub fn random() -> Result<u128> {
    let mut bytes = [0; 16];
    let source = provider().secure_random;
    source
        .fill(&mut bytes)
        .map_err(|_| Error::Unavailable("the system gives no random numbers".into()))?;
    Ok(u128::from_le_bytes(bytes))
}

fn roots(credentials: &Credentials) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    credentials.parts.authorities.iter().try_for_each(|authority| roots.add(authority.clone()))?;
    Ok(Arc::new(roots))
}

fn unusable(cause: BoxError) -> Error {
    Error::Invalid(format!("the credentials cannot be used: {cause}"))
}

/// A client's settings.
///
/// # Errors
/// [`Error::Invalid`] if the key or a certificate cannot be used.
pub fn client_config(credentials: &Credentials) -> Result<quinn::ClientConfig> {
    let build = || -> Result<_, BoxError> {
        let mut tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots(credentials)?)
            .with_client_auth_cert(
                credentials.parts.chain.clone(),
                credentials.parts.key.clone_key(),
            )?;
        (tls.alpn_protocols, tls.resumption) = (vec![ALPN.into()], Resumption::disabled());
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        config.transport_config(Arc::new(transport(0)));
        Ok(config)
    };
    build().map_err(unusable)
}

/// A node's settings, and its own certificate.
///
/// # Errors
/// As for [`client_config`].
pub fn server_config(credentials: &Credentials) -> Result<(quinn::ServerConfig, &[u8])> {
    let build = || -> Result<_, BoxError> {
        let provider = provider();
        let clients =
            WebPkiClientVerifier::builder_with_provider(roots(credentials)?, provider.clone())
                .build()?;
        let mut tls = rustls::ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(clients)
            .with_single_cert(credentials.parts.chain.clone(), credentials.parts.key.clone_key())?;
        (tls.alpn_protocols, tls.send_tls13_tickets) = (vec![ALPN.into()], 0);
        let mut config =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
        config.transport_config(Arc::new(transport(2)));
        // Strangers fill these, and the defaults would let them take over 100 MiB.
        config.max_incoming(4096).incoming_buffer_size_total(4 << 20);
        Ok(config)
    };
    Ok((build().map_err(unusable)?, &credentials.parts.chain[0]))
}
