//! One connection to the server, and the detection of a connection that hangs.
//!
//! A timeout cannot tell a hung statement from a slow one: ending the lease on a million records
//! takes a minute. So when a statement has returned nothing for a while, the server is asked over
//! another connection what it is doing.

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
use crate::error::StoreError;
use crate::sql::connection::{Execution, RowSink};
use crate::sql::health::HealthRecorder;
use crate::sql::location::ServerUrl;
use crate::sql::statement::{Row, Value};
use crate::sql::{Sql, SqlExecutor};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The time between two probes of a statement that returns nothing.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// A connection hangs if this many probes in a row find the server waiting for its client. One more
/// probe is allowed for each `BYTES_PER_PROBE` of the statement, which may still be in transit.
const MAX_IDLE_PROBES: usize = 3;
const BYTES_PER_PROBE: usize = 1 << 20;

/// The limit on probes that the server rejects, as it does when it has no connection to spare.
const MAX_REFUSED_PROBES: usize = 150;

/// The SQLSTATE of a server that has run out of space.
const DISK_FULL: &str = "53100";

/// The settings that a server's or a role's defaults must not override.
///
/// The keepalives make the server release the lock of a vanished machine within half a minute.
/// Without `force_custom_plan`, a plan made for an empty table would be kept while an import fills
/// it. With the default `random_page_cost`, a table without statistics would be scanned for each
/// batch.
const SETTINGS: &str = "SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0; \
    SET lock_timeout = '30s'; SET client_min_messages = error; \
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3; \
    SET jit = off; SET random_page_cost = 1.1; SET plan_cache_mode = force_custom_plan; \
    SELECT set_config('synchronous_commit', 'on', false) \
    WHERE current_setting('synchronous_commit') = 'off'; \
    SELECT pg_backend_pid()";

/// Opens sessions, and tracks whether the server is reachable.
pub struct Connector {
    url: ServerUrl,
    /// The cause of the current outage. While there is one, requests fail without being sent.
    pub outage: watch::Sender<Option<String>>,
    pub health: HealthRecorder,
    /// Counts successful new connections.
    connections_made: AtomicU64,
}

impl Connector {
    pub fn new(url: &ServerUrl) -> Arc<Self> {
        Arc::new(Self {
            url: url.clone(),
            outage: watch::Sender::new(None),
            health: HealthRecorder::default(),
            connections_made: AtomicU64::new(0),
        })
    }

    /// Fails during an outage.
    pub fn check(&self) -> Result<(), StoreError> {
        self.outage.borrow().clone().map_or(Ok(()), |why| Err(StoreError::Unreachable(why)))
    }

    /// Starts an outage, or updates its cause.
    pub fn set_outage(&self, cause: &StoreError) {
        self.outage.send_replace(Some(cause.to_string()));
    }

    /// Opens a session with this `application_name`.
    pub async fn connect(self: &Arc<Self>, name: &str) -> Result<PostgresSession, StoreError> {
        let connect = async {
            let options = self.url.options()?.application_name(name);
            let mut connection = PgConnection::connect_with(&options).await?;
            let rows = connection.fetch_all(SETTINGS).await?;
            let process = rows.last().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?;
            Ok(PostgresSession { connection, process, connector: self.clone(), is_usable: true })
        };
        self.with_timeout(connect).await.map_err(|error| unreachable(cause(&error)))
    }

    /// Runs work on a new connection with a timeout. If the server does not even reject it, an
    /// outage starts. The exception is that another connection has succeeded meanwhile, because
    /// this one may then date from an outage that has ended.
    async fn with_timeout<T>(
        &self,
        work: impl Future<Output = Result<T, sqlx::Error>>,
    ) -> Result<T, sqlx::Error> {
        let timed_out = |_| Err(std::io::Error::other("the connection timed out").into());
        let before = self.connections_made.load(Ordering::Relaxed);
        let outcome = timeout(CONNECT_TIMEOUT, work).await.unwrap_or_else(timed_out);
        match &outcome {
            Ok(_) => _ = self.connections_made.fetch_add(1, Ordering::Relaxed),
            Err(sqlx::Error::Database(_)) => {}
            Err(_) if self.connections_made.load(Ordering::Relaxed) != before => {}
            Err(error) => self.set_outage(&unreachable(cause(error))),
        }
        outcome
    }

    /// Whether a server process is busy with something other than waiting for its client.
    async fn is_busy(&self, process: i32) -> Result<bool, sqlx::Error> {
        let probe = async {
            let mut other = PgConnection::connect_with(&self.url.options()?).await?;
            let sql = "SELECT 1 FROM pg_stat_activity WHERE pid = $1 AND state NOT LIKE 'idle%' \
                       AND wait_event_type IS DISTINCT FROM 'Client'";
            let found = sqlx::query(sql).bind(process).fetch_optional(&mut other).await?;
            other.close().await.map(|()| found.is_some())
        };
        self.with_timeout(probe).await
    }

