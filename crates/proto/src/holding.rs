//! How much of a publisher's log a hub holds, in a form that all hubs can compare.

use std::collections::BTreeMap;

use axep_core::object::Digest;
use serde::{Deserialize, Serialize};

/// What is held of each log, by its [`log_key`].
pub type Holdings = BTreeMap<u64, Holding>;

/// Identifies one log of one publisher. Its upper half is the [`publisher_tag`].
pub fn log_key(member: &str, log: u64) -> u64 {
    let own = Digest::of(&[&log.to_be_bytes(), member.as_bytes()].concat()).short();
    u64::from(publisher_tag(member)) << 32 | own >> 32
}

/// Identifies a publisher in counts. Its upper half is the [`publisher_tag`].
pub fn publisher_id(member: &str) -> u64 {
    Digest::of(member.as_bytes()).short()
}

/// Identifies a publisher, with few enough collisions for a hint.
pub fn publisher_tag(member: &str) -> u32 {
    publisher_of(publisher_id(member))
}

/// The tag of the publisher whose log has this key.
pub fn publisher_of(log_key: u64) -> u32 {
    (log_key >> 32) as u32
}

/// The key under which a hub states its [retractions](crate::retractions) of the publisher that has
/// this tag.
pub fn retractions_key(publisher_tag: u32) -> u64 {
    u64::from(publisher_tag) << 32
}

/// Whether a key among the holdings is a [`retractions_key`], and not a log's.
pub fn is_retractions_key(key: u64) -> bool {
    key as u32 == 0
}

/// The state under `key` of a hub that has these holdings, if that hub has to keep up with others.
/// It does for a log while it has records of it, and for a publisher's retractions while it has
/// anything of that publisher.
pub fn own_state(holdings: &Holdings, key: u64) -> Option<Holding> {
    let held = holdings.get(&key).copied();
    if is_retractions_key(key) {
        holdings.range(key..=key | u64::from(u32::MAX)).next().map(|_| held.unwrap_or_default())
    } else {
        held.filter(|held| held.lease_state() != LeaseState::Ended)
    }
}

/// The state of the lease on a log, which decides which of its records a hub returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeaseState {
    /// The lease has ended and no record is left. The hub only knows that older copies are
    /// outdated.
    Ended = 0,
    /// The lease has ended, and only the objects that members still seed are left.
    Spared = 1,
    /// The lease is running, and all records are held.
    Leased = 2,
}

/// The sequence number of the last entry that a hub holds, times four, plus the [`LeaseState`]. The
/// greater of two values is the later state.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Holding(pub u64);

impl Holding {
    /// The highest number that an entry can have.
    pub const MAX_SEQ: u64 = u64::MAX >> 2;

    /// Packs a sequence number of at most [`Holding::MAX_SEQ`] with a lease state.
    pub fn new(seq: u64, lease_state: LeaseState) -> Self {
        Self(seq << 2 | lease_state as u64)
    }

    /// The sequence number of the last entry.
    pub fn seq(self) -> u64 {
        self.0 >> 2
    }

    /// Which of the records are held.
    pub fn lease_state(self) -> LeaseState {
        match self.0 & 3 {
            0 => LeaseState::Ended,
            1 => LeaseState::Spared,
            _ => LeaseState::Leased,
        }
    }

    /// Whether a hub that holds this can answer in place of one that holds `other`.
    pub fn covers(self, other: Self) -> bool {
        other.lease_state() == LeaseState::Ended
            || self.seq() >= other.seq() && self.lease_state() >= other.lease_state()
    }
}
