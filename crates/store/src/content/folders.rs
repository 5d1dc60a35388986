//! The folders of a home that hold content.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use axep_core::object::InfoHash;
use tempfile::TempDir;

use super::{FileError, sync_folder};

const STAGING: &str = "staging";

/// The folder with an empty marker file for each content folder that is [in
/// doubt](Folders::mark_in_doubt).
const DOUBTS: &str = "doubts";

const PARCELS: &str = "parcels";

/// The content folders of a home. Each swarm's files are in a folder named after its info-hash.
#[derive(Clone, Debug)]
pub struct Folders {
    home: PathBuf,
}

impl Folders {
    /// Creates the folders, and removes the unfinished snapshots that a crash has left.
    pub fn open(home: &Path) -> Result<Self, FileError> {
        let folders = Self { home: home.to_owned() };
        Self::remove(&folders.staging_root())?;
        for name in [STAGING, "published", "partial", "inbox", PARCELS, DOUBTS] {
            let path = home.join(name);
            fs::create_dir_all(&path).map_err(FileError::on("create", &path))?;
        }
        Ok(folders)
    }

    /// Whether a canonical path is or contains one of the node's own files, such as its key.
    pub fn exposes_home(&self, path: &Path) -> bool {
        let at_top = path.parent() == Some(&self.home) && !path.is_dir();
        self.home.starts_with(path) || at_top || path.starts_with(self.home.join("index"))
    }

    /// The folder for temporary files. It is emptied at each start.
    pub fn staging_root(&self) -> PathBuf {
        self.home.join(STAGING)
    }

    /// Creates a temporary folder. It is removed when it is dropped, or else at the next start.
    pub fn new_staging_dir(&self) -> Result<TempDir, FileError> {
        let parent = self.staging_root();
        TempDir::new_in(&parent).map_err(FileError::on("create a folder in", &parent))
    }

    /// The folder of a published snapshot.
    pub fn published(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("published").join(hash.to_string())
    }

    /// The folder of an unfinished download.
    pub fn partial(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("partial").join(hash.to_string())
    }

    /// The folder of a verified download.
    pub fn inbox(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("inbox").join(hash.to_string())
    }

    /// The folder of an encrypted delivery.
    pub fn parcel(&self, hash: &InfoHash) -> PathBuf {
        self.home.join(PARCELS).join(hash.to_string())
    }

    /// The encrypted deliveries that have a folder.
    pub fn parcels(&self) -> Vec<InfoHash> {
        let entries = fs::read_dir(self.home.join(PARCELS)).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    /// Converts `dir` to the form that the database stores. A folder inside the home is stored
    /// relative to it, so that the home can be moved.
    pub fn to_stored_path(&self, dir: &Path) -> Result<String, FileError> {
        let text = dir.strip_prefix(&self.home).unwrap_or(dir).to_str();
        let not_text = || FileError::on("use", dir)(io::Error::other("its name is not UTF-8"));
        text.map(str::to_owned).ok_or_else(not_text)
    }

    /// The inverse of [`Folders::to_stored_path`].
    pub fn resolve(&self, stored: &str) -> PathBuf {
        self.home.join(stored)
    }

    /// Marks a folder that is about to gain or lose its row in the database.
    ///
    /// If the node crashes halfway, its next start removes the folder unless it has a row. An
    /// unmarked folder is never removed for lack of a row, because the database may be older than
    /// the folders.
    pub fn mark_in_doubt(&self, dir: &Path) {
        // A full disk must not keep content from being removed.
        if let Some(Err(error)) = self.marker_of(dir).map(File::create) {
            tracing::debug!(dir = %dir.display(), %error, "cannot mark a folder as in doubt");
        }
    }

    /// Removes the mark, once the folder and the database agree again.
    pub fn clear_doubt(&self, dir: &Path) {
        let _ = self.marker_of(dir).map(fs::remove_file);
    }

    /// The marker file `doubts/HASH.AREA` for the folder `AREA/HASH` of this home.
    fn marker_of(&self, dir: &Path) -> Option<PathBuf> {
        let area = dir.parent().filter(|area| area.parent() == Some(&self.home))?;
        Some(self.home.join(DOUBTS).join(dir.file_name()?).with_extension(area.file_name()?))
    }

    /// Lists the folders that are in doubt, each with its info-hash.
    pub fn in_doubt(&self) -> Vec<(InfoHash, PathBuf)> {
        let read = |marker: fs::DirEntry| {
            let name = marker.file_name();
            let (hash, area) = name.to_str()?.split_once('.')?;
            let hash = hash.parse().ok()?;
            Some((hash, if area == "inbox" { self.inbox(&hash) } else { self.published(&hash) }))
        };
        fs::read_dir(self.home.join(DOUBTS))
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(read)
            .collect()
    }

    /// Moves a finished snapshot to `target`, replacing whatever was there.
    pub fn install_snapshot(staged: TempDir, target: &Path) -> Result<(), FileError> {
        // The old folder is moved away in one step, so that a crash cannot leave a part of it.
        let displaced = staged.path().with_extension("old");
        if target.exists() {
            fs::rename(target, &displaced).map_err(FileError::on("replace", target))?;
        }
        fs::rename(staged.path(), target).map_err(FileError::on("move a snapshot to", target))?;
        drop(staged.keep());
        target.parent().map_or(Ok(()), sync_folder)?;
        Self::remove(&displaced)
    }

    /// Moves a finished file to `target`, creating its folder and replacing any file of that name.
    pub fn install_file(file: &Path, target: &Path) -> Result<(), FileError> {
        let moved = target.parent().map_or(Ok(()), fs::create_dir_all);
        moved.and_then(|()| fs::rename(file, target)).map_err(FileError::on("write", target))?;
        target.ancestors().skip(1).take(2).try_for_each(sync_folder)
    }

    /// Removes a folder with all its contents, if it exists.
    pub fn remove(dir: &Path) -> Result<(), FileError> {
        match fs::remove_dir_all(dir) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(FileError::on("remove", dir)(error))
            }
            _ => Ok(()),
        }
    }
}
