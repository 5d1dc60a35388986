//! Simulated leaves: the real mesh and uplinks over a log in memory.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::world::{Event, Member, World};
use crate::Name;
use crate::messages::LeaseTerms;
use crate::topology::{Mesh, MeshAction, AddressSource};
use crate::uplink::{UplinkAction, Uplink};

/// How often a leaf that is short of hubs looks again.
const RETRY: Duration = Duration::from_secs(1);

pub fn leaf_name(leaf: usize) -> Name {
    format!("l{leaf}").into()
}

/// A record, as far as routing and leases care.
#[derive(Clone, Copy)]
pub struct Entry {
    pub object: u32,
    pub precedence: u64,
}

struct Link {
    wire: u64,
    works: bool,
    uplink: Uplink,
    /// Whether a request is under way.
    busy: bool,
}

#[derive(Default)]
pub struct Leaf {
    pub far_side: bool,
    pub log: Vec<Entry>,
    /// For each entry that a hub has acknowledged, when the first did.
    pub acknowledged: Vec<Instant>,
    /// Its run and its mesh, while it is online.
    online: Option<(u64, Box<Mesh>)>,
    links: BTreeMap<usize, Link>,
    wakes_at: Option<Instant>,
}

impl Leaf {
    pub fn is_online(&self) -> bool {
        self.online.is_some()
    }

    pub fn is_linked_to(&self, hub: usize) -> bool {
        self.links.get(&hub).is_some_and(|link| link.works)
    }

    /// The hubs that have its whole log.
    pub fn copies(&self) -> usize {
        self.links
            .values()
            .filter(|link| link.works && link.uplink.has(self.log.len() as u64))
            .count()
    }
}

impl World {
    pub fn start_leaf(&mut self, number: usize) {
        let mut mesh = Mesh::new(self.now, leaf_name(number), 2, self.rng.random());
        for hub in self.listing(8) {
            mesh.learn(self.now, Some(&hub), &hub, AddressSource::Discovered);
        }
        self.leaves[number].online = Some((self.number(), Box::new(mesh)));
        self.step(number);
    }

    pub fn stop_leaf(&mut self, number: usize) {
        let leaf = &mut self.leaves[number];
        (leaf.online, leaf.links) = (None, BTreeMap::new());
    }

    /// Publishes an object, or withdraws it if it is in force.
    pub fn toggle(&mut self, leaf: usize, object: u32) {
        let log = &mut self.leaves[leaf].log;
        let last = log.iter().rfind(|entry| entry.object == object);
        log.push(Entry { object, precedence: last.map_or(2, |last| last.precedence + 1) });
        self.step(leaf);
    }

    pub fn wake(&mut self, number: usize) {
        if self.leaves[number].wakes_at.take_if(|time| *time <= self.now).is_some() {
            self.step(number);
        }
    }

    /// Does what the leaf's mesh and uplinks want.
    fn step(&mut self, number: usize) {
        let (now, leaf) = (self.now, &mut self.leaves[number]);
        let Some((run, mesh)) = &mut leaf.online else { return };
        let (run, moves) = (*run, Vec::from_iter(std::iter::from_fn(|| mesh.poll(now, None))));
        let mut wakes = Vec::from_iter(mesh.needs_links().then_some(now + RETRY));
        let mut requests = Vec::new();
        for (hub, link) in leaf.links.iter_mut().filter(|(_, link)| !link.busy) {
            match link.uplink.next(now, leaf.log.len() as u64) {
                UplinkAction::Wait { until } => wakes.extend(until),
                step => {
                    link.busy = true;
                    requests.push(Event::Request {
                        leaf: number,
                        hub: *hub,
                        wire: link.wire,
                        step,
                    });
                }
            }
        }
        if let Some(time) =
            wakes.into_iter().min().filter(|time| leaf.wakes_at.is_none_or(|set| *time < set))
        {
            leaf.wakes_at = Some(time);
            self.at(time, Event::Wake { leaf: number });
        }
        for request in requests {
            let arrival = self.arrival();
            self.at(arrival, request);
        }
        for next in moves {
            if let MeshAction::Dial(address) = next {
                self.dial(Member::Leaf(number), run, &address);
            }
        }
    }

