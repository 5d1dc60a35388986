//! The news, and how the fetching of each item stands. No item is forgotten unless its signer is
//! revoked, so none is fetched twice.

use axep_core::cbor;
use axep_core::object::{Bundle, Digest, SignedRecord, unix_time};
use serde::{Deserialize, Serialize};

use super::following::{advance, item_of};
use super::{Event, EventKind, Followed, Sql, Store, StoreError, Transaction, draw};

/// An item of a feed from outside the network. Nothing vouches for what it says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OutsideItem {
    /// The URL that is followed.
    pub feed: String,
    pub guid: String,
    pub title: Option<String>,
    /// Seconds since 1970.
    pub published: Option<i64>,
    /// A magnet link, or the HTTP or HTTPS URL of a torrent or a media file.
    pub enclosure: Option<String>,
    pub size: Option<u64>,
}

/// What an item of news tells of.
#[derive(Clone, Debug)]
pub enum Subject {
    Record(Box<SignedRecord>),
    Outside(OutsideItem),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Stored {
    Record(Bundle<()>),
    Outside(OutsideItem),
}

/// How the fetching of an item stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetching {
    /// It was not asked for, or a later version has taken its place.
    Unwanted = 0,
    /// It is under way, or waits for its next try.
    Wanted = 1,
    Done = 2,
    /// The operator has cancelled its transfer.
    Cancelled = 3,
}

/// An item of news.
#[derive(Clone, Debug)]
pub struct News {
    pub id: u64,
    /// When, in seconds since 1970.
    pub heard: i64,
    pub subject: Subject,
    pub fetching: Fetching,
    /// Tries that have failed.
    pub failures: u32,
    /// When the next is due, in seconds since 1970.
    pub due: i64,
    /// The ID of the transfer that is fetching it, or has.
    pub transfer: Option<String>,
    /// Why the last try failed.
    pub error: Option<String>,
}

/// What becomes of the items that a channel or a feed has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Taking {
    /// They were there before it was followed, and are only remembered.
    Past,
    /// Those that are new are news.
    News,
    /// So is every item of a feed that was only remembered, or was not to be fetched.
    Backlog,
}

type Row = (i64, i64, Vec<u8>, i64, i64, i64, Option<String>, Option<String>);

fn news(
    (id, heard, body, fetching, failures, due, transfer, error): Row,
) -> Result<News, StoreError> {
    let subject = match cbor::decode(&body).map_err(StoreError::damaged)? {
        Stored::Outside(item) => Subject::Outside(item),
        Stored::Record(mut bundle) => {
            let ((), sealed) = bundle.0.pop().ok_or_else(|| StoreError::damaged("a news item"))?;
            let record = sealed.peek().map_err(StoreError::damaged)?;
            Subject::Record(Box::new(SignedRecord { record, sealed }))
        }
    };
    let states = [Fetching::Wanted, Fetching::Done, Fetching::Cancelled];
    let fetching = states.into_iter().find(|state| *state as i64 == fetching);
    let (fetching, failures) = (fetching.unwrap_or(Fetching::Unwanted), failures as u32);
    Ok(News { id: id as u64, heard, subject, fetching, failures, due, transfer, error })
}

impl Store {
    pub(super) async fn read_news(
        &self,
        rest: &str,
        values: &[i64],
    ) -> Result<Vec<News>, StoreError> {
        let sql = format!(
            "SELECT id, heard, body, fetching, failures, due, transfer, error FROM news WHERE {rest}"
        );
        let query = Sql::new(sql);
        let query = values.iter().fold(query, |query, value| query.bind(*value));
        query.fetch_all(&self.readers).await?.into_iter().map(news).collect()
    }

