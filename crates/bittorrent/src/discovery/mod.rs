//! Swarms with outsiders: plain BitTorrent, trackers, the DHT and web seeds.
//!
//! The engine takes any stream and never looks for one. [`Outside`] does that for the torrents that
//! it is told to join, and contacts only what their [`Leads`] and its own options name, and the
//! peers and nodes that those name in turn.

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
pub use dht::Dht;
pub use file_server::serve_file;
pub use resolve::{
    Link, ResolveError, Target, identify, is_link, is_torrent_path, read_torrent, resolve,
};
use serde::{Deserialize, Serialize};
pub use service::{Options, Outside};
pub use web_file::{Answer, Edition, Setback, WebFile};
pub use web_seed::WebSeed;

/// Where a torrent's peers and data may be found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Leads {
    /// Announce URLs in the tiers of BEP 12.
    pub trackers: Vec<Vec<String>>,
    /// URLs in the manner of BEP 19.
    pub web_seeds: Vec<String>,
    /// Each a `HOST:PORT`.
    pub peers: Vec<String>,
    /// Who has named them.
    pub by: Provenance,
}

/// The means of reaching outsiders cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum OutsideError {
    /// The listening socket is unusable.
    #[error("cannot listen for BitTorrent peers: {0}")]
    Listen(std::io::Error),
    /// The TLS or HTTP library refused its settings.
    #[error(transparent)]
    Http(#[from] ClientError),
    /// The DHT was asked for without a way into it.
    #[error("the DHT needs a node to start from, and none is built in: name one as HOST:PORT")]
    NoBootstrap,
    /// The DHT's socket cannot be bound.
    #[error("cannot run the DHT on {0} ({1}): choose another address")]
    Dht(std::net::SocketAddr, String),
}
