//! The changes of a collection, as its search index reads them to catch up.

use super::Collection;
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// The most records that the search index is given at once.
const RECORDS_PER_PAGE: i64 = 1000;

/// A consistent snapshot of what a collection has gained and lost.
pub struct CollectionChanges {
    snapshot: Transaction,
    collection: Collection,
    /// The highest record id that has been assigned.
    pub last_id: u64,
    /// The ids of records that are no longer current, but may still be in the index.
    pub retired: Vec<u64>,
}

impl CollectionChanges {
    /// Returns the ids and bodies of the next current records after `id`. A library record has its
    /// converted metadata.
    pub async fn added_after(&mut self, id: u64) -> Result<Vec<(i64, Vec<u8>)>, StoreError> {
        // Adding 0 and limiting the ids keep the planners from sorting the whole collection.
        let sql = "SELECT id, COALESCE(mapped, body) FROM records WHERE id > $1 AND id <= $2 \
                   AND shelf + 0 = $3 AND current = 1 ORDER BY id LIMIT $4";
        let mut after = id as i64;
        let mut span = RECORDS_PER_PAGE;
        while after < self.last_id as i64 {
            let query = Sql::new(sql).bind(after).bind(after + span).bind(self.collection as i64);
            let added = query.bind(RECORDS_PER_PAGE).fetch_all(&mut self.snapshot).await?;
            if !added.is_empty() {
                return Ok(added);
            }
            after += span;
            span *= 2;
        }
        Ok(Vec::new())
    }
}

impl Store {
    /// Opens a snapshot of a collection's changes, from which its search index catches up.
    pub async fn changes(&self, collection: Collection) -> Result<CollectionChanges, StoreError> {
        let mut snapshot = self.readers.begin().await?;
        let sql = "SELECT value FROM counters WHERE name = 'last_record'";
        let last_id: i64 = Sql::new(sql).fetch_one(&mut snapshot).await?;
        let query = Sql::new("SELECT record FROM retired WHERE shelf = $1");
        let retired: Vec<i64> = query.bind(collection as i64).fetch_all(&mut snapshot).await?;
        let retired = retired.into_iter().map(|id| id as u64).collect();
        Ok(CollectionChanges { snapshot, collection, last_id: last_id as u64, retired })
    }

    /// Takes these records off the list of retired ones, once the search index has committed their
    /// removal.
    pub(crate) async fn forget_retired(&self, ids: &[u64]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for chunk in ids.chunks(ROWS_PER_STATEMENT) {
            let mut sql = Sql::new("DELETE FROM retired WHERE record IN ");
            sql.push_list(chunk.iter().map(|id| *id as i64));
            sql.execute(&mut transaction).await?;
        }
        transaction.commit().await
    }
}
