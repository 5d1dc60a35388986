//! Web seeds: they take runs of blocks from the same picker as the peers.

use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::{Session, TorrentPhase};
use crate::swarm::metainfo::bitfield::PeerPieces;
use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::{ConnectionId, RemoteRef};

/// Each web seed has up to 8 MiB in flight, and a torrent file may list hundreds.
const MAX_WEB_SEEDS: usize = 8;

impl Session {
    /// Adds a web seed, unless it is a duplicate, banned, over the limit or no longer needed. The
    /// token is cancelled when the session drops the web seed.
    pub fn add_web_seed(&mut self, remote: &RemoteRef) -> Option<CancellationToken> {
        let is_over = matches!(self.phase, TorrentPhase::Complete | TorrentPhase::Failed(_));
        if is_over
            || self.has_web_seed(remote)
            || self.is_banned(remote)
            || self.web_seeds.len() >= MAX_WEB_SEEDS
        {
            return None;
        }
        let dropped = CancellationToken::new();
        self.web_seeds.insert(remote.clone(), dropped.clone().drop_guard());
        Some(dropped)
    }

    /// Whether the web seed is in use.
    pub fn has_web_seed(&self, remote: &RemoteIdentity) -> bool {
        self.web_seeds.contains_key(remote)
    }

    /// Drops a web seed that has failed.
    pub fn drop_web_seed(&mut self, remote: &RemoteIdentity, reason: &str) {
        if self.web_seeds.remove(remote).is_some() {
            tracing::debug!(web_seed = remote.log_site(), reason, "web seed dropped");
            self.log.record(format!("dropped the web seed {remote}: {reason}"));
        }
    }

    /// Assigns about `bytes` to a web seed, in ascending order, if there is anything for it to do.
    pub fn pick_run(&mut self, id: ConnectionId, bytes: u64, now: Instant) -> Option<Vec<Block>> {
        if self.paused {
            return None;
        }
        let picker = self.picker.as_mut()?;
        let mut blocks = picker.pick_run(id, bytes, now);
        if blocks.is_empty() {
            blocks = picker.end_game(id, &PeerPieces::All, usize::MAX, now);
        }
        blocks.sort_unstable_by_key(|block| (block.piece, block.begin));
        (!blocks.is_empty()).then_some(blocks)
    }

    /// Stores `data`, which is the concatenation of `blocks` from a web seed.
    pub fn deliver_run(
        &mut self,
        id: ConnectionId,
        remote: &RemoteRef,
        blocks: &[Block],
        mut data: &[u8],
        now: Instant,
    ) {
        self.downloaded.add(data.len() as u64, now);
        if self.paused || !self.has_web_seed(remote) {
            return;
        }
        for &block in blocks {
            let bytes;
            (bytes, data) = data.split_at(block.len as usize);
            self.take_block(id, remote, block, bytes);
        }
    }

    /// Releases the `blocks` that a web seed has not delivered.
    pub fn release_run(&mut self, id: ConnectionId, blocks: &[Block], now: Instant) {
        if let Some(picker) = &mut self.picker {
            for &block in blocks.iter() {
                picker.release(id, block);
            }
            self.request_from_all(now);
        }
    }
}
