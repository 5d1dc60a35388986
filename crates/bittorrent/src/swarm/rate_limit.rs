//! Rate limits that the connections of an engine or a torrent share, first come, first served.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use axep_core::tasks::lock;

use crate::swarm::metainfo::layout::BLOCK;

/// The batch size without a rate limit: sixteen blocks per lock and system call.
pub const MAX_BATCH: usize = 256 * 1024;
/// Unused allowance is kept this long, which makes up for timers that fire late.
const BURST: Duration = Duration::from_millis(100);
/// Under a rate limit, a batch holds this fraction of a second's allowance, so that connections
/// alternate.
const BATCHES_PER_SECOND: u64 = 50;

/// A token bucket that tells each caller when its bytes may be transferred.
pub struct RateLimiter {
    /// Bytes per second, or zero for no limit.
    rate: AtomicU64,
    /// When the allowance has caught up with everything reserved so far.
    reserved_until: Mutex<Instant>,
}

impl RateLimiter {
    /// `rate` is in bytes per second. Zero, as in other clients, means no limit.
    pub fn new(rate: Option<u64>, now: Instant) -> Self {
        Self { rate: rate.unwrap_or(0).into(), reserved_until: Mutex::new(now) }
    }

    /// Changes the rate, and discards what was reserved at the old one.
    pub fn set(&self, rate: Option<u64>, now: Instant) {
        self.rate.store(rate.unwrap_or(0), Ordering::Relaxed);
        *lock(&self.reserved_until) = now;
    }

    /// When the allowance has caught up with everything reserved so far.
    #[cfg(test)]
    pub(crate) fn reserved_until(&self) -> Instant {
        *lock(&self.reserved_until)
    }

    fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Ordering::Relaxed)).filter(|&rate| rate > 0)
    }

    /// Reserves `bytes`, and returns when they may move.
    pub fn reserve(&self, bytes: usize, now: Instant) -> Instant {
        if bytes == 0 {
            return now;
        }
        let Some(rate) = self.rate() else { return now };
        let mut reserved_until = lock(&self.reserved_until);
        let from = now.checked_sub(BURST).unwrap_or(now).max(*reserved_until);
        *reserved_until = from + Duration::from_secs_f64(bytes as f64 / rate as f64);
        *reserved_until
    }
}

/// The engine's limit and a torrent's, for one direction.
#[derive(Clone, Copy)]
pub struct LimiterPair<'a>(pub [&'a RateLimiter; 2]);

impl LimiterPair<'_> {
    /// The most that may move in a second.
    pub fn rate(self) -> u64 {
        self.0.into_iter().filter_map(RateLimiter::rate).min().unwrap_or(u64::MAX)
    }

    /// How many bytes to transfer in one batch.
    pub fn batch(self) -> usize {
        (self.rate() / BATCHES_PER_SECOND).clamp(BLOCK.into(), MAX_BATCH as u64) as usize
    }

    /// Reserves `bytes` under both, and returns when they may move.
    pub fn reserve(self, bytes: usize, now: Instant) -> Instant {
        self.0.into_iter().fold(now, |due, limiter| due.max(limiter.reserve(bytes, now)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_queue_up_and_idle_time_earns_only_a_short_burst() {
        let start = Instant::now();
        let second = Duration::from_secs(1);
        let limiter = RateLimiter::new(Some(1000), start);
        assert_eq!(limiter.reserve(1000, start), start + second);
        assert_eq!(limiter.reserve(2000, start), start + 3 * second);
        let later = start + 60 * second;
        assert_eq!(limiter.reserve(1000, later), later + second - BURST);
        assert_eq!(RateLimiter::new(None, start).reserve(1 << 30, start), start);
    }
}
