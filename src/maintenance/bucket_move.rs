//! Moving a stopped home's content into a bucket, and out of one.
//!
//! `storage.path` names the bucket for as long as any content is only there. A node can start at any point
//! of an interrupted move, and so can the same move again.

use std::path::Path;

use axep_bittorrent::swarm::Metainfo;
use axep_net::http::bucket_client;
use axep_store::{BucketUrl, Buckets, Folders, HeldContent, Store};
use tokio_util::sync::CancellationToken;

use super::storage_move::{MovedStorage, StorageMove, real_path};
use crate::error::Error;
use crate::home::config::Config;
use crate::home::{database, storage};
use crate::transfers::BucketStorage;

impl StorageMove {
    /// Runs `work` with the database open, once the bucket has proved to be this member's.
    async fn with_bucket(
        &self,
        config: &Config,
        url: BucketUrl,
        work: impl AsyncFnOnce(&Store, BucketStorage) -> Result<MovedStorage, Error>,
    ) -> Result<MovedStorage, Error> {
        let http =
            bucket_client(config.connectivity.proxy(None).as_ref()).map_err(Error::failed)?;
        let buckets = Buckets::new(http, CancellationToken::new());
        let store = database::open(&self.dir, &config.database).await?;
        let moved = async {
            let bucket =
                BucketStorage::open(url, storage::owner(&self.member), buckets, store.clone())
                    .await?;
            bucket.check().await.map_err(Error::failed)?;
            work(&store, bucket).await
        }
        .await;
        store.close().await;
        moved
    }

    fn folders(&self) -> Result<Folders, Error> {
        let folders = Folders::new(&self.dir, &self.root());
        folders.check_present().map_err(Error::failed)?;
        Ok(folders.prepare().map(|()| folders)?)
    }

    fn count(&self, moved: &mut MovedStorage, held: HeldContent) -> Result<(), Error> {
        let metainfo = Metainfo::from_stored(held.info).map_err(Error::failed)?;
        moved.files += metainfo.files().len() as u64;
        moved.bytes += metainfo.size();
        (self.progress)(moved.bytes);
        Ok(())
    }

    pub async fn move_into_bucket(
        &self,
        config: &Config,
        url: BucketUrl,
    ) -> Result<MovedStorage, Error> {
        let folders = self.folders()?;
        let mut moved = MovedStorage { from: self.root(), to: url.to_path(), files: 0, bytes: 0 };
        let upload = async move |store: &Store, bucket: BucketStorage| {
            self.set_path(&moved.to)?;
            for place in store.content_places().await? {
                let Some(held) = store.content(&place.info_hash).await? else { continue };
                let dir = folders.resolve(&held.dir);
                if bucket.files(&held.info_hash).is_none() {
                    bucket.upload(&held, &dir, &CancellationToken::new()).await?;
                }
                if dir.exists() {
                    folders.remove_atomically(&dir)?;
                }
                self.count(&mut moved, held)?;
            }
            Ok(moved)
        };
        let moved = self.with_bucket(config, url, upload).await?;
        if self.root() != self.dir {
            self.move_folders(&self.dir, false).await?;
        }
        Ok(moved)
    }

    pub async fn move_out_of_bucket(
        &self,
        config: &Config,
        url: BucketUrl,
        to: &Path,
    ) -> Result<MovedStorage, Error> {
        let to = real_path(to)?;
        let mut moved = MovedStorage { from: url.to_path(), to: to.clone(), files: 0, bytes: 0 };
        let download = async move |store: &Store, bucket: BucketStorage| {
            if real_path(&self.root())? != to {
                self.move_folders(&to, false).await?;
            }
            let folders = self.folders()?;
            for place in store.content_places().await? {
                let Some(held) = store.content(&place.info_hash).await? else { continue };
                if !folders.resolve(&held.dir).exists() && bucket.files(&held.info_hash).is_some() {
                    bucket.download(&held, &folders, &CancellationToken::new()).await?;
                }
                self.count(&mut moved, held)?;
            }
            bucket.forget_all().await?;
            self.set_path(&to).map(|()| moved)
        };
        self.with_bucket(config, url, download).await
    }
}
