//! Checked-out sessions and transactions, and the recovery of a commit that gets no reply.

use std::sync::Arc;

use axep_core::tasks::lock;
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

use super::{PING_INTERVAL, PostgresServer, PostgresSession, WriterSlot, closed};
use crate::error::StoreError;

/// A checked-out session. Dropping it returns the session to the pool, unless it is unusable.
pub struct PooledSession {
    server: Arc<PostgresServer>,
    session: Option<PostgresSession>,
    slot: Option<OwnedMutexGuard<WriterSlot>>,
    _permit: Option<OwnedSemaphorePermit>,
    is_in_transaction: bool,
}

impl PooledSession {
    pub(super) fn of_writer(
        server: &Arc<PostgresServer>,
        mut slot: OwnedMutexGuard<WriterSlot>,
    ) -> Self {
        let server = server.clone();
        let session = slot.session.take();
        Self { server, session, slot: Some(slot), _permit: None, is_in_transaction: false }
    }

    pub fn of_reader(
        server: &Arc<PostgresServer>,
        permit: OwnedSemaphorePermit,
        session: PostgresSession,
    ) -> Self {
        let server = server.clone();
        let session = Some(session);
        Self { server, session, slot: None, _permit: Some(permit), is_in_transaction: false }
    }

    pub fn session(&mut self) -> Result<&mut PostgresSession, StoreError> {
        self.session.as_mut().ok_or_else(closed)
    }
}

impl Drop for PooledSession {
    fn drop(&mut self) {
        let session = self.session.take().filter(|s| s.is_usable && !self.is_in_transaction);
        match &mut self.slot {
            Some(slot) => slot.session = session,
            None => lock(&self.server.idle).extend(session),
        }
    }
}

/// A transaction, which keeps its session checked out until it is dropped.
pub struct PostgresTransaction(Option<PooledSession>);

impl PostgresTransaction {
    pub(super) async fn begin(mut pooled: PooledSession) -> Result<Box<Self>, StoreError> {
        let begin = match pooled.slot {
            // There is only one writer, so this level also sees a consistent snapshot.
            Some(_) => "BEGIN ISOLATION LEVEL READ COMMITTED",
            None => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        };
        pooled.is_in_transaction = true;
        pooled.session()?.script(begin).await?;
        Ok(Box::new(Self(Some(pooled))))
    }

    pub fn session(&mut self) -> Result<&mut PostgresSession, StoreError> {
        self.0.as_mut().ok_or_else(closed)?.session()
    }

    /// Commits. If the connection breaks meanwhile, this waits until the server can report the
    /// outcome. Whatever a caller keeps in memory therefore stays consistent with the database.
    pub async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        let Some(PooledSession { server, session, slot: Some(slot), is_in_transaction, .. }) =
            &mut self.0
        else {
            return Ok(());
        };
        let mark = rand::random_range(1..=i64::MAX);
        slot.unanswered = Some(mark);
        // After a failed statement a bare COMMIT would roll back, and report success.
        let commit = format!("UPDATE holder SET mark = {mark}; COMMIT");
        let broken = match session.as_mut().ok_or_else(closed)?.script(&commit).await {
            Ok(()) => {
                slot.mark = Some(mark);
                slot.unanswered = None;
                *is_in_transaction = false;
                return Ok(());
            }
            Err(broken @ StoreError::Unreachable(_)) => broken,
            Err(refused) => return Err(refused),
        };
        *session = None;
        // Once a new session has the lock, the old one is gone and its transaction has ended.
        while let Err(cause) = server.connect_writer(slot).await {
            let waited =
                server.stop_waiting.run_until_cancelled(tokio::time::sleep(PING_INTERVAL)).await;
            waited.ok_or_else(|| StoreError::InDoubt(cause.to_string()))?;
        }
        *session = slot.session.take();
        *is_in_transaction = false;
        if slot.mark == Some(mark) { Ok(()) } else { Err(broken) }
    }
}

impl Drop for PostgresTransaction {
    fn drop(&mut self) {
        let open = self.0.take().filter(|pooled| pooled.is_in_transaction);
        // Without a runtime the connection is closed, which also rolls back.
        if let (Some(mut pooled), Ok(runtime)) = (open, tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                let Ok(session) = pooled.session() else { return };
                pooled.is_in_transaction = session.script("ROLLBACK").await.is_err();
                drop(pooled);
            });
        }
    }
}
