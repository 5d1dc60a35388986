//! The choking algorithm, which decides which peers to upload to: tit-for-tat with one optimistic
//! unchoke. No upload slot stays idle while a peer is waiting.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::swarm::ConnectionId;

/// The number of unchoked peers, including the optimistic unchoke. It is twice BEP 3's four,
/// because links have become faster.
const UPLOAD_SLOTS: usize = 8;
/// From BEP 3: long enough for a connection to reach its speed.
const UNCHOKE_INTERVAL: Duration = Duration::from_secs(10);
/// From BEP 3: long enough for the optimistically unchoked peer to reciprocate.
const OPTIMISTIC_UNCHOKE_INTERVAL: Duration = Duration::from_secs(30);

/// What to tell a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Choke(ConnectionId),
    Unchoke(ConnectionId),
}

struct ChokeState {
    interested: bool,
    unchoked: bool,
    snubs_us: bool,
    /// Payload bytes received and sent in this round.
    received: u64,
    sent: u64,
    waiting_since: Instant,
}

/// The upload slots of one torrent.
#[derive(Default)]
pub struct Choker {
    /// The peers that have been interested at some time.
    peers: BTreeMap<ConnectionId, ChokeState>,
    round_began: Option<Instant>,
    optimistic: Option<(ConnectionId, Instant)>,
}

impl Choker {
    /// Records whether a peer is interested.
    pub fn interest(&mut self, id: ConnectionId, interested: bool, now: Instant) -> Vec<Decision> {
        let newcomer = ChokeState {
            interested,
            unchoked: false,
            snubs_us: false,
            received: 0,
            sent: 0,
            waiting_since: now,
        };
        self.peers.entry(id).or_insert(newcomer).interested = interested;
        self.fill_free_slots(now)
    }

    /// Removes a peer and reassigns its slot.
    pub fn leave(&mut self, id: ConnectionId, now: Instant) -> Vec<Decision> {
        self.peers.remove(&id);
        self.fill_free_slots(now)
    }

    /// Counts payload from a peer, which then no longer counts as snubbing us.
    pub fn received(&mut self, id: ConnectionId, bytes: u64) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.received += bytes;
            peer.snubs_us = false;
        }
    }

    /// Counts payload sent to a peer.
    pub fn sent(&mut self, id: ConnectionId, bytes: u64) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.sent += bytes;
        }
    }

    /// Whether a peer wants a slot and has none.
    pub fn is_waiting(&self, id: ConnectionId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.interested && !peer.unchoked)
    }

    /// Records that a peer leaves our requests unanswered. It ranks last until it delivers.
    pub fn snubbed_by(&mut self, id: ConnectionId) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.snubs_us = true;
        }
    }

    /// Once per round, unchokes the peers that sent us the most. Ties, which are all that a seed
    /// sees, go to the peers that downloaded fastest.
    pub fn tick(&mut self, now: Instant) -> Vec<Decision> {
        if now - *self.round_began.get_or_insert(now) < UNCHOKE_INTERVAL {
            return Vec::new();
        }
        self.round_began = Some(now);
        let mut ranked: Vec<_> = self.peers.iter().filter(|(_, peer)| peer.interested).collect();
        ranked.sort_by_key(|(_, peer)| (peer.snubs_us, Reverse((peer.received, peer.sent))));
        let (best, others) = ranked.split_at(ranked.len().min(UPLOAD_SLOTS - 1));
        let stays = |&(id, since): &(ConnectionId, Instant)| {
            now - since < OPTIMISTIC_UNCHOKE_INTERVAL
                && others.iter().any(|(other, _)| **other == id)
        };
        self.optimistic = self.optimistic.filter(stays).or_else(|| {
            let next = others.iter().min_by_key(|(_, peer)| (peer.unchoked, peer.waiting_since));
            next.map(|(id, _)| (**id, now))
        });
        let chosen: Vec<_> =
            best.iter().map(|(id, _)| **id).chain(self.optimistic.map(|(id, _)| id)).collect();

        let mut decisions = Vec::new();
        for (&id, peer) in &mut self.peers {
            peer.received = 0;
            peer.sent = 0;
            if peer.unchoked != chosen.contains(&id) {
                decisions.push(peer.toggle(id, now));
            }
        }
        decisions
    }

    /// Gives free slots to the peers that have waited longest. A peer that has lost interest keeps
    /// its slot until another needs it, which saves a round trip when its interest returns.
    fn fill_free_slots(&mut self, now: Instant) -> Vec<Decision> {
        let mut decisions = Vec::new();
        loop {
            let waiting = self.peers.iter().filter(|(_, peer)| peer.interested && !peer.unchoked);
            let next = waiting.min_by_key(|(_, peer)| (peer.snubs_us, peer.waiting_since));
            let Some((&next, _)) = next else { return decisions };
            if self.peers.values().filter(|peer| peer.unchoked).count() >= UPLOAD_SLOTS {
                match self.peers.iter_mut().find(|(_, peer)| peer.unchoked && !peer.interested) {
                    Some((&id, idle)) => decisions.push(idle.toggle(id, now)),
                    None => return decisions,
                }
            }
            decisions.extend(self.peers.get_mut(&next).map(|peer| peer.toggle(next, now)));
        }
    }
}

