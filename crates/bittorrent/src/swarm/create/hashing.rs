//! The hashes of a new torrent: SHA-1 by piece and, for a manifest, SHA-256 by file.

use std::fs::File;
use std::io::{ErrorKind, Read as _};
use std::slice;

use axep_core::object::{Digest, Digester, piece_hash};
use tokio_util::sync::CancellationToken;

use crate::swarm::create::walk::{CreateError, WalkedFile, unreadable};
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::rolling_checksum;
use crate::swarm::storage::parallel_hash::{hash_in_parallel, threads_for};

/// The bytes read at a time, unless a piece is larger.
const CHUNK: u32 = 256 * 1024;

/// The result of hashing. Only a manifest needs `sums` and `digests`.
#[derive(Default)]
pub struct Hashes {
    /// The SHA-1 of each piece, concatenated.
    pub pieces: Vec<u8>,
    pub sums: Vec<u8>,
    /// The SHA-256 of each file.
    pub digests: Vec<Digest>,
}

/// Reads each file once. Blocks.
pub fn hash(
    files: &[WalkedFile],
    Layout { size, piece_length }: Layout,
    with_manifest: bool,
    stop: &CancellationToken,
) -> Result<Hashes, CreateError> {
    let chunk_length = u64::from(CHUNK.max(piece_length));
    let mut reader =
        ConcatReader { files: files.iter(), open: None, digests: with_manifest.then(Vec::new) };
    let read = |number: usize, chunk: &mut Vec<u8>| {
        if stop.is_cancelled() {
            return Err(CreateError::Stopped);
        }
        let left = size.saturating_sub(number as u64 * chunk_length);
        chunk.resize(left.min(chunk_length) as usize, 0);
        reader.fill(chunk).map(|()| left > 0)
    };
    let work = |_, chunk: &[u8]| {
        let mut hashes = Vec::new();
        let mut sums = Vec::new();
        for piece in chunk.chunks(piece_length as usize) {
            hashes.extend(piece_hash(piece));
            if with_manifest {
                sums.extend(rolling_checksum::sum(piece).to_be_bytes());
            }
        }
        Ok((hashes, sums))
    };
    let mut all = Hashes::default();
    for (hashes, sums) in hash_in_parallel(threads_for(size, chunk_length), read, work)? {
        all.pieces.extend(hashes);
        all.sums.extend(sums);
    }
    Ok(Hashes { digests: reader.digests.unwrap_or_default(), ..all })
}

/// Reads files as one sequence of bytes.
struct ConcatReader<'a> {
    files: slice::Iter<'a, WalkedFile>,
    open: Option<OpenFile<'a>>,
    digests: Option<Vec<Digest>>,
}

struct OpenFile<'a> {
    found: &'a WalkedFile,
    file: File,
    left: u64,
    digest: Digester,
}

impl ConcatReader<'_> {
    /// Fills `chunk`, and passes any empty files that follow.
    fn fill(&mut self, mut chunk: &mut [u8]) -> Result<(), CreateError> {
        loop {
            let mut open = match self.open.take() {
                Some(open) => open,
                None => {
                    let Some(found) = self.files.next() else { return Ok(()) };
                    let file = File::open(&found.source).map_err(unreadable(&found.source))?;
                    OpenFile { found, file, left: found.stamp.size, digest: Digester::default() }
                }
            };
            let part;
            (part, chunk) = chunk.split_at_mut(open.left.min(chunk.len() as u64) as usize);
            open.file.read_exact(part).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => CreateError::Changed(open.found.source.clone()),
                _ => unreadable(&open.found.source)(error),
            })?;
            open.left -= part.len() as u64;
            if self.digests.is_some() {
                open.digest.update(part);
            }
            if open.left > 0 {
                self.open = Some(open);
                return Ok(());
            }
            if let Some(digests) = &mut self.digests {
                digests.push(open.digest.finish());
            }
        }
    }
}
