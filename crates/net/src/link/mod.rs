//! Connections between members, all under mutual TLS: framed links over QUIC or TCP for the
//! overlay, and byte streams for swarms and HTTP.

mod address;
mod channel;
mod far;
mod frame;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod line;
mod meeting;
mod proxy;
mod quic;
mod scope;
mod tcp;

use std::io;
use std::time::Duration;

pub use address::{
    Ports, dialable, has_port, on_host_of, port_of, tune, with_fallback, with_observed_host,
};
pub use axep_webcache::{read_body, root_cause};
pub use channel::{Greeting, Link, Pump};
pub use line::Transport;
pub use meeting::Meeting;
pub use proxy::{Bypass, Proxy, ProxyUrl};
pub use quic::{Handshake, Quic};
use rustls::AlertDescription;
pub use scope::Scope;
pub use tcp::{Arrival, Stream, Tcp};
use tokio::time::{Instant, timeout_at};

/// The overlay protocol and its version.
const LINK_ALPN: &[u8] = b"axep/1";

/// The BitTorrent wire inside mutual TLS.
const SWARM_ALPN: &[u8] = b"axep-bt/1";

/// A dead peer is noticed after three missed keep-alives.
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// A handshake takes two round trips. One that needs longer holds a place that others want.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// A request is lost if it goes out just as the server closes an idle connection. Ours does that
/// after ten seconds and many others after five, so no connection is used again that late.
const HTTP_IDLE: Duration = Duration::from_secs(4);

/// Why a connection could not be made or used.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The address does not lead anywhere.
    #[error("the address does not resolve ({0})")]
    Resolve(io::Error),
    /// The peer said nothing in time.
    #[error("no answer in time")]
    Timeout,
    /// One side did not accept the other's certificate.
    #[error("the TLS handshake failed ({0})")]
    Handshake(String),
    /// This node is on the revocation list.
    #[error("this node's certificate has been revoked")]
    Revoked,
    /// The peer does not follow the protocol. The link is closed.
    #[error("the peer broke the protocol: {0}")]
    Protocol(String),
    /// The proxy gave no tunnel.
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

    fn said(reason: &[u8]) -> Self {
        Self::Closed(format!("the peer said {:?}", String::from_utf8_lossy(reason)))
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        match (error.kind(), error.get_ref().and_then(|inner| inner.downcast_ref())) {
            // In TLS 1.3 a client hears only after its handshake that it is not welcome.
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

/// An HTTP client that goes where it is told and nowhere else: no proxy and no redirect.
pub fn http_client(tls: rustls::ClientConfig) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls);
    client.no_proxy().redirect(reqwest::redirect::Policy::none()).pool_idle_timeout(HTTP_IDLE)
}

/// `client`, going through `proxy` if there is one.
pub fn through(proxy: Option<&Proxy>, client: reqwest::ClientBuilder) -> reqwest::ClientBuilder {
    proxy.into_iter().fold(client, |client, proxy| client.proxy(proxy.for_http()))
}

/// Gives a handshake its time and no more.
async fn in_time<T>(step: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    in_time_from(Instant::now(), step).await
}

/// The same for a step of a handshake that began at `start`.
async fn in_time_from<T>(
    start: Instant,
    step: impl Future<Output = Result<T, LinkError>>,
) -> Result<T, LinkError> {
    timeout_at(start + HANDSHAKE_TIMEOUT, step).await.map_err(|_| LinkError::Timeout)?
}
