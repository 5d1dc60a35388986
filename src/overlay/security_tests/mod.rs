//! Whole nodes on loopback, against clients and hubs that write their own messages.

mod client;
mod dishonest;
mod licences;
mod matrix;
mod revocation;
mod routes;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use axep_certs::{Authority, Identity, Key, Role};
use bytes::Bytes;
use tempfile::TempDir;

use crate::api::Server;
use crate::downloads::Get;
use crate::home::{Home, Setting};
use crate::node::Node;
use crate::publishing::{Draft, Published, TermsChange};
use crate::transfers::Transfer;

/// Only a test that is going to fail waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

const DAY: Duration = Duration::from_secs(86_400);

/// Waits until `check` holds.
async fn wait(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !check().await {
        assert!(start.elapsed() < TIMEOUT, "timed out waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn settings(more: &[&str]) -> Vec<Setting> {
    let all = ["listen=127.0.0.1:0", "api.listen=127.0.0.1:0"].iter().chain(more);
    all.map(|setting| setting.parse().unwrap()).collect()
}

/// A network whose founding hub `acme` has every port open.
struct Scenario {
    hub: Server,
    authority: Authority,
    dir: TempDir,
}

impl Scenario {
    async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let home = dir.path().join("acme");
        let ports = ["public.listen", "public.peer_listen"];
        let ports = ports.map(|key| format!("{key}=127.0.0.1:0"));
        Home::init(&home, "acme", "films", &settings(&[&ports[0], &ports[1]])).unwrap();
        let hub = Server::start(&home, &[]).await.unwrap();
        Self { hub, authority: Authority::load(&home).unwrap(), dir }
    }

    fn address(&self) -> String {
        self.hub.node.status().address
    }

    fn certify(&self, name: &str, role: Role, validity: Duration) -> Identity {
        let key = Key::generate().unwrap();
        let issued = self.authority.issue(&key.request().unwrap(), name, role, validity).unwrap();
        Identity::new(key, issued, self.authority.certificate().clone()).unwrap()
    }

    fn member(&self, name: &str, role: Role) -> Identity {
        self.certify(name, role, DAY)
    }

    /// A member that has joined, and so can be revoked.
    async fn join(&self, name: &str, role: Role) -> Identity {
        let invited = self.hub.node.invite(name, role, DAY).await;
        let home = self.home(name);
        Home::join(&home, &invited.unwrap().invitation, &settings(&[])).await.unwrap();
        Identity::load(&home).unwrap()
    }

    /// A genuine revocation list that is newer than the hub's, in DER.
    fn next_list(&self) -> Bytes {
        let trust = self.authority.trust().unwrap();
        trust.load_revocations(self.home("acme")).unwrap();
        self.authority.revoke(&trust, &[], DAY).unwrap();
        Bytes::copy_from_slice(trust.revocations().unwrap().der())
    }

    fn home(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A running leaf that knows of no hub but the one at `hub`. Its home is made if need be.
    async fn leaf(&self, name: &str, hub: &str) -> Node {
        let home = self.home(name);
        if !home.join("config.toml").exists() {
            self.member(name, Role::Leaf).save(&home).unwrap();
            std::fs::write(home.join("config.toml"), "").unwrap();
        }
        let settings = settings(&[&format!("hubs={hub}"), "links.hubs=1"]);
        Node::start(Home::open(&home, &settings).unwrap()).await.unwrap()
    }

    /// Has `node` publish a file whose name, title and content are `title`.
    async fn publish(&self, node: &Node, title: &str, draft: Draft) -> Published {
        let path = self.dir.path().join(title);
        std::fs::write(&path, title).unwrap();
        node.publish(Draft { path: Some(path), ..draft }).await.unwrap()
    }
}

fn only_for(names: &[&str]) -> Draft {
    Draft { to: Some(names.iter().map(|name| name.to_string()).collect()), ..Draft::default() }
}

/// A draft with these terms, which the member `seeder` distributes.
fn distributed(terms: TermsChange) -> Draft {
    let terms = TermsChange { distributors: Some(vec!["seeder".into()]), ..terms };
    Draft { terms, ..Draft::default() }
}

fn licensed() -> Draft {
    distributed(TermsChange { licensed: Some(true), ..TermsChange::default() })
}

async fn linked(node: Node) -> Node {
    wait("it is linked", async || !node.status().hubs.is_empty()).await;
    node
}

/// A download once it has ended.
async fn fetch(node: &Node, get: Get) -> Transfer {
    let started = node.get(get).await.unwrap();
    node.transfer(&started.id, TIMEOUT).await.unwrap()
}
