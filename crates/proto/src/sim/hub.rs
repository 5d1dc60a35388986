//! Drives one hub's state machines over a [`MemoryStore`], as the `axep` crate does with tokio.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::object::{InfoHash, SealedRecord, SignedRecord};
use bytes::Bytes;

use super::record::{
    LogEntry, ObjectId, SearchTarget, info_hash_of, publisher_name, publisher_number,
};
use super::store::{Batch, MemoryStore, QUOTA};
use crate::Name;
use crate::hub::{
    BatchOrigin, BatchPlan, BorrowAction, BorrowKind, Borrower, CatchUpAction, EndReason,
    ExpiryAction, LaggingLog, LeaseExpiry, Leases, LogCatchUp, MaintenanceAction, RetractionCheck,
    SearchMerge, SummaryMaintenance, Tracker, may_be_tracked, publisher_key, swarm_key,
};
use crate::log::Log;
use crate::messages::{
    CatchUpRequest, Coverage, Cursor, LeaseTerms, LogBatch, Refusal, SearchResponse,
};
use crate::routing::{
    HoldingsSnapshot, Recipients, RoutedQuery, Router, RouterAction, SizedFilter,
};
use crate::summary::Probe;
use crate::topology::{AddressSource, Mesh};
use crate::tracker::Announcement;

pub const LEASE: Duration = Duration::from_secs(90);
pub const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

/// How a search ended.
pub struct SearchOutcome {
    /// The highest precedence that was returned of each object.
    pub hits: BTreeMap<ObjectId, u64>,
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
    Send {
        to: Name,
        frame: Frame,
    },
    SearchFinished {
        number: u64,
        outcome: SearchOutcome,
    },
    /// The network seems to be ahead of this publisher.
    Notice(usize),
}

/// Why a query was sent.
enum Purpose {
    Search { number: u64, reader: Name, merge: SearchMerge, snapshot: HoldingsSnapshot },
    CheckRetractions { number: u64, hub: Name },
    FindSeed { member: Name, record: u64 },
    CatchUp(Name),
    FetchRetractions(Name),
    UpdateBorrowed(Name),
    Borrow,
}

/// A query in progress, with the responses so far.
struct OpenQuery {
    purpose: Purpose,
    responses: Vec<(Name, Bytes)>,
}

/// The state that a hub loses in a crash.
pub struct RunningHub {
    pub name: Name,
    pub run_id: u64,
    pub router: Router,
    pub mesh: Mesh,
    pub leases: Leases,
    pub tracker: Tracker,
    /// The publishers that are to get a notice.
    pub notices: Vec<usize>,
    maintenance: SummaryMaintenance,
    expiry: LeaseExpiry,
    catch_up: LogCatchUp,
    borrower: Borrower,
    queries: BTreeMap<u64, OpenQuery>,
    /// The searches that wait for other hubs' retractions, by their numbers.
    checks: BTreeMap<u64, RetractionCheck>,
}

pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> T {
    cbor::decode(bytes).expect("the simulator encoded this")
}

fn decode_batch(body: &[u8]) -> Batch {
    let LogBatch { log, after, records, .. } = decode(body);
    Batch { log, after, entries: records.0.iter().map(LogEntry::from_sealed).collect() }
}

fn trust(sealed: SealedRecord) -> Option<SignedRecord> {
    Some(SignedRecord { record: sealed.decode_unverified().ok()?, sealed })
}

impl RunningHub {
    /// Starts a hub, with a fresh term for each lease in its store.
    pub fn start(now: Instant, name: Name, first_seq: u64, seed: u64, store: &MemoryStore) -> Self {
        let mut router = Router::simulated(name.clone(), first_seq, LEASE, seed);
        router.set_address(&name);
        let mut leases = Leases::new(LEASE, QUOTA);
        for (publisher, stored) in &store.logs {
            let member = publisher_name(*publisher);
            if member != name {
                leases.hold(now, &member, stored.lease, stored.log);
            }
        }
        Self {
            run_id: first_seq,
            router,
            mesh: Mesh::new(now, name.clone(), 6, seed),
            leases,
            tracker: Tracker::default(),
            notices: Vec::new(),
            maintenance: SummaryMaintenance::new(now),
            expiry: LeaseExpiry::new(now),
            catch_up: LogCatchUp::new(now),
            borrower: Borrower::new(now),
            queries: BTreeMap::new(),
            checks: BTreeMap::new(),
            name,
        }
    }

