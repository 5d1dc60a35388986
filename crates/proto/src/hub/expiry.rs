//! Ends the leases that have expired, and spares the records whose content a member still seeds.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;

use super::lease::Leases;
use crate::Name;
use crate::messages::Refusal;

/// How often the leases are checked.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// The pause after the store has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// How many swarms are looked up at once, for all leases together. A lookup can take seconds, and
/// hundreds of leases expire together one term after a hub's restart.
const MAX_LOOKUPS: usize = 64;

/// What [`LeaseExpiry`] asks its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum ExpiryAction {
    /// List this member's current records that have content, for [`LeaseExpiry::handle_swarms`].
    /// Only those that [may be tracked](super::may_be_tracked) are needed.
    /// If that fails, call [`LeaseExpiry::handle_result`].
    ListSwarms(Name),
    /// Find out whether any member seeds a swarm, for [`LeaseExpiry::handle_lookup`]. Several
    /// lookups may be in progress at once.
    FindSeed {
        /// The publisher.
        member: Name,
        /// The record's id in the store.
        record: u64,
        /// Its swarm.
        info_hash: InfoHash,
    },
    /// Drop a member's records if its lease is still expired, then call
    /// [`LeaseExpiry::handle_result`].
    EndLease {
        /// The publisher.
        member: Name,
        /// The ids of the records to keep.
        spared: Vec<u64>,
    },
}

/// Works through the expired leases.
pub struct LeaseExpiry {
    queue: VecDeque<Name>,
    /// The leases whose swarms are being looked up.
    checks: BTreeMap<Name, SeedCheck>,
    /// The member whose records the driver is reading or writing.
    awaiting_store: Option<Name>,
    resume_at: Instant,
}

struct SeedCheck {
    unchecked: VecDeque<(u64, InfoHash)>,
    in_flight: usize,
    spared: Vec<u64>,
}

