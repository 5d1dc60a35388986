//! The node's storage in a bucket. Each file is the object `files/SHA256`, and so is stored once.
//!
//! Content is completed on the local disk, and then uploaded. A ledger entry lists its objects from
//! before the first is written until after the last is deleted, so a crash leaves none unaccounted for.
//! No object is deleted for lack of an entry, because the database may be older than the bucket.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex};

use axep_bittorrent::swarm::{self, Metainfo, RemoteContent};
use axep_core::object::{Digest, InfoHash, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::{
    BucketError, BucketObject, BucketUrl, Buckets, Folders, HeldContent, LedgerChange, LedgerEntry,
    LedgerFilter, LedgerKey, PARALLEL_REQUESTS, Store, StoreError, Upload,
};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::ObjectFiles;
use crate::transfers::error::TransferError;
use crate::transfers::held::{unpack, verify_files};

/// The marker holds only the names of the network and the member.
const MAX_MARKER_BYTES: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum UploadState {
    /// Some of its objects may be missing.
    Incomplete,
    Complete,
    /// Some of its objects are wrong, so all are written again.
    Damaged,
}

/// The objects of one snapshot or download.
#[derive(Clone, Serialize, Deserialize)]
struct BucketEntry {
    info_hash: InfoHash,
    /// The digest and the size of each file. These are computed here, because a publisher could list the
    /// digest of another file.
    files: Arc<[(Digest, u64)]>,
    state: UploadState,
}

impl LedgerEntry for BucketEntry {
    const KIND: &str = "bucket";

    fn key(&self) -> LedgerKey {
        let id = self.info_hash.to_string();
        LedgerKey { id, member: String::new(), axoid: None, is_pending: false, time: unix_time() }
    }
}

/// The content that the database says is complete in a bucket.
pub async fn contents_in_bucket(store: &Store) -> Result<HashSet<InfoHash>, StoreError> {
    let entries = store.ledger::<BucketEntry>(LedgerFilter::default()).await?.into_iter();
    Ok(entries.filter(|it| it.state == UploadState::Complete).map(|it| it.info_hash).collect())
}

/// The prefix that `storage.path` names. One task at a time may upload and remove content.
pub struct BucketStorage {
    pub url: BucketUrl,
    /// The text of the marker object.
    owner: String,
    buckets: Buckets,
    store: Store,
    entries: Mutex<HashMap<InfoHash, BucketEntry>>,
}

impl BucketStorage {
    /// Makes no request.
    pub async fn open(
        url: BucketUrl,
        owner: String,
        buckets: Buckets,
        store: Store,
    ) -> Result<Self, StoreError> {
        let entries = store.ledger::<BucketEntry>(LedgerFilter::default()).await?;
        let entries = Mutex::new(entries.into_iter().map(|it| (it.info_hash, it)).collect());
        Ok(Self { url, owner, buckets, store, entries })
    }

    /// Fails with the cause unless the prefix is this member's storage. It claims one that is unused, as
    /// long as nothing has been uploaded elsewhere.
    pub async fn check(&self) -> Result<(), String> {
        let marker = self.url.join(Folders::MARKER).map_err(|error| error.to_string())?;
        match self.buckets.read(&marker, MAX_MARKER_BYTES).await {
            Ok(owner) if owner == self.owner => Ok(()),
            Ok(_) => Err(format!("{} is the storage of another member", self.url)),
            Err(BucketError::Missing(_)) if lock(&self.entries).is_empty() => {
                let claimed = self.buckets.write(&marker, self.owner.clone().into()).await;
                claimed.map_err(|error| error.to_string())
            }
            Err(BucketError::Unavailable(_, cause)) => Err(format!("{}: {cause}", self.url)),
            Err(error) => Err(error.to_string()),
        }
    }

    fn object_url(&self, digest: &Digest) -> Result<BucketUrl, BucketError> {
        self.url.join(&format!("files/{digest}"))
    }

    /// The digests and sizes of the content's files, if all are in the bucket.
    pub fn files(&self, hash: &InfoHash) -> Option<Arc<[(Digest, u64)]>> {
        let entries = lock(&self.entries);
        entries.get(hash).filter(|it| it.state == UploadState::Complete).map(|it| it.files.clone())
    }

    /// The content in the bucket, if it is complete there.
    pub fn content(&self, metainfo: &Metainfo) -> Option<RemoteContent> {
        self.files(&metainfo.info_hash()).and_then(|_| self.content_to_verify(metainfo))
    }

    /// The same, even if it has been found damaged. Other content may have brought its objects back.
    pub fn content_to_verify(&self, metainfo: &Metainfo) -> Option<RemoteContent> {
        let entry = lock(&self.entries).get(&metainfo.info_hash()).cloned();
        let files = entry.filter(|entry| entry.state != UploadState::Incomplete)?.files;
        let object =
            |(digest, size): &_| Some(BucketObject::at(self.object_url(digest).ok()?, *size));
        let reader = self.buckets.reader(files.iter().map(object).collect::<Option<_>>()?);
        Some(RemoteContent::new(
            metainfo.clone(),
            self.url.to_path(),
            Arc::new(ObjectFiles(reader)),
        ))
    }

    async fn save(&self, entry: BucketEntry) -> Result<(), StoreError> {
        let mut change = LedgerChange::default();
        change.put(&entry);
        self.store.change_ledger(&change).await?;
        lock(&self.entries).insert(entry.info_hash, entry);
        Ok(())
    }

    /// Notes what a check of the content's objects has shown. Damaged ones are written again as soon as
    /// there is an intact local copy.
    pub async fn note_verified(&self, hash: &InfoHash, is_intact: bool) -> Result<(), StoreError> {
        let state = if is_intact { UploadState::Complete } else { UploadState::Damaged };
        let entry = lock(&self.entries).get(hash).cloned();
        match entry.filter(|entry| ![state, UploadState::Incomplete].contains(&entry.state)) {
            Some(entry) => self.save(BucketEntry { state, ..entry }).await,
            None => Ok(()),
        }
    }

    /// The digests that the entries of all other content list.
    fn digests_apart_from(&self, hash: &InfoHash, wanted: &[(Digest, u64)]) -> HashSet<Digest> {
        let wanted = HashSet::<_>::from_iter(wanted.iter().map(|(digest, _)| digest));
        let entries = lock(&self.entries);
        let others = entries.values().filter(|entry| entry.info_hash != *hash);
        let digests = others.flat_map(|entry| entry.files.iter().map(|(digest, _)| *digest));
        digests.filter(|digest| wanted.contains(digest)).collect()
    }

    /// Uploads the files in `dir` that the bucket lacks.
    pub async fn upload(
        &self,
        held: &HeldContent,
        dir: &Path,
        stop: &CancellationToken,
    ) -> Result<(), TransferError> {
        let (metainfo, manifest) = blocking({
            let held = held.clone();
            let dir = dir.to_owned();
            let stop = stop.clone();
            move || {
                let (metainfo, _) = unpack(&held)?;
                let manifest = swarm::manifest(&metainfo, &dir, &stop)?;
                // The local copy is removed afterwards, so it has to be right.
                if manifest.digest() != held.manifest {
                    verify_files(&held, &dir, &stop).map_err(TransferError::Damaged)?;
                }
                Ok::<_, TransferError>((metainfo, manifest.0))
            }
        })
        .await?;
        let info_hash = held.info_hash;
        let before = lock(&self.entries).get(&info_hash).map(|entry| entry.state);
        let state =
            before.filter(|it| *it == UploadState::Damaged).unwrap_or(UploadState::Incomplete);
        let files = Arc::from_iter(manifest.iter().map(|file| (file.sha256, file.size)));
        let listed_elsewhere = self.digests_apart_from(&info_hash, &files);
        self.save(BucketEntry { info_hash, files: files.clone(), state }).await?;

        let mut uploads = HashMap::new();
        for (file, &(sha256, size)) in
            metainfo.files().iter().zip(&*files).filter(|(it, _)| it.size > 0)
        {
            let url = self.object_url(&sha256)?;
            uploads.insert(
                sha256,
                Upload { path: dir.join(&file.path), size, url, sha256, modified: None },
            );
        }
        let listed_elsewhere = &listed_elsewhere;
        let unless_present = |upload: Upload| async move {
            let may_be_present = upload.is_multipart() || listed_elsewhere.contains(&upload.sha256);
            if may_be_present && state != UploadState::Damaged {
                let found = self.buckets.head(&upload.url).await?;
                return Ok(found.is_none_or(|(it, _)| it.size != upload.size).then_some(upload));
            }
            Ok::<_, BucketError>(Some(upload))
        };
        let checks = stream::iter(uploads.into_values()).map(unless_present);
        let missing: Vec<_> = checks.buffer_unordered(PARALLEL_REQUESTS).try_collect().await?;
        self.buckets.upload(missing.into_iter().flatten().collect(), stop).await?;
        Ok(self.save(BucketEntry { info_hash, files, state: UploadState::Complete }).await?)
    }

    /// Deletes the objects that only content outside `kept` has.
    pub async fn remove_all_but(&self, kept: &HashSet<InfoHash>) -> Result<(), TransferError> {
        let mut gone = Vec::from_iter(lock(&self.entries).values().cloned());
        gone.retain(|entry| !kept.contains(&entry.info_hash));
        for entry in gone {
            self.save(BucketEntry { state: UploadState::Incomplete, ..entry.clone() }).await?;
            let needed = self.digests_apart_from(&entry.info_hash, &entry.files);
            let digests = HashSet::from_iter(entry.files.iter().map(|(digest, _)| *digest));
            let urls = digests.difference(&needed).map(|digest| self.object_url(digest));
            self.buckets.delete(urls.collect::<Result<_, _>>()?).await?;
            self.forget(&entry.info_hash).await?;
        }
        Ok(())
    }

    /// Removes the entry of some content, and leaves its objects alone.
    async fn forget(&self, hash: &InfoHash) -> Result<(), StoreError> {
        let mut change = LedgerChange::default();
        lock(&self.entries).get(hash).into_iter().for_each(|entry| change.delete(entry));
        self.store.change_ledger(&change).await?;
        lock(&self.entries).remove(hash);
        Ok(())
    }

    /// Removes all entries in one step, once the content has left the bucket.
    pub async fn forget_all(self) -> Result<(), StoreError> {
        let mut change = LedgerChange::default();
        lock(&self.entries).values().for_each(|entry| change.delete(entry));
        self.store.change_ledger(&change).await
    }

    /// Copies content from the bucket to its own folder, and returns its row with the new stamps.
    pub async fn download(
        &self,
        held: &HeldContent,
        folders: &Folders,
        stop: &CancellationToken,
    ) -> Result<HeldContent, TransferError> {
        let content = self.content(&unpack(held)?.0);
        let content =
            content.ok_or_else(|| TransferError::Damaged("the bucket lacks its files".into()))?;
        let dir = folders.resolve(&held.dir);
        let staged = folders.new_dir_beside(&dir)?;
        let stop = stop.clone();
        let stamps = blocking(move || {
            let stamps = content.copy_to(staged.path(), &stop)?;
            Folders::install_snapshot(staged, &dir)?;
            Ok::<_, TransferError>(axep_core::cbor::encode(&stamps))
        })
        .await?;
        self.store.restamp(held, &stamps).await?;
        Ok(HeldContent { stamps, ..held.clone() })
    }
}
