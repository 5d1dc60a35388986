//! How a torrent's bytes divide into pieces, and pieces into blocks.

use std::sync::Arc;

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

/// The geometry of a torrent. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Layout {
    /// Bytes in all files and their padding together.
    pub size: u64,
    /// The distance between the starts of two pieces; never zero.
    pub piece_length: u32,
    /// The length of each piece without the padding at its end, if that is neither fetched nor hashed.
    unpadded: Option<Arc<[u32]>>,
}

impl Layout {
    pub fn new(size: u64, piece_length: u32) -> Self {
        Self { size, piece_length, unpadded: None }
    }

    /// Ends each piece with the last file that ends in it. `ends` are those of the files, in order.
    /// No file may begin in one piece and end in another, unless it starts a piece.
    pub fn skip_padding(&mut self, ends: impl Iterator<Item = u64>) {
        let mut lengths = vec![self.piece_length; self.pieces() as usize];
        for last_byte in ends.map(|end| end - 1) {
            let piece = last_byte / u64::from(self.piece_length);
            lengths[piece as usize] = (last_byte % u64::from(self.piece_length)) as u32 + 1;
        }
        self.unpadded = Some(lengths.into());
    }

    /// The number of pieces.
    pub fn pieces(&self) -> u32 {
        self.size.div_ceil(self.piece_length.into()) as u32
    }

    /// Where `piece` starts in the torrent.
    pub fn start(&self, piece: u32) -> u64 {
        u64::from(piece) * u64::from(self.piece_length)
    }

    /// How much of `piece` is fetched and hashed; zero past the end.
    pub fn len(&self, piece: u32) -> u32 {
        let unpadded = self.unpadded.as_ref().and_then(|lengths| lengths.get(piece as usize));
        unpadded.copied().unwrap_or_else(|| self.padded_len(piece))
    }

    /// The length of `piece` for a peer that fetches the padding too.
    pub fn padded_len(&self, piece: u32) -> u32 {
        self.size.saturating_sub(self.start(piece)).min(self.piece_length.into()) as u32
    }

    /// Whether a peer may ask for `block`.
    pub fn allows(&self, Block { piece, begin, len }: Block) -> bool {
        (1..=BLOCK).contains(&len)
            && begin.checked_add(len).is_some_and(|end| end <= self.padded_len(piece))
    }
}
