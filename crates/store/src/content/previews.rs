//! Thumbnails and previews on disk: those of this member's objects, and a cache of other members'.
//!
//! They are in the home wherever the content is, so they show while that storage is away. Everything here
//! blocks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::time::SystemTime;

use axep_core::object::{Axoid, Digest};
use axep_core::tasks::lock;
use hashlink::LinkedHashMap;
use tempfile::{NamedTempFile, TempDir};

use super::{FileError, sync_folder};

/// The folder of a home that has this member's own.
pub const OWN_PREVIEWS: &str = "previews";
const CACHE: &str = "preview-cache";
const SCRATCH: &str = ".scratch";

/// A file takes at least this much of a disk, which also limits their number.
const BLOCK_BYTES: u64 = 4096;

/// The sizes of the cached files, the least recently used first.
#[derive(Default)]
struct Cached {
    sizes: LinkedHashMap<Digest, u64>,
    total: u64,
    is_loaded: bool,
}

/// The thumbnails and previews in a home.
pub struct PreviewFiles {
    own: PathBuf,
    cache: PathBuf,
    limit: u64,
    cached: Mutex<Cached>,
}

/// A file's name in the cache. It depends on the publisher, so that no member gets another's file by
/// naming its digest in a record of its own.
fn cache_name(publisher: &str, digest: &Digest) -> Digest {
    Digest::of(&[&digest.0, publisher.as_bytes()].concat())
}

impl PreviewFiles {
    /// Opens those of `home`, with a cache of up to `limit` bytes, and removes what is unfinished.
    pub fn open(home: &Path, limit: u64) -> Self {
        let own = home.join(OWN_PREVIEWS);
        let _ = fs::remove_dir_all(own.join(SCRATCH));
        Self { own, cache: home.join(CACHE), limit, cached: Mutex::default() }
    }

    /// A new folder whose files [`Self::keep`] can take.
    pub fn scratch(&self) -> Result<TempDir, FileError> {
        let root = self.own.join(SCRATCH);
        fs::create_dir_all(&root)
            .and_then(|()| TempDir::new_in(&root))
            .map_err(FileError::on("create", &root))
    }

    fn folder_of(&self, axoid: Axoid) -> PathBuf {
        let uuid = axoid.uuid().to_string();
        self.own.join(&uuid[..2]).join(uuid)
    }

    /// A file of one of this member's objects, if it is there.
    pub fn own(&self, axoid: Axoid, digest: &Digest) -> Option<PathBuf> {
        Some(self.folder_of(axoid).join(digest.to_string())).filter(|path| path.is_file())
    }

    /// Moves a file from a scratch folder to one of this member's objects.
    pub fn keep(&self, axoid: Axoid, digest: &Digest, file: &Path) -> Result<(), FileError> {
        let folder = self.folder_of(axoid);
        let target = folder.join(digest.to_string());
        let moved = || {
            File::options().write(true).open(file)?.sync_all()?;
            fs::create_dir_all(&folder)?;
            fs::rename(file, &target)
        };
        moved().map_err(FileError::on("write", &target))?;
        folder.ancestors().take(3).try_for_each(sync_folder)
    }

    /// Removes the files of one of this member's objects, except for these. What cannot be removed now
    /// goes with the object's next version.
    pub fn retain(&self, axoid: Axoid, digests: &[Digest]) {
        let folder = self.folder_of(axoid);
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            if !digests.iter().any(|digest| entry.file_name() == *digest.to_string()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        let _ = fs::remove_dir(folder);
    }

    /// The path of a file that has the caller's own notes about the cache, and goes when that does.
    pub fn cache_note(&self) -> PathBuf {
        self.cache.join("state")
    }

    fn cached_files(&self) -> MutexGuard<'_, Cached> {
        let mut cached = lock(&self.cached);
        if !std::mem::replace(&mut cached.is_loaded, true) {
            let describe = |entry: fs::DirEntry| {
                let name: Digest = entry.file_name().to_str()?.parse().ok()?;
                let metadata = entry.metadata().ok()?;
                Some((metadata.modified().ok()?, name, metadata.len().max(BLOCK_BYTES)))
            };
            let entries = fs::read_dir(&self.cache).into_iter().flatten().flatten();
            let mut files = Vec::from_iter(entries.filter_map(describe));
            files.sort_by_key(|(used, ..)| *used);
            cached.total = files.iter().map(|(.., size)| size).sum();
            cached.sizes = files.into_iter().map(|(_, name, size)| (name, size)).collect();
        }
        cached
    }

    /// A cached file of another member, which then counts as just used.
    pub fn cached(&self, publisher: &str, digest: &Digest) -> Option<PathBuf> {
        let name = cache_name(publisher, digest);
        self.cached_files().sizes.to_back(&name)?;
        let path = self.cache.join(name.to_string());
        let _ = File::options().write(true).open(&path).ok()?.set_modified(SystemTime::now());
        Some(path)
    }

    /// Caches a verified file, and evicts the least recently used ones. The newest always stays.
    pub fn add_to_cache(
        &self,
        publisher: &str,
        digest: &Digest,
        bytes: &[u8],
    ) -> Result<PathBuf, FileError> {
        let name = cache_name(publisher, digest);
        let path = self.cache.join(name.to_string());
        let scratch = self.own.join(SCRATCH);
        let written = || -> io::Result<()> {
            [&scratch, &self.cache].into_iter().try_for_each(fs::create_dir_all)?;
            let mut file = NamedTempFile::new_in(&scratch)?;
            file.write_all(bytes)?;
            file.as_file().sync_data()?;
            Ok(file.persist(&path).map(drop)?)
        };
        written().map_err(FileError::on("write", &path))?;
        let size = (bytes.len() as u64).max(BLOCK_BYTES);
        let cached = &mut *self.cached_files();
        cached.total = cached.total + size - cached.sizes.insert(name, size).unwrap_or(0);
        while cached.total > self.limit
            && cached.sizes.len() > 1
            && let Some((oldest, size)) = cached.sizes.pop_front()
        {
            cached.total -= size;
            let _ = fs::remove_file(self.cache.join(oldest.to_string()));
        }
        Ok(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_drops_what_was_used_longest_ago_and_knows_its_files_after_a_restart() {
        let home = TempDir::new().unwrap();
        let digests = [b"a", b"b", b"c", b"d"].map(|bytes| Digest::of(bytes));
        let held = |files: &PreviewFiles| digests.map(|it| files.cached("studio", &it).is_some());
        let files = PreviewFiles::open(home.path(), 2 * BLOCK_BYTES);
        files.add_to_cache("studio", &digests[0], b"a").unwrap();
        files.add_to_cache("studio", &digests[1], b"b").unwrap();
        files.cached("studio", &digests[0]).unwrap();
        files.add_to_cache("studio", &digests[2], b"c").unwrap();
        assert_eq!(held(&files), [true, false, true, false]);
        assert_eq!(files.cached("another", &digests[0]), None);

        let files = PreviewFiles::open(home.path(), 0);
        assert_eq!(held(&files), [true, false, true, false]);
        files.add_to_cache("studio", &digests[3], b"d").unwrap();
        assert_eq!(held(&files), [false, false, false, true]);
        assert_eq!(fs::read_dir(home.path().join(CACHE)).unwrap().count(), 1);
    }
}
