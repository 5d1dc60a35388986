//! The tasks of a node whose storage is a bucket. They watch that bucket, upload new content to it, and
//! keep the local copies within `storage.cache`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_store::{ContentPlace, ContentState};
use tokio::time::timeout;

use super::BucketStorage;
use crate::transfers::Transfers;
use crate::transfers::availability::POLL_INTERVAL;
use crate::transfers::error::TransferError;

/// How often a bucket that works is checked. Each check is a paid request.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// Content that cannot be read locally is not hashed for another upload before this long.
const DAMAGED_RETRY: Duration = Duration::from_secs(600);

/// The path that `get` has last returned stays in the cache for this long, whatever its size.
const GRACE: Duration = Duration::from_secs(60);

impl Transfers {
    pub(in crate::transfers) async fn watch_bucket(self: Arc<Self>, bucket: Arc<BucketStorage>) {
        loop {
            let outage = bucket.check().await.err();
            let pause = if outage.is_some() { POLL_INTERVAL } else { CHECK_INTERVAL };
            if std::mem::replace(&mut *lock(&self.availability.bucket), outage.clone()) != outage {
                self.observe_storage().await;
                self.content_changed.send_replace(());
            }
            let _ = timeout(pause, self.availability.check_bucket.notified()).await;
        }
    }

    /// Uploads content and deletes its objects, as the database gains and loses it.
    pub(in crate::transfers) async fn sync_bucket(self: Arc<Self>, bucket: Arc<BucketStorage>) {
        let mut changed = self.content_changed.subscribe();
        let mut postponed = HashMap::new();
        while !self.tasks.stopping().is_cancelled() {
            let outcome = self.upload_and_delete(&bucket, &mut postponed).await;
            let failure = outcome.err().map(|error| error.to_string());
            let pause = if failure.is_some() { CHECK_INTERVAL } else { DAMAGED_RETRY };
            if let Some(error) = failure.as_ref().filter(|_| !self.tasks.stopping().is_cancelled())
            {
                tracing::warn!(%error, "cannot bring the bucket up to date");
                self.availability.check_bucket.notify_one();
            }
            let damaged = postponed.values().next().map(|(_, cause)| cause.clone());
            *lock(&self.availability.uploads) = failure.or(damaged);
            self.tasks.stopping().run_until_cancelled(timeout(pause, changed.changed())).await;
        }
    }

    async fn upload_and_delete(
        &self,
        bucket: &BucketStorage,
        postponed: &mut HashMap<InfoHash, (Instant, String)>,
    ) -> Result<(), TransferError> {
        let stop = self.tasks.stopping();
        let places = self.store.content_places().await?;
        let kept = HashSet::from_iter(places.iter().map(|place| place.info_hash));
        let is_due =
            |place: &&ContentPlace| !place.is_lost && bucket.files(&place.info_hash).is_none();
        let due =
            HashSet::<_>::from_iter(places.iter().filter(is_due).map(|place| place.info_hash));
        postponed.retain(|hash, (since, _)| due.contains(hash) && since.elapsed() < DAMAGED_RETRY);
        if self.check_storage().await.is_err() {
            return Ok(());
        }
        if due.len() > postponed.len() {
            let checked = stop.run_until_cancelled(bucket.check()).await;
            checked.ok_or(TransferError::Cancelled)?.map_err(TransferError::Away)?;
        }
        stop.run_until_cancelled(bucket.remove_all_but(&kept)).await.transpose()?;
        for hash in due {
            let held = self.store.content(&hash).await?;
            let Some(held) = held.filter(|_| !postponed.contains_key(&hash)) else { continue };
            match bucket.upload(&held, &self.folders.resolve(&held.dir), stop).await {
                Ok(()) => {
                    tracing::info!(info_hash = %hash, name = held.name, "stored in the bucket");
                    self.content_changed.send_replace(());
                }
                Err(
                    error @ (TransferError::Damaged(_)
                    | TransferError::Storage(_)
                    | TransferError::File(_)),
                ) => {
                    postponed.insert(hash, (Instant::now(), error.to_string()));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(in crate::transfers) async fn bound_cache(self: Arc<Self>, bucket: Arc<BucketStorage>) {
        let mut changed = self.content_changed.subscribe();
        loop {
            let start = Instant::now();
            let is_done = self.trim_cache(&bucket).await.unwrap_or_else(|error| {
                tracing::debug!(%error, "cannot trim the cache");
                false
            });
            crate::transfers::space::pause_after(start).await;
            let _ = timeout(if is_done { Duration::MAX } else { POLL_INTERVAL }, changed.changed())
                .await;
        }
    }

    /// Removes the least recently used local copies of uploaded content. Returns `false` if one had to be
    /// spared because it is in use.
    async fn trim_cache(&self, bucket: &BucketStorage) -> Result<bool, TransferError> {
        self.check_storage().await?;
        let mut places = self.store.content_places().await?;
        let folders = self.folders.clone();
        let mut places = blocking(move || {
            places.retain(|place| folders.resolve(&place.dir).exists());
            places
        })
        .await;
        self.sort_by_last_use(&mut places).await;
        let size = |place: &ContentPlace| {
            bucket
                .files(&place.info_hash)
                .map(|files| files.iter().map(|(_, size)| size).sum::<u64>())
        };
        let mut cached: u64 = places.iter().filter_map(size).sum();
        let pinned = self.pinned_content().await?;
        let mut busy = self.engine.active_torrents();
        busy.extend(
            lock(&self.space.last_returned).filter(|(_, at)| at.elapsed() < GRACE).map(|it| it.0),
        );
        let mut is_done = true;
        for place in places.iter().filter(|place| !pinned.contains(&place.info_hash)) {
            let Some(size) = size(place).filter(|_| cached > self.space.options.cache) else {
                continue;
            };
            let swarm_lock = self.registry.swarm_lock(place.info_hash);
            match swarm_lock.try_acquire() {
                Ok(_permit) if !busy.contains(&place.info_hash) => {
                    self.drop_local_copy(&place.info_hash).await?
                }
                _ => is_done = false,
            }
            // The copies that were used later do not make way for one that goes as soon as it can.
            cached -= size;
        }
        Ok(is_done)
    }

    /// Removes the local copy of uploaded content, and seeds that from the bucket.
    pub(in crate::transfers) async fn drop_local_copy(
        &self,
        hash: &InfoHash,
    ) -> Result<(), TransferError> {
        let Some((held, state)) = self.store.content_state(hash).await? else { return Ok(()) };
        if held.is_in_place() {
            return Ok(());
        }
        let folders = self.folders.clone();
        let dir = folders.resolve(&held.dir);
        blocking(move || folders.remove_atomically(&dir)).await?;
        self.shared_files.remove(hash);
        if state == ContentState::Seeded && self.engine.torrent(hash).is_some() {
            self.seed(&held)?;
        }
        Ok(())
    }
}
