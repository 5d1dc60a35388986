//! Decides what a publisher sends to one hub next, to keep its log there under a lease.

use std::ops::Range;
use std::time::{Duration, Instant};

use axep_core::object::{RecordError, SealedRecord};

use crate::log::Position;
use crate::messages::LeaseTerms;
use crate::release::{Release, feature};

/// A lease survives two lost renewals.
const RENEWALS_PER_TERM: u32 = 3;

/// However short or long a term the hub names, renewals keep within these.
const RENEWAL_PERIOD: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(3600);

/// What an [`Uplink`] asks its driver to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UplinkAction {
    /// Send an empty batch, to learn how much of the log the hub has.
    Open,
    /// Send a batch of entries.
    Send {
        /// The sequence number of the entry before the first to send.
        after: u64,
    },
    /// Renew the lease.
    Renew {
        /// Its id.
        lease: u64,
    },
    /// Wait for a new entry.
    Wait {
        /// When to poll again without one.
        until: Option<Instant>,
    },
}

/// Consecutive entries that go to a hub in one batch. They are all versions or all withdrawals.
#[derive(Debug, Default)]
pub struct Run {
    /// Whether they are withdrawals.
    pub withdraws: bool,
    /// The last of them, which may have been left out.
    pub through: u64,
    /// Those that the hub can take.
    pub records: Vec<(u64, SealedRecord)>,
    /// The last one that the hub cannot list, with the features that it lacks for that.
    pub unsupported: Option<(u64, Vec<String>)>,
}

impl Run {
    /// The first run among `entries`, for a hub that runs `release`.
    pub fn first_of(
        entries: Vec<(u64, SealedRecord)>,
        release: &Release,
    ) -> Result<Option<Self>, RecordError> {
        let mut first = None;
        for (seq, sealed) in entries {
            let header = sealed.header()?;
            let run = first.get_or_insert(Self { withdraws: header.withdrawn, ..Self::default() });
            if run.withdraws != header.withdrawn {
                break;
            }
            run.through = seq;
            let missing = release.lacks(&header.requires);
            // A hub of release 1c93347 would refuse the whole batch.
            if missing.is_empty() || release.has(feature::OPAQUE_RECORDS) {
                run.records.push((seq, sealed));
            }
            if !missing.is_empty() {
                run.unsupported = Some((seq, missing));
            }
        }
        Ok(first)
    }
}

/// The state of a publisher's log on one hub, for as long as their link lasts.
#[derive(Clone, Debug, Default)]
pub struct Uplink {
    lease: Option<(LeaseTerms, Instant)>,
    /// The last entry that was sent. It is past the hub's position if the hub refused some.
    sent: u64,
    /// The hub needs no entry up to this one. It is past the hub's position if the last entries
    /// were left out, and before it while the hub's copy is a fork.
    complete: u64,
    /// The hub's position, for as long as that is an entry of a lost branch of the log.
    fork: Option<Position>,
    /// The entries of the last batch that the hub accepted in full.
    accepted: Range<u64>,
}

impl Uplink {
    /// An uplink to a hub that has answered [`UplinkAction::Open`] with a position on a lost branch
    /// of the log. Both branches have the entries up to `common`, and all later ones are sent.
    pub fn after_fork(now: Instant, terms: LeaseTerms, common: u64) -> Self {
        let fork = Some(terms.position);
        let mut uplink = Self { sent: common, complete: common, fork, ..Self::default() };
        uplink.handle_response(now, None, terms);
        uplink
    }

    /// What the next batch has to state as the entry before its first. The hub can then tell
    /// whether it has missed any.
    pub fn batch_follows(&self) -> u64 {
        let position = self.lease.map_or(0, |(terms, _)| terms.position.seq);
        if self.sent <= self.complete { self.sent.min(position) } else { self.sent }
    }

    /// The next action, given that the log's last entry is `head`.
    pub fn poll(&self, now: Instant, head: u64) -> UplinkAction {
        match self.lease {
            None if head == 0 => UplinkAction::Wait { until: None },
            None => UplinkAction::Open,
            Some(_) if self.sent < head => UplinkAction::Send { after: self.sent },
            Some((terms, renew_at)) if renew_at <= now => {
                UplinkAction::Renew { lease: terms.lease }
            }
            Some((_, renew_at)) => UplinkAction::Wait { until: Some(renew_at) },
        }
    }

    /// Takes the hub's response to a request. If that carried entries, `through` is the last of
    /// them.
    pub fn handle_response(&mut self, now: Instant, through: Option<u64>, terms: LeaseTerms) {
        if let Some(through) = through {
            if terms.refused == 0 {
                self.accepted = self.sent + 1..through + 1;
                if self.sent <= self.complete {
                    self.complete = through;
                }
            }
            self.sent = through;
        }
        if self.lease.is_some_and(|(before, _)| before.lease != terms.lease) {
            // The lease has ended meanwhile, and the hub has dropped what it held.
            self.complete = 0;
            self.fork = None;
        }
        if self.fork != Some(terms.position) {
            self.complete = self.complete.max(terms.position.seq);
        }
        // What the hub lacks is offered again, but only when there is room for it.
        if self.complete > self.sent || terms.room > 0 {
            self.sent = self.complete;
        }
        let period = Duration::from_millis(terms.expires_in_ms) / RENEWALS_PER_TERM;
        self.lease = Some((terms, now + period.clamp(RENEWAL_PERIOD.start, RENEWAL_PERIOD.end)));
    }

