//! What only a hub does: hold leases, track swarms, and answer or gather questions.

mod absence;
mod answering;
mod borrowing;
mod gathering;
mod hinting;
mod leasing;
mod membership;
mod surveying;
mod upkeep;
mod restricted_hints;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use axep_core::frame::Function;
use axep_core::object::{InfoHash, Verifier};
use axep_core::tasks::{Tasks, cores, lock};
use axep_proto::Name;
use axep_proto::lease::Leases;
use axep_proto::log::Log;
use axep_proto::messages::{Refusal, RenewRequest, read_request, reply};
use axep_proto::rate::TokenBucket;
use axep_proto::routing::Ticket;
use axep_proto::summary::named_key;
use axep_proto::tracker::{Announcement, LocalSwarms, AnnouncedSwarms, Tracker};
use axep_store::collection::Searchable;
use axep_store::{AuditAction, AuditEvent, Downloads, Offered, Store};
use bytes::Bytes;
use hashlink::LruCache;
use tokio::sync::{Semaphore, mpsc, watch};

use super::hints::Hints;
use super::renewal::Renewer;
use super::session::LinkPeer;
use super::web::Web;
use super::{OverlayError, Settings};

/// WHO goes to every hub, so it counts as this many queries.
const WHO_COST: u32 = 10;

/// Members whose rate is remembered. One that drops out has been idle for long.
const RATES_REMEMBERED: usize = 16_384;

/// The summary key under which the hubs that track a swarm are found.
fn swarm_key(hash: &InfoHash) -> u64 {
    named_key("swarm", &hash.0)
}

/// The summary key under which the hubs that hold a member's log are found.
fn publisher_key(member: &str) -> u64 {
    named_key("publisher", member.as_bytes())
}

/// What a hub shares with the rest of its node.
pub struct Parts {
    pub web: Arc<Web>,
    pub settings: Settings,
    pub store: Store,
    pub published: Searchable,
    pub verifier: Verifier,
    pub own_log: watch::Receiver<Log>,
    pub hints: Arc<Hints>,
    pub tasks: Tasks,
}

pub struct Hub {
    parts: Parts,
    started: Instant,
    leases: Mutex<Leases>,
    tracker: Mutex<Tracker>,
    watches: Mutex<HashMap<Name, Arc<hinting::CompiledInterests>>>,
    restricted_keys: Mutex<restricted_hints::RestrictedKeys>,
    rates: Mutex<LruCache<String, TokenBucket>>,
    deliveries: mpsc::Sender<leasing::Delivery>,
    refreshes: upkeep::Refreshes,
    /// On the hub that holds the authority.
    pub renewer: OnceLock<Renewer>,
    /// Searches that run at once. More would only make each of them late.
    searches: Semaphore,
}

impl Hub {
    /// Takes up the leases of the last run, each for a fresh term, and starts the hub's tasks.
    pub async fn start(
        parts: Parts,
        questions: mpsc::Receiver<(Ticket, Bytes)>,
    ) -> Result<Arc<Self>, OverlayError> {
        let mut leases = Leases::new(parts.settings.lease, parts.settings.records_per_leaf);
        parts.published.catch_up(false).await?;
        for (member, log, lease) in parts.store.logs().await? {
            if *member != *parts.web.me {
                leases.hold(Instant::now(), &member.into(), lease, log);
            }
        }
        let (deliveries, delivered) = mpsc::channel(leasing::WAITING_BATCHES);
        let hub = Arc::new(Self {
            parts,
            started: Instant::now(),
            leases: Mutex::new(leases),
            tracker: Mutex::default(),
            watches: Mutex::default(),
            restricted_keys: Mutex::default(),
            rates: Mutex::new(LruCache::new(RATES_REMEMBERED)),
            deliveries,
            refreshes: upkeep::Refreshes::default(),
            renewer: OnceLock::new(),
            searches: Semaphore::new(cores() * 2),
        });
        hub.update_summary(&mut upkeep::Staleness::total()).await?;
        let tasks = &hub.parts.tasks;
        tasks.spawn(hub.clone().answer_questions(questions));
        tasks.spawn(hub.clone().hold_leases(delivered));
        tasks.spawn(hub.clone().end_leases());
        tasks.spawn(hub.clone().follow_absent_leaves());
        tasks.spawn(hub.clone().borrow_seeded());
        tasks.spawn(hub.clone().keep_summary());
        tasks.spawn(hub.clone().watch_own());
        tasks.spawn(hub.clone().send_hints());
        Ok(hub)
    }

    /// The payload that answers a leaf's or consumer's request.
    pub async fn serve_leaf(
        &self,
        from: &LinkPeer,
        function: Function,
        body: Bytes,
    ) -> Result<Bytes, Refusal> {
        self.answer_leaf(from, function, body).await.inspect_err(|refusal| {
            if [Refusal::FORBIDDEN, Refusal::INVALID, Refusal::BUSY].contains(&&*refusal.code) {
                self.parts.store.audit(AuditEvent::new(AuditAction::Refused, &from.name, refusal));
            }
        })
    }

