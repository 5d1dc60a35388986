//! Fetches what other hubs hold of a publisher and this one lacks.
//!
//! A publisher that is linked sends its own entries. The log of one that is not, and the records
//! borrowed from a hub, are updated from the hubs that are ahead. Retractions are fetched from any
//! hub that has more of them, whatever log or lease they came with.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use hashlink::LruCache;

use super::lease::{Lease, Leases};
use crate::Name;
use crate::holding::{Holding, LeaseState, log_key, publisher_of, retractions_key};
use crate::log::Log;
use crate::messages::{CatchUpRequest, Cursor, Refusal};

/// The pause between two scans for logs that are behind.
const SCAN_INTERVAL: Duration = Duration::from_millis(200);

/// The pause after a scan in which some log could not be updated.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// A linked publisher that has sent nothing for this long, although another hub is ahead, may not
/// have the missing entries itself.
const STALL_TIME: Duration = Duration::from_secs(1);

/// For how many pairs of publisher and hub the position in the retractions is remembered.
const MAX_CURSORS: usize = 16_384;

/// What [`LogCatchUp`] asks its driver to do. Unless it says otherwise, the result goes to
/// [`LogCatchUp::handle_result`].
#[derive(Debug, PartialEq, Eq)]
pub enum CatchUpAction {
    /// Find the logs that are behind with [`LaggingLog::find`], for [`LogCatchUp::handle_scan`].
    Scan,
    /// Fetch entries of a log, and append them under its lease.
    FetchLeased {
        /// The hub that has them.
        from: Name,
        /// The request to send to it.
        request: CatchUpRequest,
    },
    /// Fetch entries of a hub's own log, and update the records borrowed from it.
    FetchBorrowed {
        /// That hub, or one that holds its log.
        from: Name,
        /// The request to send to it.
        request: CatchUpRequest,
    },
    /// Fetch retractions and store them. Call [`LogCatchUp::handle_retractions`] on success.
    FetchRetractions {
        /// The hub that has them.
        from: Name,
        /// The request to send to it.
        request: CatchUpRequest,
    },
    /// Drop a member's records, because the later state of its log cannot be fetched.
    Discard {
        /// The publisher.
        member: Name,
        /// The records are dropped only if this is still what is held.
        outdated: Holding,
    },
    /// Tell a publisher, which may be this hub itself, that the network seems to be ahead of it.
    Notify(Name),
}

/// Whether a hub should refuse a CATCH_UP request, given the mark of its own entry `request.after`
/// and the number of its next entry.
///
/// The requester is then on a branch that the publisher has lost and jumped over. If it caught up,
/// its copy would look like any other, and the publisher would never fetch that branch.
pub fn skips_lost_branch(request: &CatchUpRequest, mark: Option<u64>, next: Option<u64>) -> bool {
    request.mark.is_some()
        && request.mark != mark
        && next.is_some_and(|next| next - 1 > request.after)
}

/// A log, or a publisher's retractions, of which another hub has a later state.
#[derive(Debug)]
pub struct LaggingLog {
    member: Name,
    /// Its key in summaries.
    key: u64,
    /// `None` for this hub's own log.
    lease: Option<Lease>,
    ours: Holding,
    hub: Name,
    theirs: Holding,
}

impl LaggingLog {
    /// Matches what [`Router::outdated_logs`](crate::routing::Router::outdated_logs) returned
    /// against the leases and the own log of the hub `me`, which may be ahead of the summary.
    pub fn find(
        leases: &Leases,
        me: &Name,
        own_log: Log,
        outdated: &HashMap<u64, (Name, Holding)>,
    ) -> Vec<Self> {
        let mut lagging = Vec::new();
        if outdated.is_empty() {
            return lagging;
        }
        let mut compare = |member: &Name, lease: Option<&Lease>, key, holding, log: Log| {
            let retractions = (retractions_key(publisher_of(key)), log.retractions.to_holding());
            for (key, ours) in [(key, holding), retractions] {
                if let Some((hub, theirs)) = outdated.get(&key).cloned()
                    && theirs > ours
                {
                    let member = member.clone();
                    lagging.push(Self { member, key, lease: lease.copied(), ours, hub, theirs });
                }
            }
        };
        for (member, lease) in leases.iter() {
            compare(member, Some(lease), lease.key, lease.holding(), lease.log);
        }
        let own_holding = Holding::new(own_log.position.seq, LeaseState::Leased);
        compare(me, None, log_key(me, own_log.id), own_holding, own_log);
        lagging
    }

    fn request(&self, log: u64, after: u64) -> CatchUpRequest {
        CatchUpRequest { member: self.member.to_string(), log, after, ..CatchUpRequest::default() }
    }
}

/// What is left to do about one [`LaggingLog`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// Holds the log as it was before the last fetch, which shows whether that gained anything.
    FetchLeased(Option<Log>),
    FetchBorrowed,
    FetchRetractions,
    Discard,
    Notify,
    Done,
}

/// For how long this hub's state of a lagging log has not changed.
struct Stall {
    ours: Holding,
    since: Instant,
    /// The other hub's state that has been acted on without changing this hub's.
    handled: Option<Holding>,
}

