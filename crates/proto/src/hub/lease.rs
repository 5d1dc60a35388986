//! A hub's leases. They run on its monotonic clock, so no clock skew can end one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Name;
use super::routing::{Holding, Holdings, LeaseState, log_key};
use crate::log::Log;
use crate::messages::LeaseTerms;

/// The terms on which a hub holds one leaf's log, or what is left of it.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// Nothing once the lease has ended.
    pub id: Option<u64>,
    pub log: Log,
    /// Stands for this log in summaries.
    pub key: u64,
    expires: Instant,
}

impl Lease {
    pub fn holding(&self) -> Holding {
        match (self.id, self.log.live) {
            (Some(_), _) => Holding::new(self.log.position.seq, LeaseState::Leased),
            (None, 0) => Holding::new(self.log.ended_at, LeaseState::Ended),
            (None, _) => Holding::new(self.log.ended_at, LeaseState::Spared),
        }
    }

    /// Whether its records are to be dropped now, unless they are spared for another term.
    pub fn is_due(&self, now: Instant) -> bool {
        self.expires <= now && self.holds_records()
    }

    /// What is left of its term.
    pub fn remaining(&self, now: Instant) -> Duration {
        self.expires.saturating_duration_since(now)
    }

    fn holds_records(&self) -> bool {
        self.id.is_some() || self.log.live > 0
    }
}

/// All leases of a hub.
pub struct Leases {
    term: Duration,
    quota: u64,
    held: BTreeMap<Name, Lease>,
    /// No term is over before this, so most looks for one cost nothing.
    next_expiry: Option<Instant>,
}

impl Leases {
    /// Leases that last for `term`, on up to `quota` objects each.
    pub fn new(term: Duration, quota: u64) -> Self {
        Self { term, quota, held: BTreeMap::new(), next_expiry: None }
    }

    pub fn get(&self, member: &str) -> Option<&Lease> {
        self.held.get(member)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Lease)> {
        self.held.iter()
    }

    /// Starts a full term on what is now held of a leaf's log. Without `id` the lease has ended,
    /// and it is remembered only if something is left of the log.
    pub fn hold(&mut self, now: Instant, member: &Name, id: Option<u64>, log: Log) {
        let lease = Lease { id, log, key: log_key(member, log.id), expires: now + self.term };
        match id.is_some() || log.objects > 0 {
            true => self.held.insert(member.clone(), lease),
            false => self.held.remove(member),
        };
    }

    /// Starts a full term under the lease `id`, and says so.
    pub fn grant(&mut self, now: Instant, member: &Name, id: u64, log: Log) -> LeaseTerms {
        self.hold(now, member, Some(id), log);
        LeaseTerms {
            lease: id,
            expires_in_ms: self.term.as_millis() as u64,
            position: log.position,
            quota: self.quota,
            room: log.room(self.quota),
            refused: 0,
        }
    }

    /// Starts another term, if `id` is this member's lease.
    pub fn renew(&mut self, now: Instant, member: &Name, id: u64) -> Option<LeaseTerms> {
        let log = self.get(member).filter(|lease| lease.id == Some(id))?.log;
        Some(self.grant(now, member, id, log))
    }

    /// Notes entries that came from another hub. Only the leaf itself can prolong its lease.
    pub fn handle_caught_up(&mut self, member: &str, log: Log) {
        if let Some(lease) = self.held.get_mut(member) {
            (lease.log, self.next_expiry) = (log, None);
        }
    }

    /// The members whose term is over.
    pub fn due(&mut self, now: Instant) -> Vec<Name> {
        if self.next_expiry.is_some_and(|until| now < until) {
            return Vec::new();
        }
        // A term that starts later also ends later than these.
        let running = self.held.values().filter(|lease| lease.holds_records());
        self.next_expiry = running.map(|lease| lease.expires).min();
        let due = self.held.iter().filter(|(_, lease)| lease.is_due(now));
        due.map(|(member, _)| member.clone()).collect()
    }

    /// How far each log is held.
    pub fn holdings(&self) -> Holdings {
        let all = self.held.values().map(|lease| (lease.key, lease.holding()));
        all.filter(|(_, holding)| holding.seq() > 0).collect()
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
        assert!(leases.due(start + minute * 13).is_empty());
        assert_eq!(leases.due(start + minute * 14), std::slice::from_ref(&studio));

        let withdrawals = Log { objects: 1, ended_at: 2, ..Log::default() };
        leases.hold(start + minute * 14, &studio, None, withdrawals);
        assert!(leases.renew(start + minute * 14, &studio, 7).is_none());
        assert!(leases.due(start + minute * 99).is_empty());
        assert_eq!(
            Vec::from_iter(leases.holdings().into_values()),
            [Holding::new(2, LeaseState::Ended)]
        );
    }
}
