//! Makes the content folders and the database agree again, after a crash or after damage to files.

use std::path::PathBuf;
use std::sync::Arc;

use axep_bittorrent::discovery::TorrentLink;
use axep_bittorrent::swarm::{Metainfo, StorageError, TorrentPhase};
use axep_core::cbor;
use axep_core::object::{InfoHash, Record, SignedRecord};
use axep_core::tasks::blocking;
use axep_store::{BucketError, ContentState, Folders, HeldContent};
use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::error::TransferError;
use super::held::{leads_of, stored_leads, unpack, verify_files};
use super::origin::DownloadOrigin;
use super::request::DownloadRequest;

/// The result of verifying stored content.
pub enum Integrity {
    /// All files match their hashes. The number is their size in bytes.
    Intact(u64),
    Damaged(Box<Damage>),
    /// Its copy in the bucket or in the cache was damaged, and is replaced with the other.
    Repaired {
        name: String,
        cause: String,
    },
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

/// What hashing all copies of some content has shown.
struct Verdict {
    /// Its size and its stamps if a copy is intact, or else what is wrong.
    found: Result<(u64, Bytes), String>,
    /// What was wrong with the other copy.
    repaired: Option<String>,
}

impl Transfers {
    /// Completes the removals that a crash interrupted, and deletes snapshots that were never
    /// published.
    pub(super) async fn recover_from_crash(&self) -> Result<(), TransferError> {
        self.store.release_withdrawn(&self.member).await?;
        for (hash, dir) in self.folders.in_doubt() {
            let known = self.store.content_state(&hash).await?;
            match known.filter(|(held, _)| self.folders.resolve(&held.dir) == dir) {
                Some((held, ContentState::Seeded))
                    if !dir.exists()
                        && self.bucket.as_ref().is_none_or(|it| it.files(&hash).is_none()) =>
                {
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
        let Verdict { found, repaired } = self.verify_copies(&held, &stop).await?;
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
                let name = held.name.clone();
                self.mark_intact(held, custody, stamps).await?;
                return Ok(repaired
                    .map_or(Integrity::Intact(size), |cause| Integrity::Repaired { name, cause }));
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
            _ if !is_ours => Err(if self.store.is_in_inbox(&hash).await? {
                "it was downloaded in place: restore the files, or `axep get` it again".to_owned()
            } else {
                "it is published in place: restore the files, or publish it again".to_owned()
            }),
            Some(origin) => match self.refetch(origin).await {
                Err(denied @ TransferError::Denied(..)) => Err(denied.to_string()),
                started => Ok(started?),
            },
            None => Err("its origin is unknown: `axep get` it again".to_owned()),
        };
        let path = dir.join(&held.name);
        Ok(Integrity::Damaged(Box::new(Damage { name: held.name, record, path, cause, refetch })))
    }

    /// Hashes the local copy of some content and that in a bucket. If only one of two is intact, the other
    /// is discarded.
    async fn verify_copies(
        &self,
        held: &HeldContent,
        stop: &CancellationToken,
    ) -> Result<Verdict, TransferError> {
        let dir = self.folders.resolve(&held.dir);
        let own_bucket = self.bucket.as_ref().filter(|_| !held.is_in_place());
        let remote = match (Metainfo::from_stored(held.info.clone()), own_bucket) {
            (Ok(metainfo), Some(bucket)) => bucket.content_to_verify(&metainfo),
            (Ok(metainfo), None) => self.remote_content(held, &metainfo)?,
            (Err(_), _) => None,
        };
        let known = held.clone();
        let stop = stop.clone();
        let (local, remote) = blocking(move || {
            let local = (remote.is_none() || dir.is_absolute() && dir.exists())
                .then(|| verify_files(&known, &dir, &stop));
            (local, remote.map(|content| content.verify(&stop).map(|()| content.metainfo().size())))
        })
        .await;
        let remote = match remote {
            Some(Err(error)) if !is_damage(&error) => return Err(error.into()),
            remote => remote.map(|verified| verified.map_err(|error| error.to_string())),
        };
        if let (Some(bucket), Some(verified)) = (own_bucket, &remote) {
            bucket.note_verified(&held.info_hash, verified.is_ok()).await?;
            self.content_changed.send_replace(());
        }
        Ok(match (local, remote) {
            (Some(found @ Ok(_)), remote) => {
                Verdict { found, repaired: remote.and_then(Result::err) }
            }
            (local, Some(Ok(size))) => {
                let repaired = local.and_then(Result::err);
                if repaired.is_some() {
                    self.drop_local_copy(&held.info_hash).await?;
                }
                Verdict { found: Ok((size, held.stamps.clone())), repaired }
            }
            (local, remote) => {
                let cause = remote.and_then(Result::err).or(local.and_then(Result::err));
                Verdict { found: Err(cause.unwrap_or_default()), repaired: None }
            }
        })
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
            let described = Metainfo::from_stored(held.info.clone());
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

/// Whether an error in reading from a bucket shows that an object is wrong or missing, and not that the
/// bucket is out of reach.
pub(super) fn is_damage(error: &StorageError) -> bool {
    match error {
        StorageError::Io { cause, .. } => {
            matches!(
                BucketError::within(cause),
                Some(BucketError::Missing(_) | BucketError::Changed(_))
            )
        }
        other => matches!(other, StorageError::Changed(_)),
    }
}
