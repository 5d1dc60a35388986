//! Keeps a hub's index and summary in step with its database.
//!
//! Each round commits the index, adds the new keys to the Bloom filter, rebuilds the filter if
//! necessary, and only then states how far each log is held. A summary therefore never claims an
//! entry that a query could miss.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use axep_core::object::is_standard_field;

use super::lease::Leases;
use crate::holding::Holdings;
use crate::log::Log;
use crate::routing::{Router, SizedFilter};

/// During a long import nobody waits for the index, and it is committed this often.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);

/// A Bloom filter cannot forget. A stale key costs a needless query when somebody searches for it,
/// while every hub has to fetch a rebuilt filter in full. So the filter is replaced only when more
/// than this share of its keys is stale.
const MAX_STALE_SHARE: f64 = 0.1;

/// Counting the stale keys takes a pass over the index, but no traffic. It is done at once when one
/// in this many records has gone since the last count.
const COUNT_DIVISOR: u64 = 20;

/// After fewer removals it is done this much later, since a few records may have had many keys.
const COUNT_DELAY: Duration = Duration::from_secs(3600);

/// What [`SummaryMaintenance`] asks its driver to do. If an action fails, the driver calls
/// [`SummaryMaintenance::handle_failure`].
#[derive(Debug, PartialEq, Eq)]
pub enum MaintenanceAction {
    /// Bring the index up to the database, for [`SummaryMaintenance::handle_index_update`].
    UpdateIndex,
    /// List the index's field names, for [`SummaryMaintenance::handle_fields`].
    ReadFields,
    /// Build a filter of all record keys and service keys, for
    /// [`SummaryMaintenance::handle_filter`]. Service keys are those that stand for swarms,
    /// publishers and restricted entries. The filter is discarded if it shows that few keys of the
    /// present one are stale.
    BuildFilter,
    /// Add the service keys to the summary again, since a swarm or a lease may have begun while the
    /// filter was being built. This has no result.
    AddServiceKeys,
}

/// How the index has changed in one update.
#[derive(Debug, Default)]
pub struct IndexUpdate {
    /// The summary keys of the new records.
    pub keys: Vec<u64>,
    /// How many records were removed.
    pub removed: u64,
    /// How many records the index has now.
    pub remaining: u64,
    /// Whether the index was rebuilt, in which case `keys` and `removed` are incomplete.
    pub is_rebuilt: bool,
}

/// Runs the rounds of maintenance.
pub struct SummaryMaintenance {
    state: State,
    /// How far each log was held when the round began.
    holdings: Holdings,
    /// The result of this round's [`MaintenanceAction::UpdateIndex`].
    update: IndexUpdate,
    drift: Drift,
    next_round: Instant,
}

enum State {
    /// No round is running, or the driver is carrying out an action.
    Waiting,
    Started,
    FieldsChanged,
    /// The new keys are to be added, and the field names replaced if there are any.
    IndexRead(Option<BTreeSet<String>>),
    FilterBuilt(SizedFilter),
    FilterReplaced,
}

/// How far the records have changed since a filter was last built from them.
#[derive(Default)]
struct Drift {
    removed: u64,
    first_removal: Option<Instant>,
    may_lack_keys: bool,
}

impl Drift {
    fn needs_count(&mut self, now: Instant, update: &IndexUpdate) -> bool {
        self.removed += update.removed;
        let is_overdue =
            self.removed > 0 && now > *self.first_removal.get_or_insert(now) + COUNT_DELAY;
        is_overdue || self.removed * COUNT_DIVISOR > update.remaining
    }
}

impl SummaryMaintenance {
    /// The first round is due at once, and builds the filter from all records.
    pub fn new(now: Instant) -> Self {
        Self {
            state: State::Waiting,
            holdings: Holdings::new(),
            update: IndexUpdate::default(),
            drift: Drift { may_lack_keys: true, ..Drift::default() },
            next_round: now,
        }
    }

    /// When the next round is due. The driver starts it earlier if somebody waits for the index.
    pub fn poll_timeout(&self) -> Instant {
        self.next_round
    }

