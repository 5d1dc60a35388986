//! Copies files durably, with their modification times and executable bits. All functions block.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use axep_bittorrent::swarm::{
    FileAttributes, MANY_FILES, Tree, is_sync_unsupported, sync_file_system,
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

/// Copies `files`, which are relative paths, from one folder into another, and syncs the copies.
/// Where the file system supports it, a copy is a reflink that shares the original's blocks.
pub fn copy_files(
    files: &[&Path],
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    let parents = BTreeSet::from_iter(files.iter().filter_map(|file| file.parent()));
    let folders = BTreeSet::from_iter(parents.into_iter().flat_map(Path::ancestors));
    for folder in folders.iter().map(|folder| to.join(folder)) {
        fs::create_dir_all(&folder).map_err(FileError::on("create", &folder))?;
    }
    // A sync of the file system reports the failures since this was opened.
    let file_system = (files.len() >= MANY_FILES).then(|| File::open(to).ok()).flatten();
    let threads = if files.len() >= MANY_FILES { cores().min(MAX_COPY_THREADS) } else { 1 };
    let can_reflink = AtomicBool::new(true);
    in_parallel(threads, files, |file| {
        copy_file(&from.join(file), &to.join(file), &can_reflink, stop)
    })?;
    if file_system.is_some_and(|folder| sync_file_system(&folder)) {
        return Ok(());
    }
    in_parallel(SYNC_THREADS, files, |file| {
        let path = to.join(file);
        match reopen(&path).and_then(|file| file.sync_all()) {
            Err(error) if is_sync_unsupported(&error) => Ok(()),
            synced => synced.map_err(FileError::on("write", &path)),
        }
    })?;
    folders.iter().try_for_each(|folder| sync_folder(&to.join(folder)))
}

/// Copies what a walk has found in `from`. A link that `to` cannot hold is no failure, since a torrent
/// has its links in its metainfo.
pub fn copy_tree(
    tree: &Tree,
    from: &Path,
    to: &Path,
    stop: &CancellationToken,
) -> Result<(), FileError> {
    fs::create_dir_all(to).map_err(FileError::on("create", to))?;
    for (path, error) in tree.attributes.create_entries(to) {
        tracing::debug!(path = %path.display(), %error, "cannot create a folder or link");
    }
    copy_files(&Vec::from_iter(tree.files()), from, to, stop)
}

/// Opens a file in order to sync it or to set its attributes. Only Windows needs the right to write
/// for that, which the reflink of a read-only file does not give.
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
    return std::os::unix::fs::MetadataExt::blocks(metadata) * 512;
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
