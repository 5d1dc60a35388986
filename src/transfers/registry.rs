//! The list of this run's downloads, with the locks and slots that they wait for.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::{EventLog, RateMeter, Torrent};
use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use hashlink::LinkedHashMap;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::request::DownloadRequest;
use super::status::TransferState;

/// Downloads that run at once. The others are queued.
const MAX_ACTIVE_DOWNLOADS: usize = 32;

/// Downloads that stay on the list after they have ended.
const MAX_ENDED_LISTED: usize = 1000;

/// What a download's task has reported.
#[derive(Clone)]
pub(super) struct DownloadStatus {
    pub state: TransferState,
    pub torrent: Option<Torrent>,
    pub path: Option<PathBuf>,
    pub error: Option<String>,
    /// The ID of the transfer of the later version that replaced it.
    pub replaced_by: Option<String>,
    /// How the copy in `out` differs from what was published.
    pub remarks: Vec<String>,
    /// The bytes of the storage that were promised to it, once it has been admitted.
    pub promised: Option<u64>,
    /// How long it ran, once it has ended.
    pub duration: Option<Duration>,
}

/// The progress of an HTTP download.
#[derive(Default)]
pub(super) struct HttpProgress {
    pub size: Option<u64>,
    pub on_disk: u64,
    /// Bytes left by an earlier download, once the server has agreed to resume from them.
    pub reused: Option<u64>,
    pub received: RateMeter,
    pub is_connected: bool,
    pub log: EventLog,
}

/// A download, shared between its task and those who watch or cancel it.
pub(super) struct Download {
    pub id: String,
    pub request: DownloadRequest,
    pub started: Instant,
    pub status: watch::Sender<DownloadStatus>,
    pub cancel: CancellationToken,
    /// Cancelled when a later version of its object has entered the inbox.
    pub superseded: CancellationToken,
    /// Used by HTTP downloads only.
    pub http: Mutex<HttpProgress>,
}

impl Download {
    pub fn has_ended(&self) -> bool {
        self.status.borrow().state.has_ended()
    }

    /// How much of its promised space it has yet to fill.
    pub fn promised_bytes(&self) -> u64 {
        let DownloadStatus { state, torrent, promised, .. } = self.status.borrow().clone();
        let missing = match torrent.map(|torrent| torrent.progress()) {
            Some(progress) => progress.wanted.saturating_sub(progress.verified),
            None => {
                let http = lock(&self.http);
                http.size.unwrap_or(u64::MAX).saturating_sub(http.on_disk)
            }
        };
        if state.has_ended() { 0 } else { promised.unwrap_or(0).min(missing) }
    }

    pub fn set_state(&self, state: TransferState) {
        self.status.send_modify(|status| status.state = state);
    }

    pub fn set_error(&self, error: Option<String>) {
        self.status.send_modify(|status| status.error = error);
    }

    /// Sets both in one update, so that no watcher sees one without the other.
    pub fn set_state_and_error(&self, state: TransferState, error: Option<String>) {
        self.status.send_modify(|status| {
            status.state = state;
            status.error = error;
        });
    }

    /// The span of all that this download logs. It has no parent, because the download outlives
    /// the request, rule or other download that started it.
    pub fn span(&self) -> tracing::Span {
        let origin = &self.request.origin;
        let record = origin.object().map(|(signed, _)| &signed.record);
        tracing::info_span!(
            parent: None,
            "transfer",
            transfer = %self.id,
            axoid = record.map(|record| tracing::field::display(record.axoid)),
            info_hash = origin.swarm().map(tracing::field::display),
        )
    }
}

pub(super) struct TransferRegistry {
    downloads: Mutex<LinkedHashMap<String, Arc<Download>>>,
    swarm_locks: Mutex<HashMap<InfoHash, Weak<Semaphore>>>,
    /// One permit for each download that may run at once.
    pub slots: Semaphore,
}

impl Default for TransferRegistry {
    fn default() -> Self {
        Self {
            downloads: Mutex::default(),
            swarm_locks: Mutex::default(),
            slots: Semaphore::new(MAX_ACTIVE_DOWNLOADS),
        }
    }
}

impl TransferRegistry {
    /// Adds a download under `id`, or under the next free ID after it, and returns it with `true`.
    /// If the same request is already running, returns that download with `false`.
    pub fn register(&self, id: &str, request: DownloadRequest) -> (Arc<Download>, bool) {
        let mut downloads = lock(&self.downloads);
        let mut free = id.to_owned();
        for number in 2.. {
            match downloads.get(&free).filter(|download| !download.has_ended()) {
                Some(running) if running.request.is_same(&request) => {
                    return (running.clone(), false);
                }
                Some(_) => free = format!("{id}-{number}"),
                None => break,
            }
        }
        let mut excess = downloads.len().saturating_sub(MAX_ENDED_LISTED);
        downloads.retain(|_, download| {
            let is_evicted = excess > 0 && download.has_ended();
            excess -= usize::from(is_evicted);
            !is_evicted
        });
        let status = DownloadStatus {
            state: TransferState::Queued,
            torrent: None,
            path: None,
            error: None,
            replaced_by: None,
            remarks: Vec::new(),
            promised: None,
            duration: None,
        };
        let download = Arc::new(Download {
            id: free.clone(),
            request,
            started: Instant::now(),
            status: watch::Sender::new(status),
            cancel: CancellationToken::new(),
            superseded: CancellationToken::new(),
            http: Mutex::default(),
        });
        downloads.insert(free, download.clone());
        (download, true)
    }

    pub fn get(&self, id: &str) -> Option<Arc<Download>> {
        lock(&self.downloads).get(id).cloned()
    }

    /// All listed downloads, oldest first.
    pub fn all(&self) -> Vec<Arc<Download>> {
        lock(&self.downloads).values().cloned().collect()
    }

    /// The downloads that are in their swarms.
    pub fn fetching(&self) -> Vec<Arc<Download>> {
        let mut all = self.all();
        all.retain(|download| download.status.borrow().state == TransferState::Downloading);
        all
    }

    /// Takes the ended downloads of a swarm off the list.
    pub fn forget(&self, hash: InfoHash) {
        lock(&self.downloads).retain(|_, download| {
            download.request.origin.info_hash() != hash || !download.has_ended()
        });
    }

    /// The lock that lets one task at a time work on a swarm's files. Two versions may share their
    /// content: the second download then waits, and finds the files on disk.
    pub fn swarm_lock(&self, hash: InfoHash) -> Arc<Semaphore> {
        let mut locks = lock(&self.swarm_locks);
        locks.retain(|_, weak| weak.strong_count() > 0);
        let existing = locks.get(&hash).and_then(Weak::upgrade);
        let swarm_lock = existing.unwrap_or_else(|| Arc::new(Semaphore::new(1)));
        locks.insert(hash, Arc::downgrade(&swarm_lock));
        swarm_lock
    }
}
