//! Reading a torrent's data, and noticing that somebody has edited it.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::RwLockReadGuard;

use axep_core::tasks::lock;

use super::{OpenedFile, Storage};
use crate::swarm::storage::disk::{FileKey, OpenMode, StorageError, failed};

impl Storage {
    /// Starts a batch of reads.
    pub fn reader(&self) -> BlockReader<'_> {
        BlockReader { storage: self, dir: self.dir(), current: None, changed: None }
    }

    /// Reads a whole piece into `buffer` and checks it against its hash.
    pub fn read_verified(&self, piece: u32, buffer: &mut Vec<u8>) -> Result<(), StorageError> {
        self.read_and_hash(piece, buffer).inspect_err(|_| *lock(&self.failed_piece) = Some(piece))
    }

    /// The verified bytes of a file from `offset` on, up to the end of that piece.
    pub fn read_verified_from(&self, file: usize, offset: u64) -> Result<Vec<u8>, StorageError> {
        let entry = &self.metainfo().files()[file];
        let piece_length = u64::from(self.metainfo().piece_length());
        let start = entry.start + offset;
        let mut piece = Vec::new();
        self.read_verified((start / piece_length) as u32, &mut piece)?;
        piece.drain(..(start % piece_length) as usize);
        piece.truncate((entry.size - offset).min(piece_length) as usize);
        Ok(piece)
    }

    fn read_and_hash(&self, piece: u32, buffer: &mut Vec<u8>) -> Result<(), StorageError> {
        let layout = self.metainfo().layout();
        buffer.resize(layout.len(piece) as usize, 0);
        let mut reader = self.reader();
        reader.read(layout.start(piece), buffer)?;
        let changed = reader.finish()?;
        if self.metainfo().verify_piece(piece, buffer) {
            return Ok(());
        }
        let suspect = || self.dir().join(self.metainfo().suspect_in(piece, buffer));
        Err(StorageError::Changed(changed.unwrap_or_else(suspect)))
    }

    /// The last piece that [`Self::read_verified`] has failed on.
    pub fn failed_piece(&self) -> Option<u32> {
        *lock(&self.failed_piece)
    }

    /// Fills each buffer from its start in the torrent on, provided that all of them lie in one
    /// file that is open, unedited and in the page cache. Unlike the other methods, it does not
    /// block.
    pub fn read_cached<'a>(
        &self,
        buffers: impl Iterator<Item = (u64, &'a mut [u8])>,
    ) -> Option<()> {
        let mut opened = None;
        for (start, buffer) in buffers {
            let span = self.metainfo().spans(start, buffer.len()).next()?;
            if opened.is_none() {
                let key = FileKey { storage: self.id, file: span.file, mode: OpenMode::Read };
                opened = Some((span.file, self.open.if_open(key)?));
            }
            let (index, file) = opened.as_ref()?;
            let fits = *index == span.file && span.within.len() == buffer.len();
            (fits && self.disk().read_cached(file, buffer, span.offset)).then_some(())?;
        }
        let (index, file) = opened?;
        let Some(expected) = self.expected(index) else { return Some(()) };
        expected.matches(&file.metadata().ok()?).then_some(())
    }
}

/// A batch of reads that looks at each file's stamp once, after reading from it, so that an edit
/// in between is noticed too.
pub struct BlockReader<'a> {
    storage: &'a Storage,
    dir: RwLockReadGuard<'a, PathBuf>,
    current: Option<OpenedFile>,
    changed: Option<PathBuf>,
}

impl BlockReader<'_> {
    /// Prefetches these ranges of the torrent if they span several uncached files. Reading small
    /// files one after another would leave the disk idle most of the time.
    pub fn read_ahead(&self, ranges: impl Iterator<Item = (u64, usize)>) -> Option<()> {
        let storage = self.storage;
        let disk = self.storage.disk();
        let spans = ranges.flat_map(|(start, length)| storage.metainfo().spans(start, length));
        let spans = Vec::from_iter(spans);
        let open = |file| storage.open(&self.dir, file, OpenMode::Read).ok().map(|it| it.file);
        // The first file may be in memory from the batch before.
        let last = spans.last().filter(|last| last.file != spans[0].file)?;
        if disk.read_cached(&*open(last.file)?, &mut [0], last.offset) {
            return None;
        }
        spans.iter().try_for_each(|span| {
            disk.read_ahead(&*open(span.file)?, span.offset, span.within.len()).then_some(())
        })
    }

    /// Fills `buffer` from `start` in the torrent on.
    pub fn read(&mut self, start: u64, buffer: &mut [u8]) -> Result<(), StorageError> {
        let mut filled = 0;
        for span in self.storage.metainfo().spans(start, buffer.len()) {
            buffer[filled..span.within.start].fill(0);
            filled = span.within.end;
            if let Some(remote) = &self.storage.remote {
                remote.read(span.file, span.offset, &mut buffer[span.within]).map_err(|error| {
                    failed("read", &self.dir.join(&self.storage.metainfo().files()[span.file].path))(error)
                })?;
                continue;
            }
            let opened = match self.current.take_if(|opened| opened.index == span.file) {
                Some(opened) => opened,
                None => {
                    self.leave_file()?;
                    self.storage.open(&self.dir, span.file, OpenMode::Read)?
                }
            };
            self.storage.disk().read(&opened.file, &mut buffer[span.within], span.offset).map_err(
                |error| match error.kind() {
                    ErrorKind::UnexpectedEof => StorageError::Changed(opened.path.clone()),
                    _ => failed("read", &opened.path)(error),
                },
            )?;
            self.current = Some(opened);
        }
        buffer[filled..].fill(0);
        Ok(())
    }

    /// A file that was read and whose stamp is not the expected one, if there is any.
    pub fn finish(mut self) -> Result<Option<PathBuf>, StorageError> {
        self.leave_file().map(|()| self.changed)
    }

    fn leave_file(&mut self) -> Result<(), StorageError> {
        if let Some(opened) = self.current.take()
            && let Some(expected) = self.storage.expected(opened.index)
        {
            let found = opened.file.metadata().map_err(failed("inspect", &opened.path))?;
            if !expected.matches(&found) {
                self.changed = Some(opened.path);
            }
        }
        Ok(())
    }
}