    /// Handles a batch that a publisher has sent. A new lease gets the id `unused_id`.
    pub fn handle_batch(
        &mut self,
        cx: &mut Context<'_>,
        publisher: usize,
        batch: &Batch,
        unused_id: u64,
    ) -> Option<LeaseTerms> {
        let member = publisher_name(publisher);
        let is_empty = batch.entries.is_empty();
        let plan = self.leases.handle_leaf_batch(cx.now, &member, batch.log, is_empty, unused_id);
        self.append(cx, &member, batch, plan, BatchOrigin::Leaf)
    }

    fn append(
        &mut self,
        cx: &mut Context<'_>,
        member: &Name,
        batch: &Batch,
        plan: BatchPlan,
        origin: BatchOrigin,
    ) -> Option<LeaseTerms> {
        match plan {
            BatchPlan::Append(id) => {
                let intake = cx.store.write(publisher_number(member), |stored| {
                    let intake = stored.append(cx.now, batch);
                    stored.lease = Some(id);
                    intake
                });
                self.router.own.add_keys([publisher_key(member)]);
                self.leases.handle_appended(cx.now, member, id, origin, intake)
            }
            BatchPlan::Renewed(terms) => Some(terms),
            BatchPlan::Ignore => None,
        }
    }

    /// Lists a member of this hub as a seed of `object`.
    pub fn handle_seed(&mut self, object: ObjectId) {
        let seeding = vec![info_hash_of(object)];
        self.router.own.add_keys(seeding.iter().map(swarm_key));
        let announcement = Announcement { seeding, ..Default::default() };
        self.tracker.announce("seeder", "", &announcement).expect("that is within the limits");
    }

