//! How a torrent's bytes divide into pieces, and pieces into blocks.

/// The size of a block, the unit of transfer. BEP 3 says to disconnect a peer that requests more.
pub const BLOCK: u32 = 16 * 1024;

/// A range of bytes within a piece, as named in a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The piece's index.
    pub piece: u32,
    /// Where the block starts in the piece.
    pub begin: u32,
    /// Its length in bytes.
    pub len: u32,
}

/// The geometry of a torrent.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Bytes in all files together.
    pub size: u64,
    /// Bytes in every piece but the last; never zero.
    pub piece_length: u32,
}

impl Layout {
    /// The number of pieces.
    pub fn pieces(self) -> u32 {
        self.size.div_ceil(self.piece_length.into()) as u32
    }

    /// Where `piece` starts in the torrent.
    pub fn start(self, piece: u32) -> u64 {
        u64::from(piece) * u64::from(self.piece_length)
    }

    /// The length of `piece`; zero past the end.
    pub fn len(self, piece: u32) -> u32 {
        self.size.saturating_sub(self.start(piece)).min(self.piece_length.into()) as u32
    }

    /// Whether a peer may ask for `block`.
    pub fn allows(self, block: Block) -> bool {
        (1..=BLOCK).contains(&block.len)
            && block.begin.checked_add(block.len).is_some_and(|end| end <= self.len(block.piece))
    }
}
