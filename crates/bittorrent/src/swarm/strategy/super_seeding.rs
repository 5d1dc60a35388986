//! Super-seeding (BEP 16): an origin shows each peer only a few pieces, and each piece to only one
//! peer, so that its upload goes into pieces which the swarm lacks.
//!
//! BEP 16 shows a peer its next piece when the last has been seen elsewhere, which idles the origin
//! and stalls a peer that has no neighbours. Here the next is shown as soon as the last is sent,
//! until one copy is out. After that, only peers that the swarm fails to feed are shown more.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::{Duration, Instant};

use rand::RngExt as _;
use rand::rngs::SmallRng;

use crate::swarm::LinkId;
use crate::swarm::metainfo::bitfield::Bitfield;
use crate::swarm::metainfo::layout::{Block, Layout};

/// How often a peer's progress is judged.
const BEAT: Duration = Duration::from_millis(500);
/// On show to a peer that has taken nothing yet, unless two pieces are more.
const MIN_WINDOW: u64 = 256 * 1024;
/// A peer starves if the swarm gives it less than the origin's best rate divided by this.
const STARVING: u64 = 4;
/// Some clients act on new pieces only every few seconds, and would crawl. A starving peer that
/// asks for nothing at so many beats in a row is shown everything.
const IDLE_BEATS: u32 = 4;

/// What is on show to whom.
pub struct Rations {
    layout: Layout,
    /// By piece, the peers that hold it or have been shown it.
    copies: Vec<u16>,
    /// The pieces without a copy.
    fresh: BTreeSet<u32>,
    peers: BTreeMap<LinkId, Ration>,
    /// The most that the origin has sent in one beat.
    best: u64,
    rng: SmallRng,
}

#[derive(Default)]
struct Ration {
    /// Held by the peer or shown to it.
    counted: Bitfield,
    /// Shown and not yet sent, with the bytes that remain.
    open: BTreeMap<u32, u32>,
    /// Where the search for a piece that it lacks goes on.
    cursor: u32,
    beat_began: Option<Instant>,
    /// Bytes from the origin in this beat and the last, and from others in this beat.
    sent: u64,
    sent_before: u64,
    from_others: u64,
    starving: bool,
    idle_beats: u32,
}

impl Rations {
    /// For a torrent of at least one piece.
    pub fn new(layout: Layout, rng: SmallRng) -> Self {
        let (copies, fresh) = (vec![0; layout.pieces() as usize], (0..layout.pieces()).collect());
        Self { layout, copies, fresh, peers: BTreeMap::new(), best: 0, rng }
    }

    /// A peer has come. Returns the pieces to show it: some at once, so that it has a start.
    pub fn join(&mut self, id: LinkId, now: Instant) -> Vec<u32> {
        let cursor = self.rng.random_range(0..self.layout.pieces());
        self.peers.insert(id, Ration { cursor, beat_began: Some(now), ..Ration::default() });
        self.show(id, true)
    }

    /// A peer has gone. What only it had is fresh again.
    pub fn leave(&mut self, id: LinkId) {
        for piece in self.peers.remove(&id).unwrap_or_default().counted.iter() {
            self.copies[piece as usize] -= 1;
            if self.copies[piece as usize] == 0 {
                self.fresh.insert(piece);
            }
        }
    }

