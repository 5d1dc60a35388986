//! This node's links, with the mesh and the router that decide over them, under one lock.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axep_certs::{Member, Role};
use axep_core::frame::{Function, Kind};
use axep_core::quota::Quota;
use axep_core::tasks::lock;
use axep_net::link::{Link, Transport, with_observed_host};
use axep_proto::Name;
use axep_proto::messages::{Coverage, Participant};
use axep_proto::routing::{RouterAction, Recipients, MAX_HUBS, Router, Ticket};
use axep_proto::seen::SeenCache;
use axep_proto::topology::{MAX_HUB_LINKS, Mesh, MeshAction, AddressSource};
use axep_proto::tracker::Traffic;
use axep_store::KnownHub;
use bytes::Bytes;
use rand::seq::IteratorRandom;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};

use super::Settings;

/// Questions that may wait for this hub's answer. Beyond that it says that it has none.
const MAX_WAITING_QUESTIONS: usize = 1024;

/// Their bytes in all and of one asker, with those being worked on. A short question counts as a
/// place's share, so that one asker cannot take all places either.
const QUESTION_BYTES: usize = 64 << 20;
const QUESTION_BYTES_OF_ASKER: usize = QUESTION_BYTES / 4;
const LEAST_QUESTION_BYTES: usize = QUESTION_BYTES / MAX_WAITING_QUESTIONS;

/// Hubs named to a member that asks for a link.
const HUBS_NAMED: usize = 8;

/// A link, as the operator sees it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Connection {
    /// The peer's certified name.
    pub name: String,
    /// The peer's certified role.
    pub role: Role,
    /// Where the peer listens.
    pub address: String,
    /// Whether this node dialled.
    pub outgoing: bool,
    /// For how long the link has been up.
    pub seconds: u64,
    /// The round trip as it was last measured.
    pub round_trip_ms: f64,
    /// What the link runs over.
    #[serde(default)]
    pub transport: Transport,
}

/// A link that has been agreed on.
pub struct Linked {
    pub link: Arc<Link>,
    pub address: String,
    /// The port for outsiders of a hub that this node has dialled.
    pub public: Option<String>,
    pub instance: u64,
    pub outgoing: bool,
    pub since: Instant,
}

/// What comes of a question to the web.
pub enum Gathered {
    Answer(Name, Bytes),
    Finished(Coverage),
}

/// Why a link is not kept.
#[derive(Debug, thiserror::Error)]
pub enum Unwanted {
    #[error("the two are linked already")]
    Duplicate,
    #[error("it has as many links to {0} as it takes")]
    Full(&'static str),
}

pub struct State {
    links: HashMap<Name, Linked>,
    pub mesh: Mesh,
    /// On a hub.
    pub router: Option<Router>,
    gatherers: HashMap<u64, mpsc::Sender<Gathered>>,
    /// Messages that the router does not see.
    pub seen: SeenCache,
    address: String,
    /// The hub that last answered first.
    pub quickest: Option<Name>,
    /// Why the last attempt to find or reach a hub failed.
    pub last_failure: Option<String>,
    /// The WebCaches that did not answer when they were last asked.
    pub failing_webcaches: Vec<String>,
}

pub struct Web {
    pub me: Name,
    max_leaves: usize,
    state: Mutex<State>,
    questions: mpsc::Sender<(Ticket, Bytes)>,
    question_bytes: Quota<Name>,
    /// The number of linked hubs.
    pub hub_count: watch::Sender<usize>,
    /// Whether the WebCaches have been asked once.
    pub bootstrapped: watch::Sender<bool>,
    /// This node's own totals.
    pub traffic: watch::Sender<Traffic>,
}

impl Web {
    /// A web without links, and the questions that will come for this node if it is a hub.
    pub fn new(
        member: &Member,
        settings: &Settings,
        known: Vec<KnownHub>,
    ) -> (Arc<Self>, mpsc::Receiver<(Ticket, Bytes)>) {
        let (me, now) = (Name::from(member.name.as_str()), Instant::now());
        let mut mesh = Mesh::new(now, me.clone(), settings.hub_links, rand::random());
        let mut router = (member.role == Role::Hub).then(|| {
            let micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            let mut router = Router::new(me.clone(), micros, settings.lease, rand::random());
            router.set_address(&settings.address);
            router.set_serial(&member.serial);
            router
        });
        for address in &settings.pinned_hubs {
            mesh.learn(now, None, address, AddressSource::Pinned);
        }
        for KnownHub { name, address, live } in known {
            mesh.learn(now, Some(&name), &address, if live { AddressSource::Previous } else { AddressSource::Discovered });
            if let (true, Some(router)) = (live, &mut router) {
                router.expect(now, &name, Duration::ZERO);
            }
        }
        let state = State {
            links: HashMap::new(),
            mesh,
            router,
            gatherers: HashMap::new(),
            seen: SeenCache::default(),
            address: settings.address.clone(),
            quickest: None,
            last_failure: None,
            failing_webcaches: Vec::new(),
        };
        let (questions, asked) = mpsc::channel(MAX_WAITING_QUESTIONS);
        let (hub_count, bootstrapped, traffic) = Default::default();
        let (state, max_leaves) = (Mutex::new(state), settings.max_leaves);
        let question_bytes = Quota::new(QUESTION_BYTES, QUESTION_BYTES_OF_ASKER);
        let web = Self {
            me,
            max_leaves,
            state,
            questions,
            question_bytes,
            hub_count,
            bootstrapped,
            traffic,
        };
        (Arc::new(web), asked)
    }

