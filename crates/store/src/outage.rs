//! What the rest of the node needs to get over a time without its database server.

use std::time::Duration;

use super::{Store, StoreError};

/// Before work is tried again, so that a connection that keeps breaking makes no busy loop.
const PAUSE: Duration = Duration::from_millis(500);

impl Store {
    /// Why the database cannot be used, while that is so.
    pub fn outage(&self) -> Option<String> {
        self.writer.server()?.loss().borrow().clone()
    }

    /// Ends once an outage has lasted for `span` from now on, with its cause.
    pub async fn outage_of(&self, span: Duration) -> String {
        let Some(server) = self.writer.server() else { return std::future::pending().await };
        let mut loss = server.loss();
        loop {
            let _ = loss.wait_for(Option::is_some).await;
            let is_over = tokio::time::timeout(span, loss.wait_for(Option::is_none)).await.is_ok();
            if let Some(cause) = self.outage().filter(|_| !is_over) {
                return cause;
            }
        }
    }

    /// For work that has to be finished: if `error` is that of an outage, this waits until the work
    /// can be tried again. Any other error comes back. It is for tasks that a stopping node drops.
    pub async fn outlast(&self, error: StoreError) -> Result<(), StoreError> {
        let (Some(server), StoreError::Unreachable(_)) = (self.writer.server(), &error) else {
            return Err(error);
        };
        tokio::time::sleep(PAUSE).await;
        let _ = server.loss().wait_for(Option::is_none).await;
        Ok(())
    }

    /// Runs `work` until it ends in something other than an outage.
    pub async fn insist<T, F>(&self, work: impl Fn() -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        loop {
            match work().await {
                Err(error) => self.outlast(error).await?,
                done => return done,
            }
        }
    }

    /// From now on a commit that is cut off does not wait to learn its outcome.
    pub fn stop_waiting(&self) {
        self.writer.server().inspect(|server| server.impatient.cancel());
    }
}
