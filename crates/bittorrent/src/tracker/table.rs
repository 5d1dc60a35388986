//! The open tracker's swarms: a state machine without sockets, locks or a clock.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};

use axep_core::object::InfoHash;

use super::announce::{Announce, AnnounceEvent, Family, PeerContact, SwarmCounts, TrackerRefusal};

/// Swarms in one table beyond which only listed ones are added. Each takes about 100 bytes.
pub const MAX_SWARMS: usize = 4096;

/// Peers in one table, at 44 bytes each. Going through all of them takes well under a millisecond.
pub const MAX_PEERS: usize = 32_768;

/// Leaves room in a table for the other swarms. Later peers are answered, but not handed out.
pub const MAX_SWARM_PEERS: usize = 16_384;

/// Peers of one swarm at one IPv4 address or IPv6 /64: enough for an office behind one router,
/// and too few for one machine to fill a swarm by naming every port.
pub const MAX_HOST_PEERS: usize = 256;

/// Added to a peer's two intervals, so that a short interval still allows for a slow announce.
const GRACE: Seconds = 5;

/// Silent peers are looked for this often in an interval.
const SWEEPS_PER_INTERVAL: Seconds = 8;

/// Time on a monotonic clock with any origin.
pub type Seconds = u32;

/// Which peers to return from an announce.
#[derive(Clone, Copy)]
pub struct PeerSelection {
    pub count: usize,
    /// A UDP reply has room for one family only.
    pub family: Option<Family>,
    /// A random number, which decides among them.
    pub random: u32,
}

struct TrackedPeer {
    contact: PeerContact,
    /// Its download is in the count, so a repeated announce adds nothing.
    counted: bool,
    seen: Seconds,
}

/// Sorted by address, which puts each family and each host's peers side by side.
#[derive(Default)]
struct PeerList(Vec<TrackedPeer>);

impl PeerList {
    fn find(&self, who: &PeerContact) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(who.ip, who.port), |p| (p.contact.ip, p.contact.port))
    }

    fn take(&mut self, who: &PeerContact) -> Option<TrackedPeer> {
        self.find(who).ok().map(|at| self.0.remove(at))
    }

    fn at_host(&self, ip: IpAddr) -> usize {
        let host = |ip| match ip {
            IpAddr::V4(_) => ip,
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        };
        let rest = &self.0[self.0.partition_point(|peer| peer.contact.ip < host(ip))..];
        rest.partition_point(|peer| host(peer.contact.ip) == host(ip))
    }

    fn of(&self, family: Option<Family>) -> &[TrackedPeer] {
        let first_v6 = || self.0.partition_point(|peer| peer.contact.ip.is_ipv4());
        match family {
            None => &self.0,
            Some(Family::V4) => &self.0[..first_v6()],
            Some(Family::V6) => &self.0[first_v6()..],
        }
    }

    fn retain(&mut self, keep: impl Fn(&TrackedPeer) -> bool) {
        self.0.retain(keep);
        // Otherwise swarms that were large once would add up to more than the bound on peers.
        if self.0.capacity() > self.0.len() * 4 {
            self.0.shrink_to_fit();
        }
    }
}

#[derive(Default)]
struct TrackedSwarm {
    seeds: PeerList,
    leeches: PeerList,
    downloads: u64,
    listed: bool,
}

impl TrackedSwarm {
    fn len(&self) -> usize {
        self.seeds.0.len() + self.leeches.0.len()
    }

    fn counts(&self) -> SwarmCounts {
        let seeds = self.seeds.0.len() as u32;
        let leeches = self.leeches.0.len() as u32;
        SwarmCounts { seeds, leeches, downloads: self.downloads }
    }

    fn leave(&mut self, who: &PeerContact, is_seed: bool) {
        self.seeds.take(who);
        // A client that quits on its last piece may say only that it has stopped.
        let finished = self.leeches.take(who).is_some_and(|peer| is_seed && !peer.counted);
        self.downloads = self.downloads.saturating_add(finished.into());
    }

    fn upsert(&mut self, contact: PeerContact, announce: &Announce, now: Seconds, has_room: bool) {
        let has_room = has_room && self.len() < MAX_SWARM_PEERS;
        let (own, other) = match announce.left {
            0 => (&mut self.seeds, &mut self.leeches),
            _ => (&mut self.leeches, &mut self.seeds),
        };
        let at = match own.find(&contact) {
            Ok(at) => at,
            Err(at) => {
                let known = other.take(&contact);
                let neighbours = own.at_host(contact.ip) + other.at_host(contact.ip);
                if known.is_none() && !(has_room && neighbours < MAX_HOST_PEERS) {
                    return;
                }
                own.0.insert(
                    at,
                    known.unwrap_or(TrackedPeer { contact, counted: false, seen: now }),
                );
                at
            }
        };
        let peer = &mut own.0[at];
        // Another id at the same address is another run of the client, with a download of its own.
        let counted = peer.counted && peer.contact.id == contact.id;
        let completed = announce.event == AnnounceEvent::Completed;
        self.downloads = self.downloads.saturating_add((completed && !counted).into());
        *peer = TrackedPeer { contact, counted: counted || completed, seen: now };
    }

