//! The list of downloads, and the turns that they take.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::Torrent;
use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use hashlink::LinkedHashMap;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::web::Tally;
use super::{TransferState, Wanted};

/// Downloads that run at once. The others are queued.
const AT_ONCE: usize = 32;

/// Downloads that stay on the list after they have ended.
const ENDED_LISTED: usize = 1000;

/// The ID of a swarm's transfer.
pub(super) fn id_of(hash: &InfoHash) -> String {
    hash.to_string().chars().take(10).collect()
}

/// What a download's task has reported.
#[derive(Clone)]
pub(super) struct Report {
    pub state: TransferState,
    pub torrent: Option<Torrent>,
    pub path: Option<PathBuf>,
    pub error: Option<String>,
    pub replaced_by: Option<String>,
    /// Once it has ended.
    pub took: Option<Duration>,
}

pub(super) struct Download {
    pub id: String,
    pub wanted: Wanted,
    pub began: Instant,
    pub report: watch::Sender<Report>,
    pub cancel: CancellationToken,
    /// Cancelled when a later version of its object has entered the inbox.
    pub overtaken: CancellationToken,
    /// Only a plain file has any use for it.
    pub tally: Mutex<Tally>,
}

impl Download {
    pub fn has_ended(&self) -> bool {
        self.report.borrow().state.has_ended()
    }

    pub fn set_state(&self, state: TransferState) {
        self.report.send_modify(|report| report.state = state);
    }
}

pub(super) struct Monitor {
    downloads: Mutex<LinkedHashMap<String, Arc<Download>>>,
    /// Two versions may share their content. They take turns, and the second finds it on disk.
    swarms: Mutex<HashMap<InfoHash, Weak<Semaphore>>>,
    pub places: Semaphore,
}

impl Default for Monitor {
    fn default() -> Self {
        let (downloads, swarms) = Default::default();
        Self { downloads, swarms, places: Semaphore::new(AT_ONCE) }
    }
}

impl Monitor {
    /// Lists a download under `id`, or the next free one after it, and says that it is new. Or else
    /// gives the same download that is under way.
    pub fn list(&self, id: &str, wanted: Wanted) -> (Arc<Download>, bool) {
        let mut downloads = lock(&self.downloads);
        let mut free = id.to_owned();
        for number in 2.. {
            match downloads.get(&free).filter(|download| !download.has_ended()) {
                Some(running) if running.wanted.is_same(&wanted) => {
                    return (running.clone(), false);
                }
                Some(_) => free = format!("{id}-{number}"),
                None => break,
            }
        }
        let mut excess = downloads.len().saturating_sub(ENDED_LISTED);
        downloads.retain(|_, download| {
            let goes = excess > 0 && download.has_ended();
            excess -= usize::from(goes);
            !goes
        });
        let report = Report {
            state: TransferState::Queued,
            torrent: None,
            path: None,
            error: None,
            replaced_by: None,
            took: None,
        };
        let download = Arc::new(Download {
            id: free.clone(),
            wanted,
            began: Instant::now(),
            report: watch::Sender::new(report),
            cancel: CancellationToken::new(),
            overtaken: CancellationToken::new(),
            tally: Mutex::default(),
        });
        downloads.insert(free, download.clone());
        (download, true)
    }

    pub fn get(&self, id: &str) -> Option<Arc<Download>> {
        lock(&self.downloads).get(id).cloned()
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Arc<Download>> {
        lock(&self.downloads).values().cloned().collect()
    }

    /// Takes the ended downloads of a swarm off the list.
    pub fn forget(&self, hash: InfoHash) {
        lock(&self.downloads).retain(|_, d| d.wanted.origin.info_hash() != hash || !d.has_ended());
    }

    pub fn turn_for(&self, hash: InfoHash) -> Arc<Semaphore> {
        let mut swarms = lock(&self.swarms);
        swarms.retain(|_, turn| turn.strong_count() > 0);
        let turn = swarms.get(&hash).and_then(Weak::upgrade);
        let turn = turn.unwrap_or_else(|| Arc::new(Semaphore::new(1)));
        swarms.insert(hash, Arc::downgrade(&turn));
        turn
    }
}
