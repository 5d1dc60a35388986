//! Sessions on loan, transactions, and the commit whose answer does not come.

use std::sync::Arc;

use axep_core::tasks::lock;
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit};

use super::{PULSE, Seat, Server, Session, closed};
use crate::StoreError;

/// A session that goes back to its place, unless it is of no more use.
pub struct Loan {
    server: Arc<Server>,
    session: Option<Session>,
    seat: Option<OwnedMutexGuard<Seat>>,
    _place: Option<OwnedSemaphorePermit>,
    is_in_transaction: bool,
}

impl Loan {
    pub(super) fn of_writer(server: &Arc<Server>, mut seat: OwnedMutexGuard<Seat>) -> Self {
        let (server, session) = (server.clone(), seat.session.take());
        Self { server, session, seat: Some(seat), _place: None, is_in_transaction: false }
    }

    pub fn of_reader(server: &Arc<Server>, place: OwnedSemaphorePermit, session: Session) -> Self {
        let (server, session) = (server.clone(), Some(session));
        Self { server, session, seat: None, _place: Some(place), is_in_transaction: false }
    }

    pub fn session(&mut self) -> Result<&mut Session, StoreError> {
        self.session.as_mut().ok_or_else(closed)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let session = self.session.take().filter(|s| s.is_sound && !self.is_in_transaction);
        match &mut self.seat {
            Some(seat) => seat.session = session,
            None => lock(&self.server.idle).extend(session),
        }
    }
}

/// It has its loan until it is dropped.
pub struct Transaction(Option<Loan>);

impl Transaction {
    pub(super) async fn begin(mut loan: Loan) -> Result<Box<Self>, StoreError> {
        let begin = match loan.seat {
            // Nobody else writes, so this too sees one moment.
            Some(_) => "BEGIN ISOLATION LEVEL READ COMMITTED",
            None => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        };
        loan.is_in_transaction = true;
        loan.session()?.script(begin).await?;
        Ok(Box::new(Self(Some(loan))))
    }

    pub fn session(&mut self) -> Result<&mut Session, StoreError> {
        self.0.as_mut().ok_or_else(closed)?.session()
    }

    /// If the connection ends meanwhile, this waits until the server can say what has become of the
    /// commit. So whatever a caller keeps in memory beside the database stays true to it.
    pub async fn commit(mut self: Box<Self>) -> Result<(), StoreError> {
        let Some(Loan { server, session, seat: Some(seat), is_in_transaction, .. }) = &mut self.0
        else {
            return Ok(());
        };
        let mark = rand::random_range(1..=i64::MAX);
        seat.unanswered = Some(mark);
        // After a failed statement a bare COMMIT would roll back, and report success.
        let commit = format!("UPDATE holder SET mark = {mark}; COMMIT");
        let broken = match session.as_mut().ok_or_else(closed)?.script(&commit).await {
            Ok(()) => {
                (seat.mark, seat.unanswered, *is_in_transaction) = (Some(mark), None, false);
                return Ok(());
            }
            Err(broken @ StoreError::Unreachable(_)) => broken,
            Err(refused) => return Err(refused),
        };
        *session = None;
        // With the lock, the old session is gone and its transaction settled.
        while let Err(cause) = server.claim(seat).await {
            let waited = server.impatient.run_until_cancelled(tokio::time::sleep(PULSE)).await;
            waited.ok_or_else(|| StoreError::InDoubt(cause.to_string()))?;
        }
        (*session, *is_in_transaction) = (seat.session.take(), false);
        if seat.mark == Some(mark) { Ok(()) } else { Err(broken) }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let open = self.0.take().filter(|loan| loan.is_in_transaction);
        // Without a runtime the connection ends, which rolls back too.
        if let (Some(mut loan), Ok(runtime)) = (open, tokio::runtime::Handle::try_current()) {
            runtime.spawn(async move {
                let Ok(session) = loan.session() else { return };
                loan.is_in_transaction = session.script("ROLLBACK").await.is_err();
                drop(loan);
            });
        }
    }
}
