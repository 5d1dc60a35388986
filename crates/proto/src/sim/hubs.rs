//! Simulated hubs: the real router, mesh and leases over a table in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::object::{Bundle, Sealed};
use axep_core::query::Rank;
use bytes::Bytes;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::leaves::{Entry, Leaf, leaf_name};
use super::world::{Event, LEASE, Member, SECOND, World};
use crate::Name;
use crate::lease::Leases;
use crate::log::{Intake, Log, Position, Verdict};
use crate::merge::SearchMerge;
use crate::messages::{Coverage, HitInfo, SearchResponse};
use crate::routing::{RouterAction, Recipients, Filter, Router, LeaseState};
use crate::summary::{Probe, named_key};
use crate::topology::{MAX_HUB_LINKS, Mesh, MeshAction, AddressSource};

const TICK: Duration = Duration::from_millis(100);
pub const TIMEOUT: Duration = Duration::from_secs(5);
const WEBCACHE_PERIOD: Duration = Duration::from_secs(60);
pub const QUOTA: u64 = 1000;

/// A leaf's number and that of one of its objects.
pub type Object = (usize, u32);

/// What a search is for. Each object is under one topic.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub enum Wanted {
    Object(Object),
    Topic(u64),
}

pub const TOPICS: u64 = 200;

pub fn topic_of((leaf, object): Object) -> u64 {
    (leaf as u64 * 31 + u64::from(object) * 17) % TOPICS
}

impl Wanted {
    fn key(self) -> u64 {
        named_key("simulated", &cbor::encode(&self))
    }

    pub fn matches(self, object: Object) -> bool {
        match self {
            Self::Object(wanted) => wanted == object,
            Self::Topic(topic) => topic == topic_of(object),
        }
    }
}

fn keys_of(object: Object) -> [u64; 2] {
    [Wanted::Object(object).key(), Wanted::Topic(topic_of(object)).key()]
}

/// How a search ended.
pub struct Outcome {
    pub hits: BTreeSet<Object>,
    pub coverage: Coverage,
    pub ended: Instant,
}

/// A link between two hubs.
pub struct Wire {
    pub ends: [usize; 2],
    /// When the last frame sent from each end arrives. The next cannot overtake it.
    busy_until: [Instant; 2],
}

/// What a hub has stored of one leaf's log.
#[derive(Default)]
pub struct Held {
    pub log: Log,
    pub lease: Option<u64>,
    /// The precedence of each object's newest record.
    pub newest: BTreeMap<u32, u64>,
}

enum Asked {
    Search { number: u64, merge: SearchMerge },
    CatchUp { leaf: usize },
}

/// What a hub loses in a crash.
pub struct Live {
    run: u64,
    pub router: Router,
    mesh: Mesh,
    pub leases: Leases,
    /// The links that it believes in, by the hub at the other end.
    pub links: BTreeMap<usize, u64>,
    asked: BTreeMap<u64, Asked>,
    leases_changed: bool,
    webcache_at: Instant,
    catch_up_at: Instant,
}

pub struct Hub {
    pub name: Name,
    pub far_side: bool,
    pub live: Option<Live>,
    pub held: BTreeMap<usize, Held>,
    /// The hubs that it has been linked to.
    remembered: BTreeSet<usize>,
}

impl Hub {
    pub fn new(number: usize) -> Self {
        let (held, remembered) = Default::default();
        Self { name: format!("h{number}").into(), far_side: false, live: None, held, remembered }
    }

    /// A hub's name is its address too.
    pub fn number(name: &str) -> usize {
        name[1..].parse().expect("the simulator made this name")
    }

