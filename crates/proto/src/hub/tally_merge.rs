//! Adds up the figures of many hubs so that each object counts once.
//!
//! Hubs hold whole logs. Each therefore gives its figures by publisher, and for each publisher those of the
//! hub with the latest state count.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use axep_core::query::plain::Statistics;
use bytes::Bytes;

use crate::Name;
use crate::holding::{Holding, Holdings, LeaseState, is_retractions_key};
use crate::messages::{Coverage, Tallies};
use crate::routing::{pack, unpack};

/// The most publishers that are counted. Beyond them the sums are lower bounds.
const MAX_PUBLISHERS: usize = 200_000;

/// The numbers before the figures of a row: the publisher, the key of its log, and what is held of that.
const ROW_HEAD: usize = 3;

/// The rows for a hub's tallies, which are from an index that has at least these holdings.
pub fn pack_tallies(tallies: &Tallies, indexed: &Holdings) -> Bytes {
    pack(tallies.iter().flat_map(|(&publisher, figures)| {
        let tag = publisher & !u64::from(u32::MAX);
        let logs = indexed.range(tag..=tag | u64::from(u32::MAX));
        let logs = logs.filter(|(key, _)| !is_retractions_key(**key));
        let log = logs.max_by_key(|(_, held)| (held.lease_state(), **held));
        let [key, held] = log.map_or([0; 2], |(key, held)| [*key, held.0]);
        [publisher, key, held].into_iter().chain(figures.iter().copied())
    }))
}

struct Tally {
    hub: Name,
    holding: Holding,
    figures: Vec<u64>,
    /// Whether another hub has records of the publisher too.
    is_contested: bool,
}

/// The best tally so far for each publisher.
pub struct TallyMerge {
    width: usize,
    best: HashMap<u64, Tally>,
    /// The hubs whose later state of a log made other hubs' tallies be left out.
    relied_on: BTreeSet<Name>,
    is_cut: bool,
}

/// The figures of the whole network.
pub struct Totals {
    /// The sums.
    pub figures: Vec<u64>,
    /// Whether they are only lower bounds.
    pub is_bound: bool,
    /// The publishers that are counted on each hub.
    pub publishers: BTreeMap<Name, Vec<u64>>,
}

impl TallyMerge {
    /// Starts on tallies of `width` figures each.
    pub fn new(width: usize) -> Self {
        Self { width, best: HashMap::new(), relied_on: BTreeSet::new(), is_cut: false }
    }

    /// Adds a hub's rows. One is left out if `superseding` names a hub with a later state of its log.
    pub fn add(
        &mut self,
        hub: &Name,
        rows: &[u8],
        mut superseding: impl FnMut(u64, Holding) -> Option<Name>,
    ) {
        for row in Vec::from_iter(unpack(rows)).chunks_exact(ROW_HEAD + self.width) {
            let [publisher, log, held, figures @ ..] = row else { continue };
            let holding = Holding(*held);
            if let Some(later) = superseding(*log, holding).filter(|later| later != hub) {
                self.relied_on.insert(later);
                continue;
            }
            let known = self.best.remove(publisher);
            if self.best.len() >= MAX_PUBLISHERS {
                self.is_cut = true;
                continue;
            }
            let new =
                Tally { hub: hub.clone(), holding, figures: figures.to_vec(), is_contested: false };
            let is_contested = known.is_some();
            let best = known.into_iter().fold(new, |a, b| {
                std::cmp::max_by_key(a, b, |it| {
                    (it.holding.lease_state(), it.holding, it.figures.first().copied())
                })
            });
            self.best.insert(*publisher, Tally { is_contested, ..best });
        }
    }

    /// The sums over all publishers.
    pub fn finish(self, coverage: &Coverage) -> Totals {
        let mut sums = Statistics(vec![0; self.width]);
        let mut publishers = BTreeMap::<_, Vec<_>>::new();
        let mut is_bound =
            self.is_cut || self.relied_on.iter().any(|hub| !coverage.accounts_for(hub));
        for (publisher, Tally { hub, holding, figures, is_contested }) in self.best {
            sums.add(&figures);
            // Without a lease, each hub has kept or borrowed its own choice of the records.
            is_bound |= is_contested && holding.lease_state() != LeaseState::Leased;
            publishers.entry(hub).or_default().push(publisher);
        }
        Totals { figures: sums.0, is_bound, publishers }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::holding::{log_key, publisher_id};

    /// Merges what each hub has of a publisher. The hub `ahead` supersedes entry 1 of any log.
    fn merged(rows: &[(&str, &str, Holding, u64)], has_answered: bool) -> (u64, bool) {
        let mut merge = TallyMerge::new(1);
        for &(hub, publisher, holding, hits) in rows {
            let tallies = [(publisher_id(publisher), vec![hits])].into();
            let packed = pack_tallies(&tallies, &[(log_key(publisher, 1), holding)].into());
            merge.add(&hub.into(), &packed, |_, held| (held.seq() == 1).then(|| "ahead".into()));
        }
        let answered = has_answered.then(|| "ahead".to_owned()).into_iter().collect();
        let totals = merge.finish(&Coverage { answered, ..Coverage::default() });
        (totals.figures[0], totals.is_bound)
    }

    #[test]
    fn each_publisher_counts_once_at_its_latest_state_and_a_guess_is_a_bound() {
        let leased = |seq| Holding::new(seq, LeaseState::Leased);
        let spared = Holding::new(5, LeaseState::Spared);
        let studio_twice = [("a", "studio", leased(5), 7), ("b", "studio", leased(6), 4)];
        assert_eq!(
            merged(&[&studio_twice[..], &[("b", "lab", leased(2), 1)]].concat(), true),
            (5, false)
        );
        assert_eq!(
            merged(&[("a", "studio", spared, 9), ("b", "studio", leased(5), 4)], true),
            (4, false)
        );
        assert_eq!(
            merged(&[("a", "studio", spared, 2), ("b", "studio", spared, 3)], true),
            (3, true)
        );
        assert_eq!(merged(&[("a", "studio", leased(1), 7)], true), (0, false));
        assert_eq!(merged(&[("a", "studio", leased(1), 7)], false), (0, true));
    }
}
