//! Notices when the storage or published files are away, and carries on when they are back.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::{FileStamps, TorrentPhase};
use axep_core::object::InfoHash;
use axep_core::tasks::{blocking, lock};
use axep_store::{ContentFilter, Folders, HeldContent, StoreError};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Transfers;
use super::error::TransferError;
use super::held::{read_stamps, unpack};
use super::repair::verify_files;
use super::request::DownloadRequest;

/// How often something that is away is looked for.
pub(super) const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A round over failed seeds is followed by a pause this many times as long, up to the maximum.
const PAUSE_FACTOR: u32 = 20;
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// What was last found, for the node's status, which must not wait for a disk.
#[derive(Default)]
pub(super) struct Availability {
    storage: Mutex<Option<String>>,
    seeds: Mutex<Option<String>>,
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
}

impl FailedSeed {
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
        let folders = self.folders.clone();
        blocking(move || {
            folders.check_present().map_err(|away| TransferError::Away(away.to_string()))?;
            Ok(folders.prepare()?)
        })
        .await
    }

    /// Fails if the folder that a download is to be copied to is away.
    pub(super) async fn check_destination(
        &self,
        request: &DownloadRequest,
    ) -> Result<(), TransferError> {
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
            pause = (start.elapsed() * PAUSE_FACTOR).clamp(POLL_INTERVAL, MAX_PAUSE);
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
        let (recovered, seed) =
            blocking(move || (seed.recovered(held, &folders, &stop), seed)).await;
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
