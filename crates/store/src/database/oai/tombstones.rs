//! Tombstones (the table `departures`), which tell harvesters what to delete.
//!
//! An object leaves one when it is withdrawn, when its publisher's log is dropped, and when a new
//! version is visible to fewer readers.

use axep_core::object::Axoid;

use crate::database::records::{Collection, push_objects};
use crate::database::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql, Transaction};

/// The limit for one publisher, which could otherwise fill the disk by starting one log after
/// another. It is twice the default of `limits.records_per_leaf`.
const MAX_TOMBSTONES: i64 = 4_000_000;

/// The SQL condition that everyone who could see the row `gone` can see the row `kept`.
const COVERS: &str = "kept.open >= gone.open AND COALESCE(kept.readers, '') IN ('', gone.readers)";

/// Adds a tombstone for each current record of a publisher. Call it before they are dropped.
pub(crate) async fn add_for_log(tx: &mut Transaction, member: &str) -> Result<(), StoreError> {
    let condition = |sql: &mut Sql| {
        sql.push("shelf = 0 AND current = 1 AND member = ").push_bind(member);
    };
    add_where(tx, condition).await
}

/// Adds a tombstone for each of these objects whose current record is about to be superseded by a
/// withdrawal, or by a version that fewer readers may see.
pub(crate) async fn add_for_superseded(
    tx: &mut Transaction,
    member: &str,
    axoids: &[Axoid],
) -> Result<(), StoreError> {
    let later = "(SELECT 1 FROM records kept WHERE kept.shelf = 0 AND kept.axoid = gone.axoid \
                 AND kept.member = gone.member AND kept.precedence > gone.precedence";
    let rest = format!(
        " AND current = 1 AND EXISTS {later}) AND NOT EXISTS {later} AND kept.current = 1 AND {COVERS})"
    );
    for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
        let condition = |sql: &mut Sql| {
            push_objects(sql, Collection::Published, member, chunk);
            sql.push(&rest);
        };
        add_where(tx, condition).await?;
    }
    Ok(())
}

pub(crate) async fn add_where(
    tx: &mut Transaction,
    condition: impl FnOnce(&mut Sql),
) -> Result<(), StoreError> {
    // Ids are assigned in the order of the tombstones' index. The concatenation keeps the planner
    // from scanning the whole collection.
    let mut sql = Sql::new(
        "INSERT INTO departures (id, axoid, member, open, readers) \
         SELECT (SELECT value FROM counters WHERE name = 'last_record') \
         + ROW_NUMBER() OVER (ORDER BY member || '', axoid), axoid, member, open, COALESCE(readers, '') \
         FROM records gone WHERE ",
    );
    condition(&mut sql);
    let added = sql.execute(&mut *tx).await?;
    if added > 0 {
        allocate_ids(tx, "last_record", added as usize).await?;
    }
    Ok(())
}

/// Deletes the tombstones of objects that have come back with an id above `after`. No list would
/// show these tombstones, but every list would have to skip them.
pub(crate) async fn delete_obsolete(tx: &mut Transaction, after: i64) -> Result<(), StoreError> {
    // The second pass covers objects that came back and went again, leaving a later tombstone.
    for (table, is_kept) in
        [("records", "kept.shelf + 0 = 0 AND kept.current = 1 AND"), ("departures", "")]
    {
        let sql = format!(
            "DELETE FROM departures WHERE id IN (SELECT gone.id FROM {table} kept \
             CROSS JOIN departures gone WHERE {is_kept} kept.id > $1 AND gone.axoid = kept.axoid \
             AND gone.member = kept.member AND gone.id < kept.id AND {COVERS})"
        );
        Sql::new(sql).bind(after).execute(&mut *tx).await?;
    }
    Ok(())
}

impl Store {
    /// Deletes the tombstones that are dated before `time`, and the oldest of any publisher that
    /// has too many.
    pub async fn prune_tombstones(&self, time: i64) -> Result<(), StoreError> {
        let query = Sql::new("DELETE FROM departures WHERE id <= $1");
        query.bind(self.last_id_before(time).await?).execute(&self.writer).await?;
        let query = Sql::new("SELECT member FROM departures GROUP BY member HAVING COUNT(*) > $1");
        for member in query.bind(MAX_TOMBSTONES).fetch_all::<String>(&self.readers).await? {
            let sql = "DELETE FROM departures WHERE member = $1 AND id <= (SELECT id \
                       FROM departures WHERE member = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)";
            Sql::new(sql).bind(member).bind(MAX_TOMBSTONES).execute(&self.writer).await?;
        }
        Ok(())
    }
}
