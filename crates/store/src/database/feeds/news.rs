//! The news that channels and external feeds have announced, and each item's download state.
//!
//! Pruning hides an item and keeps what is needed to recognise it, so none is announced or
//! downloaded twice. That is the key of an external item, and the newest record of an object.

use axep_core::cbor;
use axep_core::object::{Bundle, Digest, Record, SignedRecord, unix_time};
use serde::{Deserialize, Serialize};

use super::follows::{Followed, news_key_of, store_announcement};
use crate::database::records::swarm_access;
use crate::database::rules::events::{EventKind, NodeEvent};
use crate::database::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// The value of the column `shown` for an item that has been pruned.
const PRUNED: i64 = 2;

/// An item of an external feed. Nothing in it is authenticated.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExternalItem {
    /// The URL that is followed.
    pub feed: String,
    /// What identifies the item within its feed.
    pub guid: String,
    /// The item's title.
    pub title: Option<String>,
    /// When it was published, in seconds since 1970.
    pub published: Option<i64>,
    /// A magnet link, or the HTTP or HTTPS URL of a torrent or a media file.
    pub enclosure: Option<String>,
    /// The size of the enclosure in bytes, as the feed states it.
    pub size: Option<u64>,
}

/// What a news item is about.
#[derive(Clone, Debug)]
pub enum NewsSubject {
    /// A version or a withdrawal that a channel has announced.
    Record(Box<SignedRecord>),
    /// An item of an external feed.
    External(ExternalItem),
}

/// The CBOR form of a [`NewsSubject`] in the column `body`. The variants' names are stored.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum NewsBody {
    Record(Bundle<()>),
    Outside(ExternalItem),
}

/// The download state of a news item. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewsFetchState {
    /// No download was requested, or a later version has superseded it.
    Unwanted = 0,
    /// The download is running, or waits for its next attempt.
    Wanted = 1,
    /// The content has been downloaded.
    Done = 2,
    /// The operator has cancelled its transfer.
    Cancelled = 3,
}

/// A news item.
#[derive(Clone, Debug)]
pub struct StoredNews {
    /// Its id. Ids rise in the order of arrival.
    pub id: u64,
    /// When it arrived, in seconds since 1970.
    pub received: i64,
    /// What it is about.
    pub subject: NewsSubject,
    /// Its download state.
    pub fetch_state: NewsFetchState,
    /// The number of failed download attempts.
    pub failures: u32,
    /// When the next attempt is due, in seconds since 1970.
    pub due: i64,
    /// The ID of the transfer that downloads it, or has downloaded it.
    pub transfer: Option<String>,
    /// Why the last attempt failed.
    pub error: Option<String>,
}

/// How the items of a channel or a feed are treated as they are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IngestMode {
    /// They predate the follow, so they are remembered but not shown.
    Past,
    /// New items become news.
    News,
    /// New items become news, and so does every item of a feed that was only remembered or was not
    /// to be downloaded.
    Backlog,
}

type Row = (i64, i64, Vec<u8>, i64, i64, i64, Option<String>, Option<String>);

fn news_from_row(row: Row) -> Result<StoredNews, StoreError> {
    let (id, heard, body, fetching, failures, due, transfer, error) = row;
    let subject = match cbor::decode(&body).map_err(StoreError::damaged)? {
        NewsBody::Outside(item) => NewsSubject::External(item),
        NewsBody::Record(mut bundle) => {
            let ((), sealed) = bundle.0.pop().ok_or_else(|| StoreError::damaged("a news item"))?;
            let record = sealed.decode_unverified().map_err(StoreError::damaged)?;
            NewsSubject::Record(Box::new(SignedRecord { record, sealed }))
        }
    };
    let states = [NewsFetchState::Wanted, NewsFetchState::Done, NewsFetchState::Cancelled];
    let fetching = states.into_iter().find(|state| *state as i64 == fetching);
    let fetching = fetching.unwrap_or(NewsFetchState::Unwanted);
    let failures = failures as u32;
    Ok(StoredNews {
        id: id as u64,
        received: heard,
        subject,
        fetch_state: fetching,
        failures,
        due,
        transfer,
        error,
    })
}

impl Store {
    /// Reads the news that `rest` selects. It follows `WHERE`, and `values` fill its placeholders.
    pub(crate) async fn read_news(
        &self,
        rest: &str,
        values: &[i64],
    ) -> Result<Vec<StoredNews>, StoreError> {
        let sql = format!(
            "SELECT id, heard, body, fetching, failures, due, transfer, error FROM news WHERE {rest}"
        );
        let query = Sql::new(sql);
        let query = values.iter().fold(query, |query, value| query.bind(*value));
        query.fetch_all(&self.readers).await?.into_iter().map(news_from_row).collect()
    }

