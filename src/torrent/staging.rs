//! Where a download lives until it is complete, and how it then takes its place. All of it blocks.
//!
//! The data grows in `OUT/.axep-INFOHASH/data`, so nothing under its real name is ever half written,
//! and the same command finds it again.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{FileEntry, Resume};
use axep_core::object::InfoHash;
use axep_store::same_bytes;

use crate::node::Error;

/// One download's hidden folder, locked against a second process.
pub struct Staging {
    out: PathBuf,
    folder: PathBuf,
    _lock: File,
}

/// What stands where a file of the torrent belongs.
enum Occupant {
    Nothing,
    /// A regular file of the right size.
    Lookalike,
    /// This file or link, at the path or where one of its folders belongs.
    Other(PathBuf),
}

impl Staging {
    /// Makes the folder, or takes over the one that an earlier attempt left.
    pub fn open(out: &Path, info_hash: InfoHash) -> Result<Self, Error> {
        let folder = out.join(format!(".axep-{info_hash}"));
        fs::create_dir_all(folder.join("data")).map_err(cannot("write to", out))?;
        let path = folder.join("lock");
        let lock = File::options().create(true).append(true).open(&path);
        let lock = lock.map_err(cannot("create", &path))?;
        // A file system without locks is no reason to refuse.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::conflict(format!(
                "this torrent is being downloaded to {} already: wait for that, or stop it",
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

    /// What the last clean stop noted. Without it, the data is hashed again.
    pub fn resume(&self) -> Option<Resume> {
        serde_json::from_slice(&fs::read(self.folder.join("resume.json")).ok()?).ok()
    }

    /// Notes how far the download has come.
    pub fn save(&self, resume: &Resume) -> io::Result<()> {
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

    /// Refuses what can be told to differ before downloading, and says whether all the files seem
    /// to be there already.
    pub fn survey(&self, files: &[FileEntry], force: bool) -> Result<bool, Error> {
        let top = files.first().and_then(|file| file.path.iter().next());
        let found = top.map(|name| fs::symlink_metadata(self.out.join(name)));
        if matches!(found, Some(Err(error)) if error.kind() == ErrorKind::NotFound) {
            return Ok(false);
        }
        files.iter().try_fold(true, |all, file| match self.occupant(file)? {
            Occupant::Other(path) if !force => Err(occupied(&path)),
            found => Ok(all && matches!(found, Occupant::Lookalike)),
        })
    }

    /// Moves finished files to their places. Other files in the same folders are left alone, and
    /// without `force` nothing moves unless all can.
    pub fn place(&self, files: &[FileEntry], force: bool) -> Result<(), Error> {
        let data = self.data();
        let paths = |file: &FileEntry| (data.join(&file.path), self.out.join(&file.path));
        for file in files.iter().filter(|_| !force) {
            let (new, place) = paths(file);
            match self.occupant(file)? {
                Occupant::Nothing => {}
                Occupant::Lookalike if same_bytes(&new, &place)? => {}
                Occupant::Lookalike => return Err(occupied(&place)),
                Occupant::Other(path) => return Err(occupied(&path)),
            }
        }
        files.iter().try_for_each(|file| {
            let (new, place) = paths(file);
            match self.occupant(file)? {
                Occupant::Lookalike if !force => return Ok(()),
                Occupant::Other(path) if !force => return Err(occupied(&path)),
                Occupant::Other(path) if path != place => {
                    fs::remove_file(&path).map_err(cannot("replace", &path))?;
                }
                _ => {}
            }
            let folder = place.parent().unwrap_or(&self.out);
            fs::create_dir_all(folder).map_err(cannot("create", folder))?;
            fs::rename(&new, &place).map_err(cannot("write", &place))
        })
    }

    /// Follows no link, so that none can lead a file out of the folder.
    fn occupant(&self, file: &FileEntry) -> Result<Occupant, Error> {
        let (mut path, mut parts) = (self.out.clone(), file.path.iter().peekable());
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
                    return Ok(Occupant::Lookalike);
                }
                (false, _) => return Ok(Occupant::Other(path)),
            }
        }
        Ok(Occupant::Nothing)
    }
}

/// The refusal to overwrite `path`.
pub fn occupied(path: &Path) -> Error {
    Error::conflict(format!(
        "{} exists and differs from the torrent: move it, or replace it with --force",
        path.display()
    ))
}

fn cannot(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::failed(format!("cannot {verb} {}: {cause}", path.display()))
}
