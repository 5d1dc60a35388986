//! The standalone tracker's TCP port.
//!
//! Nearly every client sends one announce in one packet and then nothing for minutes. Such a
//! request is answered here and the connection closed, without the cost of setting up an HTTP
//! server for it.

use std::io::{self, Cursor};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use axep_webcache::{ConnectionLimiter, serve_http};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::tracker::OpenTracker;

/// Each connection may have a torrent file open too, and a process is commonly limited to 1,024
/// descriptors.
const MAX_CONNECTIONS: usize = 480;

/// How long a client may take to send its first bytes, and how long a connection may last.
const FIRST_BYTES_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(120);

/// This is more than any standard client's announce needs. A longer request goes to the general
/// HTTP server.
const FIRST_BYTES: usize = 1000;
const FIRST_HEADERS: usize = 16;

/// Serves announces and `routes` until `stop`, which ends every connection where it stands.
pub async fn serve(
    listener: TcpListener,
    tracker: OpenTracker,
    routes: Router,
    stop: CancellationToken,
) {
    let mut connections = JoinSet::new();
    let accepting = ConnectionLimiter::new(MAX_CONNECTIONS).serve(listener, |stream, from| {
        while connections.try_join_next().is_some() {}
        connections.spawn(serve_connection(stream, from, tracker.clone(), routes.clone()))
    });
    stop.run_until_cancelled(accepting).await;
    connections.shutdown().await;
}

async fn serve_connection(
    mut stream: TcpStream,
    from: SocketAddr,
    tracker: OpenTracker,
    routes: Router,
) -> io::Result<()> {
    let mut first = Vec::with_capacity(FIRST_BYTES);
    timeout(FIRST_BYTES_TIMEOUT, stream.read_buf(&mut first)).await??;
    if let Some(response) = respond_to_announce(&tracker, from.ip(), &first) {
        return timeout(CONNECTION_TIMEOUT, stream.write_all(&response)).await?;
    }
    stream.set_nodelay(true)?;
    let (rest, writer) = stream.into_split();
    let stream = tokio::io::join(Cursor::new(first).chain(rest), writer);
    let routes = routes.layer(Extension(ConnectInfo(from)));
    // Boxed, or every announce would pay for the room that this takes.
    Ok(timeout(CONNECTION_TIMEOUT, Box::pin(serve_http(stream, routes, CancellationToken::new())))
        .await?)
}

/// The whole response, if `bytes` are one announce and nothing else.
fn respond_to_announce(tracker: &OpenTracker, ip: IpAddr, bytes: &[u8]) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; FIRST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let whole = request.parse(bytes) == Ok(httparse::Status::Complete(bytes.len()));
    if !whole || request.method != Some("GET") {
        return None;
    }
    let path = request.path?;
    let body = tracker.answer_announce(ip, path.strip_prefix("/announce?")?);
    let head = format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/octet-stream\r\nconnection: close\r\n\
         content-length: {}\r\n\r\n",
        body.len()
    );
    Some([head.as_bytes(), &body].concat())
}
