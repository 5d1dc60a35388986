//! Drives a publisher's mesh and uplinks over a log in memory.
//!
//! A hub's own publishing is simulated as a leaf on the same machine, whose hubs are its replicas.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::RngExt;

use super::hub::LEASE;
use super::record::{HUB_PUBLISHERS, LogEntry, publisher_name};
use super::store::{Batch, StoredLog};
use super::world::{Event, SimNode, World};
use crate::messages::{LeaseTerms, LogCopy};
use crate::recovery::{LogState, Recovery};
use crate::topology::{AddressSource, Mesh, MeshAction};
use crate::uplink::{Uplink, UplinkAction};

/// How often a publisher that is short of hubs, or waits for a merge, looks again.
const RETRY: Duration = Duration::from_secs(1);

/// What a publisher has on its disk.
#[derive(Clone, Default)]
pub struct PublisherDisk {
    pub stored: StoredLog,
    pub acknowledged: u64,
    pub reconciled: BTreeMap<u32, u64>,
    pub is_restored: bool,
}

/// The state that a publisher loses when it stops.
pub struct RunningPublisher {
    /// Tells the events of this run from those of an earlier one.
    pub run: u64,
    pub recovery: Recovery,
    mesh: Mesh,
    links: BTreeMap<usize, PublisherLink>,
    wakes_at: Option<Instant>,
}

struct PublisherLink {
    link_id: u64,
    is_up: bool,
    uplink: Uplink,
    /// The check that it waits for.
    check: u64,
    /// No request is sent before this, nor while it is `None` because one is under way.
    idle_from: Option<Instant>,
}

#[derive(Default)]
pub struct SimPublisher {
    pub is_partitioned: bool,
    pub disk: PublisherDisk,
    pub running: Option<Box<RunningPublisher>>,
}

impl SimPublisher {
    fn working_links(&self) -> impl Iterator<Item = (&usize, &PublisherLink)> {
        self.running.iter().flat_map(|running| &running.links).filter(|(_, link)| link.is_up)
    }

    pub fn has_link(&self) -> bool {
        self.working_links().next().is_some()
    }

    pub fn is_linked_to(&self, hub: usize) -> bool {
        self.working_links().any(|(linked, _)| *linked == hub)
    }

    /// The hubs that have its whole log.
    pub fn copies(&self) -> usize {
        let head = self.disk.stored.log.position.seq;
        self.working_links().filter(|(_, link)| link.uplink.has(head)).count()
    }

    /// The newest record of one of its objects.
    pub fn newest(&self, object: u32) -> Option<LogEntry> {
        self.disk.stored.newest.get(&object).map(|record| record.entry)
    }
}

impl World {
    pub fn publisher(&mut self, number: usize) -> &mut SimPublisher {
        self.publishers.entry(number).or_default()
    }

    pub fn start_publisher(&mut self, number: usize) {
        let mesh = Mesh::new(self.now, publisher_name(number), 2, self.rng.random());
        let run = self.number();
        let recovery = Recovery::new(self.now, run, LEASE, self.publisher(number).disk.is_restored);
        let running =
            RunningPublisher { run, recovery, mesh, links: BTreeMap::new(), wakes_at: None };
        self.publisher(number).running = Some(Box::new(running));
        self.ask_webcache(number);
        self.drive_publisher(number);
    }

    /// Tells a publisher of some hubs, if it is short of links.
    fn ask_webcache(&mut self, number: usize) {
        let now = self.now;
        if self.publisher(number).running.as_ref().is_some_and(|it| it.mesh.needs_links()) {
            for hub in self.listing(8).into_iter().filter(|hub| *hub != publisher_name(number)) {
                if let Some(running) = &mut self.publisher(number).running {
                    running.mesh.learn(now, Some(&hub), &hub, AddressSource::Discovered);
                }
            }
        }
    }

    /// Signs a version for these `readers`, or a withdrawal, unless the publisher is recovering.
    pub fn sign(&mut self, number: usize, object: u32, readers: Option<u8>) {
        let published = self.number() as i64;
        let publisher = self.publisher(number);
        let state = publisher.running.as_ref().map(|running| running.recovery.state());
        if publisher.disk.is_restored || state == Some(LogState::Recovering) {
            return;
        }
        let last = publisher.newest(object).unwrap_or_default();
        let entry = match readers {
            Some(readers) => LogEntry {
                seq: 0,
                object,
                precedence: last.precedence / 2 * 2 + 2,
                readers,
                published,
            },
            None if last.precedence == 0 || last.is_withdrawal() => return,
            None => LogEntry { precedence: last.precedence + 1, published, ..last },
        };
        self.append_own(number, vec![entry]);
        self.drive_publisher(number);
    }

