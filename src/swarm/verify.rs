//! Checking that a folder holds a torrent's data, without changing anything in it.

use std::fs::File;
use std::io::Read as _;
use std::path::Path;

use tokio_util::sync::CancellationToken;

use super::files::{Access, StorageError, failed};
use super::metainfo::Metainfo;
use super::stamps::Stamps;

/// Hashes the data in `dir`, and gives the stamps to seed it with. Blocks.
///
/// [`StorageError::Changed`] names a file of the wrong size, or the one that has the largest share
/// in the first wrong piece.
pub fn verify(
    metainfo: &Metainfo,
    dir: &Path,
    stop: &CancellationToken,
) -> Result<Stamps, StorageError> {
    // Taken first, so that an edit during the check shows later as a changed stamp.
    let stamps = Stamps::read(metainfo, dir)?;
    let path = |file: usize| dir.join(&metainfo.files()[file].path);
    let mut sizes = metainfo.files().iter().zip(&stamps.0);
    if let Some(file) = sizes.position(|(file, stamp)| file.size != stamp.size) {
        return Err(StorageError::Changed(path(file)));
    }
    let (layout, mut buffer) = (metainfo.layout(), Vec::new());
    let mut open: Option<(usize, File)> = None;
    for piece in 0..layout.pieces() {
        if stop.is_cancelled() {
            return Err(StorageError::Stopped);
        }
        // Zeros stay where the piece covers a pad file.
        buffer.clear();
        buffer.resize(layout.len(piece) as usize, 0);
        let spans = || metainfo.spans(layout.start(piece), layout.len(piece) as usize);
        for span in spans() {
            let file = match open.take() {
                Some((index, file)) if index == span.file => file,
                _ => Access::Read.open(&path(span.file))?,
            };
            // Pieces come in order, so each file is read from its start to its end.
            (&file)
                .read_exact(&mut buffer[span.within])
                .map_err(failed("read", &path(span.file)))?;
            open = Some((span.file, file));
        }
        if !metainfo.verifies(piece, &buffer) {
            let suspect = spans().max_by_key(|span| span.within.len()).map(|span| path(span.file));
            return Err(StorageError::Changed(
                suspect.unwrap_or_else(|| dir.join(metainfo.name())),
            ));
        }
    }
    Ok(stamps)
}
