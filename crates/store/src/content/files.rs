//! File operations whose errors name the file, and whose results survive a crash.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

/// A file operation that failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    /// Returns a function for `map_err` that adds the action and the path to an I/O error.
    pub fn on(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }

    /// Whether the path does not exist.
    pub fn is_missing(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }

    /// Whether the disk is full or a quota is used up.
    pub fn is_full(&self) -> bool {
        matches!(self.cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
    }
}

/// Creates a file that must not exist yet. On Unix it has mode 0600 from the start.
pub fn create_private(path: &Path) -> Result<File, FileError> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path).map_err(FileError::on("create", path))
}

/// Makes the entries of a folder durable. Only Unix needs or allows that.
pub fn sync_folder(folder: &Path) -> Result<(), FileError> {
    if cfg!(unix) {
        File::open(folder).and_then(|f| f.sync_all()).map_err(FileError::on("sync", folder))?;
    }
    Ok(())
}

/// Whether two files hold the same bytes.
pub fn same_bytes(ours: &Path, theirs: &Path) -> Result<bool, FileError> {
    let compare = || {
        let files = [File::open(ours)?, File::open(theirs)?];
        if files[0].metadata()?.len() != files[1].metadata()?.len() {
            return Ok(false);
        }
        let mut chunks = [Vec::new(), Vec::new()];
        loop {
            for (file, chunk) in files.iter().zip(&mut chunks) {
                chunk.clear();
                file.take(1 << 20).read_to_end(chunk)?;
            }
            if chunks[0].is_empty() || chunks[0] != chunks[1] {
                return Ok(chunks[0] == chunks[1]);
            }
        }
    };
    compare().map_err(FileError::on("compare", theirs))
}
