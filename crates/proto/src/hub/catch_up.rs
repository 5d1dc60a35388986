//! Keeps the logs of offline publishers up to date from the hubs that hold more of them.
//!
//! Without this, a record that a leaf has withdrawn at another hub could be found here until its
//! lease expired. Records that are borrowed from a hub are updated in the same way.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::lease::{Lease, Leases};
use crate::Name;
use crate::holding::{Holding, LeaseState};
use crate::log::Log;
use crate::messages::{CatchUpRequest, Refusal};

/// The pause between two scans for logs that are behind.
const SCAN_INTERVAL: Duration = Duration::from_millis(200);

/// The pause after a scan in which some log could not be updated.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// What [`LogCatchUp`] asks its driver to do. The result of each action but the first goes to
/// [`LogCatchUp::handle_result`].
#[derive(Debug, PartialEq, Eq)]
pub enum CatchUpAction {
    /// Find the logs that are behind with [`LaggingLog::find`], for [`LogCatchUp::handle_scan`].
    Scan,
    /// Fetch entries of a leaf's log, and append them under its lease.
    FetchLeased {
        /// The hub that has them.
        from: Name,
        /// The request to send to it.
        request: CatchUpRequest,
    },
    /// Fetch entries of a hub's own log from that hub, and update the records borrowed from it.
    FetchBorrowed(CatchUpRequest),
    /// Drop a member's records, because the later state of its log cannot be fetched.
    Discard {
        /// The publisher.
        member: Name,
        /// The records are dropped only if this is still what is held.
        outdated: Holding,
    },
}

/// A log of which another hub has a later state.
#[derive(Debug)]
pub struct LaggingLog {
    member: Name,
    ours: Lease,
    hub: Name,
    theirs: Holding,
}

impl LaggingLog {
    /// Matches what [`Router::outdated_logs`](crate::routing::Router::outdated_logs) returned
    /// against the leases, which may be ahead of the summary.
    pub fn find(leases: &Leases, mut outdated: HashMap<u64, (Name, Holding)>) -> Vec<Self> {
        if outdated.is_empty() {
            return Vec::new();
        }
        let lagging = leases.iter().filter_map(|(member, lease)| {
            let (hub, theirs) = outdated.remove(&lease.key)?;
            (theirs > lease.holding()).then(|| Self {
                member: member.clone(),
                ours: *lease,
                hub,
                theirs,
            })
        });
        lagging.collect()
    }

    fn request(&self, log: u64, after: u64) -> CatchUpRequest {
        CatchUpRequest { member: self.member.to_string(), log, after }
    }
}

/// Works through the logs that are behind, one at a time.
pub struct LogCatchUp {
    /// The logs of the current scan. The first is being worked on.
    queue: VecDeque<LaggingLog>,
    /// What was held of the first log before its last fetch, which shows whether that gained
    /// anything.
    before_fetch: Option<Log>,
    is_awaiting_result: bool,
    has_failed: bool,
    scan_at: Instant,
}

