//! The folders of a home that hold content, and copying into and out of them.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use axep_core::object::InfoHash;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

/// A copy looks up this often to see whether it should stop.
const COPY_STEP_BYTES: u64 = 64 << 20;

const STAGING: &str = "staging";

/// Holds an empty file for each folder that is [in doubt](Folders::doubt).
const DOUBTS: &str = "doubts";

/// A file operation that failed.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    /// For `map_err`: names what was being done to which path.
    pub fn on(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }

    /// Whether the path is not there.
    pub fn is_missing(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }

    /// Whether there is no room.
    pub fn is_full(&self) -> bool {
        matches!(self.cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
    }
}

/// Where a home keeps content. Each swarm's files lie in a folder named after its info-hash.
#[derive(Clone, Debug)]
pub struct Folders {
    home: PathBuf,
}

impl Folders {
    /// Makes the folders, and clears away snapshots that a crash left unfinished.
    pub fn open(home: &Path) -> Result<Self, FileError> {
        let folders = Self { home: home.to_owned() };
        Self::remove(&folders.scratch())?;
        for name in [STAGING, "published", "partial", "inbox", DOUBTS] {
            let path = home.join(name);
            fs::create_dir_all(&path).map_err(FileError::on("create", &path))?;
        }
        Ok(folders)
    }

    /// Whether a canonical path holds or is one of the node's own files, its keys among them.
    pub fn exposes_home(&self, path: &Path) -> bool {
        let at_top = path.parent() == Some(&self.home) && !path.is_dir();
        self.home.starts_with(path) || at_top || path.starts_with(self.home.join("index"))
    }

    /// Where files in the making are. It is emptied at each start.
    pub fn scratch(&self) -> PathBuf {
        self.home.join(STAGING)
    }

    /// A folder for files in the making. It goes when it is dropped, or else at the next start.
    pub fn staging(&self) -> Result<TempDir, FileError> {
        let parent = self.scratch();
        TempDir::new_in(&parent).map_err(FileError::on("create a folder in", &parent))
    }

    /// The folder of a published snapshot.
    pub fn published(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("published").join(hash.to_string())
    }

    /// The folder of a download under way.
    pub fn partial(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("partial").join(hash.to_string())
    }

    /// The folder of a verified download.
    pub fn inbox(&self, hash: &InfoHash) -> PathBuf {
        self.home.join("inbox").join(hash.to_string())
    }

    /// `dir` as the database keeps it: relative if it is inside the home, so that a home can move.
    pub fn stored(&self, dir: &Path) -> Result<String, FileError> {
        let text = dir.strip_prefix(&self.home).unwrap_or(dir).to_str();
        let not_text = || FileError::on("use", dir)(io::Error::other("its name is not UTF-8"));
        text.map(str::to_owned).ok_or_else(not_text)
    }

    /// The folder that [`Folders::stored`] stands for.
    pub fn resolve(&self, stored: &str) -> PathBuf {
        self.home.join(stored)
    }

    /// Notes that a folder is about to gain or lose its row in the database. Should the node die
    /// halfway, its next start removes the folder unless it has a row. No other folder is removed
    /// for lack of one, since the database may be older than the folders.
    pub fn doubt(&self, dir: &Path) {
        // A full disk must not keep content from being removed.
        if let Some(Err(error)) = self.note_of(dir).map(File::create) {
            tracing::debug!("a crash now would leave {} behind: {error}", dir.display());
        }
    }

    /// Notes that the folder and the database agree again.
    pub fn trust(&self, dir: &Path) {
        let _ = self.note_of(dir).map(fs::remove_file);
    }

    fn note_of(&self, dir: &Path) -> Option<PathBuf> {
        let shelf = dir.parent().filter(|shelf| shelf.parent() == Some(&self.home))?;
        Some(self.home.join(DOUBTS).join(dir.file_name()?).with_extension(shelf.file_name()?))
    }

    /// The folders that are in doubt, each with its swarm.
    pub fn doubted(&self) -> Vec<(InfoHash, PathBuf)> {
        let read = |note: fs::DirEntry| {
            let name = note.file_name();
            let (hash, shelf) = name.to_str()?.split_once('.')?;
            let hash = hash.parse().ok()?;
            Some((hash, if shelf == "inbox" { self.inbox(&hash) } else { self.published(&hash) }))
        };
        fs::read_dir(self.home.join(DOUBTS))
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(read)
            .collect()
    }

    /// Moves a finished snapshot to its place, over whatever was there.
    pub fn settle(staged: TempDir, place: &Path) -> Result<(), FileError> {
        // What was there leaves in one step, so that a crash cannot leave a part of it.
        let displaced = staged.path().with_extension("old");
        if place.exists() {
            fs::rename(place, &displaced).map_err(FileError::on("replace", place))?;
        }
        fs::rename(staged.path(), place).map_err(FileError::on("move a snapshot to", place))?;
        drop(staged.keep());
        place.parent().map_or(Ok(()), sync_folder)?;
        Self::remove(&displaced)
    }

    /// Moves a finished file into a folder of its own, over any file of that name.
    pub fn settle_file(file: &Path, place: &Path) -> Result<(), FileError> {
        let moved = place.parent().map_or(Ok(()), fs::create_dir_all);
        moved.and_then(|()| fs::rename(file, place)).map_err(FileError::on("write", place))?;
        place.ancestors().skip(1).take(2).try_for_each(sync_folder)
    }

    /// Removes a folder with all in it, if it is there.
    pub fn remove(dir: &Path) -> Result<(), FileError> {
        match fs::remove_dir_all(dir) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(FileError::on("remove", dir)(error))
            }
            _ => Ok(()),
        }
    }
}

/// Copies `files`, which are relative, from one folder into another, and syncs the copies. Where
/// the file system can, a copy shares its blocks with the original until either is written to.
pub fn copy_files(
    files: &[PathBuf],
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    let mut folders = std::collections::BTreeSet::new();
    for file in files {
        let (source, target) = (from.join(file), to.join(file));
        if let Some(parent) = target.parent().filter(|parent| !folders.contains(*parent)) {
            fs::create_dir_all(parent).map_err(FileError::on("create", parent))?;
            folders
                .extend(parent.ancestors().take_while(|p| p.starts_with(to)).map(Path::to_owned));
        }
        copy_file(&source, &target, stop)?;
    }
    folders.iter().try_for_each(|folder| sync_folder(folder))
}

fn copy_file(source: &Path, target: &Path, stop: &CancellationToken) -> Result<(), FileError> {
    let original = File::open(source).map_err(FileError::on("read", source))?;
    let stamp = || original.metadata().and_then(|about| Ok((about.len(), about.modified()?)));
    let copy = || {
        let before = stamp()?;
        let copy = if reflink_copy::reflink(source, target).is_ok() {
            // Windows syncs only through a handle that may write.
            File::options().read(true).write(cfg!(windows)).open(target)?
        } else {
            let mut copy = File::create(target)?;
            while !stop.is_cancelled()
                && io::copy(&mut (&original).take(COPY_STEP_BYTES), &mut copy)? > 0
            {}
            copy
        };
        if stop.is_cancelled() {
            return Err(io::Error::other("the work was stopped"));
        }
        if stamp()? != before {
            return Err(io::Error::other("it changed meanwhile; wait until it is complete"));
        }
        copy.sync_all()
    };
    copy().map_err(FileError::on("copy", source))
}

/// Makes a file where there is none. On Unix it has mode 0600 from the start.
pub fn create_private(path: &Path) -> Result<File, FileError> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path).map_err(FileError::on("create", path))
}

/// Makes the names in a folder durable. Only Unix needs or allows that.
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
