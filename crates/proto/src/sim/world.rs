//! The clock, the queue of events, and the faults.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axep_core::frame::{Frame, Function};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::hubs::{Hub, Outcome, Wire};
use super::leaves::Leaf;
use crate::messages::LeaseTerms;
use crate::uplink::UplinkAction;

pub const SECOND: Duration = Duration::from_secs(1);
pub const LEASE: Duration = Duration::from_secs(90);

/// The bounds of the time that QUIC takes to notice a dead peer.
pub const NOTICE: std::ops::Range<Duration> = Duration::from_secs(7)..Duration::from_secs(10);

/// What a lost packet costs.
const RETRANSMISSION: Duration = Duration::from_millis(150);

/// A node: a hub or a leaf, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    Hub(usize),
    Leaf(usize),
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
        wire: u64,
        frame: Frame,
    },
    /// A dial gets an answer, or gives up.
    Dialled {
        from: Member,
        run: u64,
        hub: usize,
        answered: bool,
    },
    /// One end finds that its link to `peer` is gone.
    Notice {
        at: Member,
        peer: usize,
        wire: u64,
    },
    Wake {
        leaf: usize,
    },
    Request {
        leaf: usize,
        hub: usize,
        wire: u64,
        step: UplinkAction,
    },
    Reply {
        leaf: usize,
        hub: usize,
        wire: u64,
        through: Option<u64>,
        terms: Option<LeaseTerms>,
    },
}

/// Messages and bytes that have crossed links between hubs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

pub struct World {
    pub now: Instant,
    pub rng: StdRng,
    pub hubs: Vec<Hub>,
    pub leaves: Vec<Leaf>,
    /// The links between hubs that work.
    pub wires: BTreeMap<u64, Wire>,
    pub traffic: BTreeMap<Function, Traffic>,
    /// Searches that have ended, with their numbers.
    pub outcomes: Vec<(u64, Outcome)>,
    pub loss: f64,
    queue: BTreeMap<(Instant, u64), Event>,
    numbers: u64,
}

impl World {
    /// A world in which no node has started yet.
    pub fn new(seed: u64, hubs: usize, leaves: usize, loss: f64) -> Self {
        let now = Instant::now();
        Self {
            now,
            rng: StdRng::seed_from_u64(seed),
            hubs: (0..hubs).map(Hub::new).collect(),
            leaves: (0..leaves).map(|_| Leaf::default()).collect(),
            wires: BTreeMap::new(),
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

    /// Has one end of a broken link find out in due course.
    pub fn notice_later(&mut self, at: Member, peer: usize, wire: u64) {
        let time = self.now + self.rng.random_range(NOTICE);
        self.at(time, Event::Notice { at, peer, wire });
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
            Event::Frame { to, from, wire, frame } => self.deliver(to, from, wire, frame),
            Event::Dialled { from: Member::Hub(from), run, hub, answered } => {
                self.hub_dialled(from, run, hub, answered)
            }
            Event::Dialled { from: Member::Leaf(leaf), run, hub, answered } => {
                self.leaf_dialled(leaf, run, hub, answered)
            }
            Event::Notice { at: Member::Hub(hub), peer, wire } => self.hub_notices(hub, peer, wire),
            Event::Notice { at: Member::Leaf(leaf), peer, wire } => {
                self.leaf_notices(leaf, peer, wire)
            }
            Event::Wake { leaf } => self.wake(leaf),
            Event::Request { leaf, hub, wire, step } => self.request(leaf, hub, wire, step),
            Event::Reply { leaf, hub, wire, through, terms } => {
                self.reply(leaf, hub, wire, through, terms)
            }
        }
    }

    /// Whether packets get from a member to a hub.
    pub fn carries(&self, from: Member, hub: usize) -> bool {
        let side = match from {
            Member::Hub(from) => self.hubs[from].live.as_ref().map(|_| self.hubs[from].far_side),
            Member::Leaf(leaf) => Some(self.leaves[leaf].far_side),
        };
        self.hubs[hub].live.is_some() && side == Some(self.hubs[hub].far_side)
    }

    pub fn dial(&mut self, from: Member, run: u64, address: &str) {
        let hub = Hub::number(address);
        let answered = self.carries(from, hub);
        let time = if answered {
            self.arrival() + Duration::from_millis(60)
        } else {
            self.now + SECOND * 5
        };
        self.at(time, Event::Dialled { from, run, hub, answered });
    }

    /// Cuts off about `share` of all nodes from the rest, without a word to anyone. 0 heals.
    pub fn partition(&mut self, share: f64) {
        let sides = self.hubs.iter_mut().map(|hub| &mut hub.far_side);
        for side in sides.chain(self.leaves.iter_mut().map(|leaf| &mut leaf.far_side)) {
            *side = self.rng.random_bool(share);
        }
        self.break_links();
    }

    /// Kills hubs. What they have stored stays.
    pub fn crash(&mut self, hubs: &[usize]) {
        hubs.iter().for_each(|hub| self.hubs[*hub].live = None);
        self.break_links();
    }

    fn break_links(&mut self) {
        let cut = self
            .wires
            .iter()
            .filter(|(_, wire)| !self.carries(Member::Hub(wire.ends[0]), wire.ends[1]));
        for wire in cut.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.cut(wire);
        }
        (0..self.leaves.len()).for_each(|leaf| self.break_leaf_links(leaf));
    }

    /// Breaks a link between hubs, without a word to either.
    pub fn cut(&mut self, wire: u64) {
        if let Some(Wire { ends: [a, b], .. }) = self.wires.remove(&wire) {
            self.notice_later(Member::Hub(a), b, wire);
            self.notice_later(Member::Hub(b), a, wire);
        }
    }

    /// For each hub, the lowest number of those that working links join it to, if it is up.
    pub fn components(&self) -> Vec<Option<usize>> {
        let mut labels: Vec<_> =
            self.hubs.iter().enumerate().map(|(n, hub)| hub.live.as_ref().map(|_| n)).collect();
        while let Some(Wire { ends: [a, b], .. }) =
            self.wires.values().find(|w| labels[w.ends[0]] != labels[w.ends[1]])
        {
            let (low, high) = (labels[*a].min(labels[*b]), labels[*a].max(labels[*b]));
            labels.iter_mut().filter(|label| **label == high).for_each(|label| *label = low);
        }
        labels
    }
}
