//! Checking that a folder holds a torrent's data, without changing anything in it.

use std::fs::File;
use std::io::Read as _;
use std::path::Path;

use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::storage::check_cancelled;
use crate::swarm::storage::disk::{OpenMode, StorageError, failed};
use crate::swarm::storage::parallel_hash::{hash_in_parallel, threads_for};
use crate::swarm::storage::stamps::FileStamps;

/// Hashes the data in `dir`, and returns the stamps to seed it with. Blocks.
///
/// [`StorageError::Changed`] names a file of the wrong size, or one in the first wrong piece.
pub fn verify(
    metainfo: &Metainfo,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<FileStamps, StorageError> {
    // Taken first, so that an edit during the check shows later as a changed stamp.
    let stamps = FileStamps::read(metainfo, dir)?;
    let path = |file: usize| dir.join(&metainfo.files()[file].path);
    let mut sizes = metainfo.files().iter().zip(&stamps.0);
    if let Some(file) = sizes.position(|(file, stamp)| file.size != stamp.size) {
        return Err(StorageError::Changed(path(file)));
    }
    let layout = metainfo.layout();
    let mut open = None::<(usize, File)>;
    let read = |piece: usize, buffer: &mut Vec<u8>| {
        check_cancelled(stop)?;
        // Zeros stay where the piece covers a pad file.
        buffer.clear();
        buffer.resize(layout.len(piece as u32) as usize, 0);
        if buffer.is_empty() {
            return Ok(false);
        }
        for span in metainfo.piece_spans(piece as u32) {
            let file = match open.take() {
                Some((index, file)) if index == span.file => file,
                _ => OpenMode::Read.open(&path(span.file))?,
            };
            // Pieces come in order, so each file is read from its start to its end.
            (&file)
                .read_exact(&mut buffer[span.within])
                .map_err(failed("read", &path(span.file)))?;
            open = Some((span.file, file));
        }
        Ok(true)
    };
    let judge = |piece: usize, data: &[u8]| {
        if metainfo.verify_piece(piece as u32, data) {
            return Ok(());
        }
        Err(StorageError::Changed(dir.join(metainfo.suspect_in(piece as u32, data))))
    };
    hash_in_parallel(threads_for(layout.size, layout.piece_length.into()), read, judge)
        .map(|_| stamps)
}
