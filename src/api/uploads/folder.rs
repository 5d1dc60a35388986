//! The folder of one upload, and the files of which only the first parts have arrived.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::path::Path;
use std::sync::Mutex;

use axep_core::tasks::lock;
use axep_store::FileError;
use tempfile::{NamedTempFile, TempDir, TempPath};

use super::FilePart;
use crate::error::Error;

/// The limit on the unfinished files of one upload.
const MAX_UNFINISHED: usize = 1000;

/// The start of a file. It lies outside the upload's folder, so that it cannot be published.
struct Unfinished {
    file: TempPath,
    received: u64,
    total: u64,
}

/// Its methods block.
pub struct UploadFolder {
    dir: TempDir,
    /// By the name that each will have. The lock is held while a part is appended.
    unfinished: Mutex<BTreeMap<String, Unfinished>>,
}

impl UploadFolder {
    pub fn create(staging: &Path) -> Result<Self, FileError> {
        let dir = TempDir::with_prefix_in("upload-", staging);
        let dir = dir.map_err(FileError::on("create a folder in", staging))?;
        Ok(Self { dir, unfinished: Mutex::default() })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Creates a file for a body that is arriving.
    pub fn temporary_file(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::with_prefix_in("part-", self.path().parent().unwrap_or(self.path()))
    }

    /// Fails if a file at or below `path` is unfinished.
    pub fn check_finished(&self, path: &Path) -> Result<(), Error> {
        let unfinished = lock(&self.unfinished);
        match unfinished.iter().find(|(name, _)| self.path().join(name).starts_with(path)) {
            Some((name, Unfinished { received, total, .. })) => Err(Error::conflict(format!(
                "only {received} of the {total} bytes of {name:?} have arrived: send the rest"
            ))),
            None => Ok(()),
        }
    }

    /// Fails unless `part` starts the file `name`, or continues it.
    pub fn check_part(&self, name: &str, part: FilePart) -> Result<(), Error> {
        self.check_part_in(&lock(&self.unfinished), name, part)
    }

    fn check_part_in(
        &self,
        unfinished: &BTreeMap<String, Unfinished>,
        name: &str,
        part: FilePart,
    ) -> Result<(), Error> {
        let held = unfinished.get(name);
        if held.is_none() && part.end < part.total && unfinished.len() >= MAX_UNFINISHED {
            let why =
                format!("{MAX_UNFINISHED} files of this upload are unfinished: finish one first");
            return Err(Error::conflict(why));
        }
        let received = held.map(|held| held.received).unwrap_or_else(|| {
            let whole = self.path().join(name).metadata().ok().filter(fs::Metadata::is_file);
            whole.map_or(0, |about| about.len())
        });
        match held {
            _ if part.start == 0 => Ok(()),
            Some(Unfinished { total, .. }) if *total != part.total => {
                Err(Error::conflict(format!(
                    "{name:?} was begun with a size of {total} bytes: keep that, or start at byte 0"
                )))
            }
            _ if part.start == received => Ok(()),
            _ => Err(Error::conflict(format!(
                "{received} bytes of {name:?} have arrived: continue at byte {received}"
            ))),
        }
    }

    /// Stores a body as the file `name`, or as a part of it. Returns whether the file is complete.
    pub fn store(&self, name: &str, body: TempPath, part: Option<FilePart>) -> Result<bool, Error> {
        let mut unfinished = lock(&self.unfinished);
        let destination = self.path().join(name);
        let failed = || FileError::on("write", Path::new(name));
        let mut file = body;
        if let Some(part) = part {
            self.check_part_in(&unfinished, name, part)?;
            if part.start > 0 {
                let start = unfinished.get(name).map_or(&*destination, |held| &*held.file);
                append(&file, start, part.start).map_err(failed())?;
                match unfinished.remove(name) {
                    Some(held) => file = held.file,
                    // What was taken for a whole file turns out to be its start.
                    None => fs::rename(&destination, &file).map_err(failed())?,
                }
            }
            if part.end < part.total {
                if destination.is_file() {
                    fs::remove_file(&destination).map_err(failed())?;
                }
                let held = Unfinished { file, received: part.end, total: part.total };
                unfinished.insert(name.to_owned(), held);
                return Ok(false);
            }
        }
        unfinished.remove(name);
        let parents = destination.parent().map_or(Ok(()), fs::create_dir_all);
        let moved = parents.and_then(|()| Ok(file.persist(&destination)?));
        // The move fails if the name is too long, is that of a folder, or has a file as a parent.
        moved.map(|()| true).map_err(|error| Error::usage(failed()(error)))
    }
}

/// Appends `part` to a file of `length` bytes. If that fails, the file keeps its length.
fn append(part: &Path, to: &Path, length: u64) -> io::Result<()> {
    let mut file = File::options().write(true).open(to)?;
    file.seek(SeekFrom::Start(length))?;
    match io::copy(&mut File::open(part)?, &mut file) {
        Ok(_) => Ok(()),
        Err(error) => file.set_len(length).and(Err(error)),
    }
}
