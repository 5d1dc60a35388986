//! A piece that is being assembled in memory, and the search for the peer that corrupted one.
//!
//! If a corrupt piece came from one peer, that peer is banned. If it came from several, the hash of
//! each block is kept as evidence and the piece is downloaded again from a single peer. Either that
//! fails too, or the valid copy shows whose blocks were wrong. libtorrent calls this "smart ban".

use std::time::Instant;

use axep_core::object::Digest;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::{ConnectionId, RemoteRef};

#[derive(Clone)]
enum BlockState {
    Free,
    Requested { first: ConnectionId, second: Option<ConnectionId>, at: Instant },
    Received(RemoteRef),
}

/// Who sent each block of a bad copy, and the hash of what they sent.
type Evidence = Vec<(RemoteRef, Digest)>;

/// A piece of which blocks are missing.
pub struct PartialPiece {
    piece: u32,
    data: Vec<u8>,
    states: Vec<BlockState>,
    requested: usize,
    received: usize,
    evidence: Evidence,
    /// The one peer that may supply a piece with evidence.
    owner: Option<ConnectionId>,
}

impl PartialPiece {
    /// `data` has the piece's length, and any content.
    pub fn new(piece: u32, data: Vec<u8>) -> Self {
        let states = vec![BlockState::Free; data.len().div_ceil(BLOCK as usize)];
        Self { piece, data, states, requested: 0, received: 0, evidence: Vec::new(), owner: None }
    }

    /// Whether some block has been neither received nor requested.
    pub fn has_free_blocks(&self) -> bool {
        self.requested + self.received < self.states.len()
    }

    /// Whether no request for it is in flight.
    pub fn is_idle(&self) -> bool {
        self.requested == 0
    }

    /// Whether every block is here.
    pub fn is_complete(&self) -> bool {
        self.received == self.states.len()
    }

    /// Abandons the piece and returns its buffer for reuse.
    pub fn into_buffer(self) -> Vec<u8> {
        self.data
    }

    fn block(&self, index: usize) -> Block {
        let begin = index as u32 * BLOCK;
        Block { piece: self.piece, begin, len: BLOCK.min(self.data.len() as u32 - begin) }
    }

    /// Assigns free blocks to `peer` until `out` has `count`.
    pub fn assign(&mut self, peer: ConnectionId, count: usize, now: Instant, out: &mut Vec<Block>) {
        if !self.evidence.is_empty() && self.owner != Some(peer) {
            if !self.is_idle() {
                return;
            }
            self.states.fill(BlockState::Free);
            self.received = 0;
            self.owner = Some(peer);
        }
        for index in 0..self.states.len() {
            if out.len() >= count {
                break;
            }
            if matches!(self.states[index], BlockState::Free) {
                self.states[index] = BlockState::Requested { first: peer, second: None, at: now };
                self.requested += 1;
                out.push(self.block(index));
            }
        }
    }

    /// Duplicates requests for the end game. Until `out` has `count` blocks, it assigns to `peer`
    /// those that were requested from exactly one other peer no later than `before`. The last
    /// blocks come first, because they are the least likely to be in flight.
    pub fn assign_duplicates(
        &mut self,
        peer: ConnectionId,
        count: usize,
        before: Instant,
        out: &mut Vec<Block>,
    ) {
        for index in (0..self.states.len()).rev() {
            if out.len() >= count || !self.evidence.is_empty() {
                break;
            }
            if let BlockState::Requested { first, second: second @ None, at } =
                &mut self.states[index]
                && *first != peer
                && *at <= before
            {
                *second = Some(peer);
                out.push(self.block(index));
            }
        }
    }

    /// `peer` is no longer expected to send `block`.
    pub fn release(&mut self, peer: ConnectionId, block: Block) {
        let state = &mut self.states[(block.begin / BLOCK) as usize];
        let BlockState::Requested { first, second, at } = *state else { return };
        match [Some(first), second].into_iter().flatten().find(|&other| other != peer) {
            Some(_) if first != peer && second != Some(peer) => {}
            Some(first) => *state = BlockState::Requested { first, second: None, at },
            None => {
                *state = BlockState::Free;
                self.requested -= 1;
            }
        }
    }

