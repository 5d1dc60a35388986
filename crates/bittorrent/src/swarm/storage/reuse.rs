//! Taking pieces from an earlier version on disk instead of from peers. Everything here blocks.
//!
//! The manifest in the metainfo says where to look: a file's digest finds it under any name, and a
//! piece's rolling checksum finds it at any offset. Only the piece's own hash decides whether it is
//! taken. The earlier version is only read, and whatever is wrong with it costs a download.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::metainfo::rolling_checksum::{RollingWindow, WORD};
use crate::swarm::metainfo::selection::FileSelection;
use crate::swarm::metainfo::{Metainfo, Span};
use crate::swarm::storage::disk::{OpenFiles, StorageError};
use crate::swarm::storage::remote::RemoteFiles;
use crate::swarm::storage::{Storage, check_cancelled};

/// The offsets tried between two reads. It is a whole number of words, and small enough to stay in
/// the cache.
const STRIDE: usize = 128 * 1024;
/// Scanning is assumed to be this many times faster than downloading. Unchanged files are scanned
/// only if that takes less time than downloading all that is missing.
const SEARCH_SPEEDUP: u64 = 32;
/// A scan skips the data that it has matched, so a range that is needed twice takes another scan.
const EXTRA_SCANS: usize = 2;
/// With this many bits per checksum, one offset in as many passes the prefilter by chance.
const PREFILTER_BITS_PER_SUM: usize = 256;
/// The prefilter grows to 8 MiB at most.
const MAX_PREFILTER_BITS: usize = 1 << 26;

/// Complete content on disk that may have much in common with a download.
#[derive(Clone, Debug)]
pub struct EarlierVersion {
    /// The torrent of that version.
    pub metainfo: Metainfo,
    /// The folder that holds its data, at `dir/NAME`.
    pub dir: PathBuf,
    /// Where the data is read from, unless that is `dir`.
    pub remote: Option<Arc<dyn RemoteFiles>>,
    /// Whether the download may share its files by hard links, which makes them read-only.
    pub is_shareable: bool,
}

/// Writes the missing pieces that `earlier` has to `storage`, and adds them to `stored`. The
/// likeliest version comes first.
pub fn reuse(
    storage: &Storage,
    stored: &mut Bitfield,
    earlier: &[EarlierVersion],
    open: &Arc<OpenFiles>,
    stop: &CancellationToken,
) -> Result<(), StorageError> {
    let layout = storage.metainfo().layout();
    for (rank, EarlierVersion { metainfo, dir, remote, .. }) in earlier.iter().enumerate() {
        let old =
            Storage::new(FileSelection::all(metainfo.clone()), dir.clone(), None, open.clone())
                .reading_from(remote.clone());
        let scanner =
            VersionScanner { new: storage, layout, stored, old: &old, buffer: Vec::new(), stop };
        let outcome = scanner.run(rank == 0);
        old.close();
        outcome?;
    }
    Ok(())
}

/// Scans one earlier version, which it reads as one sequence of bytes.
struct VersionScanner<'a> {
    new: &'a Storage,
    layout: &'a Layout,
    stored: &'a mut Bitfield,
    old: &'a Storage,
    buffer: Vec<u8>,
    stop: &'a CancellationToken,
}

