//! The time of a response, and the datestamps of records, from one clock that never goes back.
//!
//! A record gets its datestamp after its commit, and a response gets its time before it reads, both
//! under one lock. A record that a response lacks is therefore dated no earlier than that response,
//! however long its transaction took, and a harvester that continues from there misses nothing.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use axep_core::object::unix_time;
use axep_store::{Store, StoreError};
use tokio::sync::Semaphore;

/// The granularity of datestamps.
const TICK: Duration = Duration::from_secs(1);

/// How long a deletion is reported to harvesters.
const TOMBSTONE_SECONDS: i64 = 366 * 86_400;
const PURGE_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Clock {
    store: Store,
    lock: Semaphore,
    latest: AtomicI64,
}

impl Clock {
    pub fn new(store: Store) -> Self {
        Self { store, lock: Semaphore::new(1), latest: AtomicI64::new(0) }
    }

    /// Dates all committed records that have no datestamp yet, and returns the Unix time.
    pub async fn now(&self) -> Result<i64, StoreError> {
        let _permit = self.lock.acquire().await;
        let now = unix_time().max(self.latest.load(Ordering::Relaxed));
        let now = self.store.assign_datestamps(now).await?;
        self.latest.store(now, Ordering::Relaxed);
        Ok(now)
    }

    /// Dates records as they arrive, and not only when a harvester asks.
    pub async fn run(&self) {
        let mut written = self.store.watch_records();
        let mut last_purge = None::<Instant>;
        loop {
            let tick = async {
                let now = self.now().await?;
                if last_purge.is_none_or(|at| at.elapsed() > PURGE_INTERVAL) {
                    last_purge = Some(Instant::now());
                    self.store.prune_tombstones(now - TOMBSTONE_SECONDS).await?;
                }
                Ok::<_, StoreError>(())
            };
            if let Err(error) = tick.await {
                tracing::warn!(%error, "cannot give new records their OAI-PMH datestamps");
            }
            tokio::time::sleep(TICK).await;
            let _ = tokio::time::timeout(PURGE_INTERVAL, written.changed()).await;
        }
    }
}
