//! The downloading side of a session: which peer has which pieces, what to request, and what to do
//! with received blocks.

use std::mem;
use std::time::{Duration, Instant};

use super::{DisconnectReason, Session, TorrentPhase};
use crate::swarm::metainfo::MAX_PIECES;
use crate::swarm::metainfo::bitfield::{Bitfield, PeerPieces};
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::wire::{Message, ProtocolViolation};
use crate::swarm::strategy::partial_piece::{HashOutcome, PartialPiece};
use crate::swarm::strategy::picker::{PickOrder, Picker};
use crate::swarm::{ConnectionId, RemoteRef};

const NO_SUCH_PIECE: ProtocolViolation =
    ProtocolViolation("claims a piece that the torrent does not have");
/// "Have" messages are batched for this long per connected peer. In a large swarm, sending each one
/// separately would cost more than transferring the pieces.
const HAVE_DELAY_PER_PEER: Duration = Duration::from_millis(2);

impl Session {
    /// Starts fetching what is wanted and not in `stored`, after checking or after a storage error.
    /// The same `seed` gives the same choices.
    pub fn begin(&mut self, stored: &Bitfield, seed: u64, now: Instant) {
        let is_due = matches!(self.phase, TorrentPhase::Checking | TorrentPhase::Downloading);
        if !is_due {
            return;
        }
        let Some(selection) = &self.selection else { return };
        let layout = selection.metainfo.layout().clone();
        let is_done = |&piece: &u32| stored.contains(piece) || !selection.wants(piece);
        let done: Bitfield = (0..layout.pieces()).filter(is_done).collect();
        if self.phase == TorrentPhase::Checking {
            self.have = stored.iter().filter(|&piece| selection.keeps(piece)).collect();
            self.gained = self.have.iter().collect();
            self.reused = stored.iter().map(|piece| selection.bytes_in(piece)).sum();
            self.verified = self.reused;
        }
        let mut picker = Picker::new(layout.clone(), &done, seed);
        for peer in self.peers.values_mut() {
            picker.count_peer(&peer.advertised, 1);
            peer.set_wanted(count_missing(&done, &peer.advertised, layout.pieces()));
            peer.wake();
        }
        self.phase = TorrentPhase::Downloading;
        self.storage_error = None;
        self.done = Some(done);
        self.picker = Some(Box::new(picker));
        self.record_event(format!("{} bytes are on disk", self.verified));
        self.advance(now);
    }

    /// Stops requesting because of a storage error. Pieces that are not on disk count as missing,
    /// and so do those in `lost`. No piece may be in the middle of hashing.
    pub fn suspend(&mut self, cause: String, lost: &[u32]) {
        self.picker = None;
        self.completed.clear();
        for peer in self.peers.values_mut() {
            for block in peer.pipeline.withdraw_all() {
                peer.send(Message::Cancel(block));
            }
        }
        if let (Some(done), Some(selection)) = (&mut self.done, &self.selection) {
            for &piece in lost.iter().filter(|&&piece| done.remove(piece)) {
                self.have.remove(piece);
                self.verified -= selection.bytes_in(piece);
            }
        }
        if self.storage_error.as_ref() != Some(&cause) {
            self.record_event(format!("paused: {cause}"));
            self.storage_error = Some(cause);
        }
    }

    /// Requests more blocks, or ends the download if nothing is missing.
    fn advance(&mut self, now: Instant) {
        if self.has_all() {
            let pieces = self.piece_limit();
            self.picker = None;
            self.detach_if(DisconnectReason::BothSeeds, now, |peer| {
                peer.advertised.is_seed(pieces)
            });
        }
        self.request_from_all(now);
        if self.paused {
            self.changed.notify_waiters();
        }
    }

    fn piece_limit(&self) -> u32 {
        self.metainfo().map_or(MAX_PIECES, |metainfo| metainfo.layout().pieces())
    }

    pub(super) fn on_bitfield(
        &mut self,
        id: ConnectionId,
        advertised: PeerPieces,
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        let pieces = self.piece_limit();
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        if !advertised.fits(pieces) {
            return Err(NO_SUCH_PIECE);
        }
        if let (Some(super_seeder), PeerPieces::Listed(held)) =
            (&mut self.super_seeder, &advertised)
        {
            for piece in held.iter() {
                super_seeder.on_have(id, piece);
            }
        }
        if let (Some(picker), Some(done)) = (&mut self.picker, &self.done) {
            picker.count_peer(&peer.advertised, -1);
            picker.count_peer(&advertised, 1);
            peer.set_wanted(count_missing(done, &advertised, pieces));
        }
        peer.advertised = advertised;
        self.disconnect_if_both_seed(id, now);
        Ok(())
    }

