//! The uploading side: requests from peers, and what their connections should send next.

use std::collections::VecDeque;
use std::mem;
use std::time::Instant;

use super::Session;
use super::peer_state::MAX_QUEUED;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::wire::{Message, Violation};
use crate::swarm::strategy::choker::Decision;
use crate::swarm::{LinkId, Name};

/// Announcements queued in one go, so that resuming a huge torrent keeps the outbox small.
const HAVES_AT_ONCE: usize = 4096;

impl Session {
    pub(super) fn on_request(&mut self, id: LinkId, block: Block) -> Result<(), Violation> {
        if self.layout().is_some_and(|layout| !layout.allows(block)) {
            return Err(Violation("asked for a block that the torrent does not have"));
        }
        let Some(link) = self.links.get_mut(&id) else { return Ok(()) };
        if !self.have.contains(block.piece)
            || link.uploads.len() >= MAX_QUEUED
            || link.choked && !link.spend_allowance(block)
        {
            link.refuse(block);
            return Ok(());
        }
        if link.uploads.is_empty() {
            link.wake();
        }
        link.uploads.push_back(block);
        Ok(())
    }

    pub(super) fn apply(&mut self, decisions: Vec<Decision>) {
        for decision in decisions {
            let (Decision::Choke(id) | Decision::Unchoke(id)) = decision;
            let Some(link) = self.links.get_mut(&id) else { continue };
            link.choked = decision == Decision::Choke(id);
            link.send(if link.choked { Message::Choke } else { Message::Unchoke });
            if link.choked {
                mem::take(&mut link.uploads).into_iter().for_each(|block| link.refuse(block));
            }
        }
    }

    /// Replaces `out` with control messages for a peer; there may be more once these are sent.
    /// Returns how much payload is waiting, up to about `batch`.
    pub fn drain(&mut self, id: LinkId, out: &mut Vec<u8>, batch: usize) -> usize {
        out.clear();
        self.answer_info_requests(id);
        let Some(link) = self.links.get_mut(&id) else { return 0 };
        mem::swap(out, &mut link.outbox);
        for &piece in self.gained[link.announced..].iter().take(HAVES_AT_ONCE) {
            Message::Have(piece).encode(out);
            link.announced += 1;
        }
        link.revealing
            .by_ref()
            .take(HAVES_AT_ONCE)
            .for_each(|piece| Message::Have(piece).encode(out));
        front(&link.uploads, batch).1
    }

    /// Takes a peer's oldest requests, about `batch` bytes of them, to be answered now.
    pub fn take_uploads(&mut self, id: LinkId, batch: usize) -> Vec<Block> {
        let Some(link) = self.links.get_mut(&id) else { return Vec::new() };
        let blocks = Vec::from_iter(link.uploads.drain(..front(&link.uploads, batch).0));
        if let Some(rations) = &mut self.rations {
            blocks.iter().for_each(|&block| rations.sent(id, block));
            self.ration(id);
        }
        blocks
    }

    /// Payload is going out to a peer.
    pub fn count_upload(&mut self, (id, name): (LinkId, &Name), bytes: u64, now: Instant) {
        self.uploaded.add(bytes, now);
        self.sent_to.add(name, bytes);
        if let Some(link) = self.links.get_mut(&id) {
            link.uploaded += bytes;
        }
        self.choker.sent(id, bytes);
    }
}

/// The number and size of the first requests that together reach `batch` bytes.
fn front(uploads: &VecDeque<Block>, batch: usize) -> (usize, usize) {
    let (mut count, mut bytes) = (0, 0);
    while let Some(block) = uploads.get(count).filter(|_| bytes < batch) {
        count += 1;
        bytes += block.len as usize;
    }
    (count, bytes)
}
