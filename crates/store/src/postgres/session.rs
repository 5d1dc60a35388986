//! One connection to the server, and telling one that hangs from one that is at work.
//!
//! No timeout can: ending the lease on a million records rightly takes a minute. So when a statement
//! has given nothing for a while, the server is asked over another connection what it is doing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::postgres::{PgDatabaseError, PgSeverity};
use sqlx::{
    AssertSqlSafe, Connection, Either, Execute, Executor, PgConnection, Postgres, Row as _,
};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::dialect;
use crate::connection::{Ran, Runner, Sink};
use crate::sql::{Row, Sql, Value};
use crate::{ServerUrl, StoreError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Between two looks at a statement that gives nothing.
const LOOK_AFTER: Duration = Duration::from_secs(2);

/// A connection hangs if the server waits for us at so many looks in a row, and one more for each
/// so many bytes that may still be on their way to it.
const IDLE_LOOKS: usize = 3;
const BYTES_PER_LOOK: usize = 1 << 20;

/// The same where the server answers but will not say, as when it has no connection to spare.
const REFUSED_LOOKS: usize = 150;

/// What a server's or a role's own settings must not change. With the keepalives, the server frees
/// the lock of a node whose machine has vanished within half a minute. A plan that was made for an
/// empty table would be kept while an import fills it. And with the default cost of a random read, a
/// table without statistics would be read whole for each batch.
const SETTINGS: &str = "SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0; \
    SET lock_timeout = '30s'; SET client_min_messages = error; \
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3; \
    SET jit = off; SET random_page_cost = 1.1; SET plan_cache_mode = force_custom_plan; \
    SELECT set_config('synchronous_commit', 'on', false) \
    WHERE current_setting('synchronous_commit') = 'off'; \
    SELECT pg_backend_pid()";

/// Makes sessions, and knows whether the server is lost.
pub struct Dialer {
    url: ServerUrl,
    /// Why requests fail without being tried.
    pub lost: watch::Sender<Option<String>>,
    /// Counts the new connections that have worked.
    reached: AtomicU64,
}

impl Dialer {
    pub fn new(url: &ServerUrl) -> Arc<Self> {
        Arc::new(Self {
            url: url.clone(),
            lost: watch::Sender::new(None),
            reached: AtomicU64::new(0),
        })
    }

    /// Fails while the server is lost.
    pub fn check(&self) -> Result<(), StoreError> {
        self.lost.borrow().clone().map_or(Ok(()), |why| Err(StoreError::Unreachable(why)))
    }

    pub fn lose(&self, cause: &StoreError) {
        self.lost.send_replace(Some(cause.to_string()));
    }

    /// A session that the server lists under `name`.
    pub async fn connect(self: &Arc<Self>, name: &str) -> Result<Session, StoreError> {
        let connect = async {
            let options = self.url.options()?.application_name(name);
            let mut connection = PgConnection::connect_with(&options).await?;
            let rows = connection.fetch_all(SETTINGS).await?;
            let process = rows.last().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?;
            Ok(Session { connection, process, dialer: self.clone(), is_sound: true })
        };
        self.in_time(connect).await.map_err(|error| unreachable(cause(&error)))
    }

    /// Bounds work on a new connection. If not even a refusal comes, the server is lost, unless
    /// another has worked meanwhile: this one may be left over from an outage that has ended.
    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, sqlx::Error>>,
    ) -> Result<T, sqlx::Error> {
        let silent = |_| Err(std::io::Error::other("it does not answer").into());
        let before = self.reached.load(Ordering::Relaxed);
        let outcome = timeout(CONNECT_TIMEOUT, work).await.unwrap_or_else(silent);
        match &outcome {
            Ok(_) => _ = self.reached.fetch_add(1, Ordering::Relaxed),
            Err(sqlx::Error::Database(_)) => {}
            Err(_) if self.reached.load(Ordering::Relaxed) != before => {}
            Err(error) => self.lose(&unreachable(cause(error))),
        }
        outcome
    }

    /// Whether a process of the server is busy with something other than waiting for its client.
    async fn is_at_work(&self, process: i32) -> Result<bool, sqlx::Error> {
        let look = async {
            let mut other = PgConnection::connect_with(&self.url.options()?).await?;
            let sql = "SELECT 1 FROM pg_stat_activity WHERE pid = $1 AND state NOT LIKE 'idle%' \
                       AND wait_event_type IS DISTINCT FROM 'Client'";
            let found = sqlx::query(sql).bind(process).fetch_optional(&mut other).await?;
            other.close().await.map(|()| found.is_some())
        };
        self.in_time(look).await
    }

    /// Ends, with the cause, once it is clear that a statement of `size` bytes will get no answer.
    async fn hanging(&self, process: i32, size: usize, has_moved: &AtomicBool) -> String {
        let (mut idle, mut refused) = (0, 0);
        while idle < IDLE_LOOKS + size / BYTES_PER_LOOK && refused < REFUSED_LOOKS {
            sleep(LOOK_AFTER).await;
            if has_moved.swap(false, Ordering::Relaxed) {
                (idle, refused) = (0, 0);
                continue;
            }
            match self.is_at_work(process).await {
                Ok(true) => (idle, refused) = (0, 0),
                Ok(false) => idle += 1,
                Err(sqlx::Error::Database(_)) => refused += 1,
                Err(error) => return cause(&error),
            }
        }
        "the connection hangs".to_owned()
    }
}

