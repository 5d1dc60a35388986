//! A piece being put together in memory, and the finding of who spoiled one.
//!
//! A bad piece from one member convicts that member. One from several leaves the hash of each
//! block as evidence and is fetched again from a single peer: either that fails too, or the good
//! copy shows whose blocks were wrong.

use std::time::Instant;

use axep_core::object::Digest;

use crate::swarm::metainfo::Metainfo;
use crate::swarm::metainfo::layout::{BLOCK, Block};
use crate::swarm::{LinkId, Name};

#[derive(Clone)]
enum Slot {
    Free,
    Asked { first: LinkId, second: Option<LinkId>, at: Instant },
    Filled(Name),
}

/// Who sent each block of a bad copy, and the hash of what they sent.
type Evidence = Vec<(Name, Digest)>;

/// A piece of which blocks are missing.
pub struct Partial {
    piece: u32,
    data: Vec<u8>,
    slots: Vec<Slot>,
    asked: usize,
    filled: usize,
    evidence: Evidence,
    /// The one peer that may supply a piece with evidence.
    owner: Option<LinkId>,
}

impl Partial {
    /// `data` has the piece's length, and any content.
    pub fn new(piece: u32, data: Vec<u8>) -> Self {
        let slots = vec![Slot::Free; data.len().div_ceil(BLOCK as usize)];
        Self { piece, data, slots, asked: 0, filled: 0, evidence: Vec::new(), owner: None }
    }

    /// Whether some block is neither here nor asked for.
    pub fn is_open(&self) -> bool {
        self.asked + self.filled < self.slots.len()
    }

    /// Whether nobody is working on it.
    pub fn is_idle(&self) -> bool {
        self.asked == 0
    }

    /// Whether every block is here.
    pub fn is_whole(&self) -> bool {
        self.filled == self.slots.len()
    }

    /// Gives the piece up for the sake of its memory.
    pub fn into_buffer(self) -> Vec<u8> {
        self.data
    }

    fn block(&self, index: usize) -> Block {
        let begin = index as u32 * BLOCK;
        Block { piece: self.piece, begin, len: BLOCK.min(self.data.len() as u32 - begin) }
    }

    /// Assigns free blocks to `peer` until `out` has `count`.
    pub fn assign(&mut self, peer: LinkId, count: usize, now: Instant, out: &mut Vec<Block>) {
        if !self.evidence.is_empty() && self.owner != Some(peer) {
            if !self.is_idle() {
                return;
            }
            self.slots.fill(Slot::Free);
            (self.filled, self.owner) = (0, Some(peer));
        }
        for index in 0..self.slots.len() {
            if out.len() >= count {
                break;
            }
            if matches!(self.slots[index], Slot::Free) {
                self.slots[index] = Slot::Asked { first: peer, second: None, at: now };
                self.asked += 1;
                out.push(self.block(index));
            }
        }
    }

    /// Assigns to `peer` as well, until `out` has `count`, blocks that one other peer was asked for
    /// by `before`. The last come first, being the least likely to be on their way.
    pub fn double(&mut self, peer: LinkId, count: usize, before: Instant, out: &mut Vec<Block>) {
        for index in (0..self.slots.len()).rev() {
            if out.len() >= count || !self.evidence.is_empty() {
                break;
            }
            if let Slot::Asked { first, second: second @ None, at } = &mut self.slots[index]
                && *first != peer
                && *at <= before
            {
                *second = Some(peer);
                out.push(self.block(index));
            }
        }
    }

    /// `peer` is no longer expected to send `block`.
    pub fn release(&mut self, peer: LinkId, block: Block) {
        let slot = &mut self.slots[(block.begin / BLOCK) as usize];
        let Slot::Asked { first, second, at } = *slot else { return };
        match [Some(first), second].into_iter().flatten().find(|&other| other != peer) {
            Some(_) if first != peer && second != Some(peer) => {}
            Some(first) => *slot = Slot::Asked { first, second: None, at },
            None => {
                *slot = Slot::Free;
                self.asked -= 1;
            }
        }
    }

