//! Read-only access to a database, for inspecting it, backing it up and moving it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_core::tasks::blocking;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};

use super::read_stamp;
use super::transfers::held;
use super::transfers::held::HeldContent;
use crate::content::{FileError, create_private, sync_folder};
use crate::error::StoreError;
use crate::sql::copy::Tables;
use crate::sql::location::DatabaseLocation;
use crate::sql::migrations::MIGRATIONS;
use crate::sql::postgres::holder::DatabaseOwner;
use crate::sql::postgres::{PostgresServer, holder};
use crate::sql::{Pool, Sql, Transaction, migrations};

pub(crate) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), suffix.as_ref()]).into()
}

/// A database that is opened for reading only. It is never migrated.
pub struct ReadOnlyDatabase {
    pub(crate) pool: Pool,
    /// The number of its last migration.
    pub(crate) schema: usize,
}

impl ReadOnlyDatabase {
    /// Opens a database that its node may be writing to. It fails if the database is of a newer
    /// release, or is on a server and does not belong to `owner`.
    pub async fn open(
        location: &DatabaseLocation,
        owner: &DatabaseOwner,
    ) -> Result<Self, StoreError> {
        match location {
            DatabaseLocation::File(path) => {
                Self::of_file(SqliteConnectOptions::new().filename(path).read_only(true)).await
            }
            DatabaseLocation::Server(url) => {
                Self::of_server(Pool::PostgresReaders(PostgresServer::new(url)), owner).await
            }
        }
    }

    /// Opens a database that nobody may write to meanwhile. A database on a server is locked.
    pub async fn open_exclusive(
        location: &DatabaseLocation,
        owner: &DatabaseOwner,
    ) -> Result<Self, StoreError> {
        match location {
            DatabaseLocation::File(path) => Self::open_idle_file(path).await,
            DatabaseLocation::Server(url) => {
                let server = PostgresServer::new(url);
                server.stop_waiting.cancel();
                Self::of_server(Pool::PostgresWriter(server), owner).await
            }
        }
    }

    /// Opens an SQLite file that nobody writes to, without creating any file beside it.
    pub async fn open_idle_file(path: &Path) -> Result<Self, StoreError> {
        let [has_log, has_journal] = ["-wal", "-journal"].map(|s| with_suffix(path, s).exists());
        // A journal remains after a crash during the database's creation, and has to be rolled
        // back.
        let options = SqliteConnectOptions::new().filename(path).read_only(!has_journal);
        Self::of_file(options.immutable(!has_log && !has_journal)).await
    }

    async fn of_file(options: SqliteConnectOptions) -> Result<Self, StoreError> {
        let options = options.busy_timeout(Duration::from_secs(30));
        let pool = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
        let pool = Pool::sqlite(pool);
        let sql = "SELECT COUNT(*) FROM sqlite_master WHERE name = '_sqlx_migrations'";
        let mut schema: i64 = Sql::new(sql).fetch_one(&pool).await?;
        if schema > 0 {
            let sql = "SELECT COALESCE(MAX(version), 0) FROM _sqlx_migrations";
            schema = Sql::new(sql).fetch_one(&pool).await?;
        }
        if schema as usize > MIGRATIONS.len() {
            pool.close().await;
            return Err(StoreError::NewerSchema);
        }
        Ok(Self { pool, schema: schema as usize })
    }

    pub(crate) async fn of_server(pool: Pool, owner: &DatabaseOwner) -> Result<Self, StoreError> {
        let schema = match &mut pool.begin().await? {
            Transaction::Postgres(snapshot) => holder::schema(snapshot.session()?, owner).await?,
            Transaction::Sqlite(..) => 0,
        };
        Ok(Self { pool, schema })
    }

    /// Whether no node has ever used it.
    pub fn is_empty(&self) -> bool {
        self.schema == 0
    }

    /// Reads the database's [stamp](super::Store::stamp).
    pub async fn stamp(&self) -> Result<Option<i64>, StoreError> {
        if self.is_empty() { Ok(None) } else { read_stamp(&self.pool).await }
    }

    /// Returns a server's version, and whether the connection to it is encrypted.
    pub async fn server_info(&self) -> Result<(String, bool), StoreError> {
        let sql = "SELECT split_part(current_setting('server_version'), ' ', 1), ssl::int \
                   FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
        let (version, tls): (String, i64) = Sql::new(sql).fetch_one(&self.pool).await?;
        Ok((version, tls == 1))
    }

