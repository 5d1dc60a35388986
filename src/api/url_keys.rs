//! Keys for the secret URLs. Each is derived from the home's token, and gives access to one
//! resource for as long as that token stays the same.

use std::net::SocketAddr;

use axep_core::object::Digest;
use axep_net::link::dialable;

pub struct UrlKeys {
    token: String,
    api: SocketAddr,
}

impl UrlKeys {
    pub fn new(token: &str, api: SocketAddr) -> Self {
        Self { token: token.into(), api }
    }

    pub fn key(&self, resource: &str) -> String {
        let digest = Digest::of(format!("axep reader 1\0{}\0{resource}", self.token).as_bytes());
        data_encoding::HEXLOWER.encode(&digest.0[..16])
    }

    /// Whether `key` is that of `resource`. Digests are compared, so that timing reveals nothing.
    pub fn is_valid(&self, resource: &str, key: Option<&str>) -> bool {
        let digest = |key: &str| Digest::of(key.as_bytes());
        key.map(digest) == Some(digest(&self.key(resource)))
    }

    pub fn origin(&self) -> String {
        format!("http://{}", dialable(&self.api.to_string()))
    }
}
