//! The selected files of a torrent, and the pieces that they need.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::swarm::metainfo::{FileEntry, Metainfo};

/// A torrent and the files to download from it. Cheap to clone.
///
/// No byte of an unselected file is written. A piece that overlaps one is downloaded and verified,
/// but cannot be served to other peers.
#[derive(Clone)]
pub struct FileSelection {
    pub metainfo: Metainfo,
    only: Option<Arc<BTreeSet<usize>>>,
    /// Bytes in the selected files.
    pub size: u64,
}

impl FileSelection {
    /// Every file.
    pub fn all(metainfo: Metainfo) -> Self {
        Self { size: metainfo.size(), metainfo, only: None }
    }

    /// The files with these indexes into [`Metainfo::files`].
    pub fn only(metainfo: Metainfo, files: BTreeSet<usize>) -> Self {
        let size = files.iter().filter_map(|&index| Some(metainfo.files().get(index)?.size)).sum();
        Self { metainfo, only: Some(Arc::new(files)), size }
    }

    /// Whether the file with this index is selected.
    pub fn has(&self, file: usize) -> bool {
        self.only.as_ref().is_none_or(|only| only.contains(&file))
    }

    /// The selected files, with their indexes.
    pub fn files(&self) -> impl Iterator<Item = (usize, &FileEntry)> {
        self.metainfo.files().iter().enumerate().filter(|(index, _)| self.has(*index))
    }

    /// How many bytes of selected files lie in `piece`.
    pub fn bytes_in(&self, piece: u32) -> u64 {
        let chosen = self.metainfo.piece_spans(piece).filter(|span| self.has(span.file));
        chosen.map(|span| span.within.len() as u64).sum()
    }

    /// Whether `piece` has to be fetched.
    pub fn wants(&self, piece: u32) -> bool {
        self.only.is_none() || self.bytes_in(piece) > 0
    }

    /// Whether all of `piece` can be read back once it is stored.
    pub fn keeps(&self, piece: u32) -> bool {
        self.only.is_none() || self.metainfo.piece_spans(piece).all(|span| self.has(span.file))
    }
}
