//! Drives one hub's state machines over a [`MemoryStore`], as the `axep` crate does with tokio.
//!
//! This module carries out their actions, and answers routed requests from the store in place of a
//! real hub's database and search index.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::object::{Bundle, InfoHash, SealedRecord};
use axep_core::query::Rank;
use bytes::Bytes;

use super::store::{
    LOG_ID, LogEntry, MemoryStore, ObjectId, QUOTA, SearchTarget, info_hash_of, publisher_name,
    publisher_number,
};
use crate::Name;
use crate::hub::{
    BatchOrigin, BatchPlan, BorrowAction, BorrowKind, Borrower, CatchUpAction, EndReason,
    ExpiryAction, LaggingLog, LeaseExpiry, Leases, LogCatchUp, MaintenanceAction, SearchMerge,
    SummaryMaintenance, Tracker, publisher_key, swarm_key,
};
use crate::messages::{CatchUpRequest, Coverage, HitInfo, LeaseTerms, Refusal, SearchResponse};
use crate::routing::{Recipients, RoutedQuery, Router, RouterAction, SizedFilter};
use crate::summary::Probe;
use crate::topology::{AddressSource, Mesh};

pub const LEASE: Duration = Duration::from_secs(90);
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

/// How a search ended.
pub struct SearchOutcome {
    pub hits: BTreeSet<ObjectId>,
    pub coverage: Coverage,
    pub ended: Instant,
}

/// What a hub needs from the world around it.
pub struct Context<'a> {
    pub now: Instant,
    pub store: &'a mut MemoryStore,
    /// Whether the publisher of this number has a working link to the hub.
    pub is_linked: &'a dyn Fn(usize) -> bool,
}

/// What a hub hands to the world around it.
pub enum HubOutput {
    Send { to: Name, frame: Frame },
    SearchFinished { number: u64, outcome: SearchOutcome },
}

/// Why a query was sent.
enum Purpose {
    Search { number: u64, merge: SearchMerge },
    FindSeed { record: u64 },
    CatchUp { member: Name, after: u64 },
    UpdateBorrowed,
    Borrow,
}

/// A query in progress, with the responses so far.
struct OpenQuery {
    purpose: Purpose,
    responses: Vec<(Name, Bytes)>,
}

/// The state that a hub loses in a crash.
pub struct RunningHub {
    name: Name,
    pub router: Router,
    pub mesh: Mesh,
    pub leases: Leases,
    tracker: Tracker,
    maintenance: SummaryMaintenance,
    expiry: LeaseExpiry,
    catch_up: LogCatchUp,
    borrower: Borrower,
    queries: BTreeMap<u64, OpenQuery>,
}

fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> T {
    cbor::decode(bytes).expect("the simulator encoded this")
}

impl RunningHub {
    /// Starts a hub, with a fresh term for each lease in its store.
    pub fn start(now: Instant, name: Name, first_seq: u64, seed: u64, store: &MemoryStore) -> Self {
        let mut router = Router::new(name.clone(), first_seq, LEASE, seed);
        router.set_address(&name);
        let mut leases = Leases::new(LEASE, QUOTA);
        for (publisher, stored) in &store.logs {
            let member = publisher_name(*publisher);
            if member != name {
                leases.hold(now, &member, stored.lease, stored.log);
            }
        }
        Self {
            router,
            mesh: Mesh::new(now, name.clone(), 6, seed),
            leases,
            tracker: Tracker::default(),
            maintenance: SummaryMaintenance::new(now),
            expiry: LeaseExpiry::new(now),
            catch_up: LogCatchUp::new(now),
            borrower: Borrower::new(now),
            queries: BTreeMap::new(),
            name,
        }
    }

    /// Handles a batch that a leaf has sent. A new lease gets the id `unused_id`.
    pub fn handle_batch(
        &mut self,
        cx: &mut Context<'_>,
        leaf: usize,
        after: u64,
        entries: &[LogEntry],
        unused_id: u64,
    ) -> Option<LeaseTerms> {
        let member = publisher_name(leaf);
        match self.leases.handle_leaf_batch(cx.now, &member, LOG_ID, entries.is_empty(), unused_id)
        {
            BatchPlan::Append(id) => {
                let intake = cx.store.append(leaf, Some(id), after, entries);
                self.router.own.add_keys([publisher_key(&member)]);
                self.leases.handle_appended(cx.now, &member, id, BatchOrigin::Leaf, intake)
            }
            BatchPlan::Renewed(terms) => Some(terms),
            BatchPlan::Ignore => None,
        }
    }

