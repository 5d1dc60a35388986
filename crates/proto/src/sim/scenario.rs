//! What the simulated network goes through.

use std::collections::BTreeMap;
use std::time::Duration;

use axep_core::frame::Function;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::hub::QUERY_TIMEOUT;
use super::oracle::{Oracle, PROPAGATION_TIME, PendingSearch};
use super::publisher::PublisherDisk;
use super::record::{HUB_PUBLISHERS, LogEntry, ObjectId, READERS, SearchTarget, TOPICS};
use super::report::Report;
use super::store::{Batch, StoredLog};
use super::world::{SECOND, World};

/// Objects that each publisher starts with.
const OBJECTS: u32 = 3;

/// The time for the mesh to form, at the start and after a fault has been repaired.
const RECOVERY_TIME: Duration = Duration::from_secs(40);

/// The parameters of one simulation.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// The same seed gives the same run.
    pub seed: u64,
    /// How many hubs there are.
    pub hubs: usize,
    /// How many leaves there are.
    pub leaves: usize,
    /// The share of messages that lose a packet.
    pub loss: f64,
}

struct Simulation {
    world: World,
    leaves: usize,
    oracle: Oracle,
    report: Report,
    searches: BTreeMap<u64, PendingSearch>,
    /// The publishers that are going to be rolled back. They make half of the changes.
    watched: Vec<usize>,
}

/// Copies of some nodes' disks.
struct Backups {
    hubs: Vec<(usize, BTreeMap<usize, StoredLog>)>,
    publishers: Vec<(usize, PublisherDisk)>,
}

impl Scenario {
    /// Starts the network, then takes it through crashes, a partition, restores and rollbacks.
    /// Leaves come and go all the while, and they and the hubs publish, restrict and withdraw.
    pub fn run(self) -> Report {
        let world = World::new(self.seed, self.hubs, self.loss);
        let mut run = Simulation {
            oracle: Oracle::new(world.now),
            world,
            leaves: self.leaves,
            report: Report::default(),
            searches: BTreeMap::new(),
            watched: Vec::new(),
        };
        run.start();
        run.measure();
        run.run_without_fault();

        let crashed = run.some_hubs();
        run.world.crash(&crashed);
        run.run_with_fault();
        run.recover();

        run.world.partition(0.3);
        run.run_with_fault();
        run.world.partition(0.0);
        run.recover();

        // Some hubs miss the changes after the backups, and return only after the rollback.
        let backups = run.back_up();
        run.run_without_fault();
        let crashed = run.some_hubs();
        run.world.crash(&crashed);
        run.run_with_fault();
        run.roll_back(backups);
        run.run_with_fault();
        run.recover();

        let World { hub_links, recovered, conflicts, .. } = run.world;
        let mean_links = hub_links.len() as f64 * 2.0 / self.hubs as f64;
        Report { mean_links, recovered, conflicts, ..run.report }
    }
}

impl Simulation {
    fn start(&mut self) {
        let hubs = self.world.hubs.len();
        for hub in 0..hubs {
            self.world.start_hub(hub);
            self.world.run(SECOND * 5 / hubs as u32);
        }
        for publisher in (0..self.leaves).chain(HUB_PUBLISHERS..HUB_PUBLISHERS + hubs) {
            (0..OBJECTS).for_each(|object| self.world.sign(publisher, object, Some(0)));
            self.world.start_publisher(publisher);
            self.world.run(SECOND * 5 / (self.leaves + hubs) as u32);
        }
        // One object of each hub is seeded at another, which borrows it unless it is a replica.
        for hub in 0..hubs {
            for seeder in [hub, (hub + 1) % hubs] {
                self.world
                    .with_hub(seeder, |seeder, _| seeder.handle_seed((HUB_PUBLISHERS + hub, 0)));
                self.world.run(SECOND / hubs as u32);
            }
        }
        self.world.run(RECOVERY_TIME);
        self.check_recovery();
        self.report.start_bytes_per_hub = self.gossip_bytes() / hubs as u64;
    }

    fn gossip_bytes(&self) -> u64 {
        let gossip =
            [Function::ADVERT, Function::SUMMARY].map(|function| self.world.traffic.get(&function));
        gossip.into_iter().flatten().map(|traffic| traffic.bytes).sum()
    }

