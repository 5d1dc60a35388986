//! A torrent's statistics: byte counts, rates, totals per peer, and a log of recent events.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use crate::swarm::RemoteRef;

/// Anonymous peers are unlimited in number. Once this many entries exist, new anonymous peers share
/// one total.
const MAX_NAMED_TOTALS: usize = 1024;
/// The key of that shared total. It is neither a valid peer name nor an address.
const OTHERS: &str = "(other outsiders)";
/// The lines kept of a torrent's event log.
const MAX_LOG_LINES: usize = 200;
/// A rate is an exponential moving average, in which bytes of this age weigh about a third.
const RATE_TIME_CONSTANT: Duration = Duration::from_secs(2);
/// The first bytes are spread over at least this long, or one block would show as a huge rate.
const MIN_RATE_WINDOW: Duration = Duration::from_millis(200);

/// Counts bytes and knows their recent rate.
#[derive(Default)]
pub struct RateMeter {
    /// All bytes counted so far.
    pub total: u64,
    recent: f64,
    /// When the first and the latest bytes were counted since the meter was last idle.
    active: Option<(Instant, Instant)>,
}

impl RateMeter {
    /// Counts `bytes`.
    pub fn add(&mut self, bytes: u64, now: Instant) {
        self.total += bytes;
        let (began, recent) = self.decayed(now).unwrap_or((now, 0.0));
        self.active = Some((began, now));
        self.recent = recent + bytes as f64;
    }

    /// Bytes per second.
    pub fn rate(&self, now: Instant) -> u64 {
        self.decayed(now).map_or(0, |(began, recent)| {
            (recent
                / RATE_TIME_CONSTANT.as_secs_f64()
                / (1.0 - decay((now - began).max(MIN_RATE_WINDOW)))) as u64
        })
    }

    fn decayed(&self, now: Instant) -> Option<(Instant, f64)> {
        let (began, last) = self.active.filter(|(_, last)| now - *last < 2 * RATE_TIME_CONSTANT)?;
        Some((began, self.recent * decay(now - last)))
    }
}

fn decay(age: Duration) -> f64 {
    (-age.div_duration_f64(RATE_TIME_CONSTANT)).exp()
}

/// Bytes per peer or web seed, including those that have disconnected.
#[derive(Default)]
pub struct TransferTotals {
    named: BTreeMap<RemoteRef, u64>,
    others: u64,
}

impl TransferTotals {
    /// Adds `bytes` to the total of `remote`.
    pub fn add(&mut self, remote: &RemoteRef, bytes: u64) {
        if let Some(sum) = self.named.get_mut(remote) {
            *sum += bytes;
        } else if remote.address().is_none() || self.named.len() < MAX_NAMED_TOTALS {
            self.named.insert(remote.clone(), bytes);
        } else {
            self.others += bytes;
        }
    }

    /// The totals by display name.
    pub fn by_name(&self) -> BTreeMap<String, u64> {
        let named = self.named.iter().map(|(remote, bytes)| (remote.to_string(), *bytes));
        named.chain((self.others > 0).then(|| (OTHERS.to_owned(), self.others))).collect()
    }
}

/// The latest events of a torrent, oldest first.
#[derive(Default)]
pub struct EventLog(VecDeque<(SystemTime, String)>);

impl EventLog {
    /// Adds a line.
    pub fn record(&mut self, line: impl Into<String>) {
        if self.0.len() == MAX_LOG_LINES {
            self.0.pop_front();
        }
        self.0.push_back((SystemTime::now(), line.into()));
    }

    /// A copy of the lines.
    pub fn lines(&self) -> Vec<(SystemTime, String)> {
        self.0.iter().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::swarm::tests::remote;

    #[test]
    fn a_steady_rate_is_read_within_a_second_and_falls_to_zero_when_idle() {
        let mut meter = RateMeter::default();
        let mut now = Instant::now();
        for step in 0..1000 {
            meter.add(1000, now);
            now += Duration::from_millis(10);
            assert!(step < 50 || meter.rate(now).abs_diff(100_000) < 2000);
        }
        assert_eq!((meter.total, meter.rate(now + 2 * RATE_TIME_CONSTANT)), (1_000_000, 0));
    }

    #[test]
    fn anonymous_peers_cannot_grow_the_totals_or_displace_an_authenticated_peer() {
        let mut totals = TransferTotals::default();
        let mut log = EventLog::default();
        for port in 0..2000 {
            totals.add(&remote(&format!("127.0.0.1:{port}")), 1);
            log.record("line");
        }
        totals.add(&remote("member"), 5);
        let sums = totals.by_name();
        assert_eq!(
            (sums.len(), sums["member"], sums.values().sum()),
            (MAX_NAMED_TOTALS + 2, 5, 2005)
        );
        assert_eq!(log.lines().len(), MAX_LOG_LINES);
    }
}
