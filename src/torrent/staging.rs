//! The folder that holds a download until it is complete and moved into place. Everything blocks.
//!
//! The data grows in `OUT/.axep-INFOHASH/data`, so nothing under its real name is ever half written,
//! and the same command finds it again.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{FileEntry, ResumeData};
use axep_core::object::InfoHash;
use axep_store::same_bytes;

use crate::error::Error;

/// One download's hidden folder, locked against a second process.
pub struct Staging {
    out: PathBuf,
    folder: PathBuf,
    _lock: File,
}

/// What exists at the path of one of the torrent's files.
enum ExistingFile {
    Nothing,
    /// A regular file of the right size.
    SameSize,
    /// Another file or a symbolic link, at the path itself or in place of a parent folder.
    Other(PathBuf),
}

impl Staging {
    /// Creates the folder, or takes over the one that an earlier attempt left.
    pub fn open(out: &Path, info_hash: InfoHash) -> Result<Self, Error> {
        let folder = out.join(format!(".axep-{info_hash}"));
        fs::create_dir_all(folder.join("data")).map_err(cannot("write to", out))?;
        let path = folder.join("lock");
        let lock = File::options().create(true).append(true).open(&path);
        let lock = lock.map_err(cannot("create", &path))?;
        // A file system without locks is no reason to refuse.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::conflict(format!(
                "this torrent is already being downloaded to {}: wait for that download, or stop it",
                out.display()
            )));
        }
        Ok(Self { out: out.to_owned(), folder, _lock: lock })
    }

    /// The folder in which the content is to end up.
    pub fn out(&self) -> &Path {
        &self.out
    }

    /// The folder for the engine.
    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// The resume data from the last clean stop. Without it, the data is hashed again.
    pub fn resume(&self) -> Option<ResumeData> {
        serde_json::from_slice(&fs::read(self.folder.join("resume.json")).ok()?).ok()
    }

    /// Saves the resume data.
    pub fn save(&self, resume: &ResumeData) -> io::Result<()> {
        let bytes = serde_json::to_vec(resume)?;
        axep_certs::write_atomically(&self.folder.join("resume.json"), &bytes, false)
    }

    /// Whether no data has arrived.
    pub fn is_unused(&self) -> bool {
        fs::read_dir(self.data()).is_ok_and(|mut entries| entries.next().is_none())
    }

    /// Deletes the folder with all that is left in it.
    pub fn remove(&self) {
        if let Err(error) = fs::remove_dir_all(&self.folder)
            && error.kind() != ErrorKind::NotFound
        {
            tracing::warn!("cannot remove {}: {error}", self.folder.display());
        }
    }

    /// Rejects existing files that obviously differ, before anything is downloaded. Returns whether
    /// all files exist with the right size.
    pub fn check_targets(&self, files: &[FileEntry], force: bool) -> Result<bool, Error> {
        let top = files.first().and_then(|file| file.path.iter().next());
        let found = top.map(|name| fs::symlink_metadata(self.out.join(name)));
        if matches!(found, Some(Err(error)) if error.kind() == ErrorKind::NotFound) {
            return Ok(false);
        }
        files.iter().try_fold(true, |all, file| match self.existing_file(file)? {
            ExistingFile::Other(path) if !force => Err(target_differs(&path)),
            found => Ok(all && matches!(found, ExistingFile::SameSize)),
        })
    }

    /// Moves finished files to their targets. Other files in the same folders are left alone, and
    /// without `force` nothing moves unless all can.
    pub fn move_into_place(&self, files: &[FileEntry], force: bool) -> Result<(), Error> {
        let data = self.data();
        let paths = |file: &FileEntry| (data.join(&file.path), self.out.join(&file.path));
        let must_match = if force { &[] } else { files };
        for file in must_match {
            let (new, target) = paths(file);
            match self.existing_file(file)? {
                ExistingFile::Nothing => {}
                ExistingFile::SameSize if same_bytes(&new, &target)? => {}
                ExistingFile::SameSize => return Err(target_differs(&target)),
                ExistingFile::Other(path) => return Err(target_differs(&path)),
            }
        }
        files.iter().try_for_each(|file| {
            let (new, target) = paths(file);
            match self.existing_file(file)? {
                ExistingFile::SameSize if !force => return Ok(()),
                ExistingFile::Other(path) if !force => return Err(target_differs(&path)),
                ExistingFile::Other(path) if path != target => {
                    fs::remove_file(&path).map_err(cannot("replace", &path))?;
                }
                _ => {}
            }
            let folder = target.parent().unwrap_or(&self.out);
            fs::create_dir_all(folder).map_err(cannot("create", folder))?;
            fs::rename(&new, &target).map_err(cannot("write", &target))
        })
    }

    /// Does not follow symbolic links, which could lead out of the output folder.
    fn existing_file(&self, file: &FileEntry) -> Result<ExistingFile, Error> {
        let mut path = self.out.clone();
        let mut parts = file.path.iter().peekable();
        while let Some(part) = parts.next() {
            path.push(part);
            let found = match fs::symlink_metadata(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => break,
                found => found.map_err(cannot("inspect", &path))?,
            };
            match (found.is_dir(), parts.peek().is_none()) {
                (true, false) => {}
                (true, true) => {
                    return Err(Error::conflict(format!(
                        "{} is a folder where the torrent has a file: move it, or download elsewhere",
                        path.display()
                    )));
                }
                (false, true) if found.is_file() && found.len() == file.size => {
                    return Ok(ExistingFile::SameSize);
                }
                (false, _) => return Ok(ExistingFile::Other(path)),
            }
        }
        Ok(ExistingFile::Nothing)
    }
}

/// The error for an existing file that would be overwritten.
pub fn target_differs(path: &Path) -> Error {
    Error::conflict(format!(
        "{} exists and differs from the torrent: move it, or replace it with --force",
        path.display()
    ))
}

fn cannot(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::failed(format!("cannot {verb} {}: {cause}", path.display()))
}
