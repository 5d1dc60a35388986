//! Measures the storage. A file that several snapshots and downloads share counts once.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use axep_core::object::{Digest, InfoHash};
use axep_core::tasks::blocking;
use axep_store::{ContentPlace, Folders};
use walkdir::WalkDir;

use crate::transfers::Transfers;
use crate::transfers::bucket::BucketStorage;
use crate::transfers::copy::{FileId, allocated};
use crate::transfers::error::TransferError;

/// A file that may have several holders.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum SharedFile {
    OnDisk(FileId),
    InBucket(Digest),
}

/// The files of one snapshot or download.
#[derive(Clone, Default)]
pub struct ContentUsage {
    /// Its bytes, including those that others have too.
    pub size: u64,
    /// The bytes of its files that cannot have another holder.
    unshared: u64,
    shared: Vec<SharedFile>,
}

/// The bytes that the storage takes, on disk or in its bucket. Holes in sparse files do not count.
#[derive(Clone, Default)]
pub struct Usage {
    pub published: u64,
    /// What the downloads take besides what they share with the snapshots.
    pub inbox: u64,
    pub deliveries: u64,
    pub unfinished: u64,
    /// The local copies of what is in the bucket. They are not part of the total.
    pub cached: u64,
    /// The part of the snapshots and downloads that is not in the bucket yet.
    pub not_uploaded: u64,
    /// The snapshots and downloads, by their folders.
    pub contents: BTreeMap<PathBuf, ContentUsage>,
    /// The size and the number of holders of each file that may be shared.
    holders: HashMap<SharedFile, (u64, u32)>,
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The size of each file below `path`, and its identity if it has several names.
fn files_in(path: &Path) -> impl Iterator<Item = (u64, Option<SharedFile>)> + use<> {
    let all = WalkDir::new(path).into_iter().flatten().flat_map(|it| it.path().symlink_metadata());
    all.filter(fs::Metadata::is_file)
        .map(|file| (allocated(&file), FileId::if_linked(&file).map(SharedFile::OnDisk)))
}

/// The bytes below `path`. Blocks.
pub(super) fn size_of(path: &Path) -> u64 {
    files_in(path).map(|(size, _)| size).sum()
}

impl Usage {
    pub fn total(&self) -> u64 {
        self.published + self.inbox + self.deliveries + self.unfinished
    }

    /// Counts files, and returns them with the bytes that were not counted before.
    fn add(
        &mut self,
        files: impl Iterator<Item = (u64, Option<SharedFile>)>,
    ) -> (ContentUsage, u64) {
        let mut content = ContentUsage::default();
        let mut new = 0;
        for (size, file) in files {
            content.size += size;
            let Some(file) = file else {
                content.unshared += size;
                new += size;
                continue;
            };
            let (_, holders) = self.holders.entry(file).or_insert((size, 0));
            new += if *holders == 0 { size } else { 0 };
            *holders += 1;
            content.shared.push(file);
        }
        (content, new)
    }

    /// Takes the content in `dir` out, and returns the bytes that removing it would free.
    pub(super) fn release(&mut self, dir: &Path) -> u64 {
        let content = self.contents.remove(dir).unwrap_or_default();
        let release = |file: &SharedFile| {
            let (size, holders) = self.holders.get_mut(file)?;
            *holders -= 1;
            (*holders == 0).then_some(*size)
        };
        content.unshared + content.shared.iter().filter_map(release).sum::<u64>()
    }

    /// Whether the content in `dir` of `before` has no file that is not still held.
    pub(super) fn keeps_all_of(&self, before: &Self, dir: &Path) -> bool {
        let is_held = |file| self.holders.get(file).is_some_and(|(_, holders)| *holders > 0);
        before.contents.get(dir).is_some_and(|it| it.unshared == 0 && it.shared.iter().all(is_held))
    }

    fn measure(folders: &Folders, bucket: Option<&BucketStorage>, places: &[ContentPlace]) -> Self {
        let mut usage = Self::default();
        let mut cache = Self::default();
        let root = folders.root();
        let uploaded = |place: &ContentPlace| {
            Some((folders.resolve(&place.dir), bucket?.files(&place.info_hash)?))
        };
        let uploaded = HashMap::<_, _>::from_iter(places.iter().filter_map(uploaded));
        let mut unfinished = vec![root.join(Folders::PARTIAL), folders.staging_root()];
        for area in [Folders::PUBLISHED, Folders::INBOX] {
            let folder = root.join(area);
            let mut dirs =
                Vec::from_iter(entries(&folder).filter(|dir| !uploaded.contains_key(dir)));
            dirs.extend(uploaded.keys().filter(|dir| dir.starts_with(&folder)).cloned());
            dirs.sort();
            for dir in dirs {
                if dir
                    .file_name()
                    .and_then(|name| name.to_str()?.parse::<InfoHash>().ok())
                    .is_none()
                {
                    unfinished.push(dir);
                    continue;
                }
                let (content, new) = match uploaded.get(&dir) {
                    Some(files) => {
                        usage.cached += cache.add(files_in(&dir)).1;
                        usage.add(
                            files
                                .iter()
                                .map(|(digest, size)| (*size, Some(SharedFile::InBucket(*digest)))),
                        )
                    }
                    None => usage.add(files_in(&dir)),
                };
                if bucket.is_some() && !uploaded.contains_key(&dir) {
                    usage.not_uploaded += new;
                }
                *(if area == Folders::INBOX { &mut usage.inbox } else { &mut usage.published }) +=
                    new;
                usage.contents.insert(dir, content);
            }
        }
        usage.deliveries = size_of(&root.join(Folders::DELIVERIES));
        usage.unfinished = usage.add(unfinished.iter().flat_map(|dir| files_in(dir))).1;
        usage
    }
}

impl Transfers {
    /// Reads every folder of the storage.
    pub async fn usage(&self) -> Result<Usage, TransferError> {
        let places = self.store.content_places().await?;
        let folders = self.folders.clone();
        let bucket = self.bucket.clone();
        Ok(blocking(move || Usage::measure(&folders, bucket.as_deref(), &places)).await)
    }
}
