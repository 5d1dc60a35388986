//! Sizes and modification times: the cheap sign that files are still what was hashed.

use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::files::{StorageError, failed};
use super::metainfo::Metainfo;

/// The size and modification time of each file of a torrent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamps(pub(super) Vec<Stamp>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub size: u64,
    /// Nanoseconds since 1970.
    modified: i64,
}

impl Stamps {
    /// The stamps that the files in `dir` have now. Blocks.
    pub fn read(metainfo: &Metainfo, dir: &Path) -> Result<Self, StorageError> {
        let stamps = metainfo.files().iter().map(|file| {
            let path = dir.join(&file.path);
            fs::metadata(&path).map(|found| Stamp::of(&found)).map_err(failed("inspect", &path))
        });
        stamps.collect::<Result<_, _>>().map(Self)
    }

    /// Whether the file at `path` has the stamp of file number `index`. Blocks.
    pub fn agree(&self, index: usize, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|found| self.0.get(index) == Some(&Stamp::of(&found)))
    }
}

impl Stamp {
    /// Stands for a file that is not there or not chosen. No file has it.
    pub const NONE: Self = Self { size: 0, modified: i64::MIN };

    pub fn of(metadata: &fs::Metadata) -> Self {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        let since = metadata.modified().unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH);
        let modified = since.map_or_else(|before| -nanos(before.duration()), nanos);
        Self { size: metadata.len(), modified }
    }
}
