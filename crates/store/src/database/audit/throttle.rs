//! Keeps a flood of refusals or downloads from filling the audit log. It does no I/O.
//!
//! The first of several identical events is written at once, and its repeats later as one entry
//! with their count. Unauthenticated clients, refused members and downloading members have separate
//! quotas, so that no group can displace another.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::{AuditAction, AuditEvent};

/// The time after which repeats are written and the quotas are reset.
pub const WINDOW: Duration = Duration::from_secs(600);

/// The most distinct entries in one window: of unauthenticated clients, of refused members, and of
/// members' downloads.
const QUOTAS: [usize; 3] = [100, 100, 10_000];

/// The part of a quota that one member may use. Each of its connections can make a distinct entry.
const MAX_PER_MEMBER: usize = 2000;

/// The most entries that are kept while the database cannot be written.
const MAX_WAITING: usize = 50_000;

/// An audit event with the number of its occurrences.
#[derive(Debug, PartialEq, Eq)]
pub struct CountedEvent {
    pub event: AuditEvent,
    /// When it first occurred, in seconds since 1970.
    pub time: i64,
    pub count: u64,
}

#[derive(Default)]
pub struct AuditThrottle {
    window_start: Option<Instant>,
    /// How much of each of the [`QUOTAS`] is used in this window.
    used: [usize; 3],
    used_by: HashMap<String, usize>,
    /// All events of this window, each with the time and number of its unwritten repeats.
    repeats: HashMap<AuditEvent, (i64, u64)>,
    waiting: Vec<CountedEvent>,
}

impl AuditThrottle {
    /// Adds an event that happened at `time`. Returns whether there is something to write.
    pub fn add(&mut self, now: Instant, time: i64, mut event: AuditEvent) -> bool {
        self.roll_window(now);
        self.window_start.get_or_insert(now);
        let quota = match event.action {
            AuditAction::Joined => None,
            _ if event.is_unauthenticated => Some(0),
            AuditAction::Refused => Some(1),
            _ => Some(2),
        };
        if let Some(quota) = quota
            && !self.repeats.contains_key(&event)
        {
            if self.used_by.get(&event.who).is_some_and(|used| *used >= MAX_PER_MEMBER) {
                event = AuditEvent::new(event.action, &event.who, "too many to list");
            } else if self.used[quota] < QUOTAS[quota] {
                self.used[quota] += 1;
                *self.used_by.entry(event.who.clone()).or_default() += 1;
            } else {
                let who =
                    if event.is_unauthenticated { "other strangers" } else { "other members" };
                event = AuditEvent::new(event.action, who, "too many to list");
            }
        }
        match self.repeats.get_mut(&event) {
            Some(repeats @ (_, 0)) => *repeats = (time, 1),
            Some((_, count)) => *count += 1,
            None => {
                self.repeats.insert(event.clone(), (time, 0));
                self.enqueue(vec![CountedEvent { event, time, count: 1 }]);
            }
        }
        !self.waiting.is_empty()
    }

    /// Takes the entries to be written. If `with_repeats` is set, they include the repeats whose
    /// window has not ended.
    pub fn take(&mut self, now: Instant, with_repeats: bool) -> Vec<CountedEvent> {
        self.roll_window(now);
        if with_repeats {
            self.release_repeats();
        }
        std::mem::take(&mut self.waiting)
    }

    /// Queues entries for the next [`Self::take`].
    pub fn enqueue(&mut self, entries: Vec<CountedEvent>) {
        self.waiting.extend(entries);
        self.waiting.truncate(MAX_WAITING);
    }

    fn roll_window(&mut self, now: Instant) {
        if self.window_start.is_some_and(|window_start| now >= window_start + WINDOW) {
            self.release_repeats();
            *self = Self { waiting: std::mem::take(&mut self.waiting), ..Self::default() };
        }
    }

    fn release_repeats(&mut self) {
        let repeated = self.repeats.iter_mut().filter(|(_, (_, count))| *count > 0);
        let counted = repeated.map(|(event, (time, count))| CountedEvent {
            event: event.clone(),
            time: *time,
            count: std::mem::take(count),
        });
        let counted = counted.collect();
        self.enqueue(counted);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flood_of_unauthenticated_clients_makes_few_entries_and_hides_no_member() {
        let mut throttle = AuditThrottle::default();
        let now = Instant::now();
        let unauthenticated =
            |n: u32| AuditEvent::from_address(AuditAction::Refused, Ipv4Addr::from(n).into(), "no");
        for n in 0..50_000 {
            throttle.add(now, 0, unauthenticated(n / 2));
        }
        let member = AuditEvent::new(AuditAction::Refused, "viewer", "no");
        throttle.add(now, 0, member.clone());
        let mut written = throttle.take(now, false);
        assert_eq!(written.len(), QUOTAS[0] + 2);
        assert_eq!(written.last(), Some(&CountedEvent { event: member, time: 0, count: 1 }));
        assert!(!throttle.add(now, 0, unauthenticated(0)));

        written.extend(throttle.take(now + WINDOW, false));
        assert_eq!(written.len(), 2 * QUOTAS[0] + 3);
        assert_eq!(written.iter().map(|entry| entry.count).sum::<u64>(), 50_002);
        throttle.add(now + WINDOW, 1, unauthenticated(999));
        let next_window = CountedEvent { event: unauthenticated(999), time: 1, count: 1 };
        assert_eq!(throttle.take(now + WINDOW, true), [next_window]);
    }
}
