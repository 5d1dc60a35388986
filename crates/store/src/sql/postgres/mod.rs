//! PostgreSQL: one writer (as on SQLite), a few readers, and recovery from lost connections.
//!
//! The writer's session holds the advisory lock that keeps other processes out, so nothing is
//! written without it. Every commit stores a random mark. After a reconnect, the stored mark shows
//! whether the last commit arrived, and whether the database is still as this node left it.
//!
//! sqlx's pool is not used, because it waits without a limit for a connection that hangs.

pub mod dialect;
pub mod holder;
mod session;
mod transaction;

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use axep_core::tasks::{Tasks, lock};
use session::{Connector, PostgresSession};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use transaction::PooledSession;
pub use transaction::PostgresTransaction;

use super::connection::RowSink;
use super::health::HealthRecorder;
use super::location::ServerUrl;
use super::{READ_CONNECTIONS, Sql};
use crate::error::StoreError;

/// How often the writer's session is pinged, or a reconnect is attempted during an outage.
const PING_INTERVAL: Duration = Duration::from_secs(1);

/// The writer's session, and what is known of its commits.
#[derive(Default)]
struct WriterSlot {
    session: Option<PostgresSession>,
    /// The mark of the last commit, once the database has been read.
    mark: Option<i64>,
    /// The mark of a commit that was sent and got no reply.
    unanswered: Option<i64>,
}

/// The connections to one PostgreSQL database.
pub struct PostgresServer {
    connector: Arc<Connector>,
    /// The `application_name` of the writer's sessions, which is unique to this process.
    name: String,
    writer: Arc<tokio::sync::Mutex<WriterSlot>>,
    reader_permits: Arc<Semaphore>,
    idle: Mutex<Vec<PostgresSession>>,
    /// Cancelled when commits are no longer to wait for the server's return.
    pub stop_waiting: CancellationToken,
    pub tasks: Tasks,
}

impl PostgresServer {
    /// Creates the pool. It connects on first use.
    pub fn new(url: &ServerUrl) -> Arc<Self> {
        Arc::new(Self {
            connector: Connector::new(url),
            name: format!("axep writer {:016x}", rand::random::<u64>()),
            writer: Arc::default(),
            reader_permits: Arc::new(Semaphore::new(READ_CONNECTIONS as usize)),
            idle: Mutex::default(),
            stop_waiting: CancellationToken::new(),
            tasks: Tasks::default(),
        })
    }

    /// Starts the task that pings the writer's session, and that reconnects and takes the lock
    /// again after an outage.
    pub fn keep_connected(self: &Arc<Self>) {
        self.tasks.spawn_critical("database connection", keep_connected(Arc::downgrade(self)));
    }

    /// Watches the cause of the current outage, which is `None` while the server is reachable.
    pub fn outage(&self) -> tokio::sync::watch::Receiver<Option<String>> {
        self.connector.outage.subscribe()
    }

    pub fn health(&self) -> &HealthRecorder {
        &self.connector.health
    }

    /// Runs a query. If its connection turns out to be closed, it is retried once on a new one.
    pub async fn read(self: &Arc<Self>, sql: Sql, each: RowSink<'_>) -> Result<u64, StoreError> {
        let mut is_fresh = false;
        loop {
            let mut pooled = self.check_out_reader(is_fresh).await?;
            let mut has_begun = false;
            let mut tracked = |row: &_| {
                has_begun = true;
                each(row)
            };
            match pooled.session()?.query(&sql, &mut tracked).await {
                Err(StoreError::Unreachable(_)) if !is_fresh && !has_begun => is_fresh = true,
                outcome => return outcome,
            }
        }
    }

    /// Begins a transaction. If its connection turns out to be closed, it is retried once.
    pub async fn begin(
        self: &Arc<Self>,
        writes: bool,
    ) -> Result<Box<PostgresTransaction>, StoreError> {
        let check_out = |is_fresh| async move {
            if writes {
                self.check_out_writer().await
            } else {
                self.check_out_reader(is_fresh).await
            }
        };
        match PostgresTransaction::begin(check_out(false).await?).await {
            Err(StoreError::Unreachable(_)) => {
                PostgresTransaction::begin(check_out(true).await?).await
            }
            begun => begun,
        }
    }

