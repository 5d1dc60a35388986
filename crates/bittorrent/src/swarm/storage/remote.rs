//! Complete content that is not on a disk, such as objects in a bucket. Everything here blocks.
//!
//! Such files have no stamps to trust, so every piece is hashed before any of it is passed on.

use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::disk::{OpenFiles, StorageError, SystemDisk};
use super::stamps::FileStamps;
use super::{Storage, check_cancelled};
use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::selection::FileSelection;

/// Reads the files of one torrent.
pub trait RemoteFiles: Debug + Send + Sync {
    /// Fills `buffer` from `offset` on in the file with this index into [`Metainfo::files`].
    fn read(&self, file: usize, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl Storage {
    /// The same storage, reading from `files` if there are any.
    pub fn reading_from(self, files: Option<Arc<dyn RemoteFiles>>) -> Self {
        Self { remote: files, ..self }
    }

    pub fn is_remote(&self) -> bool {
        self.remote.is_some()
    }
}

/// A torrent with its remote files. Cheap to clone.
#[derive(Clone)]
pub struct RemoteContent(pub(crate) Arc<Storage>);

fn local_storage(metainfo: Metainfo, dir: PathBuf) -> Storage {
    let open = Arc::new(OpenFiles::new(Arc::new(SystemDisk)));
    Storage::new(FileSelection::all(metainfo), dir, None, open)
}

impl RemoteContent {
    /// Errors name the files as if they were in `shown_dir`.
    pub fn new(metainfo: Metainfo, shown_dir: PathBuf, files: Arc<dyn RemoteFiles>) -> Self {
        Self(Arc::new(local_storage(metainfo, shown_dir).reading_from(Some(files))))
    }

    /// Its torrent.
    pub fn metainfo(&self) -> &Metainfo {
        self.0.metainfo()
    }

    /// Its files, whose bytes are not verified.
    pub fn files(&self) -> Option<Arc<dyn RemoteFiles>> {
        self.0.remote.clone()
    }

    /// Reads one piece, and checks its hash.
    pub fn verify_piece(&self, piece: u32) -> Result<(), StorageError> {
        self.0.read_verified(piece, &mut Vec::new())
    }

    /// Reads all pieces, and checks their hashes.
    pub fn verify(&self, stop: &CancellationToken) -> Result<(), StorageError> {
        self.for_each_piece(stop, |_, _| Ok(()))
    }

    /// The verified bytes of a file from `offset` on, up to the end of that piece.
    pub fn read(&self, file: usize, offset: u64) -> Result<Vec<u8>, StorageError> {
        self.0.read_verified_from(file, offset)
    }

    /// Writes the files durably to `dir/NAME`, with their attributes, and returns their stamps. The
    /// folder above `dir` has to exist.
    pub fn copy_to(
        &self,
        dir: &Path,
        stop: &CancellationToken,
    ) -> Result<FileStamps, StorageError> {
        let local = local_storage(self.metainfo().clone(), dir.to_owned());
        self.for_each_piece(stop, |piece, data| local.write(piece, data))?;
        local.finish(true, stop)?;
        FileStamps::read(self.metainfo(), dir)
    }

    fn for_each_piece(
        &self,
        stop: &CancellationToken,
        take: impl Fn(u32, &[u8]) -> Result<(), StorageError>,
    ) -> Result<(), StorageError> {
        let mut buffer = Vec::new();
        (0..self.metainfo().layout().pieces()).try_for_each(|piece| {
            check_cancelled(stop)?;
            self.0.read_verified(piece, &mut buffer)?;
            take(piece, &buffer)
        })
    }
}
