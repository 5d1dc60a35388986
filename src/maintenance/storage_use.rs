//! Measures what takes the space in the storage.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use axep_core::object::{Axoid, InfoHash};
use axep_core::tasks::blocking;
use axep_store::{ContentLabel, FileError, Folders, Store};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use super::disk::DiskSpace;
use crate::error::Error;
use crate::transfers::{Transfers, allocated};

/// How many of the largest folders are listed.
const MAX_LISTED: usize = 20;

/// The space that content takes. All sizes are bytes on disk, so holes in sparse files do not count.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StorageUse {
    /// The folder that holds the content: `storage.path`, or the home.
    pub path: PathBuf,
    /// What its file system has left.
    pub free: u64,
    /// The sum of the four that follow.
    pub used: u64,
    /// The snapshots of what this member has published.
    pub published: u64,
    /// Verified downloads.
    pub inbox: u64,
    /// Encrypted deliveries.
    pub parcels: u64,
    /// Downloads, uploads and snapshots that are not finished.
    pub unfinished: u64,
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
    /// Bytes on disk.
    pub size: u64,
    /// The folder that holds it.
    pub path: PathBuf,
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn size_of(path: &Path) -> u64 {
    let all =
        WalkDir::new(path).into_iter().flatten().flat_map(|entry| entry.path().symlink_metadata());
    all.filter(fs::Metadata::is_file).map(|file| allocated(&file)).sum()
}

pub async fn measure_storage(store: &Store, transfers: &Transfers) -> Result<StorageUse, Error> {
    transfers.check_storage().await?;
    let labels = store.labels(None).await?;
    let root = transfers.folders().root().to_owned();
    blocking(move || measure(root, labels)).await
}

fn measure(root: PathBuf, labels: Vec<ContentLabel>) -> Result<StorageUse, Error> {
    let objects =
        HashMap::<_, _>::from_iter(labels.into_iter().map(|it| (it.info_hash, it.object)));
    let mut found = StorageUse {
        free: DiskSpace::at(&root).map_err(FileError::on("measure", &root))?.free,
        parcels: size_of(&root.join("parcels")),
        unfinished: size_of(&root.join("partial")) + size_of(&root.join(Folders::STAGING)),
        ..StorageUse::default()
    };
    for (area, sum) in [("published", &mut found.published), ("inbox", &mut found.inbox)] {
        for path in entries(&root.join(area)) {
            let size = size_of(&path);
            let file_name =
                |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let Ok(hash) = file_name(&path).parse::<InfoHash>() else {
                found.unfinished += size;
                continue;
            };
            *sum += size;
            let object = objects.get(&hash).and_then(Option::as_ref);
            let (axoid, version) = object.map(|(key, version)| (key.axoid, *version)).unzip();
            let name = entries(&path).next().map(|inner| file_name(&inner)).unwrap_or_default();
            found.largest.push(StoredContent { name, axoid, version, size, path });
        }
    }
    found.largest.sort_by_key(|content| std::cmp::Reverse(content.size));
    found.largest.truncate(MAX_LISTED);
    let used = found.published + found.inbox + found.parcels + found.unfinished;
    Ok(StorageUse { path: root, used, ..found })
}
