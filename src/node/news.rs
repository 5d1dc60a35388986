//! The news, and fetching what it announces until that has worked.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::{Axoid, time_text, unix_time};
use axep_net::http::Provenance;
use axep_store::{Fetching, News, Subject};
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::{Error, Get, Node};
use crate::subscriptions::feed;
use crate::subscriptions::feed::{Channel, Feed, Params};
use crate::transfers::{Origin, Transfer, TransferError, Wanted};

/// Items whose transfers exist at once. Few of those run, and the others are queued.
const UNDER_WAY: usize = 500;

/// Of those, the ones whose `.torrent` file is being asked for.
const STARTING: usize = 4;

/// The waits between tries double from two seconds to this many.
const LONGEST_WAIT: i64 = 3600;

/// Withdrawals on top of a followed query's channel, for a reader.
const WITHDRAWALS: u32 = 100;

/// A version, a withdrawal or an outside item that something followed has announced.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NewsItem {
    /// The object. An item of an outside feed has none, and no version or publisher.
    pub axoid: Option<Axoid>,
    /// Its version.
    pub version: Option<u32>,
    /// The member that signed it.
    pub publisher: Option<String>,
    /// Whether this withdraws the version.
    pub withdrawn: bool,
    /// The item's guid.
    pub guid: String,
    /// The URL of the outside feed.
    pub feed: Option<String>,
    /// The outside item's torrent, magnet link or media file.
    pub enclosure: Option<String>,
    /// Its first title.
    pub title: Option<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// When it was signed, or what the outside feed says, in RFC 3339.
    pub published: Option<String>,
    /// When this node heard of it, in RFC 3339.
    pub heard: String,
    /// How its download stands, if one was asked for.
    pub fetch: Option<Fetch>,
}

/// The download of what an item of news announces.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Fetch {
    /// Where it stands.
    pub state: FetchState,
    /// The ID of its transfer.
    pub transfer: Option<String>,
    /// Tries that have failed.
    pub failures: u32,
    /// Why the last one did.
    pub error: Option<String>,
    /// When the next is due, in RFC 3339.
    pub retry_at: Option<String>,
}

/// Where the download of an item stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FetchState {
    /// It is queued or under way.
    Pending,
    /// The last try has failed, and there will be another.
    Failed,
    /// It has been verified.
    Done,
    /// The operator has cancelled its transfer.
    Cancelled,
}

impl From<News> for NewsItem {
    fn from(News { heard, subject, fetching, failures, due, transfer, error, .. }: News) -> Self {
        let state = match fetching {
            Fetching::Unwanted => None,
            Fetching::Wanted if error.is_some() && transfer.is_none() => Some(FetchState::Failed),
            Fetching::Wanted => Some(FetchState::Pending),
            Fetching::Done => Some(FetchState::Done),
            Fetching::Cancelled => Some(FetchState::Cancelled),
        };
        let retry_at = (state == Some(FetchState::Failed)).then(|| time_text(due));
        let fetch = state.map(|state| Fetch { state, transfer, failures, error, retry_at });
        let heard = time_text(heard);
        match subject {
            Subject::Record(signed) => Self {
                axoid: Some(signed.record.axoid),
                version: Some(signed.record.version),
                withdrawn: signed.record.withdrawn,
                guid: feed::guid(&signed.record),
                feed: None,
                enclosure: None,
                title: signed.record.metadata.first("title").map(str::to_owned),
                size: signed.record.content.as_ref().map(|content| content.size),
                published: Some(signed.record.published_text()),
                publisher: Some(signed.record.member),
                heard,
                fetch,
            },
            Subject::Outside(item) => Self {
                axoid: None,
                version: None,
                publisher: None,
                withdrawn: false,
                guid: item.guid,
                feed: Some(item.feed),
                enclosure: item.enclosure,
                title: item.title,
                size: item.size,
                published: item.published.map(time_text),
                heard,
                fetch,
            },
        }
    }
}

impl Node {
    /// The latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<NewsItem>, Error> {
        Ok(self.0.store.news(limit).await?.into_iter().map(NewsItem::from).collect())
    }

    /// A page of a channel for a reader of this member's. A search finds no withdrawals, so a query's
    /// channel gets those that following it has brought to light.
    pub(crate) async fn serve_reader(&self, request: &feed::Request) -> Result<Response, Error> {
        let is_top = Params { key: None, q: None, ..request.params.clone() } == Params::default();
        let followed = self.0.follower.id_of(&Feed::Channel(request.channel.clone()));
        let withdrawals =
            match followed.filter(|_| is_top && matches!(request.channel, Channel::Query(_))) {
                Some(id) => self.0.store.withdrawals(id, WITHDRAWALS).await?,
                None => Vec::new(),
            };
        let record = |news: News| match news.subject {
            Subject::Record(signed) => Some(*signed),
            Subject::Outside(_) => None,
        };
        Ok(self
            .feeds()
            .for_reader(request, withdrawals.into_iter().filter_map(record).collect())
            .await)
    }

    pub(super) fn feeds(&self) -> feed::Service {
        feed::Service { overlay: self.0.overlay.clone(), store: self.0.store.clone() }
    }

    pub(super) async fn keep_fetching(self) {
        let starting = Arc::new(Semaphore::new(STARTING));
        let (mut tries, mut ids) = (JoinSet::new(), HashSet::new());
        loop {
            while let Some(ended) = tries.try_join_next() {
                ended.iter().for_each(|id| _ = ids.remove(id));
            }
            let mut wait = LONGEST_WAIT;
            // Half of the places have to be free, so that the list is not read for each single one.
            if ids.len() <= UNDER_WAY / 2 {
                let unfetched = self.0.store.unfetched(UNDER_WAY as u32).await;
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
                           () = self.0.follower.polled.notified() => {}
                           () = tokio::time::sleep(Duration::from_secs(wait as u64)) => {}
                           () = self.0.tasks.stopping().cancelled() => return tries.shutdown().await,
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
        if let Err(error) = self.0.store.note_fetching(&item).await {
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
                self.0.transfers.get(Wanted::new(origin)).await?
            }
            (None, Subject::Outside(outside)) => {
                let _place = starting.acquire().await;
                let get = Get::new(outside.enclosure.as_deref().unwrap_or_default());
                self.get_named_by(get, &Provenance::Feed(outside.feed.clone())).await?
            }
        };
        item.transfer = Some(transfer.id.clone());
        self.0.store.note_fetching(item).await?;
        while !transfer.state.has_ended() {
            transfer = self.transfer(&transfer.id, Duration::MAX).await?;
        }
        Ok(transfer)
    }
}
