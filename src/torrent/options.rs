//! How to take part in a swarm.

use std::net::{Ipv6Addr, SocketAddr};

use axep_bittorrent::discovery::{DhtOptions, PeerSources};
use axep_net::link::has_port;

use super::file::check_url;
use crate::error::Error;

/// How a [`Swarm`](super::Swarm) is joined. By default only what the torrent names is contacted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where to accept peers. By default a free port on all addresses.
    pub listen: SocketAddr,
    /// Peers to connect to besides those that are discovered, each a `HOST:PORT`.
    pub peers: Vec<String>,
    /// Web seeds besides those of the torrent.
    pub web_seeds: Vec<String>,
    /// Payload bytes per second.
    pub upload_limit: Option<u64>,
    /// Payload bytes per second.
    pub download_limit: Option<u64>,
    /// DHT nodes to start from, each a `HOST:PORT`. With none, the DHT is not used.
    pub dht: Vec<String>,
    /// The UDP address of our DHT node. By default that on which peers are accepted.
    pub dht_listen: Option<SocketAddr>,
    /// The files to download, or none for all. Each is a file's number, counted from 1, or a glob
    /// for its path, with or without the torrent's name in front. Such a download does not seed
    /// afterwards.
    pub only: Vec<String>,
    /// Whether a download may replace existing files that differ.
    pub force: bool,
    /// Whether a seed uploads each piece once, for as long as it knows of no other seed (BEP 16).
    pub super_seed: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            listen: (Ipv6Addr::UNSPECIFIED, 0).into(),
            peers: Vec::new(),
            web_seeds: Vec::new(),
            upload_limit: None,
            download_limit: None,
            dht: Vec::new(),
            dht_listen: None,
            only: Vec::new(),
            force: false,
            super_seed: false,
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        if let Some(bare) = self.peers.iter().chain(&self.dht).find(|host| !has_port(host)) {
            return Err(Error::usage(format!("{bare:?} has no port: write HOST:PORT")));
        }
        if self.upload_limit == Some(0) || self.download_limit == Some(0) {
            return Err(Error::usage("a rate limit of zero lets nothing through: leave it unset"));
        }
        self.web_seeds.iter().try_for_each(|url| check_url(url, &["http", "https"]))
    }

    /// Adds these options' peers and web seeds. They come first, because only a limited number is used.
    pub(super) fn extend(
        &self,
        PeerSources { trackers, mut web_seeds, peers, by }: PeerSources,
    ) -> PeerSources {
        web_seeds.retain(|url| !self.web_seeds.contains(url));
        PeerSources {
            trackers,
            web_seeds: [self.web_seeds.clone(), web_seeds].concat(),
            peers: [self.peers.clone(), peers].concat(),
            by,
        }
    }

    pub(super) fn dht(&self, listening: SocketAddr) -> Option<DhtOptions> {
        let listen = self.dht_listen.unwrap_or(listening);
        (!self.dht.is_empty()).then(|| DhtOptions { listen, bootstrap: self.dht.clone() })
    }
}
