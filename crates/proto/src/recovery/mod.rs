//! Brings a publisher whose home has gone back in time up to the network.
//!
//! A node cannot tell by itself that it runs from a backup or from a snapshot of its machine. So at
//! every start, and from time to time, it asks what each hub holds of its log. If a copy is not a
//! prefix of that log, the node merges the copy's records into it. The entries since the fork then
//! get sequence numbers above any that the lost branch can have used. The log keeps its id, so
//! every hub and follower can still tell which of two states is later, and no hub drops anything.

mod reconcile;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

pub use reconcile::{OwnObject, Reconciler, Resolution};

use crate::Name;
use crate::log::Log;
use crate::messages::LogCopy;

/// There are this many checks in the term of a lease, so that a copy is seen before it expires.
const CHECKS_PER_TERM: u32 = 3;

/// The shortest pause between two checks, however often one is requested.
const MIN_PAUSE: Duration = Duration::from_millis(200);

/// The pause while there is an open question doubles within this range.
const RETRY_DELAY: std::ops::Range<Duration> = Duration::from_secs(1)..Duration::from_secs(8);

/// How often the merge of a copy is tried before it is left to the next check.
const MERGE_ATTEMPTS: u32 = 3;

/// A hub keeps the link of a run that has crashed for up to 10 s. Another run that is linked for
/// longer than this is alive.
const DEAD_LINK_TIME: Duration = Duration::from_secs(12);

/// How far beyond the clock a hub's claim can push the sequence numbers in one recovery.
const MAX_JUMP: u64 = 1 << 36;

/// How far a node can trust its own log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    /// No hub has answered in this run yet. The log is not sent.
    Unchecked,
    /// The log is known to lack records. The node does not sign, send or serve.
    Recovering,
    /// No hub that has answered holds anything that the log lacks.
    Checked,
}

/// What [`Recovery`] asks its driver to do. If an action fails, the driver calls
/// [`Recovery::handle_failure`].
#[derive(Debug, PartialEq, Eq)]
pub enum RecoveryAction {
    /// Ask for each hub's copy, for [`Recovery::handle_copies`].
    Check {
        /// Whether to tell the hubs that another copy of this home is running.
        duplicate: bool,
    },
    /// Merge the records of this copy with a [`Reconciler`], then call [`Recovery::handle_merged`].
    Merge(LogCopy),
    /// Raise the sequence numbers, then call [`Recovery::handle_renumbered`].
    Renumber(Renumbering),
}

/// Which entries get new sequence numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Renumbering {
    /// The entries up to this one are on every branch, and keep their numbers. The last entry of
    /// the log never does.
    pub keep_through: u64,
    /// The highest number that a hub has claimed.
    pub above: u64,
}

impl Renumbering {
    /// The new number of the first entry that moves, given the milliseconds since 1970. No log
    /// grows by an entry each millisecond for long, so that is also above the hubs that are offline.
    pub fn first_seq(&self, head: u64, now_ms: u64) -> u64 {
        let least = now_ms.max(head + 1);
        self.above.saturating_add(1).clamp(least, least + MAX_JUMP)
    }
}

/// The hubs' answer to a check.
pub struct CheckResult {
    /// Each copy, and whether the log has the entry at which that copy ends.
    pub copies: Vec<(LogCopy, bool)>,
    /// Whether every hub that may hold a copy has answered.
    pub is_complete: bool,
    /// The node's own log, read after the hubs had answered.
    pub own: Log,
}

/// Decides when to check the log, and what to do about the result.
pub struct Recovery {
    state: LogState,
    instance: u64,
    lease: Duration,
    /// Set from a restore until every hub has answered.
    restore: Option<RestoreWait>,
    /// Whether the home is restored and has not been renumbered since.
    is_restored: bool,
    is_awaiting_result: bool,
    /// How many checks have been started, and the last of them that has been acted on in full.
    checks_started: u64,
    checks_done: u64,
    check_at: Instant,
    earliest_check: Instant,
    retry_delay: Duration,
    /// The log as of the last check.
    own: Log,
    /// The copies to merge. The first is being worked on.
    queue: VecDeque<LogCopy>,
    failed_merges: u32,
    /// Each hub's copy as it was last merged, with the last entry that it shares with the log.
    merged: HashMap<Option<Name>, (LogCopy, u64)>,
    renumbering: Option<Renumbering>,
    /// Another run of this member that a hub is linked to, and when that was first seen.
    other_run: Option<(u64, Instant)>,
    has_duplicate: bool,
}

