//! The piece picker, which decides which blocks to request from a peer.
//!
//! It finishes started pieces first, then takes a few at random, and then the rarest. In the end
//! game it duplicates the requests that slower peers have not answered. If there is nobody to trade
//! with, it takes the pieces in order, which is fastest for the disks at both ends. The pieces that a
//! reader of a file waits for come before all of these.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt as _, SeedableRng as _};

use crate::swarm::metainfo::bitfield::{Bitfield, PeerPieces};
use crate::swarm::metainfo::layout::{Block, Layout};
use crate::swarm::strategy::partial_piece::PartialPiece;
use crate::swarm::{ConnectionId, RemoteRef};

/// Memory for the pieces of one download between their first request and the disk.
const BUFFER_BYTES: u32 = 32 << 20;
/// While this much is waiting to be hashed and written, no new piece is started, because it would
/// only use memory.
const BACKLOG_BYTES: u32 = 4 << 20;
/// The smallest backlog limit, in pieces. It keeps every writer thread busy.
const MIN_BACKLOG: u32 = 8;
/// Bounds the bookkeeping when pieces are tiny.
const MAX_STARTED: u32 = 2048;
/// This many pieces are picked at random first. A new peer needs something to trade soon, and rare
/// pieces arrive slowest.
const RANDOM_FIRST: u32 = 4;
/// A request younger than this is not duplicated, so that a healthy transfer fetches nothing twice.
pub const END_GAME_DELAY: Duration = Duration::from_millis(250);
/// The most requests that are duplicated at a time, which limits the redundant data from one peer.
const END_GAME_BATCH: usize = 16;

/// A block that a reader waits for is asked of a second peer after this long. A pipeline holds a second.
const URGENT_DELAY: Duration = Duration::from_millis(1500);

/// Which of a peer's pieces is started next.
#[derive(Clone, Copy)]
pub enum PickOrder {
    Rarest,
    /// In order of index. It is used when no peer gains from our having one piece rather than
    /// another.
    Ascending,
}

/// The result of receiving a block.
#[derive(Default)]
pub struct BlockReceipt {
    /// The peers that had been asked for it, perhaps its sender among them.
    pub requested: [Option<ConnectionId>; 2],
    /// The piece that it completed, to be handed back by [`Picker::stored`] or [`Picker::retry`].
    pub completed: Option<PartialPiece>,
}

/// The missing pieces of one download.
pub struct Picker {
    layout: Layout,
    /// For each piece, how many peers advertise it. Peers that sent "have all" are not counted,
    /// since they make no piece rarer than another.
    availability: Vec<u32>,
    /// By piece, a random number that breaks ties, so that downloaders spread out.
    tie_breaker: Vec<u32>,
    unstarted: Bitfield,
    /// The unstarted pieces as (availability, tie breaker, piece).
    by_rarity: BTreeSet<(u32, u32, u32)>,
    started: BTreeMap<u32, PartialPiece>,
    /// The started pieces that have a free block.
    open: BTreeSet<u32>,
    /// The number of complete pieces that are being hashed and written.
    hashing: usize,
    backlog: usize,
    capacity: usize,
    spare_buffers: Vec<Vec<u8>>,
    random_left: u32,
}

impl Picker {
    /// Picks what `have` lacks. The same `seed` gives the same choices.
    pub fn new(layout: Layout, have: &Bitfield, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let tie_breaker: Vec<u32> = (0..layout.pieces()).map(|_| rng.random()).collect();
        let unstarted: Bitfield =
            (0..layout.pieces()).filter(|&piece| !have.contains(piece)).collect();
        Self {
            availability: vec![0; tie_breaker.len()],
            by_rarity: unstarted
                .iter()
                .map(|piece| (0, tie_breaker[piece as usize], piece))
                .collect(),
            tie_breaker,
            unstarted,
            started: BTreeMap::new(),
            open: BTreeSet::new(),
            hashing: 0,
            backlog: (BACKLOG_BYTES / layout.piece_length).max(MIN_BACKLOG) as usize,
            capacity: (BUFFER_BYTES / layout.piece_length).clamp(2, MAX_STARTED) as usize,
            spare_buffers: Vec::new(),
            random_left: RANDOM_FIRST.saturating_sub(have.count()),
            layout,
        }
    }

