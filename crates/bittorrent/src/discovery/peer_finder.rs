//! Finds peers for one torrent. It asks trackers and the DHT, dials the addresses that they and
//! other peers return, and adds web seeds again after the engine has dropped them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use axep_core::tasks::lock;
use axep_net::http::{Egress, Provenance, is_http, redacted_origin};
use axep_net::link::tune_socket;
use futures_util::StreamExt as _;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::PeerSources;
use super::addresses::AddressBook;
use super::announcer::TrackerAnnouncer;
use super::dht::DhtNode;
use super::web_seed::MonitoredWebSeed;
use crate::swarm::{PeerIdentity, PeerStream, Torrent, TorrentPhase};
use crate::tracker::client::{Announce, AnnounceEvent};

/// Dialling stops at this many peers, which leaves room for incoming connections.
const WANTED_PEERS: usize = 40;
/// Connections being made at once for one torrent, so that its dead addresses starve no other.
const MAX_DIALS: usize = 16;
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// Each of a magnet link's peers may cost a name lookup.
const MAX_NAMED_PEERS: usize = 64;
/// Each web seed in use holds a run of pieces in memory.
const MAX_WEB_SEEDS: usize = 8;
/// How soon a lost source, a pause or an address from a peer is noticed.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The poll interval of a seed with no address to dial. An engine may have thousands of those.
const IDLE_POLL_INTERVAL: Duration = Duration::from_secs(10);
/// How soon the first announce follows the check of what is on disk.
const CHECKING_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long one DHT lookup runs. A download starts the next at once.
const DHT_LOOKUP_DURATION: Duration = Duration::from_secs(60);
/// A seed's wait between lookups, which renew its entry. Nodes keep one for about half an hour.
const DHT_REANNOUNCE_INTERVAL: Duration = Duration::from_secs(14 * 60);
/// What is announced as missing while the size is unknown. Zero would make us a seed.
const UNKNOWN_LEFT: u64 = 16 << 10;

/// What the peer finders of all torrents share.
pub struct DiscoveryContext {
    pub peer_id: [u8; 20],
    /// The announce key, by which a tracker recognises us at another address.
    pub key: u32,
    pub port: Option<u16>,
    pub egress: Egress,
    pub dht: Option<DhtNode>,
    pub dial_permits: Semaphore,
    pub announce_permits: Semaphore,
}

/// A way to find a torrent's data. Problems are reported in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum DiscoveryMethod {
    Trackers,
    Dht,
    Peers,
    WebSeeds,
}

/// The search for one torrent's sources.
pub struct PeerFinder {
    context: Arc<DiscoveryContext>,
    egress: Egress,
    torrent: Torrent,
    addresses: Mutex<AddressBook>,
    /// Signalled when there are new addresses.
    new_addresses: Notify,
    /// The latest problem with each method.
    problems: Mutex<BTreeMap<DiscoveryMethod, String>>,
    /// The web seeds by URL. They are kept across a pause, because the engine keeps them too.
    web_seeds: Mutex<BTreeMap<String, Arc<MonitoredWebSeed>>>,
    stop: CancellationToken,
    ended: CancellationToken,
}

/// Wraps a TCP stream to or from `address` for the engine.
pub fn anonymous_peer(stream: TcpStream, address: SocketAddr) -> PeerStream {
    // A socket that refuses this fails at its first use.
    _ = tune_socket(&stream);
    PeerStream { who: identity(address), stream: Box::new(stream) }
}

fn identity(address: SocketAddr) -> PeerIdentity {
    PeerIdentity::Anonymous(SocketAddr::new(address.ip().to_canonical(), address.port()))
}

impl PeerFinder {
    /// Does nothing until it is run.
    pub fn new(
        context: Arc<DiscoveryContext>,
        torrent: Torrent,
        by: &Provenance,
        stop: CancellationToken,
    ) -> Self {
        Self {
            egress: context.egress.with_provenance(by),
            context,
            torrent,
            addresses: Mutex::default(),
            new_addresses: Notify::new(),
            problems: Mutex::default(),
            web_seeds: Mutex::default(),
            stop,
            ended: CancellationToken::new(),
        }
    }

    /// Runs until it is stopped. It is idle while the torrent is paused or has failed.
    pub async fn run(&self, PeerSources { trackers, mut web_seeds, mut peers, .. }: PeerSources) {
        let _ended = self.ended.drop_guard_ref();
        let mut announcer = TrackerAnnouncer::new(self.egress.clone(), trackers);
        web_seeds.retain(|url| is_http(url));
        web_seeds.truncate(MAX_WEB_SEEDS);
        peers.truncate(MAX_NAMED_PEERS);
        if announcer.is_empty() && web_seeds.is_empty() && peers.is_empty() {
            self.report(
                DiscoveryMethod::Trackers,
                "it names no tracker, web seed or peer".to_owned(),
            );
        }
        // Until the session has the metainfo, the torrent would be mistaken for a magnet link.
        if self.torrent.metainfo().is_some() {
            self.stop.run_until_cancelled(self.torrent.wait_for_metainfo()).await;
        }
        while self.stop.run_until_cancelled(self.torrent.wait_until_active()).await.is_some() {
            let seek = async {
                tokio::join!(
                    self.announce_loop(&mut announcer),
                    self.dht_loop(),
                    join_all(peers.iter().map(|peer| self.resolve_peer(peer))),
                    join_all(web_seeds.iter().map(|url| self.web_seed_loop(url))),
                    std::future::pending::<()>(),
                )
            };
            tokio::select! {
                () = self.stop.cancelled() => {}
                () = self.dial_while_running() => {}
                _ = seek => {}
            }
            *lock(&self.addresses) = AddressBook::default();
            announcer.announce_stopped(|event| self.state(event)).await;
        }
    }

