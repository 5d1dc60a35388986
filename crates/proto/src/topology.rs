//! Decides which hubs a node dials and which links it closes.
//!
//! A leaf keeps two links. A hub keeps about six, and also dials any hub that it knows of but
//! cannot reach through the mesh, which is how a partition heals.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use axep_core::backoff::Backoff;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::Name;

/// No hub keeps more links to hubs than this.
pub const MAX_HUB_LINKS: usize = 20;

/// A hub makes this many links to hubs chosen at random, which keeps the mesh's diameter small.
const RANDOM_LINKS: usize = 3;

/// How many addresses are remembered. Beyond this, the one that has failed most often is evicted.
const MAX_CANDIDATES: usize = 1024;

/// A dial that takes longer than this no longer holds back the next.
const SLOW_DIAL: Duration = Duration::from_secs(1);

/// A link that lasts this long counts as working, and resets the backoff.
const STABLE_LINK_AGE: Duration = Duration::from_secs(5);

/// A leaf that still has a hub gives a lost one this long to come back, because a new hub would
/// need the whole catalogue.
const RECONNECT_GRACE: Duration = Duration::from_secs(5);

/// The mean time between a hub's attempts to heal a partition or to prune a link.
const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(2);

/// Why a hub's address is known, weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AddressSource {
    /// A WebCache or another hub named it.
    Discovered,
    /// This node has been linked to it.
    Previous,
    /// The operator named it. Its link is always kept.
    Pinned,
}

/// What the [`Mesh`] asks its driver to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MeshAction {
    /// Link to this address, then call [`Mesh::handle_dial_result`].
    Dial(String),
    /// Close the link to this hub.
    Drop(Name),
}

/// What a hub knows about the links between all hubs.
pub trait MeshView {
    /// Whether some path of links leads to `hub`.
    fn is_reachable(&self, hub: &str) -> bool;

    /// How many hubs `hub` is linked to.
    fn degree(&self, hub: &str) -> usize;

    /// Whether a neighbour would still be reachable without the direct link to it.
    fn has_alternate_path(&self, neighbour: &Name) -> bool;
}

struct HubCandidate {
    name: Option<Name>,
    source: AddressSource,
    backoff: Backoff,
    not_before: Instant,
    dialling: Option<Instant>,
}

/// The hubs that a node knows of, and those it is linked to.
pub struct Mesh {
    me: Name,
    wanted: usize,
    candidates: BTreeMap<String, HubCandidate>,
    linked: BTreeMap<Name, Instant>,
    grace_until: Instant,
    maintain_at: Instant,
    has_pins: bool,
    rng: StdRng,
}

impl Mesh {
    /// A mesh whose target is `wanted` links to hubs.
    pub fn new(now: Instant, me: Name, wanted: usize, seed: u64) -> Self {
        Self {
            me,
            wanted,
            candidates: BTreeMap::new(),
            linked: BTreeMap::new(),
            grace_until: now,
            maintain_at: now + MAINTENANCE_INTERVAL / 2,
            has_pins: false,
            rng: StdRng::seed_from_u64(seed),
        }
    }

    /// Notes a hub's address.
    pub fn learn(
        &mut self,
        now: Instant,
        name: Option<&str>,
        address: &str,
        source: AddressSource,
    ) {
        if name == Some(&self.me) {
            return;
        }
        if self.candidates.len() >= MAX_CANDIDATES && !self.candidates.contains_key(address) {
            let spare =
                self.candidates.iter().filter(|(_, known)| known.source != AddressSource::Pinned);
            let worst = spare.max_by_key(|(_, known)| known.backoff.failures());
            if let Some(worst) = worst.map(|(address, _)| address.clone()) {
                self.candidates.remove(&worst);
            }
        }
        let backoff = Backoff::default();
        let fresh = HubCandidate { name: None, source, backoff, not_before: now, dialling: None };
        let known = self.candidates.entry(address.to_owned()).or_insert(fresh);
        known.source = known.source.max(source);
        self.has_pins |= source == AddressSource::Pinned;
        // For an address that works, the name from the handshake overrides what others report.
        if name.is_some() && (known.name.is_none() || known.backoff.failures() > 0) {
            known.name = name.map(Name::from);
        }
    }

    /// Forgets an address, even a pinned one.
    pub fn forget(&mut self, address: &str) {
        self.candidates.remove(address);
    }

    /// Takes the result of a dial, which is the name of the member that was reached, if any.
    pub fn handle_dial_result(&mut self, now: Instant, address: &str, reached: Option<&Name>) {
        let Some(known) = self.candidates.get_mut(address) else { return };
        known.dialling = None;
        known.name = reached.cloned().or(known.name.take());
        if reached.is_some_and(|name| self.linked.contains_key(name)) {
            known.source = known.source.max(AddressSource::Previous);
            // The hub has moved, so its addresses that fail are dead.
            self.candidates.retain(|other, known| {
                let failing = known.backoff.failures() > 0 && known.source != AddressSource::Pinned;
                other == address || known.name.as_ref() != reached || !failing
            });
        } else {
            known.not_before = now + known.backoff.next_delay(&mut self.rng);
        }
    }

    /// Whether a leaf has a use for a link to `address`, now that the dial has succeeded.
    pub fn needs(&self, address: &str) -> bool {
        self.needs_links()
            || self.candidates.get(address).is_some_and(|hub| hub.source == AddressSource::Pinned)
    }