    /// Starts a round on the hub `me`, which has published `own_log`.
    pub fn start_round(&mut self, leases: &Leases, me: &str, own_log: Log) {
        self.holdings = leases.holdings(me, own_log);
        self.state = State::Started;
    }

    /// Applies the last result to the router's summary and returns the next action. Once every
    /// result has been handed in, `None` means that the round is over.
    pub fn poll(&mut self, now: Instant, router: &mut Router) -> Option<MaintenanceAction> {
        match std::mem::replace(&mut self.state, State::Waiting) {
            State::Waiting => None,
            State::Started => Some(MaintenanceAction::UpdateIndex),
            State::FieldsChanged => Some(MaintenanceAction::ReadFields),
            State::IndexRead(fields) => {
                router.own.add_keys(std::mem::take(&mut self.update.keys));
                if let Some(fields) = fields {
                    router
                        .own
                        .set_fields(fields.into_iter().filter(|name| !is_standard_field(name)));
                }
                if self.drift.needs_count(now, &self.update) || self.must_rebuild(router) {
                    return Some(MaintenanceAction::BuildFilter);
                }
                self.finish_round(now, router);
                None
            }
            State::FilterBuilt(filter) => {
                let is_needed =
                    self.must_rebuild(router) || router.own.stale_share(&filter) > MAX_STALE_SHARE;
                self.drift = Drift::default();
                if !is_needed {
                    self.finish_round(now, router);
                    return None;
                }
                router.own.replace_filter(filter);
                self.state = State::FilterReplaced;
                Some(MaintenanceAction::AddServiceKeys)
            }
            State::FilterReplaced => {
                self.finish_round(now, router);
                None
            }
        }
    }

    /// Takes the result of [`MaintenanceAction::UpdateIndex`].
    pub fn handle_index_update(&mut self, update: IndexUpdate) {
        self.drift.may_lack_keys |= update.is_rebuilt;
        let has_changed = update.removed > 0 || !update.keys.is_empty() || self.drift.may_lack_keys;
        self.state = if has_changed { State::FieldsChanged } else { State::IndexRead(None) };
        self.update = update;
    }

    /// Takes the result of [`MaintenanceAction::ReadFields`].
    pub fn handle_fields(&mut self, fields: BTreeSet<String>) {
        self.state = State::IndexRead(Some(fields));
    }

    /// Takes the result of [`MaintenanceAction::BuildFilter`].
    pub fn handle_filter(&mut self, filter: SizedFilter) {
        self.state = State::FilterBuilt(filter);
    }

    /// Abandons the round. Keys may have been lost with it, so the next one rebuilds the filter.
    pub fn handle_failure(&mut self, now: Instant) {
        self.state = State::Waiting;
        self.drift.may_lack_keys = true;
        self.next_round = now + ROUND_INTERVAL;
    }

    fn must_rebuild(&self, router: &Router) -> bool {
        self.drift.may_lack_keys || router.own.is_full()
    }

    fn finish_round(&mut self, now: Instant, router: &mut Router) {
        router.set_holdings(std::mem::take(&mut self.holdings));
        router.tick(now);
        self.next_round = now + ROUND_INTERVAL;
    }
}

#[cfg(test)]
mod tests {
    use super::MaintenanceAction::{AddServiceKeys, BuildFilter, ReadFields, UpdateIndex};
    use super::*;
    use crate::log::Position;

    struct TestHub {
        maintenance: SummaryMaintenance,
        router: Router,
        own_log: Log,
        /// The keys that the records have.
        live: Vec<u64>,
    }

    impl TestHub {
        fn start(now: Instant) -> Self {
            let router = Router::simulated("north".into(), 1, COUNT_DELAY, 1);
            let mut hub = Self {
                maintenance: SummaryMaintenance::new(now),
                router,
                own_log: Log::default(),
                live: Vec::from_iter(0..100),
            };
            assert_eq!(
                hub.round(now, IndexUpdate::default()),
                [UpdateIndex, ReadFields, BuildFilter, AddServiceKeys]
            );
            hub
        }

