//! This hub's copy of another hub's summary, kept up by deltas or fetched whole.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use rand::Rng;

use super::own_summary::MAX_DELTA_BYTES;
use super::summary::{Malformed, Summary, SummaryDelta};

/// How many deltas are kept while the whole summary is being fetched, so that it can be updated on
/// arrival.
const BACKLOG_DELTAS: usize = 32;
const BACKLOG_BYTES: usize = 2 * MAX_DELTA_BYTES;

/// Limits how fast one hub's summary is refetched, as happens during a large import. A summary that
/// is behind costs only needless queries.
const REFETCH_BYTES_PER_SECOND: f64 = 256.0 * 1024.0;

/// How long an evicted summary is not fetched again.
const EVICTION_TIME: Duration = Duration::from_secs(600);

/// A copy of a summary.
pub struct SummaryReplica {
    /// The revision that its hub last advertised, or 0.
    latest: u64,
    held: Option<Summary>,
    /// An unbroken chain of deltas that ends at `latest`.
    backlog: VecDeque<(u64, SummaryDelta)>,
    pub backoff: Backoff,
    pub fetch_at: Instant,
}

impl SummaryReplica {
    pub fn new(now: Instant) -> Self {
        let backoff = Backoff::default();
        Self { latest: 0, held: None, backlog: VecDeque::new(), backoff, fetch_at: now }
    }

    /// The summary, unless it is missing or known to be behind.
    pub fn current(&self) -> Option<&Summary> {
        self.held.as_ref().filter(|held| held.revision >= self.latest)
    }

    /// The summary, even if it is behind.
    pub fn held(&self) -> Option<&Summary> {
        self.held.as_ref()
    }

    /// The oldest revision that would bring this copy up to date, if it is not.
    pub fn needed_revision(&self) -> Option<u64> {
        let oldest_base = self.backlog.front().map_or(self.latest, |(_, delta)| delta.base);
        (self.latest > 0 && self.current().is_none()).then_some(oldest_base)
    }

    /// Takes the revision and the delta of an advert.
    pub fn handle_advert(&mut self, revision: u64, delta: Option<SummaryDelta>) {
        if revision == self.latest {
            return;
        }
        if delta.as_ref().is_none_or(|delta| delta.base != self.latest) {
            self.backlog.clear();
        }
        if revision < self.latest {
            self.held = None;
        }
        self.latest = revision;
        self.backlog.extend(delta.map(|delta| (revision, delta)));
        self.apply_backlog();
        while self.backlog.len() > BACKLOG_DELTAS
            || self.backlog.iter().map(|(_, d)| d.byte_len()).sum::<usize>() > BACKLOG_BYTES
        {
            self.backlog.pop_front();
        }
    }

    /// Takes a summary that was fetched whole, and gives the one that it replaces.
    pub fn handle_fetched(&mut self, now: Instant, whole: Summary) -> Option<Summary> {
        let pause = whole.byte_len() as f64 / REFETCH_BYTES_PER_SECOND;
        self.backoff = Backoff::default();
        self.fetch_at = now + Duration::from_secs_f64(pause);
        let newer = self.held.as_ref().is_none_or(|held| held.revision < whole.revision);
        if !newer || whole.revision > self.latest {
            return None;
        }
        let replaced = self.held.replace(whole);
        self.apply_backlog();
        replaced
    }

    /// The bytes of the summary and of the deltas that wait.
    pub fn byte_len(&self) -> usize {
        let waiting = self.backlog.iter().map(|(_, delta)| delta.byte_len());
        waiting.chain(self.held.as_ref().map(Summary::byte_len)).sum()
    }

    /// Frees the summary and its deltas, and delays the next fetch.
    pub fn evict(&mut self, now: Instant) {
        self.held = None;
        self.backlog = VecDeque::new();
        self.fetch_at = now + EVICTION_TIME;
    }

    /// Notes that a neighbour could not give the summary.
    pub fn fetch_failed(&mut self, now: Instant, rng: &mut impl Rng) {
        self.fetch_at = now + self.backoff.next_delay(rng);
    }

    fn apply_backlog(&mut self) {
        let Some(held) = &mut self.held else { return };
        let applied: Result<(), Malformed> =
            self.backlog.iter().try_for_each(|(revision, delta)| {
                if delta.base == held.revision { held.apply(*revision, delta) } else { Ok(()) }
            });
        if applied.is_err() {
            self.held = None;
        }
        if applied.is_err() || self.current().is_some() {
            self.backlog.clear();
        }
    }
}
