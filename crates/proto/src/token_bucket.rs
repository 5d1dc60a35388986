//! A token bucket that is told the time, so that it runs in the simulator too.

use std::time::{Duration, Instant};

/// Twice the rate may be spent at once.
const BURST: Duration = Duration::from_secs(2);

/// What one sender has spent.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    /// When everything admitted so far will have been paid for.
    refilled_at: Instant,
}

impl TokenBucket {
    pub fn new(now: Instant) -> Self {
        Self { refilled_at: now }
    }

    /// Whether `cost` more fits under `per_second`.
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