    /// Checks out the writer's session, and reconnects it if needed.
    async fn check_out_writer(self: &Arc<Self>) -> Result<PooledSession, StoreError> {
        self.connector.check()?;
        let mut outage = self.outage();
        // The current writer may be waiting for the server's return, so an outage ends this wait.
        let mut slot = loop {
            tokio::select! {
                slot = self.writer.clone().lock_owned() => break slot,
                _ = outage.changed() => self.connector.check()?,
            }
        };
        self.connector.check()?;
        if slot.session.is_none() {
            let is_first = slot.mark.is_none();
            // Once the node is running, any failure to reconnect counts as an outage.
            let outage = |cause: StoreError| StoreError::Unreachable(cause.to_string());
            let connected = self.connect_writer(&mut slot).await;
            connected.map_err(|cause| if is_first { cause } else { outage(cause) })?;
        }
        Ok(PooledSession::of_writer(self, slot))
    }

    /// Checks out a reader's session. With `is_fresh`, it is a new connection.
    async fn check_out_reader(
        self: &Arc<Self>,
        is_fresh: bool,
    ) -> Result<PooledSession, StoreError> {
        self.connector.check()?;
        let permit = self.reader_permits.clone().acquire_owned().await.map_err(|_| closed())?;
        self.connector.check()?;
        if is_fresh {
            // Whatever closed one idle connection has most likely closed them all.
            lock(&self.idle).clear();
        }
        let idle = lock(&self.idle).pop();
        let session = match idle {
            Some(session) => session,
            None => self.connector.connect("axep reader").await?,
        };
        Ok(PooledSession::of_reader(self, permit, session))
    }

    /// Gives the writer a new session that holds the lock. The outage lasts until that succeeds.
    async fn connect_writer(&self, slot: &mut WriterSlot) -> Result<(), StoreError> {
        let connected = async {
            if self.reader_permits.is_closed() {
                return Err(closed());
            }
            let mut session = self.connector.connect(&self.name).await?;
            holder::lock(&mut session, &self.name).await?;
            let found = Some(holder::mark(&mut session).await?);
            if slot.mark.is_some() && found != slot.mark && found != slot.unanswered {
                return Err(StoreError::Changed);
            }
            *slot = WriterSlot { session: Some(session), mark: found, unanswered: None };
            Ok(())
        };
        connected.await.inspect_err(|cause| self.connector.set_outage(cause))?;
        if self.connector.outage.send_replace(None).is_some() {
            lock(&self.idle).clear();
        }
        Ok(())
    }

    async fn ping(&self) {
        // A busy writer notices an outage by itself.
        let Ok(mut slot) = self.writer.try_lock() else { return };
        if self.connector.check().is_ok()
            && let Some(mut session) = slot.session.take()
            && session.script("SELECT 1").await.is_ok()
        {
            slot.session = Some(session);
        } else {
            let _ = self.connect_writer(&mut slot).await;
        }
    }

    /// Waits for the writer, and closes all sessions, which releases the lock.
    pub async fn close(&self) {
        self.stop_waiting.cancel();
        self.tasks.stop().await;
        let writer = self.writer.lock().await.session.take();
        self.reader_permits.close();
        let readers = std::mem::take(&mut *lock(&self.idle));
        futures_util::future::join_all(
            readers.into_iter().chain(writer).map(PostgresSession::close),
        )
        .await;
    }
}

fn closed() -> StoreError {
    StoreError::Unreachable("the node is stopping: start it and try again".into())
}

async fn keep_connected(server: Weak<PostgresServer>) {
    let mut logged = None;
    loop {
        sleep(PING_INTERVAL).await;
        let Some(server) = server.upgrade() else { return };
        server.ping().await;
        let outage = server.outage().borrow().clone();
        match &outage {
            _ if outage == logged => {}
            Some(why) => tracing::error!("{why}"),
            None => tracing::info!("the database can be reached again"),
        }
        logged = outage;
    }
}
