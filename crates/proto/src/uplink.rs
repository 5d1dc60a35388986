//! Decides what a leaf sends to one hub next, to keep its log there under a lease.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::messages::LeaseTerms;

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

/// The state of a leaf's log on one hub, for as long as their link lasts.
#[derive(Clone, Debug, Default)]
pub struct Uplink {
    lease: Option<(LeaseTerms, Instant)>,
    /// The last entry that was sent. It is past the hub's position if the hub refused some.
    sent: u64,
    /// The entries of the last batch that the hub accepted in full.
    accepted: Range<u64>,
}

impl Uplink {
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
            }
            self.sent = through;
        }
        // What the hub lacks is offered again, but only when there is room for it.
        if terms.position.seq > self.sent || terms.room > 0 {
            self.sent = terms.position.seq;
        }
        let period = Duration::from_millis(terms.expires_in_ms) / RENEWALS_PER_TERM;
        self.lease = Some((terms, now + period.clamp(RENEWAL_PERIOD.start, RENEWAL_PERIOD.end)));
    }

    /// The hub has every entry up to this one.
    pub fn acknowledged(&self) -> u64 {
        self.lease.map_or(0, |(terms, _)| terms.position.seq)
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
    use super::*;
    use crate::log::Position;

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
