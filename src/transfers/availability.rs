//! Notices when the storage or published files are away, and carries on when they are back.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::{FileStamps, RemoteContent, TorrentPhase};
use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_store::{BucketUrl, ContentFilter, Folders, HeldContent, StoreError};
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::error::TransferError;
use super::held::{read_stamps, unpack, verify_files};
use super::repair::is_damage;
use super::request::DownloadRequest;

/// How often something that is away is looked for.
pub(super) const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A round over failed seeds is followed by a pause this many times as long, up to the maximum.
const PAUSE_FACTOR: u32 = 20;
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// A wrong object in a bucket is read again after a pause that doubles up to this. Each read is paid for.
const MAX_BUCKET_PAUSE: Duration = Duration::from_secs(600);

/// What was last found, for the node's status, which must not wait for a disk.
#[derive(Default)]
pub(super) struct Availability {
    storage: Mutex<Option<String>>,
    seeds: Mutex<Option<String>>,
    /// Why the storage's bucket cannot be used.
    pub bucket: Mutex<Option<String>>,
    /// Signalled when that should be checked at once.
    pub check_bucket: Notify,
    /// Why not all content has been uploaded to it.
    pub uploads: Mutex<Option<String>>,
}

/// What is known of the files of a seed that has failed.
#[derive(Default)]
struct FailedSeed {
    /// Whether a file has been missing, which explains the failure without a change.
    was_missing: bool,
    /// The stamps in the last round. Files that are being written are not hashed.
    seen: Option<FileStamps>,
    /// The stamps with which the files were found to be wrong.
    wrong: Option<FileStamps>,
    /// Whether it was published in place and has a successor, which has usually overwritten it.
    is_outdated: bool,
    /// When its piece in a bucket was last found to be wrong, and the pause that follows.
    wrong_in_bucket: Option<(Instant, Duration)>,
    /// How long the last round has waited for that bucket.
    waited: Duration,
}

impl FailedSeed {
    /// Whether the piece that remote content has failed on is right again. Every other is hashed before it
    /// is sent. Blocks.
    fn is_back_in_bucket(&mut self, content: &RemoteContent, piece: u32) -> bool {
        let start = Instant::now();
        self.waited = Duration::ZERO;
        if self.wrong_in_bucket.is_some_and(|(since, pause)| since.elapsed() < pause) {
            return false;
        }
        let verified = content.verify_piece(piece);
        self.waited = start.elapsed();
        let pause =
            self.wrong_in_bucket.map_or(POLL_INTERVAL, |(_, last)| MAX_BUCKET_PAUSE.min(2 * last));
        self.wrong_in_bucket =
            verified.as_ref().is_err_and(is_damage).then(|| (Instant::now(), pause));
        verified.is_ok()
    }

    /// The content with its present stamps, if its files are right again. Blocks.
    fn recovered(
        &mut self,
        held: HeldContent,
        folders: &Folders,
        stop: &CancellationToken,
    ) -> Option<HeldContent> {
        let dir = folders.resolve(&held.dir);
        let (metainfo, stamps) = unpack(&held).ok()?;
        let now = read_stamps(&held, &metainfo, &dir).ok();
        let before = std::mem::replace(&mut self.seen, now.clone());
        if now.is_none() {
            self.was_missing = true;
            self.wrong = None;
            return None;
        } else if self.was_missing && stamps.are_unchanged(&metainfo, &dir) {
            return Some(held);
        } else if now != before || now == self.wrong {
            return None;
        }
        self.wrong = now;
        let (_, stamps) = verify_files(&held, &dir, stop).ok()?;
        Some(HeldContent { stamps, ..held })
    }
}

impl Transfers {
    /// Fails if the storage is away.
    pub async fn check_storage(&self) -> Result<(), TransferError> {
        if let Some(cause) = lock(&self.availability.bucket).clone() {
            return Err(TransferError::Away(format!(
                "the storage is away ({cause}): work continues when it is back"
            )));
        }
        let folders = self.folders.clone();
        blocking(move || {
            folders.check_present().map_err(|away| TransferError::Away(away.to_string()))?;
            Ok(folders.prepare()?)
        })
        .await
    }

    /// The URL in `path` unless that is local. It fails for one that overlaps the node's own storage.
    pub fn users_bucket(&self, path: &Path) -> Result<Option<BucketUrl>, TransferError> {
        match BucketUrl::of(path)? {
            Some(url) if self.bucket.as_ref().is_some_and(|own| own.url.overlaps(&url)) => {
                Err(TransferError::OverlapsStorage(url))
            }
            url => Ok(url),
        }
    }