    /// Gives entries the next sequence numbers of a publisher's log, and appends them.
    pub fn append_own(&mut self, number: usize, mut entries: Vec<LogEntry>) {
        let unused_id = self.number();
        let now = self.now;
        let stored = &mut self.publisher(number).disk.stored;
        let after = stored.log.position.seq;
        entries.iter_mut().zip(after + 1..).for_each(|(entry, seq)| entry.seq = seq);
        let log = if stored.log.id == 0 { unused_id } else { stored.log.id };
        stored.append(now, &Batch { log, after, entries });
        self.share_with_host(number);
    }

    /// Puts a hub's own log into the store from which that hub answers.
    pub fn share_with_host(&mut self, number: usize) {
        if let Some(host) = number.checked_sub(HUB_PUBLISHERS) {
            let own = self.publisher(number).disk.stored.clone();
            self.hubs[host].store.write(number, |stored| *stored = own);
        }
    }

    pub fn wake(&mut self, number: usize) {
        let now = self.now;
        if let Some(running) = &mut self.publisher(number).running
            && running.wakes_at.take_if(|time| *time <= now).is_some()
        {
            self.ask_webcache(number);
            self.drive_publisher(number);
        }
    }

    /// Carries out the actions of the publisher's mesh, recovery and uplinks.
    pub fn drive_publisher(&mut self, number: usize) {
        let now = self.now;
        let SimPublisher { running: Some(running), disk, .. } = self.publisher(number) else {
            return;
        };
        let RunningPublisher { run, recovery, mesh, links, wakes_at } = &mut **running;
        let run = *run;
        let mesh_actions = Vec::from_iter(std::iter::from_fn(|| mesh.poll(now, None)));
        let mut wakes = Vec::from_iter(mesh.needs_links().then_some(now + RETRY));
        let step =
            recovery.poll(now).map(|action| Event::Recover { publisher: number, run, action });
        let mut events = Vec::from_iter(step);
        wakes.push(recovery.poll_timeout());
        for (hub, link) in links.iter_mut().filter(|_| recovery.state() == LogState::Checked) {
            match (link.idle_from, link.uplink.poll(now, disk.stored.log.position.seq)) {
                (None, _) => {}
                _ if link.check > recovery.checks_done() => {}
                (Some(time), _) if time > now => wakes.push(time),
                (_, UplinkAction::Wait { until }) => wakes.extend(until),
                (_, action) => {
                    link.idle_from = None;
                    let link_id = link.link_id;
                    events.push(Event::Request { publisher: number, hub: *hub, link_id, action });
                }
            }
        }
        if let Some(time) = wakes.into_iter().filter(|time| *time > now).min()
            && wakes_at.is_none_or(|set| time < set)
        {
            *wakes_at = Some(time);
            self.at(time, Event::Wake { publisher: number });
        }
        for event in events {
            let arrival = self.arrival();
            self.at(arrival, event);
        }
        for next in mesh_actions {
            if let MeshAction::Dial(address) = next {
                self.dial(SimNode::Publisher(number), run, &address);
            }
        }
    }

    pub fn publisher_dialled(&mut self, number: usize, run: u64, hub: usize, answered: bool) {
        let now = self.now;
        let reached = answered && self.can_reach(SimNode::Publisher(number), hub);
        let link_id = self.number();
        let name = self.hubs[hub].name.clone();
        let Some(running) = self.publisher(number).running.as_mut().filter(|it| it.run == run)
        else {
            return;
        };
        let is_linked = reached && running.mesh.needs(&name);
        if is_linked {
            running.mesh.link_up(now, &name);
            let check = running.recovery.request_check(now);
            let uplink = Uplink::default();
            running.links.insert(
                hub,
                PublisherLink { link_id, is_up: true, uplink, check, idle_from: Some(now) },
            );
        }
        running.mesh.handle_dial_result(now, &name, reached.then_some(&name));
        if is_linked {
            self.with_hub(hub, |hub, _| hub.leases.handle_link_change(&publisher_name(number)));
        }
        self.drive_publisher(number);
    }