impl LogCatchUp {
    /// The first scan is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            queue: VecDeque::new(),
            before_fetch: None,
            is_awaiting_result: false,
            has_failed: false,
            scan_at: now,
        }
    }

    /// The next action, unless a result is awaited or the next scan is not yet due.
    pub fn poll(&mut self, now: Instant, leases: &Leases) -> Option<CatchUpAction> {
        if self.is_awaiting_result {
            return None;
        }
        while !self.queue.is_empty() {
            if let Some(action) = self.action_for_first(leases) {
                self.is_awaiting_result = true;
                return Some(action);
            }
            self.finish_first(now);
        }
        self.is_awaiting_result = now >= self.scan_at;
        self.is_awaiting_result.then_some(CatchUpAction::Scan)
    }

    /// When to poll again, once no action is in progress.
    pub fn poll_timeout(&self) -> Instant {
        self.scan_at
    }

    /// Takes the logs that are behind. A leaf that is linked sends its own entries, and is skipped.
    pub fn handle_scan(
        &mut self,
        now: Instant,
        mut lagging: Vec<LaggingLog>,
        is_linked: impl Fn(&str) -> bool,
    ) {
        lagging.retain(|log| !log.ours.is_fed_by_publisher(|| is_linked(&log.member)));
        self.queue = lagging.into();
        self.is_awaiting_result = false;
        self.has_failed = false;
        self.scan_at = now + SCAN_INTERVAL;
    }

    /// Takes the result of a fetch, including its write, or of a discard.
    pub fn handle_result(&mut self, now: Instant, result: Result<(), Refusal>) {
        self.is_awaiting_result = false;
        let Some(LaggingLog { member, hub, .. }) = self.queue.front() else { return };
        if let Err(error) = &result {
            tracing::debug!(%member, %hub, %error, "cannot catch up on a log");
            self.has_failed = true;
        }
        // A leased log is fetched batch by batch, until a batch brings nothing new.
        if result.is_err() || self.before_fetch.is_none() {
            self.finish_first(now);
        }
    }

    fn action_for_first(&mut self, leases: &Leases) -> Option<CatchUpAction> {
        let lagging = self.queue.front()?;
        let LaggingLog { member, ours, hub, theirs } = lagging;
        if ours.id.is_some() && theirs.lease_state() == LeaseState::Leased {
            let log = leases.get(member)?.log;
            if self.before_fetch.replace(log) == Some(log) {
                return None;
            }
            let request = lagging.request(log.id, log.position.seq);
            Some(CatchUpAction::FetchLeased { from: hub.clone(), request })
        } else if ours.id.is_none() && hub == member {
            let request = lagging.request(ours.log.id, ours.log.ended_at);
            (theirs.seq() != ours.log.ended_at).then_some(CatchUpAction::FetchBorrowed(request))
        } else {
            Some(CatchUpAction::Discard { member: member.clone(), outdated: ours.holding() })
        }
    }

    fn finish_first(&mut self, now: Instant) {
        self.queue.pop_front();
        self.before_fetch = None;
        self.scan_at = now + if self.has_failed { RETRY_DELAY } else { SCAN_INTERVAL };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::holding::log_key;
    use crate::log::Position;

    fn log_at(seq: u64) -> Log {
        Log { id: 1, position: Position { seq, mark: 0 }, objects: 1, live: 1, ended_at: 0 }
    }

    fn request(member: &str, after: u64) -> CatchUpRequest {
        CatchUpRequest { member: member.into(), log: 1, after }
    }

    /// Holds `log` of `member`, and scans while the hub `north` holds `theirs` of it.
    fn scanned(
        now: Instant,
        member: &str,
        lease: Option<u64>,
        log: Log,
        theirs: Holding,
    ) -> (LogCatchUp, Leases) {
        let mut leases = Leases::new(Duration::from_secs(60), 100);
        leases.hold(now, &member.into(), lease, log);
        let mut catch_up = LogCatchUp::new(now);
        assert_eq!(catch_up.poll(now, &leases), Some(CatchUpAction::Scan));
        let outdated = [(log_key(member, 1), ("north".into(), theirs))].into();
        catch_up.handle_scan(now, LaggingLog::find(&leases, outdated), |member| member == "linked");
        (catch_up, leases)
    }

    #[test]
    fn a_leased_log_is_fetched_until_a_batch_brings_nothing_new() {
        let now = Instant::now();
        let (mut catch_up, mut leases) =
            scanned(now, "studio", Some(7), log_at(2), Holding::new(9, LeaseState::Leased));
        for after in [2, 9] {
            let fetch = CatchUpAction::FetchLeased {
                from: "north".into(),
                request: request("studio", after),
            };
            assert_eq!(catch_up.poll(now, &leases), Some(fetch));
            assert_eq!(catch_up.poll(now, &leases), None);
            leases.hold(now, &"studio".into(), Some(7), log_at(9));
            catch_up.handle_result(now, Ok(()));
        }
        assert_eq!(catch_up.poll(now, &leases), None);
        assert_eq!(catch_up.poll_timeout(), now + SCAN_INTERVAL);
    }

    #[test]
    fn a_failure_delays_the_next_scan_and_a_linked_leaf_is_skipped() {
        let now = Instant::now();
        let theirs = Holding::new(9, LeaseState::Leased);
        let (mut catch_up, leases) = scanned(now, "studio", Some(7), log_at(2), theirs);
        assert!(catch_up.poll(now, &leases).is_some());
        catch_up.handle_result(now, Err(Refusal::failed("no response")));
        assert_eq!(catch_up.poll(now + SCAN_INTERVAL, &leases), None);
        assert_eq!(catch_up.poll(now + RETRY_DELAY, &leases), Some(CatchUpAction::Scan));

        let (mut catch_up, leases) = scanned(now, "linked", Some(7), log_at(2), theirs);
        assert_eq!(catch_up.poll(now, &leases), None);
    }

    #[test]
    fn a_log_whose_later_entries_have_expired_elsewhere_is_discarded() {
        let now = Instant::now();
        let (mut catch_up, leases) =
            scanned(now, "studio", Some(7), log_at(2), Holding::new(9, LeaseState::Ended));
        let outdated = Holding::new(2, LeaseState::Leased);
        assert_eq!(
            catch_up.poll(now, &leases),
            Some(CatchUpAction::Discard { member: "studio".into(), outdated })
        );
    }

    #[test]
    fn borrowed_records_are_updated_only_when_their_lender_has_published_more() {
        let now = Instant::now();
        let next_action = |seq| {
            let (mut catch_up, leases) = scanned(
                now,
                "north",
                None,
                log_at(2).ended(1),
                Holding::new(seq, LeaseState::Leased),
            );
            catch_up.poll(now, &leases)
        };
        assert_eq!(next_action(2), None);
        assert_eq!(next_action(3), Some(CatchUpAction::FetchBorrowed(request("north", 2))));
    }
}