    fn key(&self, piece: u32) -> (u32, u32, u32) {
        (self.availability[piece as usize], self.tie_breaker[piece as usize], piece)
    }

    /// Adds `change`, which is 1 or -1, to the availability of `piece`.
    pub fn count_piece(&mut self, piece: u32, change: i32) {
        let unstarted = self.by_rarity.remove(&self.key(piece));
        let availability = &mut self.availability[piece as usize];
        *availability = availability.saturating_add_signed(change);
        if unstarted {
            self.by_rarity.insert(self.key(piece));
        }
    }

    /// Adds `change`, which is 1 or -1, to the availability of every advertised piece.
    pub fn count_peer(&mut self, advertised: &PeerPieces, change: i32) {
        if let PeerPieces::Listed(pieces) = advertised {
            for piece in pieces.iter() {
                self.count_piece(piece, change);
            }
        }
    }

    /// Assigns up to `count` blocks that nobody has been asked for.
    pub fn pick(
        &mut self,
        peer: ConnectionId,
        has: &PeerPieces,
        order: PickOrder,
        count: usize,
        now: Instant,
    ) -> Vec<Block> {
        let mut blocks = Vec::new();
        let mut from = 0;
        while blocks.len() < count
            && let Some(&piece) = self.open.range(from..).find(|&&piece| has.contains(piece))
        {
            self.change(piece, |partial| partial.assign(peer, count, now, &mut blocks));
            from = piece + 1;
        }
        while blocks.len() < count
            && let Some(piece) = self.start(has, order)
        {
            self.change(piece, |partial| partial.assign(peer, count, now, &mut blocks));
        }
        blocks
    }

    /// Assigns blocks of one piece, which the peer has, until `out` has `count`.
    pub fn pick_in(
        &mut self,
        piece: u32,
        peer: ConnectionId,
        count: usize,
        now: Instant,
        out: &mut Vec<Block>,
    ) {
        if out.len() < count {
            if self.unstarted.contains(piece) && !self.is_full() {
                self.start_piece(piece);
            }
            self.change(piece, |partial| partial.assign(peer, count, now, out));
        }
    }

    /// Assigns up to `count` blocks from the readers' [windows](super::read_ahead), in order.
    pub fn pick_urgent(
        &mut self,
        peer: ConnectionId,
        has: &PeerPieces,
        windows: &[(Range<u32>, bool)],
        count: usize,
        now: Instant,
    ) -> Vec<Block> {
        let mut blocks = Vec::new();
        for (window, is_awaited) in windows {
            if *is_awaited
                && has.contains(window.start)
                && let Some((partial, before)) =
                    self.started.get_mut(&window.start).zip(now.checked_sub(URGENT_DELAY))
            {
                partial.assign_duplicates(peer, count, before, &mut blocks);
            }
            for piece in window.clone().filter(|piece| has.contains(*piece)) {
                if blocks.len() >= count {
                    return blocks;
                }
                if self.unstarted.contains(piece) && self.is_full() {
                    let is_spare = |old: &u32| {
                        self.started[old].is_idle()
                            && (piece == window.start
                                || !windows.iter().any(|(it, _)| it.contains(old)))
                    };
                    let Some(spare) = self.open.iter().copied().rfind(is_spare) else { break };
                    self.abandon(spare);
                }
                self.pick_in(piece, peer, count, now, &mut blocks);
            }
        }
        blocks
    }

    /// Drops what has been received of a piece for which no request is in flight.
    fn abandon(&mut self, piece: u32) {
        if let Some(partial) = self.started.remove(&piece) {
            self.open.remove(&piece);
            self.unstarted.insert(piece);
            self.by_rarity.insert(self.key(piece));
            self.spare_buffers.push(partial.into_buffer());
        }
    }

