//! Which hubs a node dials and which links it lets go.
//!
//! A leaf keeps two links. A hub keeps about six, and also dials any hub that it knows of but
//! cannot reach through the web, which is how a partition heals.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::Name;
use super::routing::Map;

/// No hub keeps more links to hubs than this.
pub const MAX_HUB_LINKS: usize = 20;

/// Links that a hub makes to any hub at all. Picking at random keeps the web's diameter small.
const RANDOM_LINKS: usize = 3;

/// Addresses kept. Beyond this, the one that has failed most makes way.
const MAX_CANDIDATES: usize = 1024;

/// A dial that takes longer than this no longer holds back the next.
const SLOW_DIAL: Duration = Duration::from_secs(1);

/// A link that lasts this long has worked, and the back-off starts afresh.
const STEADY: Duration = Duration::from_secs(5);

/// A leaf that still has a hub gives a lost one this long to come back, because a new hub would
/// need the whole catalogue.
const LOYALTY: Duration = Duration::from_secs(5);

/// The mean time between a hub's attempts to heal the web or to shed a link.
const TENDING: Duration = Duration::from_secs(2);

/// Why a hub's address is known, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    /// A WebCache or another hub named it.
    Heard,
    /// This node has been linked to it.
    Former,
    /// The operator named it. Its link is always kept.
    Pinned,
}

/// What the mesh wants done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Move {
    /// Link to this address, then call [`Mesh::dialled`].
    Dial(String),
    /// Close the link to this hub.
    Drop(Name),
}

struct Candidate {
    name: Option<Name>,
    tie: Tie,
    backoff: Backoff,
    not_before: Instant,
    dialling: Option<Instant>,
}

/// The hubs that a node knows of, and those it is linked to.
pub struct Mesh {
    me: Name,
    wanted: usize,
    candidates: BTreeMap<String, Candidate>,
    linked: BTreeMap<Name, Instant>,
    loyal_until: Instant,
    tend_at: Instant,
    has_pins: bool,
    rng: StdRng,
}

impl Mesh {
    /// A mesh that aims for `wanted` links to hubs.
    pub fn new(now: Instant, me: Name, wanted: usize, seed: u64) -> Self {
        Self {
            me,
            wanted,
            candidates: BTreeMap::new(),
            linked: BTreeMap::new(),
            loyal_until: now,
            tend_at: now + TENDING / 2,
            has_pins: false,
            rng: StdRng::seed_from_u64(seed),
        }
    }

    /// Notes a hub's address.
    pub fn learn(&mut self, now: Instant, name: Option<&str>, address: &str, tie: Tie) {
        if name == Some(&self.me) {
            return;
        }
        if self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(address) {
            let spare = self.candidates.iter().filter(|(_, known)| known.tie != Tie::Pinned);
            let worst = spare.max_by_key(|(_, known)| known.backoff.failures());
            if let Some(worst) = worst.map(|(address, _)| address.clone()) {
                self.candidates.remove(&worst);
            }
        }
        let backoff = Backoff::default();
        let fresh = Candidate { name: None, tie, backoff, not_before: now, dialling: None };
        let known = self.candidates.entry(address.to_owned()).or_insert(fresh);
        known.tie = known.tie.max(tie);
        self.has_pins |= tie == Tie::Pinned;
        // A handshake has the last word on who is at an address that works.
        if name.is_some() && (known.name.is_none() || known.backoff.failures() > 0) {
            known.name = name.map(Name::from);
        }
    }

    /// Ends a dial, with the name of the member that was reached if one was.
    pub fn dialled(&mut self, now: Instant, address: &str, reached: Option<&Name>) {
        let Some(known) = self.candidates.get_mut(address) else { return };
        known.dialling = None;
        known.name = reached.cloned().or(known.name.take());
        if reached.is_some_and(|name| self.linked.contains_key(name)) {
            known.tie = known.tie.max(Tie::Former);
            // The hub has moved, so its addresses that fail are dead.
            self.candidates.retain(|other, known| {
                let failing = known.backoff.failures() > 0 && known.tie != Tie::Pinned;
                other == address || known.name.as_ref() != reached || !failing
            });
        } else {
            known.not_before = now + known.backoff.fail(&mut self.rng);
        }
    }

    /// Whether a leaf has a use for a link to `address`, now that the dial has succeeded.
    pub fn needs(&self, address: &str) -> bool {
        self.is_short() || self.candidates.get(address).is_some_and(|hub| hub.tie == Tie::Pinned)
    }

    /// Whether there are fewer links than wanted.
    pub fn is_short(&self) -> bool {
        self.linked.len() < self.wanted
    }

    /// Whether this node has found itself at `address`.
    pub fn is_own(&self, address: &str) -> bool {
        self.candidates.get(address).is_some_and(|hub| hub.name.as_ref() == Some(&self.me))
    }

    /// The hubs that are linked.
    pub fn linked(&self) -> impl ExactSizeIterator<Item = &Name> {
        self.linked.keys()
    }

    /// Every hub whose name is known, with the address that has worked best.
    pub fn known_by_name(&self) -> impl Iterator<Item = (&Name, &str)> {
        let mut all: Vec<_> = self.candidates.iter().collect();
        all.sort_by_key(|(_, hub)| (std::cmp::Reverse(hub.backoff.failures()), hub.tie));
        let named = all.into_iter().filter_map(|(at, hub)| Some((hub.name.as_ref()?, &**at)));
        named.filter(|(name, _)| **name != self.me).collect::<BTreeMap<_, _>>().into_iter()
    }