impl VersionScanner<'_> {
    fn run(mut self, is_likeliest: bool) -> Result<(), StorageError> {
        let old = self.old.metainfo();
        let matches = matching_files(self.new.metainfo(), self.old.metainfo());
        self.copy_matching_files(&matches)?;
        self.copy_short_pieces()?;

        let size = old.layout().size;
        let changed = changed_ranges(old, &matches, self.layout.piece_length.into());
        let mut is_exhausted = false;
        if is_likeliest {
            is_exhausted = !self.scan(&changed)? && changed.first() == Some(&(0..size));
        }
        for _ in 0..EXTRA_SCANS {
            let missing = self.missing().count() as u64 * u64::from(self.layout.piece_length);
            if is_exhausted || missing.saturating_mul(SEARCH_SPEEDUP) < size {
                break;
            }
            is_exhausted = !self.scan(std::slice::from_ref(&(0..size)))?;
        }
        Ok(())
    }

    fn lacks(&self, piece: u32) -> bool {
        piece < self.layout.pieces()
            && !self.stored.contains(piece)
            && self.new.selection().wants(piece)
    }

    fn missing(&self) -> impl Iterator<Item = u32> {
        (0..self.layout.pieces()).filter(|&piece| self.lacks(piece))
    }

    /// Takes the pieces that lie wholly in files which the old version has too.
    fn copy_matching_files(&mut self, matches: &[Option<usize>]) -> Result<(), StorageError> {
        let new = self.new.metainfo();
        let old = self.old.metainfo();
        for piece in 0..self.layout.pieces() {
            if !self.lacks(piece) {
                continue;
            }
            let locate = |span: Span| {
                Some((old.files()[matches[span.file]?].start + span.offset, span.within))
            };
            let locations: Option<Vec<_>> = new.piece_spans(piece).map(locate).collect();
            let Some(locations) = locations else { continue };
            self.buffer.clear();
            self.buffer.resize(self.layout.len(piece) as usize, 0);
            for (start, within) in locations {
                read(self.old, start, &mut self.buffer[within]);
            }
            self.store_if_valid(piece)?;
        }
        Ok(())
    }

    /// No window fits a piece that ends with its file. That file is likely to end in the same way as the
    /// old one of its path, or as the old version.
    fn copy_short_pieces(&mut self) -> Result<(), StorageError> {
        let new = self.new.metainfo();
        let old = self.old.metainfo();
        let ends = old.files().iter().map(|it| (inner_path(&it.path), it.start + it.size));
        let ends = HashMap::<_, _>::from_iter(ends);
        for piece in 0..self.layout.pieces() {
            let length = self.layout.len(piece);
            if length == self.layout.piece_length || !self.lacks(piece) {
                continue;
            }
            let last_file = new.piece_spans(piece).last().map(|span| &new.files()[span.file]);
            let end = last_file.and_then(|file| ends.get(inner_path(&file.path)));
            self.take(piece, end.unwrap_or(&old.layout().size).saturating_sub(length.into()))?;
        }
        Ok(())
    }

    /// Takes a missing piece if it is at this offset of the old version, and returns whether it
    /// did.
    fn take(&mut self, piece: u32, at: u64) -> Result<bool, StorageError> {
        if !self.lacks(piece) {
            return Ok(false);
        }
        self.buffer.resize(self.layout.len(piece) as usize, 0);
        read(self.old, at, &mut self.buffer);
        self.store_if_valid(piece)
    }

    fn store_if_valid(&mut self, piece: u32) -> Result<bool, StorageError> {
        check_cancelled(self.stop)?;
        let is_valid = self.new.metainfo().verify_piece(piece, &self.buffer);
        if is_valid {
            self.new.write(piece, &self.buffer)?;
            self.stored.insert(piece);
        }
        Ok(is_valid)
    }

    /// Looks for the missing pieces at every offset in `ranges`, and returns whether it took any.
    fn scan(&mut self, ranges: &[Range<u64>]) -> Result<bool, StorageError> {
        let length = self.layout.piece_length;
        let before = self.stored.count();
        let whole = self.missing().filter(|&piece| self.layout.len(piece) == length);
        let summed = |piece| Some((self.new.metainfo().piece_sum(piece)?, piece));
        let mut wanted = WantedSums::new(whole.filter_map(summed));
        for range in ranges {
            let mut from = range.start;
            while let Some((at, pieces)) = self.seek(from..range.end, &mut wanted)? {
                from = at + 1;
                for first in pieces {
                    // What follows a piece in one version mostly follows it in the other.
                    let mut piece = first;
                    let mut end = at;
                    while self.take(piece, end)? {
                        wanted.remove(self.new.metainfo().piece_sum(piece), piece);
                        end += u64::from(self.layout.len(piece));
                        piece += 1;
                    }
                    from = from.max(end);
                }
            }
        }
        Ok(self.stored.count() > before)
    }

    /// The first offset in `offsets` whose checksum matches any wanted pieces, with those pieces.
    /// They are then removed from `wanted`, so that checksums crafted to match everywhere cost only
    /// one hash each.
    fn seek(
        &mut self,
        offsets: Range<u64>,
        wanted: &mut WantedSums,
    ) -> Result<Option<(u64, Vec<u32>)>, StorageError> {
        let length = u64::from(self.layout.piece_length);
        let end = offsets.end.min((self.old.metainfo().layout().size + 1).saturating_sub(length));
        if offsets.start >= end || wanted.pieces.is_empty() {
            return Ok(None);
        }
        self.buffer.resize(length as usize + WORD, 0);
        read(self.old, offsets.start, &mut self.buffer);
        let mut window = RollingWindow::new(&self.buffer);
        let mut first = Vec::new();
        let mut after = Vec::new();
        for at in (offsets.start..end).step_by(STRIDE) {
            check_cancelled(self.stop)?;
            for (edge, start) in [(&mut first, at), (&mut after, at + length)] {
                edge.resize((end - at).min(STRIDE as u64) as usize + WORD, 0);
                read(self.old, start, edge);
            }
            if let Some((moved, sum)) = window.seek(&first, &after, |sum| wanted.has(sum)) {
                return Ok(wanted.pieces.remove(&sum).map(|pieces| (at + moved as u64, pieces)));
            }
        }
        Ok(None)
    }
}

