//! Finds hubs: polls the WebCaches, registers this hub with them, and stores the hubs that are
//! known.

use std::sync::Arc;
use std::time::Duration;

use axep_core::backoff::Backoff;
use axep_webcache::Client;

use super::Overlay;

/// How often a hub that has its links looks for hubs in another partition.
const HUB_POLL_INTERVAL: Duration = Duration::from_secs(60);

/// A linked leaf hears of hubs from its own, so it seldom needs a WebCache.
const LEAF_POLL_INTERVAL: Duration = Duration::from_secs(600);

const STORE_INTERVAL: Duration = Duration::from_secs(5);

impl Overlay {
    pub(super) async fn poll_webcaches(self: Arc<Self>, client: Client) {
        let mut hub_count = self.topology.hub_count.subscribe();
        let mut backoff = Backoff::default();
        loop {
            let mut period =
                if self.hub.is_some() { HUB_POLL_INTERVAL } else { LEAF_POLL_INTERVAL };
            let mut failing = Vec::new();
            for url in &self.settings.webcaches {
                match self.query_or_follow(&client, url).await {
                    Ok(Some(register_interval)) => period = period.min(register_interval),
                    // A leaf needs one list. If that leads nowhere, the next round asks them all.
                    Ok(None) if backoff.failures() == 0 => break,
                    Ok(None) => {}
                    Err(error) => {
                        failing.push(url.clone());
                        if backoff.failures() == 0 {
                            tracing::warn!("{error}");
                        }
                        self.topology.set_last_failure(error);
                    }
                }
            }
            let all_answered = failing.is_empty();
            self.topology.failing_webcaches.send_replace(Some(failing));
            let pause = backoff.next_delay(&mut rand::rng());
            tokio::time::sleep(pause.min(period)).await;
            if *hub_count.borrow() > 0 && (all_answered || self.hub.is_none()) {
                backoff = Backoff::default();
                let alone = hub_count.wait_for(|hubs| *hubs == 0);
                let _ = tokio::time::timeout(period * 9 / 10, alone).await;
            }
        }
    }

    /// Queries a configured WebCache where it last answered, or else at its hub's other address.
    async fn query_or_follow(
        &self,
        client: &Client,
        configured: &str,
    ) -> Result<Option<Duration>, axep_webcache::Error> {
        let (url, other) = self.topology.book.borrow().webcache_urls(configured);
        let answer = self.query_webcache(client, &url).await;
        if answer.is_err()
            && let Some(other) = other
            && let Ok(answer) = self.query_webcache(client, &other).await
        {
            tracing::info!("the WebCache at {url} has moved to {other}");
            self.topology.book.send_modify(|book| book.handle_webcache_answer(configured, &other));
            return Ok(answer);
        }
        answer
    }

    /// Why no hub is linked, if none is and one should be. A hub should have a link if it knows of
    /// another, or cannot reach an address behind which there may be one. Its own WebCache
    /// is not such an address.
    pub fn isolation(&self, own_webcache: &str) -> Option<String> {
        let topology = &self.topology;
        if *topology.hub_count.borrow() > 0 {
            return None;
        }
        let lacks_webcache =
            || topology.failing_webcaches.borrow().iter().flatten().any(|url| url != own_webcache);
        let pinned = &self.settings.pinned_hubs;
        let should_be_linked = self.hub.is_none()
            || topology.known_hubs().iter().any(|hub| hub.live)
            || lacks_webcache()
            || topology.with_mesh(|mesh, _| pinned.iter().any(|address| !mesh.is_own(address)));
        should_be_linked.then(|| topology.last_failure().unwrap_or("none has answered yet".into()))
    }

    /// Gets one WebCache's list. A hub registers first, and returns when it has to register again.
    async fn query_webcache(
        &self,
        client: &Client,
        url: &str,
    ) -> Result<Option<Duration>, axep_webcache::Error> {
        let register_interval = match self.hub {
            Some(_) => Some(client.register(url, &self.address()).await?),
            None => None,
        };
        let listing = client.hubs(url).await?;
        for hub in listing.hubs {
            self.topology.learn(&hub.name, &listed_address(url, hub.address));
            self.topology.expect(&hub.name, hub.age);
        }
        Ok(register_interval)
    }

    /// Keeps the database's list of hubs up to date.
    pub(super) async fn remember_hubs(self: Arc<Self>) {
        let mut hub_count = self.topology.hub_count.subscribe();
        let mut remembered = Vec::new();
        loop {
            let _ = tokio::time::timeout(STORE_INTERVAL, hub_count.changed()).await;
            self.topology.apply_address_book();
            let known = self.topology.known_hubs();
            // A leaf that has lost all its hubs goes on preferring them: they hold its leases.
            if known != remembered && (self.hub.is_some() || *hub_count.borrow() > 0) {
                match self.store.remember_hubs(&known).await {
                    Ok(()) => remembered = known,
                    Err(error) => tracing::warn!("cannot remember the hubs: {error}"),
                }
            }
        }
    }
}

/// Where to dial a hub that the WebCache at `url` lists. One that shares a machine with the cache
/// is listed as the cache sees it, on loopback.
pub fn listed_address(url: &str, listed: String) -> String {
    let cache_host = url::Url::parse(url).ok().and_then(|url| url.host_str().map(str::to_owned));
    match (listed.parse::<std::net::SocketAddr>(), cache_host) {
        (Ok(at), Some(host)) if at.ip().is_loopback() && !is_loopback(&host) => {
            format!("{host}:{}", at.port())
        }
        _ => listed,
    }
}

fn is_loopback(host: &str) -> bool {
    let ip = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host == "localhost" || ip.is_ok_and(|ip| ip.is_loopback())
}