impl ChokeState {
    fn toggle(&mut self, id: ConnectionId, now: Instant) -> Decision {
        self.unchoked = !self.unchoked;
        self.waiting_since = now;
        if self.unchoked { Decision::Unchoke(id) } else { Decision::Choke(id) }
    }
}

#[cfg(test)]
mod tests {
    use super::Decision::{Choke, Unchoke};
    use super::*;

    /// Peers 0 to 7 hold the slots, and 8 to 11 wait.
    fn crowded(now: Instant) -> Choker {
        let mut choker = Choker::default();
        for id in (0..12).map(ConnectionId) {
            let expected = if id.0 < 8 { vec![Unchoke(id)] } else { vec![] };
            assert_eq!(choker.interest(id, true, now), expected);
        }
        assert_eq!(choker.tick(now), []);
        choker
    }

    fn unchoked(choker: &Choker) -> Vec<u64> {
        choker.peers.iter().filter(|(_, peer)| peer.unchoked).map(|(id, _)| id.0).collect()
    }

    #[test]
    fn a_freed_slot_is_given_at_once() {
        let now = Instant::now();
        let mut choker = crowded(now);
        assert_eq!(choker.leave(ConnectionId(0), now), [Unchoke(ConnectionId(8))]);
        assert_eq!(
            choker.interest(ConnectionId(1), false, now),
            [Choke(ConnectionId(1)), Unchoke(ConnectionId(9))]
        );
    }

    #[test]
    fn uploaders_keep_their_slots_while_the_optimistic_unchoke_rotates() {
        let start = Instant::now();
        let mut choker = crowded(start);
        let mut optimistic = Vec::new();
        for round in 1..=15 {
            for id in 5..12 {
                choker.received(ConnectionId(id), 1000);
            }
            choker.tick(start + round * UNCHOKE_INTERVAL);
            let served = unchoked(&choker);
            assert_eq!(served[1..], [5, 6, 7, 8, 9, 10, 11]);
            optimistic.push(served[0]);
        }
        assert_eq!(optimistic, [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 4]);
    }

    #[test]
    fn a_peer_that_snubs_us_loses_its_slot() {
        let start = Instant::now();
        let mut choker = crowded(start);
        choker.received(ConnectionId(0), 1 << 30);
        choker.snubbed_by(ConnectionId(0));
        assert_eq!(
            choker.tick(start + UNCHOKE_INTERVAL),
            [Choke(ConnectionId(0)), Unchoke(ConnectionId(8))]
        );
    }
}