    /// Starts a search for `reader`, whose outcome is reported under `number`.
    pub fn search(&mut self, now: Instant, number: u64, reader: &str, target: SearchTarget) {
        let query = RoutedQuery {
            requester: reader.into(),
            ..self.routed(
                Function::AX_QUERY,
                &target,
                Recipients::Matching(Probe::key(target.key())),
            )
        };
        let merge = SearchMerge::new(usize::MAX);
        let snapshot = self.router.snapshot();
        self.start_query(
            now,
            query,
            Purpose::Search { number, reader: reader.into(), merge, snapshot },
        );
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
            if let Some(publisher) = self.notices.pop() {
                return Some(HubOutput::Notice(publisher));
            }
            match self.router.poll()? {
                RouterAction::Send { to, frame } => return Some(HubOutput::Send { to, frame }),
                RouterAction::Discovered { hub, address } => {
                    self.mesh.learn(cx.now, Some(&hub), &address, AddressSource::Discovered);
                }
                RouterAction::Serve { handle, body } => {
                    let response = self.serve(cx, &handle, &body);
                    self.router.respond(handle, response);
                }
                RouterAction::Response { query_id, hub, body } => {
                    if let Some(query) = self.queries.get_mut(&query_id) {
                        query.responses.push((hub, body));
                    }
                }
                RouterAction::Finished { query_id, coverage } => {
                    if let Some(output) = self.finish_query(cx, query_id, coverage) {
                        return Some(output);
                    }
                }
            }
        }
    }

    fn own_log(&self, cx: &Context<'_>) -> Log {
        cx.store
            .logs
            .get(&publisher_number(&self.name))
            .map(|stored| stored.log)
            .unwrap_or_default()
    }

    fn drive_maintenance(&mut self, cx: &mut Context<'_>) {
        if cx.now < self.maintenance.poll_timeout() && !cx.store.has_changes() {
            return;
        }
        self.maintenance.start_round(&self.leases, &self.name, self.own_log(cx));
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
                    let live = cx.store.logs.get(&publisher).into_iter().flat_map(|it| it.live());
                    let swarms = live.map(|it| it.entry.object);
                    let swarms =
                        swarms.map(|object| (object.into(), info_hash_of((publisher, object))));
                    let swarms = swarms.filter(|(_, hash)| may_be_tracked(&self.router, hash));
                    self.expiry.handle_swarms(swarms.collect());
                }
                ExpiryAction::FindSeed { member, record, info_hash } => {
                    let purpose = Purpose::FindSeed { member, record };
                    self.query_swarm(cx.now, Function::PEERS, info_hash, purpose);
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
                    let outdated = self.router.outdated_logs();
                    let lagging =
                        LaggingLog::find(&self.leases, &self.name, self.own_log(cx), &outdated);
                    let is_linked = |member: &str| (cx.is_linked)(publisher_number(member));
                    let is_hub = |member: &str| self.router.map().hubs.contains_key(member);
                    self.catch_up.handle_scan(cx.now, lagging, is_linked, is_hub);
                }
                CatchUpAction::FetchLeased { from, request } => {
                    self.fetch(cx.now, from, &request, Purpose::CatchUp)
                }
                CatchUpAction::FetchBorrowed { from, request } => {
                    self.fetch(cx.now, from, &request, Purpose::UpdateBorrowed)
                }
                CatchUpAction::FetchRetractions { from, request } => {
                    self.fetch(cx.now, from, &request, Purpose::FetchRetractions)
                }
                CatchUpAction::Discard { member, outdated } => {
                    self.end_lease(cx, &member, EndReason::Outdated(outdated), &[]);
                    self.catch_up.handle_result(cx.now, Ok(()));
                }
                CatchUpAction::Notify(member) => {
                    self.notices.push(publisher_number(&member));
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
                        cx.store.live().any(|(object, _)| info_hash_of(object) == info_hash);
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
            let remaining = cx.store.write(publisher_number(member), |stored| {
                stored.end_lease(spared);
                stored.log
            });
            self.leases.finish_end(cx.now, member, lease, Some(remaining));
        }
    }

    fn routed(
        &self,
        function: Function,
        request: &impl serde::Serialize,
        recipients: Recipients,
    ) -> RoutedQuery {
        let requester = self.name.clone();
        let body = cbor::encode(request);
        RoutedQuery { function, requester, body, recipients, timeout: QUERY_TIMEOUT }
    }

    fn start_query(&mut self, now: Instant, query: RoutedQuery, purpose: Purpose) {
        let id = self.router.query(now, query);
        self.queries.insert(id, OpenQuery { purpose, responses: Vec::new() });
    }

    fn query_swarm(&mut self, now: Instant, function: Function, hash: InfoHash, purpose: Purpose) {
        let recipients = Recipients::Matching(Probe::key(swarm_key(&hash)));
        self.start_query(now, self.routed(function, &hash, recipients), purpose);
    }

    fn fetch(
        &mut self,
        now: Instant,
        from: Name,
        request: &CatchUpRequest,
        of: fn(Name) -> Purpose,
    ) {
        let query = self.routed(Function::CATCH_UP, request, Recipients::One(from));
        self.start_query(now, query, of(request.member.as_str().into()));
    }

    fn finish_query(
        &mut self,
        cx: &mut Context<'_>,
        query_id: u64,
        coverage: Coverage,
    ) -> Option<HubOutput> {
        let OpenQuery { purpose, responses } = self.queries.remove(&query_id)?;
        let first = responses.first().map(|(_, body)| body);
        match (purpose, first) {
            (Purpose::Search { number, reader, mut merge, snapshot }, _) => {
                for (hub, body) in &responses {
                    merge.add(hub, decode(body), |log, held| snapshot.superseding(log, held));
                }
                let page = merge.finish(coverage);
                let (check, queries) = RetractionCheck::new(page, reader, &snapshot, QUERY_TIMEOUT);
                self.checks.insert(number, check);
                for asked in queries {
                    let hub = Recipients::One(asked.hub.clone());
                    let query = self.routed(Function::CATCH_UP, &asked.request, hub);
                    let purpose = Purpose::CheckRetractions { number, hub: asked.hub };
                    self.start_query(
                        cx.now,
                        RoutedQuery { timeout: asked.timeout, ..query },
                        purpose,
                    );
                }
                return self.finish_search(cx.now, number);
            }
            (Purpose::CheckRetractions { number, hub }, body) => {
                self.checks.get_mut(&number)?.handle_response(
                    &hub,
                    body.map(|it| decode(it)),
                    trust,
                );
                return self.finish_search(cx.now, number);
            }
            (Purpose::FindSeed { member, record }, _) => {
                let has_seed = responses.iter().any(|(_, body)| decode(body));
                self.expiry.handle_lookup(&member, record, has_seed);
            }
            (Purpose::Borrow, _) => {
                for (lender, body) in &responses {
                    self.store_borrowed(cx, lender, decode_batch(body), BorrowKind::New);
                }
                self.borrower.handle_result(cx.now, Ok(()));
            }
            (_, None) => self.catch_up.handle_result(cx.now, Err(Refusal::failed("no response"))),
            (Purpose::CatchUp(member), Some(body)) => {
                let batch = decode_batch(body);
                let plan = self.leases.handle_hub_batch(&member, batch.log);
                self.append(cx, &member, &batch, plan, BatchOrigin::Hub);
                self.catch_up.handle_result(cx.now, Ok(()));
            }
            (Purpose::FetchRetractions(member), Some(body)) => {
                let Batch { log, after, entries } = decode_batch(body);
                let merged = cx.store.write(publisher_number(&member), |stored| {
                    entries.iter().for_each(|entry| stored.merge_retraction(cx.now, entry));
                    stored.log
                });
                self.leases.handle_retractions(&member, merged);
                let seq = entries.last().map_or(after, |entry| entry.seq);
                self.catch_up.handle_retractions(Cursor { log, seq }, false);
            }
            (Purpose::UpdateBorrowed(lender), Some(body)) => {
                self.store_borrowed(cx, &lender, decode_batch(body), BorrowKind::Update);
                self.catch_up.handle_result(cx.now, Ok(()));
            }
        }
        None
    }

    fn finish_search(&mut self, now: Instant, number: u64) -> Option<HubOutput> {
        if !self.checks.get(&number)?.is_finished() {
            return None;
        }
        let SearchResponse { hits: found, coverage, .. } = self.checks.remove(&number)?.finish();
        let mut hits = BTreeMap::new();
        for SignedRecord { record, .. } in found.0.into_iter().filter_map(|(_, hit)| trust(hit)) {
            let object =
                (publisher_number(&record.member), LogEntry::from_record(0, &record).object);
            let highest = hits.entry(object).or_default();
            *highest = record.precedence().max(*highest);
        }
        let outcome = SearchOutcome { hits, coverage, ended: now };
        Some(HubOutput::SearchFinished { number, outcome })
    }

    fn store_borrowed(
        &mut self,
        cx: &mut Context<'_>,
        lender: &Name,
        mut batch: Batch,
        kind: BorrowKind,
    ) {
        let Some(last) = batch.entries.last() else { return };
        if *lender == self.name || self.leases.get(lender).is_some_and(|lease| lease.id.is_some()) {
            return;
        }
        let as_of = self.leases.borrowed_as_of(lender, batch.log, last.seq, kind);
        let log = cx.store.write(publisher_number(lender), |stored| {
            if kind == BorrowKind::Update {
                batch.entries.retain(|entry| stored.newest.contains_key(&entry.object));
            }
            stored.append(cx.now, &Batch { after: u64::MAX, ..batch });
            stored.log.ended_at = as_of;
            stored.log
        });
        self.router.own.add_keys([publisher_key(lender)]);
        self.leases.hold(cx.now, lender, None, log);
    }
}
