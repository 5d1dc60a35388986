//! Whether the database is damaged or out of space, and the checks that find out.

use axep_core::tasks::Tasks;
use sqlx::SqlitePool;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::Store;
use super::read_only::ReadOnlyDatabase;
use crate::error::StoreError;
use crate::sql::health::DatabaseHealth;
use crate::sql::{Pool, Sql};

/// How many steps SQLite takes between two looks at whether a check has been cancelled.
const STEPS_PER_CANCEL_CHECK: i32 = 10_000;

impl Store {
    /// The problems that have been found so far.
    pub fn health(&self) -> DatabaseHealth {
        self.writer.health().0.borrow().clone()
    }

    /// Returns a receiver that is signalled when a problem is found or is over.
    pub fn watch_health(&self) -> watch::Receiver<DatabaseHealth> {
        self.writer.health().0.subscribe()
    }

    /// Records `error` if it shows damage. Statements do so themselves, but a value that does not
    /// parse is noticed only by its reader.
    pub fn observe(&self, error: &StoreError) {
        self.writer.health().observe(error);
    }

    /// Forgets the damage, after a full check has found none.
    pub fn clear_damage(&self) {
        self.writer.health().0.send_if_modified(|health| health.damage.take().is_some());
    }

    /// Tries a small write. If that succeeds, the database no longer counts as out of space.
    pub async fn probe_space(&self) -> Result<(), StoreError> {
        let sql = "INSERT INTO counters (name, value) VALUES ('space_probes', 1) \
                   ON CONFLICT (name) DO UPDATE SET value = counters.value + 1";
        Sql::new(sql).execute(&self.writer).await?;
        self.writer.health().0.send_if_modified(|health| health.out_of_space.take().is_some());
        Ok(())
    }

    /// Reads every page of an SQLite database, and fails if one is damaged. It gives up when `stop`
    /// is cancelled. A database on a server is not read.
    pub async fn quick_check(&self, stop: &CancellationToken) -> Result<(), StoreError> {
        let Pool::Sqlite(pool, health) = &self.readers else { return Ok(()) };
        quick_check(pool, stop.clone()).await.inspect_err(|error| health.observe(error))
    }

    /// The tasks that keep the connection to a server, if the database is on one.
    pub fn tasks(&self) -> Option<&Tasks> {
        self.writer.server().map(|server| &server.tasks)
    }
}

impl ReadOnlyDatabase {
    /// Like [`Store::quick_check`].
    pub async fn quick_check(&self) -> Result<(), StoreError> {
        let Pool::Sqlite(pool, _) = &self.pool else { return Ok(()) };
        quick_check(pool, CancellationToken::new()).await
    }
}

async fn quick_check(pool: &SqlitePool, stop: CancellationToken) -> Result<(), StoreError> {
    let mut connection = pool.acquire().await?;
    // The connection is not used again, because it keeps the handler.
    connection.close_on_drop();
    let goes_on = move || !stop.is_cancelled();
    connection.lock_handle().await?.set_progress_handler(STEPS_PER_CANCEL_CHECK, goes_on);
    let found = sqlx::query_scalar::<_, String>("PRAGMA quick_check(1)");
    let found = found.fetch_one(&mut *connection).await;
    connection.close().await?;
    match found?.as_str() {
        "ok" => Ok(()),
        report => Err(StoreError::damaged(flaws_in(report).next().unwrap_or(report))),
    }
}

/// The lines of a report of SQLite's integrity check that name a flaw.
pub(super) fn flaws_in(report: &str) -> impl Iterator<Item = &str> {
    report.lines().filter(|line| *line != "ok" && !line.starts_with("*** in database"))
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    const FILL: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900) \
                        INSERT INTO hubs SELECT i, hex(randomblob(400)), 0 FROM n";

    #[tokio::test]
    async fn damage_is_called_that_whether_a_read_or_a_check_finds_it() {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("db");
        let never = CancellationToken::new();
        let store = Store::open(&path).await.unwrap();
        Sql::new(FILL).execute(&store.writer).await.unwrap();
        store.quick_check(&never).await.unwrap();
        assert_eq!(store.health(), DatabaseHealth::default());
        store.close().await;
        let mut bytes = std::fs::read(&path).unwrap();
        let end = bytes.len();
        bytes[end - 40 * 4096..end - 20 * 4096].fill(0);
        std::fs::write(&path, &bytes).unwrap();

        let store = Store::open(&path).await.unwrap();
        let error = store.known_hubs().await.unwrap_err().to_string();
        assert!(error.starts_with("the database is damaged") && error.contains("`axep restore`"));
        assert!(store.health().damage.is_some());
        store.clear_damage();
        assert!(matches!(store.quick_check(&never).await, Err(StoreError::Damaged(_))));
        assert!(store.health().damage.is_some());
        assert!(!store.check_integrity().await.unwrap().is_empty());
        store.close().await;

        bytes[..4096].fill(7);
        std::fs::write(&path, &bytes).unwrap();
        assert!(matches!(Store::open(&path).await, Err(StoreError::Damaged(_))));
    }

    #[tokio::test]
    async fn a_database_is_out_of_space_from_a_failed_write_until_one_succeeds() {
        let dir = TempDir::new().unwrap();
        let store = Store::open(&dir.path().join("db")).await.unwrap();
        Sql::new("PRAGMA max_page_count = 1").execute(&store.writer).await.unwrap();
        let error = Sql::new(FILL).execute(&store.writer).await.unwrap_err();
        assert!(error.to_string().contains("has room"), "{error}");
        let DatabaseHealth { damage, out_of_space } = store.health();
        assert!(damage.is_none() && out_of_space.unwrap().contains("full"));
        store.probe_space().await.unwrap();
        assert_eq!(store.health(), DatabaseHealth::default());
    }
}
