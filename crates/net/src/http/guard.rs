//! Keeps members and feeds from making a node call what lies behind its firewall.
//!
//! An address is judged after its name has been resolved, and the connection goes to just that
//! address, so a name that changes its answer gains nothing.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use axep_core::tasks::lock;
use futures_util::future::BoxFuture;
use hashlink::LruCache;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{AUTHORIZATION, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, RequestBuilder, Response};
use serde::{Deserialize, Serialize};
use tokio::net::lookup_host;
use url::{Host, Url};

use super::ClientError;
use super::allowance::Allowance;
use crate::http::client::{build, check_redirect, http_builder, http_client};
use crate::link::{Proxy, Scope, root_cause, through};

/// Pools of connections that are kept, one for each provenance and port.
const CLIENTS_KEPT: usize = 64;

/// Addresses of one name that are judged.
const MAX_ADDRESSES: usize = 16;

/// Who has named a URL or an address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Provenance {
    /// The operator, or a torrent that the operator gave. It may lead anywhere.
    Operator,
    /// The feed that the operator follows at this URL. It may lead to that host and port as well.
    Feed(String),
    /// A member's record.
    #[default]
    Member,
}

/// Where a node's fellow members are.
pub trait Members: Send + Sync {
    /// Whether `address` is a member's own.
    fn have(&self, address: SocketAddr, on_this_machine: bool) -> BoxFuture<'_, bool>;
}

/// What a node may call when somebody other than its operator has named it.
pub struct Guard {
    allowed: Vec<Allowance>,
    api_port: u16,
    members: Box<dyn Members>,
    clients: Mutex<LruCache<(Provenance, u16), Client>>,
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_this_machine(ip: IpAddr) -> bool {
    Scope::of(ip) == Some(Scope::Loopback) || UdpSocket::bind((ip.to_canonical(), 0)).is_ok()
}

impl Guard {
    /// A guard for the node whose API is on `api_port`.
    pub fn new(allowed: Vec<Allowance>, api_port: u16, members: impl Members + 'static) -> Self {
        let clients = Mutex::new(LruCache::new(CLIENTS_KEPT));
        Self { allowed, api_port, members: Box::new(members), clients }
    }

    /// Says why `address`, which is what `host` has resolved to, may not be called.
    async fn judge(&self, by: &Provenance, host: &str, address: SocketAddr) -> Result<(), String> {
        if *by == Provenance::Operator {
            return Ok(());
        }
        let refused = |what: &str| format!("{address} is {what}, which only the operator may name");
        if address.port() == self.api_port && is_this_machine(address.ip()) {
            return Err(refused("this node's API"));
        }
        let Some(scope) = Scope::of(address.ip()) else { return Ok(()) };
        let is_its_site = |feed: Url| {
            (feed.host_str(), feed.port_or_known_default()) == (Some(host), Some(address.port()))
        };
        let is_given = matches!(by, Provenance::Feed(url) if url.parse().is_ok_and(is_its_site));
        if is_given
            || self.allowed.iter().any(|allowance| allowance.covers(address))
            || self.members.have(address, is_this_machine(address.ip())).await
        {
            return Ok(());
        }
        Err(refused(&format!("a {scope} address")) + ": add it to outside.allow if it is meant")
    }

    /// A client whose look-ups give only what may be called on `port`. A resolver is not told the
    /// port, so each has a client of its own.
    fn client(self: &Arc<Self>, by: &Provenance, port: u16) -> Result<Client, String> {
        if let Some(kept) = lock(&self.clients).get(&(by.clone(), port)) {
            return Ok(kept.clone());
        }
        let resolver = Resolver { guard: Arc::downgrade(self), by: by.clone(), port };
        let builder = http_builder().map_err(|error| error.to_string())?;
        let client = builder.redirect(Policy::none()).dns_resolver(Arc::new(resolver)).build();
        let client = client.map_err(cause)?;
        lock(&self.clients).insert((by.clone(), port), client.clone());
        Ok(client)
    }
}

struct Resolver {
    guard: std::sync::Weak<Guard>,
    by: Provenance,
    port: u16,
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (guard, by, port) = (self.guard.upgrade(), self.by.clone(), self.port);
        Box::pin(async move {
            let guard = guard.ok_or("the node is stopping")?;
            let (mut passed, mut refusal) = (Vec::new(), None);
            let found = lookup_host((name.as_str(), port)).await?;
            for address in found.take(MAX_ADDRESSES) {
                match guard.judge(&by, name.as_str(), address).await {
                    Ok(()) => passed.push(address),
                    Err(why) => refusal = Some(why),
                }
            }
            match refusal.filter(|_| passed.is_empty()) {
                Some(why) => Err(why.into()),
                None => Ok(Box::new(passed.into_iter()) as Addrs),
            }
        })
    }
}

