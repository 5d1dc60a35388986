//! A token bucket that takes the time as an argument.

use std::time::{Duration, Instant};

/// The bucket holds the tokens of this much time.
const BURST: Duration = Duration::from_secs(2);

/// The rate limit of one sender.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    /// When the bucket will be full again.
    refilled_at: Instant,
}

impl TokenBucket {
    /// A full bucket.
    pub fn new(now: Instant) -> Self {
        Self { refilled_at: now }
    }

    /// Takes `cost` tokens if there are enough at a rate of `per_second`, and returns whether it
    /// did.
    pub fn admit(&mut self, now: Instant, per_second: u32, cost: u32) -> bool {
        let refill_time = (Duration::from_secs(1) * cost / per_second.max(1)).min(BURST);
        let refilled_at = self.refilled_at.max(now) + refill_time;
        let fits = refilled_at <= now + BURST;
        if fits {
            self.refilled_at = refilled_at;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate_holds() {
        let start = Instant::now();
        let mut rate = TokenBucket::new(start);
        let mut admitted = |at| (0..100).filter(|_| rate.admit(at, 10, 1)).count();
        assert_eq!(admitted(start), 20);
        assert_eq!(admitted(start + Duration::from_secs(1)), 10);
        assert_eq!(admitted(start + Duration::from_secs(3600)), 20);
    }
}
