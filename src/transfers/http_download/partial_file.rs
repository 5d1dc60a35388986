//! The part of an HTTP download that is on disk, and the edition of the file that it belongs to.
//! Everything here blocks.
//!
//! Such a file has no hash to verify. A resumed download therefore requests the last bytes that it
//! has once more, and restarts if they differ: either the file has changed on the server without
//! notice, or a crash has corrupted what was written.

use std::fs::{self, File};
use std::io::{self, Read as _, Seek as _, SeekFrom, Write as _};
use std::path::{Path, PathBuf};

use axep_bittorrent::discovery::FileRevision;
use axep_core::cbor;
use axep_store::{FileError, Folders};

/// Bytes that are requested again on resuming.
const OVERLAP: u64 = 1024;

/// The first part of a file.
pub struct PartialFile {
    path: PathBuf,
    file: File,
    edition: Option<FileRevision>,
    length: u64,
    /// Where the next bytes from the server belong.
    position: u64,
}

impl PartialFile {
    /// Opens what an earlier attempt left in `dir`, or creates an empty file.
    pub fn open(dir: &Path) -> Result<Self, FileError> {
        let path = dir.join("data");
        let open = || {
            // The folder above is missing if the storage is away.
            if !dir.is_dir() {
                fs::create_dir(dir)?;
            }
            let file =
                File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
            io::Result::Ok((file.metadata()?.len(), file))
        };
        let (length, file) = open().map_err(FileError::on("create", &path))?;
        let stored = fs::read(path.with_file_name("edition")).ok();
        let edition = stored.and_then(|bytes| cbor::decode(&bytes).ok());
        Ok(Self { path, file, edition, length, position: 0 })
    }

    /// The offset and edition to request from the server, if the download can be resumed.
    pub fn resume_point(&self) -> Option<(u64, FileRevision)> {
        Some((self.length.saturating_sub(OVERLAP), self.edition.clone()?))
    }

    /// The offset of the next byte from the server.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Prepares to receive `edition` from the offset `start`.
    pub fn resume_at(&mut self, start: u64, edition: &FileRevision) -> Result<(), FileError> {
        if start == 0 {
            // The data is cleared first, so the stored edition never describes another one's bytes.
            self.clear()?;
            let path = self.path.with_file_name("edition");
            fs::write(&path, cbor::encode(edition)).map_err(FileError::on("write", &path))?;
        }
        self.position = start;
        self.file.seek(SeekFrom::Start(start)).map(drop).map_err(FileError::on("read", &self.path))
    }

    /// Discards all data.
    pub fn clear(&mut self) -> Result<(), FileError> {
        if self.length > 0 {
            let cleared = self.file.set_len(0).and_then(|()| self.file.sync_data());
            cleared.map_err(FileError::on("truncate", &self.path))?;
        }
        self.length = 0;
        self.position = 0;
        Ok(())
    }

    /// Appends the next bytes. If they overlap the data on disk and differ from it, discards all
    /// data and returns `false`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<bool, FileError> {
        let known = (self.length - self.position).min(bytes.len() as u64) as usize;
        let (overlap, new) = bytes.split_at(known);
        let mut on_disk = vec![0; known];
        self.file.read_exact(&mut on_disk).map_err(FileError::on("read", &self.path))?;
        if on_disk != overlap {
            return self.clear().map(|()| false);
        }
        self.file.write_all(new).map_err(FileError::on("write", &self.path))?;
        self.position += bytes.len() as u64;
        self.length = self.length.max(self.position);
        Ok(true)
    }

    /// Makes the whole file durable, and moves it to `destination`.
    pub fn finish(self, destination: &Path) -> Result<(), FileError> {
        let Self { path, file, .. } = self;
        let synced = file.sync_all().map_err(FileError::on("sync", &path));
        drop(file);
        // The operating system reports lost writes only once, so the data must not be resumed from.
        synced.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Folders::install_file(&path, destination)
    }
}