    /// Works on the state, then does what the router wants. Nothing in here waits.
    pub fn with<T>(&self, work: impl FnOnce(&mut State, Instant) -> T) -> T {
        let state = &mut *lock(&self.state);
        let now = Instant::now();
        let result = work(state, now);
        while let Some(router) = &mut state.router
            && let Some(action) = router.poll()
        {
            match action {
                RouterAction::Send { to, frame } => {
                    // An answer that finds the link crowded is asked for again.
                    let spare = frame.kind == Kind::Response && frame.function != Function::SUMMARY;
                    if let Some(linked) =
                        state.links.get(&to).filter(|to| !(spare && to.link.is_crowded()))
                    {
                        linked.link.send(frame);
                    }
                }
                RouterAction::Serve { ticket, body } => {
                    let bytes = body.len().max(LEAST_QUESTION_BYTES);
                    let share = self.question_bytes.take(ticket.requester.clone(), bytes);
                    let question = share.map(|share| (ticket.clone(), share.holding(body)));
                    if question.is_none_or(|question| self.questions.try_send(question).is_err()) {
                        router.answer(ticket, None);
                    }
                }
                // The channel has room for every hub, so only a caller that has left loses these.
                RouterAction::Response { ask, hub, body } => {
                    let gatherer = state.gatherers.get(&ask);
                    drop(gatherer.map(|to| to.try_send(Gathered::Answer(hub, body))));
                }
                RouterAction::Finished { ask, coverage } => {
                    let gatherer = state.gatherers.remove(&ask);
                    drop(gatherer.map(|to| to.try_send(Gathered::Finished(coverage))));
                }
                RouterAction::Discovered { hub, address } => state.learn(now, &hub, &address),
            }
        }
        result
    }

    /// Works on the router, if this node is a hub.
    pub fn route<T>(&self, work: impl FnOnce(&mut Router, Instant) -> T) -> Option<T> {
        self.with(|state, now| state.router.as_mut().map(|router| work(router, now)))
    }

    /// Puts a question to the web.
    pub fn ask(
        &self,
        question: (Function, Name, Bytes),
        recipients: &Recipients,
        patience: Duration,
    ) -> mpsc::Receiver<Gathered> {
        let (gatherer, gathered) = mpsc::channel(MAX_HUBS + 2);
        self.with(|state, now| {
            if let Some(router) = &mut state.router {
                state.gatherers.insert(router.ask(now, question, recipients, patience), gatherer);
            }
        });
        gathered
    }

    /// Keeps a link, in place of an older one to the same member. `first` runs before the link
    /// carries anything else.
    pub fn admit(&self, new: Linked, first: impl FnOnce(&State)) -> Result<(), Unwanted> {
        let (name, is_hub) =
            (Name::from(&*new.link.member.name), new.link.member.role == Role::Hub);
        self.with(|state, now| {
            let hubs = state.mesh.linked().len();
            match state.links.get(&name) {
                Some(old) if old.instance == new.instance => {
                    // Of two hubs that dial each other, both keep the link of the lesser name.
                    let by_lesser = |linked: &Linked| linked.outgoing == (self.me < name);
                    if by_lesser(old) && !by_lesser(&new) {
                        return Err(Unwanted::Duplicate);
                    }
                }
                Some(_) => {}
                None if is_hub && hubs >= MAX_HUB_LINKS => return Err(Unwanted::Full("hubs")),
                None if !is_hub && state.links.len() - hubs >= self.max_leaves => {
                    return Err(Unwanted::Full("leaves"));
                }
                None => {}
            }
            if let Some(old) = state.unlink(now, &name) {
                old.link.close("a newer link has taken this one's place");
            }
            first(state);
            state.links.insert(name.clone(), new);
            if is_hub {
                state.mesh.link_up(now, &name);
                state.router.iter_mut().for_each(|router| router.link_up(now, &name));
                self.hub_count.send_replace(state.mesh.linked().len());
            }
            Ok(())
        })
    }

    /// Forgets a link that has ended. Says whether it did, or a newer one had taken its place.
    pub fn release(&self, link: &Arc<Link>) -> bool {
        self.with(|state, now| {
            let current = state.is_current(link);
            if current {
                state.unlink(now, &link.member.name.as_str().into());
                let hubs = state.mesh.linked().len();
                self.hub_count.send_if_modified(|count| std::mem::replace(count, hubs) != hubs);
            }
            current
        })
    }