    /// The latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<News>, StoreError> {
        self.read_news("shown = 1 ORDER BY id DESC LIMIT $1", &[limit.into()]).await
    }

    /// The items that are still to be fetched, the one that is due first in front.
    pub async fn unfetched(&self, limit: u32) -> Result<Vec<News>, StoreError> {
        self.read_news("fetching = 1 ORDER BY due, id LIMIT $1", &[limit.into()]).await
    }

    /// The latest withdrawals that one channel has announced.
    pub async fn withdrawals(&self, follow: u64, limit: u32) -> Result<Vec<News>, StoreError> {
        let rest = "(item, precedence) IN (SELECT item, precedence FROM heard \
                    WHERE follow = $1 AND precedence % 2 = 1) ORDER BY id DESC LIMIT $2";
        self.read_news(rest, &[follow as i64, limit.into()]).await
    }

    /// Has the newest version of each object that a channel has announced fetched after all.
    pub async fn want_heard(&self, channel: &Followed) -> Result<(), StoreError> {
        let rest = "(item, precedence) IN (SELECT item, precedence FROM heard WHERE follow = $1)";
        let heard = self.read_news(rest, &[channel.id as i64]).await?;
        let mut transaction = self.writer.begin().await?;
        for News { subject, .. } in heard {
            if let Subject::Record(signed) = subject
                && signed.record.content.is_some()
            {
                let key = (item_of(&signed.record), signed.record.precedence() as i64);
                want(&mut transaction, channel, key).await?;
            }
        }
        transaction.commit().await
    }

    /// Notes how the fetching of an item stands, unless it is no longer wanted and not done.
    pub async fn note_fetching(&self, item: &News) -> Result<(), StoreError> {
        let sql = "UPDATE news SET fetching = $1, failures = $2, due = $3, transfer = $4, \
                   error = $5 WHERE id = $6 AND (fetching = 1 OR $1 = 2)";
        let query = Sql::new(sql).bind(item.fetching as i64).bind(item.failures).bind(item.due);
        let query =
            query.bind(item.transfer.as_ref()).bind(item.error.as_ref()).bind(item.id as i64);
        query.execute(&self.writer).await?;
        Ok(())
    }

    /// Takes in a channel's verified records, oldest first. One becomes news if it is later than
    /// anything that any channel has announced of its object.
    pub async fn hear(
        &self,
        channel: &Followed,
        records: &[SignedRecord],
        taking: Taking,
    ) -> Result<(), StoreError> {
        let (mut transaction, mut events) = (self.writer.begin().await?, Vec::new());
        for SignedRecord { record, sealed } in records {
            super::readers::note_announced(&mut transaction, record).await?;
            if !advance(&mut transaction, channel.id, record).await? || taking == Taking::Past {
                continue;
            }
            let item = item_of(record);
            let latest = Sql::new("SELECT MAX(precedence) FROM news WHERE item = $1");
            let latest: Option<i64> = latest.bind(&item.0[..]).fetch_one(&mut transaction).await?;
            let precedence = record.precedence() as i64;
            if latest < Some(precedence) {
                let sql = "UPDATE news SET fetching = 0, error = NULL WHERE item = $1 AND fetching + 0 = 1";
                Sql::new(sql).bind(&item.0[..]).execute(&mut transaction).await?;
                let body = Stored::Record(Bundle(vec![((), sealed.clone())]));
                insert(&mut transaction, channel, (item, precedence), &body, true).await?;
                let kind =
                    if record.withdrawn { EventKind::Withdrawn } else { EventKind::NewVersion };
                events.push(Event::new(kind, Some(record)));
            }
            if latest <= Some(precedence) && record.content.is_some() {
                want(&mut transaction, channel, (item, precedence)).await?;
            }
        }
        self.commit_with(transaction, &events).await
    }

    /// Takes in items of an outside feed, oldest first, and says how many were known. An item is
    /// known by its guid alone.
    pub async fn hear_outside(
        &self,
        feed: &Followed,
        items: &[OutsideItem],
        taking: Taking,
    ) -> Result<usize, StoreError> {
        let (mut transaction, mut events, mut known) = (self.writer.begin().await?, Vec::new(), 0);
        for item in items {
            let key = (Digest::of(format!("{}\n{}", item.feed, item.guid).as_bytes()), 0);
            let query = Sql::new("SELECT body, shown FROM news WHERE item = $1");
            let before: Option<(Vec<u8>, i64)> =
                query.bind(&key.0.0[..]).fetch_optional(&mut transaction).await?;
            let body = Stored::Outside(item.clone());
            let (was_shown, is_shown, is_wanted) = match before {
                None => {
                    let shown = taking != Taking::Past;
                    insert(&mut transaction, feed, key, &body, shown).await?;
                    (false, shown, shown)
                }
                Some((old, was_shown)) => {
                    known += 1;
                    let (was_shown, is_backlog) = (was_shown != 0, taking == Taking::Backlog);
                    let (new, shown) = (cbor::encode(&body), was_shown || is_backlog);
                    // A fetch that has failed so far may well work with the new URL.
                    if new != old || shown != was_shown {
                        let sql = "UPDATE news SET body = $1, shown = $2 WHERE item = $3";
                        let query = Sql::new(sql).bind(&new[..]).bind(i64::from(shown));
                        query.bind(&key.0.0[..]).execute(&mut transaction).await?;
                    }
                    let had_none = || matches!(cbor::decode(&old), Ok(Stored::Outside(old)) if old.enclosure.is_none());
                    (was_shown, shown, is_backlog || shown && had_none())
                }
            };
            if is_shown && !was_shown {
                let mut event = Event::new(EventKind::NewVersion, None);
                event.url.clone_from(&item.enclosure);
                item.title.iter().for_each(|title| drop(event.metadata.add("title", title)));
                events.push(event);
            }
            if is_wanted && item.enclosure.is_some() {
                want(&mut transaction, feed, key).await?;
            }
        }
        self.commit_with(transaction, &events).await.map(|()| known)
    }
}

async fn insert(
    within: &mut Transaction,
    from: &Followed,
    (item, precedence): (Digest, i64),
    body: &Stored,
    shown: bool,
) -> Result<(), StoreError> {
    let id = draw(within, "last_news", 1).await?;
    let sql = "INSERT INTO news (id, item, precedence, follow, heard, body, shown) \
               VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let query = Sql::new(sql).bind(id).bind(&item.0[..]).bind(precedence).bind(from.id as i64);
    let query = query.bind(unix_time()).bind(cbor::encode(body).to_vec());
    query.bind(i64::from(shown)).execute(&mut *within).await?;
    Ok(())
}

/// Has an item fetched, if the channel asks for that and it has not been already.
async fn want(
    within: &mut Transaction,
    by: &Followed,
    (item, precedence): (Digest, i64),
) -> Result<(), StoreError> {
    if by.download {
        let sql = "UPDATE news SET fetching = 1, follow = $1 \
                   WHERE item = $2 AND precedence = $3 AND fetching = 0";
        let query = Sql::new(sql).bind(by.id as i64).bind(&item.0[..]).bind(precedence);
        query.execute(&mut *within).await?;
    }
    Ok(())
}
