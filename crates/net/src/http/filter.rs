//! The address filter (SSRF protection). It keeps members and feeds from making a node connect to
//! hosts behind its firewall.
//!
//! An address is checked after name resolution, and the connection goes to exactly that address, so
//! DNS rebinding has no effect.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use axep_core::tasks::lock;
use futures_util::future::BoxFuture;
use hashlink::LruCache;
use reqwest::Client;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use serde::{Deserialize, Serialize};
use tokio::net::lookup_host;
use url::Url;

use super::allow_rule::AllowRule;
use super::client::{cause, http_builder};
use crate::link::AddressScope;

/// The most connection pools that are cached. There is one for each provenance and port.
const MAX_CACHED_CLIENTS: usize = 64;

/// The most addresses of one name that are checked and used.
pub(super) const MAX_ADDRESSES: usize = 16;

/// Who supplied a URL or an address, which decides where it may lead.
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

/// The addresses of the other members, which the filter allows even if they are private.
pub trait MemberAddresses: Send + Sync {
    /// Whether `address` is a member's own.
    fn contains(&self, address: SocketAddr, on_this_machine: bool) -> BoxFuture<'_, bool>;
}

/// Decides which addresses a node may connect to when someone other than its operator names them.
pub struct AddressFilter {
    allowed: Vec<AllowRule>,
    api_port: u16,
    members: Box<dyn MemberAddresses>,
    clients: Mutex<LruCache<(Provenance, u16), Client>>,
}

/// Tests this by binding the address, which works only for a local one. Nothing is sent.
fn is_this_machine(ip: IpAddr) -> bool {
    AddressScope::of(ip) == Some(AddressScope::Loopback)
        || UdpSocket::bind((ip.to_canonical(), 0)).is_ok()
}

impl AddressFilter {
    /// Creates the filter of a node whose API listens on `api_port`.
    pub fn new(
        allowed: Vec<AllowRule>,
        api_port: u16,
        members: impl MemberAddresses + 'static,
    ) -> Self {
        let clients = Mutex::new(LruCache::new(MAX_CACHED_CLIENTS));
        Self { allowed, api_port, members: Box::new(members), clients }
    }

    /// Checks that `address`, to which `host` has resolved, may be contacted.
    pub(super) async fn check(
        &self,
        provenance: &Provenance,
        host: &str,
        address: SocketAddr,
    ) -> Result<(), String> {
        if *provenance == Provenance::Operator {
            return Ok(());
        }
        let blocked = |what: &str| format!("{address} is {what}, which only the operator may name");
        if address.port() == self.api_port && is_this_machine(address.ip()) {
            return Err(blocked("this node's API"));
        }
        let Some(scope) = AddressScope::of(address.ip()) else { return Ok(()) };
        let is_feed_origin = |feed: Url| {
            (feed.host_str(), feed.port_or_known_default()) == (Some(host), Some(address.port()))
        };
        let is_feeds_own_host =
            matches!(provenance, Provenance::Feed(url) if url.parse().is_ok_and(is_feed_origin));
        if is_feeds_own_host
            || self.allowed.iter().any(|rule| rule.allows(address))
            || self.members.contains(address, is_this_machine(address.ip())).await
        {
            return Ok(());
        }
        Err(blocked(&format!("a {scope} address")) + ": add it to outside.allow to permit it")
    }

    /// A client whose resolver returns only addresses that may be contacted on `port`. A resolver
    /// is not told the port, so each port needs its own client.
    pub(super) fn client(
        self: &Arc<Self>,
        provenance: &Provenance,
        port: u16,
    ) -> Result<Client, String> {
        if let Some(cached) = lock(&self.clients).get(&(provenance.clone(), port)) {
            return Ok(cached.clone());
        }
        let resolver = FilteringResolver {
            filter: Arc::downgrade(self),
            provenance: provenance.clone(),
            port,
        };
        let builder = http_builder().map_err(|error| error.to_string())?;
        let client = builder.redirect(Policy::none()).dns_resolver(Arc::new(resolver)).build();
        let client = client.map_err(cause)?;
        lock(&self.clients).insert((provenance.clone(), port), client.clone());
        Ok(client)
    }
}

struct FilteringResolver {
    filter: std::sync::Weak<AddressFilter>,
    provenance: Provenance,
    port: u16,
}

impl Resolve for FilteringResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let filter = self.filter.upgrade();
        let provenance = self.provenance.clone();
        let port = self.port;
        Box::pin(async move {
            let filter = filter.ok_or("the node is stopping")?;
            let mut permitted = Vec::new();
            let mut rejection = None;
            let resolved = lookup_host((name.as_str(), port)).await?;
            for address in resolved.take(MAX_ADDRESSES) {
                match filter.check(&provenance, name.as_str(), address).await {
                    Ok(()) => permitted.push(address),
                    Err(reason) => rejection = Some(reason),
                }
            }
            match rejection {
                Some(reason) if permitted.is_empty() => Err(reason.into()),
                _ => Ok(Box::new(permitted.into_iter()) as Addrs),
            }
        })
    }
}
