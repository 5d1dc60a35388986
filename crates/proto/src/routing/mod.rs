//! Routing between hubs.
//!
//! Every hub's links and summary reach every other hub. The hub at which a query enters works out
//! which hubs may have a match, and sends it down only the links that lead to them. It therefore
//! knows when the last has responded, and can name those that did not.

mod advert;
mod forward;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzzing;
mod gossip;
mod intake;
mod map;
mod own_summary;
mod query;
mod raw_map;
mod replica;
mod signing;
#[cfg(test)]
mod signing_tests;
mod snapshot;
mod summary;
mod summary_job;
#[cfg(test)]
mod tests;
mod unsigned;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::hash::RandomState;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::frame::{Frame, FrameKind, Function};
use axep_core::object::Digest;
use bytes::Bytes;
pub use forward::RequestHandle;
use hashlink::LruCache;
pub use map::{HubMap, MAX_HUBS};
pub use own_summary::{OwnSummary, SizedFilter};
pub use query::{Recipients, RoutedQuery};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
pub use signing::{CertifiedKeyring, Keyring, SignatureError};
pub use snapshot::HoldingsSnapshot;
#[cfg(test)]
pub(crate) use snapshot::HubHoldings;
pub use summary::{Malformed, pack, unpack};
pub use summary_job::{FinishedSummaryJob, SummaryJob};

use crate::Name;
use crate::holding::{Holding, Holdings, own_state, publisher_of, retractions_key};
use crate::messages::Coverage;
use crate::seen::SeenCache;
use crate::summary::{BloomFilter, Probe};
use crate::token_bucket::TokenBucket;

/// The functions whose requests travel between hubs along routes.
const ROUTED: [Function; 9] = [
    Function::PREVIEW,
    Function::MAIL,
    Function::WHO,
    Function::AX_QUERY,
    Function::PEERS,
    Function::HISTORY,
    Function::CATCH_UP,
    Function::BORROW,
    Function::RECERTIFY,
];

/// What the router asks its driver to do.
#[derive(Debug)]
pub enum RouterAction {
    /// Send a frame to a neighbour.
    Send {
        /// The neighbour.
        to: Name,
        /// What to send over the link to it.
        frame: Frame,
    },
    /// Answer a request from this hub's own records, then call [`Router::respond`].
    Serve {
        /// Identifies the request.
        handle: RequestHandle,
        /// The request's payload.
        body: Bytes,
    },
    /// A hub has responded to one of this hub's queries.
    Response {
        /// What [`Router::query`] returned.
        query_id: u64,
        /// The hub that responded.
        hub: Name,
        /// The response's payload.
        body: Bytes,
    },
    /// A query has ended, and no more responses will come.
    Finished {
        /// What [`Router::query`] returned.
        query_id: u64,
        /// Which hubs responded, were skipped or stayed silent.
        coverage: Coverage,
    },
    /// An advert has named a new address for a hub.
    Discovered {
        /// The hub.
        hub: Name,
        /// Where it says that it listens. This has not been validated.
        address: String,
    },
}

