//! Judges every answer by what hubs have acknowledged, and by what the hubs within reach hold.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::hub::{LEASE, SearchOutcome};
use super::record::{LogEntry, ObjectId, SearchTarget};
use super::report::Report;
use super::world::{IDLE_TIMEOUT, World};

/// A record has this long from its acknowledgement until it is to be found everywhere.
pub const PROPAGATION_TIME: Duration = Duration::from_secs(2);

/// How long a hub may take to end a lease that has expired.
const EXPIRY_TIME: Duration = Duration::from_secs(15);

/// A search in progress, with what it has to find.
pub struct PendingSearch {
    target: SearchTarget,
    reader: &'static str,
    began: Instant,
    /// A change that was acknowledged after this counts only if a hub within reach has it.
    as_of: Instant,
    /// Whether the entry hub has had time to learn which hubs are within reach.
    is_topology_known: bool,
    /// The marks of the matching records that hubs within reach have had for long enough.
    reachable: BTreeSet<(ObjectId, u64)>,
    /// The same for retractions, as the highest precedence of each object.
    retracted: BTreeMap<ObjectId, u64>,
}

/// What has happened to the network, as far as that bears on answers.
pub struct Oracle {
    /// When the present fault struck.
    pub fault: Option<Instant>,
    /// When the last blow of that fault came.
    last_struck: Instant,
    /// Whether hubs have lost data in the present fault.
    pub is_rolled_back: bool,
    /// The leaves that have left permanently, and when.
    pub gone: BTreeMap<usize, Instant>,
    /// The leaves among those whose lease a restarted hub has given a fresh term, and when.
    fresh_terms: BTreeMap<usize, Instant>,
    /// The connected components of the mesh at the last search, and when they last changed.
    components: Vec<Option<usize>>,
    components_changed: Instant,
}

impl Oracle {
    pub fn new(now: Instant) -> Self {
        Self {
            fault: None,
            last_struck: now,
            is_rolled_back: false,
            gone: BTreeMap::new(),
            fresh_terms: BTreeMap::new(),
            components: Vec::new(),
            components_changed: now,
        }
    }

    /// Notes that a fault has begun, or got worse.
    pub fn strike(&mut self, now: Instant) {
        self.fault.get_or_insert(now);
        self.last_struck = now;
    }

    /// Notes that hubs restart which have been down since the fault struck. They give a fresh term
    /// to each lease that had not expired by then.
    pub fn note_restarts(&mut self, now: Instant) {
        for leaf in Vec::from_iter(self.gone.keys().copied()) {
            if self.fault < self.expired_by(leaf) {
                self.fresh_terms.insert(leaf, now);
            }
        }
    }

    /// When every lease of a leaf that has left must have ended.
    fn expired_by(&self, leaf: usize) -> Option<Instant> {
        Some(*self.fresh_terms.get(&leaf).or(self.gone.get(&leaf))? + LEASE + EXPIRY_TIME)
    }

    /// Notes what a search that starts now at the hub `entry` can know.
    pub fn begin(
        &mut self,
        world: &World,
        entry: usize,
        reader: &'static str,
        target: SearchTarget,
    ) -> PendingSearch {
        let began = world.now;
        let components = world.components();
        if !self.components.is_empty() && self.components != components {
            self.components_changed = began;
        }
        let is_topology_known = self.fault.is_none()
            || began
                > (self.last_struck + IDLE_TIMEOUT.end).max(self.components_changed)
                    + PROPAGATION_TIME;
        let mut search = PendingSearch {
            target,
            reader,
            began,
            as_of: self.fault.unwrap_or(began) - PROPAGATION_TIME,
            is_topology_known,
            reachable: BTreeSet::new(),
            retracted: BTreeMap::new(),
        };
        let hubs = world.hubs.iter().zip(&components).filter(|(_, at)| **at == components[entry]);
        for (publisher, stored) in hubs.flat_map(|(hub, _)| &hub.store.logs) {
            for record in stored.live().chain(stored.retractions.values()) {
                let object = (*publisher, record.entry.object);
                if !target.matches(object) || record.since + PROPAGATION_TIME > began {
                    continue;
                }
                if record.is_live {
                    search.reachable.insert((object, record.entry.mark()));
                } else {
                    let highest = search.retracted.entry(object).or_default();
                    *highest = record.entry.precedence.max(*highest);
                }
            }
        }
        self.components = components;
        search
    }