    pub fn break_publisher_links(&mut self, number: usize) {
        let links = self.publishers[&number].working_links();
        let cut = links.filter(|(hub, _)| !self.can_reach(SimNode::Publisher(number), **hub));
        for (hub, link_id) in Vec::from_iter(cut.map(|(hub, link)| (*hub, link.link_id))) {
            if let Some(link) = self.working_link(number, hub, link_id) {
                link.is_up = false;
            }
            self.schedule_link_loss(SimNode::Publisher(number), hub, link_id);
        }
    }

    pub fn handle_publisher_link_lost(&mut self, number: usize, hub: usize, link_id: u64) {
        let now = self.now;
        let name = self.hubs[hub].name.clone();
        if let Some(running) = &mut self.publisher(number).running
            && running.links.get(&hub).is_some_and(|link| link.link_id == link_id)
        {
            running.links.remove(&hub);
            running.mesh.link_down(now, &name);
            self.drive_publisher(number);
        }
    }

    fn working_link(
        &mut self,
        number: usize,
        hub: usize,
        link_id: u64,
    ) -> Option<&mut PublisherLink> {
        let link = self.publisher(number).running.as_mut()?.links.get_mut(&hub);
        link.filter(|link| link.link_id == link_id && link.is_up)
    }

    /// A publisher's request reaches its hub.
    pub fn request(&mut self, publisher: usize, hub: usize, link_id: u64, action: UplinkAction) {
        let Some(link) = self.working_link(publisher, hub, link_id) else { return };
        let follows = link.uplink.batch_follows();
        let unused_id = self.number();
        let arrival = self.arrival();
        let own = &self.publishers[&publisher].disk.stored;
        let mut batch = Batch { log: own.log.id, ..Batch::default() };
        if let UplinkAction::Send { after } = action {
            batch.after = follows;
            batch.entries = own.entries_after(after).to_vec();
        }
        let terms = self.with_hub(hub, |hub, cx| match action {
            UplinkAction::Renew { lease } => {
                hub.leases.renew(cx.now, &publisher_name(publisher), lease)
            }
            _ => hub.handle_batch(cx, publisher, &batch, unused_id),
        });
        for entry in &batch.entries {
            let known = self.acknowledged.entry((publisher, entry.object)).or_default();
            if known.iter().all(|(known, _)| known.mark() != entry.mark()) {
                known.push((*entry, arrival));
            }
        }
        let through = batch.entries.last().map(|entry| entry.seq);
        self.at(arrival, Event::Reply { publisher, hub, link_id, through, terms: terms.flatten() });
    }

    /// The hub's answer reaches the publisher. Without terms it says that the lease has ended.
    pub fn reply(
        &mut self,
        number: usize,
        hub: usize,
        link_id: u64,
        through: Option<u64>,
        terms: Option<LeaseTerms>,
    ) {
        let now = self.now;
        let name = self.hubs[hub].name.clone();
        let SimPublisher { running: Some(running), disk, .. } = self.publisher(number) else {
            return;
        };
        let link = running.links.get_mut(&hub);
        let Some(link) = link.filter(|link| link.link_id == link_id && link.is_up) else { return };
        let own = &disk.stored;
        let has = |terms: &LeaseTerms| {
            own.entry_up_to(terms.position.seq).map(LogEntry::position).unwrap_or_default()
                == terms.position
        };
        link.idle_from = Some(now);
        match terms {
            Some(terms) if link.uplink.is_open() || has(&terms) => {
                link.uplink.handle_response(now, through, terms)
            }
            Some(terms) => {
                let copy = LogCopy::at(name, own.log.id, terms.position);
                match running.recovery.handle_fork(copy, own.log) {
                    Some(common) => link.uplink = Uplink::after_fork(now, terms, common),
                    None => link.idle_from = Some(now + RETRY / 4),
                }
            }
            None => link.uplink = Uplink::default(),
        }
        if link.uplink.acknowledged() > own.log.position.seq {
            link.uplink = Uplink::default();
        }
        disk.acknowledged = disk.acknowledged.max(link.uplink.acknowledged());
        self.drive_publisher(number);
    }
}
