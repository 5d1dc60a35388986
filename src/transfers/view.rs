//! What the operator sees of each download and upload.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use axep_bittorrent::discovery::WebFile;
use axep_bittorrent::swarm::{Phase, Torrent};
use axep_core::object::{Axoid, InfoHash, ObjectKey, time_text};
use axep_core::tasks::lock;
use axep_store::{Label, StoreError};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::monitor::{Download, Report, id_of};
use super::web::Tally;
use super::{Origin, Transfers};

/// Where a transfer stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransferState {
    /// It waits for other downloads to end.
    Queued,
    /// What an earlier attempt left on disk is being hashed, or an earlier version searched.
    Checking,
    /// Pieces are arriving, or a source is being looked for.
    Downloading,
    /// The operator has paused it, or the disk is full, in which case `error` says so.
    Paused,
    /// The files are being compared with the signed record, or copied out.
    Verifying,
    /// It is held whole and offered to others.
    Seeding,
    /// A plain file has arrived, or the chosen files have been copied out. Nothing is offered.
    Done,
    /// It has stopped. `error` says why.
    Failed,
}

impl TransferState {
    /// Whether there is nothing more to wait for, good or bad.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Seeding | Self::Done | Self::Failed)
    }
}

/// A download, or content that is offered to others. Byte counts run from the node's start.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Transfer {
    /// Names it among this node's transfers.
    pub id: String,
    /// Its swarm. A plain file has none.
    pub info_hash: Option<InfoHash>,
    /// Where a plain file comes from, without the login or the query of its URL.
    pub url: Option<String>,
    /// The object, unless it comes from outside.
    pub axoid: Option<Axoid>,
    /// The object's version.
    pub version: Option<u32>,
    /// The object's publisher.
    pub publisher: Option<String>,
    /// The name of its file or folder, as far as that is known.
    pub name: String,
    /// Where it stands.
    pub state: TransferState,
    /// The share that has been verified, from 0 to 1.
    pub progress: f64,
    /// Bytes in all, or in the chosen files.
    pub size: u64,
    /// Bytes that came from others.
    pub downloaded_bytes: u64,
    /// Bytes that were on disk already, from an earlier attempt or another version.
    pub reused_bytes: u64,
    /// Bytes that went to others.
    pub uploaded_bytes: u64,
    /// Bytes a second that come now.
    pub download_rate: u64,
    /// Bytes a second that go now.
    pub upload_rate: u64,
    /// The time that the rest takes at that rate.
    pub seconds_left: Option<u64>,
    /// Peers connected now.
    pub peers: usize,
    /// Those of them that have all of it.
    #[serde(default)]
    pub seeds: usize,
    /// For how long a download has run, or ran, since the node started.
    #[serde(default)]
    pub elapsed_s: Option<u64>,
    /// Verified bytes by the member, outsider or web seed that sent them.
    pub sources: BTreeMap<String, u64>,
    /// Bytes by the member or outsider that took them.
    pub taken_by: BTreeMap<String, u64>,
    /// Where the file or folder is, once it is complete.
    pub path: Option<PathBuf>,
    /// Why it has failed or paused, or has no source.
    pub error: Option<String>,
    /// The transfer of the later version that stands in for it, if it has given way to one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<String>,
    /// Why this may not be the newest version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// How many pieces it has.
    pub pieces: u32,
    /// Those that are here, as runs from the first to just past the last. A list leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held_pieces: Vec<(u32, u32)>,
    /// Its peers. A list of transfers leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peer_list: Vec<TransferPeer>,
    /// What has happened lately. A list of transfers leaves it out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub log: Vec<LogLine>,
}

/// A peer of a transfer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TransferPeer {
    /// A member's name, or an outsider's address.
    pub name: String,
    /// The program that it says it is.
    pub client: String,
    /// The pieces that it holds, as runs from the first to just past the last.
    pub pieces: Vec<(u32, u32)>,
    /// Bytes sent to it.
    pub uploaded_bytes: u64,
    /// Bytes received from it.
    pub downloaded_bytes: u64,
}

/// An event of a transfer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LogLine {
    /// When, in RFC 3339.
    pub time: String,
    /// What.
    pub text: String,
}

