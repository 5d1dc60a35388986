//! Routing between hubs, without sockets: events and the time go in, actions come out.
//!
//! Every hub's links and summary reach every other. The hub at which a question enters works out
//! which hubs may have an answer and sends it down only the links that lead to them. It therefore
//! knows when the last has answered, and can name those that did not.

mod ask;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzzing;
mod gossip;
mod holding;
mod map;
mod own;
mod relay;
mod replica;
mod summary;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use ask::Audience;
use axep_core::frame::{Frame, Function, Kind};
use axep_core::object::Digest;
use bytes::Bytes;
use hashlink::LruCache;
pub use holding::{Holding, Holdings, Tenure, log_key, publisher_of, publisher_tag};
pub use map::{MAX_HUBS, Map};
pub use own::{Filter, Own};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
pub use relay::Ticket;
pub use summary::Malformed;

use super::Name;
use super::rate::Rate;
use super::seen::Seen;
use crate::messages::Coverage;
use crate::summary::{BloomFilter, Probe};

/// The functions whose requests travel between hubs along routes.
const ROUTED: [Function; 7] = [
    Function::WHO,
    Function::AX_QUERY,
    Function::PEERS,
    Function::HISTORY,
    Function::CATCH_UP,
    Function::BORROW,
    Function::RECERTIFY,
];

/// What the router wants done.
#[derive(Debug)]
pub enum Action {
    /// Send a frame over the link to this member.
    Send { to: Name, frame: Frame },
    /// Answer a question from this hub's own records, through [`Router::answer`].
    Serve { ticket: Ticket, body: Bytes },
    /// A hub has answered one of this hub's questions.
    Answered { ask: u64, hub: Name, body: Bytes },
    /// No more answers will come.
    Finished { ask: u64, coverage: Coverage },
    /// A hub listens at this address.
    Heard { hub: Name, address: String },
}

/// One hub's part in routing.
pub struct Router {
    me: Name,
    /// How long a hub that cannot be reached still counts as part of the network.
    patience: Duration,
    /// This hub's summary. Changes go out with the next [`Router::tick`].
    pub own: Own,
    /// The list in force.
    pub revocations: Option<axep_certs::Revocations>,
    advert: map::Advert,
    advert_outdated: bool,
    advertised_at: Option<Instant>,
    map: Map,
    /// Hubs whose summary may need fetching.
    behind: BTreeSet<Name>,
    fetches: BTreeMap<u64, gossip::Fetch>,
    /// What the other hubs' summaries may take, and when that was last looked at.
    summary_bytes: usize,
    weighed_at: Option<Instant>,
    /// Logs held here of which another hub may have a later state.
    overtaken: BTreeSet<u64>,
    retired: HashMap<Name, BloomFilter>,
    asks: BTreeMap<u64, ask::Ask>,
    /// The ask that each message of this hub's belongs to.
    asked_as: HashMap<u64, u64>,
    /// Requests that came by, for their responses to retrace. They have a cache of their own, so
    /// that the far more numerous adverts and responses in `seen` cannot push them out.
    requests: Seen,
    seen: Seen,
    /// The questions that this hub is working on, each with the last message that brought it.
    serving: HashMap<u64, u64>,
    unknown_rates: LruCache<Name, Rate>,
    actions: VecDeque<Action>,
    rng: StdRng,
}

