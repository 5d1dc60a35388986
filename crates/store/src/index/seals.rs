//! The cheap sign that something else has written to an index. A segment's files never change.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::segment::Segment;

/// The size and time of each file of some segments.
#[derive(Default)]
pub struct Seals(Vec<(PathBuf, (u64, SystemTime))>);

fn seal(path: &Path) -> Option<(u64, SystemTime)> {
    let found = fs::metadata(path).ok()?;
    Some((found.len(), found.modified().ok()?))
}

impl Seals {
    pub fn of(dir: &Path, segments: &[Segment]) -> Self {
        let ids = Vec::from_iter(segments.iter().map(|s| s.reader.segment_id().uuid_string()));
        let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        // This leaves out `ID.N.del`, which a merge may be writing.
        let is_of_one = |path: &PathBuf| ids.iter().any(|id| path.file_stem() == Some(id.as_ref()));
        Self(paths.filter(is_of_one).filter_map(|path| seal(&path).map(|s| (path, s))).collect())
    }

    /// A file that has gone breaks none: it is still mapped, and merges remove files all the time.
    pub fn are_broken(&self) -> bool {
        self.0.iter().any(|(path, then)| seal(path).is_some_and(|now| now != *then))
    }
}
