//! The members' tracker: who is in which swarm, as a hub hears it from the members linked to it.
//!
//! An entry lasts as long as its member's link, so nobody announces on a timer.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use rand::Rng;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};

use crate::object::InfoHash;

/// Swarms that one member may be listed in: some 100 MiB of a hub's memory at the very most.
pub const MAX_SWARMS_PER_MEMBER: usize = 250_000;

/// A change in the swarms that a member is in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Announcement {
    /// It has all of these.
    pub seeding: Vec<InfoHash>,
    /// It is downloading these.
    pub fetching: Vec<InfoHash>,
    /// It has left these.
    pub left: Vec<InfoHash>,
}

/// The swarms that a member is in, each with whether it has the whole content.
pub type Swarms = HashMap<InfoHash, bool>;

impl Announcement {
    /// What a tracker that knows `told` has to hear in order to know `now`.
    pub fn between(told: &Swarms, now: &Swarms) -> Self {
        let changed = now.iter().filter(|(hash, whole)| told.get(hash) != Some(whole));
        let with = |whole| changed.clone().filter(|e| *e.1 == whole).map(|e| *e.0).collect();
        let left = told.keys().filter(|hash| !now.contains_key(hash)).copied().collect();
        Self { seeding: with(true), fetching: with(false), left }
    }
}

/// A member of a swarm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SwarmPeer {
    /// Its certified name.
    pub name: String,
    /// Where it listens.
    pub address: String,
    /// Whether it has the whole content.
    pub seed: bool,
    /// The hubs through which it can be called, by name, with their addresses.
    #[serde(default)]
    pub hubs: BTreeMap<String, String>,
}

/// Hubs that are named for one member of a swarm.
pub const MAX_HUBS_OF_PEER: usize = 3;

impl SwarmPeer {
    /// Adds the hubs that another answer has named for the same member.
    pub fn add_hubs(&mut self, hubs: BTreeMap<String, String>) {
        let room = MAX_HUBS_OF_PEER.saturating_sub(self.hubs.len());
        self.hubs.extend(hubs.into_iter().take(room));
    }
}

/// A member that is in too many swarms already.
#[derive(Debug, thiserror::Error)]
#[error("this hub tracks at most {MAX_SWARMS_PER_MEMBER} swarms for one member")]
pub struct TooManySwarms;

#[derive(Default)]
struct Announcer {
    address: String,
    swarms: HashSet<InfoHash>,
}

/// The tracker's tables.
#[derive(Default)]
pub struct Tracker {
    swarms: HashMap<InfoHash, BTreeMap<Arc<str>, bool>>,
    members: HashMap<Arc<str>, Announcer>,
}

impl Tracker {
    /// Applies what `member`, which listens at `address`, has announced, and gives the swarms in
    /// which it has finished a download.
    pub fn announce(
        &mut self,
        member: &str,
        address: &str,
        news: &Announcement,
    ) -> Result<Vec<InfoHash>, TooManySwarms> {
        let mut finished = Vec::new();
        let member = Arc::<str>::from(member);
        let announcer = self.members.entry(member.clone()).or_default();
        address.clone_into(&mut announcer.address);
        for hash in &news.left {
            announcer.swarms.remove(hash);
            leave(&mut self.swarms, hash, &member);
        }
        let seeding = news.seeding.iter().map(|hash| (hash, true));
        for (hash, seed) in seeding.chain(news.fetching.iter().map(|hash| (hash, false))) {
            if announcer.swarms.len() >= MAX_SWARMS_PER_MEMBER && !announcer.swarms.contains(hash) {
                return Err(TooManySwarms);
            }
            announcer.swarms.insert(*hash);
            let before = self.swarms.entry(*hash).or_default().insert(member.clone(), seed);
            finished.extend((seed && before == Some(false)).then_some(*hash));
        }
        Ok(finished)
    }

    /// Takes a member whose link has ended out of every swarm.
    pub fn forget(&mut self, member: &str) {
        for hash in self.members.remove(member).unwrap_or_default().swarms {
            leave(&mut self.swarms, &hash, member);
        }
    }

    /// Up to `limit` members of a swarm, chosen at random with seeds first.
    pub fn peers(&self, hash: &InfoHash, limit: usize, rng: &mut impl Rng) -> Vec<SwarmPeer> {
        let swarm = || self.swarms.get(hash).into_iter().flatten();
        let mut chosen = swarm().filter(|(_, seed)| **seed).sample(rng, limit.div_ceil(2));
        chosen.extend(swarm().filter(|(_, seed)| !**seed).sample(rng, limit - chosen.len()));
        let describe = |(name, seed): (&Arc<str>, &bool)| {
            let address = self.members.get(name)?.address.clone();
            Some(SwarmPeer { name: name.to_string(), address, seed: *seed, hubs: BTreeMap::new() })
        };
        chosen.into_iter().filter_map(describe).collect()
    }

    /// The members that have all of a swarm's content.
    pub fn seeds(&self, hash: &InfoHash) -> impl Iterator<Item = &str> {
        let swarm = self.swarms.get(hash).into_iter().flatten();
        swarm.filter(|(_, seed)| **seed).map(|(name, _)| &**name)
    }

    /// How many members seed a swarm, and how many fetch it.
    pub fn size(&self, hash: &InfoHash) -> (usize, usize) {
        let seeds = self.seeds(hash).count();
        (seeds, self.swarms.get(hash).map_or(0, BTreeMap::len) - seeds)
    }

    /// Every swarm that has a member.
    pub fn swarms(&self) -> impl Iterator<Item = &InfoHash> {
        self.swarms.keys()
    }
}

fn leave(swarms: &mut HashMap<InfoHash, BTreeMap<Arc<str>, bool>>, hash: &InfoHash, member: &str) {
    if let Some(swarm) = swarms.get_mut(hash) {
        swarm.remove(member);
        if swarm.is_empty() {
            swarms.remove(hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILM: InfoHash = InfoHash([1; 20]);
    const BOOK: InfoHash = InfoHash([2; 20]);

    #[test]
    fn only_the_difference_is_announced() {
        let told = Swarms::from([(FILM, false), (BOOK, true), (InfoHash([3; 20]), true)]);
        let now = Swarms::from([(FILM, true), (InfoHash([3; 20]), true)]);
        let expected = Announcement { seeding: vec![FILM], fetching: vec![], left: vec![BOOK] };
        assert_eq!(Announcement::between(&told, &now), expected);
    }

    #[test]
    fn a_member_is_listed_until_it_leaves_or_its_link_ends() {
        let mut tracker = Tracker::default();
        let seeding = Announcement { seeding: vec![FILM, BOOK], ..Default::default() };
        tracker.announce("studio", "a:1", &seeding).unwrap();
        let fetching = Announcement { fetching: vec![FILM], ..Default::default() };
        tracker.announce("viewer", "b:2", &fetching).unwrap();
        let peers = tracker.peers(&FILM, 10, &mut rand::rng());
        let listed: Vec<_> = peers.iter().map(|p| (&*p.name, &*p.address, p.seed)).collect();
        assert_eq!(listed, [("studio", "a:1", true), ("viewer", "b:2", false)]);

        let left = Announcement { left: vec![FILM], ..Default::default() };
        tracker.announce("studio", "a:1", &left).unwrap();
        assert_eq!(tracker.seeds(&FILM).count(), 0);
        tracker.forget("studio");
        assert_eq!(tracker.swarms().collect::<Vec<_>>(), [&FILM]);
    }
}
