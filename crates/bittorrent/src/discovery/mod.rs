//! Peer discovery for ordinary swarms: BitTorrent over TCP, trackers, the DHT and web seeds.
//!
//! The engine accepts any stream but never opens one. [`Discovery`] does that for the torrents that
//! it has joined. It contacts only the addresses in their [`PeerSources`] and in its own options,
//! and the peers and DHT nodes that those name in turn.

mod addresses;
mod announcer;
mod dht;
mod file_server;
mod peer_finder;
mod resolve;
mod service;
mod web_file;
mod web_seed;

use axep_net::http::{ClientError, Provenance};
pub use dht::DhtOptions;
pub use file_server::{serve_arriving_file, serve_file, serve_remote_file};
pub use resolve::{
    LinkTarget, ResolveError, TorrentLink, identify, is_link, is_torrent_path, read_torrent,
    resolve,
};
use serde::{Deserialize, Serialize};
pub use service::{Discovery, DiscoveryOptions};
pub use web_file::{FileResponse, FileRevision, WebFile, WebFileError};

/// Where a torrent's peers and data may be found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerSources {
    /// Announce URLs in the tiers of BEP 12.
    pub trackers: Vec<Vec<String>>,
    /// Web seed URLs (BEP 19).
    pub web_seeds: Vec<String>,
    /// Peers, each as `HOST:PORT`.
    pub peers: Vec<String>,
    /// Who supplied these sources, which decides whether the address filter applies.
    pub by: Provenance,
}

/// Peer discovery cannot be started.
#[derive(Debug, thiserror::Error)]
pub enum DiscoveryError {
    /// The listening socket is unusable.
    #[error("cannot listen for BitTorrent peers: {0}")]
    Listen(std::io::Error),
    /// The TLS or HTTP library refused its settings.
    #[error(transparent)]
    Http(#[from] ClientError),
    /// The DHT was enabled without a bootstrap node.
    #[error("the DHT needs a node to start from, and none is built in: name one as HOST:PORT")]
    NoBootstrap,
    /// The DHT's socket cannot be bound.
    #[error("cannot run the DHT on {0} ({1}): choose another address")]
    Dht(std::net::SocketAddr, String),
}
