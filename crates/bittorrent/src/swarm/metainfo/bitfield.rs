//! Sets of pieces: our own, and those that a peer advertises.

/// A set of pieces in wire order: piece 0 is the high bit of the first byte. It grows as needed.
#[derive(Clone, Debug, Default)]
pub struct Bitfield {
    bytes: Vec<u8>,
    count: u32,
}

impl Bitfield {
    /// Every piece below `pieces`.
    pub fn full(pieces: u32) -> Self {
        let mut bytes = vec![0xff; pieces as usize / 8];
        if !pieces.is_multiple_of(8) {
            bytes.push(!(0xff >> (pieces % 8)));
        }
        Self { bytes, count: pieces }
    }

    /// Reads the payload of a bitfield message.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), count: bytes.iter().map(|byte| byte.count_ones()).sum() }
    }

    /// The payload of a bitfield message for a torrent of `pieces`.
    pub fn to_bytes(&self, pieces: u32) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes.resize(pieces.div_ceil(8) as usize, 0);
        bytes
    }

    /// How many pieces there are in the set.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// Whether `piece` is in the set.
    pub fn contains(&self, piece: u32) -> bool {
        self.bytes.get(piece as usize / 8).is_some_and(|byte| byte & mask(piece) != 0)
    }

    /// Adds `piece`, and returns whether it is new.
    pub fn insert(&mut self, piece: u32) -> bool {
        if self.contains(piece) {
            return false;
        }
        let at = piece as usize / 8;
        if at >= self.bytes.len() {
            self.bytes.resize(at + 1, 0);
        }
        self.bytes[at] |= mask(piece);
        self.count += 1;
        true
    }

    /// Takes `piece` out, and returns whether it was there.
    pub fn remove(&mut self, piece: u32) -> bool {
        let present = self.contains(piece);
        if present {
            self.bytes[piece as usize / 8] &= !mask(piece);
            self.count -= 1;
        }
        present
    }

    /// The lowest piece of the set that a peer has.
    pub fn first_in(&self, advertised: &PeerPieces) -> Option<u32> {
        let first = |(at, byte): (u32, u8)| (byte != 0).then(|| 8 * at + byte.leading_zeros());
        match advertised {
            PeerPieces::All => (0..).zip(self.bytes.iter().copied()).find_map(first),
            PeerPieces::Listed(other) => {
                let shared =
                    self.bytes.iter().zip(&other.bytes).map(|(ours, theirs)| ours & theirs);
                (0..).zip(shared).find_map(first)
            }
        }
    }

    /// The consecutive pieces as half-open ranges.
    pub fn ranges(&self) -> Vec<(u32, u32)> {
        let mut ranges: Vec<(u32, u32)> = Vec::new();
        for piece in self.iter() {
            match ranges.last_mut() {
                Some((_, end)) if *end == piece => *end += 1,
                _ => ranges.push((piece, piece + 1)),
            }
        }
        ranges
    }

    /// The pieces, in ascending order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u32> {
        (0..self.bytes.len() as u32 * 8).filter(|&piece| self.contains(piece))
    }
}

impl FromIterator<u32> for Bitfield {
    fn from_iter<I: IntoIterator<Item = u32>>(pieces: I) -> Self {
        let mut set = Self::default();
        for piece in pieces {
            set.insert(piece);
        }
        set
    }
}

fn mask(piece: u32) -> u8 {
    0x80 >> (piece % 8)
}

/// The pieces that a peer advertises. It may do so before we know how many the torrent has.
#[derive(Clone, Debug)]
pub enum PeerPieces {
    /// The peer sent "have all".
    All,
    /// The peer sent a bitfield or "have" messages.
    Listed(Bitfield),
}

impl PeerPieces {
    /// No piece at all.
    pub fn none() -> Self {
        Self::Listed(Bitfield::default())
    }

    /// Whether the peer has `piece`.
    pub fn contains(&self, piece: u32) -> bool {
        match self {
            Self::All => true,
            Self::Listed(set) => set.contains(piece),
        }
    }

    /// Whether every advertised piece exists in a torrent of `pieces` pieces.
    pub fn fits(&self, pieces: u32) -> bool {
        match self {
            Self::All => true,
            Self::Listed(set) => set.iter().next_back().is_none_or(|last| last < pieces),
        }
    }

    /// Whether the peer needs nothing more. In a torrent without pieces an empty list does not
    /// show that: the peer may have come for the metainfo.
    pub fn is_seed(&self, pieces: u32) -> bool {
        match self {
            Self::All => true,
            Self::Listed(set) => pieces > 0 && set.count() == pieces,
        }
    }
}
