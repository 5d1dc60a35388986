//! Applies an engine's download limit and byte counter to downloads that are not torrents.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use crate::swarm::context::EngineContext;
use crate::swarm::rate_limit::{LimiterPair, RateLimiter};

/// One download's share of an engine's limit, with a limit of its own.
pub struct Throttle {
    engine: Arc<EngineContext>,
    own: RateLimiter,
    rate: Option<u64>,
}

impl Throttle {
    pub(super) fn new(engine: Arc<EngineContext>) -> Self {
        Self { engine, own: RateLimiter::new(None, Instant::now()), rate: None }
    }

    fn limits(&self) -> LimiterPair<'_> {
        LimiterPair([&self.engine.download_limit, &self.own])
    }

    /// Sets its own limit, in bytes a second.
    pub fn set_limit(&mut self, rate: Option<u64>) {
        if std::mem::replace(&mut self.rate, rate) != rate {
            self.own.set(rate, Instant::now());
        }
    }

    /// How many bytes to take at a time.
    pub fn batch(&self) -> usize {
        self.limits().batch()
    }

    /// Counts received bytes, and returns when more may be read.
    pub fn consume(&self, bytes: usize) -> Instant {
        self.engine.downloaded.fetch_add(bytes as u64, Ordering::Relaxed);
        self.limits().reserve(bytes, Instant::now())
    }
}
