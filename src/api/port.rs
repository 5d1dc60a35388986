//! The API's TCP port. Until a caller has shown the token, it is a stranger who may have to give way.

use std::net::SocketAddr;

use axep_webcache::{Crowd, serve_http};
use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Connections on which no request has had the token.
const STRANGERS: usize = 256;

/// The extension of each request by which its connection is taken out of the crowd.
#[derive(Clone, Default)]
pub struct Pass(CancellationToken);

impl Pass {
    pub fn grant(&self) {
        self.0.cancel();
    }
}

/// Serves `routes` until `draining`, and then waits for the requests under way.
pub async fn serve(listener: TcpListener, routes: Router, draining: CancellationToken) {
    let tasks = TaskTracker::new();
    // A layer is put around each route of a router, and this has only one.
    let routes = Router::new().fallback_service(routes);
    let attend = |stream: TcpStream, from: SocketAddr| {
        let _ = stream.set_nodelay(true);
        let (pass, ousted) = (Pass::default(), CancellationToken::new());
        let routes = routes.clone().layer((Extension(ConnectInfo(from)), Extension(pass.clone())));
        let served = serve_http(stream, routes, draining.clone());
        let (served, ended) = (ousted.clone().run_until_cancelled_owned(served), pass.0.clone());
        tasks.spawn(async move {
            let _leaves_the_crowd = ended.drop_guard();
            served.await;
        });
        // This task holds the connection's place in the crowd, and ends it if it is aborted.
        let oust = ousted.drop_guard();
        let place = tasks.spawn(async move {
            pass.0.cancelled().await;
            oust.disarm();
        });
        place.abort_handle()
    };
    draining.run_until_cancelled(Crowd::new(STRANGERS).serve(listener, attend)).await;
    tasks.close();
    tasks.wait().await;
}