    /// Notes a new link, whichever side dialled.
    pub fn link_up(&mut self, now: Instant, hub: &Name) {
        self.linked.insert(hub.clone(), now);
    }

    /// Notes that a link has ended.
    pub fn link_down(&mut self, now: Instant, hub: &Name) {
        let Some(since) = self.linked.remove(hub) else { return };
        self.loyal_until = now + LOYALTY;
        for known in self.candidates.values_mut().filter(|known| known.name.as_ref() == Some(hub)) {
            if now >= since + STEADY {
                known.backoff = Backoff::default();
            }
            known.not_before = now + known.backoff.fail(&mut self.rng);
        }
    }

    /// The next thing to do, if any. A hub passes its map of the web, a leaf nothing.
    pub fn poll(&mut self, now: Instant, web: Option<&Map>) -> Option<Move> {
        // Most calls end here, without a look at the candidates.
        if !self.is_short() && !self.has_pins && (web.is_none() || now < self.tend_at) {
            return None;
        }
        let quick = |hub: &&Candidate| hub.dialling.is_some_and(|since| now < since + SLOW_DIAL);
        let expected = self.linked.len() + self.candidates.values().filter(quick).count();
        let (wanted, loyal) = (self.wanted, !self.linked.is_empty() && now < self.loyal_until);
        if expected >= MAX_HUB_LINKS {
            return self.shed(now, web?);
        }
        if let Some(dial) = self.dial(now, |hub| hub.tie == Tie::Pinned) {
            return Some(dial);
        }
        let Some(web) = web else {
            if expected >= wanted {
                return None;
            }
            let former = self.dial(now, |hub| hub.tie == Tie::Former);
            return former.or_else(|| self.dial(now, |_| !loyal));
        };
        if expected < wanted {
            let has_room = |name: &Name| web.is_reachable(name) && web.degree(name) < wanted;
            let any = expected < RANDOM_LINKS;
            if let Some(dial) = self.dial(now, |hub| any || hub.name.as_ref().is_some_and(has_room))
            {
                return Some(dial);
            }
        }
        if now < self.tend_at {
            return None;
        }
        let cut_off = |hub: &Candidate| hub.name.as_ref().is_some_and(|n| !web.is_reachable(n));
        let shed = self.shed(now, web);
        shed.or_else(|| self.dial(now, cut_off))
    }

    /// Dials one of the free candidates that pass `suits`, chosen at random.
    fn dial(&mut self, now: Instant, suits: impl Fn(&Candidate) -> bool) -> Option<Move> {
        let busy = self.candidates.values().filter(|hub| hub.dialling.is_some());
        let busy: Vec<_> = busy.filter_map(|hub| hub.name.clone()).collect();
        let is_free = |name: &Name| {
            *name != self.me && !self.linked.contains_key(name) && !busy.contains(name)
        };
        let ready = self.candidates.iter_mut().filter(|(_, hub)| {
            let due = hub.dialling.is_none() && hub.not_before <= now;
            due && suits(hub) && hub.name.as_ref().is_none_or(is_free)
        });
        let (address, hub) = ready.choose(&mut self.rng)?;
        hub.dialling = Some(now);
        Some(Move::Dial(address.clone()))
    }

    /// Lets go of a link that both ends can spare and that the web does not depend on.
    fn shed(&mut self, now: Instant, web: &Map) -> Option<Move> {
        if now < self.tend_at {
            return None;
        }
        self.tend_at = now + TENDING.mul_f64(self.rng.random_range(0.5..1.5));
        if self.linked.len() <= self.wanted + 1 {
            return None;
        }
        let pinned = self.candidates.values().filter(|hub| hub.tie == Tie::Pinned);
        let pinned: Vec<_> = pinned.filter_map(|hub| hub.name.as_ref()).collect();
        let spare = self.linked.iter().filter(|(name, since)| {
            now >= **since + STEADY && web.degree(name) > self.wanted && !pinned.contains(name)
        });
        let (hub, _) = spare.choose(&mut self.rng)?;
        web.has_way_around(hub).then(|| Move::Drop(hub.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(mesh: &mut Mesh, now: Instant) -> Name {
        let Some(Move::Dial(address)) = mesh.poll(now, None) else { panic!("no dial") };
        let name = Name::from(address.as_str());
        mesh.link_up(now, &name);
        mesh.dialled(now, &address, Some(&name));
        name
    }

    #[test]
    fn a_leaf_keeps_two_hubs_and_waits_for_a_lost_one_before_it_takes_a_third() {
        let start = Instant::now();
        let mut mesh = Mesh::new(start, "leaf".into(), 2, 1);
        for hub in ["a", "b", "c"] {
            mesh.learn(start, Some(hub), hub, Tie::Heard);
        }
        let (lost, kept) = (link(&mut mesh, start), link(&mut mesh, start));
        assert_eq!(mesh.poll(start, None), None);

        mesh.link_down(start, &lost);
        assert_eq!(mesh.poll(start, None), None);
        let soon = start + Duration::from_millis(250);
        assert_eq!(mesh.poll(soon, None), Some(Move::Dial(lost.to_string())));

        let third = link(&mut mesh, start + LOYALTY);
        assert!(third != lost && third != kept);
    }
}
