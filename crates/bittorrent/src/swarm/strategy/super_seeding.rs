//! Super-seeding (BEP 16). The only seed offers each peer just a few pieces, and each piece to just
//! one peer, so that it uploads pieces which the swarm lacks.
//!
//! BEP 16 offers a peer its next piece once the last has been seen at another peer. That leaves the
//! seed idle, and stalls a peer without neighbours. Here the next piece is offered as soon as the
//! last has been sent, until one full copy is out. After that, more is offered only to peers that
//! get too little from the swarm.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::{Duration, Instant};

use rand::RngExt as _;
use rand::rngs::SmallRng;

use crate::swarm::ConnectionId;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::layout::{Block, Layout};

/// How often a peer's progress is reviewed.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// The bytes offered to a peer that has downloaded nothing yet. At least two pieces are offered.
const MIN_WINDOW: u64 = 256 * 1024;
/// A peer is starving if the swarm gives it less than our best upload rate divided by this.
const STARVATION_DIVISOR: u64 = 4;
/// Some clients react to new pieces only every few seconds, and would be very slow. A starving peer
/// that requests nothing for this many intervals in a row is offered every piece.
const MAX_IDLE_INTERVALS: u32 = 4;

/// Which pieces have been offered to which peer.
pub struct SuperSeeder {
    layout: Layout,
    /// For each piece, how many peers have it or have been offered it.
    copies: Vec<u16>,
    /// The pieces that no peer has or has been offered.
    unoffered: BTreeSet<u32>,
    peers: BTreeMap<ConnectionId, OfferedPieces>,
    /// The most bytes that we have uploaded in one interval.
    best_interval_bytes: u64,
    rng: SmallRng,
}

#[derive(Default)]
struct OfferedPieces {
    /// The pieces that the peer has or has been offered.
    counted: Bitfield,
    /// The pieces that were offered and not yet sent, each with the bytes that remain.
    unsent: BTreeMap<u32, u32>,
    /// Where the search for a piece that the peer lacks continues.
    cursor: u32,
    interval_start: Option<Instant>,
    /// The bytes that the peer got from us in this interval and the last, and from others in this
    /// one.
    sent: u64,
    sent_before: u64,
    from_others: u64,
    starving: bool,
    idle_intervals: u32,
}

impl SuperSeeder {
    /// The torrent must have at least one piece.
    pub fn new(layout: Layout, rng: SmallRng) -> Self {
        let copies = vec![0; layout.pieces() as usize];
        let unoffered = (0..layout.pieces()).collect();
        Self { layout, copies, unoffered, peers: BTreeMap::new(), best_interval_bytes: 0, rng }
    }

    /// Adds a peer, and returns the first pieces to offer it.
    pub fn join(&mut self, id: ConnectionId, now: Instant) -> Vec<u32> {
        let cursor = self.rng.random_range(0..self.layout.pieces());
        self.peers.insert(
            id,
            OfferedPieces { cursor, interval_start: Some(now), ..OfferedPieces::default() },
        );
        self.offer(id, true)
    }

    /// Removes a peer. The pieces that only it had are offered again.
    pub fn leave(&mut self, id: ConnectionId) {
        for piece in self.peers.remove(&id).unwrap_or_default().counted.iter() {
            self.copies[piece as usize] -= 1;
            if self.copies[piece as usize] == 0 {
                self.unoffered.insert(piece);
            }
        }
    }

