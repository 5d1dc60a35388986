//! Manifests: the SHA-256 of each file, which the application can check against a signature.
//! Everything here blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{ErrorKind, Read as _, Seek as _, SeekFrom};
use std::path::Path;

use axep_core::object::{Digester, Manifest, ManifestFile};
use axep_core::tasks::in_parallel;
use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::storage::disk::{OpenMode, StorageError, failed};
use crate::swarm::storage::parallel_hash::threads_for;
use crate::swarm::storage::{Storage, check_cancelled};

/// Large enough to make system calls rare, small enough to stay in the processor's cache.
const READ_CHUNK: u64 = 256 * 1024;

/// Smaller files are hashed at the end, in parallel.
const LARGE_FILE: u64 = 4 << 20;

/// The hash of a file's first bytes.
#[derive(Clone, Default)]
struct PrefixHash {
    hash: Digester,
    size: u64,
}

impl PrefixHash {
    fn add(&mut self, bytes: &[u8]) {
        self.hash.update(bytes);
        self.size += bytes.len() as u64;
    }
}

/// The part of a manifest that is computed during a download without Merkle trees. Large files are read
/// back from their start, as far as they have arrived without a gap.
#[derive(Default)]
pub struct IncrementalManifest {
    prefixes: BTreeMap<usize, PrefixHash>,
    /// No file before this one has anything left to read.
    file: usize,
}

impl IncrementalManifest {
    /// Hashes up to the next gap. `arrived` takes an offset in the torrent and returns where the
    /// next gap begins.
    pub fn follow(
        &mut self,
        storage: &Storage,
        arrived: impl Fn(u64) -> u64,
        stop: &CancellationToken,
    ) -> Result<(), StorageError> {
        let mut buffer = Vec::new();
        let mut gap = 0;
        while let Some(entry) = storage.metainfo().files().get(self.file) {
            let read = self.prefixes.get(&self.file).map_or(0, |prefix| prefix.size);
            if entry.size < LARGE_FILE || read == entry.size {
                self.file += 1;
                continue;
            }
            check_cancelled(stop)?;
            let at = entry.start + read;
            if gap <= at {
                gap = arrived(at);
            }
            let length = gap.saturating_sub(at).min(entry.size - read).min(READ_CHUNK);
            if length == 0 {
                break;
            }
            if read == 0 {
                storage.watch(self.file)?;
            }
            buffer.resize(length as usize, 0);
            storage.reader().read(at, &mut buffer)?;
            self.prefixes.entry(self.file).or_default().add(&buffer);
        }
        Ok(())
    }

    /// The manifest of a complete download. A file that somebody else has changed is read again.
    pub fn finish(
        mut self,
        storage: &Storage,
        stop: &CancellationToken,
    ) -> Result<Manifest, StorageError> {
        let metainfo = storage.metainfo();
        let dir = storage.dir().clone();
        let files = 0..metainfo.files().len();
        if let Some(Manifest(mut listed)) = proven_manifest(metainfo) {
            let is_edited = |&file: &usize| listed[file].size > 0 && !storage.is_unedited(file);
            let edited = Vec::from_iter(files.filter(is_edited));
            let found = self.hash_remainder(metainfo, edited.iter().copied(), &dir, stop)?;
            edited.into_iter().zip(found.0).for_each(|(file, found)| listed[file] = found);
            return Ok(Manifest(listed));
        }
        self.prefixes.retain(|&file, _| storage.is_unedited(file));
        self.hash_remainder(metainfo, files, &dir, stop)
    }

    fn hash_remainder(
        &self,
        metainfo: &Metainfo,
        files: impl Iterator<Item = usize>,
        dir: &Path,
        stop: &CancellationToken,
    ) -> Result<Manifest, StorageError> {
        let digest = |index: usize| {
            let entry = &metainfo.files()[index];
            let path = dir.join(&entry.path);
            let mut file = OpenMode::Read.open(&path)?;
            let mut prefix = self.prefixes.get(&index).cloned().unwrap_or_default();
            if prefix.size > 0 {
                file.seek(SeekFrom::Start(prefix.size)).map_err(failed("read", &path))?;
            }
            let mut buffer = vec![0; entry.size.clamp(4096, READ_CHUNK) as usize];
            loop {
                check_cancelled(stop)?;
                match file.read(&mut buffer) {
                    Ok(0) => break,
                    Ok(count) => prefix.add(&buffer[..count]),
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(failed("read", &path)(error)),
                }
            }
            let sha256 = prefix.hash.finish();
            Ok(ManifestFile { path: entry.portable_path(), size: prefix.size, sha256 })
        };
        let threads = threads_for(metainfo.size(), LARGE_FILE);
        in_parallel(threads, files, digest).map(Manifest)
    }
}

/// The manifest of the torrent's files as they are in `dir`.
pub fn manifest(
    metainfo: &Metainfo,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<Manifest, StorageError> {
    IncrementalManifest::default().hash_remainder(metainfo, 0..metainfo.files().len(), dir, stop)
}

/// The manifest in the metainfo, if the pieces are checked against Merkle trees. Hashing the files a
/// second time would then prove nothing more.
pub fn proven_manifest(metainfo: &Metainfo) -> Option<Manifest> {
    metainfo.has_merkle_trees().then(|| metainfo.listed_manifest()).flatten()
}

/// Checks the `files` in `dir` against the digests in the metainfo, unless their pieces have been
/// checked against Merkle trees. A torrent without a manifest passes.
pub fn verify_digests(
    metainfo: &Metainfo,
    files: &BTreeSet<usize>,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<(), StorageError> {
    if metainfo.has_merkle_trees() || metainfo.file_digest(0).is_none() {
        return Ok(());
    }
    let found = IncrementalManifest::default().hash_remainder(
        metainfo,
        files.iter().copied(),
        dir,
        stop,
    )?;
    let mut pairs = files.iter().zip(found.0);
    match pairs.find(|(file, found)| metainfo.file_digest(**file) != Some(&found.sha256.0)) {
        Some((file, _)) => Err(StorageError::Changed(dir.join(&metainfo.files()[*file].path))),
        None => Ok(()),
    }
}
