//! What the simulated network goes through, and the oracle that judges every answer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_core::frame::Function;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::hub::{LEASE, QUERY_TIMEOUT};
use super::store::{LogEntry, ObjectId, SearchTarget, TOPICS};
use super::world::{IDLE_TIMEOUT, SECOND, World};

/// A record has this long from its acknowledgement until it is to be found everywhere.
const PROPAGATION_TIME: Duration = Duration::from_secs(2);

/// Objects that each leaf starts with.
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

/// What a run showed. Each count of faults should be 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// Searches that were judged.
    pub searches: u64,
    /// Those that said that they were incomplete.
    pub incomplete: u64,
    /// Hits that those searches had to have.
    pub hits_due: u64,
    /// Fault: searches that were called complete and lacked a record.
    pub falsely_complete: u64,
    /// Fault: searches that lacked a record on a hub within reach, once broken links were noticed.
    pub missed_reachable: u64,
    /// Searches that lacked one while dead links still seemed alive, or before the adverts had
    /// crossed a link that had just joined two parts of the mesh. They said so.
    pub missed_before_notice: u64,
    /// Fault: searches that returned a record which was withdrawn.
    pub stale: u64,
    /// Searches that returned a record whose lease had expired. A hub ends leases one at a time,
    /// so it falls behind when hundreds expire together, as they do one term after its restart.
    pub expired: u64,
    /// The longest time after its leaf had left that such a record was found.
    pub expired_found_after: Duration,
    /// Fault: searches that were incomplete in a network without faults.
    pub needlessly_incomplete: u64,
    /// Fault: times that the mesh was split, or a leaf was not on two hubs, after recovery.
    pub unrepaired: u64,
    /// The mean number of a hub's links to hubs, at the end.
    pub mean_links: f64,
    /// The most such links that any hub was seen to have.
    pub most_links: usize,
    /// Requests and responses for a search that one hub can answer.
    pub messages_per_search: f64,
    /// The requests alone of flooding that search over the same links.
    pub messages_per_flood: f64,
    /// Bytes of adverts and summaries sent to one hub while the network starts.
    pub start_bytes_per_hub: u64,
    /// The same for each record that is published or withdrawn later.
    pub change_bytes_per_hub: u64,
    /// Bytes of other hubs' summaries that one hub holds.
    pub summary_bytes_per_hub: u64,
}

impl Report {
    /// The sum of all counts that should be 0.
    pub fn faults(&self) -> u64 {
        self.falsely_complete
            + self.missed_reachable
            + self.stale
            + self.needlessly_incomplete
            + self.unrepaired
    }
}

/// A search in progress, with what it has to find.
struct PendingSearch {
    target: SearchTarget,
    /// Changes that were acknowledged after this may show or not.
    as_of: Instant,
    /// The matching objects on hubs within reach of the entry hub.
    reachable: BTreeSet<ObjectId>,
    began: Instant,
    /// Whether the entry hub has had time to learn which hubs are within reach.
    is_topology_known: bool,
}

struct Simulation {
    world: World,
    report: Report,
    searches: BTreeMap<u64, PendingSearch>,
    /// When the present fault struck.
    fault: Option<Instant>,
    /// The leaves that have left permanently, and when.
    gone: BTreeMap<usize, Instant>,
    /// The connected components of the mesh at the last search, and when they last changed.
    components: Vec<Option<usize>>,
    components_changed: Instant,
}

impl Scenario {
    /// Starts the network, then takes it through crashes and a partition, with leaves coming, going
    /// and publishing all the while.
    pub fn run(self) -> Report {
        let world = World::new(self.seed, self.hubs, self.leaves, self.loss);
        let mut run = Simulation {
            components: Vec::new(),
            components_changed: world.now,
            world,
            report: Report::default(),
            searches: BTreeMap::new(),
            fault: None,
            gone: BTreeMap::new(),
        };
        run.start();
        run.measure();
        run.run_without_fault();

        let crashed = (0..self.hubs).sample(&mut run.world.rng, self.hubs.div_ceil(10));
        run.world.crash(&crashed);
        run.run_with_fault();
        crashed.into_iter().for_each(|hub| run.world.start_hub(hub));
        run.recover();

        run.world.partition(0.3);
        run.run_with_fault();
        run.world.partition(0.0);
        run.recover();

        run.report.mean_links = run.world.hub_links.len() as f64 * 2.0 / self.hubs as f64;
        run.report
    }
}

