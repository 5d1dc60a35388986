//! Walks a file or folder to list what a new torrent holds.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::MetainfoError;
use crate::swarm::metainfo::attributes::{Attributes, FileAttributes, Symlink};
use crate::swarm::storage::stamps::Stamp;

/// The most paths that one error names.
const MAX_LISTED: usize = 50;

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
    /// These symbolic links name something outside the folder.
    #[error(
        "a symbolic link may only lead to something in the same folder: remove or replace {}",
        listed(.0)
    )]
    LinksLeadOutside(Vec<PathBuf>),
    /// The folder holds a link, which a plain torrent cannot.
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

fn listed(paths: &[PathBuf]) -> String {
    let shown = paths.iter().take(MAX_LISTED).map(|path| path.display().to_string());
    let more = paths.len().checked_sub(MAX_LISTED + 1).map(|more| format!("{} more", more + 1));
    Vec::from_iter(shown.chain(more)).join(", ")
}

/// Says whether a path, which starts with the package's name, is left out with all below it.
pub type Exclude<'a> = &'a dyn Fn(&Path) -> bool;

/// A file as it was when the folder was walked.
pub struct WalkedFile {
    /// Where to read it.
    pub source: PathBuf,
    /// Starts with the torrent's name.
    pub relative: PathBuf,
    /// A strict stamp.
    pub stamp: Stamp,
}

/// What a walk has found.
#[derive(Default)]
pub struct Tree {
    pub(crate) files: Vec<WalkedFile>,
    /// The attributes of the files, the empty folders and the links.
    pub attributes: Attributes,
    /// What was excluded. Each path starts with the package's name.
    pub left_out: Vec<PathBuf>,
}

/// An entry in the listing of a remote folder.
pub struct ListedEntry {
    /// Starts with the package's name.
    pub path: PathBuf,
    /// A file's size and its modification time in nanoseconds since 1970. A folder has neither.
    pub file: Option<(u64, i64)>,
}

impl Tree {
    /// What a walk would find of the remote file or folder `root`, given all that is in it.
    pub fn of_listing(
        root: &Path,
        mut entries: Vec<ListedEntry>,
        exclude: Exclude,
    ) -> Result<Self, CreateError> {
        entries.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let mut tree = Self::default();
        let mut folders = BTreeSet::new();
        for ListedEntry { path, file } in &entries {
            let inner = path.ancestors().filter(|it| it.iter().count() > 1);
            if let Some(excluded) = inner.filter(|it| exclude(it)).last() {
                tree.left_out.push(excluded.to_owned());
                folders.extend(excluded.parent());
            } else if let Some((size, modified)) = *file {
                tree.attributes.files.push(FileAttributes { modified, is_executable: false });
                let source = root.with_file_name(path);
                let stamp = Stamp::remote(size, modified);
                tree.files.push(WalkedFile { source, relative: path.clone(), stamp });
            } else {
                folders.insert(path);
            }
        }
        if tree.files.is_empty() {
            return Err(CreateError::EmptyFolder(root.to_owned()));
        }
        let kept = tree.files().chain(folders.iter().copied());
        let filled = BTreeSet::from_iter(kept.flat_map(|path| path.ancestors().skip(1)));
        let empty_folders =
            folders.difference(&filled).map(|folder| folder.to_path_buf()).collect();
        tree.attributes.empty_folders = empty_folders;
        tree.left_out.dedup();
        Ok(tree)
    }

    /// The paths of the files in the torrent's order. Each starts with the package's name.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|file| file.relative.as_path())
    }

    /// The size and the attributes of a file.
    pub fn size_and_attributes(&self, file: usize) -> (u64, Option<FileAttributes>) {
        (self.files[file].stamp.size, Some(self.attributes.files[file]))
    }

    /// The same tree with its files in `dir`. It keeps the attributes of the originals, which the file
    /// system there may be unable to hold. Blocks.
    pub fn copied_to(mut self, dir: &Path) -> Result<Self, CreateError> {
        for file in &mut self.files {
            file.source = dir.join(&file.relative);
            let metadata = fs::metadata(&file.source).map_err(unreadable(&file.source))?;
            file.stamp = Stamp::strict(&metadata);
        }
        Ok(self)
    }
}

