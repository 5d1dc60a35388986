//! What all torrents of an engine share: identity, limits, counters and the owner of their tasks.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use axep_core::object::InfoHash;
use axep_core::quota::{Quota, Share};
use axep_core::tasks::lock;
use axep_webcache::Crowd;
use rand::RngExt as _;
use rand::distr::Alphanumeric;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::swarm::peer::identity::Who;
use crate::swarm::peer::wire::Handshake;
use crate::swarm::rate_limit::Limiter;
use crate::swarm::storage::disk::{Disk, OpenFiles};

/// Streams of all torrents together.
pub const MAX_CONNECTIONS: usize = 512;
/// Those of them that outsiders may take, so that they cannot keep members out.
const MAX_ANONYMOUS_CONNECTIONS: usize = 384;
/// Those of them that one member or one outsider may take.
pub const MAX_CONNECTIONS_PER_SOURCE: usize = 128;
/// Callers that have yet to name a torrent: so many members, and as many outsiders.
pub const MAX_PENDING_HANDSHAKES: usize = 256;
/// The client and version, in the style of BEP 20.
const PEER_ID_PREFIX: &[u8] = b"-AE0100-";

type AdmitFn = Arc<dyn Fn(&Who, &InfoHash) -> bool + Send + Sync>;

/// What has become of a peer that came for a torrent which the engine has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visit {
    /// It is being sent its first content on a connection.
    Served,
    /// It was not admitted.
    Refused,
}

pub type AccessObserver = Box<dyn Fn(&Who, InfoHash, Visit) + Send + Sync>;

/// How an engine behaves.
#[derive(Clone)]
pub struct Settings {
    /// Payload bytes per second, for all torrents together.
    pub upload_limit: Option<u64>,
    /// Payload bytes per second, for all torrents together.
    pub download_limit: Option<u64>,
    /// Whether the peer may have a torrent. It is asked for streams in both directions,
    /// and again every few seconds while they last, with no lock held. It must not block.
    pub admit: AdmitFn,
}

/// Payload bytes that an engine has moved since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Sent to peers.
    pub uploaded: u64,
    /// Received from peers.
    pub downloaded: u64,
}

/// The shared parts of an engine.
pub struct Context {
    pub peer_id: [u8; 20],
    pub admit: AdmitFn,
    pub observer: OnceLock<AccessObserver>,
    pub upload_limit: Limiter,
    pub download_limit: Limiter,
    pub uploaded: AtomicU64,
    pub downloaded: AtomicU64,
    pub connections: Quota<Who>,
    anonymous_connections: Quota<Who>,
    /// Members, and outsiders.
    pending_handshakes: [Mutex<Crowd<Who>>; 2],
    /// Zero while there is none.
    pub listen_port: AtomicU16,
    pub files: Arc<OpenFiles>,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
}

impl Context {
    /// Draws a fresh peer id.
    pub fn new(settings: Settings, disk: Arc<dyn Disk>) -> Self {
        let (mut rng, now) = (rand::rng(), Instant::now());
        Self {
            peer_id: std::array::from_fn(|at| {
                PEER_ID_PREFIX.get(at).copied().unwrap_or_else(|| rng.sample(Alphanumeric))
            }),
            admit: settings.admit,
            observer: OnceLock::new(),
            upload_limit: Limiter::new(settings.upload_limit, now),
            download_limit: Limiter::new(settings.download_limit, now),
            uploaded: AtomicU64::new(0),
            downloaded: AtomicU64::new(0),
            connections: Quota::new(MAX_CONNECTIONS, MAX_CONNECTIONS_PER_SOURCE),
            anonymous_connections: Quota::new(
                MAX_ANONYMOUS_CONNECTIONS,
                MAX_CONNECTIONS_PER_SOURCE,
            ),
            pending_handshakes: [(); 2].map(|()| Mutex::new(Crowd::new(MAX_PENDING_HANDSHAKES))),
            listen_port: AtomicU16::new(0),
            files: Arc::new(OpenFiles::new(disk)),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        }
    }

    /// The right to one more stream, if there is room for it.
    pub fn permit(&self, who: &Who) -> Option<Vec<Share<Who>>> {
        let outside = matches!(who, Who::Outsider(_)).then_some(&self.anonymous_connections);
        let pools = outside.into_iter().chain([&self.connections]);
        pools.map(|pool| pool.take(who.source(), 1)).collect()
    }

    /// Notes the task that waits for a caller's handshake. An earlier one may have to give way.
    pub fn await_handshake(&self, who: &Who, task: AbortHandle) {
        let crowd = &self.pending_handshakes[usize::from(matches!(who, Who::Outsider(_)))];
        lock(crowd).admit(who.source(), task);
    }

    /// Tells the witness, if there is one.
    pub fn notify_observer(&self, who: &Who, info_hash: InfoHash, visit: Visit) {
        self.observer.get().iter().for_each(|observer| observer(who, info_hash, visit));
    }

    /// Our handshake for a torrent.
    pub fn handshake(&self, info_hash: InfoHash) -> Handshake {
        Handshake { info_hash, peer_id: self.peer_id, fast: true, extended: true }
    }

    /// The counters as they are now.
    pub fn totals(&self) -> Totals {
        Totals {
            uploaded: self.uploaded.load(Ordering::Relaxed),
            downloaded: self.downloaded.load(Ordering::Relaxed),
        }
    }
}
