//! File stamps: a size and a modification time, which show cheaply that a file is unchanged since
//! it was hashed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use axep_core::tasks::lock;
use serde::{Deserialize, Serialize};

use crate::swarm::metainfo::Metainfo;
use crate::swarm::storage::disk::{StorageError, failed};

/// The size and modification time of each file of a torrent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileStamps(pub(crate) Vec<Stamp>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub size: u64,
    /// Nanoseconds since 1970.
    modified: i64,
}

impl FileStamps {
    /// The stamps that the files in `dir` have now. Blocks.
    pub fn read(metainfo: &Metainfo, dir: &Path) -> Result<Self, StorageError> {
        let stamps = metainfo.files().iter().map(|file| {
            let path = dir.join(&file.path);
            fs::metadata(&path).map(|found| Stamp::of(&found)).map_err(failed("inspect", &path))
        });
        stamps.collect::<Result<_, _>>().map(Self)
    }

    /// Whether the file at `path` has the stamp of file number `index`. Blocks.
    pub fn is_unchanged(&self, index: usize, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|found| self.0.get(index) == Some(&Stamp::of(&found)))
    }
}

impl Stamp {
    /// Stands for a file that is not there or not selected. No file has it.
    pub const NONE: Self = Self { size: 0, modified: i64::MIN };

    pub fn of(metadata: &fs::Metadata) -> Self {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        let since = metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH);
        let modified = since.map_or_else(|before| -nanos(before.duration()), nanos);
        Self { size: metadata.len(), modified }
    }
}

/// The stamps of files that are being written, as our last write left them. A file that anybody
/// else changes is dropped from the set. The caller must hold the file's write lock.
#[derive(Default)]
pub(crate) struct WatchedFiles(Mutex<BTreeMap<usize, Stamp>>);

impl WatchedFiles {
    pub fn add(&self, index: usize, file: &File) {
        if let Ok(found) = file.metadata() {
            lock(&self.0).insert(index, Stamp::of(&found));
        }
    }

    /// Makes a `write` of our own to a file, watched or not.
    pub fn write(
        &self,
        index: usize,
        file: &File,
        write: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let before = lock(&self.0).remove(&index);
        let agrees = |stamp| file.metadata().is_ok_and(|found| Stamp::of(&found) == stamp);
        let is_unedited = before.is_some_and(agrees);
        write()?;
        if is_unedited {
            self.add(index, file);
        }
        Ok(())
    }

    /// Whether a file that now has `stamp` has changed only by our writes since it was added.
    pub fn is_unedited(&self, index: usize, stamp: Stamp) -> bool {
        lock(&self.0).get(&index) == Some(&stamp)
    }
}