/// Adds the path to a system error.
pub fn unreadable(path: &Path) -> impl Fn(io::Error) -> CreateError {
    move |cause| CreateError::Read { path: path.to_owned(), cause }
}

/// Lists a file or folder depth first, by the bytes of each name. `root` itself may be a link. Blocks.
pub fn walk(root: &Path, exclude: Exclude, stop: &CancellationToken) -> Result<Tree, CreateError> {
    let name = root.file_name().ok_or_else(|| CreateError::Nameless(root.to_owned()))?;
    let metadata = fs::metadata(root).map_err(unreadable(root))?;
    let mut pending = vec![(root.to_owned(), PathBuf::from(name), metadata)];
    let mut tree = Tree::default();
    let mut leading_outside = Vec::new();
    while let Some((source, relative, metadata)) = pending.pop() {
        if stop.is_cancelled() {
            return Err(CreateError::Stopped);
        } else if relative.to_str().is_none() {
            return Err(CreateError::NotUtf8(source));
        } else if metadata.is_symlink() {
            match link_inside(root, &source, relative)? {
                Some(link) => tree.attributes.links.push(link),
                None => leading_outside.push(source),
            }
        } else if metadata.is_file() {
            tree.attributes.files.push(FileAttributes::of(&metadata));
            tree.files.push(WalkedFile { source, relative, stamp: Stamp::strict(&metadata) });
        } else if metadata.is_dir() {
            let first = pending.len();
            for entry in fs::read_dir(&source).map_err(unreadable(&source))? {
                let entry = entry.map_err(unreadable(&source))?;
                let inner = relative.join(entry.file_name());
                if exclude(&inner) {
                    tree.left_out.push(inner);
                    continue;
                }
                let path = entry.path();
                let metadata = entry.metadata().map_err(unreadable(&path))?;
                pending.push((path, inner, metadata));
            }
            pending[first..].sort_unstable_by(|a, b| b.1.as_os_str().cmp(a.1.as_os_str()));
            if pending.len() == first {
                tree.attributes.empty_folders.push(relative);
            }
        } else {
            return Err(CreateError::Special(source));
        }
    }
    if !leading_outside.is_empty() {
        return Err(CreateError::LinksLeadOutside(leading_outside));
    } else if tree.files.is_empty() {
        return Err(CreateError::EmptyFolder(root.to_owned()));
    }
    tree.left_out.sort();
    Ok(tree)
}

/// The link at `source`, unless it leads out of `root`. A target that is inside only by a detour or
/// by an absolute path is replaced with the direct way there.
fn link_inside(root: &Path, source: &Path, path: PathBuf) -> Result<Option<Symlink>, CreateError> {
    let target = fs::read_link(source).map_err(unreadable(source))?;
    if target.to_str().is_none() {
        return Err(CreateError::NotUtf8(target));
    }
    let link = Symlink { path, target: target.components().collect() };
    if link.stays_inside() {
        return Ok(Some(link));
    }
    let root = root.canonicalize().map_err(unreadable(root))?;
    let real = source.canonicalize().ok();
    let Some(inside) = real.as_deref().and_then(|real| real.strip_prefix(root).ok()) else {
        return Ok(None);
    };
    let ups = link.path.iter().skip(2).map(|_| OsStr::new(".."));
    let target = PathBuf::from_iter(ups.chain(inside));
    let target = if target.as_os_str().is_empty() { ".".into() } else { target };
    Ok(Some(Symlink { target, ..link }))
}

/// Walks the tree again after hashing, because a file may have changed or appeared since it was
/// read.
pub fn ensure_unchanged(
    root: &Path,
    before: &[WalkedFile],
    exclude: Exclude,
    stop: &CancellationToken,
) -> Result<(), CreateError> {
    let after = walk(root, exclude, stop)?.files;
    let is_same = |(old, new): &(&WalkedFile, &WalkedFile)| {
        old.source == new.source && old.stamp.lenient() == new.stamp.lenient()
    };
    let same = before.iter().zip(&after).take_while(is_same).count();
    match before.get(same).into_iter().chain(after.get(same)).map(|file| &file.source).min() {
        Some(path) => Err(CreateError::Changed(path.clone())),
        None => Ok(()),
    }
}
