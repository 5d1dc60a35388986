//! Copies files durably, with their modification times and executable bits. All functions block.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
#[cfg(unix)]
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use axep_bittorrent::swarm::{
    FileAttributes, MANY_FILES, Tree, is_sync_unsupported, link_shared, make_writable,
    sync_file_system,
};
use axep_core::tasks::{cores, in_parallel};
use axep_store::{FileError, sync_folder};
use tokio_util::sync::CancellationToken;

/// A copy checks for cancellation after this many bytes.
const STEP_BYTES: u64 = 64 << 20;

/// In a sparse file, each block of this size that is all zeros stays a hole.
const HOLE_BYTES: usize = 64 << 10;

/// Small files cost system calls, which several threads make faster. More would contend for the folder.
const MAX_COPY_THREADS: usize = 4;

/// Syncs that wait together share one commit of the file system's journal.
const SYNC_THREADS: usize = 8;

/// What all names of one file have in common. Only Unix tells.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId {
    pub device: u64,
    inode: u64,
}

#[cfg(unix)]
impl FileId {
    pub fn of(metadata: &fs::Metadata) -> Option<Self> {
        Some(Self { device: metadata.dev(), inode: metadata.ino() })
    }

    /// The same, if the file has more than one name.
    pub fn if_linked(metadata: &fs::Metadata) -> Option<Self> {
        Self::of(metadata).filter(|_| metadata.nlink() > 1)
    }
}

#[cfg(not(unix))]
impl FileId {
    pub fn of(_: &fs::Metadata) -> Option<Self> {
        None
    }

    pub fn if_linked(_: &fs::Metadata) -> Option<Self> {
        None
    }
}

/// The first copy of each file that has several names. Its other names become links to that copy.
#[derive(Default)]
pub struct HardLinks(HashMap<FileId, PathBuf>);

impl HardLinks {
    /// Like [`copy_files`], but what the storage holds once is copied once.
    pub fn copy_files(
        &mut self,
        files: &[&Path],
        from: &Path,
        to: &Path,
        stop: &CancellationToken,
    ) -> Result<(), FileError> {
        let id = |file: &Path| FileId::if_linked(&fs::symlink_metadata(from.join(file)).ok()?);
        let mut first_copies = Vec::new();
        let mut further_names = Vec::new();
        for &file in files {
            match id(file).map(|id| self.0.entry(id).or_insert_with(|| to.join(file))) {
                Some(first) if *first != to.join(file) => further_names.push((first.clone(), file)),
                _ => first_copies.push(file),
            }
        }
        copy_files(&first_copies, from, to, stop)?;
        copy_files(&link_files(further_names, to)?, from, to, stop)
    }
}

/// Makes each relative path in `to` a further name of the file that it is paired with. Returns the paths
/// for which that is not possible.
pub fn link_files<'a>(
    files: Vec<(PathBuf, &'a Path)>,
    to: &Path,
) -> Result<Vec<&'a Path>, FileError> {
    let folders = create_folders(files.iter().map(|(_, file)| *file), to)?;
    let file_system = (folders.len() >= MANY_FILES).then(|| File::open(to).ok()).flatten();
    let failed =
        files.iter().filter(|(existing, file)| link_shared(existing, &to.join(file)).is_err());
    let failed = failed.map(|(_, file)| *file).collect();
    if !file_system.is_some_and(|folder| sync_file_system(&folder)) {
        folders.iter().try_for_each(|folder| sync_folder(&to.join(folder)))?;
    }
    Ok(failed)
}

/// Creates the folders of `files` in `to`, and returns them.
fn create_folders<'a>(
    files: impl Iterator<Item = &'a Path>,
    to: &Path,
) -> Result<BTreeSet<&'a Path>, FileError> {
    let parents = BTreeSet::from_iter(files.filter_map(Path::parent));
    let folders = BTreeSet::from_iter(parents.into_iter().flat_map(Path::ancestors));
    for folder in folders.iter().map(|folder| to.join(folder)) {
        fs::create_dir_all(&folder).map_err(FileError::on("create", &folder))?;
    }
    Ok(folders)
}

/// Copies `files`, which are relative paths, from one folder into another, and syncs the copies.
/// Where the file system supports it, a copy is a reflink that shares the original's blocks.
pub fn copy_files(
    files: &[&Path],
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    copy_renamed(&Vec::from_iter(files.iter().map(|file| (*file, *file))), from, to, stop)
}

