//! What an operator can do to a transfer: look it up, wait for it, pause, limit or cancel it.

use std::path::PathBuf;
use std::time::Duration;

use axep_bittorrent::swarm::Torrent;
use axep_core::object::{AxoidPattern, InfoHash};
use axep_core::tasks::{blocking, lock};
use axep_store::{ContentState, Folders, SwarmSettings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Transfers;
use super::error::TransferError;
use super::status::{Transfer, TransferState};

/// How long `cancel` waits for a download to close its files.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(30);

/// A change to a transfer. What is left out stays as it is, also across restarts.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Adjustment {
    /// Pause or resume it.
    pub paused: Option<bool>,
    /// Bytes per second that it may send. 0 removes the limit.
    pub upload_limit: Option<u64>,
    /// Bytes per second that it may receive. 0 removes the limit.
    pub download_limit: Option<u64>,
}

impl Transfers {
    /// Returns the transfer with this ID, or with this prefix of its info-hash or AXOID. For a
    /// running download, waits until it has ended or `timeout` has passed.
    pub async fn wait_for_transfer(
        &self,
        name: &str,
        timeout: Duration,
    ) -> Result<Transfer, TransferError> {
        let unknown = || TransferError::Unknown(name.to_owned());
        let (id, hash) = self.resolve_name(name).await?;
        let Some(download) = self.registry.get(&id) else {
            return self.view_swarm(hash, true).await?.ok_or_else(unknown);
        };
        let mut status = download.status.subscribe();
        let ended = async { status.wait_for(|status| status.state.has_ended()).await.is_ok() };
        let _ = tokio::time::timeout(timeout, ended).await;
        Ok(self.view_with_object(&download, true).await?)
    }

    /// Resolves `name` to a transfer's ID and the info-hash under which its settings are stored.
    pub async fn resolve_name(&self, name: &str) -> Result<(String, InfoHash), TransferError> {
        let listed = |id: &str| Some(self.registry.get(id)?.request.origin.info_hash());
        if let Some(hash) = listed(name) {
            return Ok((name.to_owned(), hash));
        }
        let bounds = name.parse().ok().as_ref().map(AxoidPattern::bounds);
        let mut named = self.list().await?;
        named.retain(|transfer| {
            let is_object = bounds
                .zip(transfer.axoid)
                .is_some_and(|((low, high), id)| (low..=high).contains(&id));
            let hash = transfer.info_hash.map_or_else(|| transfer.id.clone(), |h| h.to_string());
            is_object || !name.is_empty() && hash.starts_with(name)
        });
        // Among an object's versions, the one that is being downloaded is meant.
        let is_running =
            |transfer: &Transfer| transfer.path.is_none() && !transfer.state.has_ended();
        if named.iter().any(is_running) {
            named.retain(is_running);
        }
        match &named[..] {
            [] => Err(TransferError::Unknown(name.to_owned())),
            [one] => (one.info_hash.or_else(|| listed(&one.id)))
                .map(|hash| (one.id.clone(), hash))
                .ok_or_else(|| TransferError::Unknown(name.to_owned())),
            _ => Err(TransferError::Ambiguous(name.to_owned())),
        }
    }

    pub(super) fn control(&self, hash: &InfoHash) -> SwarmSettings {
        lock(&self.controls).get(hash).copied().unwrap_or_default()
    }

    pub(super) fn apply_control(&self, torrent: &Torrent) {
        let SwarmSettings { paused, upload, download } = self.control(&torrent.info_hash());
        torrent.set_limits(upload, download);
        if paused { torrent.pause() } else { torrent.resume() }
    }