    /// The objects that it would answer with.
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.held.iter().flat_map(|(leaf, held)| {
            held.newest
                .iter()
                .filter(|(_, newest)| newest.is_multiple_of(2))
                .map(|(n, _)| (*leaf, *n))
        })
    }

    fn rebuild_filter(&mut self) {
        let keys: BTreeSet<_> = self.objects().flat_map(keys_of).collect();
        if let Some(live) = &mut self.live {
            live.router.own.replace_filter(Filter::of(&Vec::from_iter(keys)));
        }
    }

    /// Takes in entries of a leaf's log that follow number `after`.
    pub fn take_in(&mut self, leaf: usize, after: u64, entries: &[Entry]) -> Log {
        let held = self.held.entry(leaf).or_default();
        let mut intake = Intake::new(Log { id: 1, ..held.log }, after, QUOTA);
        for (seq, Entry { object, precedence }) in (after + 1..).zip(entries) {
            let position = Position { seq, mark: seq };
            if intake.take(position, *precedence, held.newest.get(object).copied())
                == Verdict::Newest
            {
                held.newest.insert(*object, *precedence);
                self.live
                    .iter_mut()
                    .for_each(|live| live.router.own.add_keys(keys_of((leaf, *object))));
            }
        }
        held.log = intake.log;
        self.live.iter_mut().for_each(|live| live.leases_changed = true);
        intake.log
    }

    fn end_lease(&mut self, now: Instant, leaf: usize) {
        let held = self.held.entry(leaf).or_default();
        held.newest.retain(|_, newest| !newest.is_multiple_of(2));
        (held.log, held.lease) = (held.log.ended(0), None);
        if let Some(live) = &mut self.live {
            live.leases.hold(now, &leaf_name(leaf), None, held.log);
            live.leases_changed = true;
        }
    }

    fn search(&self, wanted: Wanted, is_absent: impl Fn(usize) -> bool) -> SearchResponse {
        let hit = |object: Object| {
            let lease = self.live.as_ref().and_then(|live| live.leases.get(&leaf_name(object.0)));
            let note = HitInfo {
                rank: Rank::best(object.0 as u64, object.1.into()),
                seeds: BTreeSet::new(),
                hubs: BTreeSet::new(),
                holding: lease
                    .filter(|_| is_absent(object.0))
                    .map(|lease| (lease.key, lease.holding())),
            };
            let signer = Certificate::from_der(Vec::new());
            (note, Sealed { body: cbor::encode(&object), signature: Bytes::new(), signer })
        };
        let hits = self.objects().filter(|object| wanted.matches(*object)).map(hit).collect();
        SearchResponse { hits: Bundle(hits), ..SearchResponse::default() }
    }
}

fn is_absent(leaves: &[Leaf], leaf: usize, hub: usize) -> bool {
    leaves.get(leaf).is_none_or(|leaf| !leaf.is_linked_to(hub))
}

fn decoded<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> T {
    cbor::decode(bytes).expect("the simulator encoded this")
}

impl World {
    pub fn start_hub(&mut self, number: usize) {
        let (now, run, seed) = (self.now, self.number(), self.rng.random());
        let hub = &mut self.hubs[number];
        let mut router = Router::new(hub.name.clone(), run << 20, LEASE, seed);
        let mut mesh = Mesh::new(now, hub.name.clone(), 6, seed);
        router.set_address(&hub.name);
        for other in hub.remembered.iter().map(|other| format!("h{other}")) {
            mesh.learn(now, Some(&other), &other, AddressSource::Previous);
            router.expect(now, &other, Duration::ZERO);
        }
        let mut leases = Leases::new(LEASE, QUOTA);
        for (leaf, Held { log, lease, .. }) in &hub.held {
            leases.hold(now, &leaf_name(*leaf), *lease, *log);
        }
        let (links, asked) = (BTreeMap::new(), BTreeMap::new());
        hub.live = Some(Live {
            run,
            router,
            mesh,
            leases,
            links,
            asked,
            leases_changed: true,
            webcache_at: now,
            catch_up_at: now,
        });
        hub.rebuild_filter();
        self.tick(number, run);
    }

    /// Some hubs that are up, as a WebCache lists them.
    pub fn listing(&mut self, most: usize) -> Vec<Name> {
        let up = self.hubs.iter().filter(|hub| hub.live.is_some());
        up.map(|hub| hub.name.clone()).sample(&mut self.rng, most)
    }

    pub fn tick(&mut self, number: usize, run: u64) {
        let now = self.now;
        let Some(live) = self.hubs[number].live.as_ref().filter(|live| live.run == run) else {
            return;
        };
        let listed = if live.webcache_at <= now { self.listing(50) } else { Vec::new() };
        self.keep_summary(number);
        self.catch_up(number);
        let Some(live) = &mut self.hubs[number].live else { return };
        for name in &listed {
            live.webcache_at = now + WEBCACHE_PERIOD;
            live.mesh.learn(now, Some(name), name, AddressSource::Discovered);
            live.router.expect(now, name, Duration::ZERO);
        }
        live.router.tick(now);
        drop(live.router.replaced_filters());
        let moves: Vec<_> =
            std::iter::from_fn(|| live.mesh.poll(now, Some(live.router.map()))).collect();
        for next in moves {
            match next {
                MeshAction::Dial(address) => self.dial(Member::Hub(number), run, &address),
                MeshAction::Drop(peer) => self.close(number, Hub::number(&peer)),
            }
        }
        self.drain(number);
        self.at(now + TICK, Event::Tick { hub: number, run });
    }

