//! The members' tracker, which lists who is in which swarm as a hub's own members announce it.
//!
//! An entry lasts as long as its member's link, so nobody announces on a timer.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use axep_core::object::{AllowedReaders, InfoHash, MAX_READERS};
use rand::Rng;
use rand::seq::IteratorRandom;

use crate::tracker::{Announcement, Participation, SwarmPeer, Traffic};

/// The most swarms that one member may be listed in, which take at most some 100 MiB.
pub const MAX_SWARMS_PER_MEMBER: usize = 250_000;

/// The most names in all the distinct lists of readers that one member announces over one link.
const MAX_NAMES_PER_MEMBER: usize = 250 * MAX_READERS;

/// A member that is in too many swarms already.
#[derive(Debug, thiserror::Error)]
#[error(
    "this hub tracks at most {MAX_SWARMS_PER_MEMBER} swarms for one member, with {MAX_NAMES_PER_MEMBER} names of readers"
)]
pub struct TooManySwarms;

#[derive(Default)]
struct TrackedMember {
    address: String,
    swarms: HashSet<InfoHash>,
    /// Its lists of readers. Each is stored once, however many swarms have it.
    lists: HashSet<AllowedReaders>,
    names: usize,
    traffic: Traffic,
}

impl TrackedMember {
    fn intern(&mut self, readers: AllowedReaders) -> Result<AllowedReaders, TooManySwarms> {
        if let Some(known) = self.lists.get(&readers) {
            return Ok(known.clone());
        }
        // A valid name has fewer than 64 bytes. A longer one counts as several, which limits the
        // bytes.
        let names = readers.iter().map(|name| 1 + name.len() / 64).sum::<usize>().max(1);
        if self.names + names > MAX_NAMES_PER_MEMBER {
            return Err(TooManySwarms);
        }
        self.names += names;
        self.lists.insert(readers.clone());
        Ok(readers)
    }
}

/// The tracker's tables.
#[derive(Default)]
pub struct Tracker {
    swarms: HashMap<InfoHash, BTreeMap<Arc<str>, Participation>>,
    members: HashMap<Arc<str>, TrackedMember>,
    /// The swarms that have gained a seed since they were last taken, and still have a member.
    seeded: HashSet<InfoHash>,
}

impl Tracker {
    /// Applies what `member`, which listens at `address`, has announced, and gives the swarms in
    /// which it has finished a download.
    pub fn announce(
        &mut self,
        member: &str,
        address: &str,
        announcement: &Announcement,
    ) -> Result<Vec<InfoHash>, TooManySwarms> {
        let mut finished = Vec::new();
        let member = Arc::<str>::from(member);
        let tracked = self.members.entry(member.clone()).or_default();
        address.clone_into(&mut tracked.address);
        tracked.traffic = announcement.traffic.unwrap_or(tracked.traffic);
        for hash in &announcement.left {
            tracked.swarms.remove(hash);
            leave(&mut self.swarms, &mut self.seeded, hash, &member);
        }
        let mut announcement = announcement.clone();
        for group in &mut announcement.restricted {
            group.to = tracked.intern(group.to.clone())?;
        }
        for (hash, presence) in announcement.entered() {
            let seed = presence.is_seed;
            if tracked.swarms.len() >= MAX_SWARMS_PER_MEMBER && !tracked.swarms.contains(hash) {
                return Err(TooManySwarms);
            }
            tracked.swarms.insert(*hash);
            let before = self.swarms.entry(*hash).or_default().insert(member.clone(), presence);
            self.seeded.extend(seed.then_some(*hash));
            finished
                .extend((seed && before.is_some_and(|before| !before.is_seed)).then_some(*hash));
        }
        Ok(finished)
    }

    /// Takes a member whose link has ended out of every swarm.
    pub fn forget(&mut self, member: &str) {
        for hash in self.members.remove(member).unwrap_or_default().swarms {
            leave(&mut self.swarms, &mut self.seeded, &hash, member);
        }
    }

