//! A database that is only read: to look at it, and to copy it whole.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_core::tasks::blocking;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};

use super::connection::{Pool, Transaction};
use super::copying::Tables;
use super::folders::{create_private, sync_folder};
use super::postgres::{Server, holder};
use super::sql::Sql;
use super::{
    DatabaseLocation, FileError, HeldContent, MIGRATIONS, Owner, StoreError, contents, schema,
};

pub(super) fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), suffix.as_ref()]).into()
}

/// A database that is only read, also while its node runs. It is not migrated.
pub struct Reading {
    pub(super) pool: Pool,
    /// The number of its last migration.
    pub(super) schema: usize,
}

impl Reading {
    /// Opens a database that its node may be writing to. One of a newer release is refused, and so
    /// is one on a server that is not `owner`'s.
    pub async fn open(place: &DatabaseLocation, owner: &Owner) -> Result<Self, StoreError> {
        match place {
            DatabaseLocation::File(path) => {
                Self::of_file(SqliteConnectOptions::new().filename(path).read_only(true)).await
            }
            DatabaseLocation::Server(url) => {
                Self::of_server(Pool::PostgresReaders(Server::new(url)), owner).await
            }
        }
    }

    /// The same for one that nobody may write to meanwhile. A server's is locked.
    pub async fn alone(place: &DatabaseLocation, owner: &Owner) -> Result<Self, StoreError> {
        match place {
            DatabaseLocation::File(path) => Self::at_rest(path).await,
            DatabaseLocation::Server(url) => {
                let server = Server::new(url);
                server.impatient.cancel();
                Self::of_server(Pool::PostgresWriter(server), owner).await
            }
        }
    }

    /// Opens a file that nobody writes to, which then gains no file beside it.
    pub async fn at_rest(path: &Path) -> Result<Self, StoreError> {
        let [has_log, has_journal] = ["-wal", "-journal"].map(|s| with_suffix(path, s).exists());
        // A journal is left by a crash while the database was made, and has to be rolled back.
        let options = SqliteConnectOptions::new().filename(path).read_only(!has_journal);
        Self::of_file(options.immutable(!has_log && !has_journal)).await
    }

    async fn of_file(options: SqliteConnectOptions) -> Result<Self, StoreError> {
        let options = options.busy_timeout(Duration::from_secs(30));
        let pool = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
        let pool = Pool::Sqlite(pool);
        let sql = "SELECT COUNT(*) FROM sqlite_master WHERE name = '_sqlx_migrations'";
        let mut schema: i64 = Sql::new(sql).fetch_one(&pool).await?;
        if schema > 0 {
            let sql = "SELECT COALESCE(MAX(version), 0) FROM _sqlx_migrations";
            schema = Sql::new(sql).fetch_one(&pool).await?;
        }
        if schema as usize > MIGRATIONS.len() {
            pool.close().await;
            return Err(StoreError::Newer);
        }
        Ok(Self { pool, schema: schema as usize })
    }

    pub(super) async fn of_server(pool: Pool, owner: &Owner) -> Result<Self, StoreError> {
        let schema = match &mut pool.begin().await? {
            Transaction::Postgres(moment) => holder::schema(moment.session()?, owner).await?,
            Transaction::Sqlite(_) => 0,
        };
        Ok(Self { pool, schema })
    }

    /// Whether no node has ever used it.
    pub fn is_empty(&self) -> bool {
        self.schema == 0
    }

    /// Its [stamp](super::Store::stamp).
    pub async fn stamp(&self) -> Result<Option<i64>, StoreError> {
        if self.is_empty() { Ok(None) } else { schema::stamp(&self.pool).await }
    }

    /// A server's version, and whether the connection to it is encrypted.
    pub async fn server(&self) -> Result<(String, bool), StoreError> {
        let sql = "SELECT split_part(current_setting('server_version'), ' ', 1), ssl::int \
                   FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
        let (version, tls): (String, i64) = Sql::new(sql).fetch_one(&self.pool).await?;
        Ok((version, tls == 1))
    }