/// It does not say where the server is, since members get to read it.
fn unreachable(cause: impl std::fmt::Display) -> StoreError {
    let next = "check that its server runs and lets this user in, then try again";
    StoreError::Unreachable(format!("the database cannot be reached ({cause}): {next}"))
}

fn cause(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(said) => said.message().to_owned(),
        sqlx::Error::Io(io) if io.kind() == std::io::ErrorKind::UnexpectedEof => {
            "the connection was closed".to_owned()
        }
        sqlx::Error::Io(io) => io.to_string(),
        other => other.to_string(),
    }
}

pub struct Session {
    connection: PgConnection,
    /// The server's.
    process: i32,
    dialer: Arc<Dialer>,
    /// Not after the connection has failed, nor after a caller has left in mid-statement.
    pub is_sound: bool,
}

impl Session {
    pub async fn query(&mut self, sql: &Sql, each: Sink<'_>) -> Result<u64, StoreError> {
        let mut query = sqlx::query(AssertSqlSafe(dialect::statement(&sql.text)));
        for value in &sql.values {
            query = match value {
                Value::Integer(number) => query.bind(number),
                Value::Text(text) => query.bind(text.as_deref().map(dialect::escaped)),
                Value::Bytes(bytes) => query.bind(bytes),
            };
        }
        self.send(query, sql.values.iter().map(Value::size).sum(), each).await
    }

    /// Runs statements without values, in one round trip.
    pub async fn script(&mut self, text: &str) -> Result<(), StoreError> {
        self.send(AssertSqlSafe(text.to_owned()), 0, &mut |_| Ok(true)).await.map(drop)
    }

    async fn send(
        &mut self,
        query: impl Execute<'static, Postgres> + 'static,
        size: usize,
        each: Sink<'_>,
    ) -> Result<u64, StoreError> {
        if !std::mem::replace(&mut self.is_sound, false) {
            return Err(unreachable("the connection was closed"));
        }
        let (mut steps, has_moved) = (self.connection.fetch_many(query), AtomicBool::new(false));
        let work = async {
            let (mut changed, mut wants_more) = (0, Ok(true));
            // To the end in any case, since the server sends it all.
            while let Some(step) = steps.try_next().await? {
                has_moved.store(true, Ordering::Relaxed);
                match (step, &wants_more) {
                    (Either::Left(done), _) => changed += done.rows_affected(),
                    (Either::Right(row), Ok(true)) => wants_more = each(&Row::Postgres(row)),
                    (Either::Right(_), _) => {}
                }
            }
            Ok::<_, sqlx::Error>(wants_more.map(|_| changed))
        };
        let outcome = tokio::select! {
            biased;
            outcome = work => outcome,
            cause = self.dialer.hanging(self.process, size, &has_moved) => {
                return Err(unreachable(cause));
            }
        };
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => match refusal(&error) {
                Some(refusal) => Err(refusal),
                None => return Err(unreachable(cause(&error))),
            },
        };
        self.is_sound = true;
        outcome
    }

    /// Says goodbye, which spares the server's log a complaint.
    pub async fn close(self) {
        let _ = timeout(LOOK_AFTER / 10, self.connection.close()).await;
    }
}

/// The error of a server that has turned down a statement, and goes on with the session.
fn refusal(error: &sqlx::Error) -> Option<StoreError> {
    let said: &PgDatabaseError = error.as_database_error()?.try_downcast_ref()?;
    (said.severity() == PgSeverity::Error).then(|| match said.code() {
        // Corrupted data, and a corrupted index.
        "XX001" | "XX002" => StoreError::damaged(said.message()),
        _ => StoreError::Refused(said.message().to_owned()),
    })
}

impl Runner for &mut Session {
    fn run<'a>(self, sql: Sql, each: Sink<'a>) -> Ran<'a>
    where
        Self: 'a,
    {
        Box::pin(async move { self.query(&sql, each).await })
    }
}
