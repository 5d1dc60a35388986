//! The peer wire: the handshake and messages of BEP 3, 6, 10 and 52.

use axep_core::object::{Digest, InfoHash};

use crate::swarm::metainfo::MAX_PIECES;
use crate::swarm::metainfo::layout::Block;

/// The longest message that has a use is the bitfield of the largest torrent.
pub const MAX_MESSAGE: usize = 128 * 1024;
const _: () = assert!(MAX_PIECES as usize / 8 + 2 < MAX_MESSAGE);

/// Bytes in a piece message before its data.
pub const PIECE_HEADER: usize = 13;
const PROTOCOL: &[u8; 20] = b"\x13BitTorrent protocol";

/// Something that a peer must not do. It ends the connection.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the peer {0}")]
pub struct ProtocolViolation(pub &'static str);

/// The first thing that each side sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handshake {
    /// The torrent.
    pub info_hash: InfoHash,
    /// The sender's peer id.
    pub peer_id: [u8; 20],
    /// Whether the sender speaks BEP 6.
    pub fast: bool,
    /// Whether the sender speaks BEP 10.
    pub extended: bool,
}

impl Handshake {
    /// Bytes on the wire.
    pub const LEN: usize = 68;

    /// The bytes to send.
    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..20].copy_from_slice(PROTOCOL);
        bytes[25] = if self.extended { 0x10 } else { 0 };
        bytes[27] = if self.fast { 0x04 } else { 0 };
        bytes[28..48].copy_from_slice(&self.info_hash.0);
        bytes[48..].copy_from_slice(&self.peer_id);
        bytes
    }

    /// Reads what a peer sent.
    pub fn decode(bytes: &[u8; Self::LEN]) -> Result<Self, ProtocolViolation> {
        if !bytes.starts_with(PROTOCOL) {
            return Err(ProtocolViolation("does not speak BitTorrent"));
        }
        Ok(Self {
            info_hash: InfoHash(std::array::from_fn(|at| bytes[28 + at])),
            peer_id: std::array::from_fn(|at| bytes[48 + at]),
            fast: bytes[27] & 0x04 != 0,
            extended: bytes[25] & 0x10 != 0,
        })
    }
}

/// A run of nodes in one layer of a file's Merkle tree (BEP 52).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HashRequest {
    /// The root of the tree.
    pub root: Digest,
    /// How far the layer is above the blocks.
    pub base_layer: u32,
    pub index: u32,
    pub length: u32,
    /// Up to how far above that layer the uncles are wanted.
    pub proof_layers: u32,
}

impl HashRequest {
    /// The request at the start of a message's body, and what follows it.
    fn split(body: &[u8]) -> Option<(Self, &[u8])> {
        let (root, rest) = body.split_first_chunk()?;
        let (fields, rest) = rest.split_at_checked(16)?;
        let [base_layer, index, length, proof_layers] = numbers(fields)?;
        Some((Self { root: Digest(*root), base_layer, index, length, proof_layers }, rest))
    }

    /// The body of a message about this request.
    fn followed_by(self, hashes: &[u8]) -> Vec<u8> {
        let fields = [self.base_layer, self.index, self.length, self.proof_layers];
        [&self.root.0, fields.map(u32::to_be_bytes).as_flattened(), hashes].concat()
    }
}