    /// Measures the cost of a change, and of a search that one hub can answer.
    fn measure(&mut self) {
        const SAMPLES: u32 = 100;
        let hubs = self.world.hubs.len();
        let before = self.gossip_bytes();
        for _ in 0..SAMPLES {
            self.change_something();
            self.world.run(SECOND / 10);
        }
        self.world.run(PROPAGATION_TIME);
        self.report.change_bytes_per_hub =
            (self.gossip_bytes() - before) / u64::from(SAMPLES) / hubs as u64;
        let maps =
            self.world.hubs.iter().flat_map(|hub| &hub.running).map(|running| running.router.map());
        let summaries = maps.flat_map(|map| map.hubs.values()).filter_map(|hub| hub.summary.held());
        self.report.summary_bytes_per_hub =
            summaries.map(|summary| summary.byte_len() as u64).sum::<u64>() / hubs as u64;

        // These belong to no publisher, so that each is on one hub.
        let lone = |sample: u32| (self.leaves + sample as usize, 0);
        let objects: Vec<_> = (0..SAMPLES).map(lone).collect();
        for (owner, object) in &objects {
            let hub = self.world.rng.random_range(0..hubs);
            let batch = Batch { log: 1, after: 0, entries: vec![LogEntry::first(1, *object)] };
            self.world.hubs[hub]
                .store
                .write(*owner, |stored| stored.append(self.world.now, &batch));
        }
        self.world.run(PROPAGATION_TIME);
        for object in &objects {
            let entry = self.world.rng.random_range(0..hubs);
            self.world.search(entry, READERS[0], SearchTarget::Object(*object));
        }
        self.world.run(QUERY_TIMEOUT);
        let found =
            self.world.outcomes.drain(..).filter(|(_, outcome)| outcome.hits.len() == 1).count();
        self.report.missed_reachable += u64::from(SAMPLES) - found as u64;
        let messages =
            self.world.traffic.get(&Function::AX_QUERY).map_or(0, |traffic| traffic.messages);
        self.report.messages_per_search = messages as f64 / f64::from(SAMPLES);
        // Each hub passes a flooded request to all neighbours but the one that it came from.
        self.report.messages_per_flood = (self.world.hub_links.len() * 2 + 1 - hubs) as f64;
        for hub in &mut self.world.hubs {
            hub.store.logs.retain(|owner, _| self.world.publishers.contains_key(owner));
        }
    }

    /// Has some publisher publish, restrict or withdraw an object.
    fn change_something(&mut self) -> ObjectId {
        let World { rng, hubs, .. } = &mut self.world;
        let publisher = match self.watched.iter().choose(rng) {
            Some(watched) if rng.random_bool(0.5) => *watched,
            _ if rng.random_bool(0.1) => HUB_PUBLISHERS + rng.random_range(0..hubs.len()),
            _ => rng.random_range(0..self.leaves),
        };
        let object = rng.random_range(0..OBJECTS * 2);
        let readers = match rng.random_range(0..3) {
            0 => None,
            1 => Some(rng.random_range(1..1 << READERS.len())),
            _ => Some(0),
        };
        let is_down =
            publisher.checked_sub(HUB_PUBLISHERS).is_some_and(|hub| hubs[hub].running.is_none());
        if !is_down && !self.oracle.gone.contains_key(&publisher) {
            self.world.sign(publisher, object, readers);
        }
        (publisher, object)
    }

    /// A tenth of the hubs.
    fn some_hubs(&mut self) -> Vec<usize> {
        let hubs = self.world.hubs.len();
        (0..hubs).sample(&mut self.world.rng, hubs.div_ceil(10))
    }

    fn back_up(&mut self) -> Backups {
        let hubs = self.some_hubs();
        let leaves = (0..self.leaves).filter(|leaf| !self.oracle.gone.contains_key(leaf));
        self.watched = leaves.sample(&mut self.world.rng, 8);
        self.watched.extend(hubs.iter().map(|hub| HUB_PUBLISHERS + hub));
        let World { hubs: all, publishers, .. } = &self.world;
        Backups {
            hubs: hubs.into_iter().map(|hub| (hub, all[hub].store.logs.clone())).collect(),
            publishers: self.watched.iter().map(|at| (*at, publishers[at].disk.clone())).collect(),
        }
    }

    /// Starts nodes from their backups: as a plain copy, as a restore, or from before their first
    /// record, which gives the log a new id.
    fn roll_back(&mut self, Backups { hubs, publishers }: Backups) {
        self.oracle.is_rolled_back = true;
        for (hub, mut logs) in hubs {
            // The rollback would revive the leases of the leaves that have left since.
            logs.retain(|publisher, _| !self.oracle.gone.contains_key(publisher));
            self.world.crash(&[hub]);
            self.world.hubs[hub].store.logs = logs;
        }
        for (number, disk) in publishers {
            self.world.publisher(number).disk = match self.world.rng.random_range(0..5) {
                0 => PublisherDisk::default(),
                1 => PublisherDisk { is_restored: true, ..disk },
                _ => disk,
            };
            self.world.publisher(number).running = None;
            self.world.share_with_host(number);
        }
        self.world.forget_lost_records();
        for number in self.watched.clone() {
            if let Some(hub) = number.checked_sub(HUB_PUBLISHERS) {
                self.world.start_hub(hub);
            }
            // It has not asked any hub yet, and may contradict what it has lost.
            let object = self.world.rng.random_range(0..OBJECTS);
            if !self.oracle.gone.contains_key(&number) {
                self.world.sign(number, object, Some(0));
                self.world.start_publisher(number);
            }
        }
    }