#[derive(Default)]
struct RestoreWait {
    silent_since: Option<Instant>,
}

impl Recovery {
    /// The first check is due at once. A home that `is_restored` is known to be old, and waits for
    /// a silent hub for up to one `lease`.
    pub fn new(now: Instant, instance: u64, lease: Duration, is_restored: bool) -> Self {
        Self {
            state: if is_restored { LogState::Recovering } else { LogState::Unchecked },
            instance,
            lease,
            restore: is_restored.then(RestoreWait::default),
            is_restored,
            is_awaiting_result: false,
            checks_started: 0,
            checks_done: 0,
            check_at: now,
            earliest_check: now,
            retry_delay: RETRY_DELAY.start,
            own: Log::default(),
            queue: VecDeque::new(),
            failed_merges: 0,
            merged: HashMap::new(),
            renumbering: None,
            other_run: None,
            has_duplicate: false,
        }
    }

    /// How far the log can be trusted.
    pub fn state(&self) -> LogState {
        self.state
    }

    /// Whether the last check has shown that another copy of this home is running.
    pub fn has_duplicate(&self) -> bool {
        self.has_duplicate
    }

    /// The next action, unless a result is awaited or the next check is not yet due.
    pub fn poll(&mut self, now: Instant) -> Option<RecoveryAction> {
        if self.is_awaiting_result {
            return None;
        }
        let action = if let Some(copy) = self.queue.front() {
            RecoveryAction::Merge(copy.clone())
        } else if let Some(renumbering) = self.renumbering.filter(|_| self.restore.is_none()) {
            RecoveryAction::Renumber(renumbering)
        } else if now >= self.check_at {
            self.check_at = now + self.lease / CHECKS_PER_TERM;
            self.earliest_check = now + MIN_PAUSE;
            self.checks_started += 1;
            RecoveryAction::Check { duplicate: self.has_duplicate }
        } else {
            return None;
        };
        self.is_awaiting_result = true;
        Some(action)
    }

    /// When to poll again, once no action is in progress.
    pub fn poll_timeout(&self) -> Instant {
        self.check_at
    }

    /// Brings the next check forward, because of a new link or a hub's notice, and returns its
    /// number.
    pub fn request_check(&mut self, now: Instant) -> u64 {
        self.check_at = self.check_at.min(now.max(self.earliest_check));
        self.checks_started + 1
    }

    /// The number of the last check after which the log was [`LogState::Checked`]. A new link waits
    /// for a check of its own, since opening a lease would overwrite the signs of a fork.
    pub fn checks_done(&self) -> u64 {
        self.checks_done
    }

    /// Takes the result of [`RecoveryAction::Check`].
    pub fn handle_copies(&mut self, now: Instant, result: CheckResult) {
        let CheckResult { copies, is_complete, own } = result;
        self.is_awaiting_result = false;
        self.own = own;
        self.watch_other_run(now, &copies);
        if let Some(wait) = &mut self.restore
            && (is_complete || now > *wait.silent_since.get_or_insert(now) + self.lease)
        {
            self.restore = None;
            self.plan_renumbering(own.position.seq, 0);
        }
        if is_complete && self.other_run.is_none() {
            self.retry_delay = RETRY_DELAY.start;
        } else {
            self.retry_soon(now);
        }
        for (copy, is_prefix) in copies {
            let is_merged = self
                .merged
                .get(&copy.hub)
                .is_some_and(|(merged, _)| is_unchanged(&copy, merged, &own));
            if !is_merged && may_be_ahead(&copy, is_prefix, &own) {
                self.queue.push_back(copy);
            }
        }
        self.settle();
    }

    /// Handles a hub that has opened a lease at a position which the log lacks. Returns the entry
    /// after which the log has to be sent to it, once its copy has been merged.
    pub fn handle_fork(&mut self, copy: LogCopy, own: Log) -> Option<u64> {
        if let Some((merged, common)) = self.merged.get(&copy.hub)
            && (merged.log, merged.whole) == (copy.log, copy.whole)
            && merged.mark.is_none_or(|mark| Some(mark) == copy.mark)
            && own.position.seq > copy.whole
            && self.renumbering.is_none()
        {
            return Some(*common);
        }
        if self.queue.is_empty() && !self.is_awaiting_result {
            self.own = own;
            self.queue.push_back(copy);
        }
        None
    }