    /// Lists a member of this hub as a seed of `object`.
    #[cfg(test)]
    pub fn handle_seed(&mut self, object: ObjectId) {
        let seeding = vec![info_hash_of(object)];
        self.router.own.add_keys(seeding.iter().map(swarm_key));
        let announcement = crate::tracker::Announcement { seeding, ..Default::default() };
        self.tracker.announce("seeder", "", &announcement).unwrap();
    }

    /// Starts a search, whose outcome is reported under `number`.
    pub fn search(&mut self, now: Instant, number: u64, target: SearchTarget) {
        let recipients = Recipients::Matching(Probe::key(target.key()));
        let purpose = Purpose::Search { number, merge: SearchMerge::new(usize::MAX) };
        self.query(now, Function::AX_QUERY, cbor::encode(&target), recipients, purpose);
    }

    /// Polls the background state machines and the router's timers.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        self.drive_expiry(cx);
        self.drive_catch_up(cx);
        self.drive_borrower(cx);
        self.drive_maintenance(cx);
        self.router.tick(cx.now);
        // Only hints need these, and hints are not simulated.
        drop(self.router.replaced_filters());
    }

    /// Carries out the router's actions, up to the next one that leaves this hub.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Option<HubOutput> {
        loop {
            match self.router.poll()? {
                RouterAction::Send { to, frame } => return Some(HubOutput::Send { to, frame }),
                RouterAction::Discovered { hub, address } => {
                    self.mesh.learn(cx.now, Some(&hub), &address, AddressSource::Discovered);
                }
                RouterAction::Serve { handle, body } => {
                    let response = self.serve(cx, handle.function, &body);
                    self.router.respond(handle, response);
                }
                RouterAction::Response { query_id, hub, body } => {
                    self.handle_response(query_id, hub, body)
                }
                RouterAction::Finished { query_id, coverage } => {
                    if let Some(output) = self.finish_query(cx, query_id, coverage) {
                        return Some(output);
                    }
                }
            }
        }
    }

    fn drive_maintenance(&mut self, cx: &mut Context<'_>) {
        if cx.now < self.maintenance.poll_timeout() && !cx.store.has_changes() {
            return;
        }
        let own_log = cx.store.logs.get(&publisher_number(&self.name)).map(|stored| stored.log);
        self.maintenance.start_round(&self.leases, &self.name, own_log.unwrap_or_default());
        while let Some(action) = self.maintenance.poll(cx.now, &mut self.router) {
            match action {
                MaintenanceAction::UpdateIndex => {
                    self.maintenance.handle_index_update(cx.store.update_index())
                }
                MaintenanceAction::ReadFields => self.maintenance.handle_fields(BTreeSet::new()),
                MaintenanceAction::BuildFilter => {
                    let mut keys = Vec::from_iter(cx.store.keys());
                    keys.extend(self.leases.iter().map(|(member, _)| publisher_key(member)));
                    keys.extend(self.tracker.swarms().map(swarm_key));
                    self.maintenance.handle_filter(SizedFilter::of(&keys));
                }
                // Building took no time, so the filter has them all.
                MaintenanceAction::AddServiceKeys => {}
            }
        }
    }

    fn drive_expiry(&mut self, cx: &mut Context<'_>) {
        while let Some(action) = self.expiry.poll(cx.now, &mut self.leases) {
            match action {
                ExpiryAction::ListSwarms(member) => {
                    let publisher = publisher_number(&member);
                    let swarm = |entry: &LogEntry| {
                        (entry.object.into(), info_hash_of((publisher, entry.object)))
                    };
                    self.expiry.handle_swarms(cx.store.records_of(publisher).map(swarm).collect());
                }
                ExpiryAction::FindSeed { record, info_hash } => {
                    if self.router.count_matching(&Probe::key(swarm_key(&info_hash))) == 0 {
                        self.expiry.handle_lookup(record, false);
                    } else {
                        let purpose = Purpose::FindSeed { record };
                        self.query_swarm(cx.now, Function::PEERS, info_hash, purpose);
                    }
                }
                ExpiryAction::EndLease { member, spared } => {
                    self.end_lease(cx, &member, EndReason::Expired, &spared);
                    self.expiry.handle_result(cx.now, Ok(()));
                }
            }
        }
    }

    fn drive_catch_up(&mut self, cx: &mut Context<'_>) {
        while let Some(action) = self.catch_up.poll(cx.now, &self.leases) {
            match action {
                CatchUpAction::Scan => {
                    let lagging = LaggingLog::find(&self.leases, self.router.outdated_logs());
                    let is_linked = |member: &str| (cx.is_linked)(publisher_number(member));
                    self.catch_up.handle_scan(cx.now, lagging, is_linked);
                }
                CatchUpAction::FetchLeased { from, request } => {
                    let purpose = Purpose::CatchUp {
                        member: request.member.as_str().into(),
                        after: request.after,
                    };
                    self.query(
                        cx.now,
                        Function::CATCH_UP,
                        cbor::encode(&request),
                        Recipients::One(from),
                        purpose,
                    );
                }
                CatchUpAction::FetchBorrowed(request) => {
                    let lender = Recipients::One(request.member.as_str().into());
                    self.query(
                        cx.now,
                        Function::CATCH_UP,
                        cbor::encode(&request),
                        lender,
                        Purpose::UpdateBorrowed,
                    );
                }
                CatchUpAction::Discard { member, outdated } => {
                    self.end_lease(cx, &member, EndReason::Outdated(outdated), &[]);
                    self.catch_up.handle_result(cx.now, Ok(()));
                }
            }
        }
    }

    fn drive_borrower(&mut self, cx: &mut Context<'_>) {
        while let Some(action) = self.borrower.poll(cx.now, &mut self.tracker) {
            match action {
                BorrowAction::CheckStore(info_hash) => {
                    let is_stored =
                        cx.store.objects().any(|object| info_hash_of(object) == info_hash);
                    self.borrower.handle_store_check(cx.now, Ok(is_stored));
                }
                BorrowAction::Fetch(info_hash) => {
                    self.query_swarm(cx.now, Function::BORROW, info_hash, Purpose::Borrow)
                }
            }
        }
    }

    fn end_lease(
        &mut self,
        cx: &mut Context<'_>,
        member: &Name,
        reason: EndReason,
        spared: &[u64],
    ) {
        if let Some(lease) = self.leases.begin_end(cx.now, member, reason) {
            let remaining = cx.store.end_lease(publisher_number(member), spared);
            self.leases.finish_end(cx.now, member, lease, Some(remaining));
        }
    }

    fn query_swarm(
        &mut self,
        now: Instant,
        function: Function,
        info_hash: InfoHash,
        purpose: Purpose,
    ) {
        let recipients = Recipients::Matching(Probe::key(swarm_key(&info_hash)));
        self.query(now, function, cbor::encode(&info_hash), recipients, purpose);
    }

    fn query(
        &mut self,
        now: Instant,
        function: Function,
        body: Bytes,
        recipients: Recipients,
        purpose: Purpose,
    ) {
        let query = RoutedQuery {
            function,
            requester: self.name.clone(),
            body,
            recipients,
            timeout: QUERY_TIMEOUT,
        };
        self.queries
            .insert(self.router.query(now, query), OpenQuery { purpose, responses: Vec::new() });
    }

    fn handle_response(&mut self, query_id: u64, hub: Name, body: Bytes) {
        let Some(query) = self.queries.get_mut(&query_id) else { return };
        match &mut query.purpose {
            Purpose::Search { merge, .. } => {
                merge.add(&hub, decode(&body), |log, held| self.router.superseding(log, held))
            }
            _ => query.responses.push((hub, body)),
        }
    }

    fn finish_query(
        &mut self,
        cx: &mut Context<'_>,
        query_id: u64,
        coverage: Coverage,
    ) -> Option<HubOutput> {
        let OpenQuery { purpose, responses } = self.queries.remove(&query_id)?;
        let result =
            if responses.is_empty() { Err(Refusal::failed("no response")) } else { Ok(()) };
        match purpose {
            Purpose::Search { number, merge } => {
                let SearchResponse { hits, coverage, .. } = merge.finish(coverage);
                let hits = hits.0.iter().map(|(_, hit)| decode(&hit.body)).collect();
                let outcome = SearchOutcome { hits, coverage, ended: cx.now };
                return Some(HubOutput::SearchFinished { number, outcome });
            }
            Purpose::FindSeed { record } => {
                self.expiry.handle_lookup(record, responses.iter().any(|(_, body)| decode(body)));
            }
            Purpose::CatchUp { member, after } => {
                if let Some((_, body)) = responses.first()
                    && let BatchPlan::Append(id) = self.leases.handle_hub_batch(&member, LOG_ID)
                {
                    let entries: Vec<_> = decode(body);
                    let intake =
                        cx.store.append(publisher_number(&member), Some(id), after, &entries);
                    self.leases.handle_appended(cx.now, &member, id, BatchOrigin::Hub, intake);
                }
                self.catch_up.handle_result(cx.now, result);
            }
            Purpose::UpdateBorrowed => {
                self.store_borrowed(cx, &responses, BorrowKind::Update);
                self.catch_up.handle_result(cx.now, result);
            }
            Purpose::Borrow => {
                self.store_borrowed(cx, &responses, BorrowKind::New);
                self.borrower.handle_result(cx.now, Ok(()));
            }
        }
        None
    }

    fn store_borrowed(
        &mut self,
        cx: &mut Context<'_>,
        responses: &[(Name, Bytes)],
        kind: BorrowKind,
    ) {
        for (lender, body) in responses {
            let publisher = publisher_number(lender);
            let mut entries: Vec<LogEntry> = decode(body);
            let Some(last) = entries.last() else { continue };
            let as_of = self.leases.borrowed_as_of(lender, LOG_ID, last.seq, kind);
            if kind == BorrowKind::Update {
                let stored = cx.store.logs.get(&publisher);
                entries.retain(|entry| {
                    stored.is_some_and(|log| log.newest.contains_key(&entry.object))
                });
            }
            self.router.own.add_keys([publisher_key(lender)]);
            let log = cx.store.append_borrowed(publisher, as_of, &entries);
            self.leases.hold(cx.now, lender, None, log);
        }
    }

    /// This hub's own response to a routed request.
    fn serve(&self, cx: &Context<'_>, function: Function, body: &[u8]) -> Option<Bytes> {
        Some(match function {
            Function::AX_QUERY => cbor::encode(&self.hits(cx, decode(body))),
            Function::PEERS => {
                cbor::encode(&self.tracker.seeds(&decode(body), None).next().is_some())
            }
            Function::CATCH_UP => {
                let CatchUpRequest { member, after, .. } = decode(body);
                let entries = &cx.store.logs.get(&publisher_number(&member))?.entries;
                cbor::encode(&entries.get(after as usize..).unwrap_or_default())
            }
            Function::BORROW => cbor::encode(&Vec::from_iter(self.lend(cx.store, decode(body)))),
            _ => return None,
        })
    }

    fn lend(&self, store: &MemoryStore, info_hash: InfoHash) -> Option<LogEntry> {
        let own = publisher_number(&self.name);
        let entry =
            store.records_of(own).find(|entry| info_hash_of((own, entry.object)) == info_hash)?;
        Some(LogEntry { seq: store.logs[&own].log.position.seq, ..*entry })
    }

    fn hits(&self, cx: &Context<'_>, target: SearchTarget) -> SearchResponse {
        let indexed = &self.router.own.summary().holdings;
        let hit = |object: ObjectId| {
            let (publisher, number) = object;
            let lease = self.leases.get(&publisher_name(publisher));
            let offline =
                lease.filter(|lease| !lease.is_fed_by_publisher(|| (cx.is_linked)(publisher)));
            let info = HitInfo {
                rank: Rank::best(publisher as u64, number.into()),
                seeds: BTreeSet::new(),
                hubs: BTreeSet::new(),
                holding: offline
                    .map(|lease| (lease.key, indexed.get(&lease.key).copied().unwrap_or_default())),
            };
            let signer = Certificate::from_der(Vec::new());
            (info, SealedRecord { body: cbor::encode(&object), signature: Bytes::new(), signer })
        };
        let hits = cx.store.objects().filter(|object| target.matches(*object)).map(hit).collect();
        SearchResponse { hits: Bundle(hits), ..SearchResponse::default() }
    }
}