/// The URL is left out, since it may hold a passkey.
fn cause(error: reqwest::Error) -> String {
    root_cause(&error.without_url())
}

/// The way out to servers and peers, for what one provenance names. Cheap to clone.
#[derive(Clone)]
pub struct Egress {
    free: Client,
    guard: Option<Arc<Guard>>,
    by: Provenance,
    /// A proxy, and a client that goes through it and follows no redirect.
    proxied: Option<(Proxy, Client)>,
}

impl Egress {
    /// The operator's way out. Without a guard, it is everybody's.
    pub fn new(guard: Option<Arc<Guard>>) -> Result<Self, ClientError> {
        Ok(Self { free: http_client()?, guard, by: Provenance::Operator, proxied: None })
    }

    /// The same, with HTTP going through `proxy`.
    pub fn through(self, proxy: Option<&Proxy>) -> Result<Self, ClientError> {
        let Some(proxy) = proxy else { return Ok(self) };
        let builder = || http_builder().map(|builder| through(Some(proxy), builder));
        let proxied = Some((proxy.clone(), build(builder()?.redirect(Policy::none()))?));
        Ok(Self { free: build(builder()?)?, proxied, ..self })
    }

    /// The way for what `by` has named.
    pub fn named_by(&self, by: &Provenance) -> Self {
        Self { by: by.clone(), ..self.clone() }
    }

    /// Whose way this is.
    pub fn provenance(&self) -> &Provenance {
        &self.by
    }

    fn guard(&self) -> Option<&Arc<Guard>> {
        self.guard.as_ref().filter(|_| self.by != Provenance::Operator)
    }

    /// A GET, to be given to [`Self::send`].
    pub fn get(&self, url: &str) -> RequestBuilder {
        self.free.get(url)
    }

    /// Sends a GET and follows its redirects, each as far as it may be called.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, String> {
        let Some(guard) = self.guard() else { return request.send().await.map_err(cause) };
        let (mut request, mut visited) = (request.build().map_err(cause)?, Vec::new());
        loop {
            let url = request.url().clone();
            let port = url.port_or_known_default().ok_or("it is no http or https URL")?;
            let is_the_feed = matches!(&self.by, Provenance::Feed(feed) if feed == url.as_str());
            let by = if is_the_feed { &Provenance::Operator } else { &self.by };
            // An address in a URL never reaches the resolver.
            let host = url.host_str().unwrap_or_default();
            match url.host() {
                Some(Host::Ipv4(ip)) => guard.judge(by, host, (ip, port).into()).await?,
                Some(Host::Ipv6(ip)) => guard.judge(by, host, (ip, port).into()).await?,
                Some(Host::Domain(_)) | None => {}
            }
            let at = format!("{host}:{port}");
            let client = match self.proxied.as_ref().filter(|(proxy, _)| proxy.serves(&at)) {
                // The proxy resolves the name. Where it resolves here too, that answer is judged.
                Some((_, client)) => {
                    let is_judged = *by != Provenance::Operator;
                    let found = if is_judged { lookup_host(&at).await.ok() } else { None };
                    for address in Vec::from_iter(found.into_iter().flatten().take(MAX_ADDRESSES)) {
                        guard.judge(by, host, address).await?;
                    }
                    client.clone()
                }
                None => guard.client(by, port)?,
            };
            let again = request.try_clone().ok_or("the request cannot be repeated")?;
            let response = client.execute(again).await.map_err(cause)?;
            let moved = [301, 302, 303, 307, 308].contains(&response.status().as_u16());
            let location = response.headers().get(LOCATION).filter(|_| moved);
            let next = location.and_then(|to| url.join(str::from_utf8(to.as_bytes()).ok()?).ok());
            let Some(next) = next else { return Ok(response) };
            if next.origin() != url.origin() {
                request.headers_mut().remove(AUTHORIZATION);
            }
            visited.push(url);
            check_redirect(&visited, &next)?;
            *request.url_mut() = next;
        }
    }

    /// Fails with the reason if `address` may not be contacted.
    pub async fn may_call(&self, address: SocketAddr) -> Result<(), String> {
        let Some(guard) = self.guard() else { return Ok(()) };
        let host = match address.ip() {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        };
        guard.judge(&self.by, &host, address).await
    }
}
