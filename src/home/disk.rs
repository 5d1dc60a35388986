//! The free space of a disk, and when it counts as full.

use std::io;
use std::path::Path;

use bytesize::ByteSize;

/// With less than this, the database and the indexes can hardly grow.
const RESERVE: u64 = 64 << 20;

/// The reserve of a small disk is this fraction of its size.
const RESERVE_DIVISOR: u64 = 20;

pub const MAKE_ROOM: &str =
    "make room there, or keep less with `storage.quota`, `keep.inbox` and `keep.published`";

/// The bytes of one file system.
pub struct DiskSpace {
    /// What this user can still write.
    pub free: u64,
    pub total: u64,
}

impl DiskSpace {
    /// Measures the file system that holds `path`.
    pub fn at(path: &Path) -> io::Result<Self> {
        let stats = fs4::statvfs(path)?;
        Ok(Self { free: stats.available_space(), total: stats.total_space() })
    }

    fn reserve(&self) -> u64 {
        RESERVE.min(self.total / RESERVE_DIVISOR)
    }

    pub fn is_full(&self) -> bool {
        self.free < self.reserve()
    }

    /// What can be written before it counts as full.
    pub fn usable(&self) -> u64 {
        self.free.saturating_sub(self.reserve())
    }

    pub fn describe(&self, path: &Path) -> String {
        format!("{} are free in {}", ByteSize(self.free), path.display())
    }
}
