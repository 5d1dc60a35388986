//! The QUIC endpoint. Each link is one connection with one stream of frames.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use aws_lc_rs::hmac;
use axep_certs::{Identity, Member};
use axep_core::object::Digest;
use axep_core::quota::Quota;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ConnectionError, VarInt};
use rustls::pki_types::CertificateDer;

use super::address::connect_first;
use super::connection::LinkConnection;
use super::swarm_quic::SwarmQuic;
use super::{
    IDLE_TIMEOUT, KEEP_ALIVE, LINK_ALPN, LinkError, MemberStream, PendingLink,
    with_handshake_timeout,
};

/// The flow-control window of a link, each way. It allows 20 MiB/s at a round trip of 100 ms.
const WINDOW_BYTES: u32 = 2 << 20;

/// With this many handshakes in progress, a client must first validate its address (QUIC Retry).
const RETRY_THRESHOLD: usize = 128;

/// The most handshakes in total, and from one source. Further clients are ignored, so they retry or
/// use TCP. Spoofed packets cannot use up a source's limit, because it is above the Retry
/// threshold.
const MAX_HANDSHAKES: usize = 1024;
const MAX_HANDSHAKES_PER_SOURCE: usize = 2 * RETRY_THRESHOLD;

/// The most connection attempts that wait to be accepted, and the bytes buffered for them.
const MAX_INCOMING: usize = 4096;
const MAX_INCOMING_BUFFER_BYTES: u64 = 8 << 20;

/// The pending handshake of an incoming QUIC connection, by protocol.
pub enum QuicHandshake {
    /// A member that wants a link.
    Link(BoxFuture<'static, Result<PendingLink, LinkError>>),
    /// A distant member that speaks BitTorrent.
    Swarm(BoxFuture<'static, Result<(Member, MemberStream), LinkError>>),
}

/// This node's QUIC endpoint.
#[derive(Clone)]
pub struct QuicEndpoint {
    endpoint: quinn::Endpoint,
    handshakes: Quota<IpAddr>,
    /// Opens BitTorrent streams on the same socket.
    pub swarms: SwarmQuic,
}

impl QuicEndpoint {
    /// Accepts and dials links on `socket` as `identity`.
    pub fn new(socket: UdpSocket, identity: &Identity) -> io::Result<Self> {
        let mut server = server_config(identity, LINK_ALPN, transport(true, WINDOW_BYTES))?;
        server.max_incoming(MAX_INCOMING).incoming_buffer_size_total(MAX_INCOMING_BUFFER_BYTES);
        let client = client_config(identity, LINK_ALPN, transport(false, WINDOW_BYTES))?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let mut endpoint =
            quinn::Endpoint::new(endpoint_config(identity), Some(server), socket, runtime)?;
        endpoint.set_default_client_config(client);
        let far = SwarmQuic::new(endpoint.clone(), identity)?;
        Ok(Self {
            endpoint,
            swarms: far,
            handshakes: Quota::new(MAX_HANDSHAKES, MAX_HANDSHAKES_PER_SOURCE),
        })
    }

    /// Connects to the member at `address`.
    pub async fn dial(&self, address: &str) -> Result<PendingLink, LinkError> {
        with_handshake_timeout(connect_first(address, |address| async move {
            // Members are known by their certified name, so the host name plays no part.
            let connecting = self.endpoint.connect(address, "axep");
            let connection = connecting.map_err(|error| LinkError::Closed(error.to_string()))?;
            let connection = connection.await?;
            let (send, receive) = connection.open_bi().await?;
            pending_link(connection, send, receive)
        }))
        .await
    }

    /// Waits for the next client, and returns its address and its pending handshake. Returns `None`
    /// once the endpoint is closed.
    pub async fn accept(&self) -> Option<(IpAddr, QuicHandshake)> {
        let (incoming, permit) = loop {
            let incoming = self.endpoint.accept().await?;
            let is_below_threshold = self.handshakes.in_use() < RETRY_THRESHOLD;
            if is_below_threshold || incoming.remote_address_validated() {
                let source = axep_webcache::source(incoming.remote_address().ip());
                match self.handshakes.try_acquire(source, 1) {
                    Some(permit) => break (incoming, permit),
                    None => {
                        tracing::debug!(
                            peer = %incoming.remote_address(),
                            reason = "too many handshakes in progress",
                            "ignoring a QUIC client"
                        );
                        incoming.ignore();
                    }
                }
            } else if let Err(refused) = incoming.retry() {
                refused.into_incoming().ignore();
            }
        };
        let remote = incoming.remote_address();
        let log_failure = move |error: &LinkError| {
            tracing::debug!(peer = %remote, %error, "incoming QUIC handshake failed");
        };
        let handshake = if SwarmQuic::is_swarm_connection(&incoming) {
            let handshake = with_handshake_timeout(self.swarms.clone().accept(incoming));
            QuicHandshake::Swarm(Box::pin(
                handshake.inspect(|_| drop(permit)).inspect_err(log_failure),
            ))
        } else {
            let handshake = with_handshake_timeout(async move {
                let _permit = permit;
                let connection = incoming.await?;
                let (send, receive) = connection.accept_bi().await?;
                pending_link(connection, send, receive)
            });
            QuicHandshake::Link(Box::pin(handshake.inspect_err(log_failure)))
        };
        Some((remote.ip(), handshake))
    }

    /// Closes every link, and waits until the peers have been told.
    pub async fn close(&self) {
        self.endpoint.close(VarInt::from_u32(0), b"the node is stopping");
        self.endpoint.wait_idle().await;
    }
}

/// Derives endpoint keys that survive a restart. A node that was killed can then send stateless
/// resets, so that its peers reconnect at once instead of after the idle timeout.
fn endpoint_config(identity: &Identity) -> quinn::EndpointConfig {
    let secret = Digest::of(&identity.sign(b"axep stateless reset 1\0"));
    let reset = hmac::Key::new(hmac::HMAC_SHA256, &secret.0);
    let mut config = quinn::EndpointConfig::new(Arc::new(reset));
    let key = Digest::of(&secret.0).short();
    config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(key)));
    config
}

