//! Telling a torrent's trackers of us and asking them for peers, tier by tier (BEP 12).

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use axep_net::http::{Egress, site};
use futures_util::future::join_all;
use rand::RngExt as _;
use rand::seq::SliceRandom as _;
use tokio::time::timeout;

use crate::tracker::client::{Announce, AnnounceResponse, Event, announce};

/// A torrent can list any number. The longest lists in circulation have under a hundred.
const MAX_TRACKERS: usize = 100;
/// A goodbye is a courtesy, and must not hold up a shutdown.
const STOP_ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(1);
/// The first wait after a round that brought nothing. It doubles from there.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// The longest such wait, which public trackers do not take for hammering.
const LONGEST_RETRY: Duration = Duration::from_secs(15 * 60);

/// The trackers of one torrent, and what each has been told.
pub struct Announcer {
    http: Egress,
    tiers: Vec<Vec<TrackerEntry>>,
    /// Rounds in a row that brought nothing.
    failed_rounds: u32,
}

struct TrackerEntry {
    url: String,
    announced: AnnouncedState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum AnnouncedState {
    Nothing,
    Leeching,
    Seeding,
}

impl Announcer {
    /// Shuffles each tier, which spreads a swarm's load over its trackers.
    pub fn new(http: Egress, tiers: Vec<Vec<String>>) -> Self {
        let mut seen = BTreeSet::new();
        let tier = |urls: Vec<String>| {
            let is_new = |url: &String| seen.len() < MAX_TRACKERS && seen.insert(url.clone());
            let trackers = urls.into_iter().filter(is_new);
            let mut tier: Vec<_> = trackers
                .map(|url| TrackerEntry { url, announced: AnnouncedState::Nothing })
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
    /// Gives the shortest interval that a tracker asked for, or why none answered.
    pub async fn round(
        &mut self,
        state: impl Fn(Event) -> Announce,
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
                    Err(why) => outcome = outcome.or(Err(why)),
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

    /// All is well, so the next trouble is met with a short wait again.
    pub fn succeeded(&mut self) {
        self.failed_rounds = 0;
    }

    /// Tells the trackers that list us that we leave, after any news of completion that is due.
    pub async fn announce_stopped(&mut self, state: impl Fn(Event) -> Announce) {
        let (http, state) = (&self.http, &state);
        let announces = join_all(self.tiers.iter_mut().flatten().map(|tracker| async move {
            if tracker.announced == AnnouncedState::Nothing {
                return;
            }
            let due = tracker.event(&state(Event::None));
            tracker.announced = AnnouncedState::Nothing;
            if matches!(due, Event::Completed) {
                _ = announce(http, &tracker.url, &state(due)).await;
            }
            _ = announce(http, &tracker.url, &state(Event::Stopped)).await;
        }));
        _ = timeout(STOP_ANNOUNCE_TIMEOUT, announces).await;
    }
}

impl TrackerEntry {
    /// Data that was found on the disk is no download, and is not counted as one.
    fn event(&self, now: &Announce) -> Event {
        match self.announced {
            AnnouncedState::Nothing => Event::Started,
            AnnouncedState::Leeching if now.left == 0 && now.downloaded > 0 => Event::Completed,
            AnnouncedState::Leeching | AnnouncedState::Seeding => Event::None,
        }
    }

    async fn update(
        &mut self,
        http: &Egress,
        state: impl Fn(Event) -> Announce,
    ) -> Result<AnnounceResponse, String> {
        let mut request = state(Event::None);
        request.event = self.event(&request);
        // Noted beforehand: if the wait for the answer is cancelled, the tracker has still heard.
        let announced =
            if request.left == 0 { AnnouncedState::Seeding } else { AnnouncedState::Leeching };
        let before = std::mem::replace(&mut self.announced, announced);
        announce(http, &self.url, &request).await.map_err(|error| {
            self.announced = before;
            format!("{}: {error}", site(&self.url))
        })
    }
}