impl LeaseExpiry {
    /// The first check is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            queue: VecDeque::new(),
            checks: BTreeMap::new(),
            awaiting_store: None,
            resume_at: now,
        }
    }

    /// The next action, unless the store is awaited or there is nothing to do yet.
    pub fn poll(&mut self, now: Instant, leases: &mut Leases) -> Option<ExpiryAction> {
        if self.awaiting_store.is_some() {
            return None;
        }
        let is_done =
            |_: &Name, check: &mut SeedCheck| check.in_flight + check.unchecked.len() == 0;
        if let Some((member, SeedCheck { spared, .. })) = self.checks.extract_if(.., is_done).next()
        {
            self.awaiting_store = Some(member.clone());
            return Some(ExpiryAction::EndLease { member, spared });
        }
        if self.checks.values().map(|check| check.in_flight).sum::<usize>() >= MAX_LOOKUPS {
            self.resume_at = self.resume_at.max(now + CHECK_INTERVAL);
            return None;
        }
        for (member, check) in &mut self.checks {
            if let Some((record, info_hash)) = check.unchecked.pop_front() {
                check.in_flight += 1;
                return Some(ExpiryAction::FindSeed { member: member.clone(), record, info_hash });
            }
        }
        if now < self.resume_at {
            return None;
        }
        if self.queue.is_empty() {
            let due = leases.due(now).into_iter();
            self.queue = due.filter(|member| !self.checks.contains_key(member)).collect();
        }
        self.awaiting_store = self.queue.pop_front();
        if self.queue.is_empty() {
            self.resume_at = now + CHECK_INTERVAL;
        }
        self.awaiting_store.clone().map(ExpiryAction::ListSwarms)
    }

    /// When to poll again, unless a lookup ends first.
    pub fn poll_timeout(&self) -> Instant {
        self.resume_at
    }

    /// Takes the id and the swarm of each record that [`ExpiryAction::ListSwarms`] asked for.
    pub fn handle_swarms(&mut self, swarms: Vec<(u64, InfoHash)>) {
        if let Some(member) = self.awaiting_store.take() {
            let check = SeedCheck { unchecked: swarms.into(), in_flight: 0, spared: Vec::new() };
            self.checks.insert(member, check);
        }
    }

    /// Takes the result of one [`ExpiryAction::FindSeed`].
    pub fn handle_lookup(&mut self, member: &str, record: u64, has_seed: bool) {
        if let Some(check) = self.checks.get_mut(member) {
            check.in_flight -= 1;
            if has_seed {
                check.spared.push(record);
            }
        }
    }

    /// Finishes the work on one lease.
    pub fn handle_result(&mut self, now: Instant, result: Result<(), Refusal>) {
        if let Some(member) = self.awaiting_store.take()
            && let Err(error) = result
        {
            tracing::warn!(%member, %error, "the lease of {member} cannot be ended");
            self.resume_at = now + RETRY_DELAY;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Log;

    const TERM: Duration = Duration::from_secs(60);

    fn leases(now: Instant, members: &[&str]) -> Leases {
        let mut leases = Leases::new(TERM, 100);
        for member in members {
            leases.hold(now, &Name::from(*member), Some(1), Log::default());
        }
        leases
    }

    #[test]
    fn seeded_records_are_spared_after_a_limited_number_of_lookups_at_a_time() {
        let start = Instant::now();
        let mut leases = leases(start, &["studio"]);
        let mut expiry = LeaseExpiry::new(start);
        assert_eq!(expiry.poll(start, &mut leases), None);
        assert_eq!(expiry.poll_timeout(), start + CHECK_INTERVAL);

        let now = start + TERM;
        assert_eq!(expiry.poll(now, &mut leases), Some(ExpiryAction::ListSwarms("studio".into())));
        expiry.handle_swarms((0..70).map(|record| (record, InfoHash([0; 20]))).collect());
        for records in [0..64, 64..70] {
            assert_eq!(
                std::iter::from_fn(|| expiry.poll(now, &mut leases)).count(),
                records.clone().count()
            );
            records.for_each(|record| expiry.handle_lookup("studio", record, record % 60 == 7));
        }
        let end = ExpiryAction::EndLease { member: "studio".into(), spared: vec![7, 67] };
        assert_eq!(expiry.poll(now, &mut leases), Some(end));
        assert_eq!(expiry.poll(now + TERM, &mut leases), None);
    }

    #[test]
    fn a_slow_lookup_does_not_hold_up_the_next_lease() {
        let start = Instant::now();
        let mut leases = leases(start, &["a", "b"]);
        let mut expiry = LeaseExpiry::new(start);
        let now = start + TERM;
        assert_eq!(expiry.poll(now, &mut leases), Some(ExpiryAction::ListSwarms("a".into())));
        expiry.handle_swarms(vec![(1, InfoHash([0; 20]))]);
        assert!(matches!(expiry.poll(now, &mut leases), Some(ExpiryAction::FindSeed { .. })));
        assert_eq!(expiry.poll(now, &mut leases), Some(ExpiryAction::ListSwarms("b".into())));
        expiry.handle_swarms(Vec::new());
        let end = ExpiryAction::EndLease { member: "b".into(), spared: Vec::new() };
        assert_eq!(expiry.poll(now, &mut leases), Some(end));
    }

    #[test]
    fn a_failure_delays_the_next_lease_and_the_failed_one_is_retried() {
        let start = Instant::now();
        let mut leases = leases(start, &["a", "b"]);
        let mut expiry = LeaseExpiry::new(start);
        let now = start + TERM;
        assert_eq!(expiry.poll(now, &mut leases), Some(ExpiryAction::ListSwarms("a".into())));
        expiry.handle_result(now, Err(Refusal::failed("the database is down")));
        assert_eq!(expiry.poll(now, &mut leases), None);

        let now = now + RETRY_DELAY;
        assert_eq!(expiry.poll(now, &mut leases), Some(ExpiryAction::ListSwarms("b".into())));
        expiry.handle_result(now, Ok(()));
        assert_eq!(
            expiry.poll(now + CHECK_INTERVAL, &mut leases),
            Some(ExpiryAction::ListSwarms("a".into()))
        );
    }
}
