//! The Mainline DHT (BEP 5). It is bootstrapped only from the nodes that the caller names.

use std::net::SocketAddr;

use axep_core::object::InfoHash;
use axep_net::link::root_cause;
use futures_util::{FutureExt as _, Stream};
use librqbit_dht::{DhtConfig, DhtState, Id20};
use tokio_util::sync::CancellationToken;

use super::DiscoveryError;

/// How to take part in the DHT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhtOptions {
    /// The UDP address of our node.
    pub listen: SocketAddr,
    /// The nodes to start from, each a `HOST:PORT`. There has to be one.
    pub bootstrap: Vec<String>,
}

/// Our running node. It keeps nothing on disk.
pub struct DhtNode(librqbit_dht::Dht);

impl DhtNode {
    /// Binds the socket, and works until `stop`.
    pub fn start(
        DhtOptions { listen, bootstrap }: DhtOptions,
        stop: CancellationToken,
    ) -> Result<Self, DiscoveryError> {
        // Given an empty list the library contacts nobody, but its node ends at once.
        if bootstrap.is_empty() {
            return Err(DiscoveryError::NoBootstrap);
        }
        let config = DhtConfig {
            // The library's own ids all start alike, which would crowd one corner of the DHT.
            peer_id: Some(Id20::new(rand::random())),
            // `None` would mean the library's public routers.
            bootstrap_addrs: Some(bootstrap),
            listen_addr: Some(listen),
            cancellation_token: Some(stop),
            ..DhtConfig::default()
        };
        // It only binds and spawns, so it is ready when first polled.
        match DhtState::with_config(config).now_or_never() {
            Some(Ok(node)) => Ok(Self(node)),
            Some(Err(error)) => Err(DiscoveryError::Dht(listen, root_cause(&error))),
            None => Err(DiscoveryError::Dht(listen, "it did not start".to_owned())),
        }
    }

    /// Looks for a torrent's peers until the stream is dropped, and lists us under `port`.
    pub fn peers(&self, info_hash: InfoHash, port: Option<u16>) -> impl Stream<Item = SocketAddr> {
        self.0.get_peers(Id20::new(info_hash.0), port)
    }

    /// Whether any other node is known.
    pub fn has_nodes(&self) -> bool {
        let stats = self.0.stats();
        stats.routing_table_size + stats.routing_table_size_v6 > 0
    }
}