    /// Pauses, resumes or limits a swarm, whether or not it has started.
    pub async fn adjust(&self, hash: InfoHash, change: Adjustment) -> Result<(), TransferError> {
        let before = self.control(&hash);
        let limit = |new: Option<u64>, old| new.map_or(old, |rate| (rate > 0).then_some(rate));
        let control = SwarmSettings {
            paused: change.paused.unwrap_or(before.paused),
            upload: limit(change.upload_limit, before.upload),
            download: limit(change.download_limit, before.download),
        };
        if control != before {
            self.store.set_swarm_settings(&hash, control).await?;
            lock(&self.controls).insert(hash, control);
            self.controls_changed.send_replace(());
            tracing::info!(
                info_hash = %hash,
                paused = control.paused,
                upload_limit = control.upload,
                download_limit = control.download,
                "transfer settings changed"
            );
        }
        if let Some(torrent) = self.engine.torrent(&hash) {
            self.apply_control(&torrent);
        }
        Ok(())
    }

    /// The download of this run that has exactly this ID.
    pub fn download(&self, id: &str) -> Option<Transfer> {
        self.registry.get(id).map(|download| self.view(&download, false))
    }

    /// Stops the download with exactly this ID if it is running, and does not wait for that.
    pub fn abort(&self, id: &str) {
        if let Some(download) = self.registry.get(id) {
            download.cancel.cancel();
        }
    }

    /// Removes a download from the inbox and from the disk, unless something else needs it.
    pub async fn delete_copy(&self, hash: InfoHash) -> Result<(), TransferError> {
        self.check_storage().await?;
        let _permit = self.registry.swarm_lock(hash).acquire_owned().await;
        let inbox = self.folders.inbox(&hash);
        self.folders.mark_in_doubt(&inbox);
        if self.store.remove_from_inbox(&hash, &self.member).await? {
            return self.discard(hash, inbox).await;
        }
        self.folders.clear_doubt(&inbox);
        Ok(())
    }

    /// Stops a download, or the seeding of one that is complete, which also takes it out of the
    /// inbox. The files stay for a later `get` unless `delete` is set. Those that were downloaded in
    /// place always stay.
    pub async fn cancel(&self, name: &str, delete: bool) -> Result<Transfer, TransferError> {
        let (id, hash) = self.resolve_name(name).await?;
        if delete {
            self.check_storage().await?;
        }
        let download = self.registry.get(&id);
        if let Some(download) = download.as_ref().filter(|download| !download.has_ended()) {
            download.cancel.cancel();
        }
        let last = self.wait_for_transfer(&id, CANCEL_TIMEOUT).await?;
        let swarm_lock = self.registry.swarm_lock(hash);
        // Another download of the same content keeps its files.
        let Ok(_permit) = swarm_lock.try_acquire() else { return Ok(last) };
        let partial = download
            .map_or_else(|| self.folders.partial(&hash), |it| self.partial_dir(&it.request));
        let inbox = self.folders.inbox(&hash);
        let known = self.store.content_state(&hash).await?;
        let known = known.map(|(held, custody)| (self.folders.resolve(&held.dir), custody));
        if delete {
            self.folders.mark_in_doubt(&inbox);
        }
        let is_in_inbox = self.store.is_in_inbox(&hash).await?;
        let is_download =
            |dir: &PathBuf| *dir == inbox || is_in_inbox && *dir != self.folders.published(&hash);
        if let Some((dir, custody)) = &known
            && (*custody != ContentState::Lost || is_download(dir))
        {
            if !is_download(dir) || !self.store.remove_from_inbox(&hash, &self.member).await? {
                self.folders.clear_doubt(&inbox);
                return if last.path.is_some() { Err(TransferError::InUse) } else { Ok(last) };
            }
            self.leave_swarm(hash).await;
        }
        let defaults =
            Adjustment { paused: Some(false), upload_limit: Some(0), download_limit: Some(0) };
        self.adjust(hash, defaults).await?;
        self.registry.forget(hash);
        if delete {
            blocking(move || Folders::remove(&partial).and_then(|()| Folders::remove(&inbox)))
                .await?;
            self.folders.clear_doubt(&self.folders.inbox(&hash));
        }
        let error = Some(TransferError::Cancelled.to_string());
        let is_deleted = delete && known.is_none_or(|(dir, _)| dir == self.folders.inbox(&hash));
        let path = if is_deleted { None } else { last.path };
        Ok(Transfer { state: TransferState::Failed, error, path, ..last })
    }
}
