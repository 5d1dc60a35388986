//! How much of a publisher's log a hub holds, in a form that all hubs can compare.

use std::collections::BTreeMap;

use axep_core::object::Digest;
use serde::{Deserialize, Serialize};

/// For each log, by its [`log_key`], what is held of it.
pub type Holdings = BTreeMap<u64, Holding>;

/// Stands for one log of one publisher. Its upper half is the [`publisher_tag`].
pub fn log_key(member: &str, log: u64) -> u64 {
    let own = Digest::of(&[&log.to_be_bytes(), member.as_bytes()].concat()).short();
    u64::from(publisher_tag(member)) << 32 | own >> 32
}

/// Stands for a publisher, well enough for a hint.
pub fn publisher_tag(member: &str) -> u32 {
    publisher_of(Digest::of(member.as_bytes()).short())
}

/// The tag of the publisher whose log has this key.
pub fn publisher_of(log_key: u64) -> u32 {
    (log_key >> 32) as u32
}

/// Which of a log's records a hub answers with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeaseState {
    /// None. The lease has ended, and the hub only knows that older copies are out of date.
    Ended = 0,
    /// The lease has ended, but for objects that members still seed.
    Spared = 1,
    /// All.
    Leased = 2,
}

/// The number of a log's last entry, times four, plus its tenure. Of two, the greater stands.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Holding(pub u64);

impl Holding {
    /// The highest number that an entry can have.
    pub const MAX_SEQ: u64 = u64::MAX >> 2;

    pub fn new(seq: u64, lease_state: LeaseState) -> Self {
        Self(seq << 2 | lease_state as u64)
    }

    pub fn seq(self) -> u64 {
        self.0 >> 2
    }

    pub fn lease_state(self) -> LeaseState {
        match self.0 & 3 {
            0 => LeaseState::Ended,
            1 => LeaseState::Spared,
            _ => LeaseState::Leased,
        }
    }

    /// Whether a hub with this can answer in place of one with `other`.
    pub fn covers(self, other: Self) -> bool {
        other.lease_state() == LeaseState::Ended
            || self.seq() >= other.seq() && self.lease_state() >= other.lease_state()
    }
}
