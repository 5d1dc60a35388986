//! Starts the simulated hubs, and carries frames over the links between them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_core::frame::Frame;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::hub::{Context, HubOutput, RunningHub};
use super::record::SearchTarget;
use super::store::MemoryStore;
use super::world::{Event, SimNode, World};
use crate::Name;
use crate::topology::{AddressSource, MAX_HUB_LINKS, MeshAction};

const TICK: Duration = Duration::from_millis(100);
const WEBCACHE_INTERVAL: Duration = Duration::from_secs(60);

/// A link between two hubs.
pub struct HubLink {
    pub ends: [usize; 2],
    /// When the last frame sent from each end arrives. The next cannot overtake it.
    busy_until: [Instant; 2],
}

/// A hub's machine, whether or not the hub is running.
pub struct SimHub {
    pub name: Name,
    pub is_partitioned: bool,
    pub store: MemoryStore,
    pub running: Option<RunningHub>,
    /// Tells the events of this run from those of an earlier one.
    run: u64,
    /// The ids of the links that it believes to be up, by the hub at the other end.
    pub links: BTreeMap<usize, u64>,
    /// The hubs that it has ever been linked to.
    remembered: BTreeSet<usize>,
    webcache_at: Option<Instant>,
}

impl SimHub {
    pub fn new(number: usize) -> Self {
        Self {
            name: format!("h{number}").into(),
            is_partitioned: false,
            store: MemoryStore::default(),
            running: None,
            run: 0,
            links: BTreeMap::new(),
            remembered: BTreeSet::new(),
            webcache_at: None,
        }
    }

    /// A hub's name is its address too.
    pub fn number(name: &str) -> usize {
        name[1..].parse().expect("the simulator made this name")
    }

    pub fn crash(&mut self) {
        self.running = None;
        self.links.clear();
        self.webcache_at = None;
    }

    fn is_in_run(&self, run: u64) -> bool {
        self.running.is_some() && self.run == run
    }
}

impl World {
    pub fn start_hub(&mut self, number: usize) {
        let run = self.number();
        let hub = &mut self.hubs[number];
        let mut running =
            RunningHub::start(self.now, hub.name.clone(), run << 20, self.rng.random(), &hub.store);
        for other in hub.remembered.iter().map(|other| format!("h{other}")) {
            running.mesh.learn(self.now, Some(&other), &other, AddressSource::Previous);
            running.router.expect(self.now, &other, Duration::ZERO);
        }
        hub.running = Some(running);
        hub.run = run;
        self.tick(number, run);
    }