    /// Returns all content that the node holds.
    pub async fn contents(&self) -> Result<Vec<HeldContent>, StoreError> {
        held::select(&self.pool, "seeding < 2 AND $1 = ''", "").await
    }

    /// Writes a snapshot of the database to an SQLite file that only its owner can read.
    pub async fn copy_to(&self, target: &Path) -> Result<(), StoreError> {
        match self.pool {
            Pool::Sqlite(..) => {
                let temporary = create_temporary(target)?;
                let query = Sql::new("VACUUM INTO $1").bind(&*temporary.to_string_lossy());
                persist_temporary(query.execute(&self.pool).await, temporary, target)
                    .await
                    .map(drop)
            }
            _ => self.write_file(target, &|_| {}).await.map(drop),
        }
    }

    /// Copies all rows into an empty database, verifies the copy, and returns the number of rows.
    ///
    /// The copy is atomic. A target that already has exactly the same rows counts as a finished
    /// copy.
    pub async fn move_to(
        &self,
        location: &DatabaseLocation,
        owner: &DatabaseOwner,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        if let Some(path) =
            location.path().filter(|path| !path.metadata().is_ok_and(|m| m.len() > 0))
        {
            // SQLite would apply the write-ahead log of a deleted database to the new one.
            for suffix in ["-wal", "-shm", "-journal"] {
                let _ = fs::remove_file(with_suffix(path, suffix));
            }
            return self.write_file(path, progress).await;
        }
        let target = Self::open_exclusive(location, owner).await?;
        let moved = async {
            let tables = Tables::of(self.schema).await?;
            let mut from = self.pool.begin().await?;
            let mut to = target.pool.begin().await?;
            match &mut to {
                Transaction::Postgres(server) if target.is_empty() => {
                    holder::migrate(server.session()?, owner, 0, self.schema).await?;
                    let rows = tables.copy(&mut from, &mut to, progress).await?;
                    to.commit().await.map(|()| rows)
                }
                _ if target.schema != self.schema => Err(StoreError::NotEmpty),
                _ => tables.compare(&mut from, &mut to).await?.ok_or(StoreError::NotEmpty),
            }
        };
        let moved = moved.await;
        target.close().await;
        moved
    }

    async fn write_file(
        &self,
        target: &Path,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        let temporary = create_temporary(target)?;
        // No journal is needed, because the file counts only once it has been synced and renamed.
        let options = SqliteConnectOptions::new()
            .filename(&temporary)
            .journal_mode(SqliteJournalMode::Memory)
            .synchronous(SqliteSynchronous::Off)
            .pragma("cache_size", "-32768");
        let file = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(options);
        let written = async {
            migrations::migrate(&file, self.schema).await?;
            let mut to = Pool::sqlite(file.clone()).begin().await?;
            let tables = Tables::of(self.schema).await?;
            let mut from = self.pool.begin().await?;
            let rows = tables.copy(&mut from, &mut to, progress).await?;
            to.commit().await.map(|()| rows)
        };
        let written = written.await;
        file.close().await;
        persist_temporary(written, temporary, target).await
    }

    /// Closes the database.
    pub async fn close(self) {
        self.pool.close().await;
    }
}

/// Creates an empty temporary file beside `target`.
fn create_temporary(target: &Path) -> Result<PathBuf, StoreError> {
    let temporary = with_suffix(target, ".tmp");
    let _ = fs::remove_file(&temporary);
    Ok(create_private(&temporary).map(|_| temporary)?)
}

/// Syncs the temporary file and renames it to `target` if it was `written`, and removes it
/// otherwise.
async fn persist_temporary(
    written: Result<u64, StoreError>,
    temporary: PathBuf,
    target: &Path,
) -> Result<u64, StoreError> {
    let target = target.to_owned();
    blocking(move || {
        let settled = written.and_then(|rows| {
            let synced = File::options().write(true).open(&temporary).and_then(|f| f.sync_all());
            let moved = synced.and_then(|()| fs::rename(&temporary, &target));
            moved.map_err(FileError::on("write", &target))?;
            target.parent().map_or(Ok(()), sync_folder)?;
            Ok(rows)
        });
        settled.inspect_err(|_| drop(fs::remove_file(&temporary)))
    })
    .await
}