    pub fn leaf_dialled(&mut self, number: usize, run: u64, hub: usize, answered: bool) {
        let (reached, wire) = (answered && self.carries(Member::Leaf(number), hub), self.number());
        let (name, leaf) = (&self.hubs[hub].name, &mut self.leaves[number]);
        let Some((_, mesh)) = leaf.online.as_mut().filter(|(current, _)| *current == run) else {
            return;
        };
        if reached && mesh.needs(name) {
            mesh.link_up(self.now, name);
            leaf.links
                .insert(hub, Link { wire, works: true, uplink: Uplink::default(), busy: false });
        }
        mesh.handle_dial_result(self.now, name, reached.then_some(name));
        self.step(number);
    }

    pub fn break_leaf_links(&mut self, number: usize) {
        let links = self.leaves[number].links.iter();
        let cut =
            links.filter(|(hub, link)| link.works && !self.carries(Member::Leaf(number), **hub));
        for (hub, wire) in cut.map(|(hub, link)| (*hub, link.wire)).collect::<Vec<_>>() {
            self.leaves[number].links.entry(hub).and_modify(|link| link.works = false);
            self.notice_later(Member::Leaf(number), hub, wire);
        }
    }

    pub fn leaf_notices(&mut self, number: usize, hub: usize, wire: u64) {
        let leaf = &mut self.leaves[number];
        if let (true, Some((_, mesh))) =
            (leaf.links.get(&hub).is_some_and(|l| l.wire == wire), &mut leaf.online)
        {
            leaf.links.remove(&hub);
            mesh.link_down(self.now, &self.hubs[hub].name);
            self.step(number);
        }
    }

    fn working_link(&mut self, leaf: usize, hub: usize, wire: u64) -> Option<&mut Link> {
        self.leaves[leaf].links.get_mut(&hub).filter(|link| link.wire == wire && link.works)
    }

    /// A leaf's request reaches its hub.
    pub fn request(&mut self, leaf: usize, number: usize, wire: u64, step: UplinkAction) {
        if self.working_link(leaf, number, wire).is_none() {
            return;
        }
        let (fresh, arrival) = (self.number(), self.arrival());
        let (hub, log, name) = (&mut self.hubs[number], &self.leaves[leaf].log, leaf_name(leaf));
        let (after, entries) = match step {
            UplinkAction::Send { after } => (after, &log[after as usize..]),
            _ => (0, &log[..0]),
        };
        let terms = match step {
            UplinkAction::Renew { lease } => {
                hub.live.as_mut().and_then(|live| live.leases.renew(self.now, &name, lease))
            }
            _ => {
                let held = hub.take_in(leaf, after, entries);
                let lease = *hub.held.entry(leaf).or_default().lease.get_or_insert(fresh);
                hub.live.as_mut().map(|live| live.leases.grant(self.now, &name, lease, held))
            }
        };
        let through = (!entries.is_empty()).then_some(log.len() as u64);
        self.at(arrival, Event::Reply { leaf, hub: number, wire, through, terms });
    }

    /// The hub's answer reaches the leaf. Without terms it says that the lease has ended.
    pub fn reply(
        &mut self,
        leaf: usize,
        hub: usize,
        wire: u64,
        through: Option<u64>,
        terms: Option<LeaseTerms>,
    ) {
        let now = self.now;
        let Some(link) = self.working_link(leaf, hub, wire) else { return };
        match terms {
            Some(terms) => link.uplink.answered(now, through, terms),
            None => link.uplink = Uplink::default(),
        }
        link.busy = false;
        let acknowledged = link.uplink.acknowledged() as usize;
        let times = &mut self.leaves[leaf].acknowledged;
        times.resize(times.len().max(acknowledged), now);
        self.step(leaf);
    }
}
