//! File stamps: a size and a modification time, which show cheaply that a file is unchanged since
//! it was hashed.
//!
//! An editor can keep both. The stamp of a file that belongs to the user is therefore strict: it
//! also has the time of the last status change, which no program can set.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Mutex;

use axep_core::tasks::lock;
use serde::{Deserialize, Serialize};

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::attributes::FileAttributes;
use crate::swarm::storage::disk::{StorageError, failed};

/// The size and modification time of each file of a torrent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileStamps(pub(crate) Vec<Stamp>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub size: u64,
    /// Nanoseconds since 1970.
    modified: i64,
    /// In a strict stamp on Unix, the ctime in nanoseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    changed: Option<i64>,
}

/// A file's ctime in nanoseconds since 1970. Only Unix has one.
pub fn status_change_time(metadata: &fs::Metadata) -> Option<i64> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        Some(metadata.ctime().wrapping_mul(1_000_000_000).wrapping_add(metadata.ctime_nsec()))
    }
    #[cfg(not(unix))]
    None
}

impl FileStamps {
    /// The stamps that the files in `dir` have now. Blocks.
    pub fn read(metainfo: &Metainfo, dir: &Path) -> Result<Self, StorageError> {
        Self::read_with(metainfo, dir, Stamp::of)
    }

    /// The same as strict stamps, for files that others may edit. Blocks.
    pub fn read_strict(metainfo: &Metainfo, dir: &Path) -> Result<Self, StorageError> {
        Self::read_with(metainfo, dir, Stamp::strict)
    }

    fn read_with(
        metainfo: &Metainfo,
        dir: &Path,
        stamp: fn(&fs::Metadata) -> Stamp,
    ) -> Result<Self, StorageError> {
        let stamps = metainfo.files().iter().map(|file| {
            let path = dir.join(&file.path);
            fs::metadata(&path).map(|found| stamp(&found)).map_err(failed("inspect", &path))
        });
        stamps.collect::<Result<_, _>>().map(Self)
    }

    /// Whether the file at `path` has the stamp of file number `index`. Blocks.
    pub fn is_unchanged(&self, index: usize, path: &Path) -> bool {
        let stamp = self.0.get(index);
        fs::metadata(path).is_ok_and(|found| stamp.is_some_and(|stamp| stamp.matches(&found)))
    }

    /// Whether all files in `dir` have these stamps. Blocks.
    pub fn are_unchanged(&self, metainfo: &Metainfo, dir: &Path) -> bool {
        let mut files = metainfo.files().iter().enumerate();
        files.all(|(index, file)| self.is_unchanged(index, &dir.join(&file.path)))
    }

    /// Makes the stamps that are not strict match no file, so that a seed hashes what it sends.
    pub fn trust_only_strict(&mut self) {
        self.0.iter_mut().filter(|stamp| stamp.changed.is_none()).for_each(|it| *it = Stamp::NONE);
    }
}

impl Stamp {
    /// Stands for a file that is not there or not selected. No file has it.
    pub const NONE: Self = Self { size: 0, modified: i64::MIN, changed: None };

    pub fn of(metadata: &fs::Metadata) -> Self {
        let modified = FileAttributes::of(metadata).modified;
        Self { size: metadata.len(), modified, changed: None }
    }

    pub fn strict(metadata: &fs::Metadata) -> Self {
        Self { changed: status_change_time(metadata), ..Self::of(metadata) }
    }

    /// The stamp of a file that is not on a disk.
    pub fn remote(size: u64, modified: i64) -> Self {
        Self { size, modified, changed: None }
    }

    /// The same stamp, not strict.
    pub fn lenient(self) -> Self {
        Self { changed: None, ..self }
    }

    pub fn matches(self, metadata: &fs::Metadata) -> bool {
        self == if self.changed.is_some() { Self::strict(metadata) } else { Self::of(metadata) }
    }
}

/// The stamps of files that are being written, as our last write left them, or `None` for a file that
/// anybody else has changed. The caller must hold the file's write lock.
#[derive(Default)]
pub(crate) struct WatchedFiles(Mutex<BTreeMap<usize, Option<Stamp>>>);

impl WatchedFiles {
    pub fn add(&self, index: usize, found: &fs::Metadata) {
        lock(&self.0).insert(index, Some(Stamp::of(found)));
    }

    /// Makes a `write` of our own. A file that is new and empty is watched from then on.
    pub fn write(
        &self,
        index: usize,
        file: &File,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let before = lock(&self.0).insert(index, None);
        let is_unedited = match before {
            None => file.metadata()?.len() == 0,
            Some(Some(stamp)) => stamp.matches(&file.metadata()?),
            Some(None) => false,
        };
        write()?;
        if is_unedited {
            self.add(index, &file.metadata()?);
        }
        Ok(())
    }

    /// Whether a file that now has `stamp` has changed only by our writes since it was added.
    pub fn is_unedited(&self, index: usize, stamp: Stamp) -> bool {
        lock(&self.0).get(&index) == Some(&Some(stamp))
    }
}