    /// Waits until it is clear that a statement of `size` bytes will get no reply, and returns the
    /// cause.
    async fn wait_for_hang(
        &self,
        process: i32,
        size: usize,
        has_progressed: &AtomicBool,
    ) -> String {
        let mut idle = 0;
        let mut refused = 0;
        while idle < MAX_IDLE_PROBES + size / BYTES_PER_PROBE && refused < MAX_REFUSED_PROBES {
            sleep(PROBE_INTERVAL).await;
            if has_progressed.swap(false, Ordering::Relaxed) {
                idle = 0;
                refused = 0;
                continue;
            }
            match self.is_busy(process).await {
                Ok(true) => (idle, refused) = (0, 0),
                Ok(false) => idle += 1,
                Err(sqlx::Error::Database(_)) => refused += 1,
                Err(error) => return cause(&error),
            }
        }
        "the connection hangs".to_owned()
    }
}

/// The message omits the server's address, because other members may get to read it.
fn unreachable(cause: impl std::fmt::Display) -> StoreError {
    let next = "check that its server is running and accepts this user, then try again";
    StoreError::Unreachable(format!("the database cannot be reached ({cause}): {next}"))
}

fn cause(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(reported) => reported.message().to_owned(),
        sqlx::Error::Io(io) if io.kind() == std::io::ErrorKind::UnexpectedEof => {
            "the connection was closed".to_owned()
        }
        sqlx::Error::Io(io) => io.to_string(),
        other => other.to_string(),
    }
}

/// One connection to the server.
pub struct PostgresSession {
    connection: PgConnection,
    /// The ID of the server process behind this connection.
    process: i32,
    connector: Arc<Connector>,
    /// False once the connection has failed, or a statement was cancelled halfway.
    pub is_usable: bool,
}

impl PostgresSession {
    pub async fn query(&mut self, sql: &Sql, each: RowSink<'_>) -> Result<u64, StoreError> {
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

    /// Runs statements that have no bound values, in one round trip.
    pub async fn script(&mut self, text: &str) -> Result<(), StoreError> {
        self.send(AssertSqlSafe(text.to_owned()), 0, &mut |_| Ok(true)).await.map(drop)
    }

    async fn send(
        &mut self,
        query: impl Execute<'static, Postgres> + 'static,
        size: usize,
        each: RowSink<'_>,
    ) -> Result<u64, StoreError> {
        if !std::mem::replace(&mut self.is_usable, false) {
            return Err(unreachable("the connection was closed"));
        }
        let mut steps = self.connection.fetch_many(query);
        let has_progressed = AtomicBool::new(false);
        let work = async {
            let mut changed = 0;
            let mut wants_more = Ok(true);
            // All rows are read even if no more are wanted, because the server sends them anyway.
            while let Some(step) = steps.try_next().await? {
                has_progressed.store(true, Ordering::Relaxed);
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
            cause = self.connector.wait_for_hang(self.process, size, &has_progressed) => {
                return Err(unreachable(cause));
            }
        };
        let health = &self.connector.health;
        if let Err(sqlx::Error::Database(reported)) = &outcome
            && reported.code().is_some_and(|code| code == DISK_FULL)
        {
            health.out_of_space(reported.message());
        }
        let outcome = match outcome {
            Ok(outcome) => outcome,
            Err(error) => match refusal(&error) {
                Some(refusal) => Err(refusal),
                None => return Err(unreachable(cause(&error))),
            },
        };
        self.is_usable = true;
        outcome.inspect_err(|error| health.observe(error))
    }

    /// Closes the connection cleanly, so that the server logs no warning.
    pub async fn close(self) {
        let _ = timeout(PROBE_INTERVAL / 10, self.connection.close()).await;
    }
}

/// The error for a statement that the server rejected without ending the session.
fn refusal(error: &sqlx::Error) -> Option<StoreError> {
    let reported: &PgDatabaseError = error.as_database_error()?.try_downcast_ref()?;
    (reported.severity() == PgSeverity::Error).then(|| match reported.code() {
        // These codes stand for corrupted data and a corrupted index.
        "XX001" | "XX002" => StoreError::damaged(reported.message()),
        _ => StoreError::Refused(reported.message().to_owned()),
    })
}

impl SqlExecutor for &mut PostgresSession {
    fn run<'a>(self, sql: Sql, each: RowSink<'a>) -> Execution<'a>
    where
        Self: 'a,
    {
        Box::pin(async move { self.query(&sql, each).await })
    }
}