/// Fills `buffer` from `start` on, with zeros past the end and for whatever cannot be read.
fn read(old: &Storage, start: u64, buffer: &mut [u8]) {
    let mut reader = old.reader();
    let mut filled = 0;
    for span in old.metainfo().spans(start, buffer.len()) {
        buffer[filled..span.within.start].fill(0);
        filled = span.within.end;
        let start = start + span.within.start as u64;
        let part = &mut buffer[span.within];
        if reader.read(start, part).is_err() {
            part.fill(0);
        }
    }
    buffer[filled..].fill(0);
}

/// A path without the torrent's name.
fn inner_path(path: &Path) -> &Path {
    let mut components = path.components();
    components.next();
    components.as_path()
}

/// For each new file, the old file with the same digest. If either torrent has no digests, files
/// are matched by path and size.
pub(super) fn matching_files(new: &Metainfo, old: &Metainfo) -> Vec<Option<usize>> {
    let by_digest = new.file_digest(0).and(old.file_digest(0)).is_some();
    let olds = 0..old.files().len();
    let news = 0..new.files().len();
    fn key(of: &Metainfo, file: usize, by_digest: bool) -> (u64, Option<&[u8]>) {
        let entry = &of.files()[file];
        let path = Some(inner_path(&entry.path).as_os_str().as_encoded_bytes());
        (entry.size, if by_digest { of.file_digest(file) } else { path })
    }
    let known: HashMap<_, _> = olds.map(|file| (key(old, file, by_digest), file)).collect();
    news.map(|file| known.get(&key(new, file, by_digest)).copied()).collect()
}

/// The offsets of the old version at which a window reaches into a file that has no match in the
/// new version.
fn changed_ranges(old: &Metainfo, matches: &[Option<usize>], window: u64) -> Vec<Range<u64>> {
    let kept: HashSet<_> = matches.iter().flatten().collect();
    let mut ranges = Vec::<Range<u64>>::new();
    for (_, file) in old.files().iter().enumerate().filter(|(index, _)| !kept.contains(index)) {
        let start = file.start.saturating_sub(window);
        let end = file.start + file.size;
        match ranges.last_mut() {
            Some(last) if last.end >= start => last.end = end,
            _ => ranges.push(start..end),
        }
    }
    ranges
}

/// The missing pieces by their sums.
struct WantedSums {
    pieces: HashMap<u64, Vec<u32>>,
    /// A bit for the high bits of each checksum. It saves the map lookup at almost every offset.
    prefilter: Vec<u64>,
    shift: u32,
}

impl WantedSums {
    fn new(sums: impl Iterator<Item = (u64, u32)>) -> Self {
        let mut pieces = HashMap::<_, Vec<_>>::new();
        for (sum, piece) in sums {
            pieces.entry(sum).or_default().push(piece);
        }
        let bits = (pieces.len().max(1) * PREFILTER_BITS_PER_SUM)
            .next_power_of_two()
            .min(MAX_PREFILTER_BITS);
        let mut prefilter = vec![0; bits / 64];
        let shift = 64 - bits.ilog2();
        for bit in pieces.keys().map(|sum| (sum >> shift) as usize) {
            prefilter[bit / 64] |= 1 << (bit % 64);
        }
        Self { pieces, prefilter, shift }
    }

    fn has(&self, sum: u64) -> bool {
        let bit = (sum >> self.shift) as usize;
        self.prefilter[bit / 64] >> (bit % 64) & 1 == 1 && self.pieces.contains_key(&sum)
    }

    /// Stops looking for a piece, unless others share its sum.
    fn remove(&mut self, sum: Option<u64>, piece: u32) {
        if let Some(sum) = sum.filter(|sum| self.pieces.get(sum).is_some_and(|p| p == &[piece])) {
            self.pieces.remove(&sum);
        }
    }
}
