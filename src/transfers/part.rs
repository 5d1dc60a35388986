//! What is on disk of a plain file, and which edition that is of. Everything here blocks.
//!
//! No hash vouches for such a file. So a download that goes on asks for the end of what it has once
//! more, and starts anew if that differs: the file has changed unannounced, or a crash has left
//! something else than was written.

use std::fs::{self, File};
use std::io::{self, Read as _, Seek as _, SeekFrom, Write as _};
use std::path::{Path, PathBuf};

use axep_bittorrent::discovery::Edition;
use axep_core::cbor;
use axep_store::{FileError, Folders};

/// Bytes that are asked for again.
const OVERLAP: u64 = 1024;

/// The start of a file.
pub struct Part {
    path: PathBuf,
    file: File,
    edition: Option<Edition>,
    length: u64,
    /// Where the next bytes from the server belong.
    position: u64,
}

impl Part {
    /// What an earlier attempt left in `dir`, if anything.
    pub fn open(dir: &Path) -> Result<Self, FileError> {
        let path = dir.join("data");
        let open = || {
            fs::create_dir_all(dir)?;
            let file =
                File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
            io::Result::Ok((file.metadata()?.len(), file))
        };
        let (length, file) = open().map_err(FileError::on("create", &path))?;
        let noted = fs::read(path.with_file_name("edition")).ok();
        let edition = noted.and_then(|bytes| cbor::decode(&bytes).ok());
        Ok(Self { path, file, edition, length, position: 0 })
    }

    /// What to ask the server for.
    pub fn rest(&self) -> Option<(u64, Edition)> {
        Some((self.length.saturating_sub(OVERLAP), self.edition.clone()?))
    }

    /// How far the server's bytes have come.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Gets ready for the bytes of `edition` from `start` on.
    pub fn go_on(&mut self, start: u64, edition: &Edition) -> Result<(), FileError> {
        if start == 0 {
            // In this order, the note never speaks of another edition's bytes.
            self.clear()?;
            let note = self.path.with_file_name("edition");
            fs::write(&note, cbor::encode(edition)).map_err(FileError::on("write", &note))?;
        }
        self.position = start;
        self.file.seek(SeekFrom::Start(start)).map(drop).map_err(FileError::on("read", &self.path))
    }

    /// Drops all that has come.
    pub fn clear(&mut self) -> Result<(), FileError> {
        if self.length > 0 {
            let cleared = self.file.set_len(0).and_then(|()| self.file.sync_data());
            cleared.map_err(FileError::on("truncate", &self.path))?;
        }
        (self.length, self.position) = (0, 0);
        Ok(())
    }

    /// Adds the next bytes, and says whether they fit. If not, all is dropped.
    pub fn write(&mut self, bytes: &[u8]) -> Result<bool, FileError> {
        let known = (self.length - self.position).min(bytes.len() as u64) as usize;
        let ((again, new), mut ours) = (bytes.split_at(known), vec![0; known]);
        self.file.read_exact(&mut ours).map_err(FileError::on("read", &self.path))?;
        if ours != again {
            return self.clear().map(|()| false);
        }
        self.file.write_all(new).map_err(FileError::on("write", &self.path))?;
        self.position += bytes.len() as u64;
        self.length = self.length.max(self.position);
        Ok(true)
    }

    /// Makes the whole file durable, and moves it to `place`.
    pub fn finish(self, place: &Path) -> Result<(), FileError> {
        let Self { path, file, .. } = self;
        let synced = file.sync_all().map_err(FileError::on("sync", &path));
        drop(file);
        // A system reports lost writes only once, so what is there cannot be gone on from.
        synced.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Folders::settle_file(&path, place)
    }
}