    /// Stops [`Self::run`] and waits for it.
    pub async fn end(&self) {
        self.stop.cancel();
        self.ended.cancelled().await;
    }

    /// Why the torrent has neither a peer nor a working web seed, if that is so and a problem is
    /// known.
    pub fn stall_reason(&self) -> Option<String> {
        if self.has_source() {
            return None;
        }
        let problems: Vec<_> = lock(&self.problems).values().cloned().collect();
        (!problems.is_empty()).then(|| problems.join("; "))
    }

    /// Remembers a problem for [`Self::stall_reason`], and logs it unless it repeats the last one.
    fn report(&self, method: DiscoveryMethod, problem: String) {
        let previous = lock(&self.problems).insert(method, problem.clone());
        if previous.as_ref() == Some(&problem) {
            return;
        }
        match method {
            DiscoveryMethod::Peers | DiscoveryMethod::WebSeeds => tracing::info!("{problem}"),
            // The announcer logs each tracker's failures, and every DHT search starts without
            // results.
            DiscoveryMethod::Trackers | DiscoveryMethod::Dht => tracing::debug!("{problem}"),
        }
    }

    fn phase(&self) -> TorrentPhase {
        self.torrent.progress().phase
    }

    fn has_source(&self) -> bool {
        let delivers =
            |seed: &Arc<MonitoredWebSeed>| seed.delivers() && self.torrent.has_web_seed(seed.url());
        self.torrent.progress().peers > 0 || lock(&self.web_seeds).values().any(delivers)
    }

    fn is_starving(&self) -> bool {
        self.phase() != TorrentPhase::Complete && !self.has_source()
    }

    fn add(&self, addresses: impl IntoIterator<Item = SocketAddr>, pinned: bool) {
        let mut book = lock(&self.addresses);
        let now = Instant::now();
        for address in addresses {
            book.add(address, pinned, now);
        }
        self.new_addresses.notify_one();
    }

    async fn dial_while_running(&self) {
        let mut dials = FuturesUnordered::new();
        loop {
            let progress = self.torrent.progress();
            let now = Instant::now();
            if matches!(progress.phase, TorrentPhase::Paused(_) | TorrentPhase::Failed(_)) {
                return;
            }
            let is_idle = {
                let mut book = lock(&self.addresses);
                for address in self.torrent.take_discovered() {
                    book.add(address, false, now);
                }
                book.review(|address| self.torrent.is_connected(&identity(address)), now);
                let room = WANTED_PEERS.saturating_sub(progress.peers).min(MAX_DIALS);
                let due = book.take_due(room.saturating_sub(dials.len()), now);
                dials.extend(due.into_iter().map(|address| self.dial(address)));
                book.is_empty() && progress.phase == TorrentPhase::Complete
            };
            tokio::select! {
                Some(()) = dials.next() => {}
                () = self.new_addresses.notified() => {}
                () = sleep(if is_idle { IDLE_POLL_INTERVAL } else { POLL_INTERVAL }) => {}
            }
        }
    }

    async fn dial(&self, address: SocketAddr) {
        let problem = match self.connect(address).await {
            Ok(stream) => {
                self.torrent.connect(anonymous_peer(stream, address));
                // This is only shown if the torrent turns out to have no peer after all.
                "none of the peers that were reached has the torrent".to_owned()
            }
            Err(error) => {
                tracing::debug!(peer = %address, %error, "cannot connect");
                error
            }
        };
        lock(&self.problems).insert(DiscoveryMethod::Peers, problem);
        lock(&self.addresses).dialled(address, Instant::now());
    }

    async fn connect(&self, address: SocketAddr) -> Result<TcpStream, String> {
        if self.torrent.is_banned(&identity(address)) {
            return Err(format!("{address} is banned for sending wrong data"));
        }
        self.egress.check_address(address).await?;
        let _permit = self.context.dial_permits.acquire().await;
        match timeout(DIAL_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => Ok(stream),
            Ok(Err(error)) => Err(format!("cannot reach {address}: {error}")),
            Err(_) => Err(format!("cannot reach {address}: timed out")),
        }
    }

