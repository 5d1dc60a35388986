//! The swarms that this member is in, and what each tracker has been told about them.

use std::collections::{HashMap, HashSet, VecDeque};

use axep_core::object::InfoHash;

use super::announcement::{Announcement, Participation};

/// How many changes are remembered. For a tracker that is further behind, every swarm is compared.
const MAX_RECENT_CHANGES: usize = 4096;

/// The swarms that this member is in.
#[derive(Default)]
pub struct LocalSwarms {
    all: HashMap<InfoHash, Participation>,
    changes: u64,
    /// The swarms of the latest changes, the newest first.
    recent: VecDeque<InfoHash>,
}

/// What has been announced to one tracker.
#[derive(Default)]
pub struct AnnouncedSwarms {
    all: HashMap<InfoHash, Participation>,
    changes: u64,
}

impl LocalSwarms {
    /// How this member takes part in a swarm.
    pub fn get(&self, hash: &InfoHash) -> Option<&Participation> {
        self.all.get(hash)
    }

    /// Enters or leaves a swarm, and says whether that changes anything.
    pub fn set(&mut self, hash: InfoHash, presence: Option<Participation>) -> bool {
        let differs = put(&mut self.all, hash, presence.as_ref()) != presence;
        if differs {
            self.changes += 1;
            self.recent.truncate(MAX_RECENT_CHANGES - 1);
            self.recent.push_front(hash);
        }
        differs
    }

    /// The changes that a tracker has not been told of. They count as announced from here on.
    pub fn poll_announcement(&self, announced: &mut AnnouncedSwarms) -> Announcement {
        let behind = self.changes - std::mem::replace(&mut announced.changes, self.changes);
        let touched: HashSet<_> = if behind <= self.recent.len() as u64 {
            self.recent.iter().take(behind as usize).copied().collect()
        } else {
            self.all.keys().chain(announced.all.keys()).copied().collect()
        };
        Announcement::of(touched.into_iter().map(|hash| {
            let now = self.all.get(&hash);
            (hash, put(&mut announced.all, hash, now), now)
        }))
    }
}

/// Sets or removes an entry, and returns the previous one.
fn put(
    all: &mut HashMap<InfoHash, Participation>,
    hash: InfoHash,
    presence: Option<&Participation>,
) -> Option<Participation> {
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
        let of = |is_seed| Some(Participation { is_seed, readers: None });
        for idle_changes in [0, MAX_RECENT_CHANGES - 2, MAX_RECENT_CHANGES, 3 * MAX_RECENT_CHANGES]
        {
            let mut swarms = LocalSwarms::default();
            let mut announced = AnnouncedSwarms::default();
            for (hash, is_seed) in [(film, false), (book, true), (song, true)] {
                assert!(swarms.set(hash, of(is_seed)));
            }
            assert_eq!(swarms.poll_announcement(&mut announced).entered().count(), 3);

            assert!(swarms.set(film, of(true)) && swarms.set(book, None));
            assert!(!swarms.set(song, of(true)));
            for _ in 0..idle_changes / 2 {
                assert!(swarms.set(draft, of(true)) && swarms.set(draft, None));
            }
            let expected =
                Announcement { seeding: vec![film], left: vec![book], ..Default::default() };
            assert_eq!(swarms.poll_announcement(&mut announced), expected);
            assert_eq!(swarms.poll_announcement(&mut announced), Announcement::default());
        }
    }
}
