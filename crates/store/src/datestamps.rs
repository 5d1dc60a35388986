//! When a hub has taken each record in. Ids rise in the order of their commits, so one row dates
//! all that have come since the row before.

use super::{Sql, Store, StoreError, departures};

/// The ids up to `last_id` that no earlier one covers are dated `time`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Datestamp {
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

    /// Dates all that has no date yet with `now`, or with the latest date so far if the clock has
    /// been set back. It gives that time. Calls must not overlap.
    pub async fn date_the_rest(&self, now: i64) -> Result<i64, StoreError> {
        let counter = "(SELECT value FROM counters WHERE name = 'last_record')";
        let state = format!(
            "SELECT {counter}, COALESCE((SELECT MAX(last_id) FROM datestamps), 0), \
             COALESCE((SELECT MAX(time) FROM datestamps), 0)"
        );
        let (taken, dated, time): (i64, i64, i64) =
            Sql::new(state.clone()).fetch_one(&self.readers).await?;
        if taken == dated {
            return Ok(now.max(time));
        }
        let mut transaction = self.writer.begin().await?;
        // Again, since a call that was given up may have committed meanwhile.
        let (taken, dated, time): (i64, i64, i64) =
            Sql::new(state).fetch_one(&mut transaction).await?;
        if taken > dated {
            departures::forget_returned(&mut transaction, dated).await?;
            let sql = "INSERT INTO datestamps (last_id, time) VALUES ($1, $2) \
                       ON CONFLICT (time) DO UPDATE SET last_id = $1";
            Sql::new(sql).bind(taken).bind(now.max(time)).execute(&mut transaction).await?;
        }
        transaction.commit().await.map(|()| now.max(time))
    }

    /// The date of an id, unless it has none yet.
    pub async fn datestamp_of(&self, id: i64) -> Result<Option<Datestamp>, StoreError> {
        let sql = format!("{SELECT} WHERE last_id >= $1 ORDER BY last_id LIMIT 1");
        self.datestamp(Sql::new(sql).bind(id)).await
    }

    /// The highest id that is dated before `time`, or 0.
    pub async fn last_id_before(&self, time: i64) -> Result<i64, StoreError> {
        let sql = format!("{SELECT} WHERE time < $1 ORDER BY time DESC LIMIT 1");
        Ok(self.datestamp(Sql::new(sql).bind(time)).await?.unwrap_or_default().last_id)
    }

    /// A random key that stays the same for as long as the database does.
    pub async fn secret(&self, name: &str) -> Result<Vec<u8>, StoreError> {
        let sql = "INSERT INTO secrets (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING";
        let new = rand::random::<[u8; 32]>().to_vec();
        Sql::new(sql).bind(name).bind(new).execute(&self.writer).await?;
        let query = Sql::new("SELECT value FROM secrets WHERE name = $1");
        query.bind(name).fetch_one(&self.readers).await
    }
}
