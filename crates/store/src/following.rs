//! Followed channels and feeds, and what each has announced so far.

use std::collections::HashMap;

use axep_core::object::{Axoid, Digest, ObjectKey, Record};

use super::{ROWS_PER_STATEMENT, Sql, Store, StoreError, Transaction, draw};

/// A channel or an outside feed that this node follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Followed {
    pub id: u64,
    /// A channel's path, or a feed's URL.
    pub target: String,
    /// Whether what it announces is fetched.
    pub download: bool,
    /// How far it has been read, encoded by the caller.
    pub bookmark: Vec<u8>,
}

fn followed((id, target, download, bookmark): (i64, String, i64, Vec<u8>)) -> Followed {
    Followed { id: id as u64, target, download: download != 0, bookmark }
}

impl Store {
    /// Follows `target` from `bookmark` on, with `known` as heard already. Following it again can
    /// turn downloading on, and changes nothing else.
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
            return transaction.commit().await.map(|()| followed(stored));
        }
        let id = draw(&mut transaction, "last_follow", 1).await?;
        let sql = "INSERT INTO follows (id, target, download, bookmark) VALUES ($1, $2, $3, $4) \
                   RETURNING id, target, download, bookmark";
        let query = Sql::new(sql).bind(id).bind(target).bind(i64::from(download));
        let stored = followed(query.bind(bookmark).fetch_one(&mut transaction).await?);
        if let Some(record) = known {
            advance(&mut transaction, stored.id, record).await?;
        }
        transaction.commit().await?;
        Ok(stored)
    }

    /// Stops following. Its news stays, and what it had not yet fetched is not tried again.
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

    /// Everything that is followed, or the one with this id.
    pub async fn followed(&self, id: Option<u64>) -> Result<Vec<Followed>, StoreError> {
        let sql = "SELECT id, target, download, bookmark FROM follows \
                   WHERE id BETWEEN $1 AND $2 ORDER BY id";
        let (first, last) = id.map_or((0, i64::MAX), |id| (id as i64, id as i64));
        let rows = Sql::new(sql).bind(first).bind(last).fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(followed).collect())
    }

    /// Notes how far a channel has been read. With `afresh`, all that it has announced counts as
    /// new again.
    pub async fn set_bookmark(&self, id: u64, mark: &[u8], afresh: bool) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let query = Sql::new("UPDATE follows SET bookmark = $1 WHERE id = $2");
        query.bind(mark).bind(id as i64).execute(&mut transaction).await?;
        if afresh {
            let query = Sql::new("DELETE FROM heard WHERE follow = $1");
            query.bind(id as i64).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// The precedence of the newest record that a channel has announced of each of these objects,
    /// or of all.
    pub async fn heard(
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
                let axoid =
                    Axoid::from_bytes(&axoid).ok_or_else(|| StoreError::damaged("an AXOID"))?;
                heard.insert(ObjectKey { member, axoid }, precedence as u64);
            }
        }
        Ok(heard)
    }

    /// Notes that an object is no longer part of a channel.
    pub async fn forget_heard(&self, id: u64, key: &ObjectKey) -> Result<(), StoreError> {
        let sql = "DELETE FROM heard WHERE follow = $1 AND axoid = $2 AND member = $3";
        let query = Sql::new(sql).bind(id as i64).bind(key.axoid.to_bytes());
        query.bind(&key.member).execute(&self.writer).await?;
        Ok(())
    }
}

/// What stands for a record's object in the news.
pub(super) fn item_of(record: &Record) -> Digest {
    Digest::of(format!("{}/{}", record.member, record.axoid).as_bytes())
}

/// Notes `record` as heard on a channel, and says whether it is later than all before it there.
pub(super) async fn advance(
    within: &mut Transaction,
    follow: u64,
    record: &Record,
) -> Result<bool, StoreError> {
    let sql = "INSERT INTO heard (follow, axoid, member, precedence, item) \
               VALUES ($1, $2, $3, $4, $5) \
               ON CONFLICT (follow, axoid, member) DO UPDATE SET precedence = $4 \
               WHERE heard.precedence < $4";
    let query = Sql::new(sql).bind(follow as i64).bind(record.axoid.to_bytes());
    let query = query.bind(&record.member).bind(record.precedence() as i64);
    let query = query.bind(item_of(record).0.to_vec());
    Ok(query.execute(&mut *within).await? > 0)
}
