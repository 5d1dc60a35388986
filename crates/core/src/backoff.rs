//! Exponential backoff between retries. Jitter keeps a hub's leaves from reconnecting all at once.

use std::time::Duration;

use rand::{Rng, RngExt};

const INITIAL_DELAY: Duration = Duration::from_millis(250);

/// This is short enough that a member soon notices a returning peer, and long enough to cost
/// nothing.
const MAX_DELAY: Duration = Duration::from_secs(15);

/// Computes retry delays from the number of consecutive failures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff(u32);

impl Backoff {
    /// Counts a failure and returns the delay before the next attempt.
    pub fn next_delay(&mut self, rng: &mut impl Rng) -> Duration {
        let ceiling = (INITIAL_DELAY * 2u32.pow(self.0.min(10))).min(MAX_DELAY);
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
    fn delays_double_up_to_the_maximum_and_have_jitter() {
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        let mut backoff = Backoff::default();
        let delays: Vec<_> = (0..100).map(|_| backoff.next_delay(&mut rng)).collect();
        assert!((INITIAL_DELAY / 2..=INITIAL_DELAY).contains(&delays[0]));
        assert!((INITIAL_DELAY * 4..=INITIAL_DELAY * 8).contains(&delays[3]));
        assert!(delays[6..].iter().all(|delay| (MAX_DELAY / 2..=MAX_DELAY).contains(delay)));
        assert_ne!(delays[98], delays[99]);
    }
}