/// A message after the handshake. Payloads are borrowed from the buffer they arrived in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    KeepAlive,
    Choke,
    Unchoke,
    Interested,
    NotInterested,
    Have(u32),
    Bitfield(&'a [u8]),
    Request(Block),
    Piece(Block, &'a [u8]),
    Cancel(Block),
    Suggest(u32),
    HaveAll,
    HaveNone,
    Reject(Block),
    AllowedFast(u32),
    Extended(u8, &'a [u8]),
    HashRequest(HashRequest),
    Hashes(HashRequest, &'a [u8]),
    HashReject(HashRequest),
    /// A message of an extension that we did not offer. It is skipped.
    Unknown(u8),
}

impl<'a> Message<'a> {
    /// Takes one message off the front of `input`, if it is all there.
    pub fn decode(input: &mut &'a [u8]) -> Result<Option<Self>, ProtocolViolation> {
        let Some((length, rest)) = input.split_first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes(*length) as usize;
        if length > MAX_MESSAGE {
            return Err(ProtocolViolation("sent an oversized message"));
        }
        let Some((frame, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        *input = rest;
        Self::parse(frame).map(Some).ok_or(ProtocolViolation("sent a message of the wrong length"))
    }

    fn parse(frame: &'a [u8]) -> Option<Self> {
        let Some((&id, body)) = frame.split_first() else { return Some(Self::KeepAlive) };
        let bare = |message| body.is_empty().then_some(message);
        let index = || numbers(body).map(|[piece]| piece);
        let block = || numbers(body).map(|[piece, begin, len]| Block { piece, begin, len });
        let hashes = || HashRequest::split(body).filter(|(_, rest)| rest.is_empty()).map(|it| it.0);
        match id {
            0 => bare(Self::Choke),
            1 => bare(Self::Unchoke),
            2 => bare(Self::Interested),
            3 => bare(Self::NotInterested),
            4 => index().map(Self::Have),
            5 => Some(Self::Bitfield(body)),
            6 => block().map(Self::Request),
            7 => {
                let (head, data) = body.split_at_checked(8)?;
                let [piece, begin] = numbers(head)?;
                Some(Self::Piece(Block { piece, begin, len: data.len() as u32 }, data))
            }
            8 => block().map(Self::Cancel),
            13 => index().map(Self::Suggest),
            14 => bare(Self::HaveAll),
            15 => bare(Self::HaveNone),
            16 => block().map(Self::Reject),
            17 => index().map(Self::AllowedFast),
            20 => body.split_first().map(|(&id, payload)| Self::Extended(id, payload)),
            21 => hashes().map(Self::HashRequest),
            22 => HashRequest::split(body).map(|(request, hashes)| Self::Hashes(request, hashes)),
            23 => hashes().map(Self::HashReject),
            _ => Some(Self::Unknown(id)),
        }
    }

    /// Appends the message to `out`.
    pub fn encode(self, out: &mut Vec<u8>) {
        let mut put = |ids: &[u8], numbers: &[u32], payload: &[u8]| {
            let length = ids.len() + 4 * numbers.len() + payload.len();
            out.extend_from_slice(&(length as u32).to_be_bytes());
            out.extend_from_slice(ids);
            for number in numbers.iter() {
                out.extend_from_slice(&number.to_be_bytes());
            }
            out.extend_from_slice(payload);
        };
        match self {
            Self::KeepAlive => put(&[], &[], &[]),
            Self::Choke => put(&[0], &[], &[]),
            Self::Unchoke => put(&[1], &[], &[]),
            Self::Interested => put(&[2], &[], &[]),
            Self::NotInterested => put(&[3], &[], &[]),
            Self::Have(piece) => put(&[4], &[piece], &[]),
            Self::Bitfield(bits) => put(&[5], &[], bits),
            Self::Request(Block { piece, begin, len }) => put(&[6], &[piece, begin, len], &[]),
            Self::Piece(Block { piece, begin, .. }, data) => put(&[7], &[piece, begin], data),
            Self::Cancel(Block { piece, begin, len }) => put(&[8], &[piece, begin, len], &[]),
            Self::Suggest(piece) => put(&[13], &[piece], &[]),
            Self::HaveAll => put(&[14], &[], &[]),
            Self::HaveNone => put(&[15], &[], &[]),
            Self::Reject(Block { piece, begin, len }) => put(&[16], &[piece, begin, len], &[]),
            Self::AllowedFast(piece) => put(&[17], &[piece], &[]),
            Self::Extended(id, payload) => put(&[20, id], &[], payload),
            Self::HashRequest(request) => put(&[21], &[], &request.followed_by(&[])),
            Self::Hashes(request, hashes) => put(&[22], &[], &request.followed_by(hashes)),
            Self::HashReject(request) => put(&[23], &[], &request.followed_by(&[])),
            Self::Unknown(id) => put(&[id], &[], &[]),
        }
    }

    /// Whether only peers that agreed on BEP 6 may send this.
    pub fn is_fast(self) -> bool {
        use Message::{AllowedFast, HaveAll, HaveNone, Reject, Suggest};
        matches!(self, Suggest(_) | HaveAll | HaveNone | Reject(_) | AllowedFast(_))
    }
}

/// The start of a piece message, for data that is read from disk straight in behind it.
pub fn piece_header(block: Block) -> [u8; PIECE_HEADER] {
    let mut header = [7; PIECE_HEADER];
    header[..4].copy_from_slice(&(9 + block.len).to_be_bytes());
    header[5..9].copy_from_slice(&block.piece.to_be_bytes());
    header[9..].copy_from_slice(&block.begin.to_be_bytes());
    header
}

fn numbers<const N: usize>(body: &[u8]) -> Option<[u32; N]> {
    let (words, []) = body.as_chunks() else { return None };
    <[[u8; 4]; N]>::try_from(words).ok().map(|words| words.map(u32::from_be_bytes))
}
