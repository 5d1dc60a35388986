//! Connections: accepting members over TLS, and HTTP/1.1 on each stream.

use std::collections::VecDeque;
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
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;

use crate::Caller;

/// The ALPN name that a [`Client`](crate::Client) offers, and that a hub's TLS port must accept.
pub const HTTP_ALPN: &[u8] = b"http/1.1";

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Also ends a kept-alive connection that stays idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER: usize = 16 * 1024;

/// Half of the two seconds in which a program must exit.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// A WebCache's replies are small, so this ends only a member that has stopped reading.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(60);

/// Together well under the 1,024 open files that a process is commonly allowed.
const MAX_HANDSHAKES: usize = 256;
const MAX_CONNECTIONS: usize = 512;

/// Accepting fails when the process is out of files, and trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Serves HTTP/1.1 on one accepted stream, until the peer closes it, takes over ten seconds to send
/// a request's header, or `stop` is cancelled. A request under way then has one second to end.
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

/// Accepts members until `stop`, then waits for their connections to end.
pub(crate) async fn serve_members(
    listener: TcpListener,
    tls: TlsAcceptor,
    trust: &Trust,
    router: Router,
    stop: CancellationToken,
) {
    let mut handshakes = JoinSet::<Option<(_, Caller)>>::new();
    let mut oldest_first = VecDeque::<AbortHandle>::new();
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            // In this order, finished work is cleared before more is taken on.
            biased;
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            Some(done) = handshakes.join_next(), if connections.len() < MAX_CONNECTIONS => {
                if let Ok(Some((stream, caller))) = done {
                    let lapse = trust.lapse(&caller.member);
                    let router = router.clone().layer(Extension(caller));
                    let served = serve_http(stream, router, stop.clone());
                    connections.spawn(timeout(CONNECTION_LIFETIME, async {
                        tokio::select! { () = lapse => {}, () = served => {} }
                    }));
                }
            }
            (stream, address) = accept(&listener), if connections.len() < MAX_CONNECTIONS => {
                // The oldest gives way, so that strangers who never finish cannot keep members out.
                oldest_first.retain(|handshake| !handshake.is_finished());
                if oldest_first.len() >= MAX_HANDSHAKES
                    && let Some(oldest) = oldest_first.pop_front()
                {
                    oldest.abort();
                }
                oldest_first.push_back(handshakes.spawn(admit(tls.clone(), stream, address)));
            }
        }
    }
    drop(listener);
    handshakes.shutdown().await;
    while connections.join_next().await.is_some() {}
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        sleep(ACCEPT_PAUSE).await;
    }
}

async fn admit(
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
    handshake.await.inspect_err(|error| tracing::debug!(%address, %error, "turned away")).ok()
}
