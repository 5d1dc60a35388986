//! Connections between members, all under mutual TLS: framed links over QUIC or TCP for the
//! overlay, and byte streams for swarms and HTTP.

mod address;
mod codec;
mod connection;
mod framed;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod proxy;
mod quic;
mod rendezvous;
mod scope;
mod swarm_quic;
mod tcp;

use std::io;
use std::time::Duration;

pub use address::{
    MemberSockets, dialable, has_port, on_host_of, port_of, tune_socket, with_fallback,
    with_observed_host,
};
pub use axep_webcache::{read_body, root_cause};
pub use connection::Transport;
pub use framed::{Link, LinkDriver, PendingLink};
pub use proxy::{Proxy, ProxyBypass, ProxyUrl};
pub use quic::{QuicEndpoint, QuicHandshake};
pub use rendezvous::Rendezvous;
use rustls::AlertDescription;
pub use scope::AddressScope;
pub use swarm_quic::SwarmQuic;
pub use tcp::{IncomingTcp, MemberStream, TcpEndpoint};
use tokio::time::{Instant, timeout_at};

/// The overlay protocol and its version.
const LINK_ALPN: &[u8] = b"axep/1";

/// The BitTorrent wire inside mutual TLS.
const SWARM_ALPN: &[u8] = b"axep-bt/1";

/// A dead peer is noticed after three missed keep-alives.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// A handshake takes two round trips. A slower one occupies a slot that other clients need.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// A request is lost if it is sent just as the server closes an idle connection. axep's server does
/// that after ten seconds and many others after five, so pooled connections expire sooner.
const HTTP_POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// Why a connection could not be made or used.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The host name does not resolve.
    #[error("the address does not resolve ({0})")]
    Resolve(io::Error),
    /// The peer did not respond in time.
    #[error("timed out")]
    Timeout,
    /// One side did not accept the other's certificate.
    #[error("the TLS handshake failed ({0})")]
    Handshake(String),
    /// This node is on the revocation list.
    #[error("this node's certificate has been revoked")]
    Revoked,
    /// The peer does not follow the protocol. The link is closed.
    #[error("protocol violation by the peer: {0}")]
    Protocol(String),
    /// The proxy did not open a tunnel.
    #[error("the proxy at {0}")]
    Proxy(String),
    /// The connection has ended.
    #[error("the connection ended ({0})")]
    Closed(String),
}

impl LinkError {
    fn handshake(cause: impl ToString) -> Self {
        Self::Handshake(cause.to_string())
    }

    fn not_accepted() -> Self {
        Self::handshake("the peer does not accept this node's certificate")
    }

    fn closed_by_peer(reason: &[u8]) -> Self {
        Self::Closed(format!("closed by the peer: {:?}", String::from_utf8_lossy(reason)))
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        match (error.kind(), error.get_ref().and_then(|inner| inner.downcast_ref())) {
            // In TLS 1.3, a client learns only after its handshake that its certificate was
            // rejected.
            (_, Some(rustls::Error::AlertReceived(AlertDescription::CertificateRevoked))) => {
                Self::Revoked
            }
            (_, Some(rustls::Error::AlertReceived(_))) => Self::not_accepted(),
            (io::ErrorKind::TimedOut, _) => Self::Timeout,
            (io::ErrorKind::UnexpectedEof, _) => Self::Closed("the peer hung up".into()),
            _ => Self::Closed(root_cause(&error)),
        }
    }
}

/// Starts building an HTTP client that uses no proxy and follows no redirect.
pub fn direct_http_builder(tls: rustls::ClientConfig) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls);
    client
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_idle_timeout(HTTP_POOL_IDLE_TIMEOUT)
}

/// Makes `client` use `proxy`, if there is one.
pub fn with_proxy(proxy: Option<&Proxy>, client: reqwest::ClientBuilder) -> reqwest::ClientBuilder {
    match proxy {
        Some(proxy) => client.proxy(proxy.for_http()),
        None => client,
    }
}

/// Fails if `step` takes longer than a handshake may.
async fn with_handshake_timeout<T>(
    step: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    with_handshake_deadline(Instant::now(), step).await
}

/// Fails if `step` is not done by the deadline of a handshake that began at `start`.
async fn with_handshake_deadline<T>(
    start: Instant,
    step: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    timeout_at(start + HANDSHAKE_TIMEOUT, step).await.map_err(|_| LinkError::Timeout)?
}
