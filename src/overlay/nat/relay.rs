//! A hub's relay and its limits.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_bittorrent::swarm::RateLimiter;
use axep_core::quota::{Quota, QuotaPermit};
use axep_core::tasks::lock;
use axep_net::link::MemberStream;
use axep_proto::messages::Refusal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep_until, timeout};

const DAY: Duration = Duration::from_secs(86_400);

/// The size of one TLS record.
const CHUNK_BYTES: usize = 16 << 10;

/// This is longer than the members' own idle timeout.
const IDLE_TIMEOUT: Duration = Duration::from_secs(180);

/// The `relay` keys of the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RelayLimits {
    /// The most streams at once. One member may use half of them.
    pub streams: usize,
    /// Bytes a second, for all streams and both directions together.
    pub rate: Option<u64>,
    /// Bytes in 24 hours.
    pub per_day: Option<u64>,
}

pub struct RelayLimiter {
    budget: RelayLimits,
    limiter: RateLimiter,
    /// The open streams, by the member that requested them.
    streams: Quota<String>,
    usage: Mutex<RelayUsage>,
}

struct RelayUsage {
    day_began: Instant,
    today: u64,
    total: u64,
}

/// The right to one relayed stream.
pub struct RelayPermit {
    relays: Arc<RelayLimiter>,
    _stream: QuotaPermit<String>,
}

impl RelayUsage {
    fn is_spent(&mut self, now: Instant, per_day: Option<u64>) -> bool {
        if now >= self.day_began + DAY {
            self.day_began = now;
            self.today = 0;
        }
        per_day.is_some_and(|allowed| self.today >= allowed)
    }
}

impl RelayLimiter {
    pub fn new(budget: RelayLimits, now: Instant) -> Self {
        let usage = Mutex::new(RelayUsage { day_began: now, today: 0, total: 0 });
        let streams = Quota::new(budget.streams, budget.streams.div_ceil(2));
        Self { budget, limiter: RateLimiter::new(budget.rate, now), streams, usage }
    }

    pub fn total(&self) -> u64 {
        lock(&self.usage).total
    }

    pub fn permit(self: &Arc<Self>, now: Instant, member: &str) -> Result<RelayPermit, Refusal> {
        let usage = &mut *lock(&self.usage);
        let most = self.budget.streams;
        let busy = |why| Err(Refusal::new(Refusal::BUSY, why));
        if most == 0 {
            Err(Refusal::new(Refusal::FORBIDDEN, "it relays nothing (`relay.streams` is 0)"))
        } else if usage.is_spent(now, self.budget.per_day) {
            busy("it has relayed all that `relay.per_day` allows")
        } else if let Some(stream) = self.streams.try_acquire(member.to_owned(), 1) {
            Ok(RelayPermit { relays: self.clone(), _stream: stream })
        } else {
            busy("it relays as many streams as `relay.streams` allows")
        }
    }

    /// When `bytes` may move, unless the day's budget is spent.
    fn spend(&self, now: Instant, bytes: usize) -> Option<Instant> {
        let usage = &mut *lock(&self.usage);
        (!usage.is_spent(now, self.budget.per_day)).then(|| {
            usage.today += bytes as u64;
            usage.total += bytes as u64;
            self.limiter.reserve(bytes, now)
        })
    }
}

impl RelayPermit {
    /// Copies bytes in both directions, until either side closes or idles or the daily limit is
    /// reached.
    pub async fn relay(self, caller: MemberStream, callee: MemberStream) {
        let (from_caller, to_caller) = tokio::io::split(caller);
        let (from_callee, to_callee) = tokio::io::split(callee);
        tokio::select! {
            _ = self.copy(from_caller, to_callee) => {}
            _ = self.copy(from_callee, to_caller) => {}
        }
    }

    async fn copy(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> Option<std::convert::Infallible> {
        let mut chunk = vec![0; CHUNK_BYTES];
        loop {
            let read = timeout(IDLE_TIMEOUT, from.read(&mut chunk)).await.ok()?;
            let length = read.ok().filter(|length| *length > 0)?;
            let now = Instant::now();
            let due = self.relays.spend(now, length)?;
            if due > now {
                sleep_until(due.into()).await;
            }
            let written = async {
                to.write_all(&chunk[..length]).await?;
                to.flush().await
            };
            timeout(IDLE_TIMEOUT, written).await.ok()?.ok()?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_member_gets_half_of_the_streams_and_a_dropped_permit_is_free_again() {
        let now = Instant::now();
        let relays =
            Arc::new(RelayLimiter::new(RelayLimits { streams: 4, rate: None, per_day: None }, now));
        let mut permits = Vec::from_iter(
            ["a", "a", "a", "b", "c", "d"].map(|member| relays.permit(now, member).ok()),
        );
        let granted: Vec<_> = permits.iter().map(Option::is_some).collect();
        assert_eq!(granted, [true, true, false, true, true, false]);
        permits[0] = None;
        assert!(relays.permit(now, "a").is_ok());
    }

    #[test]
    fn bytes_move_at_the_rate_until_the_day_is_spent_and_again_on_the_next() {
        let now = Instant::now();
        let second = Duration::from_secs(1);
        let budget = RelayLimits { streams: 1, rate: Some(1000), per_day: Some(3000) };
        let relays = Arc::new(RelayLimiter::new(budget, now));
        assert_eq!(relays.spend(now, 1000), Some(now + second));
        assert_eq!(relays.spend(now, 2000), Some(now + second * 3));
        assert_eq!(relays.spend(now, 1), None);
        assert!(relays.permit(now + DAY - second, "a").is_err());
        assert!(relays.permit(now + DAY, "a").is_ok());
        assert_eq!(relays.total(), 3000);
    }
}
