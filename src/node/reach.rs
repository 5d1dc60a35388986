//! The config keys for firewalls and proxies. docs/firewalls.md describes them.

use std::net::SocketAddr;

use crate::link::{Bypass, Proxy, ProxyUrl, dialable};

pub const PROXY_URL: &str = "proxy.url";

/// How a node gets through to other members.
#[derive(Clone, Debug)]
pub struct Reach {
    pub tcp_only: bool,
    pub proxy: Option<ProxyUrl>,
    pub bypass: Vec<Bypass>,
}

impl Default for Reach {
    fn default() -> Self {
        Self { tcp_only: false, proxy: None, bypass: Bypass::loopback() }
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

/// The value of a key for a message, unless it may hold a password.
pub fn shown(key: &str, value: &str) -> String {
    let is_secret = key.starts_with(PROXY_URL) || value.contains("://") && value.contains('@');
    if is_secret { "that URL".to_owned() } else { format!("{value:?}") }
}
