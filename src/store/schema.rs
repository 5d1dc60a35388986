//! Bringing a database to this release's schema, and copying it whole.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{Connection, SqliteConnection};

use super::folders::{create_private, sync_folder};
use super::{FileError, HeldContent, MIGRATIONS, StoreError, contents};
use crate::tasks::blocking;

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    OsString::from_iter([path.as_os_str(), suffix.as_ref()]).into()
}

/// A database that is only read, also while its node runs. It is not migrated.
pub struct Reading {
    connection: SqliteConnection,
    /// The number of its last migration.
    schema: usize,
}

impl Reading {
    /// Opens a database that its node may be writing to. One of a newer release is refused.
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        Self::with(SqliteConnectOptions::new().filename(path).read_only(true)).await
    }

    /// The same for one that nobody writes to, which then gains no file beside it.
    pub async fn at_rest(path: &Path) -> Result<Self, StoreError> {
        let [has_log, has_journal] = ["-wal", "-journal"].map(|s| with_suffix(path, s).exists());
        // A journal is left by a crash while the database was made, and has to be rolled back.
        let options = SqliteConnectOptions::new().filename(path).read_only(!has_journal);
        Self::with(options.immutable(!has_log && !has_journal)).await
    }

    async fn with(options: SqliteConnectOptions) -> Result<Self, StoreError> {
        let options = options.busy_timeout(Duration::from_secs(30));
        let mut connection = SqliteConnection::connect_with(&options).await?;
        let sql = "SELECT COUNT(*) FROM sqlite_master WHERE name = '_sqlx_migrations'";
        let mut schema: i64 = sqlx::query_scalar(sql).fetch_one(&mut connection).await?;
        if schema > 0 {
            let sql = "SELECT COALESCE(MAX(version), 0) FROM _sqlx_migrations";
            schema = sqlx::query_scalar(sql).fetch_one(&mut connection).await?;
        }
        if schema as usize > MIGRATIONS.len() {
            connection.close().await?;
            return Err(StoreError::Newer);
        }
        Ok(Self { connection, schema: schema as usize })
    }

    /// Writes the database as of one moment to `place`, for its owner's eyes only.
    pub async fn copy_to(&mut self, place: &Path) -> Result<(), StoreError> {
        let (beside, place) = (with_suffix(place, ".tmp"), place.to_owned());
        let _ = fs::remove_file(&beside);
        create_private(&beside)?;
        let query = sqlx::query("VACUUM INTO $1").bind(beside.to_string_lossy().into_owned());
        let written = query.execute(&mut self.connection).await;
        blocking(move || {
            let settled = written.map_err(StoreError::from).and_then(|_| {
                let synced = File::options().write(true).open(&beside).and_then(|f| f.sync_all());
                let moved = synced.and_then(|()| fs::rename(&beside, &place));
                moved.map_err(FileError::on("write", &place))?;
                Ok(place.parent().map_or(Ok(()), sync_folder)?)
            });
            settled.inspect_err(|_| drop(fs::remove_file(&beside)))
        })
        .await
    }

    /// All content that is held.
    pub async fn contents(&mut self) -> Result<Vec<HeldContent>, StoreError> {
        contents::select(&mut self.connection, "seeding < 2 AND $1 = ''", "").await
    }

    pub async fn close(self) -> Result<(), StoreError> {
        Ok(self.connection.close().await?)
    }
}

/// Refuses a database of a newer release before anything is written to it, and copies one of an
/// older release to `NAME.schema-N`.
pub(super) async fn prepare(path: &Path) -> Result<(), StoreError> {
    if !path.exists() {
        return Ok(());
    }
    let mut database = Reading::at_rest(path).await?;
    if (1..MIGRATIONS.len()).contains(&database.schema) {
        let copy = with_suffix(path, &format!(".schema-{}", database.schema));
        let copied = database.copy_to(&copy).await;
        copied.map_err(|cause| StoreError::NotCopied(Box::new(cause)))?;
        tracing::info!("the database is migrated; {} has it as it was", copy.display());
    }
    database.close().await
}

#[cfg(test)]
mod tests {
    use sqlx::SqlSafeStr;
    use sqlx::migrate::{Migration, MigrationType, Migrator};
    use tempfile::TempDir;

    use super::*;
    use crate::store::Store;

    /// A database as the first migration leaves it, which has given out 7 record ids.
    async fn first_schema(path: &Path) {
        let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
        let mut connection = SqliteConnection::connect_with(&options).await.unwrap();
        let (name, sql) = MIGRATIONS[0];
        let first =
            Migration::new(1, name.into(), MigrationType::Simple, sql.into_sql_str(), false);
        let migrator = Migrator::with_migrations(vec![first]);
        migrator.run_direct(None, &mut connection, false).await.unwrap();
        let sql = "UPDATE counters SET value = 7 WHERE name = 'last_record'";
        sqlx::query(sql).execute(&mut connection).await.unwrap();
        connection.close().await.unwrap();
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
        assert_eq!(Reading::at_rest(&path).await.unwrap().schema, MIGRATIONS.len());
        let mut copy = Reading::at_rest(&dir.path().join("db.schema-1")).await.unwrap();
        let query = sqlx::query_scalar("SELECT value FROM counters WHERE name = 'last_record'");
        let last: i64 = query.fetch_one(&mut copy.connection).await.unwrap();
        assert_eq!((copy.schema, last), (1, 7));
    }

    #[tokio::test]
    async fn without_that_copy_nothing_is_migrated() {
        let dir = TempDir::new().unwrap();
        let path = dir.path().join("db");
        first_schema(&path).await;
        let before = fs::read(&path).unwrap();
        fs::create_dir(dir.path().join("db.schema-1")).unwrap();
        assert!(matches!(Store::open(&path).await, Err(StoreError::NotCopied(_))));
        assert!(fs::read(&path).unwrap() == before);
        assert_eq!(names(&dir), ["db", "db.schema-1"]);
    }
}