    /// Ten seconds without a fault.
    fn run_without_fault(&mut self) {
        self.run_workload(SECOND * 10);
    }

    /// Runs with a fault that has just struck. Some leaves stop meanwhile, a few of them
    /// permanently.
    fn run_with_fault(&mut self) {
        self.oracle.strike(self.world.now);
        self.run_workload(SECOND * 15);
        for leaf in (0..self.leaves).sample(&mut self.world.rng, self.leaves.div_ceil(20)) {
            self.world.publisher(leaf).running = None;
            // Every publisher that is rolled back has to start again, so none leaves meanwhile.
            if self.world.rng.random_bool(0.3) && self.watched.is_empty() {
                self.oracle.gone.entry(leaf).or_insert(self.world.now);
            }
        }
        self.run_workload(SECOND * 5);
    }

    /// Starts the nodes that are down, and judges the answers while the network recovers and after.
    fn recover(&mut self) {
        for hub in 0..self.world.hubs.len() {
            if self.world.hubs[hub].running.is_none() {
                self.world.start_hub(hub);
                self.oracle.note_restarts(self.world.now);
            }
        }
        let stopped = self.world.publishers.iter().filter(|(_, it)| it.running.is_none());
        for number in Vec::from_iter(stopped.map(|(number, _)| *number)) {
            if !self.oracle.gone.contains_key(&number) {
                self.world.start_publisher(number);
            }
        }
        self.run_workload(SECOND * 10);
        self.world.run(RECOVERY_TIME);
        self.oracle.fault = None;
        self.oracle.is_rolled_back = false;
        self.check_recovery();
        self.run_without_fault();
    }

    fn check_recovery(&mut self) {
        let is_split = self.world.components().iter().any(|component| *component != Some(0));
        let hubs = self.world.hubs.len();
        let short = self.world.publishers.iter().filter(|(number, publisher)| {
            let others = hubs - usize::from(**number >= HUB_PUBLISHERS);
            publisher.running.is_some() && publisher.copies() < others.min(2)
        });
        self.report.unrepaired += u64::from(is_split) + short.count() as u64;
        self.report.forgotten += self.world.forgotten_retractions();
    }

    /// Publishes, withdraws and searches for `span`, then judges the searches.
    fn run_workload(&mut self, span: Duration) {
        const STEP: Duration = Duration::from_millis(250);
        let mut changed = Vec::new();
        for step in 0..(span.as_millis() / STEP.as_millis()) as usize {
            changed.push(self.change_something());
            // Each change is looked for as soon as it has to show.
            let due = step.checked_sub(9).map(|earlier| SearchTarget::Object(changed[earlier]));
            let rng = &mut self.world.rng;
            let topic = SearchTarget::Topic(rng.random_range(0..TOPICS));
            let watched =
                self.watched.iter().choose(rng).map(|at| (*at, rng.random_range(0..OBJECTS)));
            let watched = watched.map(SearchTarget::Object);
            due.into_iter().chain([topic]).chain(watched).for_each(|target| self.search(target));
            self.world.run(STEP);
            let links = self.world.hubs.iter().map(|hub| hub.links.len());
            self.report.most_links = links.fold(self.report.most_links, usize::max);
        }
        // A search may wait for silent hubs, and then again for one that has more retractions.
        let deadline = self.world.now + QUERY_TIMEOUT * 2 + SECOND;
        while self.world.outcomes.len() < self.searches.len() && self.world.now < deadline {
            self.world.run(STEP);
        }
        let mut outcomes: BTreeMap<_, _> = self.world.outcomes.drain(..).collect();
        for (number, search) in std::mem::take(&mut self.searches) {
            let outcome = outcomes.remove(&number).expect("every search ends by its deadline");
            self.oracle.judge(&self.world, &search, &outcome, &mut self.report);
        }
    }

    fn search(&mut self, target: SearchTarget) {
        let World { hubs, rng, .. } = &mut self.world;
        let up = (0..hubs.len()).filter(|hub| hubs[*hub].running.is_some());
        let Some(entry) = up.choose(rng) else { return };
        let reader = READERS[rng.random_range(0..READERS.len())];
        let search = self.oracle.begin(&self.world, entry, reader, target);
        self.searches.insert(self.world.search(entry, reader, target), search);
    }
}
