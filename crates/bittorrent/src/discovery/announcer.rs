//! Announces a torrent to its trackers, tier by tier (BEP 12).

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use axep_net::http::{Egress, redacted_origin};
use futures_util::future::join_all;
use rand::RngExt as _;
use rand::seq::SliceRandom as _;
use tokio::time::timeout;

use crate::tracker::client::{Announce, AnnounceEvent, AnnounceResponse, announce};

/// A torrent can list any number. The longest lists in circulation have under a hundred.
const MAX_TRACKERS: usize = 100;
/// The `stopped` announce is optional, and must not delay a shutdown.
const STOP_ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(1);
/// The first delay after a round without results. It doubles with each such round.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// The longest retry delay. Public trackers accept announces at this rate.
const LONGEST_RETRY: Duration = Duration::from_secs(15 * 60);

/// The trackers of one torrent, and what each has been told.
pub struct TrackerAnnouncer {
    http: Egress,
    tiers: Vec<Vec<TrackerEntry>>,
    /// The number of consecutive rounds without results.
    failed_rounds: u32,
}

struct TrackerEntry {
    url: String,
    /// Whether the last announce failed. Only the first failure in a row is logged at info level.
    is_failing: bool,
    announced: AnnouncedState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum AnnouncedState {
    Nothing,
    Leeching,
    Seeding,
}

impl TrackerAnnouncer {
    /// Shuffles each tier, which spreads a swarm's load over its trackers.
    pub fn new(http: Egress, tiers: Vec<Vec<String>>) -> Self {
        let mut seen = BTreeSet::new();
        let tier = |urls: Vec<String>| {
            let is_new = |url: &String| seen.len() < MAX_TRACKERS && seen.insert(url.clone());
            let trackers = urls.into_iter().filter(is_new);
            let mut tier: Vec<_> = trackers
                .map(|url| TrackerEntry {
                    url,
                    is_failing: false,
                    announced: AnnouncedState::Nothing,
                })
                .collect();
            tier.shuffle(&mut rand::rng());
            (!tier.is_empty()).then_some(tier)
        };
        Self { http, tiers: tiers.into_iter().filter_map(tier).collect(), failed_rounds: 0 }
    }

    /// Whether there is no tracker at all.
    pub fn is_empty(&self) -> bool {
        self.tiers.is_empty()
    }

    /// Announces to the first tracker that answers, which moves to the front of its tier. A
    /// `starving` download goes on to the later tiers too, since they may know other peers.
    ///
    /// Returns the shortest interval that a tracker asked for, or why none answered.
    pub async fn round(
        &mut self,
        state: impl Fn(AnnounceEvent) -> Announce,
        starving: impl Fn() -> bool,
        found: impl Fn(Vec<SocketAddr>),
    ) -> Result<Duration, String> {
        let mut outcome = Err(String::new());
        for tier in &mut self.tiers {
            for at in 0..tier.len() {
                match tier[at].update(&self.http, &state).await {
                    Ok(AnnounceResponse { interval, peers, .. }) => {
                        found(peers);
                        outcome = Ok(outcome.map_or(interval, |other| interval.min(other)));
                        tier[..=at].rotate_right(1);
                        break;
                    }
                    Err(reason) => outcome = outcome.or(Err(reason)),
                }
            }
            if outcome.is_ok() && !starving() {
                break;
            }
        }
        outcome
    }

    /// The wait before asking again ahead of the interval. It doubles with each call.
    pub fn next_retry_delay(&mut self) -> Duration {
        let ceiling = (FIRST_RETRY * 2u32.pow(self.failed_rounds.min(16))).min(LONGEST_RETRY);
        self.failed_rounds = self.failed_rounds.saturating_add(1);
        ceiling.mul_f64(rand::rng().random_range(0.75..=1.0))
    }

    /// Resets the retry delay.
    pub fn succeeded(&mut self) {
        self.failed_rounds = 0;
    }

    /// Sends `stopped` to the trackers that list us, after `completed` if that is still due.
    pub async fn announce_stopped(&mut self, state: impl Fn(AnnounceEvent) -> Announce) {
        let http = &self.http;
        let state = &state;
        let announces = join_all(self.tiers.iter_mut().flatten().map(|tracker| async move {
            if tracker.announced == AnnouncedState::Nothing {
                return;
            }
            let due = tracker.event(&state(AnnounceEvent::None));
            tracker.announced = AnnouncedState::Nothing;
            if matches!(due, AnnounceEvent::Completed) {
                _ = announce(http, &tracker.url, &state(due)).await;
            }
            _ = announce(http, &tracker.url, &state(AnnounceEvent::Stopped)).await;
        }));
        _ = timeout(STOP_ANNOUNCE_TIMEOUT, announces).await;
    }
}

impl TrackerEntry {
    /// The event for the next announce. Data that was found on disk does not count as a completed
    /// download.
    fn event(&self, now: &Announce) -> AnnounceEvent {
        match self.announced {
            AnnouncedState::Nothing => AnnounceEvent::Started,
            AnnouncedState::Leeching if now.left == 0 && now.downloaded > 0 => {
                AnnounceEvent::Completed
            }
            AnnouncedState::Leeching | AnnouncedState::Seeding => AnnounceEvent::None,
        }
    }

    async fn update(
        &mut self,
        http: &Egress,
        state: impl Fn(AnnounceEvent) -> Announce,
    ) -> Result<AnnounceResponse, String> {
        let mut request = state(AnnounceEvent::None);
        request.event = self.event(&request);
        // The state is updated first, because the tracker receives the announce even if this future
        // is dropped.
        let announced =
            if request.left == 0 { AnnouncedState::Seeding } else { AnnouncedState::Leeching };
        let before = std::mem::replace(&mut self.announced, announced);
        let outcome = announce(http, &self.url, &request).await;
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        // The rest of the URL may hold a passkey.
        let tracker = redacted_origin(&self.url);
        match outcome {
            Ok(response) => {
                if was_failing {
                    tracing::info!(%tracker, "the tracker answers again");
                }
                let peers = response.peers.len();
                tracing::debug!(%tracker, event = ?request.event, peers, "announced");
                Ok(response)
            }
            Err(error) => {
                self.announced = before;
                if was_failing {
                    tracing::debug!(%tracker, %error, "announce failed");
                } else {
                    tracing::info!(%tracker, %error, "announce failed");
                }
                Err(format!("{tracker}: {error}"))
            }
        }
    }
}
