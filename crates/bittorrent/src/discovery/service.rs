//! The discovery service: it accepts TCP connections, and runs a peer finder for each joined
//! torrent.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axep_core::object::InfoHash;
use axep_core::tasks::{Tasks, lock};
use axep_net::http::{AddressFilter, Egress};
use axep_net::link::Proxy;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::DropGuard;
use tracing::Instrument as _;

use super::dht::{DhtNode, DhtOptions};
use super::peer_finder::{DiscoveryContext, PeerFinder, anonymous_peer};
use super::{DiscoveryError, PeerSources};
use crate::swarm::{Engine, Torrent};

/// Connections being made at once, for all torrents. Each holds a file descriptor.
const MAX_DIALS: usize = 32;
/// The most torrents that announce at once, so that starting with thousands does not flood the
/// trackers.
const MAX_ANNOUNCES: usize = 32;
/// `accept` fails at once for as long as the process has no file descriptor to spare.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// The options of a [`Discovery`].
#[derive(Default)]
pub struct DiscoveryOptions {
    /// The listener for incoming BitTorrent connections.
    pub listen: Option<std::net::TcpListener>,
    /// The DHT's settings. Without them no DHT packet is ever sent.
    pub dht: Option<DhtOptions>,
    /// The address filter for untrusted sources. Without it, every source is trusted.
    pub guard: Option<Arc<AddressFilter>>,
    /// The proxy for all HTTP requests. Peers, UDP trackers and the DHT do not use it.
    pub proxy: Option<Proxy>,
}

/// Finds and accepts anonymous peers for an engine's torrents. Cheap to clone.
///
/// Dropping the last clone stops its tasks, and [`Discovery::stop`] also waits for them.
#[derive(Clone)]
pub struct Discovery {
    context: Arc<DiscoveryContext>,
    joined: Arc<Mutex<HashMap<InfoHash, Arc<PeerFinder>>>>,
    tasks: Tasks,
    _stop: Arc<DropGuard>,
}

impl Discovery {
    /// Starts to accept peers. Which torrents they may have is for the engine's `admit` to say.
    pub fn start(engine: Engine, options: DiscoveryOptions) -> Result<Self, DiscoveryError> {
        let listen = |listener: std::net::TcpListener| {
            listener.set_nonblocking(true)?;
            Ok((listener.local_addr()?.port(), TcpListener::from_std(listener)?))
        };
        let (port, listener) =
            options.listen.map(listen).transpose().map_err(DiscoveryError::Listen)?.unzip();
        let tasks = Tasks::default();
        let start_dht = |dht| DhtNode::start(dht, tasks.stopping().child_token());
        let context = DiscoveryContext {
            peer_id: engine.peer_id(),
            key: rand::random(),
            port,
            egress: Egress::new(options.guard)?.with_proxy(options.proxy.as_ref())?,
            dht: options.dht.map(start_dht).transpose()?,
            dial_permits: Semaphore::new(MAX_DIALS),
            announce_permits: Semaphore::new(MAX_ANNOUNCES),
        };
        if let Some((port, listener)) = port.zip(listener) {
            engine.set_listen_port(port);
            tasks.spawn_critical("peer listener", accept(listener, engine));
        }
        let stop = Arc::new(tasks.stopping().clone().drop_guard());
        Ok(Self { context: Arc::new(context), joined: Arc::default(), tasks, _stop: stop })
    }

    /// Its tasks, which report a failure of the listener.
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// The HTTP client for URLs that the operator supplied.
    pub fn egress(&self) -> &Egress {
        &self.context.egress
    }

    /// The port on which peers are accepted.
    pub fn port(&self) -> Option<u16> {
        self.context.port
    }

    /// Starts finding peers and web seeds for `torrent`, replacing any earlier call for its
    /// info-hash. While the torrent is paused or has failed, nobody is contacted.
    pub fn join(&self, torrent: Torrent, leads: PeerSources) {
        let info_hash = torrent.info_hash();
        let stop = self.tasks.stopping().child_token();
        let finder = Arc::new(PeerFinder::new(self.context.clone(), torrent, &leads.by, stop));
        let replaced = lock(&self.joined).insert(info_hash, finder.clone());
        let span = tracing::info_span!(parent: None, "discovery", %info_hash);
        let task = async move {
            // The old finder's `stopped` announce must reach the trackers before our `started`.
            if let Some(replaced) = replaced {
                replaced.end().await;
            }
            finder.run(leads).await;
        };
        self.tasks.spawn_draining(task.instrument(span));
    }

    /// Stops looking for a torrent's peers, and tells its trackers. Connections stay as they are.
    pub async fn leave(&self, info_hash: &InfoHash) {
        let left = lock(&self.joined).remove(info_hash);
        if let Some(finder) = left {
            finder.end().await;
        }
    }

    /// Why a joined torrent has neither a peer nor a web seed, if that is so and the cause is
    /// known.
    pub fn stall_reason(&self, info_hash: &InfoHash) -> Option<String> {
        let finder = lock(&self.joined).get(info_hash).cloned();
        finder?.stall_reason()
    }

    /// Leaves every swarm, closes the port and waits for all tasks.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        lock(&self.joined).clear();
    }
}

async fn accept(listener: TcpListener, engine: Engine) {
    loop {
        match listener.accept().await {
            Ok((stream, address)) => engine.accept(anonymous_peer(stream, address)),
            Err(error) => {
                tracing::debug!(%error, "cannot accept a BitTorrent peer");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}
