//! The state that the HTTP and UDP servers share: swarm tables, bans and the catalogue.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use axep_core::object::{Axoid, InfoHash};
use axep_core::tasks::lock;
use serde::{Deserialize, Serialize};

use super::announce::{Announce, Family, PeerContact, SwarmCounts, TrackerRefusal};
use super::ban::{Ban, Bans};
use super::table::{PeerSelection, Seconds, SwarmTable};

/// The swarms are sharded over this many tables. Each has its own lock and limits, so that no
/// request waits for work on all swarms.
const SHARDS: usize = 64;

/// Peers in a reply if the request names no number. BEP 3's trackers give as many.
const DEFAULT_NUMWANT: usize = 50;

/// Peers in a reply at most. As many IPv4 peers just fit a datagram that no path has to split.
const MAX_REPLY_PEERS: usize = 200;

/// As many IPv6 peers fit that datagram.
const MAX_DATAGRAM_V6_PEERS: usize = 67;

/// Info-hashes answered in one scrape: BEP 15's figure, which fills a datagram.
pub const MAX_SCRAPE: usize = 74;

/// A longer interval would keep departed peers listed for days.
pub const MAX_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

/// What a tracker tracks, and how closely.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrackerPolicy {
    /// Track any info-hash. Otherwise only those that are listed.
    pub open: bool,
    /// How often peers are to announce, from a second to a day. One that misses two is dropped.
    pub interval: Duration,
}

impl Default for TrackerPolicy {
    fn default() -> Self {
        Self { open: false, interval: Duration::from_secs(5 * 60) }
    }
}

/// A torrent in a tracker's catalogue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedTorrent {
    /// The torrent's info-hash.
    pub info_hash: InfoHash,
    /// The AXOID in its `source` key, if it has one.
    pub axoid: Option<Axoid>,
    /// The name of its file or folder.
    pub name: String,
    /// Its content in bytes.
    pub size: u64,
}

/// A listed torrent with the state of its swarm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogueEntry {
    /// The torrent.
    #[serde(flatten)]
    pub listing: ListedTorrent,
    /// Peers that have all of it.
    pub seeds: u32,
    /// Peers that do not.
    pub leeches: u32,
    /// How often a peer has said that it finished.
    pub downloads: u64,
}

/// A BitTorrent tracker over HTTP and UDP. Clones share their state.
#[derive(Clone)]
pub struct OpenTracker(Arc<TrackerState>);

/// Lock order: a table is locked last.
struct TrackerState {
    interval: Seconds,
    started: Instant,
    /// Maps info-hashes to shards. It is keyed, so that nobody can fill the shard of a real torrent
    /// with made-up info-hashes.
    shard_hasher: RandomState,
    listings: Mutex<BTreeMap<InfoHash, ListedTorrent>>,
    bans: RwLock<Bans>,
    tables: [Mutex<SwarmTable>; SHARDS],
}

impl OpenTracker {
    /// A tracker without swarms, listings or bans.
    pub fn new(policy: TrackerPolicy) -> Self {
        let interval = policy.interval.min(MAX_INTERVAL).as_secs().max(1) as Seconds;
        Self(Arc::new(TrackerState {
            interval,
            started: Instant::now(),
            shard_hasher: RandomState::new(),
            listings: Mutex::default(),
            bans: RwLock::default(),
            tables: std::array::from_fn(|_| Mutex::new(SwarmTable::new(policy.open, interval))),
        }))
    }

    /// Tracks a torrent and shows it in the catalogue. Listing it again keeps its swarm.
    pub fn list(&self, listing: ListedTorrent) {
        let mut listings = lock(&self.0.listings);
        self.table(&listing.info_hash).list(listing.info_hash);
        listings.insert(listing.info_hash, listing);
    }

    /// Takes a torrent out of the catalogue. Unless the tracker is open, its swarm goes too.
    pub fn unlist(&self, hash: &InfoHash) {
        let mut listings = lock(&self.0.listings);
        self.table(hash).unlist(hash);
        listings.remove(hash);
    }

    /// Gives a torrent that has been listed the download count that it had before a restart.
    pub fn restore_downloads(&self, hash: InfoHash, downloads: u64) {
        self.table(&hash).restore_downloads(&hash, downloads);
    }

    /// Replaces the bans, and drops the peers that they name.
    pub fn set_bans(&self, bans: Vec<Ban>) {
        let bans = Bans::new(bans);
        *self.0.bans.write().unwrap_or_else(PoisonError::into_inner) = bans;
        let bans = self.bans();
        for table in &self.0.tables {
            lock(table).evict(|ip| bans.has_address(ip));
        }
    }

    /// Every listed torrent that is not banned, in the order of their info-hashes.
    pub fn catalogue(&self) -> Vec<CatalogueEntry> {
        self.page(None, None, usize::MAX)
    }

    /// Up to `limit` entries of the catalogue that follow `after`, with this `axoid` if one is
    /// given.
    pub(super) fn page(
        &self,
        axoid: Option<Axoid>,
        after: Option<InfoHash>,
        limit: usize,
    ) -> Vec<CatalogueEntry> {
        let entry = |listing: &ListedTorrent| {
            let SwarmCounts { seeds, leeches, downloads } = self.scrape(&listing.info_hash)?;
            Some(CatalogueEntry { listing: listing.clone(), seeds, leeches, downloads })
        };
        let listings = lock(&self.0.listings);
        let rest =
            listings.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let wanted =
            rest.map(|(_, listing)| listing).filter(|l| axoid.is_none() || l.axoid == axoid);
        wanted.filter_map(entry).take(limit).collect()
    }

    /// Records what the peer at `ip` says, and replaces `chosen` by the peers for it: as many as
    /// `wanted`, and only of the family of a `datagram` that has to carry them.
    pub(super) fn announce(
        &self,
        ip: IpAddr,
        announce: &Announce,
        wanted: Option<usize>,
        datagram: Option<Family>,
        chosen: &mut Vec<PeerContact>,
    ) -> Result<SwarmCounts, TrackerRefusal> {
        // Held to the end, so that a peer cannot slip in behind the eviction of a new ban.
        let bans = self.bans();
        if bans.has_address(ip) {
            return Err(TrackerRefusal::Banned);
        }
        if bans.has_torrent(&announce.info_hash) {
            return Err(TrackerRefusal::NotTracked);
        }
        let most = match datagram {
            Some(Family::V6) => MAX_DATAGRAM_V6_PEERS,
            _ => MAX_REPLY_PEERS,
        };
        let count = wanted.unwrap_or(DEFAULT_NUMWANT).min(most);
        let selection = PeerSelection { count, family: datagram, random: rand::random() };
        let now = self.now();
        self.table(&announce.info_hash).announce(now, ip, announce, selection, chosen)
    }

    /// The counts of a swarm that is tracked.
    pub(super) fn scrape(&self, hash: &InfoHash) -> Option<SwarmCounts> {
        if self.bans().has_torrent(hash) {
            return None;
        }
        self.table(hash).scrape(self.now(), hash)
    }

    pub(super) fn bans(&self) -> RwLockReadGuard<'_, Bans> {
        self.0.bans.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn interval(&self) -> Seconds {
        self.0.interval
    }

    pub(super) fn now(&self) -> Seconds {
        self.0.started.elapsed().as_secs() as Seconds
    }

    fn table(&self, hash: &InfoHash) -> MutexGuard<'_, SwarmTable> {
        lock(&self.0.tables[self.0.shard_hasher.hash_one(hash) as usize % SHARDS])
    }
}
