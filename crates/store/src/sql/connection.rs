//! Connection pools and transactions of either database, on which statements run.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};
use sqlx::{AssertSqlSafe, Either, Executor, Sqlite, SqlitePool};

use super::health::HealthRecorder;
use super::postgres::PostgresServer;
use super::statement::{Row, Value};
use super::{Sql, postgres};
use crate::error::StoreError;

/// Receives one row, and returns whether it wants another.
pub type RowSink<'a> = &'a mut (dyn FnMut(&Row) -> Result<bool, StoreError> + Send);

/// A running statement, which resolves to the number of rows that it changed.
pub type Execution<'a> = BoxFuture<'a, Result<u64, StoreError>>;

/// Something that a statement can run on: a pool, a transaction or a session.
pub trait SqlExecutor: Send {
    fn run<'a>(self, sql: Sql, each: RowSink<'a>) -> Execution<'a>
    where
        Self: 'a;
}

/// A set of connections, each of which serves one statement or transaction at a time.
#[derive(Clone)]
pub enum Pool {
    Sqlite(SqlitePool, HealthRecorder),
    PostgresReaders(Arc<PostgresServer>),
    PostgresWriter(Arc<PostgresServer>),
}

/// A transaction. It sees one snapshot of the database, and is rolled back unless it is committed.
pub enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>, HealthRecorder),
    Postgres(Box<postgres::PostgresTransaction>),
}

impl Pool {
    /// A pool of SQLite connections that shares its health with no other.
    pub fn sqlite(pool: SqlitePool) -> Self {
        Self::Sqlite(pool, HealthRecorder::default())
    }

    pub fn health(&self) -> &HealthRecorder {
        match self {
            Self::Sqlite(_, health) => health,
            Self::PostgresReaders(server) | Self::PostgresWriter(server) => server.health(),
        }
    }

    /// The PostgreSQL server, if the database is on one.
    pub fn server(&self) -> Option<&Arc<PostgresServer>> {
        match self {
            Self::Sqlite(..) => None,
            Self::PostgresReaders(server) | Self::PostgresWriter(server) => Some(server),
        }
    }

    pub fn begin(&self) -> BoxFuture<'_, Result<Transaction, StoreError>> {
        Box::pin(async move {
            Ok(match self {
                Self::Sqlite(pool, health) => {
                    Transaction::Sqlite(observed(pool.begin().await, health)?, health.clone())
                }
                Self::PostgresReaders(server) => Transaction::Postgres(server.begin(false).await?),
                Self::PostgresWriter(server) => Transaction::Postgres(server.begin(true).await?),
            })
        })
    }

    /// Waits for running statements, and closes the connections.
    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool, _) => pool.close().await,
            Self::PostgresReaders(server) | Self::PostgresWriter(server) => server.close().await,
        }
    }
}

impl Transaction {
    /// Commits. An error means that nothing has changed, unless it is [`StoreError::InDoubt`].
    pub fn commit(self) -> BoxFuture<'static, Result<(), StoreError>> {
        match self {
            Self::Sqlite(transaction, health) => {
                async move { observed(transaction.commit().await, &health) }.boxed()
            }
            Self::Postgres(transaction) => transaction.commit().boxed(),
        }
    }
}

impl SqlExecutor for &Pool {
    fn run<'a>(self, sql: Sql, each: RowSink<'a>) -> Execution<'a>
    where
        Self: 'a,
    {
        match self {
            Pool::Sqlite(pool, health) => on_sqlite(pool, health, sql, each),
            Pool::PostgresReaders(server) => server.read(sql, each).boxed(),
            // A write always gets a transaction, because only then can its outcome be determined
            // after a lost connection.
            Pool::PostgresWriter(_) => Box::pin(async move {
                let mut transaction = self.begin().await?;
                let changed = transaction.run(sql, each).await?;
                transaction.commit().await.map(|()| changed)
            }),
        }
    }
}

impl SqlExecutor for &mut Transaction {
    fn run<'a>(self, sql: Sql, each: RowSink<'a>) -> Execution<'a>
    where
        Self: 'a,
    {
        match self {
            Transaction::Sqlite(transaction, health) => {
                on_sqlite(&mut **transaction, health, sql, each)
            }
            Transaction::Postgres(transaction) => {
                Box::pin(async move { transaction.session()?.query(&sql, each).await })
            }
        }
    }
}

fn observed<T>(outcome: sqlx::Result<T>, health: &HealthRecorder) -> Result<T, StoreError> {
    outcome.map_err(StoreError::from).inspect_err(|error| health.observe(error))
}

fn on_sqlite<'a>(
    on: impl Executor<'a, Database = Sqlite>,
    health: &'a HealthRecorder,
    sql: Sql,
    each: RowSink<'a>,
) -> Execution<'a> {
    let mut query = sqlx::query(AssertSqlSafe(sql.text));
    for value in sql.values {
        query = match value {
            Value::Integer(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
            Value::Bytes(bytes) => query.bind(bytes),
        };
    }
    let mut steps = on.fetch_many(query);
    let mut changed = 0;
    Box::pin(async move {
        while let Some(step) = observed(steps.try_next().await, health)? {
            match step {
                Either::Left(done) => changed += done.rows_affected(),
                Either::Right(row) => {
                    if !each(&Row::Sqlite(row)).inspect_err(|error| health.observe(error))? {
                        break;
                    }
                }
            }
        }
        Ok(changed)
    })
}
