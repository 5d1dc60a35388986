//! Builds the operator's view of each transfer from the registry, the engine and the database.

use std::collections::{HashMap, HashSet};
use std::time::{Instant, SystemTime};

use axep_bittorrent::discovery::WebFile;
use axep_bittorrent::swarm::{Metainfo, Torrent, TorrentPhase};
use axep_core::object::{InfoHash, ObjectKey, format_rfc3339};
use axep_core::tasks::lock;
use axep_store::{ContentLabel, StoreError};
use chrono::{DateTime, Utc};

use super::Transfers;
use super::origin::DownloadOrigin;
use super::registry::{Download, DownloadStatus, HttpProgress};
use super::status::{LogLine, Transfer, TransferPeer, TransferState, transfer_id};

impl Transfer {
    /// Whether this is a complete external torrent, which may since have been published as an object.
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
            self.name = metainfo.name().to_owned();
            self.size = now.wanted;
        }
        self.progress = (now.verified as f64 / self.size.max(1) as f64).min(1.0);
        self.uploaded_bytes = now.uploaded;
        self.upload_rate = now.upload_rate;
        self.taken_by = now.sent_to;
        self.peers = now.peers;
        self.pieces = now.pieces;
        self.download_rate = now.download_rate;
        self.seeds = now.seeds;
        self.seconds_left = self.size.saturating_sub(now.verified).checked_div(now.download_rate);
        if matches!(self.state, TransferState::Downloading | TransferState::Seeding) {
            match now.phase {
                TorrentPhase::Checking => self.state = TransferState::Checking,
                TorrentPhase::Paused(cause) => {
                    self.state = TransferState::Paused;
                    self.error = cause;
                }
                TorrentPhase::Failed(cause) if self.state == TransferState::Seeding => {
                    self.state = TransferState::Failed;
                    self.error = Some(cause);
                }
                _ => {}
            }
        }
        if in_detail {
            let peer = |peer: axep_bittorrent::swarm::PeerInfo| TransferPeer {
                name: peer.who.to_string(),
                client: peer.client,
                pieces: peer.pieces,
                uploaded_bytes: peer.uploaded,
                downloaded_bytes: peer.downloaded,
            };
            self.peer_list = torrent.peers().into_iter().map(peer).collect();
            self.held_pieces = torrent.piece_ranges();
            self.log = log_lines(torrent.log());
        }
    }

    /// Fills in the progress of an HTTP download.
    fn observe_file(&mut self, file: &WebFile, progress: &HttpProgress, in_detail: bool) {
        self.url = Some(file.redacted_url());
        self.size = progress.size.unwrap_or_default();
        self.progress =
            progress.size.map_or(0.0, |size| progress.on_disk as f64 / size.max(1) as f64);
        self.downloaded_bytes = progress.received.total;
        self.reused_bytes = progress.reused.unwrap_or_default();
        if progress.reused.is_some() {
            self.sources.insert(file.site(), progress.received.total);
        }
        if progress.is_connected {
            self.peers = 1;
            self.download_rate = progress.received.rate(Instant::now());
            let left = progress.size.map(|size| size.saturating_sub(progress.on_disk));
            self.seconds_left = left.and_then(|left| left.checked_div(self.download_rate));
        }
        if in_detail {
            self.log = log_lines(progress.log.lines());
        }
    }
}

fn log_lines(log: Vec<(SystemTime, String)>) -> Vec<LogLine> {
    let line = |(time, text)| LogLine {
        time: format_rfc3339(DateTime::<Utc>::from(time).timestamp()),
        text,
    };
    log.into_iter().map(line).collect()
}

impl Transfers {
    /// The downloads of this run, oldest first, and then all else that is offered.
    pub async fn list(&self) -> Result<Vec<Transfer>, StoreError> {
        let labels = self.store.labels(None).await?;
        let objects: HashMap<_, _> = labels.iter().map(|it| (it.info_hash, &it.object)).collect();
        let view = |download: &Download| {
            let view = self.view(download, false);
            let object = objects.get(&download.request.origin.info_hash());
            match object {
                Some(&object) if view.may_be_published() => view.of_object(object.clone()),
                _ => view,
            }
        };
        let mut all = Vec::from_iter(self.registry.all().iter().map(|download| view(download)));
        let ids: HashSet<_> = all.iter().map(|transfer| transfer.id.clone()).collect();
        let others =
            labels.into_iter().filter(|label| !ids.contains(&transfer_id(&label.info_hash)));
        for label in others {
            all.extend(self.view_held(label, false).await?);
        }
        Ok(all)
    }

