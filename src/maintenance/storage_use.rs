//! Reports what takes the space in the storage.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

use axep_core::object::Axoid;
use axep_core::tasks::blocking;
use axep_store::{FileError, Store};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::disk::DiskSpace;
use crate::transfers::{ContentUsage, Transfers};

/// How many of the largest folders are listed.
const MAX_LISTED: usize = 20;

/// The space that content takes. All sizes are bytes on disk or in the bucket. Holes in sparse files do
/// not count, and a file that several versions or objects have counts once.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StorageUse {
    /// The folder or the prefix that holds the content: `storage.path`, or the home.
    pub path: PathBuf,
    /// What its file system has left, or for a bucket that of its cache.
    pub free: u64,
    /// The limit of `storage.quota`.
    pub quota: Option<u64>,
    /// The sum of the four that follow.
    pub used: u64,
    /// The snapshots of what this member has published.
    pub published: u64,
    /// Verified downloads.
    pub inbox: u64,
    /// Encrypted deliveries.
    pub deliveries: u64,
    /// Downloads, uploads and snapshots that are not finished.
    pub unfinished: u64,
    /// With a bucket: the local copies of what is in it.
    pub cached: Option<u64>,
    /// With a bucket: the snapshots and downloads that are not in it yet.
    pub not_uploaded: Option<u64>,
    /// The largest snapshots and downloads.
    pub largest: Vec<StoredContent>,
}

/// One snapshot or download.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StoredContent {
    /// The name of its file or folder.
    pub name: String,
    /// The object, unless it is from outside or is withdrawn by this member.
    pub axoid: Option<Axoid>,
    /// The latest version that has these files.
    pub version: Option<u32>,
    /// Its bytes, including those that it shares with others.
    pub size: u64,
    /// Whether its object is pinned.
    pub pinned: bool,
    /// The folder that holds it.
    pub path: PathBuf,
}

pub async fn measure_storage(store: &Store, transfers: &Transfers) -> Result<StorageUse, Error> {
    transfers.check_storage().await?;
    let folders = transfers.folders();
    let root = folders.root().to_owned();
    let free =
        blocking(move || DiskSpace::at(&root).map_err(FileError::on("measure", &root))).await?.free;
    let usage = transfers.usage().await?;
    let pinned = transfers.pinned_content().await?;
    let labels = store.labels(None).await?;
    let labels = HashMap::<_, _>::from_iter(labels.iter().map(|it| (folders.resolve(&it.dir), it)));
    let mut contents = Vec::from_iter(&usage.contents);
    contents.sort_by_key(|(_, content)| std::cmp::Reverse(content.size));
    let describe = |(path, content): (&PathBuf, &_)| {
        let ContentUsage { size, .. } = *content;
        let label = labels.get(path);
        let object = label.and_then(|label| label.object.as_ref());
        let (axoid, version) = object.map(|(key, version)| (key.axoid, *version)).unzip();
        let name_on_disk = || {
            Some(fs::read_dir(path).ok()?.next()?.ok()?.file_name().to_string_lossy().into_owned())
        };
        let name = label.map(|label| label.name.clone()).or_else(name_on_disk).unwrap_or_default();
        let pinned = label.is_some_and(|label| pinned.contains(&label.info_hash));
        StoredContent { name, axoid, version, size, pinned, path: path.clone() }
    };
    let options = transfers.storage_options();
    let bucket = options.bucket.as_ref().map(|(url, _)| url.to_path());
    Ok(StorageUse {
        cached: bucket.is_some().then_some(usage.cached),
        not_uploaded: bucket.is_some().then_some(usage.not_uploaded),
        path: bucket.unwrap_or_else(|| folders.root().to_owned()),
        free,
        quota: options.quota,
        used: usage.total(),
        published: usage.published,
        inbox: usage.inbox,
        deliveries: usage.deliveries,
        unfinished: usage.unfinished,
        largest: contents.into_iter().take(MAX_LISTED).map(describe).collect(),
    })
}
