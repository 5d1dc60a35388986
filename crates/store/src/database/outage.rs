//! Waiting and retrying while the database server is unreachable. SQLite never has an outage.

use std::time::Duration;

use super::Store;
use crate::error::StoreError;

/// The delay before a retry, so that a connection that keeps breaking causes no busy loop.
const RETRY_DELAY: Duration = Duration::from_millis(500);

impl Store {
    /// The cause of the current outage, if there is one.
    pub fn outage(&self) -> Option<String> {
        self.writer.server()?.outage().borrow().clone()
    }

    /// Waits until an outage has lasted for `duration`, counted from this call at the earliest, and
    /// returns its cause.
    pub async fn wait_for_outage(&self, duration: Duration) -> String {
        let Some(server) = self.writer.server() else { return std::future::pending().await };
        let mut outage = server.outage();
        loop {
            let _ = outage.wait_for(Option::is_some).await;
            let is_over =
                tokio::time::timeout(duration, outage.wait_for(Option::is_none)).await.is_ok();
            if !is_over && let Some(cause) = self.outage() {
                return cause;
            }
        }
    }

    /// Waits until the database is reachable again if `error` is due to an outage, and returns any
    /// other error.
    ///
    /// It waits without a limit, so use it only in tasks that a stopping node drops.
    pub async fn wait_for_database(&self, error: StoreError) -> Result<(), StoreError> {
        let (Some(server), StoreError::Unreachable(_)) = (self.writer.server(), &error) else {
            return Err(error);
        };
        tokio::time::sleep(RETRY_DELAY).await;
        let _ = server.outage().wait_for(Option::is_none).await;
        Ok(())
    }

    /// Runs `work`, and retries it for as long as it fails because of an outage.
    pub async fn retry<T, F>(&self, work: impl Fn() -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        loop {
            match work().await {
                Err(error) => self.wait_for_database(error).await?,
                done => return done,
            }
        }
    }

    /// Makes interrupted commits fail with [`StoreError::InDoubt`], instead of waiting for the
    /// server to report their outcome. Call it when the node stops.
    pub fn stop_waiting(&self) {
        if let Some(server) = self.writer.server() {
            server.stop_waiting.cancel();
        }
    }
}