    /// The downloads that have not ended, and all else that has a peer.
    pub async fn active(&self) -> Result<Vec<Transfer>, StoreError> {
        let running = self.registry.all().into_iter().filter(|download| !download.has_ended());
        let mut all = Vec::from_iter(running.map(|download| self.view(&download, false)));
        let mut busy = self.engine.active_torrents();
        busy.retain(|hash| all.iter().all(|transfer| transfer.info_hash != Some(*hash)));
        busy.sort();
        for hash in busy {
            all.extend(match self.registry.get(&transfer_id(&hash)) {
                Some(download) => Some(self.view_with_object(&download, false).await?),
                None => self.view_swarm(hash, false).await?,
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
        let label = self.store.labels(Some(download.request.origin.info_hash())).await?.pop();
        Ok(view.of_object(label.and_then(|label| label.object)))
    }

    /// A download. `in_detail` adds its peers, pieces and log.
    pub(super) fn view(&self, download: &Download, in_detail: bool) -> Transfer {
        let DownloadStatus { state, torrent, path, error, replaced_by, remarks, duration, .. } =
            download.status.borrow().clone();
        let origin = &download.request.origin;
        let hash = download.request.origin.info_hash();
        let name = match origin {
            DownloadOrigin::Object(object) => object.1.name.clone(),
            DownloadOrigin::Link(link) => link.name.clone().unwrap_or_else(|| hash.to_string()),
            DownloadOrigin::File(file) => file.name.clone(),
        };
        let mut view = Transfer {
            path,
            error,
            replaced_by,
            remarks,
            elapsed_s: Some(duration.unwrap_or_else(|| download.started.elapsed()).as_secs()),
            ..Transfer::new(download.id.clone(), origin.swarm(), name, state)
        };
        if let Some((signed, content)) = origin.object() {
            view.axoid = Some(signed.record.axoid);
            view.version = Some(signed.record.version);
            view.publisher = Some(signed.record.member.clone());
            view.size = content.size;
        }
        // A download that found its content on disk has no torrent of its own, so show the seed's.
        let seeded =
            if state == TransferState::Seeding { self.engine.torrent(&hash) } else { None };
        if let Some(torrent) = seeded.as_ref().or(torrent.as_ref()) {
            view.observe(torrent, in_detail);
        }
        let whole = matches!(state, TransferState::Seeding | TransferState::Done);
        match torrent.map(|torrent| torrent.progress()) {
            Some(own) => {
                view.downloaded_bytes = own.downloaded;
                view.reused_bytes = own.reused;
                view.sources = own.received_from;
            }
            None if whole => view.reused_bytes = view.size,
            None if state == TransferState::Queued && self.control(&hash).paused => {
                view.state = TransferState::Paused
            }
            None => {}
        }
        if let DownloadOrigin::File(file) = origin {
            view.observe_file(file, &lock(&download.http), in_detail);
        }
        if state == TransferState::Seeding && self.access_list.removal(&hash).is_some() {
            view.state = TransferState::Withdrawn;
            view.error = None;
        }
        Transfer { progress: if whole { 1.0 } else { view.progress }, ..view }
    }

    /// The content of one swarm, if that is seeded and was not downloaded in this run.
    pub(super) async fn view_swarm(
        &self,
        hash: InfoHash,
        in_detail: bool,
    ) -> Result<Option<Transfer>, StoreError> {
        match self.store.labels(Some(hash)).await?.pop() {
            Some(label) => self.view_held(label, in_detail).await,
            None => Ok(None),
        }
    }

    async fn view_held(
        &self,
        label: ContentLabel,
        in_detail: bool,
    ) -> Result<Option<Transfer>, StoreError> {
        let ContentLabel { info_hash, name, dir, object } = label;
        let path = Some(self.folders.resolve(&dir).join(&name));
        let mut view =
            Transfer::new(transfer_id(&info_hash), Some(info_hash), name, TransferState::Seeding);
        if self.access_list.removal(&info_hash).is_some() {
            view.state = TransferState::Withdrawn;
            let held = self.store.content(&info_hash).await?;
            let metainfo = held.and_then(|held| Metainfo::from_stored(held.info).ok());
            view.size = metainfo.map_or(0, |metainfo| metainfo.size());
        } else if let Some(torrent) = self.engine.torrent(&info_hash) {
            view.observe(&torrent, in_detail);
        } else {
            return Ok(None);
        }
        Ok(Some(Transfer { path, progress: 1.0, ..view.of_object(object) }))
    }
}