    async fn answer_leaf(
        &self,
        from: &LinkPeer,
        function: Function,
        body: Bytes,
    ) -> Result<Bytes, Refusal> {
        let forbidden = |why: String| Err(Refusal::new(Refusal::FORBIDDEN, why));
        let role = from.link.member.role;
        match function {
            Function::AX_INDEX | Function::AX_UNPUBLISH | Function::AX_RENEWLEASE
                if !role.may_publish() =>
            {
                forbidden(format!("{} is a {role} and may not publish", from.name))
            }
            Function::AX_INDEX | Function::AX_UNPUBLISH => {
                Ok(reply(Ok(self.index(&from.name, body).await?)))
            }
            Function::AX_RENEWLEASE => {
                let RenewRequest { lease } = read_request(&body)?;
                let terms = lock(&self.leases).renew(Instant::now(), &from.name, lease);
                Ok(reply(
                    terms.ok_or_else(|| Refusal::new(Refusal::NO_LEASE, "the lease has ended")),
                ))
            }
            Function::ANNOUNCE => {
                let tracked = self.track(&from.name, &from.address, &read_request(&body)?).await;
                self.forget_if_gone(&from.name);
                Ok(reply(tracked))
            }
            Function::RECERTIFY => {
                self.charge(&from.name, WHO_COST)?;
                Ok(reply(self.recertify(&from.name, body).await))
            }
            Function::WATCH => {
                self.charge(&from.name, 1)?;
                self.watch(&from.name, read_request(&body)?).await;
                self.forget_if_gone(&from.name);
                Ok(reply(Ok(())))
            }
            Function::WHO | Function::AX_QUERY | Function::PEERS | Function::HISTORY => {
                self.charge(&from.name, if function == Function::WHO { WHO_COST } else { 1 })?;
                self.gather(function, &from.name, body).await
            }
            other => forbidden(format!("function {other:?} is not for a {role}")),
        }
    }

    /// Counts `cost` queries against a member's rate.
    pub fn charge(&self, member: &str, cost: u32) -> Result<(), Refusal> {
        let (now, limit) = (Instant::now(), self.parts.settings.queries_per_second);
        let mut rates = lock(&self.rates);
        let mut rate = rates.remove(member).unwrap_or(TokenBucket::new(now));
        let admitted = rate.admit(now, limit, cost);
        rates.insert(member.to_owned(), rate);
        admitted.then_some(()).ok_or_else(|| {
            let why = format!("a member may ask {limit} queries a second here: wait and ask again");
            Refusal::new(Refusal::BUSY, why)
        })
    }

    async fn track(&self, member: &str, address: &str, news: &Announcement) -> Result<(), Refusal> {
        let finished = lock(&self.tracker).announce(member, address, news);
        let keys: Vec<_> = news.entered().map(|(hash, _)| swarm_key(hash)).collect();
        self.add_keys(keys);
        for hash in finished.map_err(Refusal::invalid)? {
            // Only what this hub has a record of is counted, which also bounds the counts.
            let known = self.parts.store.offered(Offered::Current, Some(hash)).await;
            if let Some(signed) = known.map_err(Refusal::failed)?.first() {
                let me = &*self.parts.web.me;
                if member != me && signed.record.is_for(me) {
                    let event =
                        AuditEvent::new(AuditAction::Fetched, member, "as it has told this hub");
                    self.parts.store.audit(event.about(&signed.record));
                }
                let one = Downloads { by_members: 1, by_outsiders: 0 };
                self.parts.store.count_downloads(&hash, one).await.map_err(Refusal::failed)?;
            }
        }
        Ok(())
    }

    /// How many of this hub's members seed a swarm, and how many fetch it.
    pub fn swarm_size(&self, hash: &InfoHash) -> (usize, usize) {
        lock(&self.tracker).size(hash, Some(&self.parts.web.me))
    }

    /// Adds keys to this hub's summary, and sends them out if the last advert is long enough ago.
    fn add_keys(&self, keys: impl IntoIterator<Item = u64>) {
        self.parts.web.route(|router, now| {
            router.own.add_keys(keys);
            router.tick(now);
        });
    }

    /// Forgets the swarms and the interests of a member whose link has ended.
    pub fn forget(&self, member: &str) {
        lock(&self.tracker).forget(member);
        lock(&self.watches).remove(member);
    }

    /// A member's link may have ended, and the member been forgotten, while its request waited.
    fn forget_if_gone(&self, member: &str) {
        if self.parts.web.link_to(member).is_none() {
            self.forget(member);
        }
    }

    /// Lists this hub in its own tracker. Its address is filled in when a swarm is asked for.
    pub async fn track_own(self: Arc<Self>, mut swarms: watch::Receiver<LocalSwarms>) {
        let mut announced = AnnouncedSwarms::default();
        loop {
            let news = swarms.borrow_and_update().news(&mut announced);
            if let Err(refusal) = self.track(&self.parts.web.me, "", &news).await {
                tracing::warn!("{refusal}");
            }
            let _ = swarms.changed().await;
        }
    }
}
