//! What each hub last reported. It does no I/O: the time and the randomness are arguments.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};

/// The most entries. That is far more hubs than a network has, and takes about 2 MiB at worst.
const MAX_ENTRIES: usize = 4096;

/// Holds one value for each hub, so that no hub can displace or overwrite another's.
#[derive(Debug)]
pub(crate) struct Registry {
    max_age: Duration,
    entries: BTreeMap<String, Entry>,
}

#[derive(Debug)]
struct Entry {
    value: String,
    reported: Instant,
}

/// An entry that has not expired.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Report<'a> {
    pub(crate) hub: &'a str,
    pub(crate) value: &'a str,
    pub(crate) age: Duration,
}

impl Registry {
    pub(crate) fn new(max_age: Duration) -> Self {
        Self { max_age, entries: BTreeMap::new() }
    }

    /// Replaces what `hub` reported before. When full, this evicts the entry that is oldest.
    pub(crate) fn report(&mut self, hub: &str, value: String, now: Instant) {
        self.entries.insert(hub.to_owned(), Entry { value, reported: now });
        if self.entries.len() > MAX_ENTRIES
            && let Some((oldest, _)) = self.entries.iter().min_by_key(|(_, entry)| entry.reported)
        {
            self.entries.remove(&oldest.clone());
        }
    }

    pub(crate) fn forget(&mut self, hub: &str) {
        self.entries.remove(hub);
    }

    /// Returns up to `limit` unexpired entries in random order, which spreads new nodes over the
    /// hubs.
    pub(crate) fn sample(
        &mut self,
        limit: usize,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Vec<Report<'_>> {
        let age = |entry: &Entry| now.saturating_duration_since(entry.reported);
        self.entries.retain(|_, entry| age(entry) < self.max_age);
        let mut reports = self
            .entries
            .iter()
            .map(|(hub, entry)| Report { hub, value: &entry.value, age: age(entry) })
            .sample(rng, limit);
        reports.shuffle(rng);
        reports
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn all(registry: &mut Registry, now: Instant) -> Vec<Report<'_>> {
        registry.sample(MAX_ENTRIES + 1, now, &mut StdRng::seed_from_u64(1))
    }

    #[test]
    fn the_entry_of_a_silent_hub_expires() {
        let mut registry = Registry::new(10 * MINUTE);
        let start = Instant::now();
        registry.report("acme", "a:1".into(), start);
        let listed = Report { hub: "acme", value: "a:1", age: 9 * MINUTE };
        assert_eq!(all(&mut registry, start + 9 * MINUTE), [listed]);
        assert_eq!(all(&mut registry, start + 10 * MINUTE), []);
    }

    #[test]
    fn a_hub_that_comes_back_replaces_and_renews_only_its_own_entry() {
        let mut registry = Registry::new(10 * MINUTE);
        let start = Instant::now();
        registry.report("acme", "a:1".into(), start);
        registry.report("other", "b:1".into(), start);
        registry.report("acme", "b:1".into(), start + 5 * MINUTE);
        assert_eq!(all(&mut registry, start + 5 * MINUTE).len(), 2);
        let renewed = Report { hub: "acme", value: "b:1", age: 7 * MINUTE };
        assert_eq!(all(&mut registry, start + 12 * MINUTE), [renewed]);
    }

    #[test]
    fn a_full_registry_evicts_the_oldest_entry() {
        let mut registry = Registry::new(10 * MINUTE);
        let start = Instant::now();
        registry.report("silent", "a:1".into(), start);
        for n in 0..MAX_ENTRIES {
            registry.report(&format!("hub-{n}"), "a:1".into(), start + MINUTE);
        }
        let reports = all(&mut registry, start + MINUTE);
        assert_eq!(reports.len(), MAX_ENTRIES);
        assert!(reports.iter().all(|report| report.hub != "silent"));
    }

    #[test]
    fn samples_are_limited_and_every_hub_sometimes_comes_first() {
        let mut registry = Registry::new(MINUTE);
        let now = Instant::now();
        for n in 0..8 {
            registry.report(&format!("hub-{n}"), "a:1".into(), now);
        }
        let mut rng = StdRng::seed_from_u64(1);
        let mut first = BTreeSet::new();
        for _ in 0..200 {
            let reports = registry.sample(5, now, &mut rng);
            assert_eq!(reports.len(), 5);
            first.insert(reports[0].hub.to_owned());
        }
        assert_eq!(first.len(), 8);
    }
}