impl Router {
    /// A router whose adverts count on from `first_seq`, which should exceed any of an earlier run.
    pub fn new(me: Name, first_seq: u64, patience: Duration, seed: u64) -> Self {
        Self {
            patience,
            own: Own::new(),
            revocations: None,
            advert: map::Advert { hub: me.clone(), seq: first_seq, ..Default::default() },
            advert_outdated: true,
            advertised_at: None,
            map: Map::new(me.clone()),
            behind: BTreeSet::new(),
            fetches: BTreeMap::new(),
            summary_bytes: gossip::SUMMARY_BYTES,
            weighed_at: None,
            overtaken: BTreeSet::new(),
            retired: HashMap::new(),
            asks: BTreeMap::new(),
            asked_as: HashMap::new(),
            requests: Seen::default(),
            seen: Seen::default(),
            serving: HashMap::new(),
            unknown_rates: LruCache::new(MAX_HUBS),
            actions: VecDeque::new(),
            rng: StdRng::seed_from_u64(seed),
            me,
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn map(&self) -> &Map {
        &self.map
    }

    /// States how far each log is held here. The filter must have the keys of those entries already.
    pub fn set_holdings(&mut self, holdings: Holdings) {
        let before = &self.own.synopsis().holdings;
        self.overtaken.extend(holdings.keys().filter(|log| !before.contains_key(log)));
        self.own.set_holdings(holdings);
    }

    /// The logs held here of which a reachable hub has a later state, with that hub and that state.
    pub fn overtaken(&mut self) -> HashMap<u64, (Name, Holding)> {
        let (own, map) = (&self.own.synopsis().holdings, &self.map);
        let ours = |log: &u64| own.get(log).copied().filter(|ours| ours.tenure() != Tenure::Ended);
        self.overtaken.retain(|log| {
            let mut theirs =
                map.hubs.values().filter_map(|hub| hub.summary.held()?.holdings.get(log));
            ours(log).is_some_and(|ours| theirs.any(|theirs| *theirs > ours))
        });
        self.overtaken.iter().filter_map(|log| Some((*log, map.ahead(*log, ours(log)?)?))).collect()
    }

    /// The custom fields in use on any hub.
    pub fn fields(&self) -> BTreeSet<String> {
        let others = self.map.hubs.values().filter_map(|hub| hub.summary.held());
        others.chain([self.own.synopsis()]).flat_map(|s| s.fields.iter().cloned()).collect()
    }

    /// This hub or one that it can reach, if that holds a later state of a log than `held`.
    pub fn superseding(&self, log_key: u64, held: Holding) -> Option<Name> {
        let here = self.own.synopsis().holdings.get(&log_key) > Some(&held);
        here.then(|| self.me.clone()).or_else(|| Some(self.map.ahead(log_key, held)?.0))
    }

    /// How many hubs may match, this one included.
    pub fn count_matching(&self, probe: &Probe) -> usize {
        let all = self.map.hubs.values().map(|hub| hub.summary.current());
        all.chain([Some(self.own.synopsis())])
            .filter(|s| s.is_none_or(|s| s.filter.may_match(probe)))
            .count()
    }

    /// Whether a hub, which may be this one, may match.
    pub fn may_match(&self, hub: &Name, probe: &Probe) -> bool {
        let other = || self.map.hubs.get(hub).and_then(|hub| hub.summary.current());
        let summary = if *hub == self.me { Some(self.own.synopsis()) } else { other() };
        summary.is_none_or(|summary| summary.filter.may_match(probe))
    }

    /// A digest of the revisions of the hubs that may match, and of whether they can be reached.
    pub fn revision_for(&self, probe: &Probe) -> u64 {
        let others =
            self.map.hubs.iter().map(|(name, hub)| (name, hub.advert.revision, hub.lost.is_some()));
        // What this hub has not yet advertised is part of its next revision.
        let own = (&self.me, self.own.synopsis().revision, self.own.has_changed());
        let matching: Vec<_> =
            others.chain([own]).filter(|(hub, ..)| self.may_match(hub, probe)).collect();
        Digest::of(&axep_core::cbor::encode(&matching)).short()
    }

    /// How far each hub, this one included, holds each log.
    pub fn holdings(&self) -> HashMap<Name, Arc<Holdings>> {
        let others =
            self.map.hubs.iter().filter_map(|(name, hub)| Some((name, hub.summary.held()?)));
        let all = others.chain([(&self.me, self.own.synopsis())]);
        all.map(|(name, summary)| (name.clone(), summary.holdings.clone())).collect()
    }

    /// For each hub whose filter has been replaced since the last call, the one that it had then.
    pub fn retired(&mut self) -> HashMap<Name, BloomFilter> {
        self.retired.extend(self.own.retired.take().map(|filter| (self.me.clone(), filter)));
        std::mem::take(&mut self.retired)
    }

    /// States where this hub listens.
    pub fn set_address(&mut self, address: &str) {
        self.advert_outdated |= self.advert.address != address;
        address.clone_into(&mut self.advert.address);
    }

    /// States which certificate this hub has, before its first advert.
    pub fn set_serial(&mut self, serial: &[u8]) {
        self.advert.serial = serial.to_vec();
    }

    /// Whether a hub is part of the network. One that is revoked and gone is not missed in answers.
    pub fn counts_on(&self, hub: &str) -> bool {
        self.map.hubs.get(hub).is_some_and(|hub| {
            let revoked = |list: &axep_certs::Revocations| list.names(&hub.advert.serial);
            hub.lost.is_none() || !self.revocations.as_ref().is_some_and(revoked)
        })
    }

    /// Counts a hub that was known to be alive `ago` as part of the network, so that no answer
    /// passes for complete before it has been heard from.
    pub fn expect(&mut self, now: Instant, hub: &str, ago: Duration) {
        if ago < self.patience {
            self.map.entry(now, &hub.into(), ago);
        }
    }

    /// A link to a hub has been made.
    pub fn link_up(&mut self, now: Instant, hub: &Name) {
        self.resurvey(now);
        self.introduce(now, hub);
        self.map.neighbours.insert(hub.clone());
        self.relinked(now);
    }

    /// A link to a hub has ended.
    pub fn link_down(&mut self, now: Instant, hub: &Name) {
        self.map.neighbours.remove(hub);
        self.abandon_fetches(hub);
        self.relinked(now);
    }

    fn relinked(&mut self, now: Instant) {
        (self.map.changed, self.advert_outdated) = (true, true);
        self.tick(now);
    }

    /// Takes a frame from a hub. After an error the link is to be closed.
    pub fn receive(&mut self, now: Instant, from: &Name, frame: Frame) -> Result<(), Malformed> {
        if self.seen.source(frame.id).or(self.requests.source(frame.id)).is_some() {
            return Ok(());
        }
        let gossip = [Function::ADVERT, Function::SUMMARY].contains(&frame.function);
        if !gossip && !ROUTED.contains(&frame.function) && !self.admit_unknown(now, from, &frame) {
            return Ok(());
        }
        match frame.kind {
            Kind::Request if !gossip => self.requests.first_sight(frame.id, from),
            _ => self.seen.first_sight(frame.id, from),
        };
        match (frame.function, frame.kind) {
            (Function::ADVERT, _) => self.on_advert(now, from, frame),
            (Function::SUMMARY, Kind::Response) => self.on_summary_given(now, frame),
            (Function::SUMMARY, _) => self.on_summary_wanted(from, frame),
            (_, Kind::Response) => self.on_response(frame),
            (routed, _) if ROUTED.contains(&routed) => self.on_question(frame),
            _ => {
                self.flood(&frame, Some(from));
                Ok(())
            }
        }
    }

    /// Does what is due. To be called some ten times a second, and after a change to [`Router::own`].
    pub fn tick(&mut self, now: Instant) {
        self.resurvey(now);
        self.map.forget_lost(now, self.patience);
        self.advertise_if_due(now);
        self.shed_summaries(now);
        self.fetch_summaries(now);
        self.chase(now);
    }

    /// Tells the web that this hub is shutting down.
    pub fn stop(&mut self, now: Instant) {
        self.advert.stopped = true;
        self.advertise(now);
    }

    fn resurvey(&mut self, now: Instant) {
        if self.map.survey(now) {
            self.reroute();
        }
    }

    fn new_id(&mut self) -> u64 {
        self.rng.random()
    }

    fn send(&mut self, to: &Name, frame: Frame) {
        self.actions.push_back(Action::Send { to: to.clone(), frame });
    }

    fn flood(&mut self, frame: &Frame, except: Option<&Name>) {
        let others = self.map.neighbours.iter().filter(|hub| Some(*hub) != except);
        self.actions.extend(others.map(|to| Action::Send { to: to.clone(), frame: frame.clone() }));
    }
}

impl From<axep_core::cbor::DecodeError> for Malformed {
    fn from(error: axep_core::cbor::DecodeError) -> Self {
        Self(format!("malformed message: {error}"))
    }
}