    /// Assigns about `bytes` to a web seed, which has every piece and is most efficient with long
    /// ranges. It gets the pieces that peers have abandoned, or else the unstarted pieces around
    /// the rarest.
    pub fn pick_run(&mut self, source: ConnectionId, bytes: u64, now: Instant) -> Vec<Block> {
        let run = (bytes / u64::from(self.layout.piece_length)).clamp(1, MAX_STARTED.into()) as u32;
        let abandoned = self.open.iter().copied().filter(|piece| self.started[piece].is_idle());
        let mut pieces = Vec::from_iter(abandoned.take(run as usize));
        if pieces.is_empty()
            && !self.is_full()
            && let Some(&(_, _, rarest)) = self.by_rarity.first()
        {
            // Waiting for room for a whole run keeps the requests long when the disk is slow.
            if self.hashing > 0 && self.started.len() + self.hashing + run as usize > self.capacity
            {
                return Vec::new();
            }
            let first = rarest - rarest % run;
            pieces.extend((first..first + run).filter(|&piece| self.unstarted.contains(piece)));
        }
        let mut blocks = Vec::new();
        for piece in pieces {
            self.pick_in(piece, source, usize::MAX, now, &mut blocks);
        }
        blocks
    }

    /// Whether a whole piece is waiting to be hashed and written, or is being so.
    pub fn is_storing(&self) -> bool {
        self.hashing > 0
    }

    /// Whether pieces have to be stored before another is started.
    pub fn is_backlogged(&self) -> bool {
        self.is_disk_behind() || self.is_full()
    }

    fn is_disk_behind(&self) -> bool {
        self.hashing >= self.backlog
    }

    fn is_full(&self) -> bool {
        self.started.len() + self.hashing >= self.capacity
    }

    /// The end game: assigns an idle peer the blocks that others are slow to send, if those are all
    /// that the download is waiting for.
    pub fn end_game(
        &mut self,
        peer: ConnectionId,
        has: &PeerPieces,
        count: usize,
        now: Instant,
    ) -> Vec<Block> {
        let mut blocks = Vec::new();
        let is_end_game = self.unstarted.count() == 0 || self.started.len() >= self.capacity;
        if is_end_game && let Some(before) = now.checked_sub(END_GAME_DELAY) {
            for (_, partial) in self.started.iter_mut().filter(|(piece, _)| has.contains(**piece)) {
                partial.assign_duplicates(peer, count.min(END_GAME_BATCH), before, &mut blocks);
            }
        }
        blocks
    }

    fn start(&mut self, has: &PeerPieces, order: PickOrder) -> Option<u32> {
        if self.is_disk_behind() {
            return None;
        }
        // Pieces whose sources have gone must not hold the memory forever.
        let mut abandoned = None;
        if self.is_full() {
            abandoned = Some(*self.open.iter().find(|piece| self.started[piece].is_idle())?);
        }
        let piece = self.choose(has, order)?;
        abandoned.into_iter().for_each(|old| self.abandon(old));
        self.start_piece(piece);
        Some(piece)
    }

    fn start_piece(&mut self, piece: u32) {
        self.unstarted.remove(piece);
        self.by_rarity.remove(&self.key(piece));
        self.random_left = self.random_left.saturating_sub(1);
        let length = self.layout.len(piece) as usize;
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        buffer.resize(length, 0);
        self.started.insert(piece, PartialPiece::new(piece, buffer));
    }

    fn choose(&self, has: &PeerPieces, order: PickOrder) -> Option<u32> {
        match (order, has) {
            (PickOrder::Ascending, _) => return self.unstarted.first_in(has),
            // Comparing bitfields tells much sooner that a peer has nothing to offer.
            (PickOrder::Rarest, PeerPieces::Listed(_)) => _ = self.unstarted.first_in(has)?,
            (PickOrder::Rarest, PeerPieces::All) => {}
        }
        let fewest = u32::from(matches!(has, PeerPieces::Listed(_)));
        let mut offered =
            self.by_rarity.range((fewest, 0, 0)..).filter(|(_, _, piece)| has.contains(*piece));
        let chosen = match self.random_left {
            0 => offered.next(),
            _ => offered.min_by_key(|(_, tie_breaker, _)| tie_breaker),
        };
        chosen.map(|&(_, _, piece)| piece)
    }

