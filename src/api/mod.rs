//! The HTTP API under `/api/v1`, behind a token. docs/api.md lists its routes.

mod catalogues;
mod client;
mod follows;
mod harvesters;
mod library;
mod port;
mod problem;
mod routes;
mod rules;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use axum::Extension;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use tokio_util::sync::CancellationToken;

pub use catalogues::SUMMARY_HEADER;
pub use client::Client;
pub use follows::News;
pub use library::NewMapping;
pub use routes::{Address, Invitation, Name, Object, Pem, Verify};

use crate::node::{Error, Home, Node, Setting};
use crate::object::Digest;
use crate::store::{AuditAction, Deed};
use crate::tasks::Tasks;

/// Requests under way get this long to finish when the node stops.
const DRAIN: Duration = Duration::from_millis(500);

/// A node together with its API.
pub struct Server {
    pub node: Node,
    pub address: SocketAddr,
    /// Cancelled to take no more requests.
    draining: CancellationToken,
    tasks: Tasks,
}

#[derive(Clone)]
struct Guard {
    /// Digests are compared, so that the time taken says nothing of the token.
    token: Digest,
    stopped: CancellationToken,
    node: Node,
}

impl Server {
    /// Starts the node in `dir`. Clients that come meanwhile wait in the listener's queue.
    pub async fn start(dir: &Path, overrides: &[Setting]) -> Result<Self, Error> {
        let mut home = Home::open(dir, overrides)?;
        let secret = home.token()?;
        let token = Digest::of(secret.as_bytes());
        let (listener, address) = home.bind("api.listen", home.config.api_listen, |address| {
            let listener = std::net::TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            let address = listener.local_addr()?;
            Ok((tokio::net::TcpListener::from_std(listener)?, address))
        })?;
        if !address.ip().is_loopback() {
            tracing::warn!(
                "the API on {address} is plain HTTP, so its token crosses the network unprotected"
            );
        }
        // The node has to know the port, to keep members and feeds from naming it.
        home.config.api_listen = address;
        let node = Node::start(home).await?;
        let (draining, tasks) = (CancellationToken::new(), Tasks::default());
        let guard = Guard { token, stopped: tasks.stopping().clone(), node: node.clone() };
        let readers = follows::Readers::new(&secret, address);
        let routes = routes::router(node.clone(), address, readers.clone())
            .layer(middleware::from_fn_with_state(guard, admit));
        let routes = harvesters::doors(readers.clone(), node.clone()).merge(routes);
        let routes = readers.router(node.clone()).merge(routes);
        let serving = port::serve(listener, routes, draining.clone());
        let stopped = tasks.stopping().clone();
        tasks.spawn_draining(async move {
            serving.await;
            stopped.cancel();
        });
        Ok(Self { node, address, draining, tasks })
    }

    /// Lets requests under way finish if they are quick, and stops the node.
    pub async fn stop(self) {
        self.draining.cancel();
        let _ = tokio::time::timeout(DRAIN, self.tasks.stopping().cancelled()).await;
        let _ = tokio::join!(tokio::time::timeout(DRAIN, self.tasks.stop()), self.node.stop());
    }
}

async fn admit(
    State(guard): State<Guard>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Extension(pass): Extension<port::Pass>,
    request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = header
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    if token.is_none_or(|(_, token)| Digest::of(token.trim().as_bytes()) != guard.token) {
        let why = "on the API: the token is missing or wrong";
        guard.node.note(Deed::of_stranger(AuditAction::Refused, from.ip(), why));
        return problem::unauthorized();
    }
    pass.grant();
    match guard.stopped.run_until_cancelled(guard.node.unless_stuck(next.run(request))).await {
        Some(Ok(response)) => problem::from_plain(response).await,
        Some(Err(stuck)) => stuck.into_response(),
        None => Error::stopping().into_response(),
    }
}
