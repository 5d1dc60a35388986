//! Files that several torrents share by hard links. Everything here blocks.
//!
//! A shared file is read-only, and the engine never changes a read-only file. If a piece needs other
//! bytes in it, the torrent gets a copy of its own first.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use axep_core::tasks::lock;
use tokio_util::sync::CancellationToken;

use super::disk::{StorageError, failed};
use super::reuse::{EarlierVersion, matching_files};
use super::{Storage, check_cancelled};
use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::attributes::FileAttributes;

/// Two names of one file have one modification time. From this size on, the space counts for more.
const MIN_BYTES_DESPITE_TIME: u64 = 64 << 10;

/// The usual block of a file system, to which each file is rounded up.
const DISK_BLOCK: u64 = 4096;

/// A file's size, and its attributes if its torrent has any.
pub type SizeAndAttributes = (u64, Option<FileAttributes>);

impl Metainfo {
    /// What [`may_share`] needs to know of a file.
    pub fn size_and_attributes(&self, file: usize) -> SizeAndAttributes {
        (self.files()[file].size, self.attributes().map(|all| all.files[file]))
    }
}

/// Whether two files may be one on disk, if their bytes are the same. Only Unix tells which names belong
/// to one file, so nothing is shared elsewhere.
pub fn may_share((size, one): SizeAndAttributes, (other_size, other): SizeAndAttributes) -> bool {
    let is_executable = |file: Option<FileAttributes>| file.is_some_and(|it| it.is_executable);
    cfg!(unix)
        && size == other_size
        && size > 0
        && is_executable(one) == is_executable(other)
        && (size >= MIN_BYTES_DESPITE_TIME || one == other)
}

/// Gives the file `existing` the further name `new`, and makes it read-only.
pub fn link_shared(existing: &Path, new: &Path) -> io::Result<()> {
    fs::hard_link(existing, new)?;
    let protect = || {
        let found = fs::symlink_metadata(new)?;
        if !found.is_file() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut permissions = found.permissions();
        permissions.set_readonly(true);
        fs::set_permissions(new, permissions)
    };
    protect().inspect_err(|_| _ = fs::remove_file(new))
}

/// Lets the owner of a file write to it again.
pub fn make_writable(path: &Path) -> io::Result<()> {
    let mut permissions = fs::metadata(path)?.permissions();
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt as _;
        permissions.set_mode(permissions.mode() | 0o200);
    }
    #[cfg(not(unix))]
    permissions.set_readonly(false);
    fs::set_permissions(path, permissions)
}

/// The files of `new` that can be links to those of an earlier version, each with that file's path.
fn linkable<'a>(
    new: &'a Metainfo,
    earlier: &'a [EarlierVersion],
) -> impl Iterator<Item = (usize, PathBuf)> + 'a {
    let has_digests = |old: &Metainfo| new.file_digest(0).and(old.file_digest(0)).is_some();
    let usable = earlier.iter().filter(move |old| old.is_shareable && has_digests(&old.metainfo));
    usable.flat_map(move |EarlierVersion { metainfo: old, dir, .. }| {
        matching_files(new, old).into_iter().enumerate().filter_map(move |(file, found)| {
            let found = found.filter(|found| {
                may_share(new.size_and_attributes(file), old.size_and_attributes(*found))
            })?;
            Some((file, dir.join(&old.files()[found].path)))
        })
    })
}

/// Links the files that earlier versions claim to have too. They are checked afterwards like any other
/// data on disk, and a file that cannot be linked is copied or downloaded.
pub fn link_unchanged(
    storage: &Storage,
    earlier: &[EarlierVersion],
    stop: &CancellationToken,
) -> Result<(), StorageError> {
    let dir = storage.dir();
    // What an earlier attempt has left may have links in the place of folders. And if the disk has
    // been unmounted, its folders must not be created at the mount point.
    if dir.join(storage.metainfo().name()).symlink_metadata().is_ok()
        || !dir.parent().is_some_and(Path::exists)
    {
        return Ok(());
    }
    let mut folders = BTreeSet::new();
    for (file, existing) in linkable(storage.metainfo(), earlier) {
        check_cancelled(stop)?;
        if storage.selection().has(file) {
            let path = dir.join(&storage.metainfo().files()[file].path);
            let folder = path.parent().unwrap_or(&dir);
            if folders.insert(folder.to_owned()) {
                fs::create_dir_all(folder).map_err(failed("create", folder))?;
            }
            _ = link_shared(&existing, &path);
        }
    }
    Ok(())
}

/// The space that each file of a download will take. Runs of zeros take none, and neither do the files
/// that are shared with `earlier`.
pub fn disk_use(metainfo: &Metainfo, earlier: &[EarlierVersion]) -> Vec<u64> {
    let rounded = |size: u64| size.checked_next_multiple_of(DISK_BLOCK).unwrap_or(size);
    let mut sizes = Vec::from_iter(metainfo.files().iter().map(|file| rounded(file.size)));
    metainfo.zero_pieces().for_each(|span| sizes[span.file] -= span.within.len() as u64);
    linkable(metainfo, earlier).for_each(|(file, _)| sizes[file] = 0);
    sizes
}

impl Storage {
    pub(super) fn is_shared(&self, file: usize) -> bool {
        lock(&self.shared).contains(&file)
    }

    /// Makes each shared file of a piece this torrent's own, unless it has the right bytes already.
    pub(super) fn unshare_if_different(&self, piece: u32, data: &[u8]) -> Result<(), StorageError> {
        let start = self.metainfo().layout().start(piece);
        for span in self.metainfo().piece_spans(piece).filter(|span| self.is_shared(span.file)) {
            let mut found = vec![0; span.within.len()];
            let read = self.reader().read(start + span.within.start as u64, &mut found);
            if read.is_err() || found != data[span.within] {
                let dir = self.dir.write().unwrap_or_else(PoisonError::into_inner);
                self.unshare(&dir, span.file)?;
            }
        }
        Ok(())
    }

    /// Replaces a shared file with a copy. Nothing else may be using that file.
    pub(super) fn unshare(&self, dir: &Path, file: usize) -> Result<(), StorageError> {
        if !self.is_shared(file) {
            return Ok(());
        }
        let path = dir.join(&self.metainfo().files()[file].path);
        let copy = || {
            let copy = tempfile::NamedTempFile::new_in(dir)?.into_temp_path();
            fs::copy(&path, &copy)?;
            make_writable(&copy)?;
            self.close();
            copy.persist(&path)?;
            fs::metadata(&path)
        };
        let found = copy().map_err(failed("copy", &path))?;
        lock(&self.shared).remove(&file);
        lock(&self.unsynced).files.insert(file);
        self.note_stamp(file, &found);
        Ok(())
    }
}
