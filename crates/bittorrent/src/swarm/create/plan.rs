//! Chooses the piece length of a new torrent, and where each file starts.

use crate::swarm::metainfo::layout::{BLOCK, Layout};

/// Padding costs the publisher's SHA-1, and the bandwidth of peers that know only that hash. Pieces are
/// made smaller until it is at most this fraction of the content.
const PADDING_DIVISOR: u64 = 8;

/// Pieces are not made smaller beyond this many, since each costs metainfo and messages.
const MAX_PIECES_FOR_PADDING: u32 = 1 << 16;

/// Where padding goes between the files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Padding {
    None,
    /// Before each file that would otherwise cross into the next piece. Small files share pieces.
    WhereNeeded,
    /// Before every file, as BEP 52 demands.
    Always,
}

/// The files of a new torrent, laid out.
pub struct Plan {
    pub layout: Layout,
    /// The start and size of each file.
    pub extents: Vec<(u64, u64)>,
}

/// Aims at about a thousand pieces. Beyond 4 MiB a piece grows only to keep the metainfo small,
/// since large pieces leave room for few at a time in a downloader's memory.
fn usual_piece_length(size: u64) -> u32 {
    let for_count = |pieces: u64| size.div_ceil(pieces).next_power_of_two();
    for_count(1 << 10).clamp(BLOCK.into(), 4 << 20).max(for_count(1 << 18).min(16 << 20)) as u32
}

impl Plan {
    pub fn new(sizes: &[u64], padding: Padding, piece_length: Option<u32>) -> Self {
        let size = sizes.iter().fold(0u64, |sum, size| sum.saturating_add(*size));
        let mut plan = Self::with(sizes, padding, piece_length.unwrap_or(usual_piece_length(size)));
        while piece_length.is_none()
            && plan.layout.size - size > size / PADDING_DIVISOR
            && plan.layout.piece_length > BLOCK
        {
            let finer = Self::with(sizes, padding, plan.layout.piece_length / 2);
            if finer.layout.pieces() > MAX_PIECES_FOR_PADDING.max(plan.layout.pieces()) {
                break;
            }
            plan = finer;
        }
        plan
    }

    fn with(sizes: &[u64], padding: Padding, piece_length: u32) -> Self {
        let length = u64::from(piece_length);
        let mut end = 0u64;
        let place = |&size: &u64| {
            let is_padded = match padding {
                Padding::None => false,
                Padding::WhereNeeded => end % length + size > length,
                Padding::Always => size > 0,
            };
            let start = if is_padded { end.next_multiple_of(length) } else { end };
            end = start.saturating_add(size);
            (start, size)
        };
        let extents = sizes.iter().map(place).collect();
        Self { layout: Layout::new(end, piece_length), extents }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_grow_with_the_content_up_to_a_limit() {
        let sizes = [0, 16 << 20, 64 << 20, 1 << 30, 1 << 40, 1 << 41, u64::MAX];
        let lengths = sizes.map(usual_piece_length);
        assert_eq!(lengths, [16 << 10, 16 << 10, 64 << 10, 1 << 20, 4 << 20, 8 << 20, 16 << 20]);
    }

    #[test]
    fn small_files_share_pieces_and_frames_get_pieces_that_waste_little() {
        let small = Plan::new(&[5000; 20_000], Padding::WhereNeeded, None).layout;
        assert_eq!((small.piece_length, small.pieces()), (128 << 10, 770));
        let frames = Plan::new(&[(4 << 20) + 2048; 2000], Padding::WhereNeeded, None).layout;
        assert_eq!((frames.piece_length, frames.pieces()), (512 << 10, 18_000));
    }
}
