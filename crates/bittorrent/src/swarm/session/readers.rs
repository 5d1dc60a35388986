//! The readers of files that are still arriving.

use std::ops::Range;
use std::time::Instant;

use super::Session;
use crate::swarm::peer::wire::Message;

impl Session {
    /// Fetches these pieces first and in order, until [`Self::remove_reader`] gets the returned id.
    pub fn add_reader(&mut self, pieces: Range<u32>, now: Instant) -> u64 {
        let first = pieces.start;
        let id = self.read_ahead.add(pieces);
        if self.has_all() {
            return id;
        }
        let metainfo = self.metainfo().cloned();
        let is_missing = !self.have.contains(first);
        for (&connection, peer) in &mut self.peers {
            if !std::mem::replace(&mut peer.refuses_super_seeding, true) {
                peer.send_extension_handshake(metainfo.as_ref(), self.listen_port);
            }
            // A peer answers in order, so the reader would wait for all that has been requested.
            if is_missing
                && peer.advertised.contains(first)
                && let Some(picker) = &mut self.picker
            {
                for block in peer.pipeline.withdraw_if(|block| block.piece != first) {
                    picker.release(connection, block);
                    peer.send(Message::Cancel(block));
                }
            }
        }
        self.request_from_all(now);
        id
    }

    /// Notes the piece that a reader has got to, and returns whether that is on disk.
    pub fn advance_reader(&mut self, id: u64, piece: u32) -> bool {
        self.read_ahead.advance(id, piece);
        self.have.contains(piece)
    }

    pub fn remove_reader(&mut self, id: u64) {
        self.read_ahead.remove(id);
    }
}