    fn keep_summary(&mut self, number: usize) {
        let hub = &mut self.hubs[number];
        let due = hub.live.as_mut().map(|live| live.leases.due(self.now)).unwrap_or_default();
        due.iter().for_each(|leaf| hub.end_lease(self.now, Hub::number(leaf)));
        let Some(live) = &mut hub.live else { return };
        if std::mem::take(&mut live.leases_changed) {
            live.router.set_holdings(live.leases.holdings());
        }
        if live.router.own.is_full() {
            hub.rebuild_filter();
        }
    }

    /// Asks other hubs for what absent leaves have told them.
    fn catch_up(&mut self, number: usize) {
        let Hub { name, live: Some(live), .. } = &mut self.hubs[number] else { return };
        if self.now < live.catch_up_at {
            return;
        }
        live.catch_up_at = self.now + SECOND / 2;
        let (mut outdated_logs, mut outdated) = (live.router.outdated_logs(), Vec::new());
        let leases = live.leases.iter().take(if outdated_logs.is_empty() { 0 } else { usize::MAX });
        let lagging = leases
            .filter_map(|(leaf, lease)| Some((outdated_logs.remove(&lease.key)?, Hub::number(leaf))));
        for (ahead, leaf) in lagging.filter(|(_, leaf)| is_absent(&self.leaves, *leaf, number)) {
            match ahead {
                (ahead, theirs) if theirs.lease_state() == LeaseState::Leased => {
                    let question = (Function::CATCH_UP, name.clone(), cbor::encode(&leaf));
                    let ask = live.router.ask(self.now, question, &Recipients::One(ahead), TIMEOUT);
                    live.asked.insert(ask, Asked::CatchUp { leaf });
                }
                _ => outdated.push(leaf),
            }
        }
        outdated.into_iter().for_each(|leaf| self.hubs[number].end_lease(self.now, leaf));
    }

    /// Starts a search at a hub, and gives the number under which its outcome is listed.
    pub fn search(&mut self, entry: usize, wanted: Wanted) -> u64 {
        let number = self.number();
        if let Hub { name, live: Some(live), .. } = &mut self.hubs[entry] {
            let question = (Function::AX_QUERY, name.clone(), cbor::encode(&wanted));
            let ask = live.router.ask(
                self.now,
                question,
                &Recipients::Matching(Probe::key(wanted.key())),
                TIMEOUT,
            );
            live.asked.insert(ask, Asked::Search { number, merge: SearchMerge::new(usize::MAX) });
        }
        self.drain(entry);
        number
    }

