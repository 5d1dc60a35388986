//! Connections between members, all under mutual TLS: framed links over QUIC for the overlay,
//! and byte streams over TCP for swarms and HTTP.

mod address;
mod backoff;
mod channel;
mod frame;
mod quic;
mod tcp;

use std::io;
use std::time::Duration;

pub use address::{Ports, dialable, has_port, on_host_of, with_observed_host};
pub use backoff::Backoff;
pub use channel::{Greeting, Link, Pump};
pub use frame::{Frame, Function, Kind};
pub use quic::Quic;
pub use tcp::{Arrival, Tcp};

/// A handshake takes two round trips. One that needs longer holds a place that others want.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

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
    /// The connection has ended.
    #[error("the connection ended ({0})")]
    Closed(String),
}

impl LinkError {
    fn handshake(cause: impl ToString) -> Self {
        Self::Handshake(cause.to_string())
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        Self::Closed(root_cause(&error))
    }
}

/// The innermost cause of an error. The layers around it only say that a request failed.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().unwrap_or(error).to_string()
}

/// An HTTP client that goes where it is told and nowhere else: no proxy and no redirect.
pub fn http_client(tls: rustls::ClientConfig) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder().tls_backend_preconfigured(tls);
    client.no_proxy().redirect(reqwest::redirect::Policy::none())
}

/// Gives a handshake its time and no more.
async fn in_time<T>(step: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    tokio::time::timeout(HANDSHAKE_TIMEOUT, step).await.map_err(|_| LinkError::Timeout)?
}
