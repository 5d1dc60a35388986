//! A file that a command writes.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use axep_store::{FileError, sync_folder};
use tempfile::TempPath;

use super::input::absolute;
use crate::error::Error;

/// A file that is written under a temporary name, and renamed once it is complete.
pub struct OutputFile {
    path: PathBuf,
    file: File,
    /// `None` for a pipe or a device, which is written directly.
    temporary: Option<TempPath>,
}

impl OutputFile {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let existing = path.metadata().ok();
        let is_special = existing.as_ref().is_some_and(|metadata| !metadata.is_file());
        let path = match path.canonicalize() {
            Ok(real) if !is_special => real,
            _ => absolute(path)?,
        };
        let open = || -> io::Result<_> {
            if is_special {
                return Ok((File::options().write(true).open(&path)?, None));
            }
            // Like `File::create`, this leaves the permissions of a new file to the user's umask.
            let create = |at: &Path| File::create_new(at);
            let folder = path.parent().unwrap_or(&path);
            let made = tempfile::Builder::new().prefix(".axep-").make_in(folder, create)?;
            if let Some(metadata) = &existing {
                made.as_file().set_permissions(metadata.permissions())?;
            }
            let (file, temporary) = made.into_parts();
            Ok((file, Some(temporary)))
        };
        let (file, temporary) = open().map_err(FileError::on("write", &path))?;
        Ok(Self { path, file, temporary })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), FileError> {
        self.file.write_all(bytes).map_err(FileError::on("write", &self.path))
    }

    /// Writes a whole file.
    pub fn save(path: &Path, text: &str) -> Result<PathBuf, Error> {
        let mut file = Self::open(path)?;
        file.write(text.as_bytes())?;
        Ok(file.finish()?)
    }

    pub fn finish(self) -> Result<PathBuf, FileError> {
        let Self { path, file, temporary } = self;
        if let Some(temporary) = temporary {
            let persisted = file.sync_all().and_then(|()| Ok(temporary.persist(&path)?));
            persisted.map_err(FileError::on("write", &path))?;
            path.parent().map_or(Ok(()), sync_folder)?;
        }
        Ok(path)
    }
}
