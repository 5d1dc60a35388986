//! What the tasks of one torrent share, and how they are started and stopped.

use std::panic;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{Instrument as _, Span};

use crate::swarm::context::EngineContext;
use crate::swarm::metainfo::Metainfo;
use crate::swarm::peer::identity::PeerIdentity;
use crate::swarm::rate_limit::{LimiterPair, RateLimiter};
use crate::swarm::session::{Session, TorrentError, TorrentPhase};
use crate::swarm::storage::Storage;
use crate::swarm::storage::disk::StorageError;
use crate::swarm::storage::manifest::IncrementalManifest;

/// How soon a download notices an overdue request. Nothing on the usual path waits for a tick.
const DOWNLOAD_TICK: Duration = Duration::from_millis(100);
/// A seed needs its tick only for the choking rounds.
const SEED_TICK: Duration = Duration::from_secs(1);

/// The state behind a [`Torrent`](super::Torrent) handle.
pub struct TorrentShared {
    pub info_hash: InfoHash,
    pub engine: Arc<EngineContext>,
    /// Every task and thread of the torrent runs in this span.
    pub span: Span,
    /// The metainfo that a download was started with, for callers who ask before it has begun.
    pub initial_metainfo: OnceLock<Metainfo>,
    /// Set once the metainfo is known.
    pub storage: OnceLock<Arc<Storage>>,
    /// Signalled when the session has something to be hashed.
    pub work: Notify,
    /// Signalled when a download that cannot store should try again at once.
    pub retry: Notify,
    /// What a download has hashed for its manifest so far.
    pub incremental_manifest: Mutex<IncrementalManifest>,
    pub upload_limit: RateLimiter,
    pub download_limit: RateLimiter,
    /// Cancelled when the torrent fails, is removed, or its engine stops.
    pub stop: CancellationToken,
    /// Cancelled with `stop`, and when the torrent is complete.
    pub settled: CancellationToken,
    session: Mutex<Session>,
    /// Cleared under the session's lock, so a peer that attaches later finds it clear.
    ticking: AtomicBool,
    tasks: TaskTracker,
}

impl TorrentShared {
    /// Starts no task.
    pub fn new(engine: Arc<EngineContext>, info_hash: InfoHash, session: Session) -> Arc<Self> {
        let stop = engine.stop.child_token();
        Arc::new(Self {
            info_hash,
            engine,
            span: tracing::info_span!(parent: None, "torrent", %info_hash),
            initial_metainfo: OnceLock::new(),
            storage: OnceLock::new(),
            work: Notify::new(),
            retry: Notify::new(),
            incremental_manifest: Mutex::default(),
            upload_limit: RateLimiter::new(None, Instant::now()),
            download_limit: RateLimiter::new(None, Instant::now()),
            settled: stop.child_token(),
            stop,
            session: Mutex::new(session),
            ticking: AtomicBool::new(false),
            tasks: TaskTracker::new(),
        })
    }

    /// Locks the session.
    pub fn session(&self) -> MutexGuard<'_, Session> {
        lock(&self.session)
    }

    /// Waits until `check` returns a value. It is called again whenever the session signals a
    /// change.
    pub async fn wait_for<T>(&self, mut check: impl FnMut(&mut Session) -> Option<T>) -> T {
        let changed = self.session().changed.clone();
        loop {
            let next = changed.notified();
            if let Some(found) = check(&mut self.session()) {
                return found;
            }
            next.await;
        }
    }

    /// The rate limits on its uploads.
    pub fn upload_limits(&self) -> LimiterPair<'_> {
        LimiterPair([&self.engine.upload_limit, &self.upload_limit])
    }

    /// The rate limits on its downloads.
    pub fn download_limits(&self) -> LimiterPair<'_> {
        LimiterPair([&self.engine.download_limit, &self.download_limit])
    }

    /// Whether the peer may have this torrent.
    pub fn admits(&self, name: &PeerIdentity) -> bool {
        !self.stop.is_cancelled() && (self.engine.admit)(name, &self.info_hash)
    }

    /// Runs a task until it ends or the torrent stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task = self.stop.clone().run_until_cancelled_owned(task).instrument(self.span.clone());
        self.engine.tasks.spawn(self.tasks.track_future(task));
    }

    /// Runs `work` on a blocking thread. Stopping waits for it, so it should watch `stop`.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, StorageError> {
        let shared = self.clone();
        let running = self.tasks.token();
        let thread = self.engine.tasks.spawn_blocking(move || {
            let _running = running;
            let _span = shared.span.enter();
            let result = work(&shared);
            // The work may have opened files after whoever stopped the torrent closed them.
            if shared.stop.is_cancelled() {
                shared.close_files();
            }
            result
        });
        thread.await.unwrap_or_else(|error| match error.try_into_panic() {
            Ok(payload) => panic::resume_unwind(payload),
            Err(_) => Err(StorageError::Stopped),
        })
    }

    /// Ticks the session for as long as it has peers, and then closes the files, so that an idle
    /// torrent costs only memory.
    pub fn start_ticker(self: &Arc<Self>) {
        if self.ticking.swap(true, Ordering::Relaxed) {
            return;
        }
        let shared = self.clone();
        self.spawn(async move {
            while let Some(pause) = shared.tick() {
                tokio::time::sleep(pause).await;
            }
            shared.close_files();
        });
    }

    fn tick(&self) -> Option<Duration> {
        let mut session = self.session();
        session.tick(Instant::now());
        self.ticking.store(session.has_peers(), Ordering::Relaxed);
        let is_idle_seed = session.has_all() && !session.is_super_seeding();
        session.has_peers().then_some(if is_idle_seed { SEED_TICK } else { DOWNLOAD_TICK })
    }

    fn close_files(&self) {
        if let Some(storage) = self.storage.get() {
            storage.close();
        }
    }

    /// Stops the torrent because of a fault.
    pub fn fail(&self, reason: String) {
        if !self.stop.is_cancelled() {
            tracing::warn!(info_hash = %self.info_hash, %reason, "transfer failed");
            self.session().fail(TorrentError::Failed(reason));
            self.shut_down();
            self.engine.failed.notify_one();
        }
    }

    /// Tells every task to stop. A complete torrent stays complete, and any other has failed.
    pub fn shut_down(&self) {
        {
            let mut session = self.session();
            if *session.phase() != TorrentPhase::Complete {
                let _span = self.span.enter();
                session.fail(TorrentError::Stopped);
            }
        }
        self.stop.cancel();
        self.tasks.close();
        self.close_files();
    }

    /// Waits until the tasks of a torrent that was shut down have ended.
    pub async fn wait_for_tasks(&self) {
        self.tasks.wait().await;
    }
}
