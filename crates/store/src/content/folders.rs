//! The folders that hold content, in the home or on other storage.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use tempfile::TempDir;

use super::{FileError, sync_folder};
use crate::bucket::is_bucket_url;

const STAGING: &str = "staging";
const PUBLISHED: &str = "published";
const PARTIAL: &str = "partial";
const INBOX: &str = "inbox";
const DELIVERIES: &str = "deliveries";

/// The folder with an empty marker file for each content folder that is [in
/// doubt](Folders::mark_in_doubt).
const DOUBTS: &str = "doubts";

/// Inside `published` or `inbox`, if that is on a file system of its own: what is not finished.
const UNFINISHED: &str = ".unfinished";

/// The disk or the share that holds the content is not mounted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the storage is away ({} is missing): mount it, and work continues", .0.display())]
pub struct StorageAway(PathBuf);

/// Which folders are mounts or links that a rename from their siblings cannot reach.
#[derive(Clone, Copy, Debug, Default)]
struct Layout {
    is_published_apart: bool,
    is_inbox_apart: bool,
}

/// The content folders of a node. Each swarm's files are in a folder named after its info-hash.
#[derive(Clone, Debug)]
pub struct Folders {
    home: PathBuf,
    /// The folder that holds the others: the home, or `storage.path`.
    root: PathBuf,
    /// It is known once the folders have been prepared, which needs the storage to be there.
    layout: Arc<Mutex<Option<Layout>>>,
}

impl Folders {
    /// The file that tells storage outside the home from a bare mount point.
    pub const MARKER: &str = ".axep-storage";

    /// The names of the folders whose contents outlast a restart.
    pub const KEPT: [&str; 5] = [PUBLISHED, INBOX, PARTIAL, DELIVERIES, DOUBTS];

    /// The name of the folder for snapshots.
    pub const PUBLISHED: &str = PUBLISHED;

    /// The name of the folder for verified downloads.
    pub const INBOX: &str = INBOX;

    /// The name of the folder for unfinished downloads.
    pub const PARTIAL: &str = PARTIAL;

    /// The name of the folder for encrypted deliveries.
    pub const DELIVERIES: &str = DELIVERIES;

    /// The name of the folder for temporary files.
    pub const STAGING: &str = STAGING;

    /// The folders in `root`, of the node in `home`. It does not touch the disk.
    pub fn new(home: &Path, root: &Path) -> Self {
        Self { home: home.to_owned(), root: root.to_owned(), layout: Arc::default() }
    }

    /// The folder that holds the others.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Whether the storage can go away while the home stays. Blocks.
    pub fn is_detachable(&self) -> bool {
        self.root != self.home || self.linked_areas().next().is_some()
    }

    fn linked_areas(&self) -> impl Iterator<Item = PathBuf> {
        [PUBLISHED, INBOX].into_iter().map(|name| self.root.join(name)).filter(|it| it.is_symlink())
    }

    /// Fails if the storage is away. Blocks.
    pub fn check_present(&self) -> Result<(), StorageAway> {
        let marker = (self.root != self.home).then(|| self.root.join(Self::MARKER));
        let missing = marker.into_iter().chain(self.linked_areas()).find(|path| !path.exists());
        missing.map_or(Ok(()), |path| Err(StorageAway(fs::read_link(&path).unwrap_or(path))))
    }

    /// Creates the folders, and removes the unfinished snapshots that a crash has left. Only the
    /// first call that succeeds does anything. The storage must be present. Blocks.
    pub fn prepare(&self) -> Result<(), FileError> {
        let mut layout = lock(&self.layout);
        if layout.is_some() {
            return Ok(());
        }
        let create =
            |path: PathBuf| fs::create_dir_all(&path).map_err(FileError::on("create", &path));
        Self::remove(&self.staging_root())?;
        for name in Self::KEPT.into_iter().chain([STAGING]) {
            create(self.root.join(name))?;
        }
        let found = Layout {
            is_published_apart: self.is_apart(PUBLISHED),
            is_inbox_apart: self.is_apart(INBOX),
        };
        if found.is_published_apart {
            let staging = self.unfinished(PUBLISHED).join(STAGING);
            Self::remove(&staging)?;
            create(staging)?;
        }
        if found.is_inbox_apart {
            create(self.unfinished(INBOX))?;
        }
        *layout = Some(found);
        Ok(())
    }

    /// Two mounts of one disk look alike, so this tries a rename.
    fn is_apart(&self, area: &str) -> bool {
        let Ok(probe) = tempfile::NamedTempFile::new_in(self.staging_root()) else {
            return self.unfinished(area).exists();
        };
        let target = self.root.join(area).join(".probe");
        let renamed = fs::rename(probe.path(), &target);
        let _ = fs::remove_file(target);
        renamed.is_err_and(|error| error.kind() == io::ErrorKind::CrossesDevices)
    }

    fn layout(&self) -> Layout {
        lock(&self.layout).unwrap_or_default()
    }

    fn unfinished(&self, area: &str) -> PathBuf {
        self.root.join(area).join(UNFINISHED)
    }

    /// Whether a canonical path is or contains one of the node's own files, such as its key, or a whole
    /// folder of storage that the user shares with it.
    pub fn exposes_home(&self, path: &Path) -> bool {
        let at_top = path.parent() == Some(&self.home) && !path.is_dir();
        self.home.starts_with(path)
            || self.root.starts_with(path)
            || self.root != self.home && Self::KEPT.iter().any(|area| self.root.join(area) == path)
            || at_top
            || path.starts_with(self.home.join("index"))
    }