    /// The members of a swarm that `requester` may see, each with whether it is a seed. Without a
    /// requester, all are visible.
    fn visible_members<'a>(
        &'a self,
        hash: &InfoHash,
        requester: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a str, bool)> + use<'a> {
        let swarm = self.swarms.get(hash).into_iter().flatten();
        swarm
            .filter(move |(_, participation)| participation.is_visible_to(requester))
            .map(|(name, participation)| (&**name, participation.is_seed))
    }

    /// Up to `limit` members of a swarm, chosen at random with seeds first.
    pub fn peers(
        &self,
        hash: &InfoHash,
        requester: Option<&str>,
        limit: usize,
        rng: &mut impl Rng,
    ) -> Vec<SwarmPeer> {
        let swarm = || self.visible_members(hash, requester);
        let mut chosen = swarm().filter(|(_, seed)| *seed).sample(rng, limit.div_ceil(2));
        chosen.extend(swarm().filter(|(_, seed)| !*seed).sample(rng, limit - chosen.len()));
        let describe = |(name, seed): (&str, bool)| {
            let address = self.members.get(name)?.address.clone();
            Some(SwarmPeer { name: name.to_owned(), address, seed, hubs: BTreeMap::new() })
        };
        chosen.into_iter().filter_map(describe).collect()
    }

    /// The members that have all of a swarm's content.
    pub fn seeds<'a>(
        &'a self,
        hash: &InfoHash,
        requester: Option<&'a str>,
    ) -> impl Iterator<Item = &'a str> + use<'a> {
        self.visible_members(hash, requester).filter(|(_, seed)| *seed).map(|(name, _)| name)
    }

    /// How many members seed a swarm, and how many fetch it.
    pub fn size(&self, hash: &InfoHash, requester: Option<&str>) -> (usize, usize) {
        let seeds = self.seeds(hash, requester).count();
        (seeds, self.visible_members(hash, requester).count() - seeds)
    }

    /// What a member has last said of its totals.
    pub fn traffic(&self, member: &str) -> Traffic {
        self.members.get(member).map(|tracked| tracked.traffic).unwrap_or_default()
    }

    /// The swarms that have gained a seed since the last call.
    pub fn take_seeded(&mut self) -> HashSet<InfoHash> {
        std::mem::take(&mut self.seeded)
    }

    /// Every swarm that has a member.
    pub fn swarms(&self) -> impl Iterator<Item = &InfoHash> {
        self.swarms.keys()
    }
}

fn leave(
    swarms: &mut HashMap<InfoHash, BTreeMap<Arc<str>, Participation>>,
    seeded: &mut HashSet<InfoHash>,
    hash: &InfoHash,
    member: &str,
) {
    if let Some(swarm) = swarms.get_mut(hash) {
        swarm.remove(member);
        if swarm.is_empty() {
            swarms.remove(hash);
            seeded.remove(hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILM: InfoHash = InfoHash([1; 20]);
    const BOOK: InfoHash = InfoHash([2; 20]);

    #[test]
    fn a_swarm_that_becomes_restricted_is_listed_for_its_readers_alone_and_left_on_an_older_hub() {
        let with = |readers| Participation { is_seed: true, readers };
        let restricted = with(Some(Arc::new(["buyer".into()].into())));
        let announcement =
            Announcement::of([(FILM, Some(with(None)), Some(&restricted))].into_iter());
        assert_eq!((&announcement.left[..], announcement.seeding.len()), (&[FILM][..], 0));
        let mut tracker = Tracker::default();
        tracker.announce("studio", "a:1", &announcement).unwrap();
        let seeds =
            [Some("buyer"), Some("rival"), None].map(|requester| tracker.size(&FILM, requester).0);
        assert_eq!(seeds, [1, 0, 1]);
    }

    #[test]
    fn a_member_is_listed_until_it_leaves_or_its_link_ends() {
        let mut tracker = Tracker::default();
        let seeding = Announcement { seeding: vec![FILM, BOOK], ..Default::default() };
        tracker.announce("studio", "a:1", &seeding).unwrap();
        let fetching = Announcement { fetching: vec![FILM], ..Default::default() };
        tracker.announce("viewer", "b:2", &fetching).unwrap();
        let peers = tracker.peers(&FILM, None, 10, &mut rand::rng());
        let listed: Vec<_> = peers.iter().map(|p| (&*p.name, &*p.address, p.seed)).collect();
        assert_eq!(listed, [("studio", "a:1", true), ("viewer", "b:2", false)]);

        let left = Announcement { left: vec![FILM], ..Default::default() };
        tracker.announce("studio", "a:1", &left).unwrap();
        assert_eq!(tracker.seeds(&FILM, None).count(), 0);
        tracker.forget("studio");
        assert_eq!(tracker.swarms().collect::<Vec<_>>(), [&FILM]);
        assert_eq!([tracker.take_seeded(), tracker.take_seeded()], [[FILM].into(), [].into()]);
    }
}
