//! The downloading side: who has which pieces, what to ask for, and what came of it.

use std::time::Instant;

use super::{Phase, Session};
use crate::swarm::LinkId;
use crate::swarm::bitfield::{Bitfield, Holdings};
use crate::swarm::layout::{Block, Layout};
use crate::swarm::metainfo::MAX_PIECES;
use crate::swarm::partial::{Partial, Verdict};
use crate::swarm::picker::Picker;
use crate::swarm::wire::{Message, Violation};

const NO_SUCH_PIECE: Violation = Violation("claims a piece that the torrent does not have");

impl Session {
    /// Checking has found `have` on disk, and `picker` is to get the rest.
    pub fn begin(&mut self, have: Bitfield, mut picker: Picker, now: Instant) {
        let Some(layout) = self.layout().filter(|_| self.phase == Phase::Checking) else { return };
        self.phase = Phase::Downloading;
        self.gained = have.iter().collect();
        self.reused = have.iter().map(|piece| u64::from(layout.len(piece))).sum();
        self.verified = self.reused;
        for link in self.links.values_mut() {
            picker.count_peer(&link.holdings, 1);
            link.set_wanted(lacking(&have, &link.holdings, layout.pieces()));
            link.wake();
        }
        (self.have, self.picker) = (have, Some(Box::new(picker)));
        self.advance(layout, now);
    }

    /// Asks for more, or winds the download up if nothing is missing.
    fn advance(&mut self, layout: Layout, now: Instant) {
        if self.have.count() == layout.pieces() {
            self.picker = None;
            self.detach_if(now, |link| link.holdings.is_seed(layout.pieces()));
        }
        self.request_from_all(now);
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
        if let Some(picker) = &mut self.picker {
            picker.count_peer(&link.holdings, -1);
            picker.count_peer(&holdings, 1);
            link.set_wanted(lacking(&self.have, &holdings, pieces));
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
            && let Some(picker) = &mut self.picker
        {
            picker.count_piece(piece, 1);
            link.set_wanted(link.wanted() + u32::from(!self.have.contains(piece)));
        }
        self.part_if_both_seed(id, now);
        Ok(())
    }

    fn part_if_both_seed(&mut self, id: LinkId, now: Instant) {
        let pieces = self.piece_limit();
        if self.has_all() && self.links.get(&id).is_some_and(|link| link.holdings.is_seed(pieces)) {
            self.detach(id, now);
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
            link.resting = true;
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
        self.downloaded += u64::from(block.len);
        self.choker.received(id, block.len.into());
        let Some(picker) = &mut self.picker else { return Ok(()) };
        let receipt = picker.receive((id, &link.name), block, data);
        self.whole.extend(receipt.whole);
        for other in receipt.asked.into_iter().flatten().filter(|&other| other != id) {
            if let Some(link) = self.links.get_mut(&other)
                && link.pipeline.withdraw(block)
            {
                link.send(Message::Cancel(block));
            }
        }
        Ok(())
    }

    /// Fills one peer's request queue.
    pub(super) fn request_from(&mut self, id: LinkId, now: Instant) {
        let (Some(link), Some(picker)) = (self.links.get_mut(&id), &mut self.picker) else {
            return;
        };
        if link.chokes_us || link.resting || link.wanted() == 0 {
            return;
        }
        let room = link.pipeline.room(now);
        let mut blocks = picker.pick(id, &link.holdings, room, now);
        if blocks.is_empty() && link.pipeline.outstanding() == 0 {
            blocks = picker.end_game(id, &link.holdings, room, now);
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
        let (Some(layout), Some(picker)) = (self.layout(), &mut self.picker) else { return };
        let piece = partial.piece();
        if verdict.good {
            for (sender, data) in partial.contributions() {
                *self.received_from.entry(sender.clone()).or_default() += data.len() as u64;
            }
            picker.stored(partial);
            self.verified += u64::from(layout.len(piece));
            self.have.insert(piece);
            self.gained.push(piece);
            for link in self.links.values_mut() {
                link.set_wanted(link.wanted() - u32::from(link.holdings.contains(piece)));
                link.wake();
            }
        } else {
            picker.retry(partial);
        }
        verdict.culprits.iter().for_each(|culprit| self.ban(culprit, now));
        self.advance(layout, now);
    }
}

/// How many of a peer's pieces are not in `have`.
fn lacking(have: &Bitfield, holdings: &Holdings, pieces: u32) -> u32 {
    match holdings {
        Holdings::All => pieces - have.count(),
        Holdings::Listed(held) => held.iter().filter(|&piece| !have.contains(piece)).count() as u32,
    }
}
