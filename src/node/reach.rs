//! The config keys for firewalls, proxies and relays. docs/firewalls.md describes them.

use std::net::SocketAddr;
use std::time::Duration;

use axep_net::link::{Bypass, Proxy, ProxyUrl, dialable};

use crate::overlay::RelayBudget;

pub const PROXY_URL: &str = "proxy.url";

/// How a node gets through to other members.
#[derive(Clone, Debug)]
pub struct Reach {
    pub tcp_only: bool,
    pub quic_from: Option<Duration>,
    pub proxy: Option<ProxyUrl>,
    pub bypass: Vec<Bypass>,
    pub relay: RelayBudget,
}

impl Default for Reach {
    fn default() -> Self {
        Self {
            tcp_only: false,
            // From here on, Linux's usual buffer of 4 MiB no longer fills a gigabit link.
            quic_from: Some(Duration::from_millis(30)),
            proxy: None,
            bypass: Bypass::loopback(),
            relay: RelayBudget::default(),
        }
    }
}

impl Reach {
    /// The proxy of a node whose own port is `listen`.
    pub fn proxy(&self, listen: Option<SocketAddr>) -> Option<Proxy> {
        let own = listen.map(|listen| dialable(&listen.to_string()));
        Some(Proxy { url: self.proxy.clone()?, bypass: self.bypass.clone(), own })
    }
}

pub fn tcp_only(text: &str) -> Result<bool, String> {
    match text {
        "auto" => Ok(false),
        "tcp" => Ok(true),
        _ => Err("write auto or tcp".into()),
    }
}

/// A number of bytes, or no limit. 0 is refused, since it could mean either.
pub fn volume(text: &str) -> Result<Option<u64>, String> {
    let bytes = super::rate(text).ok().filter(|_| text != "0" && !text.ends_with("/s"));
    bytes.ok_or_else(|| "write a size, 1KiB or more, such as 50GiB, or none".into())
}

/// The value of a key for a message, unless it may hold a password.
pub fn shown(key: &str, value: &str) -> String {
    if is_secret(key, value) { "that URL".to_owned() } else { format!("{value:?}") }
}

/// Whether a value may hold a password.
pub fn is_secret(key: &str, value: &str) -> bool {
    key.starts_with(PROXY_URL)
        || value.contains("://") && value.contains('@')
        || ["postgres", "password="].iter().any(|sign| value.contains(sign))
}