    /// Applies `change` to a started piece, and keeps `open` up to date.
    fn change<T>(&mut self, piece: u32, change: impl FnOnce(&mut PartialPiece) -> T) -> Option<T> {
        let partial = self.started.get_mut(&piece)?;
        let result = change(partial);
        if partial.has_free_blocks() {
            self.open.insert(piece);
        } else {
            self.open.remove(&piece);
        }
        Some(result)
    }

    /// `peer` is no longer expected to send a block that was assigned to it.
    pub fn release(&mut self, peer: ConnectionId, block: Block) {
        self.change(block.piece, |partial| partial.release(peer, block));
    }

    /// Stores a block that was assigned to its sender, now or earlier.
    pub fn receive(
        &mut self,
        from: ConnectionId,
        remote: &RemoteRef,
        block: Block,
        data: &[u8],
    ) -> BlockReceipt {
        let received = self.change(block.piece, |partial| {
            (partial.receive_block(from, remote, block, data), partial.is_complete())
        });
        let Some((requested, is_complete)) = received else { return BlockReceipt::default() };
        self.hashing += usize::from(is_complete);
        BlockReceipt {
            requested,
            completed: is_complete.then(|| self.started.remove(&block.piece)).flatten(),
        }
    }

    /// Takes back the buffer of a piece that has been written.
    pub fn stored(&mut self, partial: PartialPiece) {
        self.hashing -= 1;
        self.spare_buffers.push(partial.into_buffer());
    }

    /// Takes back a piece that failed its hash check, to download it again.
    pub fn retry(&mut self, partial: PartialPiece) {
        self.hashing -= 1;
        self.open.insert(partial.piece());
        self.started.insert(partial.piece(), partial);
    }

