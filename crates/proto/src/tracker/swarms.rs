//! The swarms that a member is in, and how much of that a tracker has been told.

use std::collections::{HashMap, HashSet, VecDeque};

use axep_core::object::InfoHash;

use super::members::{Announcement, Presence};

/// Changes that are remembered. For a tracker that is further behind, every swarm is compared.
const RECENT: usize = 4096;

/// The swarms that this member is in.
#[derive(Default)]
pub struct Swarms {
    all: HashMap<InfoHash, Presence>,
    changes: u64,
    /// The swarms of the latest changes, the newest first.
    recent: VecDeque<InfoHash>,
}

/// What one tracker knows of them.
#[derive(Default)]
pub struct Told {
    all: HashMap<InfoHash, Presence>,
    changes: u64,
}

impl Swarms {
    pub fn get(&self, hash: &InfoHash) -> Option<&Presence> {
        self.all.get(hash)
    }

    /// Enters or leaves a swarm, and says whether that changes anything.
    pub fn set(&mut self, hash: InfoHash, presence: Option<Presence>) -> bool {
        let differs = put(&mut self.all, hash, presence.as_ref()) != presence;
        if differs {
            self.changes += 1;
            self.recent.truncate(RECENT - 1);
            self.recent.push_front(hash);
        }
        differs
    }

    /// What a tracker has yet to hear. From here on that counts as told.
    pub fn news(&self, told: &mut Told) -> Announcement {
        let behind = self.changes - std::mem::replace(&mut told.changes, self.changes);
        let touched: HashSet<_> = match behind <= self.recent.len() as u64 {
            true => self.recent.iter().take(behind as usize).copied().collect(),
            false => self.all.keys().chain(told.all.keys()).copied().collect(),
        };
        Announcement::of(touched.into_iter().map(|hash| {
            let now = self.all.get(&hash);
            (hash, put(&mut told.all, hash, now), now)
        }))
    }
}

/// Gives what was there before.
fn put(
    all: &mut HashMap<InfoHash, Presence>,
    hash: InfoHash,
    presence: Option<&Presence>,
) -> Option<Presence> {
    match presence {
        Some(presence) => all.insert(hash, presence.clone()),
        None => all.remove(&hash),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_difference_is_announced_however_far_a_tracker_is_behind() {
        let [film, book, song, draft] = [1, 2, 3, 4].map(|byte| InfoHash([byte; 20]));
        let of = |whole| Some(Presence { whole, readers: None });
        for idle_changes in [0, RECENT - 2, RECENT, 3 * RECENT] {
            let (mut swarms, mut told) = (Swarms::default(), Told::default());
            for (hash, whole) in [(film, false), (book, true), (song, true)] {
                assert!(swarms.set(hash, of(whole)));
            }
            assert_eq!(swarms.news(&mut told).entered().count(), 3);

            assert!(swarms.set(film, of(true)) && swarms.set(book, None));
            assert!(!swarms.set(song, of(true)));
            for _ in 0..idle_changes / 2 {
                assert!(swarms.set(draft, of(true)) && swarms.set(draft, None));
            }
            let expected =
                Announcement { seeding: vec![film], left: vec![book], ..Default::default() };
            assert_eq!(swarms.news(&mut told), expected);
            assert_eq!(swarms.news(&mut told), Announcement::default());
        }
    }
}
