//! The HTTP API under `/api/v1`, and everything else that its port serves. docs/reference/api.md lists the
//! routes.

mod auth;
mod client;
#[cfg(feature = "full")]
mod harvester;
mod json;
mod listener;
mod metrics;
mod openapi;
mod operators;
mod paging;
mod passwords;
mod preview_urls;
mod problem;
mod route_table;
pub mod routes;
mod secret_urls;
#[cfg(feature = "full")]
mod soap;
#[cfg(feature = "full")]
mod uploads;
mod url_keys;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axep_core::quota::Quota;
use axep_core::tasks::Tasks;
use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
pub use client::Client;
pub use operators::{Access, Account};
pub use routes::maintenance::AuditExport;
pub use routes::trade::Reason;
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::{Home, Setting};
use crate::node::Node;
use crate::status::Status;

/// How long requests in progress get to finish when the node stops.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// The limit on a request body. A batch of imported rows takes a few megabytes.
const MAX_BODY_BYTES: usize = 64 << 20;

/// The limit on the body of a request without a token.
const MAX_OPEN_BODY_BYTES: usize = 32 << 10;

/// The limit on open event streams.
const MAX_STREAMS: usize = 256;
const MAX_STREAMS_PER_OPERATOR: usize = 32;

/// A node together with its API.
pub struct Server {
    pub node: Node,
    pub address: SocketAddr,
    api: Api,
}

/// The state that all routes share.
struct Shared {
    node: Node,
    address: SocketAddr,
    keys: url_keys::UrlKeys,
    operators: operators::Operators,
    #[cfg(feature = "full")]
    uploads: uploads::Uploads,
    requests: metrics::Requests,
    streams: Quota<String>,
    /// Cancelled when the server stops accepting requests.
    draining: CancellationToken,
    tasks: Tasks,
}

type Api = Arc<Shared>;

impl Shared {
    fn status(&self) -> Status {
        Status { api: Some(self.address), ..self.node.status() }
    }
}

impl Server {
    /// Starts the node in `dir`. Clients that come meanwhile wait in the listener's queue.
    pub async fn start(dir: &Path, overrides: &[Setting]) -> Result<Self, Error> {
        let mut home = Home::open(dir, overrides)?;
        let secret = home.token()?;
        let operators = operators::Operators::open(&home.dir, &secret)?;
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
        // The address filter needs the bound port, so that members and feeds cannot direct requests
        // to the API.
        home.config.api_listen = address;
        let node = Node::start(home).await?;
        let api = Arc::new(Shared {
            #[cfg(feature = "full")]
            uploads: uploads::Uploads::new(node.publisher().transfers.folders().staging_root()),
            node: node.clone(),
            address,
            keys: url_keys::UrlKeys::new(&secret, address),
            operators,
            requests: metrics::Requests::default(),
            streams: Quota::new(MAX_STREAMS, MAX_STREAMS_PER_OPERATOR),
            draining: CancellationToken::new(),
            tasks: Tasks::default(),
        });
        let serving = listener::serve(listener, router(&api), api.draining.clone());
        let stopped = api.tasks.stopping().clone();
        // The listener returns only after `draining`, and then stops the group.
        api.tasks.spawn_critical_draining("API listener", async move {
            serving.await;
            stopped.cancel();
        });
        Ok(Self { node, address, api })
    }

    /// Creates a single-use link that signs the home's owner in to the web UI.
    #[cfg(feature = "full")]
    pub fn sign_in_link(&self) -> Result<String, Error> {
        Ok(routes::operators::link_for(&self.api, operators::OWNER)?.url)
    }

    /// Waits until a critical task of the node or of the API has failed.
    pub async fn failed(&self) -> Error {
        tokio::select! {
            error = self.node.failed() => error,
            failure = self.api.tasks.failed() => failure.into(),
        }
    }

    /// Lets requests in progress finish if they are quick, and stops the node.
    pub async fn stop(self) {
        let Shared { draining, tasks, .. } = &*self.api;
        draining.cancel();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, tasks.stopping().cancelled()).await;
        let _ = tokio::join!(tokio::time::timeout(DRAIN_TIMEOUT, tasks.stop()), self.node.stop());
    }
}

fn router(api: &Api) -> Router {
    static DESCRIPTION: LazyLock<String> =
        LazyLock::new(|| openapi::document(&routes::guarded(), &routes::open()).to_string());
    let describe = async || ([(CONTENT_TYPE, "application/json")], DESCRIPTION.as_str());
    let guarded = routes::guarded().router;
    #[cfg(feature = "full")]
    let guarded = guarded.merge(soap::router());
    let guarded = guarded
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(from_fn_with_state(api.clone(), auth::authenticate));
    let open = routes::open().router.route("/openapi.json", get(describe));
    let open = open.layer(axum::middleware::map_response(problem::from_plain));
    let open = open.merge(secret_urls::router()).merge(crate::ui::router());
    #[cfg(feature = "full")]
    let open = open.merge(harvester::router());
    // The router that is merged last supplies the fallback, so an unknown path needs a token too.
    let all = open.layer(DefaultBodyLimit::max(MAX_OPEN_BODY_BYTES)).merge(guarded);
    all.layer(from_fn_with_state(api.clone(), auth::check_origin)).with_state(api.clone())
}

/// The path of every route that needs a token.
#[cfg(test)]
pub fn guarded_paths() -> Vec<&'static str> {
    routes::guarded().operations.iter().map(|operation| operation.route.path).collect()
}