    /// Discards the blocks that a banned peer or web seed sent.
    pub fn discard(&mut self, remote: &RemoteRef) {
        for piece in Vec::from_iter(self.started.keys().copied()) {
            self.change(piece, |partial| partial.discard(remote));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::PickOrder::Rarest;
    use super::*;
    use crate::swarm::metainfo::layout::BLOCK;

    const A: ConnectionId = ConnectionId(1);
    const B: ConnectionId = ConnectionId(2);
    const ALL: &PeerPieces = &PeerPieces::All;

    /// Pieces of two blocks, of which the first `have` are here.
    fn picker(pieces: u32, have: u32, seed: u64) -> Picker {
        let layout = Layout::new(u64::from(pieces * 2 * BLOCK), 2 * BLOCK);
        Picker::new(layout, &Bitfield::full(have), seed)
    }

    fn advertising(pieces: impl IntoIterator<Item = u32>) -> PeerPieces {
        PeerPieces::Listed(pieces.into_iter().collect())
    }

    fn deliver(picker: &mut Picker, peer: ConnectionId, block: Block) -> BlockReceipt {
        picker.receive(peer, &crate::swarm::tests::remote("peer"), block, &[0; BLOCK as usize])
    }

    #[test]
    fn the_first_pieces_are_random_and_later_ones_the_rarest() {
        let first_pick = |have, seed| {
            let mut picker = picker(40, have, seed);
            picker.count_peer(&advertising((0..40).filter(|&piece| piece != 33)), 1);
            picker.pick(A, ALL, Rarest, 1, Instant::now())[0].piece
        };
        assert!((0..20).map(|seed| first_pick(0, seed)).collect::<BTreeSet<_>>().len() > 8);
        assert!((0..20).all(|seed| first_pick(RANDOM_FIRST, seed) == 33));
    }

    #[test]
    fn with_nobody_to_trade_with_pieces_go_in_order() {
        let mut picker = picker(40, 2, 1);
        let mut next = |has| picker.pick(A, has, PickOrder::Ascending, 2, Instant::now())[0].piece;
        assert_eq!([ALL, &advertising([1, 2, 17, 30]), ALL].map(&mut next), [2, 17, 3]);
    }

    #[test]
    fn rarity_follows_peers_that_come_and_go() {
        let mut picker = picker(7, 4, 0);
        let source = advertising([4, 5]);
        for advertised in [&source, &advertising([4]), &advertising([4]), &advertising([5])] {
            picker.count_peer(advertised, 1);
        }
        for _ in 0..2 {
            picker.count_peer(&advertising([4]), -1);
        }
        let picked = picker.pick(A, &source, Rarest, 9, Instant::now());
        assert_eq!(Vec::from_iter(picked.iter().map(|block| block.piece)), [4, 4, 5, 5]);
    }

    #[test]
    fn a_started_piece_is_finished_first_and_released_blocks_go_to_others() {
        let mut picker = picker(40, 0, 1);
        let now = Instant::now();
        let first = picker.pick(A, ALL, Rarest, 1, now)[0];
        assert_eq!(picker.pick(B, ALL, Rarest, 1, now), [Block { begin: BLOCK, ..first }]);
        picker.release(A, first);
        assert_eq!(picker.pick(B, ALL, Rarest, 1, now), [first]);
    }

    #[test]
    fn the_end_game_duplicates_overdue_requests_and_names_whom_to_cancel() {
        let mut picker = picker(2, 0, 1);
        let start = Instant::now();
        let later = start + END_GAME_DELAY;
        picker.pick(A, ALL, Rarest, 2, start);
        assert_eq!(picker.end_game(B, ALL, 9, later), [], "a piece is still unstarted");
        picker.pick(A, ALL, Rarest, 2, start);
        assert_eq!(picker.end_game(B, ALL, 9, start), [], "nothing is overdue");
        let duplicates = picker.end_game(B, ALL, 9, later);
        assert_eq!(duplicates.len(), 4);
        assert_eq!(picker.end_game(ConnectionId(3), ALL, 9, later), []);

        assert_eq!(deliver(&mut picker, B, duplicates[0]).requested, [Some(A), Some(B)]);
        assert_eq!(deliver(&mut picker, A, duplicates[0]).requested, [None, None]);
        assert!(deliver(&mut picker, B, duplicates[1]).completed.is_some());
    }

    #[test]
    fn memory_is_bounded_and_abandoned_pieces_give_theirs_up() {
        let mut picker = picker(10, 0, 1);
        let now = Instant::now();
        picker.capacity = 2;
        let early = advertising(0..5);
        let late = advertising(5..10);
        picker.count_peer(&early, 1);
        picker.count_peer(&late, 1);
        let blocks = picker.pick(A, &early, Rarest, 99, now);
        assert_eq!(blocks.len(), 4);
        deliver(&mut picker, A, blocks[0]);
        let completed = deliver(&mut picker, A, blocks[1]).completed.unwrap();
        assert_eq!(picker.pick(B, &late, Rarest, 99, now), []);
        picker.stored(completed);
        assert_eq!(picker.pick(B, &late, Rarest, 99, now).len(), 2);
        blocks[2..].iter().for_each(|&block| picker.release(A, block));
        assert_eq!(picker.pick(B, &late, Rarest, 99, now).len(), 2);
        assert!(picker.unstarted.contains(blocks[2].piece));
    }

    #[test]
    fn no_piece_is_started_while_the_disk_is_behind() {
        let mut picker = picker(10, 0, 1);
        let now = Instant::now();
        picker.backlog = 1;
        let blocks = picker.pick(A, ALL, Rarest, 3, now);
        deliver(&mut picker, A, blocks[0]);
        let completed = deliver(&mut picker, A, blocks[1]).completed.unwrap();
        assert!(picker.is_backlogged());
        assert_eq!(picker.pick(A, ALL, Rarest, 9, now).len(), 1, "a started piece goes on");
        picker.stored(completed);
        assert_eq!(picker.pick(A, ALL, Rarest, 9, now).len(), 9);
    }
}
