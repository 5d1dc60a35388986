//! Finds out which addresses belong to members.
//!
//! The address that a member reports is only a claim. It counts once a member's certificate has
//! been presented there.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::tasks::lock;
use futures_util::future::join_all;
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::Overlay;

/// WHO goes to every hub, so its response is cached this long, however many addresses are checked.
const CACHE_TIME: Duration = Duration::from_secs(60);

/// The most host names that are resolved.
const MAX_NAMES: usize = 256;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

/// The most ports that are tried on one host.
const MAX_PORTS: usize = 4;

/// A host that members are listed at.
#[derive(Default)]
struct Host {
    ports: Vec<u16>,
    has_answered: OnceCell<bool>,
}

type HostTable = Arc<OnceCell<HashMap<IpAddr, Host>>>;

/// A cache of the members' hosts.
pub struct MemberHosts {
    overlay: Arc<Overlay>,
    listed: Mutex<(Instant, HostTable)>,
}

async fn resolve(address: String) -> Vec<SocketAddr> {
    let found = timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(address)).await;
    let canonical = |at: SocketAddr| SocketAddr::new(at.ip().to_canonical(), at.port());
    found.into_iter().flatten().flatten().map(canonical).collect()
}

async fn resolve_all(addresses: impl IntoIterator<Item = String>) -> Vec<SocketAddr> {
    join_all(addresses.into_iter().map(resolve)).await.concat()
}

impl MemberHosts {
    /// An empty cache, which is filled on first use.
    pub fn new(overlay: Arc<Overlay>) -> Self {
        Self { overlay, listed: Mutex::new((Instant::now(), HostTable::default())) }
    }

    /// Whether `address` belongs to a member. This machine runs other services too, so here only a
    /// public port counts.
    pub async fn contains(&self, mut address: SocketAddr, on_this_machine: bool) -> bool {
        address.set_ip(address.ip().to_canonical());
        self.is_public_port(address).await
            || !on_this_machine && self.has_member(address.ip()).await
    }

    /// Whether `address` is this node's public port, or that of a hub which is linked on that host.
    async fn is_public_port(&self, address: SocketAddr) -> bool {
        let overlay = &self.overlay;
        let linked = overlay.hubs().into_iter().map(|(_, at)| at);
        resolve_all(overlay.public_port()).await.contains(&address)
            || resolve_all(overlay.hubs_public_ports()).await.contains(&address)
                && resolve_all(linked).await.iter().any(|hub| hub.ip() == address.ip())
    }

    /// Whether a member that is online is listed at `ip`, and one answers there.
    async fn has_member(&self, ip: IpAddr) -> bool {
        let listed = {
            let mut listed = lock(&self.listed);
            if listed.0.elapsed() > CACHE_TIME {
                *listed = (Instant::now(), HostTable::default());
            }
            listed.1.clone()
        };
        let hosts = listed.get_or_try_init(|| self.list()).await;
        let Some(host) = hosts.ok().and_then(|hosts| hosts.get(&ip)) else { return false };
        let answers = |port: &u16| {
            let address = SocketAddr::new(ip, *port).to_string();
            async move { self.overlay.quic.dial(&address).await.is_ok() }
        };
        let call = || async { join_all(host.ports.iter().map(answers)).await.contains(&true) };
        *host.has_answered.get_or_init(call).await
    }

    async fn list(&self) -> Result<HashMap<IpAddr, Host>, super::OverlayError> {
        let addresses = self.overlay.who().await?.0.into_iter().map(|member| member.address);
        let (mut numeric, names): (Vec<_>, Vec<_>) =
            addresses.partition(|address| address.parse::<SocketAddr>().is_ok());
        numeric.extend(names.into_iter().take(MAX_NAMES));
        let mut hosts = HashMap::<_, Host>::new();
        for address in resolve_all(numeric).await {
            let ports = &mut hosts.entry(address.ip()).or_default().ports;
            ports.extend((ports.len() < MAX_PORTS).then_some(address.port()));
        }
        Ok(hosts)
    }
}