    /// Lets the router and the mesh do what is due, and gives the addresses to dial.
    pub fn tend(&self) -> Vec<String> {
        self.with(|state, now| {
            state.router.iter_mut().for_each(|router| router.tick(now));
            let mut dials = Vec::new();
            while let Some(next) = state.mesh.poll(now, state.router.as_ref().map(Router::map)) {
                match next {
                    MeshAction::Dial(address) => dials.push(address),
                    MeshAction::Drop(hub) => {
                        let spare = state.links.get(&hub);
                        spare.iter().for_each(|spare| spare.link.close("the link is not needed"));
                    }
                }
            }
            dials
        })
    }

    pub fn address(&self) -> String {
        self.with(|state, _| state.address.clone())
    }

    pub fn link_to(&self, member: &str) -> Option<Arc<Link>> {
        self.with(|state, _| state.links.get(member).map(|linked| linked.link.clone()))
    }

    /// Whether `link` is up, and was dialled by this node.
    pub fn has_dialled(&self, link: &Arc<Link>) -> bool {
        self.with(|state, _| state.is_current(link) && state.links[&*link.member.name].outgoing)
    }

    /// The links to hubs with their addresses, the quickest first.
    pub fn hub_links(&self) -> Vec<(Arc<Link>, String)> {
        self.with(|state, _| {
            let mut hubs: Vec<_> = state.mesh.linked().collect();
            hubs.sort_by_key(|hub| Some(*hub) != state.quickest.as_ref());
            let linked = hubs.into_iter().filter_map(|hub| state.links.get(hub));
            linked.map(|linked| (linked.link.clone(), linked.address.clone())).collect()
        })
    }

    /// The ports for outsiders of the linked hubs.
    pub fn public_ports(&self) -> Vec<String> {
        self.with(|state, _| {
            state.mesh.linked().filter_map(|hub| state.links.get(hub)?.public.clone()).collect()
        })
    }

    pub fn connections(&self) -> Vec<Connection> {
        let mut all: Vec<_> = self.with(|state, now| {
            let describe = |linked: &Linked| Connection {
                name: linked.link.member.name.clone(),
                role: linked.link.member.role,
                address: linked.address.clone(),
                outgoing: linked.outgoing,
                seconds: (now - linked.since).as_secs(),
                round_trip_ms: linked.link.round_trip().as_micros() as f64 / 1000.0,
                transport: linked.link.transport(),
            };
            state.links.values().map(describe).collect()
        });
        all.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
        all
    }
}

impl State {
    /// Whether `link` is still the one to its member.
    pub fn is_current(&self, link: &Arc<Link>) -> bool {
        self.links.get(&*link.member.name).is_some_and(|linked| Arc::ptr_eq(&linked.link, link))
    }

    fn unlink(&mut self, now: Instant, name: &Name) -> Option<Linked> {
        let old = self.links.remove(name)?;
        if old.link.member.role == Role::Hub {
            self.mesh.link_down(now, name);
            self.router.iter_mut().for_each(|router| router.link_down(now, name));
        }
        Some(old)
    }

    /// Notes a hub that another member has named.
    pub fn learn(&mut self, now: Instant, name: &str, address: &str) {
        let wildcard =
            address.parse().is_ok_and(|at: std::net::SocketAddr| at.ip().is_unspecified());
        if !wildcard
            && axep_certs::check_name(name).is_ok()
            && axep_webcache::check_address(address).is_ok()
        {
            self.mesh.learn(now, Some(name), address, AddressSource::Discovered);
        }
    }

    /// Notes where a peer sees this node, which matters if it listens on all its addresses.
    pub fn seen_at(&mut self, configured: &str, seen: &str) {
        let Ok(seen) = seen.parse::<std::net::SocketAddr>() else { return };
        // A neighbour on the same machine knows less than one elsewhere.
        if !seen.ip().is_loopback() || self.address == configured {
            self.address = with_observed_host(configured, seen.ip());
            self.router.iter_mut().for_each(|router| router.set_address(&self.address));
        }
    }

    /// Some hubs that this one can reach, for a member to try.
    pub fn hubs_to_name(&self) -> Vec<Participant> {
        let Some(map) = self.router.as_ref().map(Router::map) else { return Vec::new() };
        let reachable = map.hubs.iter().filter(|(_, hub)| hub.lost.is_none());
        let named = reachable.map(|(name, hub)| {
            let address =
                self.links.get(name).map_or(&hub.advert.address, |linked| &linked.address);
            Participant::new(name.to_string(), Role::Hub, address.clone())
        });
        named.sample(&mut rand::rng(), HUBS_NAMED)
    }

    /// The links to leaves and consumers.
    pub fn leaves(&self) -> impl Iterator<Item = &Linked> {
        self.links.values().filter(|linked| linked.link.member.role != Role::Hub)
    }
}
