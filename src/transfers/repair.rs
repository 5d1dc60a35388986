//! Makes the content folders and the database agree again, after a crash or after damage to files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::discovery::TorrentLink;
use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{Metainfo, TorrentPhase};
use axep_core::cbor;
use axep_core::object::{InfoHash, Record, SignedRecord};
use axep_core::tasks::blocking;
use axep_store::{ContentState, Folders, HeldContent};
use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::error::TransferError;
use super::held::{leads_of, read_stamps, stored_leads, unpack};
use super::origin::DownloadOrigin;
use super::request::DownloadRequest;

/// The result of verifying stored content.
pub enum Integrity {
    /// All files match their hashes. The number is their size in bytes.
    Intact(u64),
    Damaged(Box<Damage>),
    /// It has been removed or replaced meanwhile.
    Gone,
}

/// Content that is damaged or missing.
pub struct Damage {
    pub name: String,
    pub record: Option<Record>,
    /// Where it belongs.
    pub path: PathBuf,
    pub cause: String,
    /// The ID of the transfer that fetches it again, or why there is none.
    pub refetch: Result<String, String>,
}

/// Hashes the files of `held` in `dir`, and returns their size and stamps, or what is wrong with
/// them. Blocks.
pub fn verify_files(
    held: &HeldContent,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<(u64, Bytes), String> {
    let unknown = |_| "this node has no description of its files".to_owned();
    let metainfo = Metainfo::from_info(held.info.clone()).map_err(unknown)?;
    // Taken first, so that an edit during the check shows later as a changed stamp.
    let stamps = read_stamps(held, &metainfo, dir).map_err(|error| error.to_string())?;
    let manifest = swarm::manifest(&metainfo, dir, stop).map_err(|error| error.to_string())?;
    if manifest.digest() == held.manifest {
        return Ok((metainfo.size(), cbor::encode(&stamps)));
    }
    let path = match swarm::verify(&metainfo, dir, stop) {
        Err(swarm::StorageError::Changed(file)) => file,
        _ => dir.join(&held.name),
    };
    Err(format!("{} does not match its hash", path.display()))
}

impl Transfers {
    /// Completes the removals that a crash interrupted, and deletes snapshots that were never
    /// published.
    pub(super) async fn recover_from_crash(&self) -> Result<(), TransferError> {
        self.store.release_withdrawn(&self.member).await?;
        for (hash, dir) in self.folders.in_doubt() {
            let known = self.store.content_state(&hash).await?;
            match known.filter(|(held, _)| self.folders.resolve(&held.dir) == dir) {
                Some((held, ContentState::Seeded)) if !dir.exists() => {
                    self.store.set_content_state(held, ContentState::Lost).await?
                }
                Some(_) => {}
                None => {
                    let orphan = dir.clone();
                    if let Err(error) = blocking(move || Folders::remove(&orphan)).await {
                        tracing::warn!(info_hash = %hash, %error, "cannot remove leftover content");
                        continue;
                    }
                }
            }
            self.folders.clear_doubt(&dir);
        }
        Ok(())
    }

    /// Hashes stored content, and checks it against its signed record if it has one. Damaged content
    /// is no longer seeded and is downloaded again. `publish_lock` is the lock held while publishing.
    pub async fn verify(
        self: &Arc<Self>,
        hash: InfoHash,
        signed: Option<SignedRecord>,
        publish_lock: &Semaphore,
    ) -> Result<Integrity, TransferError> {
        // Content that is only away must not be taken for lost.
        self.check_storage().await?;
        // A download without a source holds the lock indefinitely, so this does not wait for it.
        let swarm_lock = self.registry.swarm_lock(hash);
        let _permit = swarm_lock.try_acquire();
        let before = self.store.content_state(&hash).await?;
        let origin = signed.and_then(DownloadOrigin::of);
        let Some((held, custody)) = self.as_signed(before.clone(), origin.as_ref()).await? else {
            return Ok(Integrity::Gone);
        };
        let dir = self.folders.resolve(&held.dir);
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let found = blocking({
            let held = held.clone();
            let dir = dir.clone();
            move || verify_files(&held, &dir, &stop)
        })
        .await;
        if self.tasks.stopping().is_cancelled() {
            return Err(TransferError::Cancelled);
        }

        let _publish_permit = publish_lock.acquire().await;
        let state = |known: Option<(HeldContent, _)>| {
            known.map(|(held, custody)| (held.dir, held.stamps, custody))
        };
        if state(self.store.content_state(&hash).await?) != state(before) {
            return Ok(Integrity::Gone);
        }
        let cause = match found {
            Ok((size, stamps)) => {
                return self
                    .mark_intact(held, custody, stamps)
                    .await
                    .map(|()| Integrity::Intact(size));
            }
            Err(cause) => cause,
        };
        tracing::warn!(info_hash = %hash, reason = %cause, "stored content is damaged");
        if custody != ContentState::Idle {
            self.store.set_content_state(held.clone(), ContentState::Lost).await?;
            self.registry.forget(hash);
        }
        if custody == ContentState::Seeded {
            self.leave_swarm(hash).await;
        }
        let record = origin
            .as_ref()
            .and_then(DownloadOrigin::object)
            .map(|(signed, _)| signed.record.clone());
        let is_ours = dir == self.folders.inbox(&hash) || dir == self.folders.published(&hash);
        let refetch = match origin.or_else(|| link_to(&held)) {
            _ if custody == ContentState::Idle => {
                Err("it is withdrawn: `unpublish --delete` removes it".to_owned())
            }
            _ if self.access_list.removal(&hash).is_some() => {
                Err("it is withdrawn or taken down, so it is not downloaded again".to_owned())
            }
            _ if !is_ours => {
                Err("it is published in place: restore the files, or publish it again".to_owned())
            }
            Some(origin) => match self.refetch(origin).await {
                Err(denied @ TransferError::Denied(..)) => Err(denied.to_string()),
                started => Ok(started?),
            },
            None => Err("its origin is unknown: `axep get` it again".to_owned()),
        };
        let path = dir.join(&held.name);
        Ok(Integrity::Damaged(Box::new(Damage { name: held.name, record, path, cause, refetch })))
    }

    /// Returns the stored description of some content, corrected from its signed record.
    async fn as_signed(
        &self,
        known: Option<(HeldContent, ContentState)>,
        origin: Option<&DownloadOrigin>,
    ) -> Result<Option<(HeldContent, ContentState)>, TransferError> {
        let Some((origin, (signed, content))) = origin.zip(origin.and_then(DownloadOrigin::object))
        else {
            return Ok(known);
        };
        if let Some((mut held, custody)) = known {
            let described = Metainfo::from_info(held.info.clone());
            if !described.is_ok_and(|metainfo| origin.check(&metainfo, None).is_ok()) {
                held.info = Bytes::new();
            }
            return Ok(Some((HeldContent { manifest: content.manifest, ..held }, custody)));
        }
        // Only the newest version of an object is sure not to have been pruned.
        let newest = self.store.newest(&self.member, &[signed.record.axoid]).await?;
        let mut offered = newest.values().filter_map(|signed| signed.record.content.as_ref());
        let unheld = HeldContent {
            info_hash: content.info_hash,
            name: content.name.clone(),
            info: Bytes::new(),
            manifest: content.manifest,
            dir: self.folders.to_stored_path(&self.folders.published(&content.info_hash))?,
            stamps: Bytes::new(),
            peer_sources: leads_of(content).as_ref().map(cbor::encode),
        };
        Ok(offered.any(|offered| offered == content).then_some((unheld, ContentState::Lost)))
    }

    /// Stores the current stamps of intact content, and seeds it again if seeding had stopped.
    async fn mark_intact(
        &self,
        held: HeldContent,
        custody: ContentState,
        stamps: Bytes,
    ) -> Result<(), TransferError> {
        let torrent = self.engine.torrent(&held.info_hash);
        let has_failed =
            torrent.is_some_and(|t| matches!(t.progress().phase, TorrentPhase::Failed(_)));
        if stamps == held.stamps && custody != ContentState::Lost && !has_failed {
            return Ok(());
        }
        let held = HeldContent { stamps, ..held };
        let custody = if custody == ContentState::Idle { custody } else { ContentState::Seeded };
        self.store.set_content_state(held.clone(), custody).await?;
        if custody == ContentState::Seeded {
            self.registry.forget(held.info_hash);
            self.seed(&held)?;
        }
        Ok(())
    }

    /// Returns the ID of a download of all files, and starts one if none is running.
    async fn refetch(self: &Arc<Self>, origin: DownloadOrigin) -> Result<String, TransferError> {
        let running = self.registry.all().into_iter().find(|download| {
            let request = &download.request;
            request.origin.info_hash() == origin.info_hash()
                && request.is_whole()
                && !download.has_ended()
        });
        match running {
            Some(download) => Ok(download.id.clone()),
            None => Ok(self
                .get(DownloadRequest { is_exact: true, ..DownloadRequest::new(origin) })
                .await?
                .id),
        }
    }
}

/// The link from which an external torrent can be downloaded again.
fn link_to(held: &HeldContent) -> Option<DownloadOrigin> {
    Some(DownloadOrigin::Link(TorrentLink {
        info_hash: held.info_hash,
        metainfo: unpack(held).ok().map(|(metainfo, _)| metainfo),
        name: Some(held.name.clone()),
        leads: stored_leads(held).ok()??,
    }))
}