    pub fn judge(
        &self,
        world: &World,
        search: &PendingSearch,
        outcome: &SearchOutcome,
        report: &mut Report,
    ) {
        let is_complete = outcome.coverage.silent.is_empty();
        let mut missed = false;
        let mut missed_reachable = false;
        let mut stale = false;
        let mut expired = false;
        let mut is_judged_by_fault = false;
        for (object, history) in &world.acknowledged {
            if !search.target.matches(*object) {
                continue;
            }
            let hit = outcome.hits.get(object).copied();
            let before_fault = history.iter().filter(|(_, time)| *time <= search.as_of);
            let retractions = before_fault.filter(|(entry, _)| entry.is_retraction());
            let retracted = retractions.map(|(entry, _)| entry.precedence).max();
            // After a rollback, the only hub that still has a retraction may be down.
            let retracted = retracted.filter(|_| is_complete || !self.is_rolled_back);
            let within_reach = search.retracted.get(object).filter(|_| search.is_topology_known);
            is_judged_by_fault |= within_reach.copied() > retracted && self.fault.is_some();
            stale |= hit.is_some() && hit < retracted.max(within_reach.copied());

            match self.gone.get(&object.0) {
                Some(_) if Some(search.began) > self.expired_by(object.0) => {
                    expired |= hit.is_some()
                }
                Some(since) if outcome.ended > *since + LEASE / 3 => {}
                _ => {
                    let Some((entry, time)) = current(world, *object, history) else { continue };
                    let is_reachable = search.reachable.contains(&(*object, entry.mark()));
                    let is_due = time <= search.as_of || is_reachable && search.is_topology_known;
                    if is_due && entry.is_visible_to(search.reader) {
                        let is_missing = hit < Some(entry.precedence);
                        report.hits_due += 1;
                        is_judged_by_fault |= time > search.as_of;
                        missed |= is_missing;
                        missed_reachable |= is_missing && is_reachable;
                    }
                }
            }
        }
        report.searches += 1;
        report.incomplete += u64::from(!is_complete);
        report.falsely_complete += u64::from(is_complete && missed);
        report.missed_reachable += u64::from(missed_reachable && search.is_topology_known);
        report.missed_before_notice += u64::from(missed_reachable && !search.is_topology_known);
        report.stale += u64::from(stale);
        report.expired += u64::from(expired);
        report.needlessly_incomplete += u64::from(!is_complete && self.fault.is_none());
        report.judged_during_faults += u64::from(is_judged_by_fault);
    }
}

/// An object's version, with the time of its acknowledgement, if its publisher and the hubs agree
/// that nothing has followed it.
fn current(
    world: &World,
    (publisher, object): ObjectId,
    history: &[(LogEntry, Instant)],
) -> Option<(LogEntry, Instant)> {
    let newest = world.publishers.get(&publisher)?.newest(object)?;
    let mut highest = history.iter().filter(|(entry, _)| entry.precedence >= newest.precedence);
    let (entry, time) = highest.next()?;
    let is_agreed = entry.mark() == newest.mark() && highest.next().is_none();
    (is_agreed && !entry.is_withdrawal()).then_some((*entry, *time))
}

impl World {
    /// Forgets the acknowledgements of the records that a rollback has removed from every hub.
    pub fn forget_lost_records(&mut self) {
        for ((publisher, _), history) in &mut self.acknowledged {
            let copies = self.hubs.iter().filter_map(|hub| hub.store.logs.get(publisher));
            let marks = BTreeSet::from_iter(copies.flat_map(|it| it.records()).map(|it| it.mark()));
            history.retain(|(entry, _)| marks.contains(&entry.mark()));
        }
    }

    /// How many acknowledged retractions outrank all that their running publisher has.
    pub fn forgotten_retractions(&self) -> u64 {
        let is_forgotten =
            |((publisher, object), history): &(&ObjectId, &Vec<(LogEntry, Instant)>)| {
                let publisher = &self.publishers[publisher];
                let newest = publisher.newest(*object).unwrap_or_default().precedence;
                publisher.running.is_some()
                    && history
                        .iter()
                        .any(|(entry, _)| entry.is_retraction() && entry.precedence > newest)
            };
        self.acknowledged.iter().filter(is_forgotten).count() as u64
    }
}