/// One hub's part in routing.
pub struct Router {
    me: Name,
    /// How long a hub that cannot be reached still counts as part of the network.
    forget_after: Duration,
    /// This hub's summary. Changes go out with the next [`Router::tick`].
    pub own: OwnSummary,
    /// The current revocation list.
    pub revocations: Option<axep_certs::Revocations>,
    /// Whether unsigned adverts are ignored, which shuts out hubs of a release that does not sign.
    pub requires_signatures: bool,
    keyring: Box<dyn Keyring>,
    advert: advert::Advert,
    /// The last advert as it was sent.
    own_payload: Option<Bytes>,
    advert_outdated: bool,
    /// Whether another hub needs a new advert, although nothing has changed.
    is_resend_due: bool,
    has_outbid_unsigned: bool,
    /// What the next adverts ask of other hubs.
    resend_requests: advert::ResendRequests,
    /// Hubs that may have an unsigned claim.
    claimed: BTreeSet<Name>,
    /// The neighbours for which a forged advert has been logged.
    forgery_sources: BTreeSet<Name>,
    advert_hasher: RandomState,
    advertised_at: Option<Instant>,
    map: HubMap,
    /// Hubs whose summary may need fetching.
    stale_summaries: BTreeSet<Name>,
    fetches: BTreeMap<u64, gossip::SummaryFetch>,
    /// The memory that all other hubs' summaries may use.
    max_summary_bytes: usize,
    size_checked_at: Option<Instant>,
    /// Logs held here of which another hub may have a later state.
    outdated_logs: BTreeSet<u64>,
    replaced_filters: HashMap<Name, Arc<BloomFilter>>,
    queries: BTreeMap<u64, query::PendingQuery>,
    /// The query that each of this hub's request messages belongs to.
    query_by_message: HashMap<u64, u64>,
    /// The requests that have passed through, so that their responses can take the same path back.
    /// They have their own cache, so that the far more numerous adverts and responses in `seen`
    /// cannot evict them.
    requests: SeenCache,
    seen: SeenCache,
    /// The queries that this hub is serving, each with the last message that brought it.
    serving: HashMap<u64, u64>,
    unknown_rates: LruCache<Name, TokenBucket>,
    actions: VecDeque<RouterAction>,
    rng: StdRng,
}

impl Router {
    /// A router whose adverts count on from `first_seq`, which should exceed any of an earlier run.
    pub fn new(
        keyring: Box<dyn Keyring>,
        first_seq: u64,
        forget_after: Duration,
        seed: u64,
    ) -> Self {
        let me = keyring.name();
        Self {
            forget_after,
            own: OwnSummary::new(),
            revocations: None,
            requires_signatures: false,
            keyring,
            advert: advert::Advert { hub: me.clone(), seq: first_seq, ..Default::default() },
            own_payload: None,
            advert_outdated: true,
            is_resend_due: false,
            has_outbid_unsigned: false,
            resend_requests: BTreeMap::new(),
            claimed: BTreeSet::new(),
            forgery_sources: BTreeSet::new(),
            advert_hasher: RandomState::new(),
            advertised_at: None,
            map: HubMap::new(me.clone()),
            stale_summaries: BTreeSet::new(),
            fetches: BTreeMap::new(),
            max_summary_bytes: gossip::MAX_SUMMARY_BYTES,
            size_checked_at: None,
            outdated_logs: BTreeSet::new(),
            replaced_filters: HashMap::new(),
            queries: BTreeMap::new(),
            query_by_message: HashMap::new(),
            requests: SeenCache::default(),
            seen: SeenCache::default(),
            serving: HashMap::new(),
            unknown_rates: LruCache::new(MAX_HUBS),
            actions: VecDeque::new(),
            rng: StdRng::seed_from_u64(seed),
            me,
        }
    }

    /// A router whose signatures are cheap and prove nothing, for the simulator and the tests.
    pub(crate) fn simulated(me: Name, first_seq: u64, forget_after: Duration, seed: u64) -> Self {
        Self::new(Box::new(signing::SimulatedKeyring(me)), first_seq, forget_after, seed)
    }

    /// The next action, if there is one.
    pub fn poll(&mut self) -> Option<RouterAction> {
        self.actions.pop_front()
    }

    /// What this hub knows of all others.
    pub fn map(&self) -> &HubMap {
        &self.map
    }

    /// States how far each log is held here. The filter must have the keys of those entries
    /// already.
    pub fn set_holdings(&mut self, holdings: Holdings) {
        let before = &self.own.summary().holdings;
        let new = holdings.keys().filter(|log| !before.contains_key(log));
        self.outdated_logs.extend(new.flat_map(|log| [*log, retractions_key(publisher_of(*log))]));
        self.own.set_holdings(holdings);
    }

