//! Opens a database of either kind, and migrates it to this release's schema.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use tokio::sync::{broadcast, watch};

use super::read_only::{ReadOnlyDatabase, with_suffix};
use super::records::signers::Signers;
use super::rules::events::MAX_SUBSCRIBER_LAG;
use super::{Store, read_stamp};
use crate::error::StoreError;
use crate::sql::location::ServerUrl;
use crate::sql::migrations::{MIGRATIONS, migrate};
use crate::sql::postgres::holder::DatabaseOwner;
use crate::sql::postgres::{PostgresServer, holder};
use crate::sql::{Pool, READ_CONNECTIONS, Sql};

impl Store {
    /// Opens the SQLite database at `path`, creating or migrating it as needed. A database of a
    /// newer release is refused before anything is written to it.
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        if path.exists() {
            let database = ReadOnlyDatabase::open_idle_file(path).await?;
            let copied = back_up_if_older(&database, path).await;
            database.close().await;
            copied?;
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // On macOS, a plain fsync leaves the data in the drive's cache. Others ignore this.
            .pragma("fullfsync", "ON")
            .busy_timeout(Duration::from_secs(30));
        let pool = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .test_before_acquire(false)
                .acquire_timeout(Duration::from_secs(300))
        };
        // AXOIDs are random, so an import touches pages all over their index.
        let writer = pool(1).connect_with(options.clone().pragma("cache_size", "-32768")).await?;
        migrate(&writer, MIGRATIONS.len()).await?;
        let writer = Pool::sqlite(writer);
        let readers = pool(READ_CONNECTIONS).connect_lazy_with(options);
        let readers = Pool::Sqlite(readers, writer.health().clone());
        Self::with_pools(writer, readers).await
    }

    /// Opens `owner`'s database on a PostgreSQL server, migrating it as needed. It stays locked
    /// until it is closed.
    ///
    /// The backup before a migration is an SQLite file, named as if the database were at `stem`.
    pub async fn connect(
        url: &ServerUrl,
        owner: &DatabaseOwner,
        stem: &Path,
    ) -> Result<Self, StoreError> {
        let server = PostgresServer::new(url);
        let database =
            ReadOnlyDatabase::of_server(Pool::PostgresWriter(server.clone()), owner).await?;
        back_up_if_older(&database, stem).await?;
        if database.schema < MIGRATIONS.len() {
            let mut transaction = server.begin(true).await?;
            holder::migrate(transaction.session()?, owner, database.schema, MIGRATIONS.len())
                .await?;
            transaction.commit().await?;
        }
        server.keep_connected();
        Self::with_pools(database.pool, Pool::PostgresReaders(server)).await
    }

    async fn with_pools(writer: Pool, readers: Pool) -> Result<Self, StoreError> {
        let signers = Arc::new(Signers::load(&readers).await?);
        Ok(Self {
            writer,
            readers,
            signers,
            records_changed: watch::Sender::default(),
            ledger_changed: watch::Sender::default(),
            events_queued: watch::Sender::default(),
            subscribers: broadcast::Sender::new(MAX_SUBSCRIBER_LAG),
            audit_queue: Arc::default(),
        })
    }

    /// Reads the stamp: a number by which a home recognises the database as it left it. A copy of
    /// the database has the same stamp.
    pub async fn stamp(&self) -> Result<Option<i64>, StoreError> {
        read_stamp(&self.readers).await
    }

    /// Replaces the stamp.
    pub async fn set_stamp(&self, stamp: i64) -> Result<(), StoreError> {
        let sql = "INSERT INTO counters (name, value) VALUES ('stamp', $1) \
                   ON CONFLICT (name) DO UPDATE SET value = $1";
        Sql::new(sql).bind(stamp).execute(&self.writer).await.map(drop)
    }
}

/// Backs up a database of an older release to `STEM.schema-N`.
async fn back_up_if_older(database: &ReadOnlyDatabase, stem: &Path) -> Result<(), StoreError> {
    if (1..MIGRATIONS.len()).contains(&database.schema) {
        let copy = with_suffix(stem, &format!(".schema-{}", database.schema));
        let copied = database.copy_to(&copy).await;
        copied.map_err(|cause| StoreError::BackupFailed(Box::new(cause)))?;
        tracing::info!("migrating the database; the old one is saved as {}", copy.display());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;
    use std::fs;

    use sqlx::SqlitePool;
    use tempfile::TempDir;

    use super::*;

    /// Creates a database with only the first migration, in which 7 record ids are used up.
    async fn first_schema(path: &Path) {
        let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
        let pool = SqlitePool::connect_with(options).await.unwrap();
        migrate(&pool, 1).await.unwrap();
        let sql = "UPDATE counters SET value = 7 WHERE name = 'last_record'";
        Sql::new(sql).execute(&Pool::sqlite(pool.clone())).await.unwrap();
        pool.close().await;
    }

    fn names(dir: &TempDir) -> Vec<OsString> {
        let mut names =
            Vec::from_iter(dir.path().read_dir().unwrap().map(|e| e.unwrap().file_name()));
        names.retain(|name| name != "db-wal" && name != "db-shm");
        names.sort();
        names
    }

    #[tokio::test]
    async fn a_migration_first_copies_the_database_as_it_was() {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("db");
        first_schema(&path).await;
        for _ in 0..2 {
            Store::open(&path).await.unwrap().close().await;
            assert_eq!(names(&dir), ["db", "db.schema-1"]);
        }
        assert_eq!(ReadOnlyDatabase::open_idle_file(&path).await.unwrap().schema, MIGRATIONS.len());
        let copy = ReadOnlyDatabase::open_idle_file(&dir.path().join("db.schema-1")).await.unwrap();
        let query = Sql::new("SELECT value FROM counters WHERE name = 'last_record'");
        let last: i64 = query.fetch_one(&copy.pool).await.unwrap();
        assert_eq!((copy.schema, last), (1, 7));
    }

    #[tokio::test]
    async fn without_that_copy_nothing_is_migrated() {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("db");
        first_schema(&path).await;
        let before = fs::read(&path).unwrap();
        fs::create_dir(dir.path().join("db.schema-1")).unwrap();
        assert!(matches!(Store::open(&path).await, Err(StoreError::BackupFailed(_))));
        assert!(fs::read(&path).unwrap() == before);
        assert_eq!(names(&dir), ["db", "db.schema-1"]);
    }
}
