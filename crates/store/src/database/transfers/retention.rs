//! Finds the held versions of an object, and removes those beyond the retention limit.

use std::num::NonZero;

use axep_core::object::{InfoHash, ObjectKey};

use super::held::{HeldContent, is_content_needed};
use crate::database::Store;
use crate::database::ledger::DELIVERY_KIND;
use crate::database::records::Collection;
use crate::error::StoreError;
use crate::sql::Sql;

/// A version that is beyond the retention limit.
pub struct OutdatedVersion {
    record: i64,
    /// The info-hash of its content.
    pub info_hash: InfoHash,
}

impl Store {
    /// Returns the held content of an object's other versions, from any collection, nearest version
    /// first.
    pub async fn nearest_versions(
        &self,
        key: &ObjectKey,
        precedence: u64,
        limit: u32,
    ) -> Result<Vec<HeldContent>, StoreError> {
        let sql = "SELECT info_hash FROM records JOIN contents USING (info_hash) \
                   WHERE shelf IN (0, 1, 2) AND axoid = $1 AND member || '' = $2 \
                   GROUP BY info_hash HAVING MIN(ABS(precedence - $3)) > 0 \
                   ORDER BY MIN(ABS(precedence - $3)) LIMIT $4";
        let query = Sql::new(sql).bind(key.axoid.to_bytes());
        let query = query.bind(&key.member).bind(precedence as i64).bind(limit);
        let mut held = Vec::new();
        for hash in query.fetch_all::<String>(&self.readers).await? {
            held.extend(self.content(&hash.parse().map_err(StoreError::damaged)?).await?);
        }
        Ok(held)
    }

    /// Returns the versions in the inbox beyond the newest `keep`, of each object or of one.
    pub async fn outdated_downloads(
        &self,
        keep: NonZero<u32>,
        key: Option<&ObjectKey>,
    ) -> Result<Vec<OutdatedVersion>, StoreError> {
        let mut sql = select_ranked(Collection::Inbox, key.map(|key| &*key.member), key);
        sql.push("SELECT id, info_hash FROM ranked WHERE age > ").push_bind(keep.get());
        self.outdated(sql).await
    }

    /// Returns the held content that `me` has published and that neither the newest `keep` versions
    /// nor another collection need, of each object or of one. An object is left out until its
    /// deliveries have ended.
    pub async fn outdated_snapshots(
        &self,
        me: &str,
        keep: NonZero<u32>,
        key: Option<&ObjectKey>,
    ) -> Result<Vec<OutdatedVersion>, StoreError> {
        let mut sql = select_ranked(Collection::Published, Some(me), key);
        sql.push(
            "SELECT MAX(id), info_hash FROM ranked JOIN contents USING (info_hash) \
             WHERE NOT EXISTS (SELECT 1 FROM records other \
             WHERE other.info_hash = ranked.info_hash AND other.shelf + 0 > 0) \
             AND NOT EXISTS (SELECT 1 FROM records own JOIN ledger ON ledger.axoid = own.axoid \
             WHERE own.id = ranked.id AND pending = 1 AND kind = ",
        );
        sql.push_bind(DELIVERY_KIND).push(") GROUP BY info_hash HAVING MIN(age) > ");
        sql.push_bind(keep.get());
        self.outdated(sql).await
    }

    async fn outdated(&self, sql: Sql) -> Result<Vec<OutdatedVersion>, StoreError> {
        let rows: Vec<(i64, String)> = sql.fetch_all(&self.readers).await?;
        let read = |(record, hash): (i64, String)| {
            Ok(OutdatedVersion { record, info_hash: hash.parse().map_err(StoreError::damaged)? })
        };
        rows.into_iter().map(read).collect()
    }

    /// Removes an outdated version from the inbox. If the library or an object that `me` has
    /// published needs its content, it stays until they no longer do.
    ///
    /// The content's row is deleted too if it is in `dir` and no other version has it. Returns
    /// whether it was.
    pub async fn drop_download(
        &self,
        version: &OutdatedVersion,
        dir: &str,
        me: &str,
    ) -> Result<bool, StoreError> {
        let OutdatedVersion { record, info_hash: hash } = version;
        let mut transaction = self.writer.begin().await?;
        if is_content_needed(&mut transaction, hash, me, Collection::Inbox).await? {
            return Ok(false);
        }
        let query = Sql::new("DELETE FROM records WHERE id = $1 AND shelf = 1 AND current = 0");
        query.bind(*record).execute(&mut transaction).await?;
        let mut is_gone = false;
        if !is_content_needed(&mut transaction, hash, me, Collection::Published).await? {
            let query = Sql::new("DELETE FROM contents WHERE info_hash = $1 AND dir = $2");
            let done = query.bind(hash.to_string()).bind(dir).execute(&mut transaction).await?;
            is_gone = done > 0;
        }
        self.commit(transaction).await.map(|()| is_gone)
    }
}

/// Starts a query that defines `ranked`: the versions with content, each with an `age` that is 1
/// for the newest.
fn select_ranked(collection: Collection, member: Option<&str>, key: Option<&ObjectKey>) -> Sql {
    let mut sql = Sql::new(
        "WITH ranked AS (SELECT id, info_hash, ROW_NUMBER() OVER \
         (PARTITION BY axoid, member ORDER BY precedence DESC) AS age \
         FROM records WHERE info_hash IS NOT NULL AND shelf = ",
    );
    sql.push_bind(collection as i64);
    if let Some(key) = key {
        sql.push(" AND axoid = ").push_bind(key.axoid.to_bytes());
    }
    if let Some(member) = member {
        // The concatenation keeps the planner from scanning the member's whole log.
        sql.push(" AND member || '' = ").push_bind(member);
    }
    sql.push(") ");
    sql
}