    /// A seed is given only leeches. A leech is given up to half seeds, or more if there are few
    /// leeches.
    fn choose(
        &self,
        requester: &PeerContact,
        is_seed: bool,
        selection: PeerSelection,
        chosen: &mut Vec<PeerContact>,
    ) {
        let leeches = self.leeches.of(selection.family);
        if !is_seed {
            let spare = selection.count.saturating_sub(leeches.len().saturating_sub(1));
            let count = selection.count.div_ceil(2).max(spare);
            chosen.extend(spread(
                self.seeds.of(selection.family),
                count,
                selection.random,
                requester,
            ));
        }
        chosen.extend(spread(leeches, selection.count - chosen.len(), selection.random, requester));
    }
}

/// Up to `count` peers that the requester can dial, at even steps from a random start: neighbours
/// in the list are neighbours in the network, and a swarm should not fall into islands.
fn spread<'a>(
    peers: &'a [TrackedPeer],
    count: usize,
    random: u32,
    requester: &'a PeerContact,
) -> impl Iterator<Item = PeerContact> + 'a {
    let (before, after) = peers.split_at(random as usize % peers.len().max(1));
    // One more than is wanted, since the requester may be among them.
    let step = (peers.len() / (count + 1)).max(1);
    let spaced = after.iter().chain(before).step_by(step).map(|peer| peer.contact);
    spaced.filter(|c| c.port != 0 && (c.port, c.ip) != (requester.port, requester.ip)).take(count)
}

/// One shard of a tracker's swarms.
pub struct SwarmTable {
    swarms: HashMap<InfoHash, TrackedSwarm>,
    peers: usize,
    open: bool,
    interval: Seconds,
    swept: Seconds,
}

impl SwarmTable {
    /// An `open` table makes a swarm for any info-hash. Peers announce once an `interval`.
    pub fn new(open: bool, interval: Seconds) -> Self {
        Self { swarms: HashMap::new(), peers: 0, open, interval, swept: 0 }
    }

    /// Records what the peer at `ip` says, and replaces `chosen` by the peers for it.
    pub fn announce(
        &mut self,
        now: Seconds,
        ip: IpAddr,
        announce: &Announce,
        selection: PeerSelection,
        chosen: &mut Vec<PeerContact>,
    ) -> Result<SwarmCounts, TrackerRefusal> {
        self.expire(now);
        chosen.clear();
        let stopped = announce.event == AnnounceEvent::Stopped;
        let full = self.swarms.len() >= MAX_SWARMS;
        let swarm = match self.swarms.entry(announce.info_hash) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(_) if !self.open => return Err(TrackerRefusal::NotTracked),
            Entry::Vacant(_) if stopped => return Ok(SwarmCounts::default()),
            Entry::Vacant(_) if full || self.peers >= MAX_PEERS => {
                return Err(TrackerRefusal::Full);
            }
            Entry::Vacant(entry) => entry.insert(TrackedSwarm::default()),
        };
        let contact =
            PeerContact { ip: ip.to_canonical(), port: announce.port, id: announce.peer_id };
        let is_seed = announce.left == 0;
        let before = swarm.len();
        if stopped {
            swarm.leave(&contact, is_seed);
        } else {
            swarm.upsert(contact, announce, now, self.peers < MAX_PEERS);
            // aria2 starts a magnet link with nothing left, since it does not know the size yet.
            swarm.choose(
                &contact,
                is_seed && announce.event != AnnounceEvent::Started,
                selection,
                chosen,
            );
        }
        self.peers = self.peers + swarm.len() - before;
        Ok(swarm.counts())
    }

    /// The counts of a swarm, if there is one.
    pub fn scrape(&mut self, now: Seconds, hash: &InfoHash) -> Option<SwarmCounts> {
        self.expire(now);
        self.swarms.get(hash).map(TrackedSwarm::counts)
    }

    /// Keeps a swarm and its download count, with or without peers.
    pub fn list(&mut self, hash: InfoHash) {
        self.swarms.entry(hash).or_default().listed = true;
    }

    /// Makes a swarm like any that was never listed.
    pub fn unlist(&mut self, hash: &InfoHash) {
        if let Entry::Occupied(mut entry) = self.swarms.entry(*hash) {
            if self.open {
                entry.get_mut().listed = false
            } else {
                self.peers -= entry.remove().len()
            }
        }
    }

    /// Raises a swarm's download count to one that was saved.
    pub fn restore_downloads(&mut self, hash: &InfoHash, downloads: u64) {
        if let Some(swarm) = self.swarms.get_mut(hash) {
            swarm.downloads = swarm.downloads.max(downloads);
        }
    }

    /// Drops the peers at these addresses.
    pub fn evict(&mut self, banned: impl Fn(IpAddr) -> bool) {
        self.retain(|peer| !banned(peer.contact.ip));
    }

    /// Requests drive this, so an idle tracker does no work at all.
    fn expire(&mut self, now: Seconds) {
        if now.saturating_sub(self.swept) > self.interval / SWEEPS_PER_INTERVAL {
            self.swept = now;
            let lifetime = self.interval.saturating_mul(2).saturating_add(GRACE);
            self.retain(|peer| now.saturating_sub(peer.seen) <= lifetime);
        }
    }

    fn retain(&mut self, keep: impl Fn(&TrackedPeer) -> bool) {
        self.peers = 0;
        self.swarms.retain(|_, swarm| {
            swarm.seeds.retain(&keep);
            swarm.leeches.retain(&keep);
            self.peers += swarm.len();
            swarm.listed || swarm.len() > 0
        });
    }
}
