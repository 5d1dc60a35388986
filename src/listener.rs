//! The accept loop of the members' port and of the public port.

use std::net::SocketAddr;

use axep_core::tasks::Tasks;
use axep_webcache::Crowd;
use tokio::net::{TcpListener, TcpStream};

/// Callers in a handshake or speaking HTTP.
const CALLERS: usize = 512;

/// Takes callers for ever, each into a task of `tasks`, and no more at once than there are places.
pub async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    tasks: &Tasks,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) {
    Crowd::new(CALLERS)
        .serve(listener, |stream, from| tasks.spawn_abortable(serve(stream, from)))
        .await;
}