    /// Fails if the folder or the bucket that a download is to be copied to is away.
    pub(super) async fn check_destination(
        &self,
        request: &DownloadRequest,
    ) -> Result<(), TransferError> {
        if let Some(prefix) = request.out.as_deref().map(BucketUrl::of).transpose()?.flatten() {
            return Ok(self.buckets.check(&prefix).await?);
        }
        let Some(anchor) = request.anchor.clone() else { return Ok(()) };
        blocking(move || anchor.check()).await.map_err(TransferError::Away)
    }

    /// Why the storage could not be used when it was last looked at.
    pub fn storage_outage(&self) -> Option<String> {
        lock(&self.availability.storage).clone()
    }

    /// A warning if held content cannot be seeded.
    pub fn seeding_warning(&self) -> Option<String> {
        lock(&self.availability.seeds).clone()
    }

    /// A warning if content cannot be uploaded to the storage's bucket, although that is there.
    pub fn upload_warning(&self) -> Option<String> {
        let cause = lock(&self.availability.uploads).clone();
        cause.map(|cause| format!("not all content is in the bucket yet: {cause}"))
    }

    /// Looks at the storage for the node's status, and logs any change.
    pub(super) async fn observe_storage(&self) {
        let outage = self.check_storage().await.err().map(|error| error.to_string());
        if std::mem::replace(&mut *lock(&self.availability.storage), outage.clone()) != outage {
            match outage {
                Some(outage) => tracing::warn!("{outage}"),
                None => tracing::info!("the storage is back"),
            }
        }
    }

    pub(super) async fn watch_storage(self: Arc<Self>) {
        loop {
            sleep(POLL_INTERVAL).await;
            self.observe_storage().await;
        }
    }

    /// Seeds content again whose files were away or changed, once they are right.
    pub(super) async fn recover_seeds(self: Arc<Self>) {
        let mut failed = BTreeMap::<InfoHash, FailedSeed>::new();
        let mut pause = POLL_INTERVAL;
        loop {
            tokio::select! {
                hashes = self.engine.next_failures() => {
                    hashes.into_iter().for_each(|hash| _ = failed.entry(hash).or_default());
                    self.availability.check_bucket.notify_one();
                }
                () = sleep(pause), if !failed.is_empty() => {}
            }
            let start = Instant::now();
            for (hash, seed) in std::mem::take(&mut failed) {
                match self.try_to_seed_again(hash, seed).await {
                    Ok(seed) => failed.extend(seed.map(|seed| (hash, seed))),
                    Err(_) => _ = failed.insert(hash, FailedSeed::default()),
                }
            }
            // Waiting for a bucket that is away costs nothing.
            let work =
                start.elapsed().saturating_sub(failed.values().map(|seed| seed.waited).sum());
            pause = (work * PAUSE_FACTOR).clamp(POLL_INTERVAL, MAX_PAUSE);
            let cause = failed
                .iter()
                .filter(|(_, seed)| !seed.is_outdated)
                .find_map(|(hash, _)| self.failure_of(hash));
            *lock(&self.availability.seeds) = cause.map(|cause| {
                format!(
                    "not all content can be seeded ({cause}): `axep transfers` lists it; bring its \
                     files back, publish it again, or run `axep verify`"
                )
            });
        }
    }

    fn failure_of(&self, hash: &InfoHash) -> Option<String> {
        match self.engine.torrent(hash)?.progress().phase {
            TorrentPhase::Failed(cause) => Some(cause),
            _ => None,
        }
    }

    /// Returns `seed` if it has to be tried again.
    async fn try_to_seed_again(
        &self,
        hash: InfoHash,
        mut seed: FailedSeed,
    ) -> Result<Option<FailedSeed>, StoreError> {
        let held = self.store.content(&hash).await?;
        let Some(held) = held.filter(|_| self.failure_of(&hash).is_some()) else { return Ok(None) };
        seed.is_outdated = held.is_in_place()
            && self
                .store
                .records_with_content(ContentFilter::Current, Some(hash))
                .await?
                .is_empty();
        let folders = self.folders.clone();
        let stop = self.tasks.stopping().clone();
        let torrent = self.engine.torrent(&hash);
        let piece = torrent.as_ref().and_then(|torrent| torrent.failed_piece()).unwrap_or_default();
        let metainfo = torrent.and_then(|torrent| torrent.metainfo());
        let remote = metainfo.map(|it| self.remote_content(&held, &it)).transpose()?.flatten();
        let (recovered, seed) = blocking(move || {
            let recovered = match remote {
                Some(content) => seed.is_back_in_bucket(&content, piece).then_some(held),
                None => seed.recovered(held, &folders, &stop),
            };
            (recovered, seed)
        })
        .await;
        let Some(held) = recovered else { return Ok(Some(seed)) };
        // Meanwhile it may have been withdrawn, or published from another place.
        if self.failure_of(&hash).is_some() {
            tracing::info!(info_hash = %hash, name = held.name, "its files are back; seeding again");
            self.registry.forget(hash);
            self.seed(&held)?;
        }
        Ok(None)
    }
}
