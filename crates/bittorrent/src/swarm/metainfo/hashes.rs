//! What the pieces of a torrent are checked against.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use axep_core::object::{Digest, piece_hash};
use bytes::Bytes;

use super::layout::BLOCK;
use super::merkle::{self, PieceTree};
use super::{DIGEST_BYTES, FileEntry, HASH_BYTES, Metainfo, Span};

/// The piece layers of a v2 torrent's files, by their roots. A file that fits in a piece has none.
pub type PieceLayers = BTreeMap<Digest, Arc<PieceTree>>;

pub(super) enum PieceHashes {
    /// The SHA-1 of each piece (BEP 3).
    Sha1(Bytes),
    /// The piece layers in the manifest, and where each file's starts. A file of one block has none,
    /// because its root is its digest.
    Manifest { layers: Bytes, starts: Vec<usize> },
    /// The root of each file, and the layers that are known (BEP 52).
    V2 { roots: Vec<Digest>, layers: PieceLayers },
}

/// How many hashes the manifest has for a file.
pub fn listed_hashes(size: u64, piece_length: u32) -> usize {
    if size > BLOCK.into() { size.div_ceil(piece_length.into()) as usize } else { 0 }
}

/// Whether each file starts a piece or lies within one, and padding only ends a piece. Every part of
/// a piece is then a node of its file's tree.
pub fn is_aligned(files: impl Iterator<Item = (u64, u64)>, piece_length: u32, end: u64) -> bool {
    let length = u64::from(piece_length);
    let mut previous_end = 0;
    let all_fit = files.filter(|(_, size)| *size > 0).all(|(start, size)| {
        let previous_end = std::mem::replace(&mut previous_end, start + size);
        start == previous_end.next_multiple_of(length)
            || start == previous_end && start % length + size <= length
    });
    all_fit && end == previous_end && piece_length.is_power_of_two() && piece_length >= BLOCK
}

impl PieceHashes {
    /// The hashes of a manifest's `layers`, if they fit the files.
    pub(super) fn of_manifest(
        layers: Bytes,
        files: &[FileEntry],
        piece_length: u32,
        end: u64,
    ) -> Option<Self> {
        let mut count = 0;
        let start = |file: &FileEntry| {
            let start = count;
            count += listed_hashes(file.size, piece_length);
            start
        };
        let starts = files.iter().map(start).collect();
        let extents = files.iter().map(|file| (file.start, file.size));
        let fits = layers.len() == count * DIGEST_BYTES && is_aligned(extents, piece_length, end);
        fits.then_some(Self::Manifest { layers, starts })
    }
}

impl Metainfo {
    /// Whether its pieces are checked against SHA-256 Merkle trees, and not against SHA-1.
    pub fn has_merkle_trees(&self) -> bool {
        !matches!(self.0.hashes, PieceHashes::Sha1(_))
    }

    /// Whether `data` is the content of `piece`.
    pub(crate) fn verify_piece(&self, piece: u32, data: &[u8]) -> bool {
        if let PieceHashes::Sha1(hashes) = &self.0.hashes {
            return hashes.chunks_exact(HASH_BYTES).nth(piece as usize) == Some(&piece_hash(data));
        }
        let length = self.layout().len(piece) as usize;
        length > 0
            && data.len() == length
            && self
                .piece_spans(piece)
                .all(|span| self.verify_span(&span, &data[span.within.clone()]))
    }

    /// Whether `data` is what the Merkle tree of its file has in that part of a piece.
    pub(crate) fn verify_span(&self, span: &Span, data: &[u8]) -> bool {
        let hash = merkle::piece_hash(data, self.files()[span.file].size, self.piece_length());
        self.merkle_node(span) == Some(&hash.0)
    }

    /// The file to blame for `data`, which is not the content of `piece`. With SHA-1 alone, it is the
    /// one that has the largest share in the piece.
    pub(crate) fn suspect_in(&self, piece: u32, data: &[u8]) -> &Path {
        let is_wrong = |span: &Span| {
            !self.has_merkle_trees() || !self.verify_span(span, &data[span.within.clone()])
        };
        let largest = self.piece_spans(piece).filter(is_wrong).max_by_key(|span| span.within.len());
        largest.map_or(self.name().as_ref(), |span| &self.files()[span.file].path)
    }

    fn merkle_node(&self, span: &Span) -> Option<&[u8]> {
        let size = self.files()[span.file].size;
        let index = (span.offset / u64::from(self.piece_length())) as usize;
        match &self.0.hashes {
            PieceHashes::Sha1(_) => None,
            PieceHashes::Manifest { .. } if size <= BLOCK.into() => self.file_digest(span.file),
            PieceHashes::Manifest { layers, starts } => {
                layers.chunks_exact(DIGEST_BYTES).nth(starts[span.file] + index)
            }
            PieceHashes::V2 { roots, .. } if size <= self.piece_length().into() => {
                Some(&roots[span.file].0)
            }
            PieceHashes::V2 { roots, layers } => {
                Some(&layers.get(&roots[span.file])?.pieces().get(index)?.0)
            }
        }
    }

    /// The whole pieces that lie in one file and are all zeros. They are stored as holes.
    pub(crate) fn zero_pieces(&self) -> impl Iterator<Item = Span> {
        let length = self.piece_length();
        let zeros = vec![0; length as usize];
        let sha1 = piece_hash(&zeros);
        let node = merkle::piece_hash(&zeros, length.into(), length);
        (0..self.layout().pieces()).filter_map(move |piece| {
            let span = self.piece_spans(piece).next()?;
            let is_zero = match &self.0.hashes {
                PieceHashes::Sha1(all) => all[piece as usize * HASH_BYTES..].starts_with(&sha1),
                _ => self.merkle_node(&span) == Some(&node.0),
            };
            (is_zero && span.within.len() == length as usize).then_some(span)
        })
    }

    /// The piece layers, if it is a v2 torrent.
    pub(crate) fn piece_layers(&self) -> Option<&PieceLayers> {
        let PieceHashes::V2 { layers, .. } = &self.0.hashes else { return None };
        Some(layers)
    }

    /// The roots whose piece layers peers have yet to supply, each with its number of pieces.
    pub(crate) fn missing_layers(&self) -> BTreeMap<Digest, usize> {
        let PieceHashes::V2 { roots, layers } = &self.0.hashes else { return BTreeMap::new() };
        let pieces = self.files().iter().map(|it| it.size.div_ceil(self.piece_length().into()));
        let all = roots.iter().copied().zip(pieces.map(|pieces| pieces as usize));
        all.filter(|(root, pieces)| *pieces > 1 && !layers.contains_key(root)).collect()
    }
}
