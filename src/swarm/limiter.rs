//! A rate limit that all connections of an engine share, first come, first served.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::layout::BLOCK;
use super::lock;

/// Moved at a time when nothing limits the rate: sixteen blocks to a lock and a system call.
pub const MAX_BATCH: usize = 256 * 1024;
/// Unused allowance is kept this long, which makes up for timers that fire late.
const BURST: Duration = Duration::from_millis(100);
/// Under a limit, connections take turns this often.
const TURNS_PER_SECOND: u64 = 50;

/// Hands out moments at which bytes may move.
pub struct Limiter {
    rate: Option<u64>,
    /// When everything reserved so far is paid for.
    paid: Mutex<Instant>,
}

impl Limiter {
    /// `rate` is in bytes per second. Zero, as in other clients, means no limit.
    pub fn new(rate: Option<u64>, now: Instant) -> Self {
        Self { rate: rate.filter(|&rate| rate > 0), paid: Mutex::new(now) }
    }

    /// How many bytes to move in one turn.
    pub fn batch(&self) -> usize {
        let turn = self.rate.map_or(u64::MAX, |rate| rate / TURNS_PER_SECOND);
        turn.clamp(BLOCK.into(), MAX_BATCH as u64) as usize
    }

    /// Reserves `bytes`, and says when they may move.
    pub fn reserve(&self, bytes: usize, now: Instant) -> Instant {
        let Some(rate) = self.rate.filter(|_| bytes > 0) else { return now };
        let mut paid = lock(&self.paid);
        let from = now.checked_sub(BURST).unwrap_or(now).max(*paid);
        *paid = from + Duration::from_secs_f64(bytes as f64 / rate as f64);
        *paid
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reservations_queue_up_and_idle_time_earns_only_a_short_burst() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let limiter = Limiter::new(Some(1000), start);
        assert_eq!(limiter.reserve(1000, start), start + second);
        assert_eq!(limiter.reserve(2000, start), start + 3 * second);
        let later = start + 60 * second;
        assert_eq!(limiter.reserve(1000, later), later + second - BURST);
        assert_eq!(Limiter::new(None, start).reserve(1 << 30, start), start);
    }
}