    /// Keeps a block that was once assigned, if it is still of use, and returns the peers that
    /// were expected to send it.
    pub fn fill(
        &mut self,
        from: (LinkId, &Name),
        block: Block,
        data: &[u8],
    ) -> [Option<LinkId>; 2] {
        if !self.evidence.is_empty() && self.owner != Some(from.0) {
            return [None; 2];
        }
        let slot = &mut self.slots[(block.begin / BLOCK) as usize];
        let expected = match *slot {
            Slot::Filled(_) => return [None; 2],
            Slot::Free => [None; 2],
            Slot::Asked { first, second, .. } => {
                self.asked -= 1;
                [Some(first), second]
            }
        };
        *slot = Slot::Filled(from.1.clone());
        self.filled += 1;
        self.data[block.begin as usize..][..data.len()].copy_from_slice(data);
        expected
    }

    /// Forgets what a banned member sent.
    pub fn discard(&mut self, name: &Name) {
        for slot in &mut self.slots {
            if matches!(slot, Slot::Filled(sender) if sender == name) {
                *slot = Slot::Free;
                self.filled -= 1;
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
    pub fn contributions(&self) -> impl Iterator<Item = (&Name, &[u8])> {
        let blocks = self.slots.iter().zip(self.data.chunks(BLOCK as usize));
        blocks.filter_map(|(slot, data)| match slot {
            Slot::Filled(sender) => Some((sender, data)),
            _ => None,
        })
    }

    /// Hashes a whole piece, which takes a while. A bad one is emptied, to be fetched again.
    pub fn judge(&mut self, metainfo: &Metainfo) -> Verdict {
        let good = metainfo.verifies(self.piece, &self.data);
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
            self.slots.fill(Slot::Free);
            (self.filled, self.owner) = (0, None);
        }
        Verdict { good, culprits }
    }
}

/// What hashing a piece has shown.
pub struct Verdict {
    /// Whether it agrees with the metainfo.
    pub good: bool,
    /// Members proven to have sent wrong bytes of it, now or earlier.
    pub culprits: Vec<Name>,
}

#[cfg(test)]
mod tests {
    use axep_core::object::InfoHash;

    use super::*;
    use crate::swarm::tests::name;

    #[test]
    fn of_two_members_behind_a_bad_piece_only_the_liar_is_blamed() {
        let right = vec![7; 2 * BLOCK as usize];
        let head = b"d6:lengthi32768e4:name1:a12:piece lengthi32768e6:pieces20:";
        let info = [&head[..], &InfoHash::of(&right).0, b"e"].concat();
        let metainfo = Metainfo::from_info(info.into()).unwrap();
        let (honest, liar) = ((LinkId(1), &name("honest")), (LinkId(2), &name("liar")));
        let (now, mut blocks) = (Instant::now(), Vec::new());
        let mut partial = Partial::new(0, vec![0; right.len()]);

        partial.assign(honest.0, 1, now, &mut blocks);
        partial.assign(liar.0, 2, now, &mut blocks);
        partial.fill(honest, blocks[0], &[7; BLOCK as usize]);
        partial.fill(liar, blocks[1], &[8; BLOCK as usize]);
        let verdict = partial.judge(&metainfo);
        assert!(!verdict.good && verdict.culprits.is_empty());

        blocks.clear();
        partial.assign(honest.0, 1, now, &mut blocks);
        partial.assign(liar.0, 2, now, &mut blocks);
        assert_eq!(blocks.len(), 1, "the second attempt has one source");
        partial.assign(honest.0, 2, now, &mut blocks);
        partial.fill(liar, blocks[1], &[8; BLOCK as usize]);
        blocks.iter().for_each(|&block| _ = partial.fill(honest, block, &[7; BLOCK as usize]));
        let verdict = partial.judge(&metainfo);
        assert!(verdict.good);
        assert_eq!(verdict.culprits, std::slice::from_ref(liar.1));
    }
}
