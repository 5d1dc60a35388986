//! A hub's leases. They run on its monotonic clock, so no clock skew can end one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Name;
use super::protocol::Terms;
use super::routing::{Holdings, log_key};
use crate::store::Log;

/// The terms on which a hub holds one leaf's records.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    pub id: u64,
    pub log: Log,
    /// Stands for this log in summaries.
    pub key: u64,
    expires: Instant,
}

/// All leases of a hub.
pub struct Leases {
    term: Duration,
    quota: u64,
    held: BTreeMap<Name, Lease>,
}

impl Leases {
    /// Leases that last for `term`, on up to `quota` objects each.
    pub fn new(term: Duration, quota: u64) -> Self {
        Self { term, quota, held: BTreeMap::new() }
    }

    pub fn get(&self, member: &str) -> Option<&Lease> {
        self.held.get(member)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Lease)> {
        self.held.iter()
    }

    /// Starts a full term on what is now held of a leaf's log.
    pub fn grant(&mut self, now: Instant, member: &Name, id: u64, log: Log) -> Terms {
        let lease = Lease { id, log, key: log_key(member, log.id), expires: now + self.term };
        self.held.insert(member.clone(), lease);
        Terms {
            lease: id,
            expires_in_ms: self.term.as_millis() as u64,
            position: log.position,
            quota: self.quota,
            room: log.room(self.quota),
            refused: 0,
        }
    }

    /// Starts another term, if `id` is this member's lease.
    pub fn renew(&mut self, now: Instant, member: &Name, id: u64) -> Option<Terms> {
        let log = self.get(member).filter(|lease| lease.id == id)?.log;
        Some(self.grant(now, member, id, log))
    }

    /// Notes entries that came from another hub. Only the leaf itself can prolong its lease.
    pub fn caught_up(&mut self, member: &str, log: Log) {
        if let Some(lease) = self.held.get_mut(member) {
            lease.log = log;
        }
    }

    /// Ends a lease that has run out, if there is one.
    pub fn pop_expired(&mut self, now: Instant) -> Option<(Name, Lease)> {
        let member = self.held.iter().find(|(_, lease)| lease.expires <= now)?.0.clone();
        self.held.remove_entry(&member)
    }

    /// How far each leased log is held.
    pub fn holdings(&self) -> Holdings {
        let begun = self.held.values().filter(|lease| lease.log.position.seq > 0);
        begun.map(|lease| (lease.key, lease.log.position.seq)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lasts_a_term_from_its_owners_last_renewal() {
        let (start, minute) = (Instant::now(), Duration::from_secs(60));
        let (studio, other) = (Name::from("studio"), Name::from("other"));
        let mut leases = Leases::new(minute * 10, 5);
        leases.grant(start, &studio, 7, Log::default());
        assert!(leases.renew(start + minute * 4, &studio, 7).is_some());
        assert!(leases.renew(start + minute * 9, &other, 7).is_none());
        assert!(leases.renew(start + minute * 9, &studio, 8).is_none());
        assert!(leases.pop_expired(start + minute * 13).is_none());
        assert_eq!(leases.pop_expired(start + minute * 14).unwrap().0, studio);
        assert!(leases.renew(start + minute * 14, &studio, 7).is_none());
    }
}