        /// Runs a round in which the log grows by one entry, and returns its actions.
        fn round(&mut self, now: Instant, mut update: IndexUpdate) -> Vec<MaintenanceAction> {
            let holdings = |router: &Router| router.own.summary().holdings.clone();
            let before = holdings(&self.router);
            self.own_log.position = Position { seq: self.own_log.position.seq + 1, mark: 0 };
            self.maintenance.start_round(&Leases::new(COUNT_DELAY, 1), "north", self.own_log);
            let mut actions = Vec::new();
            while let Some(action) = self.maintenance.poll(now, &mut self.router) {
                assert_eq!(holdings(&self.router), before, "the entry is claimed too early");
                match action {
                    UpdateIndex => {
                        self.maintenance.handle_index_update(std::mem::take(&mut update))
                    }
                    ReadFields => {
                        self.maintenance.handle_fields(["title".into(), "reel".into()].into())
                    }
                    BuildFilter => self.maintenance.handle_filter(SizedFilter::of(&self.live)),
                    AddServiceKeys => {}
                }
                actions.push(action);
            }
            assert_ne!(holdings(&self.router), before);
            actions
        }

        fn rebuilds(&mut self, now: Instant, update: IndexUpdate) -> bool {
            self.round(now, update).contains(&AddServiceKeys)
        }

        fn counts(&mut self, now: Instant, update: IndexUpdate) -> bool {
            self.round(now, update).contains(&BuildFilter)
        }
    }

    fn removal(removed: u64) -> IndexUpdate {
        IndexUpdate { removed, remaining: 100, ..IndexUpdate::default() }
    }

    #[test]
    fn fields_are_read_only_after_a_change_and_only_custom_ones_are_advertised() {
        let now = Instant::now();
        let mut hub = TestHub::start(now);
        assert_eq!(hub.round(now, removal(0)), [UpdateIndex]);
        assert_eq!(
            hub.round(now, IndexUpdate { keys: vec![1], ..removal(0) }),
            [UpdateIndex, ReadFields]
        );
        assert_eq!(Vec::from_iter(hub.router.fields()), ["reel"]);
        assert_eq!(hub.maintenance.poll_timeout(), now + ROUND_INTERVAL);
    }

    #[test]
    fn stale_keys_are_counted_at_once_after_many_removals_and_later_after_a_few() {
        let now = Instant::now();
        let mut hub = TestHub::start(now);
        assert!(!hub.counts(now, removal(5)));
        assert!(hub.counts(now, removal(1)));
        assert!(!hub.counts(now, removal(1)));
        assert!(!hub.counts(now + COUNT_DELAY, removal(0)));
        assert!(hub.counts(now + COUNT_DELAY + ROUND_INTERVAL, removal(0)));
        assert!(!hub.counts(now + COUNT_DELAY * 3, removal(0)));
    }

    #[test]
    fn the_filter_is_replaced_by_its_share_of_stale_keys_and_not_by_removals_or_time() {
        let mut now = Instant::now();
        let mut hub = TestHub::start(now);
        assert!(!hub.rebuilds(now, removal(100)), "new versions with the same keys");
        // Each of these records takes two keys with it, and the share adds up across the counts.
        for stale in [2, 4, 6, 8, 10, 12] {
            hub.live.truncate(100 - stale);
            assert!(!hub.rebuilds(now, removal(1)));
            now += COUNT_DELAY * 2;
            assert_eq!(hub.rebuilds(now, removal(0)), stale > 10, "{stale} stale keys");
        }
        assert!(!hub.rebuilds(now, removal(100)));
        // A key that came and went since the rebuild is stale too.
        assert!(hub.rebuilds(now, IndexUpdate { keys: (200..220).collect(), ..removal(20) }));
    }

    #[test]
    fn the_filter_is_rebuilt_when_it_is_full_or_may_lack_keys() {
        let now = Instant::now();
        let mut hub = TestHub::start(now);
        assert!(hub.rebuilds(now, IndexUpdate { keys: (0..1000).collect(), ..removal(0) }));
        assert!(hub.rebuilds(now, IndexUpdate { is_rebuilt: true, ..removal(0) }));
        hub.maintenance.handle_failure(now);
        assert!(hub.rebuilds(now, removal(0)));
        assert!(!hub.rebuilds(now, removal(0)));
    }
}
