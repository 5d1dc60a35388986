//! The downloading side: who has which pieces, what to ask for, and what came of it.

use std::time::{Duration, Instant};

use super::{Link, Phase, Session};
use crate::swarm::metainfo::MAX_PIECES;
use crate::swarm::metainfo::bitfield::{Bitfield, Holdings};
use crate::swarm::metainfo::layout::{Block, Layout};
use crate::swarm::peer::wire::{Message, Violation};
use crate::swarm::strategy::partial_piece::{Partial, Verdict};
use crate::swarm::strategy::picker::{Order, Picker};
use crate::swarm::{LinkId, Name};

const NO_SUCH_PIECE: Violation = Violation("claims a piece that the torrent does not have");
/// Telling each peer of each piece by itself would cost a crowd more than moving the pieces.
const GATHERING_PER_PEER: Duration = Duration::from_millis(2);

impl Session {
    /// Starts fetching what is wanted and not in `stored`, after checking or after trouble. The same
    /// `seed` gives the same choices.
    pub fn begin(&mut self, stored: &Bitfield, seed: u64, now: Instant) {
        let is_due = matches!(self.phase, Phase::Checking | Phase::Downloading);
        let Some(choice) = self.choice.as_ref().filter(|_| is_due) else { return };
        let layout = choice.metainfo.layout();
        let is_done = |&piece: &u32| stored.contains(piece) || !choice.wants(piece);
        let done: Bitfield = (0..layout.pieces()).filter(is_done).collect();
        if self.phase == Phase::Checking {
            self.have = stored.iter().filter(|&piece| choice.keeps(piece)).collect();
            self.gained = self.have.iter().collect();
            self.reused = stored.iter().map(|piece| choice.bytes_in(piece)).sum();
            self.verified = self.reused;
        }
        let mut picker = Picker::new(layout, &done, seed);
        for link in self.links.values_mut() {
            picker.count_peer(&link.holdings, 1);
            link.set_wanted(lacking(&done, &link.holdings, layout.pieces()));
            link.wake();
        }
        (self.phase, self.trouble) = (Phase::Downloading, None);
        (self.done, self.picker) = (Some(done), Some(Box::new(picker)));
        self.announce(format!("{} bytes are on disk", self.verified));
        self.advance(layout, now);
    }

    /// Nothing can be stored for now. Whatever is not on disk counts as missing, and so does `lost`.
    /// No piece may be out being hashed.
    pub fn suspend(&mut self, cause: String, lost: &[u32]) {
        self.picker = None;
        self.whole.clear();
        for link in self.links.values_mut() {
            for block in link.pipeline.withdraw_all() {
                link.send(Message::Cancel(block));
            }
        }
        if let (Some(done), Some(choice)) = (&mut self.done, &self.choice) {
            for &piece in lost.iter().filter(|&&piece| done.remove(piece)) {
                self.have.remove(piece);
                self.verified -= choice.bytes_in(piece);
            }
        }
        if self.trouble.as_ref() != Some(&cause) {
            self.announce(format!("paused: {cause}"));
            self.trouble = Some(cause);
        }
    }

    /// Asks for more, or winds the download up if nothing is missing.
    fn advance(&mut self, layout: Layout, now: Instant) {
        if self.has_all() {
            self.picker = None;
            self.detach_if(now, |link| link.holdings.is_seed(layout.pieces()));
        }
        self.request_from_all(now);
        if self.paused {
            self.changed.notify_waiters();
        }
    }

    fn piece_limit(&self) -> u32 {
        self.layout().map_or(MAX_PIECES, Layout::pieces)
    }

    pub(super) fn on_holdings(
        &mut self,
        id: LinkId,
        holdings: Holdings,
        now: Instant,
    ) -> Result<(), Violation> {
        let pieces = self.piece_limit();
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        if !holdings.fits(pieces) {
            return Err(NO_SUCH_PIECE);
        }
        if let (Some(rations), Holdings::Listed(held)) = (&mut self.rations, &holdings) {
            held.iter().for_each(|piece| rations.holds(id, piece));
        }
        if let (Some(picker), Some(done)) = (&mut self.picker, &self.done) {
            picker.count_peer(&link.holdings, -1);
            picker.count_peer(&holdings, 1);
            link.set_wanted(lacking(done, &holdings, pieces));
        }
        link.holdings = holdings;
        self.part_if_both_seed(id, now);
        Ok(())
    }

