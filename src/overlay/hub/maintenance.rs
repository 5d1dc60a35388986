//! Keeping a hub's index and summary in step with its database.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::object::is_standard_field;
use axep_core::tasks::{blocking, lock};
use axep_proto::messages::Refusal;
use axep_proto::routing::{Filter, Holding, LeaseState, log_key};
use axep_store::collection::CollectionError;
use tokio::sync::watch;

use super::{Hub, publisher_key, swarm_key};

/// During a long import nobody waits for the index, and it is committed this often.
const PERIOD: Duration = Duration::from_secs(1);

/// A Bloom filter cannot forget, and every hub has to fetch a rebuilt one whole. So it is rebuilt
/// at once when this share of its records has gone, and else after a while.
const REBUILD_SHARE: u64 = 10;
const REBUILD_AFTER: Duration = Duration::from_secs(600);

/// Counts the requests to bring the index up to date, and how many have been met.
#[derive(Default)]
pub struct Refreshes {
    requested: watch::Sender<u64>,
    met: watch::Sender<(u64, Option<Refusal>)>,
}

impl Refreshes {
    pub fn request(&self) -> u64 {
        let mut number = 0;
        self.requested.send_modify(|requested| {
            *requested += 1;
            number = *requested;
        });
        number
    }
}

/// How far the filter has drifted from the records.
#[derive(Default)]
pub struct Staleness {
    removed: u64,
    since: Option<Instant>,
    /// The filter may lack keys.
    unsound: bool,
}

impl Staleness {
    pub fn total() -> Self {
        Self { unsound: true, ..Self::default() }
    }

    fn calls_for_rebuild(&mut self, removed: u64, remaining: u64) -> bool {
        self.removed += removed;
        let long_ago = self.removed > 0
            && self.since.get_or_insert_with(Instant::now).elapsed() > REBUILD_AFTER;
        self.unsound || long_ago || self.removed * REBUILD_SHARE > remaining
    }
}

impl Hub {
    /// Waits until all that is in the database can be found.
    pub async fn refresh(&self) -> Result<(), Refusal> {
        let number = self.refreshes.request();
        let mut met = self.refreshes.met.subscribe();
        let met = met.wait_for(|(met, _)| *met >= number).await.map_err(Refusal::failed)?;
        met.1.clone().map_or(Ok(()), Err)
    }

    pub(super) async fn keep_summary(self: Arc<Self>) {
        let mut requested = self.refreshes.requested.subscribe();
        requested.mark_changed();
        let mut staleness = Staleness::default();
        loop {
            let _ = tokio::time::timeout(PERIOD, requested.changed()).await;
            let number = *requested.borrow_and_update();
            let failure = self.update_summary(&mut staleness).await.err().map(|error| {
                tracing::error!("the index is falling behind: {error}");
                staleness.unsound = true;
                Refusal::failed(error)
            });
            self.refreshes.met.send_replace((number, failure));
        }
    }

    pub(super) async fn update_summary(
        &self,
        staleness: &mut Staleness,
    ) -> Result<(), CollectionError> {
        let (web, published) = (&self.parts.web, &self.parts.published);
        // Read before the index catches up, so that the summary never claims more than it has.
        let mut holdings = lock(&self.leases).holdings();
        let own = *self.parts.own_log.borrow();
        holdings.extend(
            (own.position.seq > 0).then(|| {
                (log_key(&web.me, own.id), Holding::new(own.position.seq, LeaseState::Leased))
            }),
        );

        let growth = published.catch_up(true).await?;
        staleness.unsound |= growth.is_rebuilt;
        let changed = growth.removed > 0 || !growth.keys.is_empty() || staleness.unsound;
        let fields = if changed { Some(published.field_names().await?) } else { None };
        let full = web.route(|router, _| {
            router.own.add_keys(growth.keys);
            if let Some(fields) = fields {
                router.own.set_fields(fields.into_iter().filter(|name| !is_standard_field(name)));
            }
            router.own.is_full()
        });
        if staleness.calls_for_rebuild(growth.removed, published.count()) || full == Some(true) {
            self.rebuild_filter().await?;
            *staleness = Staleness::default();
        }
        web.route(|router, now| {
            router.set_holdings(holdings);
            router.tick(now);
        });
        Ok(())
    }

    async fn rebuild_filter(&self) -> Result<(), CollectionError> {
        let mut keys = self.parts.published.keys().await?;
        keys.extend(self.service_keys());
        let filter = blocking(move || Filter::of(&keys)).await;
        self.parts.web.route(|router, _| router.own.replace_filter(filter));
        // A swarm or a lease may have begun while the filter was being built.
        self.add_keys(self.service_keys());
        Ok(())
    }

    /// The keys that stand for swarms, publishers and entries, not for records.
    fn service_keys(&self) -> Vec<u64> {
        let mut keys = vec![publisher_key(&self.parts.web.me)];
        keys.extend(lock(&self.leases).iter().map(|(member, _)| publisher_key(member)));
        keys.extend(lock(&self.tracker).swarms().map(swarm_key));
        keys.extend(lock(&self.restricted_keys).keys());
        keys
    }
}