    pub(super) fn on_have(
        &mut self,
        id: ConnectionId,
        piece: u32,
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        if piece >= self.piece_limit() {
            return Err(NO_SUCH_PIECE);
        }
        if let Some(peer) = self.peers.get_mut(&id)
            && let PeerPieces::Listed(pieces) = &mut peer.advertised
            && pieces.insert(piece)
            && let (Some(picker), Some(done)) = (&mut self.picker, &self.done)
        {
            picker.count_piece(piece, 1);
            peer.set_wanted(peer.wanted() + u32::from(!done.contains(piece)));
        }
        if let Some(super_seeder) = &mut self.super_seeder {
            super_seeder.on_have(id, piece);
        }
        self.disconnect_if_both_seed(id, now);
        Ok(())
    }

    fn disconnect_if_both_seed(&mut self, id: ConnectionId, now: Instant) {
        let pieces = self.piece_limit();
        if self.has_all() && self.peers.get(&id).is_some_and(|peer| peer.advertised.is_seed(pieces))
        {
            self.seed_seen = Some(now);
            self.detach(id, DisconnectReason::BothSeeds, now);
            self.stop_super_seeding();
        }
    }

    pub(super) fn on_choke(&mut self, id: ConnectionId, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        peer.chokes_us = true;
        if peer.pipeline.outstanding() > 0
            && let Some(picker) = &mut self.picker
        {
            for block in peer.pipeline.withdraw_all() {
                picker.release(id, block);
            }
            self.request_from_all(now);
        }
    }

    pub(super) fn on_reject(&mut self, id: ConnectionId, block: Block) {
        if let (Some(peer), Some(picker)) = (self.peers.get_mut(&id), &mut self.picker)
            && peer.pipeline.rejected(block)
        {
            // While the peer chokes us, a reject only revokes an allowed-fast piece. It must not
            // delay the requests that follow an unchoke.
            peer.allowed_fast_in.retain(|&piece| piece != block.piece);
            peer.backing_off = !peer.chokes_us;
            picker.release(id, block);
        }
    }

    pub(super) fn on_block(
        &mut self,
        id: ConnectionId,
        block: Block,
        data: &[u8],
        now: Instant,
    ) -> Result<(), ProtocolViolation> {
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        if !peer.pipeline.delivered(block, now) {
            return Err(ProtocolViolation("sent a block that was not asked for"));
        }
        peer.downloaded += u64::from(block.len);
        self.downloaded.add(block.len.into(), now);
        self.choker.received(id, block.len.into());
        let remote = peer.remote.clone();
        self.take_block(id, &remote, block, data);
        Ok(())
    }

    /// Puts a block in its piece, and cancels it with any other peer that was asked.
    pub(super) fn take_block(
        &mut self,
        id: ConnectionId,
        remote: &RemoteRef,
        block: Block,
        data: &[u8],
    ) {
        let Some(picker) = &mut self.picker else { return };
        let receipt = picker.receive(id, remote, block, data);
        self.completed.extend(receipt.completed);
        for other in receipt.requested.into_iter().flatten().filter(|&other| other != id) {
            if let Some(peer) = self.peers.get_mut(&other)
                && peer.pipeline.withdraw(block)
            {
                peer.send(Message::Cancel(block));
            }
        }
    }

    /// Fills one peer's request pipeline.
    pub(super) fn request_from(&mut self, id: ConnectionId, now: Instant) {
        let pieces = self.piece_limit();
        let Some(picker) = &mut self.picker else { return };
        // A single peer may be a super-seed, which advertises only some of its pieces.
        let is_alone = self.peers.len() == 1
            || self.peers.values().all(|peer| peer.advertised.is_seed(pieces));
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.backing_off || peer.wanted() == 0 {
            return;
        }
        let room = peer.pipeline.free_slots(now);
        let mut blocks = Vec::new();
        if peer.chokes_us {
            for &piece in
                peer.allowed_fast_in.iter().filter(|&&piece| peer.advertised.contains(piece))
            {
                picker.pick_in(piece, id, room, now, &mut blocks);
            }
        } else {
            let order = if is_alone { PickOrder::Ascending } else { PickOrder::Rarest };
            if !self.read_ahead.is_empty()
                && let Some((done, selection)) = self.done.as_ref().zip(self.selection.as_ref())
            {
                let windows = self.read_ahead.windows(done, selection.metainfo.piece_length());
                blocks = picker.pick_urgent(id, &peer.advertised, &windows, room, now);
            }
            blocks.extend(picker.pick(id, &peer.advertised, order, room - blocks.len(), now));
            if blocks.is_empty() && peer.pipeline.outstanding() == 0 {
                blocks = picker.end_game(id, &peer.advertised, room, now);
            }
        }
        for block in blocks {
            peer.pipeline.push(block, now);
            peer.send(Message::Request(block));
        }
    }

