//! The clock, the queue of events, and the faults.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axep_core::frame::{Frame, Function};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::hub::SearchOutcome;
use super::publisher::SimPublisher;
use super::record::{HUB_PUBLISHERS, LogEntry, ObjectId};
use super::transport::{HubLink, SimHub};
use crate::messages::LeaseTerms;
use crate::recovery::RecoveryAction;
use crate::uplink::UplinkAction;

pub const SECOND: Duration = Duration::from_secs(1);

/// The range of the time that QUIC takes to notice a dead peer.
pub const IDLE_TIMEOUT: std::ops::Range<Duration> = Duration::from_secs(7)..Duration::from_secs(10);

/// What a lost packet costs.
const RETRANSMISSION: Duration = Duration::from_millis(150);

/// A node: a hub or a publisher, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SimNode {
    Hub(usize),
    Publisher(usize),
}

pub enum Event {
    /// A hub's timers, in one of its runs.
    Tick {
        hub: usize,
        run: u64,
    },
    Frame {
        to: usize,
        from: usize,
        link_id: u64,
        frame: Frame,
    },
    /// A dial gets an answer, or gives up.
    Dialled {
        from: SimNode,
        run: u64,
        hub: usize,
        answered: bool,
    },
    /// One end finds that its link to `peer` is gone.
    LinkLost {
        at: SimNode,
        peer: usize,
        link_id: u64,
    },
    Wake {
        publisher: usize,
    },
    Recover {
        publisher: usize,
        run: u64,
        action: RecoveryAction,
    },
    Request {
        publisher: usize,
        hub: usize,
        link_id: u64,
        action: UplinkAction,
    },
    Reply {
        publisher: usize,
        hub: usize,
        link_id: u64,
        through: Option<u64>,
        terms: Option<LeaseTerms>,
    },
}

/// Messages and bytes that have crossed links between hubs.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessageCount {
    pub messages: u64,
    pub bytes: u64,
}

pub struct World {
    pub began: Instant,
    pub now: Instant,
    pub rng: StdRng,
    pub hubs: Vec<SimHub>,
    pub publishers: BTreeMap<usize, SimPublisher>,
    /// Each object's records that a hub has acknowledged, with the time.
    pub acknowledged: BTreeMap<ObjectId, Vec<(LogEntry, Instant)>>,
    /// How many records publishers have taken back or signed to end a conflict.
    pub recovered: u64,
    /// How many objects were changed on two branches of a log.
    pub conflicts: u64,
    /// The links between hubs that work.
    pub hub_links: BTreeMap<u64, HubLink>,
    pub traffic: BTreeMap<Function, MessageCount>,
    /// Searches that have ended, with their numbers.
    pub outcomes: Vec<(u64, SearchOutcome)>,
    pub loss: f64,
    queue: BTreeMap<(Instant, u64), Event>,
    numbers: u64,
}

impl World {
    /// A world in which no node has started yet.
    pub fn new(seed: u64, hubs: usize, loss: f64) -> Self {
        let now = Instant::now();
        Self {
            began: now,
            now,
            rng: StdRng::seed_from_u64(seed),
            hubs: (0..hubs).map(SimHub::new).collect(),
            publishers: BTreeMap::new(),
            acknowledged: BTreeMap::new(),
            recovered: 0,
            conflicts: 0,
            hub_links: BTreeMap::new(),
            traffic: BTreeMap::new(),
            outcomes: Vec::new(),
            loss,
            queue: BTreeMap::new(),
            numbers: 0,
        }
    }

    /// A number that is higher than all before it.
    pub fn number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    pub fn at(&mut self, time: Instant, event: Event) {
        let number = self.number();
        self.queue.insert((time, number), event);
    }

    /// When a message that is sent now arrives.
    pub fn arrival(&mut self) -> Instant {
        let delay = Duration::from_micros(self.rng.random_range(2_000..40_000));
        self.now + delay + RETRANSMISSION * u32::from(self.rng.random_bool(self.loss))
    }

    /// Schedules the idle timeout of one end of a broken link.
    pub fn schedule_link_loss(&mut self, at: SimNode, peer: usize, link_id: u64) {
        let time = self.now + self.rng.random_range(IDLE_TIMEOUT);
        self.at(time, Event::LinkLost { at, peer, link_id });
    }