    /// The logs held here of which a reachable hub has a later state, with that hub and that state.
    /// A publisher's retractions count as a log of their own.
    pub fn outdated_logs(&mut self) -> HashMap<u64, (Name, Holding)> {
        let own = &self.own.summary().holdings;
        let map = &self.map;
        let ours = |log: &u64| own_state(own, *log);
        self.outdated_logs.retain(|log| {
            let mut theirs =
                map.hubs.values().filter_map(|hub| hub.summary.held()?.holdings.get(log));
            ours(log).is_some_and(|ours| theirs.any(|theirs| *theirs > ours))
        });
        self.outdated_logs
            .iter()
            .filter_map(|log| Some((*log, map.ahead(*log, ours(log)?)?)))
            .collect()
    }

    /// The custom fields in use on any hub.
    pub fn fields(&self) -> BTreeSet<String> {
        let others = self.map.hubs.values().filter_map(|hub| hub.summary.held());
        others.flat_map(|summary| &summary.fields).chain(self.own.fields()).cloned().collect()
    }

    /// How many hubs may match, this one included.
    pub fn count_matching(&self, probe: &Probe) -> usize {
        let all = self.map.hubs.values().map(|hub| hub.current_summary());
        all.chain([Some(self.own.summary())])
            .filter(|s| s.is_none_or(|s| s.may_match(probe)))
            .count()
    }

    /// Whether a hub, which may be this one, may match.
    pub fn may_match(&self, hub: &Name, probe: &Probe) -> bool {
        let other = || self.map.hubs.get(hub).and_then(|hub| hub.current_summary());
        let summary = if *hub == self.me { Some(self.own.summary()) } else { other() };
        summary.is_none_or(|summary| summary.may_match(probe))
    }

    /// A digest of the revisions of the hubs that may match, and of whether they can be reached.
    pub fn revision_for(&self, probe: &Probe) -> u64 {
        let others = self
            .map
            .hubs
            .iter()
            .map(|(name, hub)| (name, hub.advert.revision, hub.unreachable_since.is_some()));
        // What this hub has not yet advertised is part of its next revision.
        let own = (&self.me, self.own.summary().revision, self.own.has_changed());
        let matching: Vec<_> =
            others.chain([own]).filter(|(hub, ..)| self.may_match(hub, probe)).collect();
        Digest::of(&axep_core::cbor::encode(&matching)).short()
    }

    /// How far each hub, this one included, holds each log.
    pub fn holdings(&self) -> HashMap<Name, Arc<Holdings>> {
        let others =
            self.map.hubs.iter().filter_map(|(name, hub)| Some((name, hub.summary.held()?)));
        let all = others.chain([(&self.me, self.own.summary())]);
        all.map(|(name, summary)| (name.clone(), summary.holdings.clone())).collect()
    }

    /// The previous filter of each hub whose filter has been replaced since the last call.
    pub fn replaced_filters(&mut self) -> HashMap<Name, Arc<BloomFilter>> {
        self.replaced_filters
            .extend(self.own.replaced_filter.take().map(|filter| (self.me.clone(), filter)));
        std::mem::take(&mut self.replaced_filters)
    }

    /// Sets the address that this hub advertises.
    pub fn set_address(&mut self, address: &str) {
        self.advert_outdated |= self.advert.address != address;
        address.clone_into(&mut self.advert.address);
    }

    /// Whether a hub is part of the network. One that is revoked and gone is not missed in answers.
    pub fn is_expected(&self, hub: &str) -> bool {
        self.map.hubs.get(hub).is_some_and(|hub| {
            hub.unreachable_since.is_none() || !self.is_revoked(&hub.advert.serial)
        })
    }

    /// Whether the certificate with this serial number is revoked.
    pub fn is_revoked(&self, serial: &[u8]) -> bool {
        self.revocations.as_ref().is_some_and(|list| list.names(serial))
    }

    /// Counts a hub that was known to be alive `ago` as part of the network, so that no answer
    /// passes for complete before it has been heard from.
    pub fn expect(&mut self, now: Instant, hub: &str, ago: Duration) {
        if ago < self.forget_after {
            self.map.entry(now, &hub.into(), ago);
        }
    }

