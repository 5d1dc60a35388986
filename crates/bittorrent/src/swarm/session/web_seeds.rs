//! Web seeds: they take runs of blocks from the same picker as the peers.

use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::{Phase, Session};
use crate::swarm::metainfo::bitfield::Holdings;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::identity::Party;
use crate::swarm::{LinkId, Name};

/// Each source has up to 8 MiB under way, and a torrent file may list hundreds.
const MAX_SOURCES: usize = 8;

impl Session {
    /// Takes on a source, unless it is here already, banned, one too many or of no use. The token
    /// is cancelled when it is dropped.
    pub fn add_source(&mut self, name: &Name) -> Option<CancellationToken> {
        let is_over = matches!(self.phase, Phase::Complete | Phase::Failed(_));
        if is_over
            || self.has_source(name)
            || self.is_banned(name)
            || self.sources.len() >= MAX_SOURCES
        {
            return None;
        }
        let dropped = CancellationToken::new();
        self.sources.insert(name.clone(), dropped.clone().drop_guard());
        Some(dropped)
    }

    /// Whether the source is in use.
    pub fn has_source(&self, name: &Party) -> bool {
        self.sources.contains_key(name)
    }

    /// A source has failed.
    pub fn drop_source(&mut self, name: &Party, why: &str) {
        if self.sources.remove(name).is_some() {
            self.log.note(format!("dropped the source {name}: {why}"));
        }
    }

    /// Assigns about `bytes` to a source, in ascending order, if there is anything for it to do.
    pub fn pick_run(&mut self, id: LinkId, bytes: u64, now: Instant) -> Option<Vec<Block>> {
        let picker = self.picker.as_mut().filter(|_| !self.paused)?;
        let mut blocks = picker.pick_run(id, bytes, now);
        if blocks.is_empty() {
            blocks = picker.end_game(id, &Holdings::All, usize::MAX, now);
        }
        blocks.sort_unstable_by_key(|block| (block.piece, block.begin));
        (!blocks.is_empty()).then_some(blocks)
    }

    /// `data` is what a source gave for `blocks`, end to end.
    pub fn deliver_run(
        &mut self,
        from: (LinkId, &Name),
        blocks: &[Block],
        mut data: &[u8],
        now: Instant,
    ) {
        self.downloaded.add(data.len() as u64, now);
        if self.paused || !self.has_source(from.1) {
            return;
        }
        for &block in blocks {
            let bytes;
            (bytes, data) = data.split_at(block.len as usize);
            self.take_block(from, block, bytes);
        }
    }

    /// A source is no longer expected to send any of `blocks`.
    pub fn release_run(&mut self, id: LinkId, blocks: &[Block], now: Instant) {
        if let Some(picker) = &mut self.picker {
            blocks.iter().for_each(|&block| picker.release(id, block));
            self.request_from_all(now);
        }
    }
}