    pub(super) fn on_have(
        &mut self,
        id: LinkId,
        piece: u32,
        now: Instant,
    ) -> Result<(), Violation> {
        if piece >= self.piece_limit() {
            return Err(NO_SUCH_PIECE);
        }
        if let Some(link) = self.links.get_mut(&id)
            && let Holdings::Listed(pieces) = &mut link.holdings
            && pieces.insert(piece)
            && let (Some(picker), Some(done)) = (&mut self.picker, &self.done)
        {
            picker.count_piece(piece, 1);
            link.set_wanted(link.wanted() + u32::from(!done.contains(piece)));
        }
        self.rations.iter_mut().for_each(|rations| rations.holds(id, piece));
        self.part_if_both_seed(id, now);
        Ok(())
    }

    fn part_if_both_seed(&mut self, id: LinkId, now: Instant) {
        let pieces = self.piece_limit();
        if self.has_all() && self.links.get(&id).is_some_and(|link| link.holdings.is_seed(pieces)) {
            self.seed_seen = Some(now);
            self.detach(id, now);
            self.end_rationing();
        }
    }

    pub(super) fn on_choke(&mut self, id: LinkId, now: Instant) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.chokes_us = true;
        if let Some(picker) = self.picker.as_mut().filter(|_| link.pipeline.outstanding() > 0) {
            link.pipeline.withdraw_all().into_iter().for_each(|block| picker.release(id, block));
            self.request_from_all(now);
        }
    }

    pub(super) fn on_reject(&mut self, id: LinkId, block: Block) {
        if let (Some(link), Some(picker)) = (self.links.get_mut(&id), &mut self.picker)
            && link.pipeline.rejected(block)
        {
            // While it chokes us, a refusal only ends an allowance, and must not delay the start.
            link.allows_us.retain(|&piece| piece != block.piece);
            link.resting = !link.chokes_us;
            picker.release(id, block);
        }
    }

    pub(super) fn on_block(
        &mut self,
        id: LinkId,
        block: Block,
        data: &[u8],
        now: Instant,
    ) -> Result<(), Violation> {
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        if !link.pipeline.delivered(block, now) {
            return Err(Violation("sent a block that was not asked for"));
        }
        link.downloaded += u64::from(block.len);
        self.downloaded.add(block.len.into(), now);
        self.choker.received(id, block.len.into());
        let name = link.name.clone();
        self.take_block((id, &name), block, data);
        Ok(())
    }

    /// Puts a block in its piece, and cancels it with any other peer that was asked.
    pub(super) fn take_block(&mut self, (id, name): (LinkId, &Name), block: Block, data: &[u8]) {
        let Some(picker) = &mut self.picker else { return };
        let receipt = picker.receive((id, name), block, data);
        self.whole.extend(receipt.whole);
        for other in receipt.asked.into_iter().flatten().filter(|&other| other != id) {
            if let Some(link) = self.links.get_mut(&other)
                && link.pipeline.withdraw(block)
            {
                link.send(Message::Cancel(block));
            }
        }
    }

    /// Fills one peer's request queue.
    pub(super) fn request_from(&mut self, id: LinkId, now: Instant) {
        let pieces = self.piece_limit();
        let Some(picker) = &mut self.picker else { return };
        // A lone peer may be an origin that shows only some of what it has.
        let is_alone =
            self.links.len() == 1 || self.links.values().all(|link| link.holdings.is_seed(pieces));
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.resting || link.wanted() == 0 {
            return;
        }
        let room = link.pipeline.room(now);
        let mut blocks = Vec::new();
        if link.chokes_us {
            for &piece in link.allows_us.iter().filter(|&&piece| link.holdings.contains(piece)) {
                picker.pick_in(piece, id, room, now, &mut blocks);
            }
        } else {
            let order = if is_alone { Order::Ascending } else { Order::Rarest };
            blocks = picker.pick((id, &link.holdings), order, room, now);
            if blocks.is_empty() && link.pipeline.outstanding() == 0 {
                blocks = picker.end_game(id, &link.holdings, room, now);
            }
        }
        for block in blocks {
            link.pipeline.ask(block, now);
            link.send(Message::Request(block));
        }
    }

    /// Fills every queue: the shortest first, and those of doubtful peers last.
    pub(super) fn request_from_all(&mut self, now: Instant) {
        if self.picker.is_none() {
            return;
        }
        let mut order: Vec<_> = (self.links.iter())
            .map(|(id, link)| (link.pipeline.is_stalled(), link.pipeline.outstanding(), *id))
            .collect();
        order.sort_unstable();
        order.into_iter().for_each(|(_, _, id)| self.request_from(id, now));
        if !self.sources.is_empty() {
            self.changed.notify_waiters();
        }
    }

    /// Hands the requests of stalled peers to others, and gives resting peers another chance.
    pub(super) fn relieve_stalled(&mut self, now: Instant) {
        let Some(picker) = &mut self.picker else { return };
        for (&id, link) in &mut self.links {
            if link.pipeline.stalls(now) {
                self.choker.snubbed_by(id);
                for block in link.pipeline.withdraw_all() {
                    picker.release(id, block);
                    link.send(Message::Cancel(block));
                }
            }
        }
        // The others choose first, or a peer that rejects everything could keep a block from them.
        self.request_from_all(now);
        let resting = self.links.iter_mut().filter(|(_, link)| link.resting).map(|(id, link)| {
            link.resting = false;
            *id
        });
        resting.collect::<Vec<_>>().into_iter().for_each(|id| self.request_from(id, now));
    }

    /// A piece to hash and write. [`Self::settle`] must follow.
    pub fn take_whole(&mut self) -> Option<Partial> {
        self.whole.pop_front()
    }

    /// A piece has been judged and, if it was good, written.
    pub fn settle(&mut self, partial: Partial, verdict: &Verdict, now: Instant) {
        let (Some(choice), Some(picker), Some(done)) =
            (&self.choice, &mut self.picker, &mut self.done)
        else {
            return;
        };
        let (layout, piece) = (choice.metainfo.layout(), partial.piece());
        // Otherwise every peer has been asked for all that it can give.
        let frees_work = !verdict.good || picker.is_held_back() || !self.sources.is_empty();
        if verdict.good {
            for (sender, data) in partial.contributions() {
                self.received_from.add(sender, data.len() as u64);
            }
            picker.stored(partial);
            self.verified += choice.bytes_in(piece);
            done.insert(piece);
            if choice.keeps(piece) {
                self.have.insert(piece);
                self.gained.push(piece);
            }
            for link in self.links.values_mut() {
                link.set_wanted(link.wanted() - u32::from(link.holdings.contains(piece)));
            }
        } else {
            picker.retry(partial);
            self.log.note(format!("piece {piece} was wrong and is fetched again"));
        }
        verdict.culprits.iter().for_each(|culprit| self.ban(culprit, now));
        if frees_work || self.has_all() || self.paused {
            self.advance(layout, now);
        }
    }

    /// Has the peers told of the pieces gained, and says how long to gather the next ones. Peers
    /// that are sent anything else meanwhile are told with that.
    pub fn tell_gains(&self) -> Duration {
        self.links.values().filter(|link| link.announced < self.gained.len()).for_each(Link::wake);
        GATHERING_PER_PEER * self.links.len() as u32
    }

    /// The first piece from `piece` on that is not on the disk.
    pub fn first_missing(&self, piece: u32) -> u32 {
        let is_done = |&piece: &u32| self.done.as_ref().is_some_and(|done| done.contains(piece));
        piece + (piece..self.piece_limit()).take_while(is_done).count() as u32
    }
}

/// How many of a peer's pieces are not in `have`.
fn lacking(have: &Bitfield, holdings: &Holdings, pieces: u32) -> u32 {
    match holdings {
        Holdings::All => pieces - have.count(),
        Holdings::Listed(held) => held.iter().filter(|&piece| !have.contains(piece)).count() as u32,
    }
}
