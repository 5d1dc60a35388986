//! The hashes of a new torrent: SHA-1 by piece, Merkle trees by file, and the digests of a manifest.

use std::fs::File;
use std::io::{ErrorKind, Read as _};

use axep_core::object::{Digest, Digester, piece_hash};
use tokio_util::sync::CancellationToken;

use crate::swarm::create::plan::Plan;
use crate::swarm::create::walk::{CreateError, WalkedFile, unreadable};
use crate::swarm::metainfo::{Span, merkle, rolling_checksum, spans};
use crate::swarm::storage::parallel_hash::{hash_in_parallel, threads_for};
use crate::swarm::storage::remote::RemoteFiles;

/// The bytes read at a time, unless a piece is larger.
const CHUNK: u32 = 256 * 1024;

/// Which hashes are computed.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub sha1: bool,
    /// The files' digests and the pieces' rolling checksums.
    pub manifest: bool,
    /// The piece layers of the files that have more bytes than this, if any are wanted.
    pub layers_above: Option<u64>,
}

/// The result of hashing.
#[derive(Default)]
pub struct Hashes {
    /// The SHA-1 of each piece, concatenated.
    pub pieces: Vec<u8>,
    pub sums: Vec<u8>,
    /// The SHA-256 of each file.
    pub digests: Vec<Digest>,
    /// The piece layers, concatenated. A file that fits in a piece has its root there.
    pub layers: Vec<Digest>,
}

/// Reads each file once, from the disk or from `remote`. Blocks.
pub fn hash(
    files: &[WalkedFile],
    Plan { layout, extents }: &Plan,
    wanted: Wanted,
    remote: Option<&dyn RemoteFiles>,
    stop: &CancellationToken,
) -> Result<Hashes, CreateError> {
    let piece_length = layout.piece_length;
    let chunk_length = u64::from(CHUNK.max(piece_length));
    let spans_at = |start, length| spans(extents, |extent| *extent, start, length);
    let digests = wanted.manifest.then(|| vec![Digest::of(&[]); files.len()]);
    let mut reader = FileReader { files, remote, open: None, digest: Digester::default(), digests };
    let read = |number: usize, chunk: &mut Vec<u8>| {
        if stop.is_cancelled() {
            return Err(CreateError::Stopped);
        }
        let start = number as u64 * chunk_length;
        chunk.resize(layout.size.saturating_sub(start).min(chunk_length) as usize, 0);
        let mut filled = 0;
        for span in spans_at(start, chunk.len()) {
            chunk[filled..span.within.start].fill(0);
            filled = span.within.end;
            reader.read(&span, &mut chunk[span.within.clone()])?;
        }
        if wanted.sha1 {
            chunk[filled..].fill(0);
        }
        Ok(!chunk.is_empty())
    };
    let work = |number: usize, chunk: &[u8]| {
        let mut hashes = Hashes::default();
        let starts = (number as u64 * chunk_length..).step_by(piece_length as usize);
        for (piece, start) in chunk.chunks(piece_length as usize).zip(starts) {
            if wanted.sha1 {
                hashes.pieces.extend(piece_hash(piece));
            }
            if wanted.manifest {
                hashes.sums.extend(rolling_checksum::sum(piece).to_be_bytes());
            }
            for span in spans_at(start, piece.len()) {
                let (_, size) = extents[span.file];
                if wanted.layers_above.is_some_and(|limit| size > limit) {
                    hashes.layers.push(merkle::piece_hash(&piece[span.within], size, piece_length));
                }
            }
        }
        Ok(hashes)
    };
    let mut all = Hashes::default();
    for hashes in hash_in_parallel(threads_for(layout.size, chunk_length), read, work)? {
        all.pieces.extend(hashes.pieces);
        all.sums.extend(hashes.sums);
        all.layers.extend(hashes.layers);
    }
    Ok(Hashes { digests: reader.digests.unwrap_or_default(), ..all })
}

/// Reads the files in order, each from its start to its end.
struct FileReader<'a> {
    files: &'a [WalkedFile],
    remote: Option<&'a dyn RemoteFiles>,
    /// The file that has been read in part, and the digest of that part.
    open: Option<File>,
    digest: Digester,
    digests: Option<Vec<Digest>>,
}

impl FileReader<'_> {
    fn read(&mut self, span: &Span, buffer: &mut [u8]) -> Result<(), CreateError> {
        let WalkedFile { source, stamp, .. } = &self.files[span.file];
        let read = match (self.remote, self.open.take()) {
            (Some(remote), _) => remote.read(span.file, span.offset, buffer),
            (None, open) => open
                .map_or_else(|| File::open(source), Ok)
                .and_then(|file| self.open.insert(file).read_exact(buffer)),
        };
        read.map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => CreateError::Changed(source.clone()),
            _ => unreadable(source)(error),
        })?;
        let is_last = span.offset + buffer.len() as u64 == stamp.size;
        self.open.take_if(|_| is_last);
        if let Some(digests) = &mut self.digests {
            self.digest.update(buffer);
            if is_last {
                digests[span.file] = std::mem::take(&mut self.digest).finish();
            }
        }
        Ok(())
    }
}
