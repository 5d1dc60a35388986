//! What all torrents of an engine share: identity, limits, counters and the owner of their tasks.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use axep_core::object::InfoHash;
use axep_core::quota::{Quota, QuotaPermit};
use axep_core::tasks::lock;
use axep_webcache::ConnectionLimiter;
use rand::RngExt as _;
use rand::distr::Alphanumeric;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::swarm::peer::identity::PeerIdentity;
use crate::swarm::peer::wire::Handshake;
use crate::swarm::rate_limit::RateLimiter;
use crate::swarm::storage::disk::{Disk, OpenFiles};

/// The limit on connections for all torrents together.
pub const MAX_CONNECTIONS: usize = 512;
/// The limit on anonymous connections, so that they cannot lock authenticated peers out.
const MAX_ANONYMOUS_CONNECTIONS: usize = 384;
/// The limit on connections per source: an authenticated name, an IPv4 address or an IPv6 /64.
pub const MAX_CONNECTIONS_PER_SOURCE: usize = 128;
/// The limit on incoming connections that have not sent a handshake yet. It applies separately to
/// authenticated and to anonymous peers.
pub const MAX_PENDING_HANDSHAKES: usize = 256;
/// The client and version, in the style of BEP 20.
const PEER_ID_PREFIX: &[u8] = b"-AE0100-";

type AdmitFn = Arc<dyn Fn(&PeerIdentity, &InfoHash) -> bool + Send + Sync>;

/// What happened to a peer that asked for one of the engine's torrents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AccessEvent {
    /// The first content of this connection is being sent to it.
    Served,
    /// A connection on which it was served has ended.
    Left {
        /// The payload that was sent to it.
        bytes: u64,
        /// Whether it has announced, or was sent, every piece.
        is_complete: bool,
    },
    /// It was not admitted.
    Refused,
}

pub type AccessObserver = Box<dyn Fn(&PeerIdentity, InfoHash, AccessEvent) + Send + Sync>;

/// The rate limits and the access policy of an engine.
#[derive(Clone)]
pub struct EngineSettings {
    /// Payload bytes per second, for all torrents together.
    pub upload_limit: Option<u64>,
    /// Payload bytes per second, for all torrents together.
    pub download_limit: Option<u64>,
    /// Decides whether a peer may have a torrent. It is called for incoming and outgoing
    /// connections, and again every few seconds while they last, with no lock held. It must not
    /// block.
    pub admit: AdmitFn,
}

/// Payload bytes that an engine has moved since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EngineTotals {
    /// Sent to peers.
    pub uploaded: u64,
    /// Received from peers.
    pub downloaded: u64,
}

/// The shared parts of an engine.
pub struct EngineContext {
    pub peer_id: [u8; 20],
    pub admit: AdmitFn,
    pub observer: OnceLock<AccessObserver>,
    pub upload_limit: RateLimiter,
    pub download_limit: RateLimiter,
    pub uploaded: AtomicU64,
    pub downloaded: AtomicU64,
    pub connections: Quota<PeerIdentity>,
    anonymous_connections: Quota<PeerIdentity>,
    /// The tasks that wait for the handshake of an incoming connection.
    pending_authenticated: Mutex<ConnectionLimiter<PeerIdentity>>,
    pending_anonymous: Mutex<ConnectionLimiter<PeerIdentity>>,
    /// The port that is advertised to anonymous peers, or zero if there is none.
    pub listen_port: AtomicU16,
    pub files: Arc<OpenFiles>,
    /// Signalled when a torrent has failed.
    pub failed: tokio::sync::Notify,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl EngineContext {
    /// Creates the context with a random peer id.
    pub fn new(settings: EngineSettings, disk: Arc<dyn Disk>) -> Self {
        let mut rng = rand::rng();
        let now = Instant::now();
        Self {
            peer_id: std::array::from_fn(|at| {
                PEER_ID_PREFIX.get(at).copied().unwrap_or_else(|| rng.sample(Alphanumeric))
            }),
            admit: settings.admit,
            failed: tokio::sync::Notify::new(),
            observer: OnceLock::new(),
            upload_limit: RateLimiter::new(settings.upload_limit, now),
            download_limit: RateLimiter::new(settings.download_limit, now),
            uploaded: AtomicU64::new(0),
            downloaded: AtomicU64::new(0),
            connections: Quota::new(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE),
            anonymous_connections: Quota::new(
                MAX_ANONYMOUS_CONNECTIONS,
                MAX_CONNECTIONS_PER_SOURCE,
            ),
            pending_authenticated: Mutex::new(ConnectionLimiter::new(MAX_PENDING_HANDSHAKES)),
            pending_anonymous: Mutex::new(ConnectionLimiter::new(MAX_PENDING_HANDSHAKES)),
            listen_port: AtomicU16::new(0),
            files: Arc::new(OpenFiles::new(disk)),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        }
    }

    /// A permit for one more connection, unless a limit has been reached.
    pub fn permit(&self, who: &PeerIdentity) -> Option<Vec<QuotaPermit<PeerIdentity>>> {
        let anonymous =
            matches!(who, PeerIdentity::Anonymous(_)).then_some(&self.anonymous_connections);
        let pools = anonymous.into_iter().chain([&self.connections]);
        pools.map(|pool| pool.try_acquire(who.source(), 1)).collect()
    }

    /// Registers the task that waits for an incoming handshake. An older task may be evicted for
    /// it.
    pub fn await_handshake(&self, who: &PeerIdentity, task: AbortHandle) {
        let pending = match who {
            PeerIdentity::Authenticated(_) => &self.pending_authenticated,
            PeerIdentity::Anonymous(_) => &self.pending_anonymous,
        };
        lock(pending).admit(who.source(), task);
    }

    /// Calls the access observer, if there is one.
    pub fn notify_observer(&self, who: &PeerIdentity, info_hash: InfoHash, event: AccessEvent) {
        if let Some(observer) = self.observer.get() {
            observer(who, info_hash, event);
        }
    }

    /// Our handshake for a torrent.
    pub fn handshake(&self, info_hash: InfoHash) -> Handshake {
        Handshake { info_hash, peer_id: self.peer_id, fast: true, extended: true }
    }

    /// The counters as they are now.
    pub fn totals(&self) -> EngineTotals {
        EngineTotals {
            uploaded: self.uploaded.load(Ordering::Relaxed),
            downloaded: self.downloaded.load(Ordering::Relaxed),
        }
    }
}
