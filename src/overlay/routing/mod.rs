//! Routing between hubs, without sockets: events and the time go in, actions come out.
//!
//! Every hub's links and summary reach every other. The hub at which a question enters works out
//! which hubs may have an answer and sends it down only the links that lead to them. It therefore
//! knows when the last has answered, and can name those that did not.

mod ask;
mod gossip;
mod map;
mod own;
mod relay;
mod replica;
mod synopsis;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use ask::Audience;
pub use map::{MAX_HUBS, Map};
pub use own::{Filter, Own};
pub use relay::Ticket;
pub use synopsis::{Holdings, Malformed, log_key};

use super::Name;
use super::protocol::Coverage;
use super::rate::Rate;
use super::seen::Seen;
use crate::link::{Frame, Function, Kind};

/// The functions whose requests travel between hubs along routes.
pub const ROUTED: [Function; 5] =
    [Function::WHO, Function::AX_QUERY, Function::PEERS, Function::HISTORY, Function::CATCH_UP];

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
    advert: map::Advert,
    advert_outdated: bool,
    advertised_at: Option<Instant>,
    map: Map,
    /// Hubs whose summary may need fetching.
    behind: BTreeSet<Name>,
    fetches: BTreeMap<u64, gossip::Fetch>,
    summaries_changed: u64,
    asks: BTreeMap<u64, ask::Ask>,
    /// The ask that each message of this hub's belongs to.
    asked_as: HashMap<u64, u64>,
    seen: Seen,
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
            advert: map::Advert { hub: me.clone(), seq: first_seq, ..Default::default() },
            advert_outdated: true,
            advertised_at: None,
            map: Map::new(me.clone()),
            behind: BTreeSet::new(),
            fetches: BTreeMap::new(),
            summaries_changed: 0,
            asks: BTreeMap::new(),
            asked_as: HashMap::new(),
            seen: Seen::default(),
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

    /// Rises whenever another hub's summary may have changed.
    pub fn summaries_changed(&self) -> u64 {
        self.summaries_changed
    }

    /// The custom fields in use on any hub.
    pub fn fields(&self) -> BTreeSet<String> {
        let others = self.map.hubs.values().filter_map(|hub| hub.summary.held());
        others.chain([self.own.synopsis()]).flat_map(|s| s.fields.iter().cloned()).collect()
    }

    /// Whether this hub, or one that it can reach, holds more than `seq` entries of a log.
    pub fn is_outdated(&self, log_key: u64, seq: u64) -> bool {
        self.own.synopsis().holdings.get(&log_key) > Some(&seq)
            || self.map.ahead(log_key, seq).is_some()
    }

    /// States where this hub listens.
    pub fn set_address(&mut self, address: &str) {
        self.advert_outdated |= self.advert.address != address;
        address.clone_into(&mut self.advert.address);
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

    /// Takes a frame from a hub, or one of an unknown function from anyone. After an error the
    /// link is to be closed.
    pub fn receive(&mut self, now: Instant, from: &Name, frame: Frame) -> Result<(), Malformed> {
        if !self.seen.first_sight(frame.id, from) {
            return Ok(());
        }
        match (frame.function, frame.kind) {
            (Function::ADVERT, _) => self.on_advert(now, from, frame),
            (Function::SUMMARY, Kind::Response) => self.on_summary_given(now, frame),
            (Function::SUMMARY, _) => self.on_summary_wanted(from, frame),
            (routed, Kind::Response) if ROUTED.contains(&routed) => self.on_response(frame),
            (routed, _) if ROUTED.contains(&routed) => self.on_question(frame),
            _ => {
                self.on_unknown(now, from, frame);
                Ok(())
            }
        }
    }

    /// Does what is due. To be called some ten times a second, and after a change to [`Router::own`].
    pub fn tick(&mut self, now: Instant) {
        self.resurvey(now);
        self.map.hubs.retain(|_, hub| hub.lost.is_none_or(|since| now < since + self.patience));
        self.advertise_if_due(now);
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

    /// The id of a message that starts here, and so is not to be handled if it comes back.
    fn new_id(&mut self) -> u64 {
        let id = self.rng.random();
        self.seen.first_sight(id, &self.me);
        id
    }

    fn send(&mut self, to: &Name, frame: Frame) {
        self.actions.push_back(Action::Send { to: to.clone(), frame });
    }

    fn flood(&mut self, frame: &Frame, except: Option<&Name>) {
        let others = self.map.neighbours.iter().filter(|hub| Some(*hub) != except);
        self.actions.extend(others.map(|to| Action::Send { to: to.clone(), frame: frame.clone() }));
    }
}

impl From<crate::cbor::DecodeError> for Malformed {
    fn from(error: crate::cbor::DecodeError) -> Self {
        Self(format!("malformed message: {error}"))
    }
}
