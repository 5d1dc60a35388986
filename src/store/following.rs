//! Followed channels, and the news that has come from them.

use super::{Event, EventKind, Store, StoreError, Transaction, draw};
use crate::cbor;
use crate::object::{Axoid, Record};

/// A channel that this node follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Followed {
    /// The publisher.
    pub member: String,
    /// One of its objects, or all of them.
    pub axoid: Option<Axoid>,
    /// Whether new versions are fetched.
    pub download: bool,
}

impl Followed {
    /// Whether the channel announces this record.
    pub fn covers(&self, record: &Record) -> bool {
        self.member == record.member && self.axoid.is_none_or(|axoid| axoid == record.axoid)
    }
}

fn axoid_text(axoid: Option<Axoid>) -> String {
    axoid.map(String::from).unwrap_or_default()
}

impl Store {
    /// Follows a channel. Following it again can turn downloading on, and changes nothing else.
    pub async fn follow(&self, channel: &Followed) -> Result<(), StoreError> {
        let sql = "INSERT INTO follows (member, axoid, download) VALUES ($1, $2, $3) \
                   ON CONFLICT (member, axoid) DO UPDATE SET download = follows.download | $3";
        let query = sqlx::query(sql).bind(&channel.member).bind(axoid_text(channel.axoid));
        query.bind(i64::from(channel.download)).execute(&self.writer).await?;
        Ok(())
    }

    /// Stops following a channel.
    pub async fn unfollow(&self, channel: &Followed) -> Result<(), StoreError> {
        let query = sqlx::query("DELETE FROM follows WHERE member = $1 AND axoid = $2");
        query.bind(&channel.member).bind(axoid_text(channel.axoid)).execute(&self.writer).await?;
        Ok(())
    }

    /// Every followed channel.
    pub async fn followed(&self) -> Result<Vec<Followed>, StoreError> {
        let sql = "SELECT member, axoid, download FROM follows ORDER BY member, axoid";
        let followed = |(member, axoid, download): (String, String, i64)| {
            let axoid = (!axoid.is_empty()).then(|| axoid.parse()).transpose();
            let axoid = axoid.map_err(StoreError::damaged)?;
            Ok(Followed { member, axoid, download: download != 0 })
        };
        sqlx::query_as(sql).fetch_all(&self.readers).await?.into_iter().map(followed).collect()
    }

    /// The precedence of the newest record known of an object, or 0.
    pub async fn heard(&self, member: &str, axoid: Axoid) -> Result<u64, StoreError> {
        let query =
            sqlx::query_scalar("SELECT precedence FROM heard WHERE member = $1 AND axoid = $2");
        let query = query.bind(member).bind(axoid.to_bytes());
        let precedence: Option<i64> = query.fetch_optional(&self.readers).await?;
        Ok(precedence.unwrap_or(0) as u64)
    }

    /// Notes verified records, oldest first. With `news_at`, in seconds since 1970, those that are
    /// later than anything known of their object become news.
    pub async fn hear(&self, records: &[&Record], news_at: Option<i64>) -> Result<(), StoreError> {
        let (mut transaction, mut events) = (self.writer.begin().await?, Vec::new());
        for record in records {
            if let (true, Some(time)) = (advance(&mut transaction, record).await?, news_at) {
                let id = draw(&mut transaction, "last_news", 1).await?;
                let query = sqlx::query("INSERT INTO news (id, heard, body) VALUES ($1, $2, $3)");
                let query = query.bind(id).bind(time).bind(cbor::encode(record).to_vec());
                query.execute(&mut *transaction).await?;
                let kind =
                    if record.withdrawn { EventKind::Withdrawn } else { EventKind::NewVersion };
                events.push(Event::new(kind, Some(record)));
            }
        }
        self.commit_with(transaction, &events).await
    }

    /// The latest news, newest first, each with the time at which it was heard.
    pub async fn news(&self, limit: u32) -> Result<Vec<(i64, Record)>, StoreError> {
        let query = sqlx::query_as("SELECT heard, body FROM news ORDER BY id DESC LIMIT $1");
        let rows: Vec<(i64, Vec<u8>)> = query.bind(limit).fetch_all(&self.readers).await?;
        let item = |(heard, body): (i64, Vec<u8>)| {
            Ok((heard, cbor::decode(&body).map_err(StoreError::damaged)?))
        };
        rows.into_iter().map(item).collect()
    }
}

/// Whether `record` is later than anything heard of its object before.
async fn advance(within: &mut Transaction, record: &Record) -> Result<bool, StoreError> {
    let sql = "INSERT INTO heard (member, axoid, precedence) VALUES ($1, $2, $3) \
               ON CONFLICT (member, axoid) DO UPDATE SET precedence = $3 WHERE heard.precedence < $3";
    let query = sqlx::query(sql).bind(&record.member).bind(record.axoid.to_bytes());
    Ok(query.bind(record.precedence() as i64).execute(&mut **within).await?.rows_affected() > 0)
}
