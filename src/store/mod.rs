//! What a node keeps: the SQL database, which is the truth, and the folders that hold content.

mod audit;
mod contents;
mod events;
mod folders;
mod following;
mod hubs;
mod intake;
mod journal;
mod library;
mod membership;
mod news;
mod readers;
mod records;
mod retention;
mod revoked;
mod rules;
mod schema;
mod sieve;
mod signers;
mod soundness;
#[cfg(test)]
mod tests;
mod transfers;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{SqlSafeStr, SqlitePool};
use tokio::sync::watch;

pub use audit::{AuditAction, AuditEntry, AuditFilter, Deed};
pub use contents::{HeldContent, Label};
pub use events::{Event, EventKind, Notice};
pub use folders::{FileError, Folders, copy_files, create_private, same_bytes, sync_folder};
pub use following::Followed;
pub use hubs::KnownHub;
pub use intake::{Intake, Log, Position, Verdict};
pub use journal::{Append, Keeping};
pub use library::StoredTable;
pub use membership::{Admission, Invited};
pub use news::{Fetching, News, OutsideItem, Subject, Taking};
pub use readers::Access;
pub use records::{Changes, Offered, Shelf, Stretch, is_full};
pub use rules::StoredRule;
pub use schema::Reading;
pub use soundness::Custody;
pub use transfers::{Control, Downloads};

/// Every change of the schema, in order. One that has been released is never edited.
const MIGRATIONS: [(&str, &str); 5] = [
    ("first tables", include_str!("migrations/0001_first_tables.sql")),
    ("rules", include_str!("migrations/0002_rules.sql")),
    ("library", include_str!("migrations/0003_library.sql")),
    ("access", include_str!("migrations/0004_access.sql")),
    ("certificates", include_str!("migrations/0005_certificates.sql")),
];

/// Rows to a statement: few round trips, and far below any limit on bound values.
const ROWS_PER_STATEMENT: usize = 250;

type Transaction = sqlx::Transaction<'static, sqlx::Sqlite>;
type Sql = sqlx::QueryBuilder<sqlx::Sqlite>;

/// Why the database cannot do what was asked.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The database refused or failed.
    #[error("the database failed ({0}): check that its disk is writable and has room")]
    Sql(#[from] sqlx::Error),
    /// A later release has migrated the database.
    #[error("the database was written by a newer release of axep: run that release")]
    Newer,
    /// The copy that has to come before a migration cannot be made.
    #[error("the database is not migrated until it has been copied, and {0}")]
    NotCopied(Box<StoreError>),
    /// A copy of the database cannot be written.
    #[error("{0}; check the permissions and the free space")]
    File(#[from] FileError),
    /// A row does not hold what it should.
    #[error("the database holds a damaged entry ({0}): restore it from a backup")]
    Damaged(String),
}

impl StoreError {
    /// For `map_err`, where a stored value does not parse.
    pub fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }
}

/// The node's database.
#[derive(Clone)]
pub struct Store {
    /// SQLite has one writer at a time. Queueing for one connection spares it the busy waits.
    writer: SqlitePool,
    readers: SqlitePool,
    signers: Arc<signers::Signers>,
    written: watch::Sender<()>,
    happened: watch::Sender<()>,
    pending: Arc<audit::Pending>,
}

impl Store {
    /// Opens the SQLite database at `path`, creating or migrating it as needed.
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        schema::prepare(path).await?;
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(30));
        let pool = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .test_before_acquire(false)
                .acquire_timeout(Duration::from_secs(300))
        };
        // AXOIDs are random, so an import touches pages all over their index.
        let writer = pool(1).connect_with(options.clone().pragma("cache_size", "-32768")).await?;
        migrate(&writer).await?;
        let readers = pool(6).connect_lazy_with(options);
        let signers = Arc::new(signers::Signers::load(&writer).await?);
        let (written, happened) = Default::default();
        Ok(Self { writer, readers, signers, written, happened, pending: Arc::default() })
    }

    /// Fires after records or held content have changed.
    pub fn written(&self) -> watch::Receiver<()> {
        self.written.subscribe()
    }

    /// Commits a change to records or held content.
    async fn commit(&self, transaction: Transaction) -> Result<(), StoreError> {
        transaction.commit().await?;
        self.written.send_replace(());
        Ok(())
    }

    /// Waits for work under way and closes the database.
    pub async fn close(&self) {
        if let Err(error) = self.write_audit(true).await {
            tracing::error!("the last entries of the audit log are lost: {error}");
        }
        self.readers.close().await;
        self.writer.close().await;
    }
}

async fn migrate(pool: &SqlitePool) -> Result<(), StoreError> {
    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    let migrator = Migrator::with_migrations(migrations.collect());
    let mut connection = pool.acquire().await?;
    migrator.run_direct(None, &mut *connection, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(_) => StoreError::Newer,
        edited @ MigrateError::VersionMismatch(_) => StoreError::damaged(edited),
        other => StoreError::Sql(other.into()),
    })
}

/// Reserves `count` numbers of a counter, and gives the first.
async fn draw(within: &mut Transaction, counter: &str, count: usize) -> Result<i64, StoreError> {
    let sql = "UPDATE counters SET value = value + $1 WHERE name = $2 RETURNING value";
    let query = sqlx::query_scalar(sql).bind(count as i64).bind(counter);
    let last: i64 = query.fetch_one(&mut **within).await?;
    Ok(last - count as i64 + 1)
}

/// Appends `(?, ?, …)`.
fn push_list<'a, T>(sql: &mut Sql, values: impl IntoIterator<Item = T>)
where
    T: sqlx::Encode<'a, sqlx::Sqlite> + sqlx::Type<sqlx::Sqlite>,
{
    let mut list = sql.push("(").separated(", ");
    for value in values {
        list.push_bind(value);
    }
    sql.push(")");
}