    /// Notes a new link to a hub.
    pub fn link_up(&mut self, now: Instant, hub: &Name) {
        self.update_routes(now);
        self.send_known_adverts(now, hub);
        self.map.neighbours.insert(hub.clone());
        self.links_changed(now);
    }

    /// Notes that the link to a hub has ended.
    pub fn link_down(&mut self, now: Instant, hub: &Name) {
        self.map.neighbours.remove(hub);
        self.forgery_sources.remove(hub);
        self.abandon_fetches(hub);
        self.links_changed(now);
    }

    fn links_changed(&mut self, now: Instant) {
        self.map.changed = true;
        self.advert_outdated = true;
        self.tick(now);
    }

    /// Handles a frame from a neighbour. After an error the link has to be closed.
    ///
    /// A whole summary is too large to encode or decode here. The caller runs the returned job
    /// wherever it may block, and passes the result to [`Router::handle_summary_job`].
    pub fn handle_frame(
        &mut self,
        now: Instant,
        from: &Name,
        frame: Frame,
    ) -> Result<Option<SummaryJob>, Malformed> {
        if frame.function == Function::ADVERT {
            return self.handle_advert(now, from, frame).map(|()| None);
        }
        if self.seen.source(frame.id).or(self.requests.source(frame.id)).is_some() {
            return Ok(None);
        }
        let gossip = frame.function == Function::SUMMARY;
        if !gossip && !ROUTED.contains(&frame.function) && !self.admit_unknown(now, from, &frame) {
            return Ok(None);
        }
        match frame.kind {
            FrameKind::Request if !gossip => self.requests.insert(frame.id, from),
            _ => self.seen.insert(frame.id, from),
        };
        match (frame.function, frame.kind) {
            (Function::SUMMARY, FrameKind::Response) => {
                return Ok(self.handle_summary_response(frame));
            }
            (Function::SUMMARY, _) => {
                return self.handle_summary_request(now, from, frame).map(Some);
            }
            (_, FrameKind::Response) => self.handle_response(frame)?,
            (routed, _) if ROUTED.contains(&routed) => self.handle_request(frame)?,
            _ => self.flood(&frame, Some(from)),
        }
        Ok(None)
    }

    /// Handles a frame and runs its summary job at once, for the simulator and the tests.
    pub(crate) fn handle_frame_inline(
        &mut self,
        now: Instant,
        from: &Name,
        frame: Frame,
    ) -> Result<(), Malformed> {
        match self.handle_frame(now, from, frame)? {
            Some(job) => self.handle_summary_job(now, job.run()),
            None => Ok(()),
        }
    }

    /// Runs the timers. Call it about ten times a second, and after a change to [`Router::own`].
    pub fn tick(&mut self, now: Instant) {
        self.update_routes(now);
        self.map.forget_unreachable(now, self.forget_after);
        self.settle_claims(now);
        self.advertise_if_due(now);
        self.evict_summaries(now);
        self.fetch_summaries(now);
        self.retry_queries(now);
    }

    /// Tells all hubs that this one is shutting down.
    pub fn stop(&mut self, now: Instant) {
        self.advert.stopped = true;
        self.advertise(now);
    }

    fn update_routes(&mut self, now: Instant) {
        if self.map.update_routes(now) {
            self.reroute();
        }
    }

    fn new_id(&mut self) -> u64 {
        self.rng.random()
    }

    fn send(&mut self, to: &Name, frame: Frame) {
        self.actions.push_back(RouterAction::Send { to: to.clone(), frame });
    }

    fn flood(&mut self, frame: &Frame, except: Option<&Name>) {
        let others = self.map.neighbours.iter().filter(|hub| Some(*hub) != except);
        self.actions
            .extend(others.map(|to| RouterAction::Send { to: to.clone(), frame: frame.clone() }));
    }
}

impl From<axep_core::cbor::DecodeError> for Malformed {
    fn from(error: axep_core::cbor::DecodeError) -> Self {
        Self(format!("malformed message: {error}"))
    }
}