    /// Stores a block that was assigned earlier, if it is still needed. Returns the peers from
    /// which it was requested.
    pub fn receive_block(
        &mut self,
        from: ConnectionId,
        remote: &RemoteRef,
        block: Block,
        data: &[u8],
    ) -> [Option<ConnectionId>; 2] {
        if !self.evidence.is_empty() && self.owner != Some(from) {
            return [None; 2];
        }
        let state = &mut self.states[(block.begin / BLOCK) as usize];
        let expected = match *state {
            BlockState::Received(_) => return [None; 2],
            BlockState::Free => [None; 2],
            BlockState::Requested { first, second, .. } => {
                self.requested -= 1;
                [Some(first), second]
            }
        };
        *state = BlockState::Received(remote.clone());
        self.received += 1;
        self.data[block.begin as usize..][..data.len()].copy_from_slice(data);
        expected
    }

    /// Discards the blocks that a banned peer sent.
    pub fn discard(&mut self, remote: &RemoteRef) {
        for state in &mut self.states {
            if matches!(state, BlockState::Received(sender) if sender == remote) {
                *state = BlockState::Free;
                self.received -= 1;
            }
        }
    }

    /// The piece's index.
    pub fn piece(&self) -> u32 {
        self.piece
    }

    /// The piece's bytes.
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// The blocks that are here, each with its sender.
    pub fn contributions(&self) -> impl Iterator<Item = (&RemoteRef, &[u8])> {
        let blocks = self.states.iter().zip(self.data.chunks(BLOCK as usize));
        blocks.filter_map(|(state, data)| match state {
            BlockState::Received(sender) => Some((sender, data)),
            _ => None,
        })
    }

    /// Hashes a complete piece, which is slow. A corrupt piece is reset so that it is downloaded
    /// again.
    pub fn verify(&mut self, metainfo: &Metainfo) -> HashOutcome {
        let good = metainfo.verify_piece(self.piece, &self.data);
        let mut culprits = Vec::new();
        if good {
            let compared = self.evidence.iter().zip(self.data.chunks(BLOCK as usize));
            let wrong = compared.filter(|((_, sent), right)| *sent != Digest::of(right));
            culprits.extend(wrong.map(|((sender, _), _)| sender.clone()));
        } else {
            culprits.extend(self.contributions().map(|(sender, _)| sender.clone()));
            culprits.dedup();
            if culprits.len() > 1 {
                culprits.clear();
                let sent = self.contributions().map(|(by, data)| (by.clone(), Digest::of(data)));
                self.evidence = sent.collect();
            }
            self.states.fill(BlockState::Free);
            self.received = 0;
            self.owner = None;
        }
        HashOutcome { good, culprits }
    }
}

/// The result of hashing a piece.
pub struct HashOutcome {
    /// Whether it agrees with the metainfo.
    pub good: bool,
    /// The peers that are proven to have sent corrupt blocks of it, in this attempt or the one
    /// before.
    pub culprits: Vec<RemoteRef>,
}

#[cfg(test)]
mod tests {
    use axep_core::object::InfoHash;

    use super::*;
    use crate::swarm::tests::remote;

    #[test]
    fn of_two_senders_of_a_corrupt_piece_only_the_liar_is_blamed() {
        let right = vec![7; 2 * BLOCK as usize];
        let head = b"d6:lengthi32768e4:name1:a12:piece lengthi32768e6:pieces20:";
        let info = [&head[..], &InfoHash::of(&right).0, b"e"].concat();
        let metainfo = Metainfo::from_info(info.into()).unwrap();
        let honest = ConnectionId(1);
        let liar = ConnectionId(2);
        let honest_remote = remote("honest");
        let liar_remote = remote("liar");
        let now = Instant::now();
        let mut blocks = Vec::new();
        let mut partial = PartialPiece::new(0, vec![0; right.len()]);

        partial.assign(honest, 1, now, &mut blocks);
        partial.assign(liar, 2, now, &mut blocks);
        partial.receive_block(honest, &honest_remote, blocks[0], &[7; BLOCK as usize]);
        partial.receive_block(liar, &liar_remote, blocks[1], &[8; BLOCK as usize]);
        let outcome = partial.verify(&metainfo);
        assert!(!outcome.good && outcome.culprits.is_empty());

        blocks.clear();
        partial.assign(honest, 1, now, &mut blocks);
        partial.assign(liar, 2, now, &mut blocks);
        assert_eq!(blocks.len(), 1, "the second attempt has one source");
        partial.assign(honest, 2, now, &mut blocks);
        partial.receive_block(liar, &liar_remote, blocks[1], &[8; BLOCK as usize]);
        for &block in &blocks {
            partial.receive_block(honest, &honest_remote, block, &[7; BLOCK as usize]);
        }
        let outcome = partial.verify(&metainfo);
        assert!(outcome.good);
        assert_eq!(outcome.culprits, [liar_remote]);
    }
}