    /// Whether the hub has granted a lease.
    pub fn is_open(&self) -> bool {
        self.lease.is_some()
    }

    /// The hub has every entry up to this one.
    pub fn acknowledged(&self) -> u64 {
        self.complete
    }

    /// Whether the hub has entry `seq`.
    pub fn has(&self, seq: u64) -> bool {
        seq <= self.acknowledged() || self.accepted.contains(&seq)
    }

    /// The hub's quota, if entries up to `seq` were refused because of it.
    pub fn over_quota(&self, seq: u64) -> Option<u64> {
        let refused = seq <= self.sent && seq > self.acknowledged();
        let (terms, _) = self.lease?;
        refused.then_some(terms.quota)
    }
}

#[cfg(test)]
mod tests {
    use axep_core::fixture::{TestNetwork, signed_version, signed_withdrawal};
    use axep_core::object::{Record, SignedRecord};

    use super::*;

    #[test]
    fn a_record_that_needs_a_missing_feature_is_named_and_withheld_only_from_an_old_hub() {
        let studio = TestNetwork::new().member("studio", axep_certs::Role::Leaf);
        let [a, b, c] = ["a", "b", "c"].map(|title| signed_version(&studio, title, 1));
        let b =
            SignedRecord::sign(Record { requires: vec!["embargo".into()], ..b.record }, &studio);
        let log = [a, b.unwrap(), c, signed_withdrawal(&studio, "a", 1)];
        let entries = Vec::from_iter((1..).zip(log.map(|signed| signed.sealed)));
        let old = Release::stated(None, Vec::new());
        for (release, sent) in [(old, vec![1, 3]), (Release::current(), vec![1, 2, 3])] {
            let run = Run::first_of(entries.clone(), &release).unwrap().unwrap();
            assert_eq!(Vec::from_iter(run.records.iter().map(|(seq, _)| *seq)), sent);
            assert_eq!((run.through, run.unsupported), (3, Some((2, vec!["embargo".into()]))));
        }
    }

    fn terms(seq: u64, room: u64, refused: u64) -> LeaseTerms {
        let position = Position { seq, mark: 0 };
        LeaseTerms { lease: 7, expires_in_ms: 3000, position, quota: 10, room, refused }
    }

    #[test]
    fn after_a_reconnect_only_the_difference_is_sent_and_then_only_renewals() {
        let now = Instant::now();
        let second = Duration::from_secs(1);
        let mut uplink = Uplink::default();
        assert_eq!(uplink.poll(now, 0), UplinkAction::Wait { until: None });
        assert_eq!(uplink.poll(now, 100_000), UplinkAction::Open);
        uplink.handle_response(now, None, terms(99_990, 5, 0));
        assert_eq!(uplink.poll(now, 100_000), UplinkAction::Send { after: 99_990 });
        uplink.handle_response(now, Some(100_000), terms(100_000, 5, 0));
        assert_eq!(uplink.poll(now, 100_000), UplinkAction::Wait { until: Some(now + second) });
        assert_eq!(uplink.poll(now + second, 100_000), UplinkAction::Renew { lease: 7 });
    }

    #[test]
    fn a_hub_on_a_lost_branch_gets_all_entries_since_the_fork() {
        let now = Instant::now();
        let mut uplink = Uplink::after_fork(now, terms(8, 5, 0), 5);
        assert_eq!((uplink.poll(now, 99), uplink.has(6)), (UplinkAction::Send { after: 5 }, false));
        uplink.handle_response(now, Some(7), terms(8, 5, 0));
        assert_eq!((uplink.poll(now, 99), uplink.has(8)), (UplinkAction::Send { after: 7 }, false));
        uplink.handle_response(now, Some(99), terms(99, 5, 0));
        assert!(uplink.has(99) && matches!(uplink.poll(now, 99), UplinkAction::Wait { .. }));
    }

    #[test]
    fn entries_that_were_left_out_are_not_offered_again_and_leave_no_gap() {
        let now = Instant::now();
        let mut uplink = Uplink::default();
        uplink.handle_response(now, None, terms(3, 5, 0));
        uplink.handle_response(now, Some(5), terms(3, 5, 0));
        assert!(matches!(uplink.poll(now, 5), UplinkAction::Wait { .. }));
        assert_eq!(
            (uplink.poll(now, 6), uplink.batch_follows()),
            (UplinkAction::Send { after: 5 }, 3)
        );

        uplink.handle_response(now, Some(6), LeaseTerms { lease: 8, ..terms(0, 5, 0) });
        assert_eq!(uplink.poll(now, 6), UplinkAction::Send { after: 0 }, "the lease is a new one");
    }

    #[test]
    fn refused_entries_are_offered_again_only_when_there_is_room() {
        let now = Instant::now();
        let mut uplink = Uplink::default();
        uplink.handle_response(now, None, terms(0, 10, 0));
        uplink.handle_response(now, Some(12), terms(10, 0, 2));
        assert!(matches!(uplink.poll(now, 12), UplinkAction::Wait { .. }));
        assert_eq!(
            (uplink.has(10), uplink.has(12), uplink.over_quota(12)),
            (true, false, Some(10))
        );
        uplink.handle_response(now, Some(13), terms(10, 1, 0));
        assert!(uplink.has(13));
        assert_eq!(uplink.poll(now, 13), UplinkAction::Send { after: 10 });
    }
}
