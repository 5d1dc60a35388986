//! OAI-PMH datestamps: when a hub received each record.
//!
//! Record ids rise in commit order, so one row dates all records that have arrived since the row
//! before it.

use super::tombstones;
use crate::database::Store;
use crate::error::StoreError;
use crate::sql::Sql;

/// The date of all record ids up to `last_id` that no earlier datestamp covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Datestamp {
    /// The highest id that has this date.
    pub last_id: i64,
    /// Seconds since 1970.
    pub time: i64,
}

const SELECT: &str = "SELECT last_id, time FROM datestamps";

impl Store {
    async fn datestamp(&self, sql: Sql) -> Result<Option<Datestamp>, StoreError> {
        let row: Option<(i64, i64)> = sql.fetch_optional(&self.readers).await?;
        Ok(row.map(|(last_id, time)| Datestamp { last_id, time }))
    }

    /// Dates all undated records with `now`, or with the latest datestamp if the clock has been set
    /// back. Returns the time that it used. Calls must not overlap.
    pub async fn assign_datestamps(&self, now: i64) -> Result<i64, StoreError> {
        let counter = "(SELECT value FROM counters WHERE name = 'last_record')";
        let state = format!(
            "SELECT {counter}, COALESCE((SELECT MAX(last_id) FROM datestamps), 0), \
             COALESCE((SELECT MAX(time) FROM datestamps), 0)"
        );
        let (last_id, last_dated_id, time): (i64, i64, i64) =
            Sql::new(state.clone()).fetch_one(&self.readers).await?;
        if last_id == last_dated_id {
            return Ok(now.max(time));
        }
        let mut transaction = self.writer.begin().await?;
        // This is read again, because a cancelled call may have committed meanwhile.
        let (last_id, last_dated_id, time): (i64, i64, i64) =
            Sql::new(state).fetch_one(&mut transaction).await?;
        if last_id > last_dated_id {
            tombstones::delete_obsolete(&mut transaction, last_dated_id).await?;
            let sql = "INSERT INTO datestamps (last_id, time) VALUES ($1, $2) \
                       ON CONFLICT (time) DO UPDATE SET last_id = $1";
            Sql::new(sql).bind(last_id).bind(now.max(time)).execute(&mut transaction).await?;
        }
        transaction.commit().await.map(|()| now.max(time))
    }

    /// Returns the datestamp of a record id, unless it has none yet.
    pub async fn datestamp_of(&self, id: i64) -> Result<Option<Datestamp>, StoreError> {
        let sql = format!("{SELECT} WHERE last_id >= $1 ORDER BY last_id LIMIT 1");
        self.datestamp(Sql::new(sql).bind(id)).await
    }

    /// Returns the highest record id that is dated before `time`, or 0.
    pub async fn last_id_before(&self, time: i64) -> Result<i64, StoreError> {
        let sql = format!("{SELECT} WHERE time < $1 ORDER BY time DESC LIMIT 1");
        Ok(self.datestamp(Sql::new(sql).bind(time)).await?.unwrap_or_default().last_id)
    }

    /// Returns the random key of this name, which is created on first use and never changes.
    pub async fn secret(&self, name: &str) -> Result<Vec<u8>, StoreError> {
        let sql = "INSERT INTO secrets (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING";
        let new = rand::random::<[u8; 32]>().to_vec();
        Sql::new(sql).bind(name).bind(new).execute(&self.writer).await?;
        let query = Sql::new("SELECT value FROM secrets WHERE name = $1");
        query.bind(name).fetch_one(&self.readers).await
    }
}
