//! The address book: the addresses at which a torrent may have peers, and when to dial each.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;

/// The limit on addresses per torrent, since trackers, peers and DHT nodes can name any number. It
/// is many times the limit on connections.
const MAX_ADDRESSES: usize = 1000;
/// The attempts after which an address is forgotten, until it is discovered again. They last long
/// enough for a client to restart.
const MAX_ATTEMPTS: u32 = 8;
/// A connection that lasts this long was useful, so the backoff of its address is reset.
const STABLE_CONNECTION: Duration = Duration::from_secs(30);

/// One torrent's address book. It does no input or output.
#[derive(Default)]
pub struct AddressBook(HashMap<SocketAddr, PeerCandidate>);

struct PeerCandidate {
    /// Whether the caller or the magnet link named it, in which case it is never forgotten.
    pinned: bool,
    backoff: Backoff,
    state: DialState,
}

#[derive(Clone, Copy)]
enum DialState {
    DueAt(Instant),
    Dialling,
    ConnectedSince(Instant),
}

impl AddressBook {
    /// Records an address, unless no peer can be there or the book is full.
    pub fn add(&mut self, address: SocketAddr, pinned: bool, now: Instant) {
        let address = match address.ip().to_canonical() {
            ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
            IpAddr::V6(_) => address,
        };
        let ip = address.ip();
        let is_broadcast = matches!(ip, IpAddr::V4(ip) if ip.is_broadcast());
        if address.port() == 0 || ip.is_unspecified() || ip.is_multicast() || is_broadcast {
            return;
        }
        if pinned || self.0.len() < MAX_ADDRESSES {
            let new =
                PeerCandidate { pinned, backoff: Backoff::default(), state: DialState::DueAt(now) };
            self.0.entry(address).or_insert(new).pinned |= pinned;
        }
    }

    /// Up to `room` addresses to dial now, the least tried first. [`Self::dialled`] must follow.
    pub fn take_due(&mut self, room: usize, now: Instant) -> Vec<SocketAddr> {
        let is_due =
            |entry: &PeerCandidate| matches!(entry.state, DialState::DueAt(due) if due <= now);
        let mut due: Vec<_> = self.0.iter_mut().filter(|(_, entry)| is_due(entry)).collect();
        due.sort_by_key(|(_, entry)| (!entry.pinned, entry.backoff.failures()));
        let take = |(address, entry): (&SocketAddr, &mut PeerCandidate)| {
            entry.state = DialState::Dialling;
            *address
        };
        due.into_iter().take(room).map(take).collect()
    }

    /// A dial is over. Whether it led to a peer shows at the next [`Self::review`].
    pub fn dialled(&mut self, address: SocketAddr, now: Instant) {
        if let Some(entry) = self.0.get_mut(&address) {
            entry.state = DialState::ConnectedSince(now);
        }
    }

    /// Schedules a retry for each address that is no longer connected, or forgets it.
    pub fn review(&mut self, is_connected: impl Fn(SocketAddr) -> bool, now: Instant) {
        self.0.retain(|address, entry| {
            if let DialState::ConnectedSince(since) = entry.state
                && !is_connected(*address)
            {
                if now.duration_since(since) >= STABLE_CONNECTION {
                    entry.backoff = Backoff::default();
                }
                entry.state = DialState::DueAt(now + entry.backoff.next_delay(&mut rand::rng()));
            }
            entry.pinned || entry.backoff.failures() < MAX_ATTEMPTS
        });
    }

    /// Whether there is nobody to dial or to watch.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    #[test]
    fn a_mapped_address_is_its_ipv4_form_and_impossible_ones_are_left_out() {
        let mut book = AddressBook::default();
        let now = Instant::now();
        let impossible = ["127.0.0.1:0", "0.0.0.0:1", "224.0.0.1:1", "255.255.255.255:1"];
        for text in impossible.into_iter().chain(["[::ffff:127.0.0.1]:7", "127.0.0.1:7"]) {
            book.add(address(text), false, now);
        }
        assert_eq!(book.take_due(10, now), [address("127.0.0.1:7")]);
        assert_eq!(book.take_due(10, now), []);
    }

    #[test]
    fn a_dead_address_is_tried_a_few_times_unless_it_is_pinned() {
        let mut book = AddressBook::default();
        let mut now = Instant::now();
        let heard = address("127.0.0.1:1");
        let pinned = address("127.0.0.1:2");
        book.add(heard, false, now);
        book.add(pinned, true, now);
        let mut tries = Vec::new();
        for _ in 0..20 {
            for address in book.take_due(10, now) {
                book.dialled(address, now);
                tries.push(address);
            }
            book.review(|_| false, now);
            assert_eq!(book.take_due(10, now), []);
            now += Duration::from_secs(20);
        }
        let count = |address| tries.iter().filter(|tried| **tried == address).count();
        assert_eq!((count(heard), count(pinned)), (MAX_ATTEMPTS as usize, 20));
    }

    #[test]
    fn a_flood_of_addresses_is_cut_off() {
        let mut book = AddressBook::default();
        let now = Instant::now();
        (1..=u16::MAX).for_each(|port| book.add(([127, 0, 0, 1], port).into(), false, now));
        assert_eq!(book.take_due(usize::MAX, now).len(), MAX_ADDRESSES);
    }
}
