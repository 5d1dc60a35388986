//! Downloads what followed channels and feeds announce, and retries with exponential backoff.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::{IN_COLLECTION, MAX_COLLECTIONS, Record, unix_time};
use axep_net::http::Provenance;
use axep_store::{NewsFetchState, NewsSubject, StoredNews};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::placement::{collection_titles, nested_folder};
use super::service::{Downloader, Get};
use crate::error::Error;
use crate::subscriptions::FollowDestination;
use crate::transfers::{DownloadOrigin, DownloadRequest, Transfer, TransferError};

/// The limit on items that have a transfer at once. Few of those run, and the others are queued.
const MAX_IN_PROGRESS: usize = 500;

/// The limit on items whose `.torrent` file is being fetched at once.
const MAX_STARTING: usize = 4;

/// The delay between attempts doubles from two seconds up to this many.
const MAX_BACKOFF_S: i64 = 3600;

impl Downloader {
    pub async fn download_announced(self) {
        let starting = Arc::new(Semaphore::new(MAX_STARTING));
        let mut attempts = JoinSet::new();
        let mut ids = HashSet::new();
        loop {
            while let Some(ended) = attempts.try_join_next() {
                ended.iter().for_each(|id| _ = ids.remove(id));
            }
            let mut wait = MAX_BACKOFF_S;
            // The list is read only when half of the slots are free, and not once for each slot.
            if ids.len() <= MAX_IN_PROGRESS / 2 {
                let unfetched = self.store.news_to_download(MAX_IN_PROGRESS as u32).await;
                if let Err(error) = &unfetched {
                    tracing::warn!("cannot read the announced downloads: {error}");
                    wait = 10;
                }
                for item in unfetched.into_iter().flatten() {
                    match item.due - unix_time() {
                        // An item that is due later than the longest backoff was stored by a clock
                        // that ran ahead, so it is started now.
                        later @ 1..=MAX_BACKOFF_S => wait = wait.min(later),
                        _ if ids.insert(item.id) => {
                            _ = attempts.spawn(self.clone().attempt(item, starting.clone()))
                        }
                        _ => {}
                    }
                }
            }
            tokio::select! {
                Some(Ok(id)) = attempts.join_next() => {
                    ids.remove(&id);
                }
                () = self.follower.polled.notified() => {}
                () = tokio::time::sleep(Duration::from_secs(wait as u64)) => {}
                () = self.tasks.stopping().cancelled() => return attempts.shutdown().await,
            }
        }
    }

    /// Makes one attempt to download an item, stores the outcome, and returns the item's id.
    async fn attempt(self, mut item: StoredNews, starting: Arc<Semaphore>) -> u64 {
        let outcome =
            self.run_transfer(&mut item, &starting).await.map_err(|error| error.to_string());
        let failure =
            |ended: Transfer| ended.path.is_none().then(|| ended.error.unwrap_or_default());
        item.error = outcome.map_or_else(Some, failure);
        match &item.error {
            None => item.fetch_state = NewsFetchState::Done,
            Some(why) if *why == TransferError::Cancelled.to_string() => {
                item.fetch_state = NewsFetchState::Cancelled
            }
            Some(why) => {
                tracing::warn!(
                    transfer = item.transfer.as_deref(),
                    "an announced download has failed, and will be retried: {why}"
                );
                item.failures = item.failures.saturating_add(1);
                item.transfer = None;
                item.due = unix_time() + (1 << item.failures.min(20)).min(MAX_BACKOFF_S);
                if let NewsSubject::Record(signed) = &item.subject
                    && let Some(date) =
                        signed.record.terms.not_before.filter(|date| *date > unix_time())
                {
                    item.due = item.due.min(date);
                }
            }
        }
        if let Err(error) = self.store.update_fetch_state(&item).await {
            tracing::warn!("cannot store the state of an announced download: {error}");
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
        item.id
    }

    /// The folder for an announced version, which for a part is that of its collection.
    async fn place_announced(
        &self,
        record: &Record,
        destination: &FollowDestination,
    ) -> Result<(PathBuf, bool), Error> {
        let mut dir = destination.out.clone();
        if let Some(root) = destination.collection {
            let mut known = HashMap::new();
            for axoid in record.metadata.axoids(IN_COLLECTION).take(MAX_COLLECTIONS) {
                match self.search.resolve(&axoid.to_string(), Some(&record.member)).await {
                    Ok((found, _)) => drop(known.insert(axoid, found.signed.record.metadata)),
                    Err(error) if error.kind() == crate::error::ErrorKind::NotFound => {}
                    Err(error) => return Err(error),
                }
            }
            dir = nested_folder(dir, collection_titles(&record.metadata, root, &known));
        }
        let name = record.content.as_ref().map(|content| content.name.as_str());
        self.place(&dir, &record.key(), name.unwrap_or_default()).await
    }

    /// Starts the item's transfer, or adopts the one resumed from the last run, and waits for its
    /// end.
    async fn run_transfer(
        &self,
        item: &mut StoredNews,
        starting: &Semaphore,
    ) -> Result<Transfer, Error> {
        let resumed = match &item.transfer {
            Some(id) => {
                self.transfer(id, Duration::ZERO).await.ok().filter(|t| !t.state.has_ended())
            }
            None => None,
        };
        let destination = match self.store.target_of_news(item.id).await? {
            Some(target) => FollowDestination::of(&self.store, &target).await?,
            None => None,
        };
        let mut transfer = match (resumed, &item.subject) {
            (Some(transfer), _) => transfer,
            (None, NewsSubject::Record(signed)) => {
                let origin = DownloadOrigin::of(*signed.clone())
                    .ok_or_else(|| Error::failed("it has no files"))?;
                let mut request = DownloadRequest::new(origin);
                if let Some(destination) = &destination {
                    let (out, is_own) = self.place_announced(&signed.record, destination).await?;
                    (request.out, request.force) = (Some(out), is_own || destination.force);
                }
                self.transfers.get(request).await?
            }
            (None, NewsSubject::External(outside)) => {
                let _permit = starting.acquire().await;
                let (out, force) = destination.map_or((None, false), |it| (Some(it.out), it.force));
                let get = Get {
                    out,
                    force,
                    ..Get::new(outside.enclosure.as_deref().unwrap_or_default())
                };
                self.get_with_provenance(get, &Provenance::Feed(outside.feed.clone())).await?
            }
        };
        item.transfer = Some(transfer.id.clone());
        self.store.update_fetch_state(item).await?;
        while !transfer.state.has_ended() {
            transfer = self.transfer(&transfer.id, Duration::MAX).await?;
        }
        Ok(transfer)
    }
}
