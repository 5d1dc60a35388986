//! The news: the items that followed channels and feeds have announced.

use axep_core::object::{Axoid, format_rfc3339};
use axep_store::{NewsFetchState, NewsSubject, StoredNews};
use axum::response::Response;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::service::Subscriptions;
use crate::error::Error;
use crate::subscriptions::feed;
use crate::subscriptions::feed::{Channel, Feed, PageParams};

/// The limit on withdrawals that a feed reader gets at the top of a followed query's channel.
const MAX_WITHDRAWALS: u32 = 100;

/// A version, a withdrawal or an external item that something followed has announced.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NewsItem {
    /// The object. An item of an external feed has none, and no version or publisher.
    pub axoid: Option<Axoid>,
    /// Its version.
    pub version: Option<u32>,
    /// The member that signed it.
    pub publisher: Option<String>,
    /// Whether this withdraws the version.
    pub withdrawn: bool,
    /// The item's guid.
    pub guid: String,
    /// The URL of the external feed.
    pub feed: Option<String>,
    /// The external item's torrent, magnet link or media file.
    pub enclosure: Option<String>,
    /// Its first title.
    pub title: Option<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// When it was signed, or what the external feed says, in RFC 3339.
    pub published: Option<String>,
    /// When this node learned of it, in RFC 3339.
    pub heard: String,
    /// Its download, if one was requested.
    pub fetch: Option<Fetch>,
}

/// The download of what an item of news announces.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Fetch {
    /// Its state.
    pub state: FetchState,
    /// The ID of its transfer.
    pub transfer: Option<String>,
    /// The number of attempts that have failed.
    pub failures: u32,
    /// Why the last attempt failed.
    pub error: Option<String>,
    /// When the next attempt is due, in RFC 3339.
    pub retry_at: Option<String>,
}

/// The state of an item's download.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FetchState {
    /// It is queued or in progress.
    Pending,
    /// The last attempt has failed, and there will be another.
    Failed,
    /// It has been verified.
    Done,
    /// The operator has cancelled its transfer.
    Cancelled,
}

impl From<StoredNews> for NewsItem {
    fn from(
        StoredNews {
            received: heard,
            subject,
            fetch_state: fetching,
            failures,
            due,
            transfer,
            error,
            ..
        }: StoredNews,
    ) -> Self {
        let state = match fetching {
            NewsFetchState::Unwanted => None,
            NewsFetchState::Wanted if error.is_some() && transfer.is_none() => {
                Some(FetchState::Failed)
            }
            NewsFetchState::Wanted => Some(FetchState::Pending),
            NewsFetchState::Done => Some(FetchState::Done),
            NewsFetchState::Cancelled => Some(FetchState::Cancelled),
        };
        let retry_at = (state == Some(FetchState::Failed)).then(|| format_rfc3339(due));
        let fetch = state.map(|state| Fetch { state, transfer, failures, error, retry_at });
        let heard = format_rfc3339(heard);
        match subject {
            NewsSubject::Record(signed) => Self {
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
            NewsSubject::External(item) => Self {
                axoid: None,
                version: None,
                publisher: None,
                withdrawn: false,
                guid: item.guid,
                feed: Some(item.feed),
                enclosure: item.enclosure,
                title: item.title,
                size: item.size,
                published: item.published.map(format_rfc3339),
                heard,
                fetch,
            },
        }
    }
}

impl Subscriptions {
    /// The latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<NewsItem>, Error> {
        Ok(self.store.news(limit).await?.into_iter().map(NewsItem::from).collect())
    }

    /// Serves a channel's page to one of this member's feed readers. A search finds no withdrawals,
    /// so a query's channel gets those that following it has found.
    pub async fn serve_reader(&self, request: &feed::FeedRequest) -> Result<Response, Error> {
        let is_top =
            PageParams { key: None, q: None, ..request.params.clone() } == PageParams::default();
        let followed = self.follower.id_of(&Feed::Channel(request.channel.clone()));
        let withdrawals = match (followed, &request.channel) {
            (Some(id), Channel::Query(_)) if is_top => {
                self.store.withdrawals(id, MAX_WITHDRAWALS).await?
            }
            _ => Vec::new(),
        };
        let record = |news: StoredNews| match news.subject {
            NewsSubject::Record(signed) => Some(*signed),
            NewsSubject::External(_) => None,
        };
        Ok(self
            .feeds()
            .for_reader(request, withdrawals.into_iter().filter_map(record).collect())
            .await)
    }

    pub fn feeds(&self) -> feed::ChannelServer {
        feed::ChannelServer { overlay: self.overlay.clone(), store: self.store.clone() }
    }
}
