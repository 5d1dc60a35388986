//! Downloads what followed channels and feeds announce, and retries with exponential backoff.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::unix_time;
use axep_net::http::Provenance;
use axep_store::{Fetching, News, Subject};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::service::{Downloader, Get};
use crate::error::Error;
use crate::transfers::{Origin, Transfer, TransferError, Wanted};

/// Items whose transfers exist at once. Few of those run, and the others are queued.
const UNDER_WAY: usize = 500;

/// Of those, the ones whose `.torrent` file is being asked for.
const STARTING: usize = 4;

/// The waits between tries double from two seconds to this many.
const LONGEST_WAIT: i64 = 3600;

impl Downloader {
    pub async fn keep_fetching(self) {
        let starting = Arc::new(Semaphore::new(STARTING));
        let (mut tries, mut ids) = (JoinSet::new(), HashSet::new());
        loop {
            while let Some(ended) = tries.try_join_next() {
                ended.iter().for_each(|id| _ = ids.remove(id));
            }
            let mut wait = LONGEST_WAIT;
            // Half of the places have to be free, so that the list is not read for each single one.
            if ids.len() <= UNDER_WAY / 2 {
                let unfetched = self.store.unfetched(UNDER_WAY as u32).await;
                if let Err(error) = &unfetched {
                    tracing::warn!("{error}");
                    wait = 10;
                }
                for item in unfetched.into_iter().flatten() {
                    match item.due - unix_time() {
                        // One that is due later than any wait was noted by a clock that ran ahead.
                        later @ 1..=LONGEST_WAIT => wait = wait.min(later),
                        _ if ids.insert(item.id) => {
                            _ = tries.spawn(self.clone().fetch(item, starting.clone()))
                        }
                        _ => {}
                    }
                }
            }
            tokio::select! {
                Some(Ok(id)) = tries.join_next() => {
                    ids.remove(&id);
                }
                () = self.follower.polled.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(wait as u64)) => {}
                () = self.tasks.stopping().cancelled() => return tries.shutdown().await,
            }
        }
    }

    /// One try at an item, whose id it gives.
    async fn fetch(self, mut item: News, starting: Arc<Semaphore>) -> u64 {
        let outcome =
            self.run_transfer(&mut item, &starting).await.map_err(|error| error.to_string());
        let failure =
            |ended: Transfer| ended.path.is_none().then(|| ended.error.unwrap_or_default());
        item.error = outcome.map_or_else(Some, failure);
        match &item.error {
            None => item.fetching = Fetching::Done,
            Some(why) if *why == TransferError::Cancelled.to_string() => {
                item.fetching = Fetching::Cancelled
            }
            Some(why) => {
                tracing::warn!("an item of news has not been fetched: {why}");
                (item.failures, item.transfer) = (item.failures.saturating_add(1), None);
                item.due = unix_time() + (1 << item.failures.min(20)).min(LONGEST_WAIT);
            }
        }
        if let Err(error) = self.store.note_fetching(&item).await {
            tracing::warn!("{error}");
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
        item.id
    }

    /// The item's transfer once it has ended. One that goes on from the last run is left as it is.
    async fn run_transfer(&self, item: &mut News, starting: &Semaphore) -> Result<Transfer, Error> {
        let resumed = match &item.transfer {
            Some(id) => {
                self.transfer(id, Duration::ZERO).await.ok().filter(|t| !t.state.has_ended())
            }
            None => None,
        };
        let mut transfer = match (resumed, &item.subject) {
            (Some(transfer), _) => transfer,
            (None, Subject::Record(signed)) => {
                let origin =
                    Origin::of(*signed.clone()).ok_or_else(|| Error::failed("it has no files"))?;
                self.transfers.get(Wanted::new(origin)).await?
            }
            (None, Subject::Outside(outside)) => {
                let _place = starting.acquire().await;
                let get = Get::new(outside.enclosure.as_deref().unwrap_or_default());
                self.get_named_by(get, &Provenance::Feed(outside.feed.clone())).await?
            }
        };
        item.transfer = Some(transfer.id.clone());
        self.store.note_fetching(item).await?;
        while !transfer.state.has_ended() {
            transfer = self.transfer(&transfer.id, Duration::MAX).await?;
        }
        Ok(transfer)
    }
}
