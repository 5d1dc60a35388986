//! What a new peer is told of our pieces: all of them, or while we super-seed, its rations.

use std::time::{Duration, Instant};

use axep_core::object::InfoHash;
use rand::SeedableRng as _;
use rand::rngs::SmallRng;

use super::{Link, Session};
use crate::swarm::LinkId;
use crate::swarm::metainfo::layout::Layout;
use crate::swarm::peer::identity::Party;
use crate::swarm::peer::wire::Message;
use crate::swarm::strategy::super_seeding::Rations;

/// Less than this is sent in full sooner than it is passed round.
const MIN_RATIONED: u64 = 4 << 20;
/// Seeds hang up on each other, so one that has shown itself is assumed to stay this long.
const SEED_MEMORY: Duration = Duration::from_secs(600);
/// What a peer may take without a slot (BEP 6), unless one piece is more. It saves the round trip
/// of being unchoked, and a small object is served to a crowd at once.
const ALLOWED_BYTES: u32 = 128 * 1024;

impl Session {
    /// Whether to super-seed while no other seed is known.
    pub fn set_origin(&mut self, origin: bool) {
        self.origin = origin;
        if !origin {
            self.end_rationing();
        }
    }

    /// Whether any peer may be on rations.
    pub fn is_rationing(&self) -> bool {
        self.rations.is_some()
    }

    /// Sends the first messages to a peer.
    pub(super) fn introduce(&mut self, id: LinkId, link: &mut Link, now: Instant) {
        let whole = self.layout().filter(|all| self.has_all() && self.have.count() == all.pieces());
        let alone = self.origin && self.seed_seen.is_none_or(|at| now - at >= SEED_MEMORY);
        let shown = whole.filter(|layout| alone && layout.size >= MIN_RATIONED).map(|layout| {
            let new = || Box::new(Rations::new(layout, SmallRng::seed_from_u64(rand::random())));
            self.rations.get_or_insert_with(new).join(id, now)
        });
        link.rationed = shown.is_some();
        match self.layout().filter(|_| !link.rationed) {
            Some(_) if link.fast && whole.is_some() => link.send(Message::HaveAll),
            Some(layout) if self.have.count() > 0 => {
                link.send(Message::Bitfield(&self.have.to_bytes(layout.pieces())));
            }
            _ if link.fast => link.send(Message::HaveNone),
            _ => {}
        }
        link.announced = self.gained.len();
        link.greet(self.metainfo(), self.listen_port);
        link.show(shown.as_deref().unwrap_or_default());
        if let Some(metainfo) = self.metainfo().filter(|_| link.fast) {
            let layout = metainfo.layout();
            let count = (ALLOWED_BYTES / layout.piece_length).clamp(1, 8) as usize;
            let allowed = shown
                .unwrap_or_else(|| allowed_fast(&link.name, metainfo.info_hash(), layout, count));
            for piece in allowed.into_iter().take(count).filter(|&piece| self.have.contains(piece))
            {
                link.allow(piece, layout.len(piece));
            }
        }
    }

    /// Shows a peer its next pieces, if it is on rations and due any.
    pub(super) fn ration(&mut self, id: LinkId) {
        if let (Some(rations), Some(link)) = (&mut self.rations, self.links.get_mut(&id))
            && link.rationed
        {
            link.show(&rations.top_up(id));
        }
    }

    pub(super) fn review_rations(&mut self, now: Instant) {
        let (pieces, rate) = (self.have.count(), self.uploaded.rate(now));
        let Some(rations) = &mut self.rations else { return };
        for (&id, link) in self.links.iter_mut().filter(|(_, link)| link.rationed) {
            let waits = !link.uploads.is_empty() || self.choker.keeps_waiting(id);
            if rations.review(id, waits, rate, now) {
                link.reveal(pieces);
            } else {
                link.show(&rations.top_up(id));
            }
        }
    }

    pub(super) fn end_rationing(&mut self) {
        self.rations = None;
        self.links.values_mut().for_each(|link| link.reveal(self.have.count()));
    }
}

/// The set of BEP 6, which is the same whenever a peer comes back, so that it gains nothing by it.
fn allowed_fast(peer: &Party, info_hash: InfoHash, layout: Layout, count: usize) -> Vec<u32> {
    let network = match peer.address().map(|address| address.ip()) {
        Some(std::net::IpAddr::V4(ip)) => (ip.to_bits() & !0xff).to_be_bytes().to_vec(),
        Some(std::net::IpAddr::V6(ip)) => ip.octets()[..6].to_vec(),
        None => peer.to_string().into_bytes(),
    };
    let (mut hash, mut set) = (InfoHash::of(&[&network[..], &info_hash.0].concat()), Vec::new());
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
    use crate::swarm::tests::name;

    #[test]
    fn the_allowed_set_is_that_of_the_example_in_bep_6() {
        let layout = Layout { size: 1313, piece_length: 1 };
        let set = allowed_fast(&name("80.4.4.200:1"), InfoHash([0xaa; 20]), layout, 7);
        assert_eq!(set, [1059, 431, 808, 1217, 287, 376, 1188]);
    }
}
