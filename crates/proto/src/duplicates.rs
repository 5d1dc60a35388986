//! Notices that two running copies of one home compete for a link.
//!
//! Each run of a node has a random instance number. A link from a new instance replaces the old
//! link, because the node has most likely restarted. But a run that has ended never comes back, so
//! two instances that displace each other in turn are both alive.

use std::time::{Duration, Instant};

use hashlink::LruCache;

use crate::Name;

/// How long a duplicate is reported after the last sign of it. A refused copy dials again sooner.
const REPORT_TIME: Duration = Duration::from_secs(40);

/// How many members' last displaced instance, and how many duplicates, are remembered.
const MAX_DISPLACED: usize = 4096;
const MAX_DUPLICATES: usize = 64;

/// The members that seem to be running twice, which may include this node itself.
pub struct DuplicateHomes {
    displaced: LruCache<Name, Displaced>,
    last_seen: LruCache<Name, Instant>,
}

struct Displaced {
    instance: u64,
    /// Whether the instance that displaced it had been displaced before.
    is_contested: bool,
}

impl Default for DuplicateHomes {
    fn default() -> Self {
        Self { displaced: LruCache::new(MAX_DISPLACED), last_seen: LruCache::new(MAX_DUPLICATES) }
    }
}

impl DuplicateHomes {
    /// Decides whether the instance `new` of a member may take the link from the instance `linked`.
    /// If not, the member is running twice.
    pub fn may_replace(&mut self, now: Instant, member: &Name, linked: u64, new: u64) -> bool {
        if linked == new {
            return true;
        }
        let returned = self.displaced.get(member).filter(|displaced| displaced.instance == new);
        // One return is no proof: the last HELLO of a run may be handled after the next run's first.
        if returned.is_some_and(|displaced| displaced.is_contested) {
            self.note(now, member);
            return false;
        }
        let displaced = Displaced { instance: linked, is_contested: returned.is_some() };
        self.displaced.insert(member.clone(), displaced);
        true
    }

    /// Notes a sign that a member is running twice.
    pub fn note(&mut self, now: Instant, member: &Name) {
        let before = self.last_seen.insert(member.clone(), now);
        if before.is_none_or(|before| now > before + REPORT_TIME) {
            tracing::warn!(%member, "two copies of the home of {member} are running");
        }
    }

    /// The members that have lately been running twice.
    pub fn members(&self, now: Instant) -> Vec<Name> {
        let recent = self.last_seen.iter().filter(|(_, seen)| now <= **seen + REPORT_TIME);
        recent.map(|(member, _)| member.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_replace_a_link_but_two_live_copies_do_not_take_turns_for_ever() {
        let now = Instant::now();
        let studio = Name::from("studio");
        let mut homes = DuplicateHomes::default();
        for (linked, new) in [(1, 2), (2, 2), (2, 3), (3, 4), (4, 3)] {
            assert!(homes.may_replace(now, &studio, linked, new));
        }
        assert_eq!(homes.members(now), []);

        assert!(!homes.may_replace(now, &studio, 3, 4) && !homes.may_replace(now, &studio, 3, 4));
        assert_eq!(homes.members(now), std::slice::from_ref(&studio));
        assert!(homes.may_replace(now, &studio, 3, 5), "the linked copy has restarted");
        assert_eq!(homes.members(now + REPORT_TIME * 2), []);
    }
}
