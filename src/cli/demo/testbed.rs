//! The demo's network: real nodes in a temporary folder, all on loopback.

use std::path::PathBuf;
use std::time::Duration;

use axep_certs::{Identity, Role};
use axep_core::tasks::Tasks;
use axep_webcache::WebCache;
use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::api::Server;
use crate::error::Error;
use crate::home::{Home, Setting};
use crate::node::Node;

/// A step that takes longer than this has failed.
const STEP_TIMEOUT: Duration = Duration::from_secs(15);

const HOUR: Duration = Duration::from_secs(3600);

/// Each source is slow enough that a download has reason to use both.
pub const UPLOAD_LIMIT: &str = "8MiB";

pub struct Testbed {
    dir: TempDir,
    servers: Vec<Server>,
    webcache: Tasks,
}

fn settings(more: &[String]) -> Result<Vec<Setting>, Error> {
    let upload = format!("limits.upload={UPLOAD_LIMIT}");
    let always = ["listen=127.0.0.1:0", "api.listen=127.0.0.1:0", "feeds.poll=250ms", &upload];
    always.into_iter().chain(more.iter().map(String::as_str)).map(str::parse).collect()
}

/// Polls `check` until it returns a value.
pub async fn until<T>(
    what: &str,
    mut check: impl AsyncFnMut() -> Result<Option<T>, Error>,
) -> Result<T, Error> {
    let waiting = async {
        loop {
            if let Some(value) = check().await? {
                return Ok(value);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let outcome = tokio::time::timeout(STEP_TIMEOUT, waiting).await;
    outcome.map_err(|_| Error::failed(format!("the demo timed out waiting until {what}")))?
}

impl Testbed {
    pub fn new() -> Result<Self, Error> {
        let dir = tempfile::Builder::new().prefix("axep-demo-").tempdir();
        let dir = dir
            .map_err(|error| Error::failed(format!("cannot create a temporary folder: {error}")))?;
        Ok(Self { dir, servers: Vec::new(), webcache: Tasks::default() })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Creates a network with a standalone WebCache, and returns its first hub and the cache's URL.
    pub async fn create_network(
        &mut self,
        name: &str,
        network: &str,
    ) -> Result<(Node, String), Error> {
        let listener = TcpListener::bind("127.0.0.1:0").await.map_err(Error::failed)?;
        let url = format!("https://{}/gwc", listener.local_addr().map_err(Error::failed)?);
        let hub = self
            .init(name, network, &["webcache.serve=false".into(), format!("webcaches={url}")])
            .await?;
        self.enrol(&hub, "webcache", Role::Consumer, &[]).await?;
        let identity = Identity::load(self.path("webcache"))?;
        let stop = self.webcache.stopping().clone();
        self.webcache.spawn_draining(async move {
            if let Err(error) = WebCache::new(HOUR).serve(listener, &identity, stop).await {
                tracing::error!("{error}");
            }
        });
        Ok((hub, url))
    }

    /// Creates a network and starts its first hub.
    pub async fn init(
        &mut self,
        name: &str,
        network: &str,
        config: &[String],
    ) -> Result<Node, Error> {
        Home::init(&self.path(name), name, network, &settings(config)?)?;
        self.start(name).await
    }

    /// Invites a member, has it join, and starts its node.
    pub async fn add(
        &mut self,
        authority: &Node,
        name: &str,
        role: Role,
        config: &[String],
    ) -> Result<Node, Error> {
        self.enrol(authority, name, role, config).await?;
        self.start(name).await
    }

    async fn enrol(
        &self,
        authority: &Node,
        name: &str,
        role: Role,
        config: &[String],
    ) -> Result<(), Error> {
        let invite = authority.invite(name, role, HOUR).await?;
        Home::join(&self.path(name), &invite.invitation, &settings(config)?).await.map(drop)
    }

    async fn start(&mut self, name: &str) -> Result<Node, Error> {
        let server = Server::start(&self.path(name), &[]).await?;
        let node = server.node.clone();
        self.servers.push(server);
        Ok(node)
    }

    pub fn sign_in_link(&self, name: &str) -> Result<String, Error> {
        let server = self.servers.iter().find(|server| server.node.status().name == name);
        server.ok_or_else(|| Error::failed(format!("the demo has no {name}")))?.sign_in_link()
    }

    /// Stops every node and removes the folder.
    pub async fn shut_down(self) {
        tokio::join!(join_all(self.servers.into_iter().map(Server::stop)), self.webcache.stop());
    }
}
