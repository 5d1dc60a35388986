//! PostgreSQL: one writer, as on SQLite, some readers, and getting over the loss of either.
//!
//! The writer's session holds the lock that keeps other processes out, so nothing is ever written
//! without it. Every commit leaves a random mark. After a reconnect, the mark that is found says
//! whether the last commit has arrived, and whether the database is still as this node left it.
//!
//! sqlx's pool is not used, because it waits without a limit for a connection that hangs.

pub mod dialect;
pub mod holder;
mod session;
mod transaction;

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use axep_core::tasks::{Tasks, lock};
use session::{Dialer, Session};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use transaction::Loan;
pub use transaction::Transaction;

use super::connection::Sink;
use super::sql::Sql;
use super::{READERS, ServerUrl, StoreError};

/// How often the writer's session is tried, or a new one while the server is lost.
const PULSE: Duration = Duration::from_secs(1);

/// The writer's place.
#[derive(Default)]
struct Seat {
    session: Option<Session>,
    /// That of the last commit, once the database has been seen.
    mark: Option<i64>,
    /// That of a commit which was sent and not answered.
    unanswered: Option<i64>,
}

pub struct Server {
    dialer: Arc<Dialer>,
    /// What the writer's sessions are called, and no other process's.
    name: String,
    seat: Arc<tokio::sync::Mutex<Seat>>,
    places: Arc<Semaphore>,
    idle: Mutex<Vec<Session>>,
    /// Cancelled once no commit is to wait for the server's return.
    pub impatient: CancellationToken,
    tasks: Tasks,
}

impl Server {
    /// Connects only when it is used.
    pub fn new(url: &ServerUrl) -> Arc<Self> {
        Arc::new(Self {
            dialer: Dialer::new(url),
            name: format!("axep writer {:016x}", rand::random::<u64>()),
            seat: Arc::default(),
            places: Arc::new(Semaphore::new(READERS as usize)),
            idle: Mutex::default(),
            impatient: CancellationToken::new(),
            tasks: Tasks::default(),
        })
    }

    /// From now on a lost server is looked for, and the lock is taken again without a write.
    pub fn keep_connected(self: &Arc<Self>) {
        self.tasks.spawn(keep_connected(Arc::downgrade(self)));
    }

    /// Why the server cannot be used, while that is so.
    pub fn loss(&self) -> tokio::sync::watch::Receiver<Option<String>> {
        self.dialer.lost.subscribe()
    }

    /// Runs a query, a second time if its connection turns out to have ended.
    pub async fn read(self: &Arc<Self>, sql: Sql, each: Sink<'_>) -> Result<u64, StoreError> {
        let mut is_fresh = false;
        loop {
            let (mut loan, mut has_begun) = (self.lend(false, is_fresh).await?, false);
            let mut noting = |row: &_| {
                has_begun = true;
                each(row)
            };
            match loan.session()?.query(&sql, &mut noting).await {
                Err(StoreError::Unreachable(_)) if !is_fresh && !has_begun => is_fresh = true,
                outcome => return outcome,
            }
        }
    }

    /// Begins a transaction, likewise.
    pub async fn begin(self: &Arc<Self>, writes: bool) -> Result<Box<Transaction>, StoreError> {
        match Transaction::begin(self.lend(writes, false).await?).await {
            Err(StoreError::Unreachable(_)) => {
                Transaction::begin(self.lend(writes, true).await?).await
            }
            begun => begun,
        }
    }

    async fn lend(self: &Arc<Self>, writes: bool, is_fresh: bool) -> Result<Loan, StoreError> {
        self.dialer.check()?;
        if writes {
            let mut loss = self.loss();
            // Whoever has the seat may be waiting for the server's return.
            let mut seat = loop {
                tokio::select! {
                    seat = self.seat.clone().lock_owned() => break seat,
                    _ = loss.changed() => self.dialer.check()?,
                }
            };
            self.dialer.check()?;
            if seat.session.is_none() {
                let is_first = seat.mark.is_none();
                // To a node that runs, every cause is an outage.
                let outage = |cause: StoreError| StoreError::Unreachable(cause.to_string());
                let claimed = self.claim(&mut seat).await;
                claimed.map_err(|cause| if is_first { cause } else { outage(cause) })?;
            }
            return Ok(Loan::of_writer(self, seat));
        }
        let place = self.places.clone().acquire_owned().await.map_err(|_| closed())?;
        self.dialer.check()?;
        if is_fresh {
            // What has ended one has most likely ended them all.
            lock(&self.idle).clear();
        }
        let idle = lock(&self.idle).pop();
        let session = match idle {
            Some(session) => session,
            None => self.dialer.connect("axep reader").await?,
        };
        Ok(Loan::of_reader(self, place, session))
    }

    /// Gives the seat a new session that has the lock. Until that works, the server counts as lost.
    async fn claim(&self, seat: &mut Seat) -> Result<(), StoreError> {
        let claimed = async {
            if self.places.is_closed() {
                return Err(closed());
            }
            let mut session = self.dialer.connect(&self.name).await?;
            holder::lock(&mut session, &self.name).await?;
            let found = Some(holder::mark(&mut session).await?);
            if seat.mark.is_some() && found != seat.mark && found != seat.unanswered {
                return Err(StoreError::Changed);
            }
            *seat = Seat { session: Some(session), mark: found, unanswered: None };
            Ok(())
        };
        claimed.await.inspect_err(|cause| self.dialer.lose(cause))?;
        if self.dialer.lost.send_replace(None).is_some() {
            lock(&self.idle).clear();
        }
        Ok(())
    }

    async fn feel_pulse(&self) {
        // A writer at work finds out for itself.
        let Ok(mut seat) = self.seat.try_lock() else { return };
        if self.dialer.check().is_ok()
            && let Some(mut session) = seat.session.take()
            && session.script("SELECT 1").await.is_ok()
        {
            seat.session = Some(session);
        } else {
            let _ = self.claim(&mut seat).await;
        }
    }

    /// Waits for the writer, and gives up the lock.
    pub async fn close(&self) {
        self.impatient.cancel();
        self.tasks.stop().await;
        let writer = self.seat.lock().await.session.take();
        self.places.close();
        let readers = std::mem::take(&mut *lock(&self.idle));
        futures_util::future::join_all(readers.into_iter().chain(writer).map(Session::close)).await;
    }
}

fn closed() -> StoreError {
    StoreError::Unreachable("the node is stopping: start it and try again".into())
}

async fn keep_connected(server: Weak<Server>) {
    let mut told = None;
    loop {
        sleep(PULSE).await;
        let Some(server) = server.upgrade() else { return };
        server.feel_pulse().await;
        let loss = server.loss().borrow().clone();
        match &loss {
            _ if loss == told => {}
            Some(why) => tracing::error!("{why}"),
            None => tracing::info!("the database can be reached again"),
        }
        told = loss;
    }
}
