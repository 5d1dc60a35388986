//! The GWebCache 2 service: its requests, who may make them, and its replies.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axep_certs::{Identity, MAX_LIST_BYTES, Member, Role, Trust};
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Extension, Router};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::address::{cache_url, dialable};
use crate::listing::{MAX_CACHES, MAX_HUBS};
use crate::registry::{Registry, Report};
use crate::{Caller, Error, HTTP_ALPN, server};

const PONG: &str = concat!("I|pong|axep-webcache ", env!("CARGO_PKG_VERSION"), "\n");

/// A list of live hubs, kept in memory. Clones share it.
#[derive(Clone, Debug)]
pub struct WebCache {
    max_age: Duration,
    registries: Arc<Mutex<Registries>>,
    trust: Option<Trust>,
}

#[derive(Debug)]
struct Registries {
    hubs: Registry,
    caches: Registry,
    /// The certificate with which each hub last reported.
    reporters: HashMap<String, Member>,
}

/// The query string. GWebCache clients send more, such as `client` and `net`, which is ignored.
#[derive(Deserialize)]
struct Request {
    ping: Option<String>,
    get: Option<String>,
    update: Option<String>,
    ip: Option<String>,
    url: Option<String>,
}

type Refusal = (StatusCode, String);

impl WebCache {
    /// Creates an empty list, from which a hub is removed when it has not registered for `max_age`.
    ///
    /// Hubs are told to register again after a third of that, but not more than once a second.
    pub fn new(max_age: Duration) -> Self {
        let hubs = Registry::new(max_age);
        let caches = Registry::new(max_age);
        let registries = Registries { hubs, caches, reporters: HashMap::new() };
        Self { max_age, registries: Arc::new(Mutex::new(registries)), trust: None }
    }

    /// Makes the WebCache serve the revocation list of `trust`, adopt newer ones into it, and list
    /// no revoked hub. [`WebCache::serve`] does this automatically.
    #[must_use]
    pub fn with_trust(self, trust: &Trust) -> Self {
        Self { trust: Some(trust.clone()), ..self }
    }

    /// The route `/gwc`, to merge into a hub's own. It refuses a request without a [`Caller`].
    pub fn router(&self) -> Router {
        let methods = get(answer).post(exchange).layer(DefaultBodyLimit::max(MAX_LIST_BYTES));
        Router::new().route("/gwc", methods).with_state(self.clone())
    }

    /// Serves members on `listener` until `stop` is cancelled, then gives requests in progress a
    /// second to finish.
    pub async fn serve(
        &self,
        listener: TcpListener,
        identity: &Identity,
        stop: CancellationToken,
    ) -> Result<(), Error> {
        let tls = identity.server_config(&[HTTP_ALPN])?;
        let trust = identity.trust();
        let router = self.clone().with_trust(identity.trust()).router();
        server::serve_members(listener, Arc::new(tls).into(), trust, router, stop).await;
        Ok(())
    }

    fn update(&self, caller: &Caller, request: &Request, now: Instant) -> Result<String, Refusal> {
        let refusal = |status, reason: &str| (status, format!("I|update|WARNING|{reason}\n"));
        let bad = |reason| refusal(StatusCode::BAD_REQUEST, reason);
        if caller.member.role != Role::Hub {
            let reason = "only a hub may list itself; ask for an invitation with the role hub";
            return Err(refusal(StatusCode::FORBIDDEN, reason));
        }
        if request.ip.is_none() && request.url.is_none() {
            return Err(bad("there is nothing to list; add ip=HOST:PORT"));
        }
        let address = request.ip.as_deref().map(|ip| dialable(ip, caller.address.ip())).transpose();
        let address = address.map_err(|_| bad("ip is not an address; write it as HOST:PORT"))?;
        let url = request.url.as_deref().map(cache_url).transpose();
        let url = url.map_err(|_| bad("url is not a WebCache's; write it as https://HOST/gwc"))?;

        let mut registries = self.registries();
        registries.reporters.insert(caller.member.name.clone(), caller.member.clone());
        if let Some(address) = address {
            tracing::debug!(member = caller.member.name, address, "a hub has registered");
            registries.hubs.report(&caller.member.name, address, now);
        }
        if let Some(url) = url {
            registries.caches.report(&caller.member.name, url.into(), now);
        }
        // With a third of the maximum age, one lost update does not remove a hub.
        let period = (self.max_age.as_secs() / 3).max(1);
        Ok(format!("I|update|OK\nI|access|period|{period}\n"))
    }

    /// The addresses of a random sample of the listed hubs.
    pub(crate) fn sample_hubs(&self, limit: usize) -> Vec<String> {
        let mut registries = self.registries();
        let hubs = registries.hubs.sample(limit, Instant::now(), &mut rand::rng());
        hubs.iter().map(|report| report.value.to_owned()).collect()
    }

    fn list(&self, now: Instant) -> String {
        let rng = &mut rand::rng();
        let mut registries = self.registries();
        let Registries { hubs, caches, reporters } = &mut *registries;
        let revoked = |hub: &Member| self.trust.as_ref().is_some_and(|trust| trust.is_revoked(hub));
        for (name, _) in reporters.extract_if(|_, hub| revoked(hub)) {
            hubs.forget(&name);
            caches.forget(&name);
        }
        let mut lines = String::new();
        for Report { hub, value, age } in registries.hubs.sample(MAX_HUBS, now, rng) {
            lines += &format!("H|{value}|{}|{hub}\n", age.as_secs());
        }
        let mut seen = HashSet::new();
        for Report { value, age, .. } in registries.caches.sample(MAX_CACHES, now, rng) {
            if seen.insert(value) {
                lines += &format!("U|{value}|{}\n", age.as_secs());
            }
        }
        lines
    }

    fn registries(&self) -> MutexGuard<'_, Registries> {
        // Each change is one insertion or removal, so a panic leaves nothing half done.
        self.registries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn not_a_member() -> Refusal {
    (StatusCode::FORBIDDEN, "I|error|only members may ask\n".to_owned())
}

/// Adopts the client's revocation list if it is newer, and returns the current one.
async fn exchange(
    State(cache): State<WebCache>,
    caller: Option<Extension<Caller>>,
    offered: Bytes,
) -> Result<Vec<u8>, Refusal> {
    let Extension(caller) = caller.ok_or_else(not_a_member)?;
    let Some(trust) = &cache.trust else { return Ok(Vec::new()) };
    if !offered.is_empty()
        && let Err(error) = trust.adopt(&offered)
    {
        tracing::debug!(member = caller.member.name, %error, "rejected a revocation list");
    }
    Ok(trust.revocations().map(|list| list.der().to_vec()).unwrap_or_default())
}

async fn answer(
    State(cache): State<WebCache>,
    caller: Option<Extension<Caller>>,
    Query(request): Query<Request>,
) -> Result<String, Refusal> {
    let Extension(caller) = caller.ok_or_else(not_a_member)?;
    let asked = |flag: &Option<String>| flag.as_deref() == Some("1");
    let now = Instant::now();
    let mut reply = String::new();
    if asked(&request.ping) {
        reply += PONG;
    }
    if asked(&request.update) {
        reply += &cache.update(&caller, &request, now)?;
    }
    if asked(&request.get) {
        reply += &cache.list(now);
    }
    // GWebCache clients treat an empty reply as a broken cache.
    if reply.is_empty() {
        reply += "I|nothing\n";
    }
    Ok(reply)
}