impl Transfer {
    fn new(id: String, info_hash: Option<InfoHash>, name: String, state: TransferState) -> Self {
        Self {
            id,
            info_hash,
            url: None,
            axoid: None,
            version: None,
            publisher: None,
            name,
            state,
            progress: 0.0,
            size: 0,
            downloaded_bytes: 0,
            reused_bytes: 0,
            uploaded_bytes: 0,
            download_rate: 0,
            upload_rate: 0,
            seconds_left: None,
            peers: 0,
            seeds: 0,
            elapsed_s: None,
            sources: BTreeMap::new(),
            taken_by: BTreeMap::new(),
            path: None,
            error: None,
            replaced_by: None,
            warning: None,
            pieces: 0,
            held_pieces: Vec::new(),
            peer_list: Vec::new(),
            log: Vec::new(),
        }
    }

    /// Whether this is a whole download from outside, of which an object may since have been made.
    fn may_be_published(&self) -> bool {
        self.axoid.is_none() && self.state == TransferState::Seeding
    }

    fn of_object(self, object: Option<(ObjectKey, u32)>) -> Self {
        let (key, version) = object.unzip();
        let (axoid, publisher) = key.map(|key| (key.axoid, key.member)).unzip();
        Self { axoid, version, publisher, ..self }
    }

    /// Fills in what the engine knows.
    fn observe(&mut self, torrent: &Torrent, in_detail: bool) {
        let now = torrent.progress();
        if let Some(metainfo) = torrent.metainfo() {
            (self.name, self.size) = (metainfo.name().to_owned(), now.wanted);
        }
        self.progress = (now.verified as f64 / self.size.max(1) as f64).min(1.0);
        (self.uploaded_bytes, self.upload_rate, self.taken_by) =
            (now.uploaded, now.upload_rate, now.sent_to);
        (self.peers, self.pieces, self.download_rate) = (now.peers, now.pieces, now.download_rate);
        self.seeds = now.seeds;
        self.seconds_left = self.size.saturating_sub(now.verified).checked_div(now.download_rate);
        if matches!(self.state, TransferState::Downloading | TransferState::Seeding) {
            match now.phase {
                Phase::Checking => self.state = TransferState::Checking,
                Phase::Paused(cause) => (self.state, self.error) = (TransferState::Paused, cause),
                Phase::Failed(cause) if self.state == TransferState::Seeding => {
                    (self.state, self.error) = (TransferState::Failed, Some(cause));
                }
                _ => {}
            }
        }
        if in_detail {
            let peer = |peer: axep_bittorrent::swarm::PeerView| TransferPeer {
                name: peer.who.to_string(),
                client: peer.client,
                pieces: peer.pieces,
                uploaded_bytes: peer.uploaded,
                downloaded_bytes: peer.downloaded,
            };
            self.peer_list = torrent.peers().into_iter().map(peer).collect();
            (self.held_pieces, self.log) = (torrent.held(), log_lines(torrent.log()));
        }
    }

    /// Fills in how far a plain file has come.
    fn observe_file(&mut self, file: &WebFile, tally: &Tally, in_detail: bool) {
        (self.url, self.size) = (Some(file.shown()), tally.size.unwrap_or_default());
        self.progress = tally.size.map_or(0.0, |size| tally.on_disk as f64 / size.max(1) as f64);
        (self.downloaded_bytes, self.reused_bytes) =
            (tally.received.total, tally.reused.unwrap_or_default());
        self.sources.extend(tally.reused.map(|_| (file.site(), tally.received.total)));
        if tally.is_connected {
            (self.peers, self.download_rate) = (1, tally.received.rate(Instant::now()));
            let left = tally.size.map(|size| size.saturating_sub(tally.on_disk));
            self.seconds_left = left.and_then(|left| left.checked_div(self.download_rate));
        }
        if in_detail {
            self.log = log_lines(tally.log.lines());
        }
    }
}

fn log_lines(log: Vec<(SystemTime, String)>) -> Vec<LogLine> {
    let line =
        |(time, text)| LogLine { time: time_text(DateTime::<Utc>::from(time).timestamp()), text };
    log.into_iter().map(line).collect()
}