    /// Records that a peer has `piece`.
    pub fn on_have(&mut self, id: ConnectionId, piece: u32) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let is_new = peer.counted.insert(piece);
        if peer.unsent.remove(&piece).is_some() || is_new {
            peer.from_others += u64::from(self.layout.len(piece));
        }
        if is_new {
            self.copies[piece as usize] += 1;
            self.unoffered.remove(&piece);
        }
    }

    /// Records a block that is being sent to a peer.
    pub fn sent(&mut self, id: ConnectionId, block: Block) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.sent += u64::from(block.len);
        if let Some(left) = peer.unsent.get_mut(&block.piece) {
            *left = left.saturating_sub(block.len);
            if *left == 0 {
                peer.unsent.remove(&block.piece);
            }
        }
    }

    /// Returns further pieces to offer a peer, if it is due any.
    pub fn top_up(&mut self, id: ConnectionId) -> Vec<u32> {
        let starving = self.peers.get(&id).is_some_and(|peer| peer.starving);
        self.offer(id, starving)
    }

    /// Keeps about a second's worth of pieces on offer, which is what the peer's request pipeline
    /// holds. With `repeats`, pieces that other peers have are offered too.
    fn offer(&mut self, id: ConnectionId, repeats: bool) -> Vec<u32> {
        let mut offered = Vec::new();
        let pieces = self.layout.pieces();
        let Some(peer) = self.peers.get_mut(&id) else { return offered };
        let window =
            (MIN_WINDOW + peer.sent + peer.sent_before) / u64::from(self.layout.piece_length);
        while (peer.unsent.len() as u64) < window.max(2) {
            let piece = match self.unoffered.pop_first() {
                Some(piece) => piece,
                None if repeats && peer.counted.count() < pieces => {
                    while peer.counted.contains(peer.cursor) {
                        peer.cursor = (peer.cursor + 1) % pieces;
                    }
                    peer.cursor
                }
                None => break,
            };
            peer.counted.insert(piece);
            peer.unsent.insert(piece, self.layout.len(piece));
            self.copies[piece as usize] += 1;
            offered.push(piece);
        }
        offered
    }

    /// Reviews a peer if its interval is over, and returns whether to offer it every piece.
    /// `is_waiting` is whether it is waiting for us, and `rate` is our upload rate in bytes per
    /// second.
    pub fn review(&mut self, id: ConnectionId, is_waiting: bool, rate: u64, now: Instant) -> bool {
        let Some(peer) = self.peers.get_mut(&id) else { return false };
        self.best_interval_bytes =
            self.best_interval_bytes.max((rate as f64 * REVIEW_INTERVAL.as_secs_f64()) as u64);
        if peer.interval_start.take_if(|began| now - *began >= REVIEW_INTERVAL).is_some() {
            peer.interval_start = Some(now);
            peer.starving =
                mem::take(&mut peer.from_others) <= self.best_interval_bytes / STARVATION_DIVISOR;
            peer.sent_before = mem::take(&mut peer.sent);
            peer.idle_intervals =
                if peer.starving && !is_waiting { peer.idle_intervals + 1 } else { 0 };
        }
        peer.idle_intervals >= MAX_IDLE_INTERVALS
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng as _;

    use super::*;

    const PIECE: u32 = 128 * 1024;
    const A: ConnectionId = ConnectionId(0);
    const B: ConnectionId = ConnectionId(1);

    fn super_seeder(pieces: u32) -> SuperSeeder {
        let layout = Layout::new((pieces * PIECE).into(), PIECE);
        SuperSeeder::new(layout, SmallRng::seed_from_u64(0))
    }

    /// Sends a peer every piece that it is offered, and returns those pieces.
    fn serve(
        super_seeder: &mut SuperSeeder,
        id: ConnectionId,
        mut offered: Vec<u32>,
    ) -> BTreeSet<u32> {
        let mut taken = BTreeSet::new();
        while let Some(piece) = offered.pop() {
            assert!(taken.insert(piece));
            super_seeder.sent(id, Block { piece, begin: 0, len: PIECE });
            offered.extend(super_seeder.top_up(id));
        }
        taken
    }

    #[test]
    fn a_single_peer_is_offered_every_piece_without_any_time_passing() {
        let mut super_seeder = super_seeder(100);
        let offered = super_seeder.join(A, Instant::now());
        assert_eq!(offered, [0, 1]);
        assert_eq!(serve(&mut super_seeder, A, offered).len(), 100);
    }

    #[test]
    fn a_piece_is_offered_twice_only_to_a_starving_peer() {
        let mut super_seeder = super_seeder(100);
        let start = Instant::now();
        let [a, b] = [A, B].map(|id| super_seeder.join(id, start));
        assert_eq!(
            (serve(&mut super_seeder, A, a).len(), serve(&mut super_seeder, B, b).len()),
            (98, 2)
        );
        for piece in 10..20 {
            super_seeder.on_have(B, piece);
        }
        super_seeder.review(B, false, PIECE.into(), start + REVIEW_INTERVAL);
        assert_eq!(super_seeder.top_up(B), [0; 0]);
        super_seeder.review(B, false, PIECE.into(), start + 2 * REVIEW_INTERVAL);
        let offered = super_seeder.top_up(B);
        assert_eq!(serve(&mut super_seeder, B, offered).len(), 88);
    }

    #[test]
    fn a_departed_peers_pieces_are_offered_again_and_an_idle_peer_is_offered_all() {
        let mut super_seeder = super_seeder(4);
        let start = Instant::now();
        let [_, b] = [A, B].map(|id| super_seeder.join(id, start));
        serve(&mut super_seeder, B, b);
        super_seeder.leave(A);
        assert_eq!(super_seeder.top_up(B), [0, 1]);
        let verdicts = [1, 2, 3, 4]
            .map(|interval| super_seeder.review(B, false, 0, start + interval * REVIEW_INTERVAL));
        assert_eq!(verdicts, [false, false, false, true]);
    }
}
