//! The digest by which hubs compare what a publisher has taken back.
//!
//! A [retraction](axep_core::object::Record::is_retraction) is a withdrawal, or a version that may
//! have fewer readers than the one before. A hub keeps each object's latest retraction for good,
//! whatever becomes of the lease and the log that brought it. That set only grows, so any two
//! copies of it can be merged, in any order.

use axep_core::object::{Axoid, Digest};
use serde::{Deserialize, Serialize};

use crate::holding::{Holding, LeaseState};

const HASH_BITS: u32 = 24;
const HASH_MASK: u64 = (1 << HASH_BITS) - 1;
const MAX_WEIGHT: u64 = Holding::MAX_SEQ >> HASH_BITS;

/// Stands for the latest retraction of each object of one publisher.
///
/// The upper bits are the sum of their precedences, so a set that includes another has the greater
/// digest. The lower bits are a hash, so two different sets with the same sum still differ.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct RetractionDigest(pub u64);

impl RetractionDigest {
    /// Replaces an object's retraction of the precedence `before`, or 0, with a later one.
    pub fn raise(&mut self, axoid: Axoid, before: u64, after: u64) {
        let hash_of = |precedence: u64| match precedence {
            0 => 0,
            _ => Digest::of(&[&axoid.to_bytes()[..], &precedence.to_be_bytes()].concat()).short(),
        };
        let weight = ((self.0 >> HASH_BITS) + (after - before)).min(MAX_WEIGHT);
        let hash = self.0 ^ hash_of(before) ^ hash_of(after);
        self.0 = weight << HASH_BITS | hash & HASH_MASK;
    }

    /// Whether the set is empty.
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// The form that it has in a summary. A hub that knows nothing of retractions takes that for an
    /// ended log, and ignores it.
    pub fn to_holding(self) -> Holding {
        Holding::new(self.0, LeaseState::Ended)
    }

    /// Reads the form that it has in a summary.
    pub fn from_holding(holding: Holding) -> Self {
        Self(holding.seq())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(steps: &[(&str, u64, u64)]) -> RetractionDigest {
        let mut digest = RetractionDigest::default();
        for (name, before, after) in steps {
            digest.raise(Axoid::derived("studio", name), *before, *after);
        }
        digest
    }

    #[test]
    fn a_digest_depends_only_on_the_set_and_grows_with_it() {
        let both = digest(&[("a", 0, 3), ("b", 0, 4), ("a", 3, 7)]);
        assert_eq!(both, digest(&[("b", 0, 4), ("a", 0, 7)]));
        assert!(both > digest(&[("a", 0, 7)]) && both > digest(&[("a", 0, 6), ("b", 0, 4)]));
        assert_ne!(both, digest(&[("a", 0, 4), ("b", 0, 7)]));
        assert_eq!(RetractionDigest::from_holding(both.to_holding()), both);
    }
}
