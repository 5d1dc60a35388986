//! The HTTP API under `/api/v1`, and all else on its port. docs/api.md lists the routes.

mod client;
mod gate;
mod json;
mod keyed;
mod keys;
mod metrics;
mod openapi;
mod operators;
mod paging;
mod passwords;
mod port;
mod problem;
pub mod routes;
#[cfg(feature = "full")]
mod soap;
mod table;
#[cfg(feature = "full")]
mod uploads;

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
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::home::{Home, Setting};
use crate::node::Node;
use crate::status::Status;

/// Requests under way get this long to finish when the node stops.
const DRAIN: Duration = Duration::from_millis(500);

/// A batch of rows is a few megabytes.
const MAX_BODY_BYTES: usize = 64 << 20;

/// What a caller without a token may send.
const MAX_OPEN_BODY_BYTES: usize = 32 << 10;

/// Event streams that are open at once.
const MAX_STREAMS: usize = 256;
const STREAMS_OF_OPERATOR: usize = 32;

/// A node together with its API.
pub struct Server {
    pub node: Node,
    pub address: SocketAddr,
    api: Api,
}

/// What the routes share.
struct Shared {
    node: Node,
    address: SocketAddr,
    keys: keys::Keys,
    operators: operators::Operators,
    #[cfg(feature = "full")]
    uploads: uploads::Uploads,
    requests: metrics::Requests,
    streams: Quota<String>,
    /// Cancelled to take no more requests.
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
        // The node has to know the port, to keep members and feeds from naming it.
        home.config.api_listen = address;
        let node = Node::start(home).await?;
        let api = Arc::new(Shared {
            #[cfg(feature = "full")]
            uploads: uploads::Uploads::new(node.publisher().transfers.folders().scratch()),
            node: node.clone(),
            address,
            keys: keys::Keys::new(&secret, address),
            operators,
            requests: metrics::Requests::default(),
            streams: Quota::new(MAX_STREAMS, STREAMS_OF_OPERATOR),
            draining: CancellationToken::new(),
            tasks: Tasks::default(),
        });
        let serving = port::serve(listener, router(&api), api.draining.clone());
        let stopped = api.tasks.stopping().clone();
        api.tasks.spawn_draining(async move {
            serving.await;
            stopped.cancel();
        });
        Ok(Self { node, address, api })
    }

    /// A link that signs the home's owner in to the pages, once.
    pub fn sign_in_link(&self) -> Result<String, Error> {
        Ok(routes::operators::link_for(&self.api, operators::OWNER)?.url)
    }

    /// Lets requests under way finish if they are quick, and stops the node.
    pub async fn stop(self) {
        let Shared { draining, tasks, .. } = &*self.api;
        draining.cancel();
        let _ = tokio::time::timeout(DRAIN, tasks.stopping().cancelled()).await;
        let _ = tokio::join!(tokio::time::timeout(DRAIN, tasks.stop()), self.node.stop());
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
        .layer(from_fn_with_state(api.clone(), gate::admit));
    let open = routes::open().router.route("/openapi.json", get(describe));
    let open = open.layer(axum::middleware::map_response(problem::from_plain));
    let open = open.merge(keyed::router()).merge(crate::ui::router());
    // Whatever has no route goes to the one that is merged last.
    let all = open.layer(DefaultBodyLimit::max(MAX_OPEN_BODY_BYTES)).merge(guarded);
    all.layer(from_fn_with_state(api.clone(), gate::screen)).with_state(api.clone())
}

/// The path of every route that needs a token.
#[cfg(test)]
pub fn guarded_paths() -> Vec<&'static str> {
    routes::guarded().operations.iter().map(|operation| operation.path).collect()
}