impl Transfers {
    /// The downloads of this run, oldest first, and then all else that is offered.
    pub async fn list(&self) -> Result<Vec<Transfer>, StoreError> {
        let labels = self.store.labels(None).await?;
        let objects: HashMap<_, _> = labels.iter().map(|it| (it.info_hash, &it.object)).collect();
        let view = |download: &Download| {
            let view = self.view(download, false);
            let object = objects.get(&download.wanted.origin.info_hash());
            match object.filter(|_| view.may_be_published()) {
                Some(&object) => view.of_object(object.clone()),
                None => view,
            }
        };
        let mut all = Vec::from_iter(self.monitor.all().iter().map(|download| view(download)));
        let ids: HashSet<_> = all.iter().map(|transfer| transfer.id.clone()).collect();
        let others = labels.into_iter().filter(|label| !ids.contains(&id_of(&label.info_hash)));
        all.extend(others.filter_map(|label| self.view_held(label, false)));
        Ok(all)
    }

    /// The downloads that have not ended, and all else that has a peer.
    pub async fn active(&self) -> Result<Vec<Transfer>, StoreError> {
        let running = self.monitor.all().into_iter().filter(|download| !download.has_ended());
        let mut all = Vec::from_iter(running.map(|download| self.view(&download, false)));
        let mut busy = self.engine.busy();
        busy.retain(|hash| all.iter().all(|transfer| transfer.info_hash != Some(*hash)));
        busy.sort();
        for hash in busy {
            all.extend(match self.monitor.get(&id_of(&hash)) {
                Some(download) => Some(self.view_with_object(&download, false).await?),
                None => self
                    .store
                    .labels(Some(hash))
                    .await?
                    .pop()
                    .and_then(|label| self.view_held(label, false)),
            });
        }
        Ok(all)
    }

    /// A download, with the object that a torrent from outside has since been published as.
    pub(super) async fn view_with_object(
        &self,
        download: &Download,
        in_detail: bool,
    ) -> Result<Transfer, StoreError> {
        let view = self.view(download, in_detail);
        if !view.may_be_published() {
            return Ok(view);
        }
        let label = self.store.labels(Some(download.wanted.origin.info_hash())).await?.pop();
        Ok(view.of_object(label.and_then(|label| label.object)))
    }

    pub(super) fn view(&self, download: &Download, in_detail: bool) -> Transfer {
        let Report { state, torrent, path, error, replaced_by, took } =
            download.report.borrow().clone();
        let (origin, hash) = (&download.wanted.origin, download.wanted.origin.info_hash());
        let name = match origin {
            Origin::Object(object) => object.1.name.clone(),
            Origin::Link(link) => link.name.clone().unwrap_or_else(|| hash.to_string()),
            Origin::File(file) => file.name.clone(),
        };
        let mut view = Transfer {
            path,
            error,
            replaced_by,
            elapsed_s: Some(took.unwrap_or_else(|| download.began.elapsed()).as_secs()),
            ..Transfer::new(download.id.clone(), origin.swarm(), name, state)
        };
        if let Some((signed, content)) = origin.object() {
            (view.axoid, view.version) = (Some(signed.record.axoid), Some(signed.record.version));
            (view.publisher, view.size) = (Some(signed.record.member.clone()), content.size);
        }
        // What was on disk already has no torrent of this download's, but is seeded by another.
        let seeded =
            (state == TransferState::Seeding).then(|| self.engine.torrent(&hash)).flatten();
        seeded.iter().chain(&torrent).take(1).for_each(|torrent| view.observe(torrent, in_detail));
        let whole = matches!(state, TransferState::Seeding | TransferState::Done);
        match torrent.map(|torrent| torrent.progress()) {
            Some(own) => {
                (view.downloaded_bytes, view.reused_bytes, view.sources) =
                    (own.downloaded, own.reused, own.received_from)
            }
            None if whole => view.reused_bytes = view.size,
            None if state == TransferState::Queued && self.control(&hash).paused => {
                view.state = TransferState::Paused
            }
            None => {}
        }
        if let Origin::File(file) = origin {
            view.observe_file(file, &lock(&download.tally), in_detail);
        }
        Transfer { progress: if whole { 1.0 } else { view.progress }, ..view }
    }

    pub(super) fn view_held(&self, label: Label, in_detail: bool) -> Option<Transfer> {
        let Label { info_hash, name, dir, object } = label;
        let path = Some(self.folders.resolve(&dir).join(&name));
        let mut view =
            Transfer::new(id_of(&info_hash), Some(info_hash), name, TransferState::Seeding);
        view.observe(&self.engine.torrent(&info_hash)?, in_detail);
        Some(Transfer { path, progress: 1.0, ..view.of_object(object) })
    }
}
