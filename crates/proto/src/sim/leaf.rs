//! Drives a leaf's mesh and uplinks over a log in memory.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::store::{LogEntry, publisher_name};
use super::world::{Event, SimNode, World};
use crate::messages::LeaseTerms;
use crate::topology::{AddressSource, Mesh, MeshAction};
use crate::uplink::{Uplink, UplinkAction};

/// How often a leaf that is short of hubs looks again.
const RETRY: Duration = Duration::from_secs(1);

struct LeafLink {
    link_id: u64,
    is_up: bool,
    uplink: Uplink,
    /// Whether a request is under way.
    busy: bool,
}

#[derive(Default)]
pub struct SimLeaf {
    pub is_partitioned: bool,
    pub log: Vec<LogEntry>,
    /// For each entry that a hub has acknowledged, when the first did.
    pub acknowledged: Vec<Instant>,
    /// Its run and its mesh, while it is online.
    online: Option<(u64, Box<Mesh>)>,
    links: BTreeMap<usize, LeafLink>,
    wakes_at: Option<Instant>,
}

impl SimLeaf {
    pub fn is_online(&self) -> bool {
        self.online.is_some()
    }

    pub fn is_linked_to(&self, hub: usize) -> bool {
        self.links.get(&hub).is_some_and(|link| link.is_up)
    }

    /// The hubs that have its whole log.
    pub fn copies(&self) -> usize {
        self.links
            .values()
            .filter(|link| link.is_up && link.uplink.has(self.log.len() as u64))
            .count()
    }
}

impl World {
    pub fn start_leaf(&mut self, number: usize) {
        let mut mesh = Mesh::new(self.now, publisher_name(number), 2, self.rng.random());
        for hub in self.listing(8) {
            mesh.learn(self.now, Some(&hub), &hub, AddressSource::Discovered);
        }
        self.leaves[number].online = Some((self.number(), Box::new(mesh)));
        self.drive_leaf(number);
    }

    pub fn stop_leaf(&mut self, number: usize) {
        let leaf = &mut self.leaves[number];
        leaf.online = None;
        leaf.links = BTreeMap::new();
    }

    /// Publishes an object, or withdraws it if it is published.
    pub fn toggle(&mut self, leaf: usize, object: u32) {
        let log = &mut self.leaves[leaf].log;
        log.push(LogEntry::toggle(log, object));
        self.drive_leaf(leaf);
    }

    pub fn wake(&mut self, number: usize) {
        if self.leaves[number].wakes_at.take_if(|time| *time <= self.now).is_some() {
            self.drive_leaf(number);
        }
    }

    /// Carries out the actions of the leaf's mesh and uplinks.
    fn drive_leaf(&mut self, number: usize) {
        let now = self.now;
        let leaf = &mut self.leaves[number];
        let Some((run, mesh)) = &mut leaf.online else { return };
        let run = *run;
        let mesh_actions = Vec::from_iter(std::iter::from_fn(|| mesh.poll(now, None)));
        let mut wakes = Vec::from_iter(mesh.needs_links().then_some(now + RETRY));
        let mut requests = Vec::new();
        for (hub, link) in leaf.links.iter_mut().filter(|(_, link)| !link.busy) {
            match link.uplink.poll(now, leaf.log.len() as u64) {
                UplinkAction::Wait { until } => wakes.extend(until),
                action => {
                    link.busy = true;
                    requests.push(Event::Request {
                        leaf: number,
                        hub: *hub,
                        link_id: link.link_id,
                        action,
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
        for next in mesh_actions {
            if let MeshAction::Dial(address) = next {
                self.dial(SimNode::Leaf(number), run, &address);
            }
        }
    }

    pub fn leaf_dialled(&mut self, number: usize, run: u64, hub: usize, answered: bool) {
        let reached = answered && self.can_reach(SimNode::Leaf(number), hub);
        let link_id = self.number();
        let name = &self.hubs[hub].name;
        let leaf = &mut self.leaves[number];
        let Some((_, mesh)) = leaf.online.as_mut().filter(|(current, _)| *current == run) else {
            return;
        };
        if reached && mesh.needs(name) {
            mesh.link_up(self.now, name);
            leaf.links.insert(
                hub,
                LeafLink { link_id, is_up: true, uplink: Uplink::default(), busy: false },
            );
        }
        mesh.handle_dial_result(self.now, name, reached.then_some(name));
        self.drive_leaf(number);
    }

    pub fn break_leaf_links(&mut self, number: usize) {
        let links = self.leaves[number].links.iter();
        let cut =
            links.filter(|(hub, link)| link.is_up && !self.can_reach(SimNode::Leaf(number), **hub));
        for (hub, link_id) in cut.map(|(hub, link)| (*hub, link.link_id)).collect::<Vec<_>>() {
            self.leaves[number].links.entry(hub).and_modify(|link| link.is_up = false);
            self.schedule_link_loss(SimNode::Leaf(number), hub, link_id);
        }
    }

    pub fn handle_leaf_link_lost(&mut self, number: usize, hub: usize, link_id: u64) {
        let leaf = &mut self.leaves[number];
        if leaf.links.get(&hub).is_some_and(|link| link.link_id == link_id)
            && let Some((_, mesh)) = &mut leaf.online
        {
            leaf.links.remove(&hub);
            mesh.link_down(self.now, &self.hubs[hub].name);
            self.drive_leaf(number);
        }
    }

    fn working_link(&mut self, leaf: usize, hub: usize, link_id: u64) -> Option<&mut LeafLink> {
        self.leaves[leaf].links.get_mut(&hub).filter(|link| link.link_id == link_id && link.is_up)
    }

    /// A leaf's request reaches its hub.
    pub fn request(&mut self, leaf: usize, number: usize, link_id: u64, action: UplinkAction) {
        if self.working_link(leaf, number, link_id).is_none() {
            return;
        }
        let unused_id = self.number();
        let arrival = self.arrival();
        let (after, entries) = match action {
            UplinkAction::Send { after } => {
                (after, self.leaves[leaf].log[after as usize..].to_vec())
            }
            _ => (0, Vec::new()),
        };
        let terms = self.with_hub(number, |hub, cx| match action {
            UplinkAction::Renew { lease } => hub.leases.renew(cx.now, &publisher_name(leaf), lease),
            _ => hub.handle_batch(cx, leaf, after, &entries, unused_id),
        });
        let terms = terms.flatten();
        let through = entries.last().map(|entry| entry.seq);
        self.at(arrival, Event::Reply { leaf, hub: number, link_id, through, terms });
    }

    /// The hub's answer reaches the leaf. Without terms it says that the lease has ended.
    pub fn reply(
        &mut self,
        leaf: usize,
        hub: usize,
        link_id: u64,
        through: Option<u64>,
        terms: Option<LeaseTerms>,
    ) {
        let now = self.now;
        let Some(link) = self.working_link(leaf, hub, link_id) else { return };
        match terms {
            Some(terms) => link.uplink.handle_response(now, through, terms),
            None => link.uplink = Uplink::default(),
        }
        link.busy = false;
        let acknowledged = link.uplink.acknowledged() as usize;
        let times = &mut self.leaves[leaf].acknowledged;
        times.resize(times.len().max(acknowledged), now);
        self.drive_leaf(leaf);
    }
}