    /// Does what a hub's router wants.
    pub fn drain(&mut self, number: usize) {
        while let Some(live) = &mut self.hubs[number].live
            && let Some(action) = live.router.poll()
        {
            match action {
                RouterAction::Send { to, frame } => self.send(number, Hub::number(&to), frame),
                RouterAction::Discovered { hub, address } => {
                    live.mesh.learn(self.now, Some(&hub), &address, AddressSource::Discovered)
                }
                RouterAction::Serve { ticket, body } => {
                    let hub = &mut self.hubs[number];
                    let answer = match ticket.function {
                        Function::AX_QUERY => {
                            cbor::encode(&hub.search(decoded(&body), |leaf| {
                                is_absent(&self.leaves, leaf, number)
                            }))
                        }
                        _ => cbor::encode(
                            &hub.held.get(&decoded(&body)).map_or(0, |h| h.log.position.seq),
                        ),
                    };
                    hub.live
                        .iter_mut()
                        .for_each(|live| live.router.answer(ticket.clone(), Some(answer.clone())));
                }
                RouterAction::Response { ask, hub, body } => match live.asked.get_mut(&ask) {
                    Some(Asked::Search { merge, .. }) => {
                        merge.add(&hub, decoded(&body), |log, held| {
                            live.router.superseding(log, held)
                        });
                    }
                    Some(&mut Asked::CatchUp { leaf })
                        if live
                            .leases
                            .get(&leaf_name(leaf))
                            .is_some_and(|lease| lease.id.is_some()) =>
                    {
                        let hub = &mut self.hubs[number];
                        let log = hub.take_in(leaf, 0, &self.leaves[leaf].log[..decoded(&body)]);
                        hub.live
                            .iter_mut()
                            .for_each(|live| live.leases.handle_caught_up(&leaf_name(leaf), log));
                    }
                    _ => {}
                },
                RouterAction::Finished { ask, coverage } => {
                    if let Some(Asked::Search { number, merge }) = live.asked.remove(&ask) {
                        let SearchResponse { hits, coverage, .. } = merge.finish(coverage);
                        let hits = hits.0.iter().map(|(_, hit)| decoded(&hit.body)).collect();
                        self.outcomes.push((number, Outcome { hits, coverage, ended: self.now }));
                    }
                }
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, frame: Frame) {
        let traffic = self.traffic.entry(frame.function).or_default();
        (traffic.messages, traffic.bytes) =
            (traffic.messages + 1, traffic.bytes + frame.wire_len() as u64);
        let arrival = self.arrival();
        let Some(wire) =
            self.hubs[from].live.as_ref().and_then(|live| live.links.get(&to).copied())
        else {
            return;
        };
        let Some(Wire { ends, busy_until }) = self.wires.get_mut(&wire) else { return };
        let busy_until = &mut busy_until[usize::from(ends[1] == from)];
        *busy_until = arrival.max(*busy_until);
        let arrival = *busy_until;
        self.at(arrival, Event::Frame { to, from, wire, frame });
    }

    pub fn deliver(&mut self, to: usize, from: usize, wire: u64, frame: Frame) {
        let sender = self.hubs[from].name.clone();
        if let (true, Some(live)) = (self.wires.contains_key(&wire), &mut self.hubs[to].live) {
            live.router.receive(self.now, &sender, frame).expect("hubs understand each other");
            self.drain(to);
        }
    }

    pub fn hub_dialled(&mut self, from: usize, run: u64, to: usize, answered: bool) {
        let links = |hub: usize| self.hubs[hub].live.as_ref().map(|live| &live.links);
        if self.hubs[from].live.as_ref().is_none_or(|live| live.run != run) {
            return;
        }
        let reached = answered && self.carries(Member::Hub(from), to);
        let linked = links(from)
            .and_then(|links| links.get(&to))
            .is_some_and(|w| self.wires.contains_key(w));
        let has_room = |hub| links(hub).is_some_and(|links| links.len() < MAX_HUB_LINKS);
        if reached && !linked && has_room(from) && has_room(to) {
            self.link(from, to);
        }
        let name = self.hubs[to].name.clone();
        if let Some(live) = &mut self.hubs[from].live {
            live.mesh.handle_dial_result(self.now, &name, reached.then_some(&name));
        }
    }

    fn link(&mut self, a: usize, b: usize) {
        let wire = self.number();
        self.wires.insert(wire, Wire { ends: [a, b], busy_until: [self.now; 2] });
        for (here, there) in [(a, b), (b, a)] {
            self.unlink(here, there);
            let name = self.hubs[there].name.clone();
            self.hubs[here].remembered.insert(there);
            if let Some(live) = &mut self.hubs[here].live {
                live.links.insert(there, wire);
                live.mesh.link_up(self.now, &name);
                live.router.link_up(self.now, &name);
            }
            self.drain(here);
        }
    }

    fn unlink(&mut self, here: usize, there: usize) -> Option<u64> {
        let name = self.hubs[there].name.clone();
        let live = self.hubs[here].live.as_mut()?;
        let wire = live.links.remove(&there)?;
        live.mesh.link_down(self.now, &name);
        live.router.link_down(self.now, &name);
        self.drain(here);
        Some(wire)
    }

    /// Closes a link. The other end is told.
    fn close(&mut self, here: usize, there: usize) {
        if let Some(wire) =
            self.unlink(here, there).filter(|wire| self.wires.remove(wire).is_some())
        {
            let arrival = self.arrival();
            self.at(arrival, Event::Notice { at: Member::Hub(there), peer: here, wire });
        }
    }

    pub fn hub_notices(&mut self, here: usize, there: usize, wire: u64) {
        if self.hubs[here].live.as_ref().is_some_and(|live| live.links.get(&there) == Some(&wire)) {
            self.unlink(here, there);
        }
    }
}
