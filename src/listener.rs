//! The accept loop of the members' port and of the public port.

use std::net::SocketAddr;

use axep_core::tasks::Tasks;
use axep_webcache::ConnectionLimiter;
use tokio::net::{TcpListener, TcpStream};

/// The limit on connections that are in a handshake or speak HTTP.
const MAX_CONNECTIONS: usize = 512;

/// Accepts connections for ever, each into a task of `tasks`. When the port is full, the oldest
/// connection from the busiest source is closed.
pub async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    tasks: &Tasks,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) {
    ConnectionLimiter::new(MAX_CONNECTIONS)
        .serve(listener, |stream, from| tasks.spawn_abortable(serve(stream, from)))
        .await;
}