/// Works through the logs that are behind, one at a time.
pub struct LogCatchUp {
    /// The logs of the current scan. The first is being worked on.
    queue: VecDeque<(LaggingLog, Step)>,
    /// The logs of the current scan, by key.
    stalls: HashMap<u64, Stall>,
    /// How far a publisher's retractions have been read on a hub.
    cursors: LruCache<(Name, Name), Cursor>,
    is_awaiting_result: bool,
    has_failed: bool,
    scan_at: Instant,
}

impl LogCatchUp {
    /// The first scan is due at once.
    pub fn new(now: Instant) -> Self {
        Self {
            queue: VecDeque::new(),
            stalls: HashMap::new(),
            cursors: LruCache::new(MAX_CURSORS),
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

    /// Takes the logs that are behind.
    pub fn handle_scan(
        &mut self,
        now: Instant,
        lagging: Vec<LaggingLog>,
        is_linked: impl Fn(&str) -> bool,
        is_hub: impl Fn(&str) -> bool,
    ) {
        let mut before = std::mem::take(&mut self.stalls);
        for log in lagging {
            let stall = before.remove(&log.key).filter(|stall| stall.ours == log.ours);
            let stall = stall.unwrap_or(Stall { ours: log.ours, since: now, handled: None });
            let is_fed =
                log.lease.is_none_or(|lease| lease.is_fed_by_publisher(|| is_linked(&log.member)));
            let is_due = !is_fed || now >= stall.since + STALL_TIME;
            let is_handled = stall.handled == Some(log.theirs);
            self.stalls.insert(log.key, stall);
            let is_leased_there = log.theirs.lease_state() == LeaseState::Leased;
            let step = match log.lease {
                _ if !is_due || is_handled => continue,
                Some(lease) if lease.key != log.key => Step::FetchRetractions,
                _ if is_fed => Step::Notify,
                Some(Lease { id: Some(_), .. }) if is_leased_there => Step::FetchLeased(None),
                _ if is_leased_there && is_hub(&log.member) => Step::FetchBorrowed,
                _ => Step::Discard,
            };
            self.queue.push_back((log, step));
        }
        self.is_awaiting_result = false;
        self.has_failed = false;
        self.scan_at = now + SCAN_INTERVAL;
    }

    /// Takes the result of an action, including its write.
    pub fn handle_result(&mut self, now: Instant, result: Result<(), Refusal>) {
        self.is_awaiting_result = false;
        let Some((LaggingLog { member, hub, .. }, _)) = self.queue.front() else { return };
        if let Err(error) = &result {
            tracing::debug!(%member, %hub, %error, "cannot catch up on a log");
            self.has_failed = true;
            self.finish_first(now);
        }
    }

    /// Notes that a hub's retractions have been stored up to `cursor`, and whether it has `more`.
    pub fn handle_retractions(&mut self, cursor: Cursor, more: bool) {
        self.is_awaiting_result = false;
        let Some((log, step)) = self.queue.front_mut() else { return };
        let before = self.cursors.insert((log.member.clone(), log.hub.clone()), cursor);
        if !more || before == Some(cursor) {
            *step = Step::Notify;
        }
    }

    fn action_for_first(&mut self, leases: &Leases) -> Option<CatchUpAction> {
        let (lagging, step) = self.queue.front_mut()?;
        let LaggingLog { member, key, ours, hub, theirs, .. } = &*lagging;
        let from = hub.clone();
        match std::mem::replace(step, Step::Done) {
            // A leased log is fetched batch by batch, until a batch brings nothing new.
            Step::FetchLeased(before) => {
                let log = leases.get(member)?.log;
                *step = Step::FetchLeased(Some(log));
                let mark = (log.position.seq > 0).then_some(log.position.mark);
                let request = CatchUpRequest { mark, ..lagging.request(log.id, log.position.seq) };
                (before != Some(log)).then_some(CatchUpAction::FetchLeased { from, request })
            }
            Step::FetchBorrowed => {
                let request = lagging.request(leases.get(member)?.log.id, ours.seq());
                (theirs.seq() != ours.seq())
                    .then_some(CatchUpAction::FetchBorrowed { from, request })
            }
            Step::FetchRetractions => {
                *step = Step::FetchRetractions;
                let cursor = self.cursors.get(&(member.clone(), hub.clone())).copied();
                let Cursor { log, seq } = cursor.unwrap_or_default();
                let request = CatchUpRequest { retractions: true, ..lagging.request(log, seq) };
                // Catching up on the log may just have brought them.
                let is_behind = leases.get(member)?.log.retractions.to_holding() != *theirs;
                is_behind.then_some(CatchUpAction::FetchRetractions { from, request })
            }
            Step::Discard => {
                Some(CatchUpAction::Discard { member: member.clone(), outdated: *ours })
            }
            Step::Notify => {
                self.stalls.entry(*key).and_modify(|stall| stall.handled = Some(*theirs));
                Some(CatchUpAction::Notify(member.clone()))
            }
            Step::Done => None,
        }
    }

    fn finish_first(&mut self, now: Instant) {
        self.queue.pop_front();
        self.scan_at = now + if self.has_failed { RETRY_DELAY } else { SCAN_INTERVAL };
    }
}

#[cfg(test)]
mod tests;
