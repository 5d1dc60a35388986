//! The SHA-256 of each file, by which a record vouches for content.

use std::io::{ErrorKind, Read as _};
use std::path::Path;

use sha2::{Digest as _, Sha256};
use tokio_util::sync::CancellationToken;

use super::files::{Access, StorageError, failed};
use super::metainfo::Metainfo;
use super::storage::go_on;
use crate::object::{Digest, Manifest, ManifestFile};

/// Large enough to make system calls rare, small enough to stay in the processor's cache.
const READ_CHUNK: usize = 256 * 1024;

/// The manifest of the torrent's files as they are in `dir`. Blocks.
pub fn manifest(
    metainfo: &Metainfo,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<Manifest, StorageError> {
    let mut buffer = vec![0; READ_CHUNK];
    let files = metainfo.files().iter().map(|entry| {
        let path = dir.join(&entry.path);
        let mut file = Access::Read.open(&path)?;
        let (mut hash, mut size) = (Sha256::new(), 0);
        loop {
            go_on(stop)?;
            match file.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => {
                    hash.update(&buffer[..count]);
                    size += count as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(failed("read", &path)(error)),
            }
        }
        let sha256 = Digest(hash.finalize().into());
        Ok(ManifestFile { path: entry.portable_path(), size, sha256 })
    });
    files.collect::<Result<_, _>>().map(Manifest)
}
