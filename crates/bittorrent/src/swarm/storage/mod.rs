//! One torrent's data on disk. Everything here blocks.
//!
//! This file writes pieces and makes them durable, and `reader` reads them back. `resume`, `reuse`
//! and `verify` examine data that is already on disk. `sharing` handles files that have several names,
//! and `remote` those that are not on a disk.

mod attributes;
pub mod disk;
pub mod manifest;
pub mod parallel_hash;
mod reader;
pub mod remote;
pub mod resume;
pub mod reuse;
pub mod sharing;
pub mod stamps;
pub mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock, RwLockReadGuard};

use axep_core::tasks::{in_parallel, lock};
use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::metainfo::{FileEntry, Metainfo};
use crate::swarm::storage::disk::{
    Disk, FileKey, OpenFiles, OpenMode, StorageError, failed, is_sync_unsupported, sync_folder,
};
use crate::swarm::storage::remote::RemoteFiles;
use crate::swarm::storage::resume::ResumeData;
use crate::swarm::storage::stamps::{FileStamps, Stamp, WatchedFiles};

/// Syncs that wait together share one commit of the file system's journal.
const SYNC_THREADS: usize = 8;
/// From this many files on, syncing their whole file system is quicker than syncing each.
pub const MANY_FILES: usize = 256;
/// Fewer zeros than this fill no block of a disk.
const MIN_HOLE_BYTES: usize = 4096;

/// The files of one torrent.
pub struct Storage {
    id: u64,
    selection: FileSelection,
    /// Held for reading during any access, so that none sees the data half moved.
    dir: RwLock<PathBuf>,
    /// Set once the data is complete. Until then the files change by our own writes.
    stamps: OnceLock<FileStamps>,
    /// While the data is incomplete, the stamps that checking found on the files that we have not
    /// written to since.
    untouched: Mutex<BTreeMap<usize, Stamp>>,
    watched: WatchedFiles,
    /// The files that were found read-only, and so may have other names.
    shared: Mutex<BTreeSet<usize>>,
    /// Where the files are read from, unless that is `dir`.
    remote: Option<Arc<dyn RemoteFiles>>,
    /// The last piece that could not be read or did not match its hash.
    failed_piece: Mutex<Option<u32>>,
    unsynced: Mutex<Unsynced>,
    /// Held during a sync, so that a second does not return while the first is at work.
    syncing: Mutex<()>,
    /// Writers of the same file sleep on one of these locks. In the kernel they would spin.
    write_locks: [Mutex<()>; 4],
    /// For a torrent of many files, its folder, on which the whole file system is synced. It is
    /// open from the first write until such a sync fails.
    folder: OnceLock<Mutex<Option<File>>>,
    open: Arc<OpenFiles>,
}

/// What has been written and is not yet known to be durable.
#[derive(Default)]
struct Unsynced {
    files: BTreeSet<usize>,
    pieces: Vec<u32>,
    /// A sync has failed. Systems report that once and drop the data, so a retry proves nothing.
    lost: bool,
}

struct OpenedFile {
    index: usize,
    path: PathBuf,
    file: Arc<File>,
}

