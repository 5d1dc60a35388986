//! Reads a file while it downloads.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::shared::TorrentShared;
use super::{Metainfo, Torrent};

/// How long a reader waits for one piece.
const PIECE_TIMEOUT: Duration = Duration::from_secs(120);

/// A range of one file. While this lives, the download fetches that range first and in order.
pub struct FileReader {
    torrent: Arc<TorrentShared>,
    metainfo: Metainfo,
    id: u64,
    file: usize,
    rest: Range<u64>,
}

fn piece_at(metainfo: &Metainfo, file: usize, offset: u64) -> u32 {
    ((metainfo.files()[file].start + offset) / u64::from(metainfo.piece_length())) as u32
}

impl Torrent {
    /// Starts to read a range of the file with this index, unless the metainfo is not known or has no
    /// such range.
    pub fn read_file(&self, file: usize, range: Range<u64>) -> Option<FileReader> {
        let metainfo = self.metainfo()?;
        if range.is_empty() || range.end > metainfo.files().get(file)?.size {
            return None;
        }
        let pieces =
            piece_at(&metainfo, file, range.start)..piece_at(&metainfo, file, range.end - 1) + 1;
        let id = self.0.session().add_reader(pieces, Instant::now());
        Some(FileReader { torrent: self.0.clone(), metainfo, id, file, rest: range })
    }
}

impl FileReader {
    /// Waits for the next bytes, up to the end of their piece. They are checked against its hash again
    /// as they are read.
    pub async fn read(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let (file, offset) = (self.file, self.rest.start);
        let piece = piece_at(&self.metainfo, file, offset);
        let arrived =
            self.torrent.wait_for(|session| session.advance_reader(self.id, piece).then_some(()));
        let arrived =
            tokio::time::timeout(PIECE_TIMEOUT, self.torrent.stop.run_until_cancelled(arrived))
                .await?;
        let storage = arrived.and(self.torrent.storage.get()).cloned();
        let storage = storage.ok_or_else(|| io::Error::other("the download has stopped"))?;
        let read = self.torrent.blocking(move |_| storage.read_verified_from(file, offset));
        let mut bytes = read.await.map_err(io::Error::other)?;
        bytes.truncate((self.rest.end - offset).min(bytes.len() as u64) as usize);
        self.rest.start += bytes.len() as u64;
        Ok(Some(bytes))
    }
}

impl Drop for FileReader {
    fn drop(&mut self) {
        self.torrent.session().remove_reader(self.id);
    }
}
