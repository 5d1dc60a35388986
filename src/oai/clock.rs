//! The time of a response, and the datestamps of records, from one clock that never goes back.
//!
//! A record is dated after its commit, and a response takes its time before it reads, in turn with
//! that. So whatever a response lacks is dated no earlier than the response, however long its
//! transaction took, and a harvester that goes on from there misses nothing.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use axep_core::object::unix_time;
use axep_store::{Store, StoreError};
use tokio::sync::Semaphore;

/// Datestamps have no finer grain.
const TICK: Duration = Duration::from_secs(1);

/// For how long a deletion is told, in seconds.
const REMEMBERED: i64 = 366 * 86_400;
const FORGETTING: Duration = Duration::from_secs(3600);

pub struct Clock {
    store: Store,
    turn: Semaphore,
    latest: AtomicI64,
}

impl Clock {
    pub fn new(store: Store) -> Self {
        Self { store, turn: Semaphore::new(1), latest: AtomicI64::new(0) }
    }

    /// Seconds since 1970. All that has been committed is dated by now, and nothing else is.
    pub async fn now(&self) -> Result<i64, StoreError> {
        let _turn = self.turn.acquire().await;
        let now = unix_time().max(self.latest.load(Ordering::Relaxed));
        let now = self.store.date_the_rest(now).await?;
        self.latest.store(now, Ordering::Relaxed);
        Ok(now)
    }

    /// Dates records as they come, and not only when a harvester asks.
    pub async fn run(&self) {
        let (mut written, mut forgotten) = (self.store.written(), None::<Instant>);
        loop {
            let tick = async {
                let now = self.now().await?;
                if forgotten.is_none_or(|at| at.elapsed() > FORGETTING) {
                    forgotten = Some(Instant::now());
                    self.store.forget_departures(now - REMEMBERED).await?;
                }
                Ok::<_, StoreError>(())
            };
            if let Err(error) = tick.await {
                tracing::warn!("new records have no datestamp for harvesters yet: {error}");
            }
            tokio::time::sleep(TICK).await;
            let _ = tokio::time::timeout(FORGETTING, written.changed()).await;
        }
    }
}