    /// Returns the latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<StoredNews>, StoreError> {
        self.read_news("shown = 1 ORDER BY id DESC LIMIT $1", &[limit.into()]).await
    }

    /// Returns the first `limit` items that arrived before the Unix time `cutoff`, except those
    /// that have yet to be downloaded.
    pub async fn news_before(
        &self,
        cutoff: i64,
        limit: u32,
    ) -> Result<Vec<StoredNews>, StoreError> {
        let rest = "shown = 1 AND fetching <> 1 AND heard < $1 ORDER BY id LIMIT $2";
        self.read_news(rest, &[cutoff, limit.into()]).await
    }

    /// Removes these items from the news, unless their download has been requested meanwhile.
    pub async fn prune_news(&self, items: &[StoredNews]) -> Result<(), StoreError> {
        let blank = cbor::encode(&NewsBody::Outside(ExternalItem::default()));
        let mut transaction = self.writer.begin().await?;
        for chunk in items.chunks(ROWS_PER_STATEMENT) {
            let ids = || chunk.iter().map(|item| item.id as i64);
            let external = chunk.iter().filter(|it| matches!(it.subject, NewsSubject::External(_)));
            let mut hide = Sql::new("UPDATE news SET transfer = NULL, error = NULL, shown = ");
            hide.push_bind(PRUNED).push(", body = CASE WHEN id IN ");
            hide.push_list(external.map(|item| item.id as i64)).push(" THEN ");
            hide.push_bind(&blank[..]).push(" ELSE body END WHERE fetching <> 1 AND id IN ");
            hide.push_list(ids());
            hide.execute(&mut transaction).await?;
            let mut superseded = Sql::new("DELETE FROM news WHERE shown = ");
            superseded.push_bind(PRUNED).push(
                " AND precedence < (SELECT MAX(precedence) FROM news same WHERE same.item = \
                 news.item) AND item IN (SELECT item FROM news WHERE id IN ",
            );
            superseded.push_list(ids()).push(")");
            superseded.execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// Returns the items that have yet to be downloaded, in the order in which they are due.
    pub async fn news_to_download(&self, limit: u32) -> Result<Vec<StoredNews>, StoreError> {
        self.read_news("fetching = 1 ORDER BY due, id LIMIT $1", &[limit.into()]).await
    }

    /// Returns the latest withdrawals that one channel has announced.
    pub async fn withdrawals(
        &self,
        follow: u64,
        limit: u32,
    ) -> Result<Vec<StoredNews>, StoreError> {
        let rest = "(item, precedence) IN (SELECT item, precedence FROM heard \
                    WHERE follow = $1 AND precedence % 2 = 1) ORDER BY id DESC LIMIT $2";
        self.read_news(rest, &[follow as i64, limit.into()]).await
    }

    /// Queues the download of the newest version of each object that a channel has announced.
    pub async fn download_announced(&self, channel: &Followed) -> Result<(), StoreError> {
        let rest = "(item, precedence) IN (SELECT item, precedence FROM heard WHERE follow = $1)";
        let heard = self.read_news(rest, &[channel.id as i64]).await?;
        let mut transaction = self.writer.begin().await?;
        for StoredNews { subject, .. } in heard {
            if let NewsSubject::Record(signed) = subject
                && signed.record.content.is_some()
            {
                queue_download(&mut transaction, channel, &NewsKey::of_record(&signed.record))
                    .await?;
            }
        }
        transaction.commit().await
    }

    /// Stores an item's download state. If the item is no longer wanted, only a finished download
    /// is stored.
    pub async fn update_fetch_state(&self, item: &StoredNews) -> Result<(), StoreError> {
        let sql = "UPDATE news SET fetching = $1, failures = $2, due = $3, transfer = $4, \
                   error = $5 WHERE id = $6 AND (fetching = 1 OR $1 = 2)";
        let query = Sql::new(sql).bind(item.fetch_state as i64).bind(item.failures).bind(item.due);
        let query =
            query.bind(item.transfer.as_ref()).bind(item.error.as_ref()).bind(item.id as i64);
        query.execute(&self.writer).await?;
        Ok(())
    }

    /// Stores a channel's verified records, which come oldest first. A record becomes news if it is
    /// newer than all that any channel has announced of its object.
    pub async fn ingest_records(
        &self,
        channel: &Followed,
        records: &[SignedRecord],
        mode: IngestMode,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let mut events = Vec::new();
        for signed @ SignedRecord { record, sealed } in records {
            swarm_access::store_announced(&mut transaction, signed).await?;
            if !store_announcement(&mut transaction, channel.id, record).await?
                || mode == IngestMode::Past
            {
                continue;
            }
            let key = NewsKey::of_record(record);
            let item = &key.item.0[..];
            let latest = Sql::new("SELECT MAX(precedence) FROM news WHERE item = $1");
            let latest: Option<i64> = latest.bind(item).fetch_one(&mut transaction).await?;
            if latest < Some(key.precedence) {
                let sql = "UPDATE news SET fetching = 0, error = NULL WHERE item = $1 AND fetching + 0 = 1";
                Sql::new(sql).bind(item).execute(&mut transaction).await?;
                let body = NewsBody::Record(Bundle(vec![((), sealed.clone())]));
                insert(&mut transaction, channel, &key, &body, true).await?;
                let kind =
                    if record.withdrawn { EventKind::Withdrawn } else { EventKind::NewVersion };
                events.push(NodeEvent::new(kind, Some(record)));
            }
            if latest <= Some(key.precedence) && record.content.is_some() {
                queue_download(&mut transaction, channel, &key).await?;
            }
        }
        self.commit_with_events(transaction, &events).await
    }

    /// Stores the items of an external feed, which come oldest first. Returns how many of them were
    /// known already, judging by their guid alone.
    pub async fn ingest_external(
        &self,
        feed: &Followed,
        items: &[ExternalItem],
        mode: IngestMode,
    ) -> Result<usize, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let mut events = Vec::new();
        let mut known = 0;
        for item in items {
            let key = NewsKey::of_external(item);
            let query = Sql::new("SELECT body, shown FROM news WHERE item = $1");
            let before: Option<(Vec<u8>, i64)> =
                query.bind(&key.item.0[..]).fetch_optional(&mut transaction).await?;
            let body = NewsBody::Outside(item.clone());
            let (was_shown, is_shown, is_wanted) = match before {
                None => {
                    let shown = mode != IngestMode::Past;
                    insert(&mut transaction, feed, &key, &body, shown).await?;
                    (false, shown, shown)
                }
                Some((_, PRUNED)) if mode != IngestMode::Backlog => {
                    known += 1;
                    continue;
                }
                Some((old, was_shown)) => {
                    known += 1;
                    let was_shown = was_shown != 0;
                    let is_backlog = mode == IngestMode::Backlog;
                    let new = cbor::encode(&body);
                    let shown = was_shown || is_backlog;
                    // A download that has failed so far may succeed with a changed URL.
                    if new != old || shown != was_shown {
                        let sql = "UPDATE news SET body = $1, shown = $2 WHERE item = $3";
                        let query = Sql::new(sql).bind(&new[..]).bind(i64::from(shown));
                        query.bind(&key.item.0[..]).execute(&mut transaction).await?;
                    }
                    let lacked_enclosure = || match cbor::decode(&old) {
                        Ok(NewsBody::Outside(old)) => old.enclosure.is_none(),
                        _ => false,
                    };
                    (was_shown, shown, is_backlog || shown && lacked_enclosure())
                }
            };
            if is_shown && !was_shown {
                let mut event = NodeEvent::new(EventKind::NewVersion, None);
                event.url.clone_from(&item.enclosure);
                if let Some(title) = &item.title {
                    let _ = event.metadata.add("title", title);
                }
                events.push(event);
            }
            if is_wanted && item.enclosure.is_some() {
                queue_download(&mut transaction, feed, &key).await?;
            }
        }
        self.commit_with_events(transaction, &events).await.map(|()| known)
    }
}

