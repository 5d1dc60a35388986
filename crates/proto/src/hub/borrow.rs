//! Borrows other hubs' own records for the objects that this hub's members seed.
//!
//! A leaf's hubs spare such objects when its lease ends. A hub that publishes is under no lease, so
//! without these copies its objects could not be found while it is offline. The copies are held as
//! spared records, and so count only while the publisher is unreachable.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use axep_core::object::InfoHash;

use super::tracker::Tracker;
use crate::messages::Refusal;

/// How often the tracker is checked for swarms that have gained a seed.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// How often all swarms are considered again, since a hub may have published one meanwhile.
const RECHECK_INTERVAL: Duration = Duration::from_secs(3600);

/// What [`Borrower`] asks its driver to do.
#[derive(Debug, PartialEq, Eq)]
pub enum BorrowAction {
    /// Look for a current record of this swarm in the store, for [`Borrower::handle_store_check`].
    CheckStore(InfoHash),
    /// Send BORROW to the hubs that may track this swarm, store what they lend, then call
    /// [`Borrower::handle_result`].
    Fetch(InfoHash),
}

/// Works through the seeded swarms, one at a time.
pub struct Borrower {
    queue: Vec<InfoHash>,
    state: State,
    /// The swarms that have been considered since `rechecked_at`.
    considered: HashSet<InfoHash>,
    rechecked_at: Instant,
    check_at: Instant,
}

#[derive(Clone, Copy)]
enum State {
    Idle,
    /// The store has no record of this swarm.
    Missing(InfoHash),
    /// The driver is carrying out an action for this swarm.
    Awaiting(InfoHash),
}

impl Borrower {
    /// The first check is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            queue: Vec::new(),
            state: State::Idle,
            considered: HashSet::new(),
            rechecked_at: now,
            check_at: now,
        }
    }

    /// The next action, unless a result is awaited or the next check is not yet due.
    pub fn poll(&mut self, now: Instant, tracker: &mut Tracker) -> Option<BorrowAction> {
        match self.state {
            State::Idle => {
                let info_hash = self.next_swarm(now, tracker)?;
                self.state = State::Awaiting(info_hash);
                Some(BorrowAction::CheckStore(info_hash))
            }
            State::Missing(info_hash) => {
                self.state = State::Awaiting(info_hash);
                Some(BorrowAction::Fetch(info_hash))
            }
            State::Awaiting(_) => None,
        }
    }

    /// When to poll again, once no action is in progress.
    pub fn poll_timeout(&self) -> Instant {
        self.check_at
    }

    /// Takes whether the store has a record of the swarm.
    pub fn handle_store_check(&mut self, now: Instant, is_stored: Result<bool, Refusal>) {
        match (self.state, is_stored) {
            (State::Awaiting(info_hash), Ok(false)) => self.state = State::Missing(info_hash),
            (_, result) => self.handle_result(now, result.map(drop)),
        }
    }

    /// Finishes the work on one swarm.
    pub fn handle_result(&mut self, now: Instant, result: Result<(), Refusal>) {
        if let State::Awaiting(info_hash) = self.state
            && let Err(error) = result
        {
            tracing::debug!(%info_hash, %error, "cannot borrow the record of a swarm");
        }
        self.state = State::Idle;
        self.check_at = now + CHECK_INTERVAL;
    }

    fn next_swarm(&mut self, now: Instant, tracker: &mut Tracker) -> Option<InfoHash> {
        if self.queue.is_empty() && now >= self.check_at {
            self.check_at = now + CHECK_INTERVAL;
            self.queue.extend(tracker.take_seeded());
            if now > self.rechecked_at + RECHECK_INTERVAL {
                self.rechecked_at = now;
                self.considered = HashSet::new();
                self.queue.extend(tracker.swarms());
            }
        }
        std::iter::from_fn(|| self.queue.pop()).find(|info_hash| {
            tracker.seeds(info_hash, None).next().is_some() && self.considered.insert(*info_hash)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tracker::Announcement;

    const FILM: InfoHash = InfoHash([1; 20]);

    fn seed(tracker: &mut Tracker, member: &str) {
        let announcement = Announcement {
            seeding: vec![FILM],
            fetching: vec![InfoHash([2; 20])],
            ..Announcement::default()
        };
        tracker.announce(member, "a:1", &announcement).unwrap();
    }

    #[test]
    fn a_seeded_swarm_without_a_record_is_fetched_once_an_hour() {
        let start = Instant::now();
        let mut tracker = Tracker::default();
        let mut borrower = Borrower::new(start);
        seed(&mut tracker, "viewer");
        for now in [start, start + RECHECK_INTERVAL + CHECK_INTERVAL] {
            assert_eq!(borrower.poll(now, &mut tracker), Some(BorrowAction::CheckStore(FILM)));
            assert_eq!(borrower.poll(now, &mut tracker), None);
            borrower.handle_store_check(now, Ok(false));
            assert_eq!(borrower.poll(now, &mut tracker), Some(BorrowAction::Fetch(FILM)));
            borrower.handle_result(now, Ok(()));
            assert_eq!(borrower.poll(now, &mut tracker), None);
            seed(&mut tracker, "other");
            assert_eq!(borrower.poll(borrower.poll_timeout(), &mut tracker), None);
        }
    }

    #[test]
    fn a_swarm_whose_record_is_stored_is_not_fetched() {
        let now = Instant::now();
        let mut tracker = Tracker::default();
        let mut borrower = Borrower::new(now);
        seed(&mut tracker, "viewer");
        assert_eq!(borrower.poll(now, &mut tracker), Some(BorrowAction::CheckStore(FILM)));
        borrower.handle_store_check(now, Ok(true));
        assert_eq!(borrower.poll(now, &mut tracker), None);
    }
}
