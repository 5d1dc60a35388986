//! A cheap check for outside changes to an index. It works because a segment's files never change.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::segment::Segment;

/// The size and modification time of each file of some segments.
#[derive(Default)]
pub struct Fingerprint(Vec<(PathBuf, (u64, SystemTime))>);

fn size_and_mtime(path: &Path) -> Option<(u64, SystemTime)> {
    let found = fs::metadata(path).ok()?;
    Some((found.len(), found.modified().ok()?))
}

impl Fingerprint {
    pub fn of(dir: &Path, segments: &[Segment]) -> Self {
        let ids = Vec::from_iter(segments.iter().map(|s| s.reader.segment_id().uuid_string()));
        let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        // This leaves out `ID.N.del`, which a merge may be writing.
        let is_of_one = |path: &PathBuf| ids.iter().any(|id| path.file_stem() == Some(id.as_ref()));
        Self(
            paths
                .filter(is_of_one)
                .filter_map(|path| size_and_mtime(&path).map(|s| (path, s)))
                .collect(),
        )
    }

    /// Whether a file has been modified. A deleted file does not count: it is still mapped, and
    /// merges delete files all the time.
    pub fn has_changed(&self) -> bool {
        self.0.iter().any(|(path, then)| size_and_mtime(path).is_some_and(|now| now != *then))
    }
}