/// The same for files that each have one path in `from`, and another in `to`.
pub fn copy_renamed(
    files: &[(&Path, &Path)],
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    let folders = create_folders(files.iter().map(|(_, file)| *file), to)?;
    // A sync of the file system reports the failures since this was opened.
    let file_system = (files.len() >= MANY_FILES).then(|| File::open(to).ok()).flatten();
    let threads = if files.len() >= MANY_FILES { cores().min(MAX_COPY_THREADS) } else { 1 };
    let can_reflink = AtomicBool::new(true);
    in_parallel(threads, files, |(source, file)| {
        copy_file(&from.join(source), &to.join(file), &can_reflink, stop)
    })?;
    if file_system.is_some_and(|folder| sync_file_system(&folder)) {
        return Ok(());
    }
    in_parallel(SYNC_THREADS, files, |(_, file)| {
        let path = to.join(file);
        match reopen(&path).and_then(|file| file.sync_all()) {
            Err(error) if is_sync_unsupported(&error) => Ok(()),
            synced => synced.map_err(FileError::on("write", &path)),
        }
    })?;
    folders.iter().try_for_each(|folder| sync_folder(&to.join(folder)))
}

/// Copies what a walk has found in `from`.
#[cfg(feature = "full")]
pub fn copy_tree(
    tree: &Tree,
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    create_entries(tree, to)?;
    copy_files(&Vec::from_iter(tree.files()), from, to, stop)
}

/// Creates the empty folders and the links of a tree. A link that `to` cannot hold is no failure, since a
/// torrent has its links in its metainfo.
pub fn create_entries(tree: &Tree, to: &Path) -> Result<(), FileError> {
    fs::create_dir_all(to).map_err(FileError::on("create", to))?;
    for (path, error) in tree.attributes.create_entries(to) {
        tracing::debug!(path = %path.display(), %error, "cannot create a folder or link");
    }
    Ok(())
}

/// Opens a file in order to sync it or to set its attributes. Only Windows needs the right to write
/// for that.
pub fn reopen(path: &Path) -> io::Result<File> {
    File::options().read(true).write(cfg!(windows)).open(path)
}

fn copy_file(
    source: &Path,
    target: &Path,
    can_reflink: &AtomicBool,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    let original = File::open(source).map_err(FileError::on("read", source))?;
    let copy = || {
        let before = original.metadata()?;
        let copy = if can_reflink.load(Ordering::Relaxed)
            && reflink_copy::reflink(source, target).is_ok()
        {
            // A reflink has the permissions of its original, which is read-only if it is shared.
            make_writable(target)?;
            reopen(target)?
        } else {
            can_reflink.store(false, Ordering::Relaxed);
            let mut copy = File::create(target)?;
            if is_sparse(&before) {
                copy_with_holes(&original, &mut copy, stop)?;
            } else {
                while !stop.is_cancelled()
                    && io::copy(&mut (&original).take(STEP_BYTES), &mut copy)? == STEP_BYTES
                {
                }
            }
            copy
        };
        if stop.is_cancelled() {
            return Err(io::Error::other("the copy was cancelled"));
        }
        let after = original.metadata()?;
        if (after.len(), after.modified()?) != (before.len(), before.modified()?) {
            return Err(io::Error::other("it changed during the copy; wait until it is complete"));
        }
        // FAT and many shares cannot hold an executable bit.
        if let Err(error) = FileAttributes::of(&before).apply(&copy) {
            tracing::debug!(path = %target.display(), %error, "cannot set a file's attributes");
        }
        Ok(())
    };
    copy().map_err(FileError::on("copy", source))
}

/// The bytes that a file takes on disk, as far as the system tells.
pub fn allocated(metadata: &fs::Metadata) -> u64 {
    #[cfg(unix)]
    return metadata.blocks() * 512;
    #[cfg(not(unix))]
    metadata.len()
}

fn is_sparse(metadata: &fs::Metadata) -> bool {
    allocated(metadata) + HOLE_BYTES as u64 <= metadata.len()
}

fn copy_with_holes(original: &File, copy: &mut File, stop: &CancellationToken) -> io::Result<()> {
    let zeros = vec![0; HOLE_BYTES];
    let mut block = Vec::with_capacity(HOLE_BYTES);
    while !stop.is_cancelled() && original.take(HOLE_BYTES as u64).read_to_end(&mut block)? > 0 {
        if block == zeros {
            copy.seek(SeekFrom::Current(HOLE_BYTES as i64))?;
        } else {
            copy.write_all(&block)?;
        }
        block.clear();
    }
    let length = copy.stream_position()?;
    copy.set_len(length)
}