    async fn resolve_peer(&self, peer: &str) {
        let mut backoff = Backoff::default();
        loop {
            match lookup_host(peer).await {
                // One address of each family is enough, and bounds what a name can add.
                Ok(found) => {
                    let (v4, v6): (Vec<_>, Vec<_>) = found.partition(SocketAddr::is_ipv4);
                    return self.add(v4.first().into_iter().chain(v6.first()).copied(), true);
                }
                Err(error) => {
                    self.report(DiscoveryMethod::Peers, format!("cannot resolve {peer}: {error}"))
                }
            }
            let pause = backoff.next_delay(&mut rand::rng());
            sleep(pause).await;
        }
    }

    /// The announce for the current state. A download of only some files never announces itself as
    /// a seed.
    fn state(&self, event: AnnounceEvent) -> Announce {
        let progress = self.torrent.progress();
        let left = match self.torrent.metainfo() {
            Some(_) => progress.size.saturating_sub(progress.verified),
            None => UNKNOWN_LEFT,
        };
        Announce {
            info_hash: self.torrent.info_hash(),
            peer_id: self.context.peer_id,
            key: self.context.key,
            port: self.context.port.unwrap_or(0),
            uploaded: progress.uploaded,
            downloaded: progress.downloaded,
            left,
            event,
        }
    }

    async fn announce_loop(&self, announcer: &mut TrackerAnnouncer) {
        if announcer.is_empty() {
            return;
        }
        loop {
            while self.phase() == TorrentPhase::Checking {
                sleep(CHECKING_POLL_INTERVAL).await;
            }
            let was_complete = self.phase() == TorrentPhase::Complete;
            let outcome = {
                let _permit = self.context.announce_permits.acquire().await;
                let found = |peers| self.add(peers, false);
                announcer.round(|event| self.state(event), || self.is_starving(), found).await
            };
            let interval = match outcome {
                Ok(interval) => interval,
                Err(reason) => {
                    self.report(DiscoveryMethod::Trackers, reason);
                    sleep(announcer.next_retry_delay()).await;
                    continue;
                }
            };
            lock(&self.problems)
                .insert(DiscoveryMethod::Trackers, "no tracker knows of a peer".to_owned());
            if was_complete {
                announcer.succeeded();
                sleep(interval).await;
                continue;
            }
            let soonest = announcer.next_retry_delay();
            let starved = async {
                sleep(soonest).await;
                while !self.is_starving() {
                    sleep(POLL_INTERVAL).await;
                }
            };
            tokio::select! {
                () = starved => {}
                () = sleep(interval) => announcer.succeeded(),
                Ok(()) = self.torrent.completed() => {}
            }
        }
    }

    /// Searches the DHT. A magnet link does not say whether its torrent is private, so the search
    /// stops if the metainfo shows that it is.
    async fn dht_loop(&self) {
        let Some(dht) = &self.context.dht else { return };
        let is_private = async {
            if self.torrent.wait_for_metainfo().await.is_some_and(|known| !known.is_private()) {
                std::future::pending::<()>().await;
            }
        };
        let search = async {
            self.report(DiscoveryMethod::Dht, "no DHT node has answered".to_owned());
            while !dht.has_nodes() {
                sleep(POLL_INTERVAL).await;
            }
            self.report(DiscoveryMethod::Dht, "the DHT has found no peer".to_owned());
            loop {
                let peers = dht.peers(self.torrent.info_hash(), self.context.port);
                let gather = peers.map(|peer| self.add([peer], false)).count();
                _ = tokio::join!(timeout(DHT_LOOKUP_DURATION, gather), sleep(DHT_LOOKUP_DURATION));
                if self.phase() == TorrentPhase::Complete {
                    sleep(DHT_REANNOUNCE_INTERVAL).await;
                }
            }
        };
        tokio::select! {
            biased;
            () = is_private => drop(lock(&self.problems).remove(&DiscoveryMethod::Dht)),
            () = search => {}
        }
    }

    async fn web_seed_loop(&self, url: &str) {
        let Some(metainfo) = self.torrent.wait_for_metainfo().await else { return };
        let new = || Arc::new(MonitoredWebSeed::new(self.egress.clone(), url, &metainfo));
        let seed = lock(&self.web_seeds).entry(url.to_owned()).or_insert_with(new).clone();
        let mut backoff = Backoff::default();
        while self.phase() != TorrentPhase::Complete {
            self.torrent.add_web_seed(seed.url(), seed.clone());
            while self.torrent.has_web_seed(seed.url()) && self.phase() != TorrentPhase::Complete {
                sleep(POLL_INTERVAL).await;
            }
            match (seed.take_failure(), seed.take_delivered()) {
                (Some(reason), delivered) => {
                    self.report(
                        DiscoveryMethod::WebSeeds,
                        format!("the web seed {} failed: {reason}", redacted_origin(url)),
                    );
                    if delivered {
                        backoff = Backoff::default();
                    }
                }
                (None, true) if self.phase() != TorrentPhase::Complete => {
                    self.report(
                        DiscoveryMethod::WebSeeds,
                        format!("the web seed {} sent wrong data", redacted_origin(url)),
                    );
                }
                (None, _) => {}
            }
            let pause = backoff.next_delay(&mut rand::rng());
            sleep(pause).await;
        }
    }
}
