//! An object's other versions: reusing their pieces, superseding their downloads, and pruning them.

use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;

use axep_bittorrent::swarm::EarlierVersion;
use axep_core::object::{InfoHash, ObjectKey, Record};
use axep_core::tasks::blocking;
use axep_store::{Collection, Folders, HeldContent, StoreError};

use super::Transfers;
use super::error::TransferError;
use super::held::unpack;
use super::origin::DownloadOrigin;
use super::registry::Download;
use super::request::DownloadRequest;
use super::status::transfer_id;

/// Versions that a download takes pieces from. Each costs its metainfo in memory.
const MAX_REUSED_VERSIONS: u32 = 3;

/// How many versions of each object keep their content. By default all do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    pub inbox: Option<NonZero<u32>>,
    pub published: Option<NonZero<u32>>,
}

impl Transfers {
    /// What is on disk of other versions of the same object, the nearest first.
    pub(super) async fn other_versions(
        &self,
        origin: &DownloadOrigin,
    ) -> Result<Vec<EarlierVersion>, StoreError> {
        let Some((signed, content)) = origin.object() else { return Ok(Vec::new()) };
        let key = signed.record.key();
        let mut held = self
            .store
            .nearest_versions(&key, signed.record.precedence(), MAX_REUSED_VERSIONS)
            .await?;
        held.retain(|held| held.info_hash != content.info_hash);
        let unpack_all = move || held.into_iter().map(|it| Ok((unpack(&it)?.0, it))).collect();
        let unpacked: Result<Vec<_>, StoreError> = blocking(unpack_all).await;
        let open = |(metainfo, held): (_, HeldContent)| {
            let remote = self.remote_content(&held, &metainfo)?.and_then(|content| content.files());
            let is_shareable = remote.is_none() && !held.is_in_place();
            Ok(EarlierVersion {
                metainfo,
                dir: self.folders.resolve(&held.dir),
                remote,
                is_shareable,
            })
        };
        unpacked?.into_iter().map(open).collect()
    }

    /// Notifies the downloads of older versions that `record` has entered the inbox, and prunes.
    pub(super) async fn supersede_older(&self, record: &Record) {
        let key = record.key();
        for download in self.registry.all() {
            let other = download.request.origin.object().map(|(signed, _)| &signed.record);
            if other.is_some_and(|other| other.version < record.version && other.key() == key) {
                download.superseded.cancel();
            }
        }
        self.prune_inbox(Some(&key)).await;
    }

    /// Waits until a later version is in the inbox and this one has no source. Its publisher may
    /// have removed it, and the download would then never end.
    pub(super) async fn wait_until_superseded(&self, download: &Download) {
        let signed = match download.request.origin.object() {
            Some((signed, _)) if !download.request.is_exact => signed,
            _ => return std::future::pending().await,
        };
        let held = self.store.versions(Collection::Inbox, &signed.record.key()).await;
        if held.iter().flatten().all(|other| other.record.version <= signed.record.version) {
            download.superseded.cancelled().await;
        }
        let _ = download.status.subscribe().wait_for(|status| status.error.is_some()).await;
    }

    /// Replaces a superseded request with the newest version in the inbox, which is also copied to
    /// `out` if that was requested. Returns the ID of that version's transfer.
    pub(super) async fn start_successor(
        self: &Arc<Self>,
        request: &DownloadRequest,
    ) -> Result<Option<String>, StoreError> {
        let Some((signed, _)) = request.origin.object() else { return Ok(None) };
        let key = signed.record.key();
        let held = self.store.retry(|| self.store.versions(Collection::Inbox, &key)).await?;
        let later = held.into_iter().filter(|other| other.record.version > signed.record.version);
        let Some(origin) = later.rev().find_map(DownloadOrigin::of) else { return Ok(None) };
        let id = transfer_id(&origin.info_hash());
        if request.out.is_none() {
            return Ok(Some(id));
        }
        let (next, is_new) = self.registry.register(
            &id,
            DownloadRequest { origin, resume: None, is_restored: false, ..request.clone() },
        );
        if is_new {
            let encoded = next.request.clone().encode();
            let stored =
                self.store.retry(|| self.store.add_pending_download(&next.id, &encoded)).await;
            self.spawn_download(next.clone());
            stored?;
        }
        Ok(Some(next.id.clone()))
    }

    /// Applies `keep.inbox` to one object, or to all.
    pub(super) async fn prune_inbox(&self, key: Option<&ObjectKey>) {
        let Some(keep) = self.retention.inbox else { return };
        let pruned = async {
            self.check_storage().await?;
            for version in self.store.outdated_downloads(keep, key).await? {
                let hash = version.info_hash;
                let swarm_lock = self.registry.swarm_lock(version.info_hash);
                // A version that is being copied out or was just requested is pruned next time.
                let Ok(_permit) = swarm_lock.try_acquire() else { continue };
                let inbox = self.folders.inbox(&hash);
                // A download in place is forgotten too, but its files are the user's and stay.
                let in_place = self.store.content(&hash).await?.filter(HeldContent::is_in_place);
                let dir = in_place
                    .map_or_else(|| self.folders.to_stored_path(&inbox), |it| Ok(it.dir))?;
                self.folders.mark_in_doubt(&inbox);
                if self.store.drop_download(&version, &dir, &self.member).await? {
                    self.discard(hash, inbox).await?;
                } else {
                    self.folders.clear_doubt(&inbox);
                }
            }
            Ok(())
        };
        log_prune_failure(pruned.await);
    }

    /// Applies `keep.published` to one of this member's objects, or to all. The records stay, and
    /// so do files that were published in place or came from outside. Nothing may be published
    /// meanwhile.
    pub async fn prune_published(&self, key: Option<&ObjectKey>) {
        let Some(keep) = self.retention.published else { return };
        let pruned = async {
            self.check_storage().await?;
            let outdated = self.store.outdated_snapshots(&self.member, keep, key).await?;
            for hash in outdated.into_iter().map(|version| version.info_hash) {
                let swarm_lock = self.registry.swarm_lock(hash);
                let Ok(_permit) = swarm_lock.try_acquire() else { continue };
                let held = self.store.content_state(&hash).await?.map(|(held, _)| held);
                if held.is_some_and(|h| self.folders.resolve(&h.dir) != self.folders.inbox(&hash)) {
                    self.folders.mark_in_doubt(&self.folders.published(&hash));
                    self.store.release_content(&hash, true).await?;
                    self.discard(hash, self.folders.published(&hash)).await?;
                }
            }
            Ok(())
        };
        log_prune_failure(pruned.await);
    }

    pub(super) async fn discard(&self, hash: InfoHash, dir: PathBuf) -> Result<(), TransferError> {
        self.leave_swarm(hash).await;
        self.registry.forget(hash);
        let folders = self.folders.clone();
        blocking(move || Folders::remove(&dir).map(|()| folders.clear_doubt(&dir))).await?;
        tracing::info!(info_hash = %hash, "removed the files of a version");
        Ok(())
    }
}

/// The new version is already stored, so a failure to remove an old one is only logged.
fn log_prune_failure(pruned: Result<(), TransferError>) {
    if let Err(error) = pruned {
        tracing::warn!(%error, "cannot remove an old version");
    }
}