    /// Fills every request pipeline: the shortest first, and those of stalled peers last.
    pub(super) fn request_from_all(&mut self, now: Instant) {
        if self.picker.is_none() {
            return;
        }
        let mut order: Vec<_> = (self.peers.iter())
            .map(|(id, peer)| (peer.pipeline.is_stalled(), peer.pipeline.outstanding(), *id))
            .collect();
        order.sort_unstable();
        for (_, _, id) in order {
            self.request_from(id, now);
        }
        if !self.web_seeds.is_empty() {
            self.changed.notify_waiters();
        }
    }

    /// Reassigns the requests that have timed out, and retries the peers that are backing off.
    pub(super) fn time_out_requests(&mut self, now: Instant) {
        let Some(picker) = &mut self.picker else { return };
        for (&id, peer) in &mut self.peers {
            let was_stalled = peer.pipeline.is_stalled();
            if peer.pipeline.check_timeout(now) {
                if !was_stalled {
                    tracing::debug!(
                        peer = peer.remote.log_address(),
                        member = peer.remote.log_name(),
                        "requests timed out; asking other peers"
                    );
                }
                self.choker.snubbed_by(id);
                for block in peer.pipeline.withdraw_all() {
                    picker.release(id, block);
                    peer.send(Message::Cancel(block));
                }
            }
        }
        // The others choose first, or a peer that rejects everything could keep a block from them.
        self.request_from_all(now);
        let mut retried = Vec::new();
        for (&id, peer) in &mut self.peers {
            if mem::take(&mut peer.backing_off) {
                retried.push(id);
            }
        }
        for id in retried {
            self.request_from(id, now);
        }
    }

    /// A piece to hash and write. [`Self::finish_piece`] must follow.
    pub fn take_completed(&mut self) -> Option<PartialPiece> {
        self.completed.pop_front()
    }

    /// Takes back a piece that has been hashed and, if it was valid, written.
    pub fn finish_piece(&mut self, partial: PartialPiece, outcome: &HashOutcome, now: Instant) {
        let (Some(selection), Some(picker), Some(done)) =
            (&self.selection, &mut self.picker, &mut self.done)
        else {
            return;
        };
        let piece = partial.piece();
        // In any other case, every pipeline is already as full as it can be.
        let frees_work = !outcome.good || picker.is_backlogged() || !self.web_seeds.is_empty();
        if outcome.good {
            for (sender, data) in partial.contributions() {
                self.received_from.add(sender, data.len() as u64);
            }
            picker.stored(partial);
            self.verified += selection.bytes_in(piece);
            done.insert(piece);
            if selection.keeps(piece) {
                self.have.insert(piece);
                self.gained.push(piece);
            }
            for peer in self.peers.values_mut() {
                peer.set_wanted(peer.wanted() - u32::from(peer.advertised.contains(piece)));
            }
        } else {
            picker.retry(partial);
            tracing::debug!(piece, "piece failed its hash check");
            self.log.record(format!("piece {piece} failed its hash check and is downloaded again"));
        }
        for culprit in &outcome.culprits {
            self.ban(culprit, "it sent a piece that failed its hash check", now);
        }
        if !self.read_ahead.is_empty() {
            self.changed.notify_waiters();
        }
        if frees_work || self.has_all() || self.paused {
            self.advance(now);
        }
    }

    /// Wakes the connections that have "have" messages to send, and returns how long to batch the
    /// next ones. A connection that sends anything else in the meantime includes them.
    pub fn broadcast_haves(&self) -> Duration {
        for peer in self.peers.values() {
            if peer.announced < self.gained.len() {
                peer.wake();
            }
        }
        HAVE_DELAY_PER_PEER * self.peers.len() as u32
    }

    /// The first piece from `piece` on that is not on the disk.
    pub fn first_missing(&self, piece: u32) -> u32 {
        let is_done = |&piece: &u32| self.done.as_ref().is_some_and(|done| done.contains(piece));
        piece + (piece..self.piece_limit()).take_while(is_done).count() as u32
    }
}

/// How many of a peer's pieces are not in `have`.
fn count_missing(have: &Bitfield, advertised: &PeerPieces, pieces: u32) -> u32 {
    match advertised {
        PeerPieces::All => pieces - have.count(),
        PeerPieces::Listed(held) => {
            held.iter().filter(|&piece| !have.contains(piece)).count() as u32
        }
    }
}
