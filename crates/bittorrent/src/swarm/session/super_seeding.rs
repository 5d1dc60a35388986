//! What a new peer is told about our pieces: all of them, or only a few while we are super-seeding.

use std::time::{Duration, Instant};

use axep_core::object::InfoHash;
use rand::SeedableRng as _;
use rand::rngs::SmallRng;

use super::{PeerState, Session};
use crate::swarm::ConnectionId;
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::peer::identity::RemoteIdentity;
use crate::swarm::peer::wire::Message;
use crate::swarm::strategy::super_seeding::SuperSeeder;

/// A smaller torrent is not super-seeded, because sending all of it to each peer is faster.
const MIN_SUPER_SEEDING_BYTES: u64 = 4 << 20;
/// Seeds disconnect from each other, so another seed is assumed to stay for this long after it was
/// seen.
const SEED_MEMORY: Duration = Duration::from_secs(600);
/// The size of the allowed-fast set (BEP 6), which has at least one piece. It saves the round trip
/// for an unchoke, and lets a small torrent be served to many peers at once.
const ALLOWED_BYTES: u32 = 128 * 1024;

impl Session {
    /// Whether to super-seed while no other seed is known.
    pub fn set_super_seeding(&mut self, enabled: bool) {
        self.super_seeding = enabled;
        if !enabled {
            self.stop_super_seeding();
        }
    }

    /// Whether we may be super-seeding to any peer.
    pub fn is_super_seeding(&self) -> bool {
        self.super_seeder.is_some()
    }

    /// Sends the first messages to a peer.
    pub(super) fn send_initial_messages(
        &mut self,
        id: ConnectionId,
        peer: &mut PeerState,
        now: Instant,
    ) {
        let complete_layout =
            self.layout().filter(|all| self.has_all() && self.have.count() == all.pieces());
        let is_only_seed =
            self.super_seeding && self.seed_seen.is_none_or(|at| now - at >= SEED_MEMORY);
        let mut offered = None;
        if let Some(layout) = &complete_layout
            && is_only_seed
            && layout.size >= MIN_SUPER_SEEDING_BYTES
        {
            let new = || {
                Box::new(SuperSeeder::new(layout.clone(), SmallRng::seed_from_u64(rand::random())))
            };
            offered = Some(self.super_seeder.get_or_insert_with(new).join(id, now));
        }
        peer.super_seeded = offered.is_some();
        match self.layout() {
            Some(_) if !peer.super_seeded && peer.fast && complete_layout.is_some() => {
                peer.send(Message::HaveAll)
            }
            Some(layout) if !peer.super_seeded && self.have.count() > 0 => {
                peer.send(Message::Bitfield(&self.have.to_bytes(layout.pieces())));
            }
            _ if peer.fast => peer.send(Message::HaveNone),
            _ => {}
        }
        peer.announced = self.gained.len();
        peer.refuses_super_seeding = !self.read_ahead.is_empty();
        peer.send_extension_handshake(self.metainfo(), self.listen_port);
        peer.send_haves(offered.as_deref().unwrap_or_default());
        if peer.fast
            && let Some(metainfo) = self.metainfo()
        {
            let layout = metainfo.layout();
            let count = (ALLOWED_BYTES / layout.piece_length).clamp(1, 8) as usize;
            let allowed = offered
                .unwrap_or_else(|| allowed_fast(&peer.remote, metainfo.info_hash(), layout, count));
            for piece in allowed.into_iter().take(count).filter(|&piece| self.have.contains(piece))
            {
                peer.send_allowed_fast(piece, layout.padded_len(piece));
            }
        }
    }

    /// Offers a super-seeded peer its next pieces, if it is due any.
    pub(super) fn offer_pieces(&mut self, id: ConnectionId) {
        if let (Some(super_seeder), Some(peer)) = (&mut self.super_seeder, self.peers.get_mut(&id))
            && peer.super_seeded
        {
            peer.send_haves(&super_seeder.top_up(id));
        }
    }

    pub(super) fn review_super_seeding(&mut self, now: Instant) {
        let pieces = self.have.count();
        let rate = self.uploaded.rate(now);
        let Some(super_seeder) = &mut self.super_seeder else { return };
        for (&id, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.super_seeded) {
            let is_waiting = !peer.uploads.is_empty() || self.choker.is_waiting(id);
            if super_seeder.review(id, is_waiting, rate, now) {
                peer.reveal(pieces);
            } else {
                peer.send_haves(&super_seeder.top_up(id));
            }
        }
    }

    pub(super) fn stop_super_seeding(&mut self) {
        self.super_seeder = None;
        for peer in self.peers.values_mut() {
            peer.reveal(self.have.count());
        }
    }
}

/// The allowed-fast set of BEP 6. It is the same each time, so a peer gains nothing by
/// reconnecting.
fn allowed_fast(
    peer: &RemoteIdentity,
    info_hash: InfoHash,
    layout: &Layout,
    count: usize,
) -> Vec<u32> {
    let network = match peer.address().map(|address| address.ip()) {
        Some(std::net::IpAddr::V4(ip)) => (ip.to_bits() & !0xff).to_be_bytes().to_vec(),
        Some(std::net::IpAddr::V6(ip)) => ip.octets()[..6].to_vec(),
        None => peer.to_string().into_bytes(),
    };
    let mut hash = InfoHash::of(&[&network[..], &info_hash.0].concat());
    let mut set = Vec::new();
    let count = count.min(layout.pieces() as usize);
    while set.len() < count {
        for word in hash.0.as_chunks().0 {
            let piece = u32::from_be_bytes(*word) % layout.pieces();
            if set.len() < count && !set.contains(&piece) {
                set.push(piece);
            }
        }
        hash = InfoHash::of(&hash.0);
    }
    set
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::remote;

    #[test]
    fn the_allowed_set_is_that_of_the_example_in_bep_6() {
        let layout = &Layout::new(1313, 1);
        let set = allowed_fast(&remote("80.4.4.200:1"), InfoHash([0xaa; 20]), layout, 7);
        assert_eq!(set, [1059, 431, 808, 1217, 287, 376, 1188]);
    }
}