    /// A peer says that it has `piece`.
    pub fn holds(&mut self, id: LinkId, piece: u32) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let is_new = peer.counted.insert(piece);
        if peer.open.remove(&piece).is_some() || is_new {
            peer.from_others += u64::from(self.layout.len(piece));
        }
        if is_new {
            self.copies[piece as usize] += 1;
            self.fresh.remove(&piece);
        }
    }

    /// A block goes to a peer.
    pub fn sent(&mut self, id: LinkId, block: Block) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.sent += u64::from(block.len);
        if let Some(left) = peer.open.get_mut(&block.piece) {
            *left = left.saturating_sub(block.len);
            if *left == 0 {
                peer.open.remove(&block.piece);
            }
        }
    }

    /// More pieces to show a peer, if it is due any.
    pub fn top_up(&mut self, id: LinkId) -> Vec<u32> {
        let starving = self.peers.get(&id).is_some_and(|peer| peer.starving);
        self.show(id, starving)
    }

    /// Keeps about a second of the peer's intake on show, as its request queue holds.
    fn show(&mut self, id: LinkId, repeats: bool) -> Vec<u32> {
        let (mut shown, pieces) = (Vec::new(), self.layout.pieces());
        let Some(peer) = self.peers.get_mut(&id) else { return shown };
        let window =
            (MIN_WINDOW + peer.sent + peer.sent_before) / u64::from(self.layout.piece_length);
        while (peer.open.len() as u64) < window.max(2) {
            let piece = match self.fresh.pop_first() {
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
            peer.open.insert(piece, self.layout.len(piece));
            self.copies[piece as usize] += 1;
            shown.push(piece);
        }
        shown
    }

    /// Judges a peer if its beat is over, and says whether it should be shown everything.
    /// `waits` is whether it is waiting for the origin, and `rate` is the origin's, per second.
    pub fn review(&mut self, id: LinkId, waits: bool, rate: u64, now: Instant) -> bool {
        let Some(peer) = self.peers.get_mut(&id) else { return false };
        self.best = self.best.max((rate as f64 * BEAT.as_secs_f64()) as u64);
        if peer.beat_began.take_if(|began| now - *began >= BEAT).is_some() {
            peer.beat_began = Some(now);
            peer.starving = mem::take(&mut peer.from_others) <= self.best / STARVING;
            peer.sent_before = mem::take(&mut peer.sent);
            peer.idle_beats = if peer.starving && !waits { peer.idle_beats + 1 } else { 0 };
        }
        peer.idle_beats >= IDLE_BEATS
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng as _;

    use super::*;

    const PIECE: u32 = 128 * 1024;
    const A: LinkId = LinkId(0);
    const B: LinkId = LinkId(1);

    fn rations(pieces: u32) -> Rations {
        let layout = Layout { size: (pieces * PIECE).into(), piece_length: PIECE };
        Rations::new(layout, SmallRng::seed_from_u64(0))
    }

    /// Sends a peer all that it is shown, and returns that.
    fn serve(rations: &mut Rations, id: LinkId, mut shown: Vec<u32>) -> BTreeSet<u32> {
        let mut taken = BTreeSet::new();
        while let Some(piece) = shown.pop() {
            assert!(taken.insert(piece));
            rations.sent(id, Block { piece, begin: 0, len: PIECE });
            shown.extend(rations.top_up(id));
        }
        taken
    }

    #[test]
    fn a_lone_peer_is_shown_everything_without_any_time_passing() {
        let mut rations = rations(100);
        let shown = rations.join(A, Instant::now());
        assert_eq!(shown, [0, 1]);
        assert_eq!(serve(&mut rations, A, shown).len(), 100);
    }

    #[test]
    fn a_piece_is_shown_twice_only_to_a_peer_that_the_swarm_does_not_feed() {
        let (mut rations, start) = (rations(100), Instant::now());
        let [a, b] = [A, B].map(|id| rations.join(id, start));
        assert_eq!((serve(&mut rations, A, a).len(), serve(&mut rations, B, b).len()), (98, 2));
        (10..20).for_each(|piece| rations.holds(B, piece));
        rations.review(B, false, PIECE.into(), start + BEAT);
        assert_eq!(rations.top_up(B), [0; 0]);
        rations.review(B, false, PIECE.into(), start + 2 * BEAT);
        let shown = rations.top_up(B);
        assert_eq!(serve(&mut rations, B, shown).len(), 88);
    }

    #[test]
    fn what_a_departed_peer_took_is_shown_again_and_an_idle_one_is_shown_all() {
        let (mut rations, start) = (rations(4), Instant::now());
        let [_, b] = [A, B].map(|id| rations.join(id, start));
        serve(&mut rations, B, b);
        rations.leave(A);
        assert_eq!(rations.top_up(B), [0, 1]);
        let verdicts = [1, 2, 3, 4].map(|beat| rations.review(B, false, 0, start + beat * BEAT));
        assert_eq!(verdicts, [false, false, false, true]);
    }
}
