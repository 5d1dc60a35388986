//! A hub's leases. They run on its monotonic clock, so no clock skew can end one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::Name;
use crate::holding::{Holding, Holdings, LeaseState, log_key, publisher_of, retractions_key};
use crate::log::{BatchAppender, Log};
use crate::messages::LeaseTerms;

/// The terms on which a hub holds another member's log, or what is left of it.
#[derive(Clone, Copy, Debug)]
pub struct Lease {
    /// The lease's id, or `None` once it has ended.
    pub id: Option<u64>,
    /// What is held of the log.
    pub log: Log,
    /// Identifies this log in summaries.
    pub key: u64,
    expires: Instant,
    /// Whether the publisher has used this lease on its present link.
    is_fed: bool,
}

impl Lease {
    /// How much of the log is held, in the form that summaries use.
    pub fn holding(&self) -> Holding {
        match (self.id, self.log.live) {
            (Some(_), _) => Holding::new(self.log.position.seq, LeaseState::Leased),
            (None, 0) => Holding::new(self.log.ended_at, LeaseState::Ended),
            (None, _) => Holding::new(self.log.ended_at, LeaseState::Spared),
        }
    }

    /// Whether its records are to be dropped now, unless they are spared for another term.
    fn is_due(&self, now: Instant) -> bool {
        self.expires <= now && self.holds_records()
    }

    /// What is left of its term.
    pub fn remaining(&self, now: Instant) -> Duration {
        self.expires.saturating_duration_since(now)
    }

    /// Whether the publisher keeps this hub up to date itself, given whether it is linked.
    pub fn is_fed_by_publisher(&self, is_linked: impl FnOnce() -> bool) -> bool {
        self.is_fed && is_linked()
    }

    fn holds_records(&self) -> bool {
        self.id.is_some() || self.log.live > 0
    }
}

/// Who has sent a batch of a leaf's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchOrigin {
    /// The leaf itself, which starts or renews its lease.
    Leaf,
    /// Another hub, which cannot extend the lease.
    Hub,
}

/// What to do with a batch of a leaf's log.
#[derive(Clone, Copy, Debug)]
pub enum BatchPlan {
    /// Store it under this lease id, then call [`Leases::handle_appended`].
    Append(u64),
    /// It is empty and has only renewed the lease, on these terms.
    Renewed(LeaseTerms),
    /// Drop it, because it came from a hub and that log is not under a lease here.
    Ignore,
}

/// What a batch of a hub's own records is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BorrowKind {
    /// All of its records are borrowed.
    New,
    /// It updates the objects that are borrowed already, and its other records are ignored.
    Update,
}

/// Why a log's records are dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    /// The lease has expired.
    Expired,
    /// The log is held only as far as this, and another hub has a later state that cannot be
    /// fetched.
    Outdated(Holding),
}

/// All leases of a hub.
pub struct Leases {
    term: Duration,
    quota: u64,
    held: BTreeMap<Name, Lease>,
    /// No lease expires before this time, so most checks cost nothing.
    next_expiry: Option<Instant>,
}

impl Leases {
    /// Leases that last for `term`, on up to `quota` objects each.
    pub fn new(term: Duration, quota: u64) -> Self {
        Self { term, quota, held: BTreeMap::new(), next_expiry: None }
    }

    /// The lease of a member, which may have ended.
    pub fn get(&self, member: &str) -> Option<&Lease> {
        self.held.get(member)
    }