    pub fn run(&mut self, span: Duration) {
        let until = self.now + span;
        while let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= until) {
            let ((time, _), event) = next.remove_entry();
            self.now = time;
            self.handle(event);
        }
        self.now = until;
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Tick { hub, run } => self.tick(hub, run),
            Event::Frame { to, from, link_id, frame } => self.deliver(to, from, link_id, frame),
            Event::Dialled { from: SimNode::Hub(from), run, hub, answered } => {
                self.hub_dialled(from, run, hub, answered)
            }
            Event::Dialled { from: SimNode::Publisher(publisher), run, hub, answered } => {
                self.publisher_dialled(publisher, run, hub, answered)
            }
            Event::LinkLost { at: SimNode::Hub(hub), peer, link_id } => {
                self.handle_hub_link_lost(hub, peer, link_id)
            }
            Event::LinkLost { at: SimNode::Publisher(publisher), peer, link_id } => {
                self.handle_publisher_link_lost(publisher, peer, link_id)
            }
            Event::Wake { publisher } => self.wake(publisher),
            Event::Recover { publisher, run, action } => self.recover(publisher, run, action),
            Event::Request { publisher, hub, link_id, action } => {
                self.request(publisher, hub, link_id, action)
            }
            Event::Reply { publisher, hub, link_id, through, terms } => {
                self.reply(publisher, hub, link_id, through, terms)
            }
        }
    }

    /// Whether packets get from a member to a hub.
    pub fn can_reach(&self, from: SimNode, hub: usize) -> bool {
        let side = match from {
            SimNode::Hub(from) => {
                self.hubs[from].running.as_ref().map(|_| self.hubs[from].is_partitioned)
            }
            SimNode::Publisher(number) => Some(self.publishers[&number].is_partitioned),
        };
        self.hubs[hub].running.is_some() && side == Some(self.hubs[hub].is_partitioned)
    }

    pub fn dial(&mut self, from: SimNode, run: u64, address: &str) {
        let hub = SimHub::number(address);
        let answered = self.can_reach(from, hub);
        let time = if answered {
            self.arrival() + Duration::from_millis(60)
        } else {
            self.now + SECOND * 5
        };
        self.at(time, Event::Dialled { from, run, hub, answered });
    }

    /// Silently cuts off about `share` of all nodes from the rest. A share of 0 heals the
    /// partition.
    pub fn partition(&mut self, share: f64) {
        for hub in &mut self.hubs {
            hub.is_partitioned = self.rng.random_bool(share);
        }
        for (number, publisher) in &mut self.publishers {
            publisher.is_partitioned = match number.checked_sub(HUB_PUBLISHERS) {
                Some(host) => self.hubs[host].is_partitioned,
                None => self.rng.random_bool(share),
            };
        }
        self.break_links();
    }

    /// Kills hubs. What they have stored stays.
    pub fn crash(&mut self, hubs: &[usize]) {
        for hub in hubs {
            self.hubs[*hub].crash();
            self.publishers.entry(HUB_PUBLISHERS + hub).and_modify(|own| own.running = None);
        }
        self.break_links();
    }

    fn break_links(&mut self) {
        let cut = self
            .hub_links
            .iter()
            .filter(|(_, link_id)| !self.can_reach(SimNode::Hub(link_id.ends[0]), link_id.ends[1]));
        for link_id in cut.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.cut(link_id);
        }
        for publisher in Vec::from_iter(self.publishers.keys().copied()) {
            self.break_publisher_links(publisher);
        }
    }

    /// Silently breaks a link between hubs.
    pub fn cut(&mut self, link_id: u64) {
        if let Some(HubLink { ends: [a, b], .. }) = self.hub_links.remove(&link_id) {
            self.schedule_link_loss(SimNode::Hub(a), b, link_id);
            self.schedule_link_loss(SimNode::Hub(b), a, link_id);
        }
    }

    /// For each running hub, the lowest hub number in its connected component.
    pub fn components(&self) -> Vec<Option<usize>> {
        let mut labels: Vec<_> =
            self.hubs.iter().enumerate().map(|(n, hub)| hub.running.as_ref().map(|_| n)).collect();
        while let Some(HubLink { ends: [a, b], .. }) =
            self.hub_links.values().find(|w| labels[w.ends[0]] != labels[w.ends[1]])
        {
            let low = labels[*a].min(labels[*b]);
            let high = labels[*a].max(labels[*b]);
            labels.iter_mut().filter(|label| **label == high).for_each(|label| *label = low);
        }
        labels
    }
}
