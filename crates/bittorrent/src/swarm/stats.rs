//! A torrent's books: how much moved, how fast, with whom, and what happened along the way.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use crate::swarm::Name;

/// Outsiders come and go without end. Once so many parties are listed, new ones are lumped.
const MAX_ACCOUNTS: usize = 1024;
/// Not a possible name of a member, nor an address.
const OTHERS: &str = "(other outsiders)";
/// Lines kept of a torrent's log.
const MAX_LOG: usize = 200;
/// A rate is an average in which bytes this old count about a third.
const MEMORY: Duration = Duration::from_secs(2);
/// The first bytes are spread over at least this long, or one block would show as a huge rate.
const SHORTEST: Duration = Duration::from_millis(200);

/// Counts bytes and knows their recent rate.
#[derive(Default)]
pub struct Meter {
    pub total: u64,
    recent: f64,
    /// The first and the latest bytes since it was last idle.
    active: Option<(Instant, Instant)>,
}

impl Meter {
    /// `bytes` have moved.
    pub fn add(&mut self, bytes: u64, now: Instant) {
        self.total += bytes;
        let (began, recent) = self.faded(now).unwrap_or((now, 0.0));
        (self.active, self.recent) = (Some((began, now)), recent + bytes as f64);
    }

    /// Bytes per second.
    pub fn rate(&self, now: Instant) -> u64 {
        self.faded(now).map_or(0, |(began, recent)| {
            (recent / MEMORY.as_secs_f64() / (1.0 - fade((now - began).max(SHORTEST)))) as u64
        })
    }

    fn faded(&self, now: Instant) -> Option<(Instant, f64)> {
        let (began, last) = self.active.filter(|(_, last)| now - *last < 2 * MEMORY)?;
        Some((began, self.recent * fade(now - last)))
    }
}

fn fade(age: Duration) -> f64 {
    (-age.div_duration_f64(MEMORY)).exp()
}

/// Bytes by party, connected or not.
#[derive(Default)]
pub struct Accounts {
    named: BTreeMap<Name, u64>,
    others: u64,
}

impl Accounts {
    /// Books `bytes` to a party.
    pub fn add(&mut self, name: &Name, bytes: u64) {
        if let Some(sum) = self.named.get_mut(name) {
            *sum += bytes;
        } else if name.address().is_none() || self.named.len() < MAX_ACCOUNTS {
            self.named.insert(name.clone(), bytes);
        } else {
            self.others += bytes;
        }
    }

    /// The sums as callers see them.
    pub fn by_name(&self) -> BTreeMap<String, u64> {
        let named = self.named.iter().map(|(name, bytes)| (name.to_string(), *bytes));
        named.chain((self.others > 0).then(|| (OTHERS.to_owned(), self.others))).collect()
    }
}

/// The latest events of a torrent, oldest first.
#[derive(Default)]
pub struct Log(VecDeque<(SystemTime, String)>);

impl Log {
    /// Adds a line.
    pub fn note(&mut self, line: impl Into<String>) {
        if self.0.len() == MAX_LOG {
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
    use crate::swarm::tests::name;

    #[test]
    fn a_steady_rate_is_read_within_a_second_and_falls_to_zero_when_idle() {
        let (mut meter, mut now) = (Meter::default(), Instant::now());
        for step in 0..1000 {
            meter.add(1000, now);
            now += Duration::from_millis(10);
            assert!(step < 50 || meter.rate(now).abs_diff(100_000) < 2000);
        }
        assert_eq!((meter.total, meter.rate(now + 2 * MEMORY)), (1_000_000, 0));
    }

    #[test]
    fn strangers_cannot_grow_the_books_or_crowd_a_member_out() {
        let (mut accounts, mut log) = (Accounts::default(), Log::default());
        for port in 0..2000 {
            accounts.add(&name(&format!("127.0.0.1:{port}")), 1);
            log.note("line");
        }
        accounts.add(&name("member"), 5);
        let sums = accounts.by_name();
        assert_eq!((sums.len(), sums["member"], sums.values().sum()), (MAX_ACCOUNTS + 2, 5, 2005));
        assert_eq!(log.lines().len(), MAX_LOG);
    }
}