impl Simulation {
    fn start(&mut self) {
        let hubs = self.world.hubs.len();
        let leaves = self.world.leaves.len();
        for hub in 0..hubs {
            self.world.start_hub(hub);
            self.world.run(SECOND * 5 / hubs as u32);
        }
        for leaf in 0..leaves {
            (0..OBJECTS).for_each(|object| self.world.toggle(leaf, object));
            self.world.start_leaf(leaf);
            self.world.run(SECOND * 5 / leaves as u32);
        }
        self.world.run(RECOVERY_TIME);
        self.check_topology();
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

        // These belong to no leaf, so that each is on one hub, as a hub's own records are.
        let lone = |sample: u32| (self.world.leaves.len() + sample as usize, 0);
        let objects: Vec<_> = (0..SAMPLES).map(lone).collect();
        for (owner, object) in &objects {
            let hub = self.world.rng.random_range(0..hubs);
            self.world.hubs[hub].store.append(*owner, None, 0, &[LogEntry::toggle(&[], *object)]);
        }
        self.world.run(PROPAGATION_TIME);
        for object in &objects {
            let entry = self.world.rng.random_range(0..hubs);
            self.world.search(entry, SearchTarget::Object(*object));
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
        let leaves = self.world.leaves.len();
        self.world
            .hubs
            .iter_mut()
            .for_each(|hub| hub.store.logs.retain(|owner, _| *owner < leaves));
    }

    fn change_something(&mut self) -> ObjectId {
        let leaf = self.world.rng.random_range(0..self.world.leaves.len());
        let object = self.world.rng.random_range(0..OBJECTS * 2);
        if !self.gone.contains_key(&leaf) {
            self.world.toggle(leaf, object);
        }
        (leaf, object)
    }

    /// Ten seconds without a fault.
    fn run_without_fault(&mut self) {
        self.run_workload(SECOND * 10);
    }

    /// Runs with a fault that has just struck. Some leaves stop meanwhile, a few of them
    /// permanently.
    fn run_with_fault(&mut self) {
        self.fault = Some(self.world.now);
        self.run_workload(SECOND * 15);
        let leaves = self.world.leaves.len();
        for leaf in (0..leaves).sample(&mut self.world.rng, leaves.div_ceil(20)) {
            self.world.stop_leaf(leaf);
            if self.world.rng.random_bool(0.3) {
                self.gone.entry(leaf).or_insert(self.world.now);
            }
        }
        self.run_workload(SECOND * 5);
    }

    /// Lets the network recover, judging its answers while it does and after.
    fn recover(&mut self) {
        for leaf in 0..self.world.leaves.len() {
            if !self.world.leaves[leaf].is_online() && !self.gone.contains_key(&leaf) {
                self.world.start_leaf(leaf);
            }
        }
        self.run_workload(SECOND * 10);
        self.world.run(RECOVERY_TIME);
        self.fault = None;
        self.check_topology();
        self.run_without_fault();
    }

    fn check_topology(&mut self) {
        let is_split = self.world.components().iter().any(|component| *component != Some(0));
        let online = self.world.leaves.iter().filter(|leaf| leaf.is_online());
        let short = online.filter(|leaf| leaf.copies() < self.world.hubs.len().min(2)).count();
        self.report.unrepaired += u64::from(is_split) + short as u64;
    }

    /// Publishes, withdraws and searches for `span`, then judges the searches.
    fn run_workload(&mut self, span: Duration) {
        const STEP: Duration = Duration::from_millis(250);
        let mut changed = Vec::new();
        for step in 0..(span.as_millis() / STEP.as_millis()) as usize {
            changed.push(self.change_something());
            // Each change is looked for as soon as it has to show.
            let due = step.checked_sub(9).map(|earlier| SearchTarget::Object(changed[earlier]));
            let topic = SearchTarget::Topic(self.world.rng.random_range(0..TOPICS));
            due.into_iter().chain([topic]).for_each(|target| self.begin(target));
            self.world.run(STEP);
            let links = self.world.hubs.iter().map(|hub| hub.links.len());
            self.report.most_links = links.fold(self.report.most_links, usize::max);
        }
        self.world.run(QUERY_TIMEOUT + SECOND / 2);
        self.judge();
    }

    fn begin(&mut self, target: SearchTarget) {
        let components = self.world.components();
        let up = (0..components.len()).filter(|hub| components[*hub].is_some());
        let Some(entry) = up.choose(&mut self.world.rng) else { return };
        let within_reach =
            self.world.hubs.iter().zip(&components).filter(|(_, at)| **at == components[entry]);
        let reachable = within_reach
            .flat_map(|(hub, _)| hub.store.objects())
            .filter(|o| target.matches(*o))
            .collect();
        let began = self.world.now;
        let as_of = self.fault.unwrap_or(self.world.now) - PROPAGATION_TIME;
        let is_fault_noticed =
            self.fault.is_none_or(|since| began > since + IDLE_TIMEOUT.end + PROPAGATION_TIME);
        if !self.components.is_empty() && self.components != components {
            self.components_changed = began;
        }
        self.components = components;
        let is_settled = self.fault.is_none() || began > self.components_changed + PROPAGATION_TIME;
        let is_topology_known = is_fault_noticed && is_settled;
        self.searches.insert(
            self.world.search(entry, target),
            PendingSearch { target, as_of, reachable, began, is_topology_known },
        );
    }

    /// Whether an object has to be among the hits, has to be absent, or may be either.
    fn expectation(
        &self,
        (leaf, object): ObjectId,
        search: &PendingSearch,
        ended: Instant,
    ) -> Option<bool> {
        match self.gone.get(&leaf) {
            // A hub that restarts gives each lease a fresh term.
            Some(since) if search.began > *since + LEASE + SECOND * 15 => return Some(false),
            Some(since) if ended > *since + LEASE / 3 => return None,
            _ => {}
        }
        self.is_published((leaf, object), search)
    }

    /// Whether an object is published or withdrawn, unless its last change is too recent to count.
    fn is_published(&self, (leaf, object): ObjectId, search: &PendingSearch) -> Option<bool> {
        let leaf = &self.world.leaves[leaf];
        let last = leaf.log.iter().rposition(|entry| entry.object == object)?;
        let settled = leaf.acknowledged.get(last).is_some_and(|time| *time <= search.as_of);
        settled.then_some(leaf.log[last].is_live())
    }

    fn judge(&mut self) {
        let mut outcomes: BTreeMap<_, _> = self.world.outcomes.drain(..).collect();
        for (number, search) in std::mem::take(&mut self.searches) {
            let outcome = outcomes.remove(&number).expect("every search ends by its deadline");
            let all = (0..self.world.leaves.len())
                .flat_map(|leaf| (0..OBJECTS * 2).map(move |n| (leaf, n)));
            let mut due = 0;
            let mut missed = Vec::new();
            let mut stale = false;
            let mut expired_for = None;
            for object in all.filter(|object| search.target.matches(*object)) {
                let expectation = self.expectation(object, &search, outcome.ended);
                let found = outcome.hits.contains(&object);
                due += u64::from(expectation == Some(true));
                missed.extend((expectation == Some(true) && !found).then_some(object));
                if found && expectation == Some(false) {
                    if self.is_published(object, &search) == Some(false) {
                        stale = true;
                    } else {
                        expired_for = expired_for.max(Some(search.began - self.gone[&object.0]));
                    }
                }
            }
            let complete = outcome.coverage.silent.is_empty();
            let within_reach = missed.iter().any(|object| search.reachable.contains(object));
            let noticed = search.is_topology_known;
            let report = &mut self.report;
            report.searches += 1;
            report.hits_due += due;
            report.incomplete += u64::from(!complete);
            report.falsely_complete += u64::from(complete && !missed.is_empty());
            report.missed_reachable += u64::from(within_reach && noticed);
            report.missed_before_notice += u64::from(within_reach && !noticed);
            report.stale += u64::from(stale);
            report.expired += u64::from(expired_for.is_some());
            report.expired_found_after =
                report.expired_found_after.max(expired_for.unwrap_or_default());
            report.needlessly_incomplete += u64::from(!complete && self.fault.is_none());
        }
    }
}
