//! Stores a file once, however many versions and objects have it, by giving it several names.
//!
//! Digests only suggest which files are the same. Their bytes are compared first, and only after both are
//! here: a member that knows no more than the digest of a file must not be able to obtain it.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axep_bittorrent::swarm::{FileStamps, Metainfo, link_shared, may_share};
use axep_core::cbor;
use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_store::{HeldContent, same_bytes};
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::copy::FileId;
use super::error::TransferError;
use super::held::{unpack, verify_files};

/// The files with the same digest that one file is compared with.
const MAX_CANDIDATES: usize = 8;

/// The files of the snapshots and downloads on the local disk, by their digests. Cheap to clone.
#[derive(Clone, Default)]
pub(super) struct SharedFiles(Arc<Mutex<FileIndex>>);

#[derive(Default)]
struct FileIndex {
    contents: HashMap<InfoHash, (Metainfo, PathBuf)>,
    /// The start of a digest, a torrent, and the index of a file in that.
    files: BTreeSet<(u64, InfoHash, u32)>,
}

/// The index of each file that has a digest and any bytes, with the start of that digest.
fn keys(metainfo: &Metainfo) -> impl Iterator<Item = (usize, u64)> {
    (0..metainfo.files().len()).filter(|file| metainfo.files()[*file].size > 0).filter_map(|file| {
        Some((file, u64::from_be_bytes(*metainfo.file_digest(file)?.first_chunk()?)))
    })
}

/// What [`SharedFiles::add`] has found.
#[derive(Clone, Copy, Default)]
pub(super) struct Sharing {
    /// Whether a file has been replaced by a link, which changes its stamp.
    pub has_linked: bool,
    /// Whether any file is shared with content that was added before.
    has_shared: bool,
}

impl SharedFiles {
    pub fn remove(&self, hash: &InfoHash) {
        let mut index = lock(&self.0);
        if let Some((metainfo, _)) = index.contents.remove(hash) {
            keys(&metainfo)
                .for_each(|(file, key)| _ = index.files.remove(&(key, *hash, file as u32)));
        }
    }

    /// Adds a file, and returns the paths of those that may be the same.
    fn insert(&self, metainfo: &Metainfo, file: usize, key: u64) -> Vec<PathBuf> {
        let mut index = lock(&self.0);
        let alike = index.files.range((key, InfoHash([0; 20]), 0)..).take_while(|it| it.0 == key);
        let path = |&(_, hash, other): &(u64, InfoHash, u32)| {
            let (torrent, dir) = index.contents.get(&hash)?;
            let other = other as usize;
            may_share(metainfo.size_and_attributes(file), torrent.size_and_attributes(other))
                .then(|| dir.join(&torrent.files()[other].path))
        };
        let paths = alike.take(MAX_CANDIDATES).filter_map(path).collect();
        index.files.insert((key, metainfo.info_hash(), file as u32));
        paths
    }

    /// Adds the content in `dir`, and replaces each of its files that is stored already with a link. A file
    /// that cannot be linked stays as it is. Blocks.
    pub fn add(&self, metainfo: &Metainfo, dir: &Path, stop: &CancellationToken) -> Sharing {
        let hash = metainfo.info_hash();
        self.remove(&hash);
        lock(&self.0).contents.insert(hash, (metainfo.clone(), dir.to_owned()));
        // A crash may have left this name behind.
        let link = dir.join(format!(".axep-link-{hash}"));
        let _ = fs::remove_file(&link);
        let id = |path: &Path| FileId::of(&fs::symlink_metadata(path).ok()?);
        let mut sharing = Sharing::default();
        for (file, key) in keys(metainfo).take_while(|_| !stop.is_cancelled()) {
            let candidates = self.insert(metainfo, file, key);
            if candidates.is_empty() {
                continue;
            }
            let path = dir.join(&metainfo.files()[file].path);
            let replace_with = |other: &PathBuf| {
                // Linking comes first, so that nothing is read where the file system has no links.
                let is_replaced = link_shared(other, &link).is_ok()
                    && same_bytes(&link, &path).unwrap_or(false)
                    && fs::rename(&link, &path).is_ok();
                let _ = fs::remove_file(&link);
                is_replaced
            };
            if id(&path).is_some_and(|own| candidates.iter().any(|other| id(other) == Some(own))) {
                sharing.has_shared = true;
            } else if candidates.iter().any(replace_with) {
                sharing = Sharing { has_linked: true, has_shared: true };
            }
        }
        sharing
    }
}

impl Transfers {
    /// Indexes all stored content, and links the copies that an earlier release, a restore or a crash has
    /// left apart.
    pub(super) async fn share_stored_files(self: Arc<Self>) {
        while self.check_storage().await.is_err() {
            tokio::time::sleep(super::availability::POLL_INTERVAL).await;
        }
        let places = self.store.retry(|| self.store.content_places()).await.unwrap_or_default();
        for hash in places.into_iter().map(|place| place.info_hash) {
            if let Err(error) = self.share_files_of(hash).await {
                tracing::warn!(info_hash = %hash, %error, "cannot share files with other content");
            }
        }
    }

    async fn share_files_of(&self, hash: InfoHash) -> Result<(), TransferError> {
        let swarm_lock = self.registry.swarm_lock(hash);
        let Ok(_permit) = swarm_lock.try_acquire() else { return Ok(()) };
        let held = self.store.content(&hash).await?;
        let metainfo = self.engine.torrent(&hash).and_then(|torrent| torrent.metainfo());
        let (Some(held), Some(metainfo)) = (held.filter(|it| !it.is_in_place()), metainfo) else {
            return Ok(());
        };
        let dir = self.folders.resolve(&held.dir);
        let shared_files = self.shared_files.clone();
        let stop = self.tasks.stopping().clone();
        let known = held.clone();
        let stamps = blocking(move || {
            if !dir.exists() || !shared_files.add(&metainfo, &dir, &stop).has_shared {
                return Ok(None);
            }
            // A link has the time of the other file. If a crash comes before the new stamps are stored, the
            // next start gets here again.
            let (_, stamps) = unpack(&known)?;
            let is_current = stamps.are_unchanged(&metainfo, &dir);
            let verified = (!is_current).then(|| verify_files(&known, &dir, &stop));
            verified.transpose().map_err(TransferError::Damaged)
        })
        .await?;
        if let Some((_, stamps)) = stamps
            && self.store.restamp(&held, &stamps).await?
            && self.engine.torrent(&hash).is_some()
        {
            self.seed(&HeldContent { stamps, ..held })?;
        }
        Ok(())
    }

    /// Shares the files of content that has just been verified in `dir`. Returns its new stamps if any has
    /// changed.
    pub(super) async fn share_new_files(
        &self,
        metainfo: &Metainfo,
        dir: &Path,
    ) -> Result<Option<bytes::Bytes>, TransferError> {
        let shared_files = self.shared_files.clone();
        let stop = self.tasks.stopping().clone();
        let metainfo = metainfo.clone();
        let dir = dir.to_owned();
        blocking(move || {
            let has_linked = shared_files.add(&metainfo, &dir, &stop).has_linked;
            let stamps = has_linked.then(|| FileStamps::read(&metainfo, &dir)).transpose()?;
            Ok(stamps.as_ref().map(cbor::encode))
        })
        .await
    }
}