    /// Notes that the copy being merged has a record which the log lacks. Call it before the first
    /// such record is stored.
    pub fn handle_missing_record(&mut self) {
        self.state = LogState::Recovering;
        self.plan_renumbering(self.own.position.seq, 0);
    }

    /// Finishes [`RecoveryAction::Merge`]. The copy and the log share the entries up to `common`.
    pub fn handle_merged(&mut self, common: u64) {
        self.is_awaiting_result = false;
        self.failed_merges = 0;
        let Some(copy) = self.queue.pop_front() else { return };
        if copy.log == self.own.id {
            let outranks = common < copy.last && copy.last >= self.own.position.seq;
            // Two running copies would outbid each other for ever.
            let is_fed_by_other = copy.instance.is_some_and(|run| run != self.instance);
            if self.renumbering.is_some() || outranks && !is_fed_by_other {
                let keep_through = if common < copy.last { common } else { u64::MAX };
                self.plan_renumbering(keep_through, copy.last);
            }
        }
        self.merged.insert(copy.hub.clone(), (copy, common));
        self.settle();
    }

    /// Finishes [`RecoveryAction::Renumber`].
    pub fn handle_renumbered(&mut self) {
        self.is_awaiting_result = false;
        self.is_restored = false;
        let Some(Renumbering { keep_through, .. }) = self.renumbering.take() else { return };
        // The last entry has moved in any case.
        let unmoved = keep_through.min(self.own.position.seq.saturating_sub(1));
        self.merged.values_mut().for_each(|(_, common)| *common = unmoved.min(*common));
        self.settle();
    }

    /// Abandons the current action. The driver pauses before it polls again.
    pub fn handle_failure(&mut self, now: Instant) {
        self.is_awaiting_result = false;
        self.failed_merges += u32::from(!self.queue.is_empty());
        if self.failed_merges == MERGE_ATTEMPTS {
            self.failed_merges = 0;
            self.queue.pop_front();
            if self.is_restored {
                self.restore.get_or_insert_default();
            }
            self.settle();
        }
        self.retry_soon(now);
    }

    fn plan_renumbering(&mut self, keep_through: u64, above: u64) {
        let keep_through = keep_through.min(self.own.position.seq);
        let plan = self.renumbering.get_or_insert(Renumbering { keep_through, above });
        plan.keep_through = plan.keep_through.min(keep_through);
        plan.above = plan.above.max(above);
    }

    fn settle(&mut self) {
        if self.queue.is_empty() && self.renumbering.is_none() && self.restore.is_none() {
            self.state = LogState::Checked;
            self.checks_done = self.checks_started;
        }
    }

    fn retry_soon(&mut self, now: Instant) {
        self.check_at = self.check_at.min(now + self.retry_delay);
        self.retry_delay = RETRY_DELAY.end.min(self.retry_delay * 2);
    }

    fn watch_other_run(&mut self, now: Instant, copies: &[(LogCopy, bool)]) {
        let mut runs = copies.iter().filter_map(|(copy, _)| copy.instance);
        let known = self.other_run.filter(|(known, _)| runs.clone().any(|run| run == *known));
        self.other_run = known.or_else(|| Some((runs.find(|run| *run != self.instance)?, now)));
        self.has_duplicate = self.other_run.is_some_and(|(_, since)| now > since + DEAD_LINK_TIME);
    }
}

/// Whether a hub's copy may have a record that the log `own` lacks.
fn may_be_ahead(copy: &LogCopy, is_prefix: bool, own: &Log) -> bool {
    // A lesser digest proves nothing, since the node may have made other retractions meanwhile.
    let has_records = copy.whole > 0 || copy.live != Some(0) || !copy.retractions.is_empty();
    if copy.retractions > own.retractions {
        true
    } else if copy.log == own.id {
        !is_prefix || copy.whole == 0 && copy.mark.is_none() && has_records
    } else {
        copy.log != 0 && has_records
    }
}

/// Whether a hub's copy has got nothing since it was `merged` but retractions that the log has too.
fn is_unchanged(copy: &LogCopy, merged: &LogCopy, own: &Log) -> bool {
    let has_no_new_retraction =
        copy.retractions == merged.retractions || copy.retractions <= own.retractions;
    has_no_new_retraction && *merged == LogCopy { retractions: merged.retractions, ..copy.clone() }
}
