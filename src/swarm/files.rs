//! Files as the system offers them: a bounded cache of open ones, positioned reads and writes,
//! and errors that name the file and the operation.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use hashlink::LruCache;

use super::lock;

/// A quarter of the 256 descriptors that macOS gives a process, leaving the rest to sockets.
const MAX_OPEN_FILES: usize = 64;

/// A torrent's files cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// The system refused.
    #[error("cannot {operation} {}: {cause}", path.display())]
    Io {
        /// What was tried, as a verb.
        operation: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file does not hold what the metainfo says.
    #[error("{} has changed since it was hashed", .0.display())]
    Changed(PathBuf),
    /// A link, or something of the wrong kind, stands where a file or folder belongs.
    #[error("{} is in the way: move or delete it", .0.display())]
    InTheWay(PathBuf),
    /// The torrent has to be complete for this.
    #[error("the transfer is not complete")]
    Incomplete,
    /// The work was cancelled.
    #[error("the transfer was stopped")]
    Stopped,
}

impl StorageError {
    /// Whether the process has run out of descriptors, which says nothing about the data.
    pub(super) fn is_transient(&self) -> bool {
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

/// What a file is opened for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Access {
    /// The file must exist.
    Read,
    /// The file and its folders are created if need be.
    Write,
}

impl Access {
    /// Opens `path`, bypassing the cache.
    pub fn open(self, path: &Path) -> Result<File, StorageError> {
        if self == Self::Read {
            // Opening a named pipe would block for ever.
            if !fs::metadata(path).map_err(failed("open", path))?.is_file() {
                return Err(StorageError::InTheWay(path.to_owned()));
            }
            return File::open(path).map_err(failed("open", path));
        }
        let open = || File::options().write(true).create(true).truncate(false).open(path);
        match (open(), path.parent()) {
            (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(folder).map_err(failed("create", folder))?;
                open()
            }
            (opened, _) => opened,
        }
        .map_err(failed("create", path))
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
    pub access: Access,
}

/// The files that an engine has used last.
pub struct OpenFiles(Mutex<LruCache<FileKey, Arc<File>>>);

impl OpenFiles {
    /// An empty cache.
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_OPEN_FILES)))
    }

    /// The file under `key`, opened at `path` if it is not open.
    pub fn get(&self, key: FileKey, path: &Path) -> Result<Arc<File>, StorageError> {
        if let Some(file) = lock(&self.0).get(&key) {
            return Ok(file.clone());
        }
        let file = Arc::new(key.access.open(path)?);
        lock(&self.0).insert(key, file.clone());
        Ok(file)
    }

    /// Closes the files of one storage, each as soon as nobody is using it.
    pub fn close(&self, storage: u64) {
        lock(&self.0).retain(|key, _| key.storage != storage);
    }
}

/// Makes the entries of a folder durable. Windows has no such call, and journals them itself.
pub fn sync_folder(path: &Path) -> Result<(), StorageError> {
    if cfg!(unix) {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        File::open(path).and_then(|folder| folder.sync_all()).map_err(failed("sync", path))?;
    }
    Ok(())
}

/// Fills `buffer` from `offset` on. Threads may share `file`.
pub fn read_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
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

/// Writes all of `data` from `offset` on. Threads may share `file`.
pub fn write_at(file: &File, mut data: &[u8], mut offset: u64) -> io::Result<()> {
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
        let (dir, cache) = (tempfile::tempdir().unwrap(), OpenFiles::new());
        let open = |file: usize| {
            let key = FileKey { storage: 1, file, access: Access::Write };
            Arc::downgrade(&cache.get(key, &dir.path().join(format!("sub/{file}"))).unwrap())
        };
        let files: Vec<_> = (0..3 * MAX_OPEN_FILES).map(open).collect();
        let still_open = || files.iter().filter(|file| file.strong_count() > 0).count();
        assert_eq!(still_open(), MAX_OPEN_FILES);
        cache.close(1);
        assert_eq!(still_open(), 0);
    }
}
