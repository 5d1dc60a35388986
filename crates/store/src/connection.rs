//! Where a statement runs: on a pool or in a transaction, of either database.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};
use sqlx::{AssertSqlSafe, Either, Executor, Sqlite, SqlitePool};

use super::postgres::Server;
use super::sql::{Row, Sql, Value};
use super::{StoreError, postgres};

/// Takes a row, and says whether it wants another.
pub(super) type Sink<'a> = &'a mut (dyn FnMut(&Row) -> Result<bool, StoreError> + Send);

/// How many rows a statement has changed.
pub(super) type Ran<'a> = BoxFuture<'a, Result<u64, StoreError>>;

pub(super) trait Runner: Send {
    fn run<'a>(self, sql: Sql, each: Sink<'a>) -> Ran<'a>
    where
        Self: 'a;
}

/// Connections, each of which serves one statement or one transaction at a time.
#[derive(Clone)]
pub(super) enum Pool {
    Sqlite(SqlitePool),
    PostgresReaders(Arc<Server>),
    PostgresWriter(Arc<Server>),
}

/// It sees the database as of one moment, and is rolled back unless it is committed.
pub(super) enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(Box<postgres::Transaction>),
}

impl Pool {
    pub fn server(&self) -> Option<&Arc<Server>> {
        match self {
            Self::Sqlite(_) => None,
            Self::PostgresReaders(server) | Self::PostgresWriter(server) => Some(server),
        }
    }

    pub fn begin(&self) -> BoxFuture<'_, Result<Transaction, StoreError>> {
        Box::pin(async move {
            Ok(match self {
                Self::Sqlite(pool) => Transaction::Sqlite(pool.begin().await?),
                Self::PostgresReaders(server) => Transaction::Postgres(server.begin(false).await?),
                Self::PostgresWriter(server) => Transaction::Postgres(server.begin(true).await?),
            })
        })
    }

    /// Waits for work under way.
    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            Self::PostgresReaders(server) | Self::PostgresWriter(server) => server.close().await,
        }
    }
}

impl Transaction {
    /// An error means that nothing has changed, unless it is [`StoreError::InDoubt`].
    pub fn commit(self) -> BoxFuture<'static, Result<(), StoreError>> {
        match self {
            Self::Sqlite(transaction) => async { Ok(transaction.commit().await?) }.boxed(),
            Self::Postgres(transaction) => transaction.commit().boxed(),
        }
    }
}

impl Runner for &Pool {
    fn run<'a>(self, sql: Sql, each: Sink<'a>) -> Ran<'a>
    where
        Self: 'a,
    {
        match self {
            Pool::Sqlite(pool) => on_sqlite(pool, sql, each),
            Pool::PostgresReaders(server) => server.read(sql, each).boxed(),
            // Only of a transaction can it be found out afterwards whether it was committed.
            Pool::PostgresWriter(_) => Box::pin(async move {
                let mut transaction = self.begin().await?;
                let changed = transaction.run(sql, each).await?;
                transaction.commit().await.map(|()| changed)
            }),
        }
    }
}

impl Runner for &mut Transaction {
    fn run<'a>(self, sql: Sql, each: Sink<'a>) -> Ran<'a>
    where
        Self: 'a,
    {
        match self {
            Transaction::Sqlite(transaction) => on_sqlite(&mut **transaction, sql, each),
            Transaction::Postgres(transaction) => {
                Box::pin(async move { transaction.session()?.query(&sql, each).await })
            }
        }
    }
}

fn on_sqlite<'a>(on: impl Executor<'a, Database = Sqlite>, sql: Sql, each: Sink<'a>) -> Ran<'a> {
    let mut query = sqlx::query(AssertSqlSafe(sql.text));
    for value in sql.values {
        query = match value {
            Value::Integer(number) => query.bind(number),
            Value::Text(text) => query.bind(text),
            Value::Bytes(bytes) => query.bind(bytes),
        };
    }
    let (mut steps, mut changed) = (on.fetch_many(query), 0);
    Box::pin(async move {
        while let Some(step) = steps.try_next().await? {
            match step {
                Either::Left(done) => changed += done.rows_affected(),
                Either::Right(row) => {
                    if !each(&Row::Sqlite(row))? {
                        break;
                    }
                }
            }
        }
        Ok(changed)
    })
}
