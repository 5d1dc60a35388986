//! Ends the leases that have expired, and spares the records whose content a member still seeds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;

use super::lease::Leases;
use crate::Name;
use crate::messages::Refusal;

/// How often the leases are checked.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// The pause after the store has failed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// How many swarms are looked up at once.
const MAX_LOOKUPS: usize = 16;

/// What [`LeaseExpiry`] asks its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum ExpiryAction {
    /// List this member's current records that have content, for [`LeaseExpiry::handle_swarms`].
    /// If that fails, call [`LeaseExpiry::handle_result`].
    ListSwarms(Name),
    /// Find out whether any member seeds a swarm, for [`LeaseExpiry::handle_lookup`]. Several
    /// lookups may be in progress at once.
    FindSeed {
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

/// Works through the expired leases, one at a time.
pub struct LeaseExpiry {
    queue: VecDeque<Name>,
    state: State,
    resume_at: Instant,
}

enum State {
    Idle,
    /// The driver is reading or writing this member's records.
    AwaitingStore(Name),
    FindingSeeds {
        member: Name,
        unchecked: VecDeque<(u64, InfoHash)>,
        in_flight: usize,
        spared: Vec<u64>,
    },
}

impl LeaseExpiry {
    /// The first check is due at once.
    pub fn new(now: Instant) -> Self {
        Self { queue: VecDeque::new(), state: State::Idle, resume_at: now }
    }

    /// The next action, unless a result is awaited or the next check is not yet due.
    pub fn poll(&mut self, now: Instant, leases: &mut Leases) -> Option<ExpiryAction> {
        match &mut self.state {
            State::Idle if now >= self.resume_at => {
                if self.queue.is_empty() {
                    self.queue = leases.due(now).into();
                    self.resume_at = now + CHECK_INTERVAL;
                }
                let member = self.queue.pop_front()?;
                self.state = State::AwaitingStore(member.clone());
                Some(ExpiryAction::ListSwarms(member))
            }
            State::FindingSeeds { member, unchecked, in_flight, spared }
                if *in_flight < MAX_LOOKUPS =>
            {
                if let Some((record, info_hash)) = unchecked.pop_front() {
                    *in_flight += 1;
                    return Some(ExpiryAction::FindSeed { record, info_hash });
                }
                if *in_flight > 0 {
                    return None;
                }
                let member = member.clone();
                let spared = std::mem::take(spared);
                self.state = State::AwaitingStore(member.clone());
                Some(ExpiryAction::EndLease { member, spared })
            }
            _ => None,
        }
    }

    /// When to poll again, once no action is in progress.
    pub fn poll_timeout(&self) -> Instant {
        self.resume_at
    }

    /// Takes the id and the swarm of each record that [`ExpiryAction::ListSwarms`] asked for.
    pub fn handle_swarms(&mut self, swarms: Vec<(u64, InfoHash)>) {
        if let State::AwaitingStore(member) = &self.state {
            self.state = State::FindingSeeds {
                member: member.clone(),
                unchecked: swarms.into(),
                in_flight: 0,
                spared: Vec::new(),
            };
        }
    }

    /// Takes the result of one [`ExpiryAction::FindSeed`].
    pub fn handle_lookup(&mut self, record: u64, has_seed: bool) {
        if let State::FindingSeeds { in_flight, spared, .. } = &mut self.state {
            *in_flight -= 1;
            if has_seed {
                spared.push(record);
            }
        }
    }

    /// Finishes the work on one lease.
    pub fn handle_result(&mut self, now: Instant, result: Result<(), Refusal>) {
        self.resume_at = if self.queue.is_empty() { now + CHECK_INTERVAL } else { now };
        if let State::AwaitingStore(member) = &self.state
            && let Err(error) = result
        {
            tracing::warn!(%member, %error, "the lease of {member} cannot be ended");
            self.resume_at += RETRY_DELAY;
        }
        self.state = State::Idle;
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
        expiry.handle_swarms((0..20).map(|record| (record, InfoHash([0; 20]))).collect());
        for records in [0..16, 16..20] {
            assert_eq!(
                std::iter::from_fn(|| expiry.poll(now, &mut leases)).count(),
                records.clone().count()
            );
            records.for_each(|record| expiry.handle_lookup(record, record % 10 == 7));
        }
        let end = ExpiryAction::EndLease { member: "studio".into(), spared: vec![7, 17] };
        assert_eq!(expiry.poll(now, &mut leases), Some(end));
        assert_eq!(expiry.poll(now + TERM, &mut leases), None);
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