    /// All content that is held.
    pub async fn contents(&self) -> Result<Vec<HeldContent>, StoreError> {
        contents::select(&self.pool, "seeding < 2 AND $1 = ''", "").await
    }

    /// Writes the database as of one moment to an SQLite file, for its owner's eyes only.
    pub async fn copy_to(&self, place: &Path) -> Result<(), StoreError> {
        match self.pool {
            Pool::Sqlite(_) => {
                let beside = begin_file(place)?;
                let query = Sql::new("VACUUM INTO $1").bind(&*beside.to_string_lossy());
                settle_file(query.execute(&self.pool).await, beside, place).await.map(drop)
            }
            _ => self.write_file(place, &|_| {}).await.map(drop),
        }
    }

    /// Copies all into a database that is empty, checks the copy, and counts its rows. That is done
    /// whole or not at all. A database with just the same rows counts as that copy.
    pub async fn move_to(
        &self,
        place: &DatabaseLocation,
        owner: &Owner,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        if let Some(path) = place.path().filter(|path| !path.metadata().is_ok_and(|m| m.len() > 0))
        {
            // SQLite would take the log of a deleted database for the new one's.
            for suffix in ["-wal", "-shm", "-journal"] {
                let _ = fs::remove_file(with_suffix(path, suffix));
            }
            return self.write_file(path, progress).await;
        }
        let target = Self::alone(place, owner).await?;
        let moved = async {
            let tables = Tables::of(self.schema).await?;
            let (mut from, mut to) = (self.pool.begin().await?, target.pool.begin().await?);
            match &mut to {
                Transaction::Postgres(server) if target.is_empty() => {
                    holder::migrate(server.session()?, owner, (0, self.schema)).await?;
                    let rows = tables.copy(&mut from, &mut to, progress).await?;
                    to.commit().await.map(|()| rows)
                }
                _ if target.schema != self.schema => Err(StoreError::Occupied),
                _ => tables.compare(&mut from, &mut to).await?.ok_or(StoreError::Occupied),
            }
        };
        let moved = moved.await;
        target.close().await;
        moved
    }

    async fn write_file(
        &self,
        place: &Path,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<u64, StoreError> {
        let beside = begin_file(place)?;
        // The file counts only once it has been synced and renamed.
        let options = SqliteConnectOptions::new()
            .filename(&beside)
            .journal_mode(SqliteJournalMode::Memory)
            .synchronous(SqliteSynchronous::Off)
            .pragma("cache_size", "-32768");
        let file = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(options);
        let written = async {
            schema::migrate(&file, self.schema).await?;
            let mut to = Transaction::Sqlite(file.begin().await?);
            let (tables, mut from) = (Tables::of(self.schema).await?, self.pool.begin().await?);
            let rows = tables.copy(&mut from, &mut to, progress).await?;
            to.commit().await.map(|()| rows)
        };
        let written = written.await;
        file.close().await;
        settle_file(written, beside, place).await
    }

    pub async fn close(self) {
        self.pool.close().await;
    }
}

/// An empty file beside `place`.
fn begin_file(place: &Path) -> Result<PathBuf, StoreError> {
    let beside = with_suffix(place, ".tmp");
    let _ = fs::remove_file(&beside);
    Ok(create_private(&beside).map(|_| beside)?)
}

/// Moves that file to its place if it has been `written`, and else removes it.
async fn settle_file(
    written: Result<u64, StoreError>,
    beside: PathBuf,
    place: &Path,
) -> Result<u64, StoreError> {
    let place = place.to_owned();
    blocking(move || {
        let settled = written.and_then(|rows| {
            let synced = File::options().write(true).open(&beside).and_then(|f| f.sync_all());
            let moved = synced.and_then(|()| fs::rename(&beside, &place));
            moved.map_err(FileError::on("write", &place))?;
            place.parent().map_or(Ok(()), sync_folder)?;
            Ok(rows)
        });
        settled.inspect_err(|_| drop(fs::remove_file(&beside)))
    })
    .await
}
