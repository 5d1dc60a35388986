//! The config keys for firewalls, proxies and relays. docs/guides/firewalls.md describes them.

use std::net::SocketAddr;
use std::time::Duration;

use axep_net::link::{Proxy, ProxyBypass, ProxyUrl, dialable};

/// How a node reaches other members.
#[derive(Clone, Debug)]
pub struct Connectivity {
    pub tcp_only: bool,
    pub quic_from: Option<Duration>,
    pub proxy: Option<ProxyUrl>,
    pub bypass: Vec<ProxyBypass>,
    /// The most streams that a hub relays at once.
    pub relay_streams: usize,
    /// Bytes a second, for all relayed streams together.
    pub relay_rate: Option<u64>,
    /// Relayed bytes in 24 hours.
    pub relay_per_day: Option<u64>,
}

impl Default for Connectivity {
    fn default() -> Self {
        Self {
            tcp_only: false,
            // From this round-trip time on, Linux's usual TCP buffer of 4 MiB no longer fills a
            // gigabit link.
            quic_from: Some(Duration::from_millis(30)),
            proxy: None,
            bypass: ProxyBypass::loopback(),
            relay_streams: 64,
            relay_rate: Some(8 << 20),
            relay_per_day: None,
        }
    }
}

impl Connectivity {
    /// The proxy of a node whose own port is `listen`.
    pub fn proxy(&self, listen: Option<SocketAddr>) -> Option<Proxy> {
        let own = listen.map(|listen| dialable(&listen.to_string()));
        Some(Proxy { url: self.proxy.clone()?, bypass: self.bypass.clone(), own })
    }
}
