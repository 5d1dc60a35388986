//! The schema's migrations, and applying them to SQLite. [`holder`](super::postgres::holder) applies
//! them to PostgreSQL.

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{SqlSafeStr, SqlitePool};

use crate::error::StoreError;

/// Every schema change, in order. A released migration is never edited. Each one is written for
/// both databases, uses only the types `INTEGER`, `BIGINT`, `TEXT` and `BLOB`, and gives every
/// table a primary key.
pub const MIGRATIONS: [(&str, &str); 10] = [
    ("first tables", include_str!("0001_first_tables.sql")),
    ("rules", include_str!("0002_rules.sql")),
    ("library", include_str!("0003_library.sql")),
    ("access", include_str!("0004_access.sql")),
    ("certificates", include_str!("0005_certificates.sql")),
    ("harvest", include_str!("0006_harvest.sql")),
    ("saved queries", include_str!("0007_saved_queries.sql")),
    ("retractions", include_str!("0008_retractions.sql")),
    ("trade", include_str!("0009_trade.sql")),
    ("saved searches", include_str!("0010_saved_searches.sql")),
];

/// Brings an SQLite database up to the migration with number `last`.
pub(crate) async fn migrate(pool: &SqlitePool, last: usize) -> Result<(), StoreError> {
    let migrations = (1..).zip(&MIGRATIONS[..last]).map(|(version, &(name, sql))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    let migrator = Migrator::with_migrations(migrations.collect());
    let mut connection = pool.acquire().await?;
    migrator.run_direct(None, &mut *connection, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(_) => StoreError::NewerSchema,
        edited @ MigrateError::VersionMismatch(_) => StoreError::damaged(edited),
        MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => cause.into(),
        other => StoreError::Sql(other.into()),
    })
}
