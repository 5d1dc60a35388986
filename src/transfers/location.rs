//! Where the files of held content are read from: a folder, or a bucket.

use std::path::{Path, PathBuf};

use axep_bittorrent::discovery::{serve_arriving_file, serve_file, serve_remote_file};
use axep_bittorrent::swarm::{Metainfo, RemoteContent, Torrent};
use axep_core::object::InfoHash;
use axep_core::tasks::blocking;
use axep_store::{BucketUrl, ContentState, HeldContent, StoreError};
use axum::http::HeaderMap;
use axum::response::Response;
use tempfile::TempDir;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::bucket::published_content;
use super::error::TransferError;
use super::held::{is_members_only, unpack};

/// One verified file that can be served over HTTP.
pub enum HeldFile {
    Local {
        path: PathBuf,
        size: u64,
    },
    Remote {
        content: RemoteContent,
        index: usize,
    },
    /// It is being downloaded, and only its verified pieces are served.
    Arriving {
        torrent: Torrent,
        index: usize,
        size: u64,
    },
}

impl HeldFile {
    /// Answers a GET for it, whole or in one range.
    pub async fn serve(self, headers: &HeaderMap) -> Response {
        match self {
            Self::Local { path, size } => serve_file(&path, size, headers).await,
            Self::Remote { content, index } => serve_remote_file(content, index, headers).await,
            Self::Arriving { torrent, index, size } => {
                serve_arriving_file(&torrent, index, size, headers).await
            }
        }
    }
}

/// A file's index, given its published or its local path.
pub(super) fn index_of(metainfo: &Metainfo, path: &str) -> Option<usize> {
    metainfo.files().iter().position(|file| {
        file.path == Path::new(path) || file.is_renamed() && file.portable_path() == path
    })
}

/// Held content on a local disk. It stays there while this lives.
pub struct LocalCopy {
    /// The folder that holds its file or folder.
    pub dir: PathBuf,
    _staging: Option<TempDir>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl LocalCopy {
    /// The files in `dir`, which nothing removes meanwhile.
    pub(super) fn at(dir: PathBuf) -> Self {
        Self { dir, _staging: None, _permit: None }
    }
}

impl Transfers {
    /// The content in a bucket, unless its files are on a local disk.
    pub(super) fn remote_content(
        &self,
        held: &HeldContent,
        metainfo: &Metainfo,
    ) -> Result<Option<RemoteContent>, StoreError> {
        if let Some(dir) = BucketUrl::of(held.dir.as_ref()).map_err(StoreError::damaged)? {
            let content = published_content(&self.buckets, metainfo.clone(), &dir);
            return content.map(Some).map_err(StoreError::damaged);
        }
        let is_cached = || self.folders.resolve(&held.dir).exists();
        let bucket = self.bucket.as_ref().filter(|_| !held.is_in_place() && !is_cached());
        Ok(bucket.and_then(|bucket| bucket.content(metainfo)))
    }

    /// Where the file or folder of a swarm is, if it is held. With the storage in a bucket, that is its
    /// path in the cache.
    pub async fn path_of(&self, hash: &InfoHash) -> Result<Option<PathBuf>, StoreError> {
        let held = self.store.content(hash).await?;
        Ok(held.map(|held| self.folders.resolve(&held.dir).join(held.name)))
    }

    /// Brings held content to a local disk, if it is in a bucket.
    pub async fn local_copy(
        &self,
        held: &HeldContent,
        stop: &CancellationToken,
    ) -> Result<LocalCopy, TransferError> {
        let mut permit = None;
        if self.bucket.is_some() {
            permit = self.registry.swarm_lock(held.info_hash).acquire_owned().await.ok();
        }
        Ok(LocalCopy { _permit: permit, ..self.local_copy_under_lock(held, stop).await? })
    }

    /// The same for a caller that holds the swarm's lock.
    pub(super) async fn local_copy_under_lock(
        &self,
        held: &HeldContent,
        stop: &CancellationToken,
    ) -> Result<LocalCopy, TransferError> {
        let local = LocalCopy::at(self.folders.resolve(&held.dir));
        if self.bucket.is_none() && !axep_store::is_bucket_url(&local.dir) {
            return Ok(local);
        }
        self.space.note_use(held.info_hash);
        let Some(content) = self.remote_content(held, &unpack(held)?.0)? else { return Ok(local) };
        self.check_storage().await?;
        if let Some(bucket) = self.bucket.as_ref().filter(|_| !held.is_in_place()) {
            let cached = bucket.download(held, &self.folders, stop).await?;
            if let Some((_, ContentState::Seeded)) =
                self.store.content_state(&held.info_hash).await?
            {
                self.seed(&cached)?;
            }
            return Ok(local);
        }
        let staging = self.folders.new_staging_dir()?;
        let stop = stop.clone();
        blocking(move || {
            content.copy_to(staging.path(), &stop)?;
            Ok(LocalCopy { dir: staging.path().to_owned(), _staging: Some(staging), _permit: None })
        })
        .await
    }

    /// One stored file, given its published or its local path in the torrent. Returns `None` if the file
    /// has changed since it was verified.
    pub async fn held_file(
        &self,
        hash: &InfoHash,
        path: String,
    ) -> Result<Option<HeldFile>, StoreError> {
        self.intact_file(self.store.content(hash).await?, path, |_| true).await
    }

    /// Like [`Self::held_file`], but only for content that outsiders may download.
    pub async fn public_file(
        &self,
        hash: &InfoHash,
        path: String,
    ) -> Result<Option<HeldFile>, StoreError> {
        if !self.access_list.admits(None, hash) {
            return Ok(None);
        }
        let held = self.store.content(hash).await?;
        let held = held.filter(|held| held.peer_sources.is_some() && !self.control(hash).paused);
        self.intact_file(held, path, |metainfo| !is_members_only(metainfo)).await
    }

    async fn intact_file(
        &self,
        held: Option<HeldContent>,
        path: String,
        is_allowed: fn(&Metainfo) -> bool,
    ) -> Result<Option<HeldFile>, StoreError> {
        let Some(held) = held else { return Ok(None) };
        let dir = self.folders.resolve(&held.dir);
        let (held, unpacked) = blocking(move || (held.clone(), unpack(&held))).await;
        let (metainfo, stamps) = unpacked?;
        let index = index_of(&metainfo, &path);
        let Some(index) = index.filter(|_| is_allowed(&metainfo)) else { return Ok(None) };
        self.space.note_use(held.info_hash);
        if let Some(content) = self.remote_content(&held, &metainfo)? {
            return Ok(Some(HeldFile::Remote { content, index }));
        }
        let path = dir.join(&metainfo.files()[index].path);
        let size = metainfo.files()[index].size;
        Ok(blocking(move || {
            stamps.is_unchanged(index, &path).then_some(HeldFile::Local { path, size })
        })
        .await)
    }
}
