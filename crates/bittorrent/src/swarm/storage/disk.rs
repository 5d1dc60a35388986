//! File access: a bounded cache of open files, positioned reads and writes, and errors that name
//! the file and the operation.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
#[cfg(target_os = "linux")]
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axep_core::tasks::lock;
use hashlink::LruCache;

/// A quarter of the 256 descriptors that macOS gives a process, leaving the rest to sockets.
const MAX_OPEN_FILES: usize = 64;

/// A torrent's files cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// A system call failed.
    #[error("cannot {operation} {}: {cause}", path.display())]
    Io {
        /// What was tried, as a verb.
        operation: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A file does not hold what the metainfo says.
    #[error("{} has changed since it was hashed", .0.display())]
    Changed(PathBuf),
    /// A symbolic link or an entry of the wrong type is where a file or folder belongs.
    #[error("{} is in the way: move or delete it", .0.display())]
    InTheWay(PathBuf),
    /// Two of the torrent's paths are one on this file system.
    #[error(
        "{} differs from another path of the torrent only by case or Unicode form, which this file \
         system ignores: download to another, choose one of the two files, or have a node rename them \
         with storage.names",
        .0.display()
    )]
    Alias(PathBuf),
    /// The piece hashes require non-zero bytes where the metainfo declares padding.
    #[error("the torrent has data in its padding files: ask for a valid torrent")]
    Padding,
    /// An earlier sync failed, so what was written before it may be gone.
    #[error("written data was lost because a sync failed: free some disk space")]
    Unsynced,
    /// The torrent has to be complete for this.
    #[error("the transfer is not complete")]
    Incomplete,
    /// The work was cancelled.
    #[error("the transfer was stopped")]
    Stopped,
}

impl StorageError {
    /// Whether the same work may succeed later, when disk space or file descriptors are available
    /// again.
    pub(crate) fn is_retryable(&self) -> bool {
        use ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded) => true,
            _ => matches!(self, Self::Unsynced) || self.is_out_of_descriptors(),
        }
    }

    /// Whether the process has run out of descriptors, which says nothing about the data.
    pub(crate) fn is_out_of_descriptors(&self) -> bool {
        const ENFILE: i32 = 23;
        const EMFILE: i32 = 24;
        cfg!(unix)
            && matches!(self, Self::Io { cause, .. }
                if matches!(cause.raw_os_error(), Some(ENFILE | EMFILE)))
    }
}

/// Adds the operation and the path to a system error.
pub fn failed(operation: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StorageError {
    move |cause| StorageError::Io { operation, path: path.to_owned(), cause }
}

/// The calls whose outcome depends on the kind and state of the disk, so that tests can replace
/// them.
pub trait Disk: Send + Sync {
    /// Fills `buffer` from `offset` on. Threads may share `file`.
    fn read(&self, file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        read_at(file, buffer, offset)
    }

    /// Like [`Self::read`], but only if the data is in the page cache. Returns whether it was.
    fn read_cached(&self, _file: &File, _buffer: &mut [u8], _offset: u64) -> bool {
        false
    }

    /// Asks the system to prefetch a range. Returns whether that is supported.
    fn read_ahead(&self, _file: &File, _offset: u64, _length: usize) -> bool {
        false
    }

    /// Writes all of `data` from `offset` on. Threads may share `file`.
    fn write(&self, file: &File, data: &[u8], offset: u64) -> io::Result<()> {
        write_at(file, data, offset)
    }

    /// Makes the content and length of a file durable.
    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    /// Makes all files durable that share a file system with `file`, and returns whether that is
    /// known to have worked for all that was written since `file` was opened or last given here.
    fn sync_file_system(&self, file: &File) -> bool {
        sync_file_system(file)
    }

    /// Creates an empty file at `dir/path`, where there must be nothing, and its folders.
    fn create_new(&self, dir: &Path, path: &Path) -> io::Result<()> {
        let path = dir.join(path);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        File::create_new(path).map(drop)
    }
}

/// The real file system.
pub struct SystemDisk;

impl Disk for SystemDisk {
    #[cfg(target_os = "linux")]
    fn read_cached(&self, file: &File, buffer: &mut [u8], offset: u64) -> bool {
        use rustix::io::{ReadWriteFlags, preadv2};
        let length = buffer.len();
        let mut buffers = [io::IoSliceMut::new(buffer)];
        preadv2(file, &mut buffers, offset, ReadWriteFlags::NOWAIT) == Ok(length)
    }

    #[cfg(target_os = "linux")]
    fn read_ahead(&self, file: &File, offset: u64, length: usize) -> bool {
        use rustix::fs::{Advice, fadvise};
        fadvise(file, offset, std::num::NonZero::new(length as u64), Advice::WillNeed).is_ok()
    }
}

/// What a file is opened for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum OpenMode {
    /// The file must exist.
    Read,
    /// The file and its folders are created if necessary.
    Write,
}

impl OpenMode {
    /// Opens `path`, bypassing the cache.
    pub fn open(self, path: &Path) -> Result<File, StorageError> {
        if self == Self::Read {
            // Opening a named pipe would block forever.
            if !fs::metadata(path).map_err(failed("open", path))?.is_file() {
                return Err(StorageError::InTheWay(path.to_owned()));
            }
            return File::open(path).map_err(failed("open", path));
        }
        let mut options = File::options();
        options.write(true).create(true).truncate(false);
        #[cfg(target_os = "linux")]
        options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits().cast_signed());
        let open = || {
            if !cfg!(target_os = "linux") && path.is_symlink() {
                Err(ErrorKind::InvalidInput.into())
            } else {
                options.open(path)
            }
        };
        match (open(), path.parent()) {
            (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(folder).map_err(failed("create", folder))?;
                open()
            }
            (opened, _) => opened,
        }
        .map_err(|error| {
            if path.is_symlink() {
                StorageError::InTheWay(path.to_owned())
            } else {
                failed("create", path)(error)
            }
        })
    }
}

