//! This hub's copy of another hub's summary, kept up by deltas or fetched whole.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use axep_core::object::Digest;
use rand::Rng;

use super::own_summary::MAX_DELTA_BYTES;
use super::summary::{Malformed, Summary, SummaryDelta};

/// How many deltas are kept while the whole summary is being fetched, so that it can be updated on
/// arrival.
const BACKLOG_DELTAS: usize = 32;
const BACKLOG_BYTES: usize = 2 * MAX_DELTA_BYTES;

/// For how many revisions the signed digest is kept while the copy is behind. A summary that takes
/// longer to arrive is fetched again.
const MAX_DIGESTS: usize = 256;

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
    /// The signed digests of the last revisions, up to `latest`. It is empty if the hub does not sign.
    digests: VecDeque<(u64, Digest)>,
    pub backoff: Backoff,
    pub fetch_at: Instant,
}

impl SummaryReplica {
    pub fn new(now: Instant) -> Self {
        Self {
            latest: 0,
            held: None,
            backlog: VecDeque::new(),
            digests: VecDeque::new(),
            backoff: Backoff::default(),
            fetch_at: now,
        }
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
        let oldest_signed = self.digests.front().map_or(0, |(revision, _)| *revision);
        (self.latest > 0 && self.current().is_none()).then_some(oldest_base.max(oldest_signed))
    }

    /// Takes the revision and the delta of an advert, and the digest if that is signed.
    pub fn handle_advert(
        &mut self,
        revision: u64,
        delta: Option<SummaryDelta>,
        digest: Option<Digest>,
    ) {
        let last_digest = self.digests.back().map(|(_, digest)| *digest);
        if (revision, digest) == (self.latest, last_digest) {
            return;
        }
        // Nothing that is held can be built on if the hub has gone back, or has begun or ceased to
        // sign.
        if revision <= self.latest || digest.is_some() != last_digest.is_some() {
            self.held = None;
            self.backlog.clear();
            self.digests.clear();
        }
        if self.digests.len() == MAX_DIGESTS {
            self.digests.pop_front();
        }
        self.digests.extend(digest.map(|digest| (revision, digest)));
        if delta.as_ref().is_none_or(|delta| delta.base != self.latest) {
            self.backlog.clear();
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

    /// Whether the hub has signed this digest for this revision, or signs nothing.
    pub fn is_authentic(&self, revision: u64, digest: Digest) -> bool {
        self.digests.is_empty() || self.digests.contains(&(revision, digest))
    }

    /// Takes an authentic summary that was fetched whole, and gives the one that it replaces.
    pub fn handle_fetched(&mut self, now: Instant, whole: Summary) -> Option<Summary> {
        self.backoff = Backoff::default();
        self.fetch_at = now + refetch_delay(&whole);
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

    /// Notes that a neighbour has given a summary that is not authentic.
    pub fn fetch_rejected(&mut self, now: Instant, given: &Summary, rng: &mut impl Rng) {
        self.fetch_at = now + self.backoff.next_delay(rng).max(refetch_delay(given));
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
            self.digests.drain(..self.digests.len().saturating_sub(1));
        }
    }
}

fn refetch_delay(fetched: &Summary) -> Duration {
    Duration::from_secs_f64(fetched.byte_len() as f64 / REFETCH_BYTES_PER_SECOND)
}
