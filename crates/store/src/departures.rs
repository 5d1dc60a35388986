//! What a harvester has to delete: objects that are withdrawn, dropped with their log, or no longer
//! for all that could see them.

use axep_core::object::Axoid;

use super::records::push_objects;
use super::{Collection, ROWS_PER_STATEMENT, Sql, Store, StoreError, Transaction, draw};

/// Of one publisher, which could else fill the disk by starting one log after another. It is twice
/// the default of `limits.records_per_leaf`.
const MAX_DEPARTURES: i64 = 4_000_000;

/// Whether all that could see `gone` can see `kept`.
const COVERS: &str = "kept.open >= gone.open AND COALESCE(kept.readers, '') IN ('', gone.readers)";

/// Notes that all current records of a publisher are about to go.
pub(super) async fn of_log(within: &mut Transaction, member: &str) -> Result<(), StoreError> {
    let condition = |sql: &mut Sql| {
        sql.push("shelf = 0 AND current = 1 AND member = ").push_bind(member);
    };
    note(within, condition).await
}

/// Notes those of these objects whose current record is about to give way to a withdrawal, or to a
/// version that is for fewer.
pub(super) async fn of_superseded(
    within: &mut Transaction,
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
        note(within, condition).await?;
    }
    Ok(())
}

async fn note(
    within: &mut Transaction,
    condition: impl FnOnce(&mut Sql),
) -> Result<(), StoreError> {
    // In the order of their index. The concatenation keeps the planner from walking the whole shelf.
    let mut sql = Sql::new(
        "INSERT INTO departures (id, axoid, member, open, readers) \
         SELECT (SELECT value FROM counters WHERE name = 'last_record') \
         + ROW_NUMBER() OVER (ORDER BY member || '', axoid), axoid, member, open, COALESCE(readers, '') \
         FROM records gone WHERE ",
    );
    condition(&mut sql);
    let noted = sql.execute(&mut *within).await?;
    if noted > 0 {
        draw(within, "last_record", noted as usize).await?;
    }
    Ok(())
}

/// Forgets the departures of objects that have come back with an id after `after`. No list would
/// show them, but each would have to pass over them.
pub(super) async fn forget_returned(
    within: &mut Transaction,
    after: i64,
) -> Result<(), StoreError> {
    // Also if that record has gone again since, which has then left a later departure.
    for (table, is_kept) in
        [("records", "kept.shelf + 0 = 0 AND kept.current = 1 AND"), ("departures", "")]
    {
        let sql = format!(
            "DELETE FROM departures WHERE id IN (SELECT gone.id FROM {table} kept \
             CROSS JOIN departures gone WHERE {is_kept} kept.id > $1 AND gone.axoid = kept.axoid \
             AND gone.member = kept.member AND gone.id < kept.id AND {COVERS})"
        );
        Sql::new(sql).bind(after).execute(&mut *within).await?;
    }
    Ok(())
}

impl Store {
    /// Forgets the departures that are dated before `time`, and a publisher's oldest if it has too
    /// many.
    pub async fn forget_departures(&self, time: i64) -> Result<(), StoreError> {
        let query = Sql::new("DELETE FROM departures WHERE id <= $1");
        query.bind(self.last_id_before(time).await?).execute(&self.writer).await?;
        let query = Sql::new("SELECT member FROM departures GROUP BY member HAVING COUNT(*) > $1");
        for member in query.bind(MAX_DEPARTURES).fetch_all::<String>(&self.readers).await? {
            let sql = "DELETE FROM departures WHERE member = $1 AND id <= (SELECT id \
                       FROM departures WHERE member = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)";
            Sql::new(sql).bind(member).bind(MAX_DEPARTURES).execute(&self.writer).await?;
        }
        Ok(())
    }
}