/// Names an open file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileKey {
    /// The storage that the file belongs to.
    pub storage: u64,
    /// The file's index in its torrent.
    pub file: usize,
    /// What it is open for.
    pub mode: OpenMode,
}

/// An engine's most recently used files.
pub struct OpenFiles {
    cache: Mutex<LruCache<FileKey, Arc<File>>>,
    pub disk: Arc<dyn Disk>,
}

impl OpenFiles {
    /// An empty cache.
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { cache: Mutex::new(LruCache::new(MAX_OPEN_FILES)), disk }
    }

    /// The file under `key`, if it is open.
    pub fn if_open(&self, key: FileKey) -> Option<Arc<File>> {
        lock(&self.cache).get(&key).cloned()
    }

    /// The file under `key`, opened at `path` if it is not open.
    pub fn get(&self, key: FileKey, path: &Path) -> Result<Arc<File>, StorageError> {
        if let Some(file) = self.if_open(key) {
            return Ok(file);
        }
        let file = Arc::new(key.mode.open(path)?);
        lock(&self.cache).insert(key, file.clone());
        Ok(file)
    }

    /// Closes the files of one storage, each as soon as nobody is using it.
    pub fn close(&self, storage: u64) {
        lock(&self.cache).retain(|key, _| key.storage != storage);
    }
}

/// Makes the entries of a folder durable. Windows has no such call, and journals them itself.
pub fn sync_folder(path: &Path) -> Result<(), StorageError> {
    if cfg!(unix) {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        match File::open(path).and_then(|folder| folder.sync_all()) {
            Err(error) if is_sync_unsupported(&error) => {}
            synced => synced.map_err(failed("sync", path))?,
        }
    }
    Ok(())
}

/// Calls `syncfs`, and returns whether all that was written since `file` was opened is durable.
///
/// Linux reports its failures only from 5.8 on, and only local file systems are
/// sure to honour it.
#[cfg(target_os = "linux")]
pub fn sync_file_system(file: &File) -> bool {
    const EXT4_XFS_BTRFS: [u32; 3] = [0xef53, 0x5846_5342, 0x9123_683e];
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split('.').map(|number| number.parse::<u32>().ok());
    (numbers.next().flatten(), numbers.next().flatten()) >= (Some(5), Some(8))
        && rustix::fs::fstatfs(file)
            .is_ok_and(|kind| EXT4_XFS_BTRFS.contains(&(kind.f_type as u32)))
        && rustix::fs::syncfs(file).is_ok()
}

/// Only Linux can sync a whole file system, so this returns `false`.
#[cfg(not(target_os = "linux"))]
pub fn sync_file_system(_: &File) -> bool {
    false
}

/// Whether a sync failed only because the file system has no such call, as those of discs do not.
pub fn is_sync_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported)
}

fn read_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        #[cfg(unix)]
        let read = std::os::unix::fs::FileExt::read_at(file, buffer, offset);
        #[cfg(windows)]
        let read = std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
        let count = progress(read, ErrorKind::UnexpectedEof)?;
        buffer = &mut buffer[count..];
        offset += count as u64;
    }
    Ok(())
}

fn write_at(file: &File, mut data: &[u8], mut offset: u64) -> io::Result<()> {
    while !data.is_empty() {
        #[cfg(unix)]
        let written = std::os::unix::fs::FileExt::write_at(file, data, offset);
        #[cfg(windows)]
        let written = std::os::windows::fs::FileExt::seek_write(file, data, offset);
        let count = progress(written, ErrorKind::WriteZero)?;
        data = &data[count..];
        offset += count as u64;
    }
    Ok(())
}

fn progress(result: io::Result<usize>, if_none: ErrorKind) -> io::Result<usize> {
    match result {
        Ok(0) => Err(if_none.into()),
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_files_used_last_stay_open() {
        let dir = tempfile::tempdir().unwrap();
        let cache = OpenFiles::new(Arc::new(SystemDisk));
        let open = |file: usize| {
            let key = FileKey { storage: 1, file, mode: OpenMode::Write };
            Arc::downgrade(&cache.get(key, &dir.path().join(format!("sub/{file}"))).unwrap())
        };
        let files: Vec<_> = (0..3 * MAX_OPEN_FILES).map(open).collect();
        let still_open = || files.iter().filter(|file| file.strong_count() > 0).count();
        assert_eq!(still_open(), MAX_OPEN_FILES);
        cache.close(1);
        assert_eq!(still_open(), 0);
    }

    #[cfg(unix)]
    #[test]
    fn nothing_is_written_through_a_link() {
        let dir = tempfile::tempdir().unwrap();
        let link = dir.path().join("link");
        let target = dir.path().join("target");
        std::os::unix::fs::symlink(&target, &link).unwrap();
        assert!(
            matches!(OpenMode::Write.open(&link), Err(StorageError::InTheWay(at)) if at == link)
        );
        assert!(!target.exists());
    }
}
