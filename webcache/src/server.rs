//! Accepts members over TLS, and serves HTTP/1.1 on each stream.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use axep_certs::{Member, Trust};
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;

use crate::ConnectionLimiter;

/// The ALPN name that a [`Client`](crate::Client) offers, and that a hub's TLS port must accept.
pub const HTTP_ALPN: &[u8] = b"http/1.1";

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// The time allowed for a request's header. It also closes an idle keep-alive connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// A channel's URL holds its query, and a URL may have 64 KiB.
const MAX_HEADER: usize = 80 * 1024;

/// The time that requests in progress get at shutdown: half of the two seconds in which a program
/// must exit.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// A WebCache's replies are small, so this limit only affects a member that has stopped reading.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);

/// Half of the 1,024 open files that a process is commonly allowed.
const MAX_CONNECTIONS: usize = 512;

/// The member that made a request. The code that completes the TLS handshake adds it as a request
/// extension.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Caller {
    /// The member that the client's certificate names.
    pub member: Member,
    /// Where the connection came from.
    pub address: SocketAddr,
}

impl Caller {
    /// Describes a connection whose client certificate has been verified.
    pub fn new(member: Member, address: SocketAddr) -> Self {
        Self { member, address }
    }
}

/// Serves HTTP/1.1 on one accepted stream, until the peer closes it, takes over ten seconds to send
/// a request's header, or `stop` is cancelled. A request in progress then has one second to finish.
pub async fn serve_http<S>(stream: S, router: Router, stop: CancellationToken)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_header_size(MAX_HEADER)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = pin!(connection);
    let ended = match stop.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            timeout(DRAIN_TIMEOUT, connection).await.unwrap_or(Ok(()))
        }
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "an HTTP connection ended early");
    }
}

/// Accepts members until `stop` is cancelled, then waits for their connections to end.
pub(crate) async fn serve_members(
    listener: TcpListener,
    tls: TlsAcceptor,
    trust: &Trust,
    router: Router,
    stop: CancellationToken,
) {
    let mut connections = JoinSet::new();
    let accepting = ConnectionLimiter::new(MAX_CONNECTIONS).serve(listener, |stream, address| {
        while connections.try_join_next().is_some() {}
        let authenticated =
            stop.clone().run_until_cancelled_owned(authenticate(tls.clone(), stream, address));
        let trust = trust.clone();
        let router = router.clone();
        let stop = stop.clone();
        connections.spawn(timeout(CONNECTION_LIFETIME, async move {
            let Some((stream, caller)) = authenticated.await.flatten() else { return };
            let invalidated = trust.lapse(&caller.member);
            let served = serve_http(stream, router.layer(Extension(caller)), stop);
            tokio::select! { () = invalidated => {}, () = served => {} }
        }))
    });
    stop.run_until_cancelled(accepting).await;
    while connections.join_next().await.is_some() {}
}

async fn authenticate(
    tls: TlsAcceptor,
    stream: TcpStream,
    address: SocketAddr,
) -> Option<(TlsStream<TcpStream>, Caller)> {
    let handshake = async {
        stream.set_nodelay(true)?;
        let stream = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await??;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        let member = Member::of_peer(chain).map_err(io::Error::other)?;
        io::Result::Ok((stream, Caller::new(member, address)))
    };
    let rejected =
        |error: &io::Error| tracing::debug!(peer = %address, %error, "rejected a connection");
    handshake.await.inspect_err(rejected).ok()
}
