//! Keeps a flood of refusals or downloads from filling the audit log. It does no input or output.
//!
//! The first of a kind is written at once, and its repeats as one entry with their count. Strangers,
//! members that are refused and members that fetch have a share each, so none crowds another out.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::audit::{AuditAction, AuditEvent};

/// The time after which repeats are written down and the shares start afresh.
pub const WINDOW: Duration = Duration::from_secs(600);

/// Different entries in one window: of strangers, of refused members, and of members' downloads.
const SHARES: [usize; 3] = [100, 100, 10_000];

/// Entries that wait while the database fails.
const MAX_WAITING: usize = 50_000;

/// An entry, when it was first seen, and how often.
pub type Counted = (AuditEvent, i64, u64);

#[derive(Default)]
pub struct Sieve {
    opened: Option<Instant>,
    used: [usize; 3],
    /// All entries of this window, with the time and number of the repeats that are not written.
    repeats: HashMap<AuditEvent, (i64, u64)>,
    waiting: Vec<Counted>,
}

impl Sieve {
    /// Takes in what has happened at `time`, and says whether there is something to write now.
    pub fn add(&mut self, now: Instant, time: i64, mut deed: AuditEvent) -> bool {
        self.turn(now);
        self.opened.get_or_insert(now);
        let share = match deed.action {
            AuditAction::Joined => None,
            _ if deed.by_stranger => Some(0),
            AuditAction::Refused => Some(1),
            _ => Some(2),
        };
        if let Some(share) = share.filter(|_| !self.repeats.contains_key(&deed)) {
            if self.used[share] < SHARES[share] {
                self.used[share] += 1;
            } else {
                let who = if deed.by_stranger { "other strangers" } else { "other members" };
                deed = AuditEvent::new(deed.action, who, "too many to list");
            }
        }
        match self.repeats.get_mut(&deed) {
            Some(repeats @ (_, 0)) => *repeats = (time, 1),
            Some((_, count)) => *count += 1,
            None => {
                self.repeats.insert(deed.clone(), (time, 0));
                self.put_back(vec![(deed, time, 1)]);
            }
        }
        !self.waiting.is_empty()
    }

    /// What is to be written, and `with_repeats` even if their window has not ended.
    pub fn take(&mut self, now: Instant, with_repeats: bool) -> Vec<Counted> {
        self.turn(now);
        if with_repeats {
            self.release_repeats();
        }
        std::mem::take(&mut self.waiting)
    }

    /// Keeps entries for the next [`Self::take`].
    pub fn put_back(&mut self, entries: Vec<Counted>) {
        self.waiting.extend(entries);
        self.waiting.truncate(MAX_WAITING);
    }

    fn turn(&mut self, now: Instant) {
        if self.opened.is_some_and(|opened| now >= opened + WINDOW) {
            self.release_repeats();
            *self = Self { waiting: std::mem::take(&mut self.waiting), ..Self::default() };
        }
    }

    fn release_repeats(&mut self) {
        let repeated = self.repeats.iter_mut().filter(|(_, (_, count))| *count > 0);
        let counted = repeated.map(|(deed, (time, n))| (deed.clone(), *time, std::mem::take(n)));
        let counted = counted.collect();
        self.put_back(counted);
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flood_of_strangers_is_counted_in_few_entries_and_hides_no_member() {
        let (mut sieve, now) = (Sieve::default(), Instant::now());
        let stranger =
            |n: u32| AuditEvent::of_stranger(AuditAction::Refused, Ipv4Addr::from(n).into(), "no");
        (0..50_000).for_each(|n| _ = sieve.add(now, 0, stranger(n / 2)));
        let member = AuditEvent::new(AuditAction::Refused, "viewer", "no");
        sieve.add(now, 0, member.clone());
        let mut written = sieve.take(now, false);
        assert_eq!((written.len(), written.last()), (SHARES[0] + 2, Some(&(member, 0, 1))));
        assert!(!sieve.add(now, 0, stranger(0)));

        written.extend(sieve.take(now + WINDOW, false));
        assert_eq!(written.len(), 2 * SHARES[0] + 3);
        assert_eq!(written.iter().map(|(.., count)| count).sum::<u64>(), 50_002);
        sieve.add(now + WINDOW, 1, stranger(999));
        assert_eq!(sieve.take(now + WINDOW, true), [(stranger(999), 1, 1)]);
    }
}
