//! The channels and external feeds that this node follows, and what each has announced so far.

use std::collections::HashMap;

use axep_core::object::{Axoid, Digest, ObjectKey, Record};

use crate::database::{Store, allocate_ids, parse_axoid};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// A channel or an external feed that this node follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Followed {
    /// Its id, which is never reused.
    pub id: u64,
    /// A channel's path, or a feed's URL.
    pub target: String,
    /// Whether the content that it announces is downloaded.
    pub download: bool,
    /// The cursor that says how far it has been read, encoded by the caller.
    pub bookmark: Vec<u8>,
}

fn followed_from_row(row: (i64, String, i64, Vec<u8>)) -> Followed {
    let (id, target, download, bookmark) = row;
    Followed { id: id as u64, target, download: download != 0, bookmark }
}

impl Store {
    /// Starts following `target` from `bookmark`, and counts `known` as announced already.
    ///
    /// If `target` is followed already, this can turn downloading on and changes nothing else.
    pub async fn follow(
        &self,
        target: &str,
        download: bool,
        bookmark: &[u8],
        known: Option<&Record>,
    ) -> Result<Followed, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let sql = "UPDATE follows SET download = download | $2 WHERE target = $1 \
                   RETURNING id, target, download, bookmark";
        let again = Sql::new(sql).bind(target).bind(i64::from(download));
        if let Some(stored) = again.fetch_optional(&mut transaction).await? {
            return transaction.commit().await.map(|()| followed_from_row(stored));
        }
        let id = allocate_ids(&mut transaction, "last_follow", 1).await?;
        let sql = "INSERT INTO follows (id, target, download, bookmark) VALUES ($1, $2, $3, $4) \
                   RETURNING id, target, download, bookmark";
        let query = Sql::new(sql).bind(id).bind(target).bind(i64::from(download));
        let stored = followed_from_row(query.bind(bookmark).fetch_one(&mut transaction).await?);
        if let Some(record) = known {
            store_announcement(&mut transaction, stored.id, record).await?;
        }
        transaction.commit().await?;
        Ok(stored)
    }

    /// Stops following. The news stays, but its pending downloads are not retried.
    pub async fn unfollow(&self, id: u64) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for sql in [
            "DELETE FROM follows WHERE id = $1",
            "DELETE FROM heard WHERE follow = $1",
            "UPDATE news SET fetching = 0, error = NULL WHERE fetching = 1 AND follow = $1",
        ] {
            Sql::new(sql).bind(id as i64).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// Returns everything that is followed, or only the one with this id.
    pub async fn followed(&self, id: Option<u64>) -> Result<Vec<Followed>, StoreError> {
        let sql = "SELECT id, target, download, bookmark FROM follows \
                   WHERE id BETWEEN $1 AND $2 ORDER BY id";
        let (first, last) = id.map_or((0, i64::MAX), |id| (id as i64, id as i64));
        let rows = Sql::new(sql).bind(first).bind(last).fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(followed_from_row).collect())
    }

    /// Returns the target of the follow for which an item of news is downloaded, if it is still followed.
    pub async fn target_of_news(&self, id: u64) -> Result<Option<String>, StoreError> {
        let sql = "SELECT f.target FROM news n JOIN follows f ON f.id = n.follow WHERE n.id = $1";
        Sql::new(sql).bind(id as i64).fetch_optional(&self.readers).await
    }

    /// Stores how far a channel has been read. With `reset`, everything that it has announced
    /// counts as new again.
    pub async fn set_bookmark(
        &self,
        id: u64,
        bookmark: &[u8],
        reset: bool,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let query = Sql::new("UPDATE follows SET bookmark = $1 WHERE id = $2");
        query.bind(bookmark).bind(id as i64).execute(&mut transaction).await?;
        if reset {
            let query = Sql::new("DELETE FROM heard WHERE follow = $1");
            query.bind(id as i64).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// Returns the precedence of the newest record that a channel has announced, for each of these
    /// objects or for all.
    pub async fn announced(
        &self,
        id: u64,
        axoids: Option<&[Axoid]>,
    ) -> Result<HashMap<ObjectKey, u64>, StoreError> {
        let chunks = match axoids {
            Some(axoids) => axoids.chunks(ROWS_PER_STATEMENT).map(Some).collect(),
            None => vec![None],
        };
        let mut heard = HashMap::new();
        for chunk in chunks {
            let mut sql = Sql::new("SELECT member, axoid, precedence FROM heard WHERE follow = ");
            sql.push_bind(id as i64);
            if let Some(axoids) = chunk {
                sql.push(" AND axoid IN ").push_list(axoids.iter().map(|axoid| axoid.to_bytes()));
            }
            let rows: Vec<(String, Vec<u8>, i64)> = sql.fetch_all(&self.readers).await?;
            for (member, axoid, precedence) in rows {
                let axoid = parse_axoid(&axoid)?;
                heard.insert(ObjectKey { member, axoid }, precedence as u64);
            }
        }
        Ok(heard)
    }

    /// Forgets that a channel has announced an object, because it has left the channel.
    pub async fn forget_announced(&self, id: u64, key: &ObjectKey) -> Result<(), StoreError> {
        let sql = "DELETE FROM heard WHERE follow = $1 AND axoid = $2 AND member = $3";
        let query = Sql::new(sql).bind(id as i64).bind(key.axoid.to_bytes());
        query.bind(&key.member).execute(&self.writer).await?;
        Ok(())
    }
}

/// The key of a record's object in the table `news`.
pub(crate) fn news_key_of(record: &Record) -> Digest {
    Digest::of(format!("{}/{}", record.member, record.axoid).as_bytes())
}

/// Stores that a channel has announced `record`. Returns whether it is newer than all that the
/// channel has announced of its object.
pub(crate) async fn store_announcement(
    tx: &mut Transaction,
    follow: u64,
    record: &Record,
) -> Result<bool, StoreError> {
    let sql = "INSERT INTO heard (follow, axoid, member, precedence, item) \
               VALUES ($1, $2, $3, $4, $5) \
               ON CONFLICT (follow, axoid, member) DO UPDATE SET precedence = $4 \
               WHERE heard.precedence < $4";
    let query = Sql::new(sql).bind(follow as i64).bind(record.axoid.to_bytes());
    let query = query.bind(&record.member).bind(record.precedence() as i64);
    let query = query.bind(news_key_of(record).0.to_vec());
    Ok(query.execute(&mut *tx).await? > 0)
}
