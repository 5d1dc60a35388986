//! Walks a file or folder to list the files of a new torrent.

use std::path::{Path, PathBuf};
use std::{fs, io};

use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::MetainfoError;
use crate::swarm::storage::stamps::Stamp;

/// A file or folder cannot be made into a torrent.
#[derive(Debug, thiserror::Error)]
pub enum CreateError {
    /// The options name a piece length that clients reject.
    #[error("a piece cannot be {0} bytes long: choose a power of two from 16 KiB to 32 MiB")]
    PieceLength(u32),
    /// A system call failed.
    #[error("cannot read {}: {cause}", path.display())]
    Read {
        /// The file or folder.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// The path is a root, `.`, or ends in `..`.
    #[error("{} does not end in a name: give the full path of a file or folder", .0.display())]
    Nameless(PathBuf),
    /// There is no file anywhere in the folder.
    #[error("the folder {} contains no files", .0.display())]
    EmptyFolder(PathBuf),
    /// The folder holds a link, which might publish something outside it.
    #[error("{} is a symbolic link: remove it, or put a copy in its place", .0.display())]
    Symlink(PathBuf),
    /// A device, socket or pipe.
    #[error("{} is neither a regular file nor a folder", .0.display())]
    Special(PathBuf),
    /// A torrent's names are UTF-8.
    #[error("the name of {} is not UTF-8: rename it", .0.display())]
    NotUtf8(PathBuf),
    /// A file was edited, added or removed meanwhile.
    #[error(
        "{} changed while it was being read: try again when nothing is writing to it",
        .0.display()
    )]
    Changed(PathBuf),
    /// No peer would accept the result.
    #[error("cannot make a torrent of {}: {cause}", path.display())]
    Unfit {
        /// The file or folder.
        path: PathBuf,
        /// The rule that it breaks.
        cause: MetainfoError,
    },
    /// The work was cancelled.
    #[error("hashing was stopped")]
    Stopped,
}

/// A file as it was when the folder was walked.
#[derive(PartialEq)]
pub struct WalkedFile {
    /// Where to read it.
    pub source: PathBuf,
    /// Starts with the torrent's name.
    pub relative: PathBuf,
    pub stamp: Stamp,
}

/// The files that [`create`](crate::swarm::create()) would hash, in its order: relative, starting
/// with the last component of `path`. Blocks.
pub fn list_files(path: &Path) -> Result<Vec<PathBuf>, CreateError> {
    Ok(walk(path, &CancellationToken::new())?.into_iter().map(|file| file.relative).collect())
}

/// Adds the path to a system error.
pub fn unreadable(path: &Path) -> impl Fn(io::Error) -> CreateError {
    move |cause| CreateError::Read { path: path.to_owned(), cause }
}

/// Depth first, by the bytes of each name. `root` itself may be a link.
pub fn walk(root: &Path, stop: &CancellationToken) -> Result<Vec<WalkedFile>, CreateError> {
    let name = root.file_name().ok_or_else(|| CreateError::Nameless(root.to_owned()))?;
    let metadata = fs::metadata(root).map_err(unreadable(root))?;
    let mut pending = vec![(root.to_owned(), PathBuf::from(name), metadata)];
    let mut files = Vec::new();
    while let Some((source, relative, metadata)) = pending.pop() {
        if stop.is_cancelled() {
            return Err(CreateError::Stopped);
        } else if relative.to_str().is_none() {
            return Err(CreateError::NotUtf8(source));
        } else if metadata.is_symlink() {
            return Err(CreateError::Symlink(source));
        } else if metadata.is_file() {
            files.push(WalkedFile { source, relative, stamp: Stamp::of(&metadata) });
        } else if metadata.is_dir() {
            let first = pending.len();
            for entry in fs::read_dir(&source).map_err(unreadable(&source))? {
                let entry = entry.map_err(unreadable(&source))?;
                let path = entry.path();
                let metadata = fs::symlink_metadata(&path).map_err(unreadable(&path))?;
                pending.push((path, relative.join(entry.file_name()), metadata));
            }
            pending[first..].sort_unstable_by(|a, b| b.1.as_os_str().cmp(a.1.as_os_str()));
        } else {
            return Err(CreateError::Special(source));
        }
    }
    if files.is_empty() { Err(CreateError::EmptyFolder(root.to_owned())) } else { Ok(files) }
}

/// Walks the tree again after hashing, because a file may have changed or appeared since it was
/// read.
pub fn ensure_unchanged(
    root: &Path,
    before: &[WalkedFile],
    stop: &CancellationToken,
) -> Result<(), CreateError> {
    let after = walk(root, stop)?;
    let same = before.iter().zip(&after).take_while(|(old, new)| old == new).count();
    match before.get(same).into_iter().chain(after.get(same)).map(|file| &file.source).min() {
        Some(path) => Err(CreateError::Changed(path.clone())),
        None => Ok(()),
    }
}