    /// All leases by member, including those that have ended.
    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Lease)> {
        self.held.iter()
    }

    /// Starts a full term on what is now held of a leaf's log. Without `id` the lease has ended,
    /// and it is remembered only if something is left of the log.
    pub fn hold(&mut self, now: Instant, member: &Name, id: Option<u64>, log: Log) {
        let key = log_key(member, log.id);
        let lease = Lease { id, log, key, expires: now + self.term, is_fed: false };
        if id.is_some() || log.objects > 0 {
            self.held.insert(member.clone(), lease);
        } else {
            self.held.remove(member);
        }
    }

    /// Starts a full term under the lease `id`, and returns its terms.
    fn grant(&mut self, now: Instant, member: &Name, id: u64, log: Log) -> LeaseTerms {
        self.hold(now, member, Some(id), log);
        self.held.entry(member.clone()).and_modify(|lease| lease.is_fed = true);
        LeaseTerms {
            lease: id,
            expires_in_ms: self.term.as_millis() as u64,
            position: log.position,
            quota: self.quota,
            room: log.room(self.quota),
            refused: 0,
        }
    }

    /// Notes that a member's link has ended or been replaced. A hub may link again without sending
    /// its log, and any member holds it back while it recovers.
    pub fn handle_link_change(&mut self, member: &str) {
        if let Some(lease) = self.held.get_mut(member) {
            lease.is_fed = false;
        }
    }

    /// Notes what is held of a log after retractions from another hub have been stored.
    pub fn handle_retractions(&mut self, member: &str, log: Log) {
        if let Some(lease) = self.held.get_mut(member) {
            lease.log = log;
        }
    }

    /// Starts another term, if `id` is this member's lease.
    pub fn renew(&mut self, now: Instant, member: &Name, id: u64) -> Option<LeaseTerms> {
        let log = self.get(member).filter(|lease| lease.id == Some(id))?.log;
        Some(self.grant(now, member, id, log))
    }

    /// The id of the running lease on the log `log_id` of `member`.
    pub fn lease_id(&self, member: &str, log_id: u64) -> Option<u64> {
        self.get(member).filter(|lease| lease.log.id == log_id)?.id
    }

    /// Decides what to do with a batch that a leaf has sent of its own log. A new lease gets the
    /// id `unused_id`.
    pub fn handle_leaf_batch(
        &mut self,
        now: Instant,
        member: &Name,
        log_id: u64,
        is_empty: bool,
        unused_id: u64,
    ) -> BatchPlan {
        let running = self.lease_id(member, log_id);
        if is_empty
            && let Some(id) = running
            && let Some(terms) = self.renew(now, member, id)
        {
            return BatchPlan::Renewed(terms);
        }
        BatchPlan::Append(running.unwrap_or(unused_id))
    }

    /// Decides what to do with a batch of a leaf's log that another hub has sent.
    pub fn handle_hub_batch(&self, member: &str, log_id: u64) -> BatchPlan {
        self.lease_id(member, log_id).map_or(BatchPlan::Ignore, BatchPlan::Append)
    }

    /// Notes that a batch has been stored under the lease `id`. If the leaf sent it, a full term
    /// starts and the response for the leaf is returned.
    pub fn handle_appended(
        &mut self,
        now: Instant,
        member: &Name,
        id: u64,
        origin: BatchOrigin,
        intake: BatchAppender,
    ) -> Option<LeaseTerms> {
        if origin == BatchOrigin::Hub {
            self.held.get_mut(member)?.log = intake.log;
            self.next_expiry = None;
            return None;
        }
        if self.lease_id(member, intake.log.id) != Some(id) {
            tracing::info!(term = ?self.term, "lease granted");
        }
        Some(LeaseTerms { refused: intake.refused, ..self.grant(now, member, id, intake.log) })
    }

    /// The sequence number up to which the records borrowed from `lender` are current, once a batch
    /// that ends at `last_seq` has been stored.
    pub fn borrowed_as_of(
        &self,
        lender: &str,
        log_id: u64,
        last_seq: u64,
        kind: BorrowKind,
    ) -> u64 {
        match self.get(lender) {
            // A new record does not bring the others up to date.
            Some(held) if held.log.id == log_id && kind == BorrowKind::New => held.log.ended_at,
            _ => last_seq,
        }
    }

    /// Starts to end a lease, unless `reason` no longer applies. From here on a renewal fails.
    ///
    /// The caller drops the records, and passes the returned lease to [`Leases::finish_end`].
    pub fn begin_end(&mut self, now: Instant, member: &Name, reason: EndReason) -> Option<Lease> {
        let lease = self.get(member).copied().filter(|lease| match reason {
            EndReason::Expired => lease.is_due(now),
            EndReason::Outdated(outdated) => lease.holding() == outdated,
        })?;
        self.hold(now, member, None, lease.log);
        Some(lease)
    }

    /// Notes what is left of a log whose records have been dropped. Without `remaining` the store
    /// has failed, and the lease is restored for another term.
    pub fn finish_end(
        &mut self,
        now: Instant,
        member: &Name,
        lease: Lease,
        remaining: Option<Log>,
    ) {
        let Some(log) = remaining else { return self.hold(now, member, lease.id, lease.log) };
        self.hold(now, member, None, log);
        if lease.id.is_some() {
            let reason =
                if lease.is_due(now) { "it expired" } else { "another hub has a later state" };
            tracing::info!(
                reason,
                "the lease of {member} has ended; {} seeded records stay",
                log.live
            );
        }
    }

    /// The members whose lease has expired.
    pub(super) fn due(&mut self, now: Instant) -> Vec<Name> {
        if self.next_expiry.is_some_and(|until| now < until) {
            return Vec::new();
        }
        // A term that starts later also ends later than these.
        let running = self.held.values().filter(|lease| lease.holds_records());
        self.next_expiry = running.map(|lease| lease.expires).min();
        let due = self.held.iter().filter(|(_, lease)| lease.is_due(now));
        due.map(|(member, _)| member.clone()).collect()
    }

    /// How far each log is held and which retractions are, including those of the hub `me` itself.
    pub(super) fn holdings(&self, me: &str, own_log: Log) -> Holdings {
        let own_holding = Holding::new(own_log.position.seq, LeaseState::Leased);
        let leased = self.held.values().map(|lease| (lease.key, lease.holding(), lease.log));
        let mut holdings = Holdings::new();
        for (key, holding, log) in leased.chain([(log_key(me, own_log.id), own_holding, own_log)]) {
            if holding.seq() > 0 {
                holdings.insert(key, holding);
            }
            if !log.retractions.is_empty() {
                // Two publishers may have the same tag.
                let sum = holdings.entry(retractions_key(publisher_of(key))).or_default();
                sum.0 = sum.0.saturating_add(log.retractions.to_holding().0) & !3;
            }
        }
        holdings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lasts_a_term_from_its_owners_last_renewal() {
        let start = Instant::now();
        let minute = Duration::from_secs(60);
        let studio = Name::from("studio");
        let other = Name::from("other");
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
            Vec::from_iter(leases.holdings("north", Log::default()).into_values()),
            [Holding::new(2, LeaseState::Ended)]
        );
    }

    const TERM: Duration = Duration::from_secs(600);

    fn intake(seq: u64) -> BatchAppender {
        let position = crate::log::Position { seq, mark: seq };
        BatchAppender::new(Log { id: 1, position, objects: 1, live: 1, ..Log::default() }, 0, 5)
    }

    #[test]
    fn only_the_leaf_itself_starts_or_extends_its_lease() {
        let start = Instant::now();
        let studio = Name::from("studio");
        let mut leases = Leases::new(TERM, 5);
        assert!(matches!(leases.handle_hub_batch(&studio, 1), BatchPlan::Ignore));
        assert!(matches!(
            leases.handle_leaf_batch(start, &studio, 1, true, 7),
            BatchPlan::Append(7)
        ));
        assert!(leases.handle_appended(start, &studio, 7, BatchOrigin::Leaf, intake(1)).is_some());
        assert!(matches!(
            leases.handle_leaf_batch(start, &studio, 1, true, 8),
            BatchPlan::Renewed(_)
        ));
        assert!(matches!(
            leases.handle_leaf_batch(start, &studio, 2, true, 8),
            BatchPlan::Append(8)
        ));

        assert!(matches!(leases.handle_hub_batch(&studio, 1), BatchPlan::Append(7)));
        assert!(
            leases
                .handle_appended(start + TERM / 2, &studio, 7, BatchOrigin::Hub, intake(2))
                .is_none()
        );
        assert_eq!(leases.get(&studio).unwrap().log.position.seq, 2);
        assert_eq!(leases.due(start + TERM), [studio]);
    }

    #[test]
    fn a_lease_ends_only_while_the_reason_applies_and_is_restored_if_the_store_fails() {
        let start = Instant::now();
        let studio = Name::from("studio");
        let mut leases = Leases::new(TERM, 5);
        leases.grant(start, &studio, 7, intake(2).log);
        assert!(leases.begin_end(start, &studio, EndReason::Expired).is_none());
        let earlier = EndReason::Outdated(Holding::new(1, LeaseState::Leased));
        assert!(leases.begin_end(start, &studio, earlier).is_none());

        let end = start + TERM;
        let lease = leases.begin_end(end, &studio, EndReason::Expired).unwrap();
        assert!(leases.renew(end, &studio, 7).is_none());
        leases.finish_end(end, &studio, lease, None);
        assert!(leases.renew(end, &studio, 7).is_some());
    }

    #[test]
    fn a_newly_borrowed_record_does_not_make_the_others_current() {
        let mut leases = Leases::new(TERM, 5);
        assert_eq!(leases.borrowed_as_of("north", 1, 9, BorrowKind::New), 9);
        leases.hold(Instant::now(), &"north".into(), None, intake(4).log.ended(1, 1));
        assert_eq!(leases.borrowed_as_of("north", 1, 9, BorrowKind::New), 4);
        assert_eq!(leases.borrowed_as_of("north", 1, 9, BorrowKind::Update), 9);
    }
}