    /// Whether there are fewer links than wanted.
    pub fn needs_links(&self) -> bool {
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
        all.sort_by_key(|(_, hub)| (std::cmp::Reverse(hub.backoff.failures()), hub.source));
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
        self.grace_until = now + RECONNECT_GRACE;
        for known in self.candidates.values_mut().filter(|known| known.name.as_ref() == Some(hub)) {
            if now >= since + STABLE_LINK_AGE {
                known.backoff = Backoff::default();
            }
            known.not_before = now + known.backoff.next_delay(&mut self.rng);
        }
    }

    /// The next action, if there is one. A hub passes its view of the mesh, and a leaf passes
    /// `None`.
    pub fn poll(&mut self, now: Instant, map: Option<&dyn MeshView>) -> Option<MeshAction> {
        // Most calls end here, without a look at the candidates.
        if !self.needs_links() && !self.has_pins && (map.is_none() || now < self.maintain_at) {
            return None;
        }
        let is_dialling =
            |hub: &&HubCandidate| hub.dialling.is_some_and(|since| now < since + SLOW_DIAL);
        let expected = self.linked.len() + self.candidates.values().filter(is_dialling).count();
        let wanted = self.wanted;
        let in_grace = !self.linked.is_empty() && now < self.grace_until;
        if expected >= MAX_HUB_LINKS {
            return self.prune(now, map?);
        }
        if let Some(dial) = self.dial(now, |hub| hub.source == AddressSource::Pinned) {
            return Some(dial);
        }
        let Some(map) = map else {
            if expected >= wanted {
                return None;
            }
            let former = self.dial(now, |hub| hub.source == AddressSource::Previous);
            return former.or_else(|| self.dial(now, |_| !in_grace));
        };
        if expected < wanted {
            let has_room = |name: &Name| map.is_reachable(name) && map.degree(name) < wanted;
            let any = expected < RANDOM_LINKS;
            if let Some(dial) = self.dial(now, |hub| any || hub.name.as_ref().is_some_and(has_room))
            {
                return Some(dial);
            }
        }
        if now < self.maintain_at {
            return None;
        }
        let is_partitioned =
            |hub: &HubCandidate| hub.name.as_ref().is_some_and(|n| !map.is_reachable(n));
        let prune = self.prune(now, map);
        prune.or_else(|| self.dial(now, is_partitioned))
    }

    /// Dials a random candidate that is eligible and is neither linked nor being dialled.
    fn dial(
        &mut self,
        now: Instant,
        is_eligible: impl Fn(&HubCandidate) -> bool,
    ) -> Option<MeshAction> {
        let busy = self.candidates.values().filter(|hub| hub.dialling.is_some());
        let busy: Vec<_> = busy.filter_map(|hub| hub.name.clone()).collect();
        let is_free = |name: &Name| {
            *name != self.me && !self.linked.contains_key(name) && !busy.contains(name)
        };
        let ready = self.candidates.iter_mut().filter(|(_, hub)| {
            let due = hub.dialling.is_none() && hub.not_before <= now;
            due && is_eligible(hub) && hub.name.as_ref().is_none_or(is_free)
        });
        let (address, hub) = ready.choose(&mut self.rng)?;
        hub.dialling = Some(now);
        Some(MeshAction::Dial(address.clone()))
    }

    /// Closes a link that both ends can spare and that the mesh does not depend on.
    fn prune(&mut self, now: Instant, map: &dyn MeshView) -> Option<MeshAction> {
        if now < self.maintain_at {
            return None;
        }
        self.maintain_at = now + MAINTENANCE_INTERVAL.mul_f64(self.rng.random_range(0.5..1.5));
        if self.linked.len() <= self.wanted + 1 {
            return None;
        }
        let pinned = self.candidates.values().filter(|hub| hub.source == AddressSource::Pinned);
        let pinned: Vec<_> = pinned.filter_map(|hub| hub.name.as_ref()).collect();
        let spare = self.linked.iter().filter(|(name, since)| {
            now >= **since + STABLE_LINK_AGE
                && map.degree(name) > self.wanted
                && !pinned.contains(name)
        });
        let (hub, _) = spare.choose(&mut self.rng)?;
        map.has_alternate_path(hub).then(|| MeshAction::Drop(hub.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(mesh: &mut Mesh, now: Instant) -> Name {
        let Some(MeshAction::Dial(address)) = mesh.poll(now, None) else { panic!("no dial") };
        let name = Name::from(address.as_str());
        mesh.link_up(now, &name);
        mesh.handle_dial_result(now, &address, Some(&name));
        name
    }

    #[test]
    fn a_leaf_keeps_two_hubs_and_waits_for_a_lost_one_before_it_takes_a_third() {
        let start = Instant::now();
        let mut mesh = Mesh::new(start, "leaf".into(), 2, 1);
        for hub in ["a", "b", "c"] {
            mesh.learn(start, Some(hub), hub, AddressSource::Discovered);
        }
        let lost = link(&mut mesh, start);
        let kept = link(&mut mesh, start);
        assert_eq!(mesh.poll(start, None), None);

        mesh.link_down(start, &lost);
        assert_eq!(mesh.poll(start, None), None);
        let soon = start + Duration::from_millis(250);
        assert_eq!(mesh.poll(soon, None), Some(MeshAction::Dial(lost.to_string())));

        let third = link(&mut mesh, start + RECONNECT_GRACE);
        assert!(third != lost && third != kept);
    }
}