impl Storage {
    /// Does not touch the disk. `stamps` are given for complete data only.
    pub fn new(
        selection: FileSelection,
        dir: PathBuf,
        stamps: Option<FileStamps>,
        open: Arc<OpenFiles>,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            selection,
            dir: RwLock::new(dir),
            stamps: stamps.map_or_else(OnceLock::new, OnceLock::from),
            untouched: Mutex::default(),
            watched: WatchedFiles::default(),
            shared: Mutex::default(),
            remote: None,
            failed_piece: Mutex::default(),
            unsynced: Mutex::default(),
            syncing: Mutex::default(),
            write_locks: Default::default(),
            folder: OnceLock::new(),
            open,
        }
    }

    /// What the files should hold.
    pub fn metainfo(&self) -> &Metainfo {
        &self.selection.metainfo
    }

    /// Which files are kept.
    pub fn selection(&self) -> &FileSelection {
        &self.selection
    }

    /// The disk that holds the files.
    pub fn disk(&self) -> &dyn Disk {
        &*self.open.disk
    }

    /// Closes the files. They are opened again on demand.
    pub fn close(&self) {
        self.open.close(self.id);
    }

    /// The folder that holds the data, and stays so while this is held.
    pub fn dir(&self) -> RwLockReadGuard<'_, PathBuf> {
        self.dir.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn open(&self, dir: &Path, index: usize, mode: OpenMode) -> Result<OpenedFile, StorageError> {
        let path = dir.join(&self.metainfo().files()[index].path);
        let key = FileKey { storage: self.id, file: index, mode };
        // If the disk has been unmounted, its folders must not be created at the mount point.
        if mode == OpenMode::Write
            && self.open.if_open(key).is_none()
            && let Some(above) = dir.parent().filter(|above| !above.as_os_str().is_empty())
        {
            fs::metadata(above).map_err(failed("write to", above))?;
        }
        let file = self.open.get(key, &path)?;
        Ok(OpenedFile { index, path, file })
    }

    /// Records the stamp of a file that checking is about to read.
    pub fn note_stamp(&self, file: usize, found: &fs::Metadata) {
        lock(&self.untouched).insert(file, Stamp::of(found));
        self.watched.add(file, found);
        if found.permissions().readonly() {
            lock(&self.shared).insert(file);
        }
    }

    /// The stamp that a file should have, unless our own writes keep changing it.
    fn expected(&self, file: usize) -> Option<Stamp> {
        match self.stamps.get() {
            Some(stamps) => Some(stamps.0.get(file).copied().unwrap_or(Stamp::NONE)),
            None => lock(&self.untouched).get(&file).copied(),
        }
    }

    fn write_lock(&self, file: usize) -> MutexGuard<'_, ()> {
        lock(&self.write_locks[file % self.write_locks.len()])
    }

    /// From now on, notices if anybody else changes this file.
    pub fn watch(&self, index: usize) -> Result<(), StorageError> {
        let OpenedFile { path, file, .. } = self.open(&self.dir(), index, OpenMode::Read)?;
        let _guard = self.write_lock(index);
        self.watched.add(index, &file.metadata().map_err(failed("inspect", &path))?);
        Ok(())
    }

    /// Whether the data is complete, and nobody else has changed this file since it was
    /// created, checked or [watched](Self::watch).
    pub fn is_unedited(&self, index: usize) -> bool {
        let stamp = self.stamps.get().and_then(|stamps| stamps.0.get(index));
        stamp.is_some_and(|&stamp| self.watched.is_unedited(index, stamp))
    }

    /// Writes the selected parts of a piece that has been verified.
    pub fn write(&self, piece: u32, data: &[u8]) -> Result<(), StorageError> {
        self.unshare_if_different(piece, data)?;
        let dir = self.dir();
        let is_written = |file: usize| self.selection.has(file) && !self.is_shared(file);
        let mut covered = 0;
        // Padding is read back as zeros, so anything else in it would be served wrong.
        let padding = |gap: &[u8]| gap.iter().all(|&byte| byte == 0).then_some(());
        for span in self.metainfo().piece_spans(piece) {
            padding(&data[covered..span.within.start]).ok_or(StorageError::Padding)?;
            covered = span.within.end;
            if is_written(span.file) {
                lock(&self.untouched).remove(&span.file);
                let OpenedFile { path, file, .. } = self.open(&dir, span.file, OpenMode::Write)?;
                if self.metainfo().files().len() >= MANY_FILES {
                    self.folder.get_or_init(|| File::open(&*dir).ok().into());
                }
                let _guard = self.write_lock(span.file);
                let data = &data[span.within];
                let write = || {
                    if self.leave_hole(&dir, span.file, &file, data, span.offset)? {
                        return Ok(());
                    }
                    self.disk().write(&file, data, span.offset)
                };
                self.watched.write(span.file, &file, write).map_err(failed("write", &path))?;
            }
        }
        padding(&data[covered..]).ok_or(StorageError::Padding)?;
        let files = self.metainfo().piece_spans(piece).map(|span| span.file);
        let mut unsynced = lock(&self.unsynced);
        unsynced.files.extend(files.filter(|&file| is_written(file)));
        unsynced.pieces.push(piece);
        Ok(())
    }

    /// Returns `true` if `data` is all zeros and the file reads so without it, which keeps a sparse
    /// file sparse. The caller holds the file's write lock.
    fn leave_hole(
        &self,
        dir: &Path,
        index: usize,
        file: &File,
        data: &[u8],
        offset: u64,
    ) -> io::Result<bool> {
        if data.len() < MIN_HOLE_BYTES || data.iter().any(|byte| *byte != 0) {
            return Ok(false);
        }
        let Ok(readable) = self.open(dir, index, OpenMode::Read) else { return Ok(false) };
        let end = offset + data.len() as u64;
        if file.metadata()?.len() < end {
            file.set_len(end)?;
        }
        let mut found = vec![0; data.len()];
        self.disk().read(&readable.file, &mut found, offset).map(|()| found == data)
    }

    /// The folders below `dir`, each before those within it.
    pub fn folders(&self) -> BTreeSet<&Path> {
        let mut parents = Vec::from_iter(self.selection.files().flat_map(|(_, f)| f.path.parent()));
        parents.dedup();
        let above = parents.into_iter().flat_map(Path::ancestors);
        above.filter(|folder| !folder.as_os_str().is_empty()).collect()
    }

    /// Calls `sync` with the files that were written since it last succeeded.
    fn syncing<T>(
        &self,
        sync: impl FnOnce(&[usize]) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        let _guard = lock(&self.syncing);
        let taken = mem::take(&mut *lock(&self.unsynced));
        let files = Vec::from_iter(taken.files);
        let outcome = if taken.lost { Err(StorageError::Unsynced) } else { sync(&files) };
        if let Err(error) = &outcome {
            let mut unsynced = lock(&self.unsynced);
            unsynced.files.extend(files);
            unsynced.pieces.extend(taken.pieces);
            unsynced.lost =
                taken.lost || matches!(error, StorageError::Io { operation: "sync", .. });
        }
        outcome
    }

    /// Syncs `count` files with one call on their file system. Returns `false` if each has to be
    /// synced separately.
    fn try_sync_file_system(&self, count: usize) -> bool {
        if count < MANY_FILES {
            return false;
        }
        let Some(folder) = self.folder.get() else { return false };
        let mut folder = lock(folder);
        // The system reports a failure only once, and it may belong to a file that is synced later.
        // This method is therefore not used again after one.
        folder.take_if(|folder| !self.disk().sync_file_system(folder));
        folder.is_some()
    }

    /// The pieces that a failed sync has put in doubt. They have to be written again.
    pub fn take_lost(&self) -> Vec<u32> {
        let _guard = lock(&self.syncing);
        let mut unsynced = lock(&self.unsynced);
        if mem::take(&mut unsynced.lost) { mem::take(&mut unsynced.pieces) } else { Vec::new() }
    }

    /// Syncs the files written since the last call.
    pub fn flush(&self, stop: &CancellationToken) -> Result<(), StorageError> {
        let dir = self.dir();
        self.syncing(|written| {
            if self.try_sync_file_system(written.len()) {
                return Ok(());
            }
            for_each(written, |&index| {
                check_cancelled(stop)?;
                let OpenedFile { path, file, .. } = self.open(&dir, index, OpenMode::Write)?;
                self.disk().sync(&file).map_err(failed("sync", &path))
            })
        })
    }

    /// With every piece written: creates the empty files, cuts off what an earlier attempt left
    /// beyond a file's end, makes it all durable, and takes the stamps.
    ///
    /// Attributes that the file system cannot hold are no failure.
    pub fn finish(
        &self,
        with_attributes: bool,
        stop: &CancellationToken,
    ) -> Result<(), StorageError> {
        let dir = self.dir();
        let attributes = self.metainfo().attributes().filter(|_| with_attributes);
        self.close();
        let finalize = |&(index, entry): &(usize, &FileEntry)| {
            check_cancelled(stop)?;
            let path = dir.join(&entry.path);
            let found = inspect(&path, fs::Metadata::is_file)?;
            let length = found.as_ref().map(fs::Metadata::len);
            let is_edited = self
                .expected(index)
                .is_some_and(|stamp| Some(stamp) != found.as_ref().map(Stamp::of));
            if is_edited || length.unwrap_or(0) < entry.size {
                return Err(StorageError::Changed(path));
            }
            let has_length = length == Some(entry.size);
            if let Some(found) = &found
                && has_length
                && (attributes.is_none() || self.is_shared(index))
            {
                return Ok((index, Stamp::of(found)));
            }
            if self.is_shared(index) {
                self.unshare(&dir, index)?;
            }
            lock(&self.untouched).remove(&index);
            let file = OpenMode::Write.open(&path)?;
            if !has_length {
                file.set_len(entry.size).map_err(failed("truncate", &path))?;
            }
            if let Some(attributes) = attributes
                && let Err(error) =
                    self.watched.write(index, &file, || attributes.files[index].apply(&file))
            {
                tracing::debug!(path = %path.display(), %error, "cannot set a file's attributes");
            }
            Ok((index, Stamp::of(&file.metadata().map_err(failed("inspect", &path))?)))
        };
        let sync = |&(_, entry): &(usize, &FileEntry)| {
            check_cancelled(stop)?;
            let path = dir.join(&entry.path);
            // Data that is only to be seeded may be read-only, and Windows cannot sync that.
            let file = if cfg!(unix) {
                OpenMode::Read.open(&path)?
            } else if fs::metadata(&path).is_ok_and(|found| found.permissions().readonly()) {
                return Ok(());
            } else {
                OpenMode::Write.open(&path)?
            };
            match self.disk().sync(&file) {
                Err(error) if is_sync_unsupported(&error) => Ok(()),
                synced => synced.map_err(failed("sync", &path)),
            }
        };
        let files = Vec::from_iter(self.selection.files());
        let synced_together = self.syncing(|_| {
            let finalized = in_parallel(SYNC_THREADS, &files, finalize)?;
            for (path, error) in attributes.iter().flat_map(|it| it.create_entries(&dir)) {
                tracing::debug!(path = %path.display(), %error, "cannot create a folder or link");
            }
            if self.try_sync_file_system(files.len()) {
                Ok(Some(finalized))
            } else {
                for_each(&files, sync).map(|()| None)
            }
        })?;
        if let Some(folder) = self.folder.get() {
            *lock(folder) = None;
        }
        let stamps = match synced_together {
            // That has covered the folders too, on a file system where a sync changes no time.
            Some(finalized) => self.stamps_of(finalized),
            None => {
                self.sync_folders(&dir, stop)?;
                self.stamps_now(&dir)?
            }
        };
        self.stamps.get_or_init(|| stamps);
        lock(&self.untouched).clear();
        Ok(())
    }

    fn sync_folders(&self, dir: &Path, stop: &CancellationToken) -> Result<(), StorageError> {
        for_each(&Vec::from_iter(self.folders()), |folder| {
            check_cancelled(stop)?;
            sync_folder(&dir.join(folder))
        })?;
        if self.selection.files().next().is_some() {
            sync_folder(dir)?;
        }
        Ok(())
    }

    /// The current stamps. A file that we have not written to keeps its old stamp, because a new
    /// one would hide an edit.
    fn stamps_now(&self, dir: &Path) -> Result<FileStamps, StorageError> {
        let mut stamps = Vec::new();
        for (index, file) in self.selection.files() {
            if let Some(found) = inspect(&dir.join(&file.path), fs::Metadata::is_file)? {
                stamps.push((index, self.expected(index).unwrap_or_else(|| Stamp::of(&found))));
            }
        }
        Ok(self.stamps_of(stamps))
    }

    fn stamps_of(&self, found: Vec<(usize, Stamp)>) -> FileStamps {
        let mut stamps = vec![Stamp::NONE; self.metainfo().files().len()];
        for (index, stamp) in found {
            stamps[index] = stamp;
        }
        FileStamps(stamps)
    }

    /// Makes `stored` durable, and returns the resume data for it.
    pub fn resume(&self, stored: &Bitfield) -> Result<ResumeData, StorageError> {
        self.flush(&CancellationToken::new())?;
        let stamps = self.stamps_now(&self.dir())?;
        let pieces = stored.to_bytes(self.metainfo().layout().pieces());
        Ok(ResumeData { info_hash: self.metainfo().info_hash(), pieces, stamps })
    }

    /// Moves complete data to `new_dir`, and overwrites nothing there.
    ///
    /// A rename keeps sizes and modification times, so the stamps stay valid. Reading them again
    /// would hide any edit made since they were taken.
    pub fn relocate(&self, new_dir: PathBuf) -> Result<FileStamps, StorageError> {
        let stamps = self.stamps.get().ok_or(StorageError::Incomplete)?.clone();
        let missing = new_dir.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&new_dir).map_err(failed("create", &new_dir))?;
        let old_dir = {
            let mut dir = self.dir.write().unwrap_or_else(PoisonError::into_inner);
            let from = dir.join(self.metainfo().name());
            let to = new_dir.join(self.metainfo().name());
            if from == to {
                return Ok(stamps);
            }
            inspect(&to, |_| false)?;
            // Windows does not move a folder that has open files.
            self.close();
            fs::rename(&from, &to).map_err(failed("move the data to", &to))?;
            mem::replace(&mut *dir, new_dir.clone())
        };
        new_dir.ancestors().take(missing + 1).try_for_each(sync_folder)?;
        sync_folder(&old_dir).map(|()| stamps)
    }
}

/// Fails once `stop` is cancelled.
pub fn check_cancelled(stop: &CancellationToken) -> Result<(), StorageError> {
    if stop.is_cancelled() { Err(StorageError::Stopped) } else { Ok(()) }
}

/// What is at `path`, which must be nothing or `expected`. Links are not followed.
pub fn inspect(
    path: &Path,
    expected: fn(&fs::Metadata) -> bool,
) -> Result<Option<fs::Metadata>, StorageError> {
    match fs::symlink_metadata(path) {
        Ok(found) if expected(&found) => Ok(Some(found)),
        Ok(_) => Err(StorageError::InTheWay(path.to_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failed("inspect", path)(error)),
    }
}

fn for_each<T: Sync>(
    items: &[T],
    work: impl Fn(&T) -> Result<(), StorageError> + Sync,
) -> Result<(), StorageError> {
    in_parallel(SYNC_THREADS, items, work).map(drop)
}
