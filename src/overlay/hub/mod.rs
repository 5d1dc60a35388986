//! The tokio driver of a hub.
//!
//! The decisions are made by [`axep_proto::routing`] and [`axep_proto::hub`]. The modules here give
//! those their input, and carry out their actions on the store, the index and the links.

mod absence;
mod borrow;
mod catch_up;
mod coordinator;
mod expiry;
mod hints;
mod history;
mod log_writer;
mod mail;
mod maintenance;
mod membership;
mod previews;
mod responder;
mod restricted_hints;
mod retractions;
mod router;
mod search;
mod service;
mod tracker;
mod who;

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use axep_certs::Identity;
use axep_core::frame::Function;
use axep_core::object::Verifier;
use axep_core::tasks::Tasks;
use axep_proto::Name;
use axep_proto::hub::{KnownHubs, Leases, SummaryMaintenance, Tracker};
use axep_proto::log::Log;
use axep_proto::routing::{Recipients, RoutedQuery};
use axep_proto::token_bucket::TokenBucket;
use axep_proto::tracker::{LocalSwarms, Traffic};
use axep_store::Store;
use axep_store::collection::IndexedCollection;
use bytes::Bytes;
use hashlink::LruCache;
use router::{QueryEvent, RouterDriver};
use tokio::sync::{mpsc, watch};

use super::hints::Hints;
use super::links::Links;
use super::notices::Notices;
use super::previews::PreviewSource;
use super::topology::Topology;
use super::{Overlay, OverlayError, OverlaySettings};

/// How many members' rates are remembered. One that is evicted has been idle for a long time.
const MAX_RATE_LIMITED_MEMBERS: usize = 16_384;

/// What a hub shares with the rest of its node.
pub struct HubParts {
    pub name: Name,
    pub settings: OverlaySettings,
    pub links: Arc<Links>,
    pub topology: Arc<Topology>,
    pub store: Store,
    pub published: IndexedCollection,
    pub verifier: Verifier,
    pub own_log: watch::Receiver<Log>,
    pub swarms: watch::Receiver<LocalSwarms>,
    pub traffic: watch::Receiver<Traffic>,
    pub hints: Arc<Hints>,
    pub notices: Arc<Notices>,
    pub previews: Arc<PreviewSource>,
    pub tasks: Tasks,
}

pub struct Hub {
    parts: HubParts,
    started: Instant,
    /// Tells positions in this run's retractions from those of an earlier run. It is never 0.
    run_id: u64,
    router: Arc<RouterDriver>,
    leases: Mutex<Leases>,
    tracker: Mutex<Tracker>,
    /// It is locked after the router.
    known_hubs: Mutex<KnownHubs>,
    /// What each member wants hints about.
    watches: Mutex<HashMap<Name, Arc<hints::CompiledInterests>>>,
    restricted_keys: Mutex<restricted_hints::RestrictedKeys>,
    rates: Mutex<LruCache<String, TokenBucket>>,
    writes: mpsc::Sender<log_writer::QueuedWrite>,
    refreshes: maintenance::Refreshes,
    mail: mail::MailState,
    /// Set on the hub that holds the authority.
    renewer: OnceLock<membership::Renewer>,
}

impl Hub {
    /// Resumes the leases of the last run, each for a fresh term, and starts the hub's tasks.
    pub async fn start(identity: &Identity, parts: HubParts) -> Result<Arc<Self>, OverlayError> {
        let mut leases = Leases::new(parts.settings.lease, parts.settings.records_per_leaf);
        parts.published.catch_up(false).await?;
        for (publisher, log, lease) in parts.store.logs().await? {
            if *publisher != *parts.name {
                leases.hold(Instant::now(), &publisher.into(), lease, log);
            }
        }
        let known_hubs = Mutex::new(absence::stored_hubs(&parts.store).await?);
        let (router, requests) = RouterDriver::new(identity, &parts.settings, parts.links.clone());
        let router = Arc::new(router);
        parts.topology.router.get_or_init(|| router.clone());
        let (writes, write_queue) = mpsc::channel(log_writer::MAX_QUEUED_WRITES);
        let hub = Arc::new(Self {
            parts,
            started: Instant::now(),
            run_id: rand::random_range(1..=u64::MAX),
            router,
            leases: Mutex::new(leases),
            tracker: Mutex::default(),
            known_hubs,
            watches: Mutex::default(),
            restricted_keys: Mutex::default(),
            rates: Mutex::new(LruCache::new(MAX_RATE_LIMITED_MEMBERS)),
            writes,
            refreshes: maintenance::Refreshes::default(),
            mail: mail::MailState::default(),
            renewer: OnceLock::new(),
        });
        let mut maintenance = SummaryMaintenance::new(Instant::now());
        hub.run_maintenance_round(&mut maintenance).await?;
        let tasks = &hub.parts.tasks;
        tasks.spawn_critical("responder", hub.clone().serve_requests(requests));
        tasks.spawn_critical("log writer", hub.clone().write_logs(write_queue));
        tasks.spawn_critical("lease expiry", hub.clone().drive_expiry());
        tasks.spawn_critical("log catch-up", hub.clone().drive_catch_up());
        tasks.spawn_critical("borrower", hub.clone().drive_borrower());
        tasks.spawn_critical("indexer", hub.clone().drive_maintenance(maintenance));
        tasks.spawn_critical("swarm tracker", hub.clone().track_own_swarms());
        tasks.spawn_critical("own interests", hub.clone().watch_own());
        tasks.spawn_critical("hint sender", hub.clone().send_hints());
        tasks.spawn_critical("mail notices", hub.clone().announce_mail());
        tasks.spawn_critical("known hubs", hub.clone().remember_hubs());
        Ok(hub)
    }

    /// Adds keys to this hub's summary, and advertises them if the last advert is old enough.
    fn add_keys(&self, keys: impl IntoIterator<Item = u64>) {
        self.router.with(|router, now| {
            router.own.add_keys(keys);
            router.tick(now);
        });
    }

    /// Whether a member that has a log here is a hub.
    fn is_hub(&self, member: &str) -> bool {
        self.router.with(|router, _| router.map().hubs.contains_key(member))
    }

    /// Starts a query in this hub's own name.
    fn own_query(
        &self,
        function: Function,
        body: Bytes,
        recipients: Recipients,
    ) -> mpsc::Receiver<QueryEvent> {
        let requester = self.parts.name.clone();
        let timeout = self.parts.settings.request_timeout;
        self.router.query(RoutedQuery { function, requester, body, recipients, timeout })
    }
}

impl Overlay {
    /// This node's hub, for the code that only the full build has.
    pub(super) fn as_hub(&self) -> Option<&Hub> {
        let hub: &dyn Any = self.hub.as_deref()?;
        hub.downcast_ref()
    }
}