pub(super) fn server_config(
    identity: &Identity,
    alpn: &[u8],
    transport: quinn::TransportConfig,
) -> io::Result<quinn::ServerConfig> {
    let tls = identity.server_config(&[alpn]).map_err(io::Error::other)?;
    let tls = QuicServerConfig::try_from(tls).map_err(io::Error::other)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

pub(super) fn client_config(
    identity: &Identity,
    alpn: &[u8],
    transport: quinn::TransportConfig,
) -> io::Result<quinn::ClientConfig> {
    let tls = identity.client_config(&[alpn]).map_err(io::Error::other)?;
    let tls = QuicClientConfig::try_from(tls).map_err(io::Error::other)?;
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

/// The transport settings of a connection with one stream, which the client opens.
pub(super) fn transport(accepting: bool, window_bytes: u32) -> quinn::TransportConfig {
    let mut transport = quinn::TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(u32::from(accepting).into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(window_bytes.into())
        .receive_window(window_bytes.into())
        .send_window(window_bytes.into())
        .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
        .keep_alive_interval((!accepting).then_some(KEEP_ALIVE));
    transport
}

fn pending_link(
    connection: quinn::Connection,
    send: quinn::SendStream,
    receive: quinn::RecvStream,
) -> Result<PendingLink, LinkError> {
    let member = peer(&connection)?;
    Ok(PendingLink::new(
        member,
        LinkConnection::Quic(connection),
        Box::new(send),
        Box::new(receive),
    ))
}

pub(super) fn peer(connection: &quinn::Connection) -> Result<Member, LinkError> {
    let chain = connection.peer_identity().and_then(|id| id.downcast::<Vec<CertificateDer>>().ok());
    Member::of_peer(&chain.unwrap_or_default()).map_err(LinkError::handshake)
}

impl From<ConnectionError> for LinkError {
    fn from(error: ConnectionError) -> Self {
        // RFC 9001, section 4.8: a TLS alert is sent as this range of error codes.
        let is_tls = |code: u64| (0x100..0x200).contains(&code);
        let revoked =
            quinn::TransportErrorCode::crypto(rustls::AlertDescription::CertificateRevoked.into());
        match &error {
            ConnectionError::TimedOut => Self::Timeout,
            ConnectionError::TransportError(e) if is_tls(e.code.into()) => {
                Self::handshake(&e.reason)
            }
            ConnectionError::ConnectionClosed(close) if close.error_code == revoked => {
                Self::Revoked
            }
            ConnectionError::ConnectionClosed(close) if is_tls(close.error_code.into()) => {
                Self::not_accepted()
            }
            ConnectionError::ApplicationClosed(close) => Self::closed_by_peer(&close.reason),
            _ => Self::Closed(error.to_string()),
        }
    }
}
