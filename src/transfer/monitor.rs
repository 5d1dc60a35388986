//! The list of downloads, and what the operator sees of each.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hashlink::LinkedHashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::{Transfers, Wanted};
use crate::object::{Axoid, InfoHash};
use crate::swarm::{Phase, Progress, Torrent};
use crate::tasks::lock;

/// Downloads that run at once. The others are queued.
const AT_ONCE: usize = 32;

/// Downloads that stay on the list after they have ended.
const ENDED_LISTED: usize = 1000;

/// Where a download stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransferState {
    /// It waits for other downloads to end.
    Queued,
    /// What an earlier attempt left on disk is being hashed.
    Checking,
    /// Pieces are arriving, or a source is being looked for.
    Downloading,
    /// The files are being compared with the signed record, or copied out.
    Verifying,
    /// It is in the inbox and offered to others.
    Seeding,
    /// It has stopped. `error` says why.
    Failed,
}

impl TransferState {
    /// Whether the download has come to an end, good or bad.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Seeding | Self::Failed)
    }
}

/// A download, as the operator sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Transfer {
    /// Names it among this node's transfers.
    pub id: String,
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// Its publisher.
    pub publisher: String,
    /// The name of its file or folder.
    pub name: String,
    /// Where it stands.
    pub state: TransferState,
    /// The share that has been verified, from 0 to 1.
    pub progress: f64,
    /// Bytes in all.
    pub size: u64,
    /// Bytes that came from other members.
    pub downloaded_bytes: u64,
    /// Bytes that were on disk already.
    pub reused_bytes: u64,
    /// Members connected now.
    pub peers: usize,
    /// Verified bytes by the member that sent them.
    pub sources: BTreeMap<String, u64>,
    /// Where the file or folder is, once it is complete.
    pub path: Option<PathBuf>,
    /// Why it failed, or why the last source could not be reached.
    pub error: Option<String>,
}

/// What a download's task has reported.
#[derive(Clone)]
pub(super) struct Report {
    pub state: TransferState,
    pub torrent: Option<Torrent>,
    pub path: Option<PathBuf>,
    pub error: Option<String>,
}

pub(super) struct Download {
    pub id: String,
    pub wanted: Wanted,
    pub report: watch::Sender<Report>,
    pub cancel: CancellationToken,
}

impl Download {
    pub fn view(&self) -> Transfer {
        let Report { state, torrent, path, error } = self.report.borrow().clone();
        let (record, content) = (&self.wanted.signed.record, &self.wanted.content);
        let whole = if state == TransferState::Seeding { content.size } else { 0 };
        let progress = torrent.map(|torrent| torrent.progress());
        let count = |of: fn(&Progress) -> u64| progress.as_ref().map(of);
        let checking = progress.as_ref().is_some_and(|now| matches!(now.phase, Phase::Checking));
        Transfer {
            id: self.id.clone(),
            axoid: record.axoid,
            version: record.version,
            publisher: record.member.clone(),
            name: content.name.clone(),
            state: if checking && !state.has_ended() { TransferState::Checking } else { state },
            progress: match state {
                TransferState::Seeding => 1.0,
                _ => count(|now| now.verified).unwrap_or(0) as f64 / content.size.max(1) as f64,
            },
            size: content.size,
            downloaded_bytes: count(|now| now.downloaded).unwrap_or(0),
            reused_bytes: count(|now| now.reused).unwrap_or(whole),
            peers: progress.as_ref().map_or(0, |now| now.peers),
            sources: progress.map(|now| now.received_from).unwrap_or_default(),
            path,
            error,
        }
    }

    fn has_ended(&self) -> bool {
        self.report.borrow().state.has_ended()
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
    /// Lists a download and says that it is new, or gives the same one that is under way.
    pub fn list(&self, wanted: Wanted) -> (Arc<Download>, bool) {
        let (id, mut downloads) = (wanted.id(), lock(&self.downloads));
        if let Some(running) = downloads.get(&id).filter(|download| !download.has_ended()) {
            return (running.clone(), false);
        }
        let mut excess = downloads.len().saturating_sub(ENDED_LISTED);
        downloads.retain(|_, download| {
            let goes = excess > 0 && download.has_ended();
            excess -= usize::from(goes);
            !goes
        });
        let report =
            Report { state: TransferState::Queued, torrent: None, path: None, error: None };
        let (report, cancel) = (watch::Sender::new(report), CancellationToken::new());
        let download = Arc::new(Download { id: id.clone(), wanted, report, cancel });
        downloads.insert(id, download.clone());
        (download, true)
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

impl Transfers {
    /// The downloads of this run, oldest first.
    pub fn list(&self) -> Vec<Transfer> {
        let downloads: Vec<_> = lock(&self.monitor.downloads).values().cloned().collect();
        downloads.iter().map(|download| download.view()).collect()
    }

    /// A download, as soon as it has ended or else after `patience`.
    pub async fn watch(&self, id: &str, patience: Duration) -> Option<Transfer> {
        let download = lock(&self.monitor.downloads).get(id).cloned()?;
        let mut report = download.report.subscribe();
        let ended = async { report.wait_for(|report| report.state.has_ended()).await.is_ok() };
        let _ = tokio::time::timeout(patience, ended).await;
        Some(download.view())
    }

    /// Stops a download and removes what it has fetched.
    pub async fn cancel(&self, id: &str) -> Option<Transfer> {
        lock(&self.monitor.downloads).get(id)?.cancel.cancel();
        self.watch(id, Duration::from_secs(30)).await
    }
}
