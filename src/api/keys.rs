//! Keys for the URLs that need no token. Each opens one thing and nothing else, for as long as the
//! home's token stays the same.

use std::net::SocketAddr;

use axep_core::object::Digest;
use axep_net::link::dialable;

pub struct Keys {
    token: String,
    api: SocketAddr,
}

impl Keys {
    pub fn new(token: &str, api: SocketAddr) -> Self {
        Self { token: token.into(), api }
    }

    pub fn key(&self, door: &str) -> String {
        let digest = Digest::of(format!("axep reader 1\0{}\0{door}", self.token).as_bytes());
        data_encoding::HEXLOWER.encode(&digest.0[..16])
    }

    /// Whether `key` is that of `door`. Digests are compared, so that the time taken says nothing.
    pub fn opens(&self, door: &str, key: Option<&str>) -> bool {
        let digest = |key: &str| Digest::of(key.as_bytes());
        key.map(digest) == Some(digest(&self.key(door)))
    }

    pub fn origin(&self) -> String {
        format!("http://{}", dialable(&self.api.to_string()))
    }
}
