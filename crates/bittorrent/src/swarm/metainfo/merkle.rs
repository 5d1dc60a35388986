//! The Merkle tree of a file, as BEP 52 defines it: SHA-256 over blocks of 16 KiB, with zeros for the
//! leaves beyond the file's end.

use std::ops::Range;

use axep_core::object::{Digest, Digester};

use super::layout::BLOCK;

const EMPTY_LEAF: Digest = Digest([0; 32]);

fn parent(left: &Digest, right: &Digest) -> Digest {
    let mut hash = Digester::default();
    hash.update(&left.0);
    hash.update(&right.0);
    hash.finish()
}

/// The layer above `layer`, in which `empty` stands for the nodes beyond the end.
fn parents(layer: &[Digest], empty: &Digest) -> Vec<Digest> {
    layer.chunks(2).map(|pair| parent(&pair[0], pair.get(1).unwrap_or(empty))).collect()
}

/// The number of layers above one of `nodes` nodes.
pub fn height(nodes: u64) -> u32 {
    nodes.next_power_of_two().ilog2()
}

/// The number of layers between the blocks and the pieces.
pub fn piece_level(piece_length: u32) -> u32 {
    height((piece_length / BLOCK).into())
}

/// The hash of one piece of a file. For a file that fits in a piece, this is its root. `data` is not
/// empty.
pub fn piece_hash(data: &[u8], file_size: u64, piece_length: u32) -> Digest {
    let mut layer = Vec::from_iter(data.chunks(BLOCK as usize).map(Digest::of));
    let mut empty = EMPTY_LEAF;
    for _ in 0..height(file_size.min(piece_length.into()).div_ceil(BLOCK.into())) {
        layer = parents(&layer, &empty);
        empty = parent(&empty, &empty);
    }
    layer[0]
}

/// The root that a run of nodes leads to. The run starts at `index`, which is a multiple of its length,
/// and that is a power of two. `uncles` ascend.
pub fn proven_root(run: &[Digest], index: usize, uncles: &[Digest]) -> Digest {
    let mut layer = run.to_vec();
    while layer.len() > 1 {
        layer = parents(&layer, &EMPTY_LEAF);
    }
    let mut node = layer[0];
    let mut position = index / run.len();
    for uncle in uncles {
        node = if position.is_multiple_of(2) { parent(&node, uncle) } else { parent(uncle, &node) };
        position /= 2;
    }
    node
}

/// A file's tree from its piece layer up. Level 0 is the piece layer.
pub struct PieceTree {
    /// The nodes of each level that cover data, and the hash of those that do not.
    levels: Vec<(Vec<Digest>, Digest)>,
}

impl PieceTree {
    /// `pieces` is not empty.
    pub fn new(pieces: Vec<Digest>, piece_length: u32) -> Self {
        let empty = (0..piece_level(piece_length)).fold(EMPTY_LEAF, |it, _| parent(&it, &it));
        let mut levels = vec![(pieces, empty)];
        while let Some((layer, empty)) = levels.last().filter(|(layer, _)| layer.len() > 1) {
            levels.push((parents(layer, empty), parent(empty, empty)));
        }
        Self { levels }
    }

    pub fn pieces(&self) -> &[Digest] {
        &self.levels[0].0
    }

    pub fn root(&self) -> Digest {
        self.levels[self.levels.len() - 1].0[0]
    }

    fn node(&self, level: usize, index: usize) -> Digest {
        let (layer, empty) = &self.levels[level];
        *layer.get(index).unwrap_or(empty)
    }

    /// A run of the piece layer, followed by its uncles up to the level `proof_level`. There is none
    /// if that is not within the tree.
    pub fn prove(&self, run: Range<usize>, proof_level: usize) -> Option<Vec<Digest>> {
        let top = self.levels.len() - 1;
        let first_uncle = height(run.len() as u64) as usize;
        if run.is_empty() || run.end > 1 << top || proof_level >= top.max(1) {
            return None;
        }
        let uncles = (first_uncle..=proof_level).map(|level| (level, (run.start >> level) ^ 1));
        let nodes = run.clone().map(|index| (0, index)).chain(uncles);
        Some(nodes.map(|(level, index)| self.node(level, index)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_does_not_depend_on_the_piece_length_and_every_run_proves_it() {
        let file = Vec::from_iter((0..21 * BLOCK + 5).map(|at| (at / 251) as u8));
        let size = file.len() as u64;
        let root = piece_hash(&file, size, 64 * BLOCK);
        for length in [BLOCK, 2 * BLOCK, 8 * BLOCK] {
            let pieces = file.chunks(length as usize).map(|data| piece_hash(data, size, length));
            let tree = PieceTree::new(pieces.collect(), length);
            assert_eq!(tree.root(), root);
            let top = height(tree.pieces().len() as u64) as usize;
            for start in (0..tree.pieces().len()).step_by(2) {
                let proof = tree.prove(start..start + 2, top - 1).unwrap();
                assert_eq!(proven_root(&proof[..2], start, &proof[2..]), root);
            }
            assert_eq!(tree.prove(0..2, top), None);
            assert_eq!(tree.prove(1 << top..(1 << top) + 2, 0), None);
        }
        assert_eq!(piece_hash(b"short", 5, BLOCK), Digest::of(b"short"));
    }
}