    /// Lets `work` act on a hub, if that is running.
    pub fn with_hub<T>(
        &mut self,
        number: usize,
        work: impl FnOnce(&mut RunningHub, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let SimHub { running, store, .. } = &mut self.hubs[number];
        let is_linked =
            |publisher| self.publishers.get(&publisher).is_some_and(|it| it.is_linked_to(number));
        Some(work(running.as_mut()?, &mut Context { now: self.now, store, is_linked: &is_linked }))
    }

    /// Some hubs that are running, as a WebCache lists them.
    pub fn listing(&mut self, limit: usize) -> Vec<Name> {
        let running = self.hubs.iter().filter(|hub| hub.running.is_some());
        running.map(|hub| hub.name.clone()).sample(&mut self.rng, limit)
    }

    pub fn tick(&mut self, number: usize, run: u64) {
        let now = self.now;
        if !self.hubs[number].is_in_run(run) {
            return;
        }
        let mut listed = Vec::new();
        if self.hubs[number].webcache_at.is_none_or(|due| due <= now) {
            self.hubs[number].webcache_at = Some(now + WEBCACHE_INTERVAL);
            listed = self.listing(50);
        }
        let actions = self.with_hub(number, |hub, cx| {
            for name in &listed {
                hub.mesh.learn(now, Some(name), name, AddressSource::Discovered);
                hub.router.expect(now, name, Duration::ZERO);
            }
            hub.tick(cx);
            Vec::from_iter(std::iter::from_fn(|| hub.mesh.poll(now, Some(hub.router.map()))))
        });
        for action in actions.unwrap_or_default() {
            match action {
                MeshAction::Dial(address) => self.dial(SimNode::Hub(number), run, &address),
                MeshAction::Drop(peer) => self.close(number, SimHub::number(&peer)),
            }
        }
        self.drain(number);
        self.at(now + TICK, Event::Tick { hub: number, run });
    }

    /// Starts a search at a hub, and returns the number under which its outcome is listed.
    pub fn search(&mut self, entry: usize, reader: &str, target: SearchTarget) -> u64 {
        let number = self.number();
        self.with_hub(entry, |hub, cx| hub.search(cx.now, number, reader, target));
        self.drain(entry);
        number
    }

    /// Takes all the output that a hub has ready.
    pub fn drain(&mut self, from: usize) {
        while let Some(output) = self.with_hub(from, RunningHub::poll).flatten() {
            match output {
                HubOutput::Send { to, frame } => self.send(from, SimHub::number(&to), frame),
                HubOutput::Notice(publisher) => self.notify(from, publisher),
                HubOutput::SearchFinished { number, outcome } => {
                    self.outcomes.push((number, outcome))
                }
            }
        }
    }

    fn send(&mut self, from: usize, to: usize, frame: Frame) {
        let traffic = self.traffic.entry(frame.function).or_default();
        traffic.messages += 1;
        traffic.bytes += frame.wire_len() as u64;
        let arrival = self.arrival();
        let Some(&link_id) = self.hubs[from].links.get(&to) else { return };
        let Some(HubLink { ends, busy_until }) = self.hub_links.get_mut(&link_id) else { return };
        let busy_until = &mut busy_until[usize::from(ends[1] == from)];
        *busy_until = arrival.max(*busy_until);
        let arrival = *busy_until;
        self.at(arrival, Event::Frame { to, from, link_id, frame });
    }

    pub fn deliver(&mut self, to: usize, from: usize, link_id: u64, frame: Frame) {
        let sender = self.hubs[from].name.clone();
        if self.hub_links.contains_key(&link_id)
            && let Some(hub) = &mut self.hubs[to].running
        {
            hub.router
                .handle_frame_inline(self.now, &sender, frame)
                .expect("hubs understand each other");
            self.drain(to);
        }
    }

    pub fn hub_dialled(&mut self, from: usize, run: u64, to: usize, answered: bool) {
        if !self.hubs[from].is_in_run(run) {
            return;
        }
        let reached = answered && self.can_reach(SimNode::Hub(from), to);
        let is_linked =
            self.hubs[from].links.get(&to).is_some_and(|id| self.hub_links.contains_key(id));
        let has_room = |hub: usize| self.hubs[hub].links.len() < MAX_HUB_LINKS;
        if reached && !is_linked && has_room(from) && has_room(to) {
            self.link(from, to);
        }
        let name = self.hubs[to].name.clone();
        self.with_hub(from, |hub, cx| {
            hub.mesh.handle_dial_result(cx.now, &name, reached.then_some(&name))
        });
    }

    fn link(&mut self, a: usize, b: usize) {
        let link_id = self.number();
        self.hub_links.insert(link_id, HubLink { ends: [a, b], busy_until: [self.now; 2] });
        for (here, there) in [(a, b), (b, a)] {
            self.unlink(here, there);
            let name = self.hubs[there].name.clone();
            self.hubs[here].remembered.insert(there);
            self.hubs[here].links.insert(there, link_id);
            self.with_hub(here, |hub, cx| {
                hub.mesh.link_up(cx.now, &name);
                hub.router.link_up(cx.now, &name);
            });
            self.drain(here);
        }
    }

    fn unlink(&mut self, here: usize, there: usize) -> Option<u64> {
        let name = self.hubs[there].name.clone();
        let link_id = self.hubs[here].links.remove(&there)?;
        self.with_hub(here, |hub, cx| {
            hub.mesh.link_down(cx.now, &name);
            hub.router.link_down(cx.now, &name);
        });
        self.drain(here);
        Some(link_id)
    }

    /// Closes a link and tells the other end.
    fn close(&mut self, here: usize, there: usize) {
        if let Some(link_id) = self.unlink(here, there)
            && self.hub_links.remove(&link_id).is_some()
        {
            let arrival = self.arrival();
            self.at(arrival, Event::LinkLost { at: SimNode::Hub(there), peer: here, link_id });
        }
    }

    pub fn handle_hub_link_lost(&mut self, here: usize, there: usize, link_id: u64) {
        if self.hubs[here].links.get(&there) == Some(&link_id) {
            self.unlink(here, there);
        }
    }
}
