//! Waits between attempts: doubling, with jitter so that a hub's leaves do not return in step.

use std::time::Duration;

use rand::{Rng, RngExt};

const FIRST: Duration = Duration::from_millis(250);

/// Short enough that a member notices a returning peer soon, long enough to cost nothing.
const LONGEST: Duration = Duration::from_secs(15);

/// The number of failures in a row.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    /// Counts a failure and gives the wait before the next attempt.
    pub fn fail(&mut self, rng: &mut impl Rng) -> Duration {
        let ceiling = (FIRST * 2u32.pow(self.0.min(10))).min(LONGEST);
        self.0 = self.0.saturating_add(1);
        ceiling.mul_f64(rng.random_range(0.5..=1.0))
    }

    /// Failures since the last success.
    pub fn failures(&self) -> u32 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn waits_double_up_to_a_ceiling_and_differ() {
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        let mut backoff = Backoff::default();
        let waits: Vec<_> = (0..100).map(|_| backoff.fail(&mut rng)).collect();
        assert!((FIRST / 2..=FIRST).contains(&waits[0]));
        assert!((FIRST * 4..=FIRST * 8).contains(&waits[3]));
        assert!(waits[6..].iter().all(|wait| (LONGEST / 2..=LONGEST).contains(wait)));
        assert_ne!(waits[98], waits[99]);
    }
}