    /// The folder for temporary files. It is emptied at each start.
    pub fn staging_root(&self) -> PathBuf {
        self.root.join(STAGING)
    }

    /// Creates a temporary folder. It is removed when it is dropped, or else at the next start.
    pub fn new_staging_dir(&self) -> Result<TempDir, FileError> {
        temporary_folder(&self.staging_root())
    }

    /// Creates a temporary folder that can be [installed](Self::install_snapshot) as a snapshot.
    pub fn new_snapshot_dir(&self) -> Result<TempDir, FileError> {
        if self.layout().is_published_apart {
            return temporary_folder(&self.unfinished(PUBLISHED).join(STAGING));
        }
        self.new_staging_dir()
    }

    /// Creates a temporary folder that can be installed as a [partial download](Self::partial).
    pub fn new_download_dir(&self) -> Result<TempDir, FileError> {
        if self.layout().is_inbox_apart {
            return temporary_folder(&self.unfinished(INBOX));
        }
        self.new_staging_dir()
    }

    /// The folder of a published snapshot.
    pub fn published(&self, hash: &InfoHash) -> PathBuf {
        self.root.join(PUBLISHED).join(hash.to_string())
    }

    /// The folder of an unfinished download. It is on the same file system as the download's end.
    pub fn partial(&self, hash: &InfoHash) -> PathBuf {
        let Layout { is_published_apart, is_inbox_apart } = self.layout();
        let repair = self.unfinished(PUBLISHED).join(hash.to_string());
        if (is_published_apart || is_inbox_apart) && repair.exists() {
            repair
        } else if is_inbox_apart {
            self.unfinished(INBOX).join(hash.to_string())
        } else {
            self.root.join(PARTIAL).join(hash.to_string())
        }
    }

    /// Makes [`Self::partial`] suit a download that replaces a lost snapshot. Blocks.
    pub fn begin_repair(&self, hash: &InfoHash) -> Result<(), FileError> {
        let Layout { is_published_apart, is_inbox_apart } = self.layout();
        if is_published_apart || is_inbox_apart {
            let repair = self.unfinished(PUBLISHED).join(hash.to_string());
            fs::create_dir_all(&repair).map_err(FileError::on("create", &repair))?;
        }
        Ok(())
    }

    /// The folder of a verified download.
    pub fn inbox(&self, hash: &InfoHash) -> PathBuf {
        self.root.join(INBOX).join(hash.to_string())
    }

    /// The folder of an encrypted delivery.
    pub fn parcel(&self, hash: &InfoHash) -> PathBuf {
        self.root.join(DELIVERIES).join(hash.to_string())
    }

    /// The encrypted deliveries that have a folder.
    pub fn parcels(&self) -> Vec<InfoHash> {
        let entries = fs::read_dir(self.root.join(DELIVERIES)).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    /// Converts `dir` to the form that the database stores. A folder inside the storage or the home is
    /// stored relative to it, so that those can be moved.
    pub fn to_stored_path(&self, dir: &Path) -> Result<String, FileError> {
        let in_storage = dir.strip_prefix(&self.root).ok().filter(|rest| is_in_storage(rest));
        let in_home = dir.strip_prefix(&self.home).ok().filter(|rest| !is_in_storage(rest));
        let text = in_storage.or(in_home).unwrap_or(dir).to_str();
        let not_text = || FileError::on("use", dir)(io::Error::other("its name is not UTF-8"));
        text.map(str::to_owned).ok_or_else(not_text)
    }

    /// The inverse of [`Folders::to_stored_path`].
    pub fn resolve(&self, stored: &str) -> PathBuf {
        if is_bucket_url(stored.as_ref()) {
            return stored.into();
        }
        if is_in_storage(stored.as_ref()) { &self.root } else { &self.home }.join(stored)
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

    /// The marker file `doubts/HASH.AREA` for the folder `AREA/HASH`.
    fn marker_of(&self, dir: &Path) -> Option<PathBuf> {
        let area = dir.parent().filter(|area| area.parent() == Some(&self.root))?;
        Some(self.root.join(DOUBTS).join(dir.file_name()?).with_extension(area.file_name()?))
    }

    /// Lists the folders that are in doubt, each with its info-hash.
    pub fn in_doubt(&self) -> Vec<(InfoHash, PathBuf)> {
        let read = |marker: fs::DirEntry| {
            let name = marker.file_name();
            let (hash, area) = name.to_str()?.split_once('.')?;
            let hash = hash.parse().ok()?;
            Some((hash, if area == INBOX { self.inbox(&hash) } else { self.published(&hash) }))
        };
        fs::read_dir(self.root.join(DOUBTS))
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

    /// Removes a folder in one step, so that a crash cannot leave a part of it. Blocks.
    pub fn remove_atomically(&self, dir: &Path) -> Result<(), FileError> {
        let scratch = self.new_dir_beside(dir)?;
        fs::rename(dir, scratch.path().join("old")).map_err(FileError::on("remove", dir))
    }

    /// Creates a temporary folder on the file system of a snapshot or a download.
    pub fn new_dir_beside(&self, dir: &Path) -> Result<TempDir, FileError> {
        if dir.starts_with(self.root.join(INBOX)) {
            self.new_download_dir()
        } else {
            self.new_snapshot_dir()
        }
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

fn temporary_folder(parent: &Path) -> Result<TempDir, FileError> {
    TempDir::new_in(parent).map_err(FileError::on("create a folder in", parent))
}

fn is_in_storage(relative: &Path) -> bool {
    Folders::KEPT.iter().any(|area| relative.starts_with(area))
}
