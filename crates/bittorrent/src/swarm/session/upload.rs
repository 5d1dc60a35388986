//! The uploading side: requests from peers, and what their connections should send next.

use std::collections::VecDeque;
use std::mem;
use std::time::Instant;

use super::Session;
use super::peer_state::MAX_QUEUED;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::wire::{Message, ProtocolViolation};
use crate::swarm::strategy::choker::Decision;
use crate::swarm::{ConnectionId, RemoteRef};

/// The most "have" messages that are queued at once, so that resuming a huge torrent keeps the
/// outbox small.
const HAVES_AT_ONCE: usize = 4096;

impl Session {
    pub(super) fn on_request(
        &mut self,
        id: ConnectionId,
        block: Block,
    ) -> Result<(), ProtocolViolation> {
        if self.metainfo().is_some_and(|metainfo| !metainfo.layout().allows(block)) {
            return Err(ProtocolViolation("asked for a block that the torrent does not have"));
        }
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        if !self.have.contains(block.piece)
            || peer.uploads.len() >= MAX_QUEUED
            || peer.choked && !peer.spend_allowed_fast(block)
        {
            peer.reject(block);
            return Ok(());
        }
        if peer.uploads.is_empty() {
            peer.wake();
        }
        peer.uploads.push_back(block);
        Ok(())
    }

    pub(super) fn apply_choking(&mut self, decisions: Vec<Decision>) {
        for decision in decisions {
            let (Decision::Choke(id) | Decision::Unchoke(id)) = decision;
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            peer.choked = decision == Decision::Choke(id);
            peer.send(if peer.choked { Message::Choke } else { Message::Unchoke });
            if peer.choked {
                for block in mem::take(&mut peer.uploads) {
                    peer.reject(block);
                }
            }
        }
    }

    /// Replaces `out` with control messages for a peer; there may be more once these are sent.
    /// Returns how much payload is waiting, up to about `batch`.
    pub fn drain(&mut self, id: ConnectionId, out: &mut Vec<u8>, batch: usize) -> usize {
        out.clear();
        self.answer_metadata_requests(id);
        self.answer_hash_requests(id);
        let Some(peer) = self.peers.get_mut(&id) else { return 0 };
        mem::swap(out, &mut peer.outbox);
        for &piece in self.gained[peer.announced..].iter().take(HAVES_AT_ONCE) {
            Message::Have(piece).encode(out);
            peer.announced += 1;
        }
        for piece in peer.revealing.by_ref().take(HAVES_AT_ONCE) {
            Message::Have(piece).encode(out);
        }
        next_batch(&peer.uploads, batch).1
    }

    /// Takes a peer's oldest requests, about `batch` bytes of them, to be answered now.
    pub fn take_uploads(&mut self, id: ConnectionId, batch: usize) -> Vec<Block> {
        let Some((layout, peer)) = self.layout().zip(self.peers.get_mut(&id)) else {
            return Vec::new();
        };
        let blocks = Vec::from_iter(peer.uploads.drain(..next_batch(&peer.uploads, batch).0));
        for block in blocks.iter().filter(|it| it.begin + it.len >= layout.len(it.piece)) {
            peer.sent_pieces.insert(block.piece);
        }
        if let Some(super_seeder) = &mut self.super_seeder {
            for &block in blocks.iter() {
                super_seeder.sent(id, block);
            }
            self.offer_pieces(id);
        }
        blocks
    }

    /// Counts payload that is being sent to a peer.
    pub fn count_upload(&mut self, id: ConnectionId, remote: &RemoteRef, bytes: u64, now: Instant) {
        self.uploaded.add(bytes, now);
        self.sent_to.add(remote, bytes);
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.uploaded += bytes;
        }
        self.choker.sent(id, bytes);
    }
}

/// The number and size of the first requests that together reach `batch` bytes.
fn next_batch(uploads: &VecDeque<Block>, batch: usize) -> (usize, usize) {
    let mut count = 0;
    let mut bytes = 0;
    while bytes < batch
        && let Some(block) = uploads.get(count)
    {
        count += 1;
        bytes += block.len as usize;
    }
    (count, bytes)
}