/// The unique key of a row of `news`.
struct NewsKey {
    item: Digest,
    precedence: i64,
}

impl NewsKey {
    fn of_record(record: &Record) -> Self {
        Self { item: news_key_of(record), precedence: record.precedence() as i64 }
    }

    fn of_external(item: &ExternalItem) -> Self {
        Self { item: Digest::of(format!("{}\n{}", item.feed, item.guid).as_bytes()), precedence: 0 }
    }
}

async fn insert(
    tx: &mut Transaction,
    from: &Followed,
    key: &NewsKey,
    body: &NewsBody,
    shown: bool,
) -> Result<(), StoreError> {
    let id = allocate_ids(tx, "last_news", 1).await?;
    let sql = "INSERT INTO news (id, item, precedence, follow, heard, body, shown) \
               VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let query = Sql::new(sql).bind(id).bind(&key.item.0[..]).bind(key.precedence);
    let query = query.bind(from.id as i64);
    let query = query.bind(unix_time()).bind(cbor::encode(body).to_vec());
    query.bind(i64::from(shown)).execute(&mut *tx).await?;
    Ok(())
}

/// Queues an item's download, if the follow asks for downloads and the item has had none.
async fn queue_download(
    tx: &mut Transaction,
    by: &Followed,
    key: &NewsKey,
) -> Result<(), StoreError> {
    if by.download {
        let sql = "UPDATE news SET fetching = 1, follow = $1 \
                   WHERE item = $2 AND precedence = $3 AND fetching = 0";
        let query = Sql::new(sql).bind(by.id as i64).bind(&key.item.0[..]).bind(key.precedence);
        query.execute(&mut *tx).await?;
    }
    Ok(())
}
