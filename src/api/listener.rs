//! The accept loop of the API's port. A connection may be evicted until one of its requests has
//! shown a valid token.

use std::net::SocketAddr;

use axep_webcache::{ConnectionLimiter, serve_http};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The limit on connections that have not authenticated yet.
const MAX_UNAUTHENTICATED: usize = 256;

/// A request extension that marks the connection as authenticated, which exempts it from eviction.
#[derive(Clone, Default)]
pub struct AuthSignal(CancellationToken);

impl AuthSignal {
    pub fn grant(&self) {
        self.0.cancel();
    }
}

/// Serves `routes` until `draining` is cancelled, and then waits for the requests in progress.
pub async fn serve(listener: TcpListener, routes: Router, draining: CancellationToken) {
    let tasks = TaskTracker::new();
    // Axum wraps each route in a layer separately. With a single route, the layers of a connection
    // are cheap.
    let routes = Router::new().fallback_service(routes);
    let serve_connection = |stream: TcpStream, from: SocketAddr| {
        let _ = stream.set_nodelay(true);
        let auth_signal = AuthSignal::default();
        let evicted = CancellationToken::new();
        let routes =
            routes.clone().layer((Extension(ConnectInfo(from)), Extension(auth_signal.clone())));
        let served = serve_http(stream, routes, draining.clone());
        let served = evicted.clone().run_until_cancelled_owned(served);
        let ended = auth_signal.0.clone();
        tasks.spawn(async move {
            let _frees_the_slot = ended.drop_guard();
            served.await;
        });
        // This task holds the connection's slot until it authenticates. Aborting the task closes
        // the connection.
        let evict = evicted.drop_guard();
        let slot = tasks.spawn(async move {
            auth_signal.0.cancelled().await;
            evict.disarm();
        });
        slot.abort_handle()
    };
    draining
        .run_until_cancelled(
            ConnectionLimiter::new(MAX_UNAUTHENTICATED).serve(listener, serve_connection),
        )
        .await;
    tasks.close();
    tasks.wait().await;
}
