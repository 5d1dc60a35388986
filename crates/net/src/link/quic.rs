//! The QUIC endpoint that overlay links run over: one stream of frames to a connection.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use aws_lc_rs::hmac;
use axep_certs::{Identity, Member};
use axep_core::object::Digest;
use axep_core::quota::Quota;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ConnectionError, VarInt};
use rustls::pki_types::CertificateDer;

use super::address::first_to_answer;
use super::far::Far;
use super::line::Line;
use super::{Greeting, IDLE_TIMEOUT, KEEP_ALIVE, LINK_ALPN, LinkError, Stream, in_time};

/// Bytes in flight on a link, each way: 20 MiB/s at a round trip of 100 ms.
const WINDOW_BYTES: u32 = 2 << 20;

/// With more handshakes than this under way, a caller must first prove that its address is real.
const UNPROVEN_HANDSHAKES: usize = 128;

/// Handshakes in all, and from one source. Callers beyond that get no answer, and so try again or
/// come by TCP. Forged senders cannot use up a source's part, since they stay below it.
const HANDSHAKES: usize = 1024;
const HANDSHAKES_OF_SOURCE: usize = 2 * UNPROVEN_HANDSHAKES;

/// First packets that wait to be looked at, and the bytes that may follow them meanwhile.
const WAITING_CALLERS: usize = 4096;
const WAITING_BYTES: u64 = 8 << 20;

/// A caller's handshake, by what it has come for.
pub enum Handshake {
    Link(BoxFuture<'static, Result<Greeting, LinkError>>),
    Swarm(BoxFuture<'static, Result<(Member, Stream), LinkError>>),
}

/// This node's QUIC endpoint.
#[derive(Clone)]
pub struct Quic {
    endpoint: quinn::Endpoint,
    handshakes: Quota<IpAddr>,
    pub far: Far,
}

impl Quic {
    /// Accepts and dials links on `socket` as `identity`.
    pub fn new(socket: UdpSocket, identity: &Identity) -> io::Result<Self> {
        let mut server = server_config(identity, LINK_ALPN, transport(true, WINDOW_BYTES))?;
        server.max_incoming(WAITING_CALLERS).incoming_buffer_size_total(WAITING_BYTES);
        let client = client_config(identity, LINK_ALPN, transport(false, WINDOW_BYTES))?;
        let runtime = Arc::new(quinn::TokioRuntime);
        let mut endpoint = quinn::Endpoint::new(lasting(identity), Some(server), socket, runtime)?;
        endpoint.set_default_client_config(client);
        let far = Far::new(endpoint.clone(), identity)?;
        Ok(Self { endpoint, far, handshakes: Quota::new(HANDSHAKES, HANDSHAKES_OF_SOURCE) })
    }

    /// Connects to the member at `address`.
    pub async fn dial(&self, address: &str) -> Result<Greeting, LinkError> {
        in_time(first_to_answer(address, |address| async move {
            // Members are known by their certified name, so the host name plays no part.
            let connecting = self.endpoint.connect(address, "axep");
            let connection = connecting.map_err(|error| LinkError::Closed(error.to_string()))?;
            let connection = connection.await?;
            let streams = connection.open_bi().await?;
            greeting(connection, streams)
        }))
        .await
    }

    /// The address and the handshake of the next caller, or nothing once the endpoint is closed.
    pub async fn accept(&self) -> Option<(IpAddr, Handshake)> {
        let (incoming, under_way) = loop {
            let incoming = self.endpoint.accept().await?;
            let calm = self.handshakes.taken() < UNPROVEN_HANDSHAKES;
            if calm || incoming.remote_address_validated() {
                let source = axep_webcache::source(incoming.remote_address().ip());
                match self.handshakes.take(source, 1) {
                    Some(under_way) => break (incoming, under_way),
                    None => incoming.ignore(),
                }
            } else if let Err(refused) = incoming.retry() {
                refused.into_incoming().ignore();
            }
        };
        let from = incoming.remote_address().ip();
        if Far::is_meant(&incoming) {
            let handshake = in_time(self.far.clone().accept(incoming));
            let handshake = handshake.inspect(|_| drop(under_way));
            return Some((from, Handshake::Swarm(Box::pin(handshake))));
        }
        let handshake = in_time(async move {
            let _under_way = under_way;
            let connection = incoming.await?;
            let streams = connection.accept_bi().await?;
            greeting(connection, streams)
        });
        Some((from, Handshake::Link(Box::pin(handshake))))
    }

    /// Closes every link, and waits until the peers have been told.
    pub async fn close(&self) {
        self.endpoint.close(VarInt::from_u32(0), b"the node is stopping");
        self.endpoint.wait_idle().await;
    }
}

/// Keys that stay the same across restarts. A node that was killed can then reset the links that
/// its peers still believe in, and they reconnect at once instead of after the idle timeout.
fn lasting(identity: &Identity) -> quinn::EndpointConfig {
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

/// For a connection with one stream, which the dialler opens.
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

fn greeting(
    connection: quinn::Connection,
    (send, receive): (quinn::SendStream, quinn::RecvStream),
) -> Result<Greeting, LinkError> {
    let member = peer(&connection)?;
    Ok(Greeting::new(member, (Line::Quic(connection), Box::new(send), Box::new(receive))))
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
            ConnectionError::ApplicationClosed(close) => Self::said(&close.reason),
            _ => Self::Closed(error.to_string()),
        }
    }
}
